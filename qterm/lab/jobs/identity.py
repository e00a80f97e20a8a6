"""Digests of all that decides a job's results, so that a stored run is never reused wrongly."""

import hashlib
import json
import os
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numba
import numpy
import scipy

import qterm
from qterm.lab.model.config import ProblemConfig
from qterm.problems import KINDS
from qterm.problems.base import Inputs
from qterm.version import __version__

_ROOT = Path(qterm.__file__).parent
# Everything counts but these, so that a file that is added or moved cannot drop out.
_CHANGE_NO_RESULT = (
    "lab/analysis/",
    "lab/cli/",
    "lab/python/",
    "lab/report/",
    "lab/store/",
    "lab/tune/",
    "lab/views/",
)
# Left out at their defaults, so that a report knows a problem again in a sweep of 0.2.
_KEYS_SINCE_0_3 = {
    "function": ("minimum",),
    "cutest": ("minimum",),
    "logistic": ("minimum", "l1", "intercept", "target", "decimal", "header", "drop"),
    "least_squares": ("drop",),
}


def source_files() -> list[Path]:
    files = {file.relative_to(_ROOT).as_posix(): file for file in _ROOT.rglob("*.py")}
    return [files[name] for name in sorted(files) if not name.startswith(_CHANGE_NO_RESULT)]


@cache
def source_digest() -> str:
    """An install from git can change while its version does not."""
    return digest(*(file.read_text("utf-8") for file in source_files()))


def named_files(config: ProblemConfig) -> dict[str, Path]:
    """The files that parameters name, which a user's problem is likely to read."""
    texts = {key: value for key, value in config.parameters.items() if isinstance(value, str)}
    paths = {key: os.path.expanduser(text) for key, text in texts.items()}
    return {key: Path(path) for key, path in paths.items() if os.path.isfile(path)}


def problem_key(config: ProblemConfig, inputs: Inputs, others: Iterable[Path], code: str) -> str:
    """`others` are files that it reads by itself, and `code` is a digest of a user's source."""
    files = [hashlib.sha256(inputs[key].data).hexdigest() for key in sorted(inputs)]
    for path in others:
        with path.open("rb") as stream:
            files.append(hashlib.file_digest(stream, "sha256").hexdigest())
    later = _KEYS_SINCE_0_3.get(config.kind, ())
    unset = [k for k in later if config.parameters.get(k) == KINDS[config.kind].defaults()[k]]
    return digest({k: v for k, v in config.as_dict().items() if k not in unset}, files, code)


def installed_versions() -> dict[str, str]:
    """Return the version of each installed package that decides results, by its name."""
    libraries = {"NumPy": numpy, "SciPy": scipy, "Numba": numba}
    own = {"qterm": f"{__version__} {source_digest()}"}
    return own | {name: library.__version__ for name, library in libraries.items()}


def digest(*content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()
