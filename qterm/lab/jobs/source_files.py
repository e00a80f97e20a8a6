"""Imports a user's file, and the modules beside it, from text that can be sent to a worker.

A worker runs the file again, since its top level may do what no pickle holds, such as setting JAX's
precision or loading a C library.
"""

import ast
import hashlib
import importlib.abc
import importlib.machinery
import importlib.util
import linecache
import sys
from collections.abc import Set
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType


@dataclass(frozen=True)
class SourceFile:
    """The text of one module, and where it was read."""

    module: str
    path: str
    text: str


Sources = tuple[SourceFile, ...]  # a file, and then the modules beside it that it imports


def import_file(path: Path) -> tuple[ModuleType, Sources]:
    name = f"qterm_file_{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}"
    return _import((_read(name, path),), path.parent)


@dataclass(frozen=True)
class ClassInFile:
    """Stands for a class in a pickle. Loading that runs the text again, and gives the class."""

    sources: Sources
    name: str

    def __reduce__(self) -> tuple[object, ...]:
        return _class_in, (self.sources, self.name)


def _class_in(sources: Sources, name: str) -> type:
    return getattr(_import(sources)[0], name)


def cut_out(sources: Sources, unwanted: Set[str], kept: str) -> Sources:
    """Cut these classes out of the first text, with the definitions that nothing else uses."""
    body, lines = ast.parse(sources[0].text).body, sources[0].text.split("\n")
    defined = {node: getattr(node, "name", None) or _assigned(node) for node in body}

    def reached(nodes: list[ast.stmt]) -> set[ast.stmt]:
        for node in nodes:  # which grows
            names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
            nodes += [other for other in body if defined[other] in names and other not in nodes]
        return set(nodes)

    cut = reached([node for node in body if defined[node] in unwanted])
    cut -= reached([node for node in body if node not in cut or defined[node] == kept])
    ends = [0, *(node.end_lineno or 0 for node in body)]  # comments go with what follows them
    spans = [(min(ends[i], n.lineno - 1), ends[i + 1]) for i, n in enumerate(body) if n not in cut]
    text = "\n".join(line for first, end in spans for line in lines[first:end])
    return (replace(sources[0], text=text), *sources[1:]) if cut else sources


def _assigned(node: ast.stmt) -> str | None:
    return ast.unparse(node.targets[0]) if isinstance(node, ast.Assign) else None


def _read(module: str, path: Path) -> SourceFile:
    return SourceFile(module, str(path), importlib.util.decode_source(path.read_bytes()))


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports modules from text: those it was given, and any that it finds in `folder`."""

    def __init__(self, sources: Sources, folder: Path | None) -> None:
        self.sources = {source.module: source for source in sources}
        self._folder = folder

    def find_spec(
        self, name: str, path: object = None, target: object = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name not in self.sources and self._folder:
            stem = self._folder.joinpath(*name.split("."))
            for file in (stem / "__init__.py", stem.with_suffix(".py")):
                if file.is_file() and (path is None or name.rpartition(".")[0] in self.sources):
                    self.sources[name] = _read(name, file)
        if name not in self.sources:
            return None
        origin = self.sources[name].path
        is_package = origin.endswith("__init__.py")
        return importlib.machinery.ModuleSpec(name, self, origin=origin, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        source = self.sources[module.__name__]
        module.__file__ = source.path
        # With no time stamp, tracebacks and `inspect` use these lines and never look at the disk.
        lines = source.text.splitlines(keepends=True)
        linecache.cache[source.path] = (len(source.text), None, lines, source.path)
        exec(compile(source.text, source.path, "exec"), vars(module))


def _import(sources: Sources, folder: Path | None = None) -> tuple[ModuleType, Sources]:
    importer = _Importer(sources, folder)
    sys.modules.pop(sources[0].module, None)
    sys.meta_path.insert(0, importer)
    try:
        return importlib.import_module(sources[0].module), tuple(importer.sources.values())
    finally:
        sys.meta_path.remove(importer)
        for name in list(importer.sources)[1:]:  # so that the next command reads them again
            sys.modules.pop(name, None)
