"""Digests of all that decides a job's results, so that a stored run is never reused wrongly."""

import ast
import hashlib
import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba
import numpy
import scipy

import qterm
from qterm.lab.model.config import ProblemConfig
from qterm.lab.store.compat import digested_settings
from qterm.problems.base import Inputs
from qterm.support.files import cache_root, replacing
from qterm.version import __version__

_ROOT = Path(qterm.__file__).parent
# Everything counts but these folders of the lab, so that a new or moved file cannot drop out.
_CHANGE_NO_RESULT = ("analysis", "cli", "python", "report", "store", "tune", "views")
# A text is prose if it ends a sentence or has a small English word. A backslash marks a pattern.
_PROSE = re.compile(r" .*\.(\s|$)|(^| )(the|an|of|is|and|or|to|at|after|for) ", re.DOTALL)


def source_files() -> list[Path]:
    files = {file.relative_to(_ROOT).as_posix(): file for file in _ROOT.rglob("*.py")}
    left_out = tuple(f"lab/{folder}/" for folder in _CHANGE_NO_RESULT)
    return [files[name] for name in sorted(files) if not name.startswith(left_out)]


@cache
def source_digest() -> str:
    """Return the digest of qterm's own code, which can change while its version does not."""
    texts = [file.read_bytes() for file in source_files()]
    # Parsing takes as long as a small command, so it is done once for each state of the files.
    known = cache_root() / "digests" / hashlib.sha256(b"\0".join(texts)).hexdigest()
    with suppress(OSError, UnicodeError):
        if re.fullmatch("[0-9a-f]{64}", found := known.read_text()):
            return found
    found = code_digest(texts)
    with suppress(OSError), replacing(known) as partial:
        partial.write_text(found)
    return found


def code_digest(texts: Iterable[str | bytes]) -> str:
    """Return a digest of Python source that ignores its layout, comments and prose."""
    return digest(*(_without_prose(ast.parse(text)) for text in texts))


def _without_prose(node: object, in_raise: bool = False) -> str:
    """Write out a syntax tree, but for docstrings, other prose and the texts of errors."""
    match node:
        case list():
            return "".join(_without_prose(item, in_raise) for item in node)
        case ast.expr_context() | ast.Expr(ast.Constant()):
            return ""
        case ast.Constant(str()) | ast.JoinedStr():
            pieces = getattr(node, "values", [node])
            text = "".join(str(p.value) if type(p) is ast.Constant else "{}" for p in pieces)
            if in_raise or ("\\" not in text and _PROSE.search(text)):
                return "(text)"
            if isinstance(node, ast.JoinedStr):  # to which Python 3.12 adds empty pieces
                return f"(f{_without_prose([p for p in pieces if p.value != ''])})"
    if not isinstance(node, ast.AST):
        return f"({node!r})"
    in_raise |= isinstance(node, ast.Raise)
    parts = ((name, _without_prose(value, in_raise)) for name, value in ast.iter_fields(node))
    return f"({type(node).__name__}{''.join(f' {name}{part}' for name, part in parts if part)})"


def installed_versions() -> dict[str, str]:
    """Return the version of each installed package that decides results, by its name."""
    libraries = {"NumPy": numpy, "SciPy": scipy, "Numba": numba}
    own = {"qterm": f"{__version__} {source_digest()}"}
    return own | {name: library.__version__ for name, library in libraries.items()}


def named_files(config: ProblemConfig) -> dict[str, Path]:
    """Return the files that parameters name, which a user's problem is likely to read."""
    texts = {key: value for key, value in config.parameters.items() if isinstance(value, str)}
    paths = {key: os.path.expanduser(text) for key, text in texts.items()}
    return {key: Path(path) for key, path in paths.items() if os.path.isfile(path)}


def problem_key(config: ProblemConfig, inputs: Inputs, code: str) -> str:
    """Return a digest of a problem's settings and files, and of the digest of a user's `code`."""
    files = [hashlib.sha256(inputs[key].data).hexdigest() for key in sorted(inputs)]
    for path in named_files(config).values() if code else ():
        with path.open("rb") as stream:
            files.append(hashlib.file_digest(stream, "sha256").hexdigest())
    return digest(digested_settings(config), files, code)


def digest(*content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()
