"""The one digest of a user's class: the code and values that it reaches, and its modules' text."""

import ast
import dataclasses
import dis
import functools
import hashlib
import importlib.util
import inspect
import pickle
import sys
import types
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from qterm.lab.jobs.source_files import Sources
from qterm.rule.code import names_in
from qterm.support.modules import is_users_file, is_users_module
from qterm.support.parameters import Parametrised

_WRAPPERS = (property, staticmethod, classmethod, functools.cached_property)
_WRAPPED = ("fget", "func", "__func__", "py_func", "__wrapped__")


def _is_users(module_name: str | None) -> bool:
    """Tell whether a module is the user's. One that left `sys.modules` was beside their file."""
    module = sys.modules.get(module_name or "")
    return module_name == "__main__" or module is None or is_users_module(vars(module))


class Fingerprint(pickle.Pickler):
    """Hashes a class as it is in memory. An ordinary pickle names cells, lines and addresses.

    Attributes:
        digest: The same in every process, for the same class.
        modules: The user's modules that the class reaches.
        paths: The files and cells that its code is from.
    """

    def __init__(self, cls: type, sources: Sources = ()) -> None:
        content = hashlib.sha256()
        super().__init__(types.SimpleNamespace(write=content.update), pickle.HIGHEST_PROTOCOL)
        self.fast = True  # its memo would tell equal strings apart by their addresses
        self._seen: dict[object, int] = {}
        self._imported: set[str] = set()  # within a function, so perhaps not yet
        self.modules: set[str] = set()
        self.paths = dict.fromkeys(source.path for source in sources)
        try:
            self.dump(cls)
        except Exception:  # it reaches a lock or the like: go by its text, or else never reuse it
            content = hashlib.sha256(b"" if sources else uuid.uuid4().bytes)
        for text in _texts(sources, self._imported):
            content.update(text)
        self.digest = content.hexdigest()

    def persistent_id(self, value: object) -> object:
        """Sort a set of words, whose order differs between processes. No other hook sees sets."""
        is_words = isinstance(value, set | frozenset) and all(type(v) is str for v in value)
        return sorted(value) if is_words else None  # type: ignore[call-overload]

    def reducer_override(self, value: object) -> tuple[type, tuple[object]]:
        parts = self._parts(value)
        return NotImplemented if parts is None else (tuple, (parts,))

    def _parts(self, value: object) -> list[object] | None:
        """Return what to hash in place of a value, or None if its ordinary pickle will do."""
        if isinstance(value, types.CodeType):
            steps = dis.get_instructions(value)
            self._imported |= {step.argval for step in steps if step.opname == "IMPORT_NAME"}
            return [value.co_code, value.co_names, value.co_varnames, value.co_consts]
        if isinstance(value, types.ModuleType):
            if not _is_users(value.__name__) or value in self._seen:
                return [value.__name__]
            self._seen[value] = len(self._seen)
            self.modules.add(value.__name__)
            return [(name, item) for name, item in vars(value).items() if not name.startswith("__")]
        if isinstance(value, type | types.FunctionType):
            return self._definition(value) if _is_users(value.__module__) else None
        if isinstance(value, dataclasses.Field):
            return [value.default_factory() if callable(value.default_factory) else None]
        kind = type(value).__module__
        if kind.startswith("scipy.sparse") and hasattr(value, "tocoo"):  # without its cached flags
            entries = value.tocoo()
            return [entries.shape, entries.coords, entries.data]
        wraps = inspect.getattr_static(value, "__wrapped__", None) and not _is_users(kind)
        if wraps or isinstance(value, _WRAPPERS):  # as Numba's, JAX's and functools' decorators do
            return [getattr(value, name, None) for name in _WRAPPED]
        return None

    def _definition(self, value: type | types.FunctionType) -> list[object]:
        if value in self._seen:
            return [self._seen[value]]
        self._seen[value] = len(self._seen)
        self.modules.add(value.__module__)
        if isinstance(value, type):
            generated = issubclass(value, Parametrised) or dataclasses.is_dataclass(value)
            members = [
                (name, member)
                for name, member in vars(value).items()
                if not name.startswith(("__", "_abc_"))
                or (inspect.isfunction(member) and not generated)
                or name in ("__call__", "__post_init__")
            ]
            return [value.__name__, value.__bases__, members]
        self.paths[value.__code__.co_filename] = None
        used = [(name, value.__globals__.get(name)) for name in names_in(value.__code__)]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value), cells, used]


def _texts(sources: Sources, imported: set[str]) -> Iterator[bytes]:
    """Yield the text of these files, and of the user's modules that they or `imported` lead to."""
    seen = {source.module for source in sources}
    texts = [source.text.encode(errors="surrogatepass") for source in sources]
    while texts or imported:
        yield from texts
        names = {name.partition(".")[0] for name in imported.union(*map(_imports_in, texts))}
        texts = [file.read_bytes() for name in sorted(names - seen) for file in _files_of(name)]
        seen, imported = seen | names, set()


def _imports_in(text: bytes) -> set[str]:
    names: set[str] = set()
    with suppress(SyntaxError, ValueError):  # a package may hold a file that nothing imports
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.add(node.module)
    return names


def _files_of(name: str) -> list[Path]:
    """Return the source files of a module or a package, or none if it is a library."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return []
    places = (spec.submodule_search_locations or [spec.origin or ""]) if spec else []
    own = [Path(place) for place in places if place and is_users_file(place)]
    files = (file for place in own for file in (place, *sorted(place.rglob("*.py"))))
    return [file for file in files if file.suffix == ".py" and file.is_file()]
