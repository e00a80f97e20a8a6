"""Parses the user's overrides, after quoting the paths and names that Hydra would misread."""

import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from qterm.errors import InputError
from qterm.lab.model.command import check_utf8
from qterm.lab.model.config import OUTPUT_SUFFIXES

_INPUTS = ("problem.path", "problem.rhs", "problem.x0", "method", "problem", "method.line_search")
_TEXTS = (*_INPUTS, "output", "problem.name", "problem.variable", "method.psi")
# These are never lists, so a comma is part of the text.
_SINGLE_TEXTS = ("tracking.uri", "tracking.name", "tracking.note", "tune.folder", "tune.objective")
_SWEEPS = ("glob(", "choice(", "range(")
DICT = re.compile(r"(^|[=,(])\s*\{")
_parser = cache(OverridesParser.create)


@lru_cache(maxsize=4096)
def parse(override: str) -> Override:
    return _parser().parse_override(override)


def parse_value(key: str, text: str) -> object:
    """Read a list or a dict as Hydra does, for a command that takes no other override."""
    try:
        return parse(f"{key}={text}").value()
    except HydraException:
        raise InputError(
            f"Cannot read {key}={text}: write it as in {{tol:1e-9}} or [1,100]."
        ) from None


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def quote(text: str) -> str:
    """Return a text as a value of an override, in quotes if Hydra would otherwise misread it."""
    with suppress(HydraException):
        if parse(f"key={text}").value() == text:
            return text
    return QuotedString(text, Quote.single).with_quotes()


def tidy(override: str, platform: str | None = None) -> str:
    """Quote the paths and names that Hydra's grammar would refuse or misread, such as `K (1).mtx`.

    `platform` is a value of sys.platform, and this machine's by default.
    """
    key, equals, value = override.partition("=")
    if not (key and (equals or key.startswith("~"))):
        raise InputError(
            f"Cannot read '{override}'. A setting is key=value, as in method=alg1,bb1, with no "
            "spaces unless it is quoted. A command, such as report, comes first."
        )
    check_utf8(key, value)
    has_dict = key_of(key) in ("method", "problem") and DICT.search(value)
    is_bare = not (has_dict or value.startswith(("'", '"', *_SWEEPS)))
    name, as_typed = key_of(override), is_bare and _has_path_backslashes(key, value, platform)
    if as_typed:  # a backslash before an interpolation would turn it off
        value = re.sub(r"(\\+)(?=\$\{)", r"\1\1", value)
    if name in _SINGLE_TEXTS and equals and is_bare and value != "null":
        return f"{key}={quote(value)}"
    paths = values = value.split(",")
    if is_bare and name in (*_INPUTS, "output"):
        paths = _paths(values, _is_output if name == "output" else is_input)
    if as_typed or paths != values:
        return f"{key}={','.join(path if path == 'null' else quote(path) for path in paths)}"
    try:
        parse(override)
    except HydraException as error:
        is_text = name in (*_TEXTS, *_SINGLE_TEXTS, "tracking.experiment")
        if not is_text or has_dict or value.startswith(_SWEEPS):
            reason = str(error).splitlines()[0].partition(" expecting")[0]
            raise InputError(f"Cannot read '{override}' as key=value: {reason}.") from None
        return f"{key}={','.join(map(quote, values))}"
    return override


def _has_path_backslashes(key: str, value: str, platform: str | None) -> bool:
    """Return whether a value is a path with backslashes, which Hydra would take for escapes."""
    if value.startswith(r"\\\\"):  # a network path, already escaped for Hydra
        return False
    is_path = key_of(key) in (*_TEXTS, *_SINGLE_TEXTS, "method.file", "scheduler")
    on_windows = (platform or sys.platform) == "win32"
    return value.startswith(r"\\") or (on_windows and is_path and "\\" in value)


def is_input(text: str) -> bool:
    """Return whether a text names a file, alone or as FILE:NAME."""
    return any(os.path.isfile(os.path.expanduser(t)) for t in (text, text.rpartition(":")[0]))


def _is_output(text: str) -> bool:
    return text.lower().endswith(OUTPUT_SUFFIXES)


def _paths(pieces: list[str], is_path: Callable[[str], bool]) -> list[str]:
    """Return the items of a list, joining the pieces that a comma within a path has split."""
    paths = []
    while pieces:
        lengths = (n for n in range(1, len(pieces) + 1) if is_path(",".join(pieces[:n])))
        length = next(lengths, 1)
        paths.append(",".join(pieces[:length]))
        pieces = pieces[length:]
    return paths
