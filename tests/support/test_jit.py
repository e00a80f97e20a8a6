"""Machine code is keyed by all the source that it can reach, and by no other."""

import ast
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import qterm
from qterm.support import jit

PACKAGE = Path(qterm.__file__).parent


def top_level_imports(module):
    """By Python's own parser and finder, wherever they stand outside functions."""
    nodes = ast.parse(Path(importlib.util.find_spec(module).origin).read_text("utf-8")).body
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = "qterm.relative" if node.level else node.module
            is_package = importlib.util.find_spec(source).submodule_search_locations
            for alias in node.names if source.startswith("qterm") else ():
                inside = f"{source}.{alias.name}"
                yield inside if is_package and importlib.util.find_spec(inside) else source
        elif isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            nodes += node.orelse
        elif not isinstance(node, ast.FunctionDef):
            nodes += ast.iter_child_nodes(node)


def test_a_key_covers_every_import_of_the_modules_that_compile():
    compiling = [
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
        for file in PACKAGE.rglob("*.py")
        if any(word in file.read_text("utf-8") for word in ("@compiled", "@with_me", "renamed("))
    ]
    assert len(compiling) > 20
    for module in jit.sources_of(*compiling):
        imported = {name for name in top_level_imports(module) if name.split(".")[0] == "qterm"}
        assert imported <= jit.sources_of(module), module


NAMES = """
import sys, qterm.support.jit as jit
if sys.argv[1:]:
    open(sys.argv[1], "a").write("# after the process began\\n")
from qterm.quadratic import engine
from qterm.quadratic.kernels import bands, descent, rows
from qterm.rule import compiler
for matrix in bands.Bands(0, 0), rows.Rows(0, 0, 0):
    kernel = descent.GradientKernel(matrix, *[0] * 13)
    print(jit.specialised(engine.iterate, kernel).py_func.__qualname__)
print(engine.observe.py_func.__qualname__, compiler._SOURCE_KEY)
"""


def test_an_edit_renames_what_depends_on_it_and_nothing_else(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "qterm", ignore=shutil.ignore_patterns("*.nb?", "lab"))
    (tmp_path / "qterm/__init__.py").write_text("")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}, "text": True}

    def names(*edited_meanwhile):
        command = [sys.executable, "-c", NAMES, *edited_meanwhile]
        return subprocess.check_output(command, **options).split()

    def changed(before, after):
        return [old != new for old, new in zip(before, after, strict=True)]

    first = names()
    for file in "smooth/solver.py", "quadratic/attempt.py", "quadratic/kernels/bands.py":
        with (tmp_path / "qterm" / file).open("a") as stream:
            stream.write("# edited\n")
    assert changed(first, names()) == [True, False, False, False]
    # What a process compiles after an edit may be the old code or the new, so no other may use it.
    during, after = names("qterm/rule/step.py"), names()
    assert all(changed(first, after)) and all(changed(during, after))
