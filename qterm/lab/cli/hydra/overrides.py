"""Reads the user's overrides: quotes what Hydra would misread, and lists each key's values."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache
from itertools import islice

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from qterm.errors import InputError
from qterm.lab.jobs.expansion import Axis, Setting, check_count
from qterm.lab.model.command import MOST_JOBS, check_utf8
from qterm.lab.model.config import KEYS_SINCE_0_2
from qterm.problems.files.output import SUFFIXES

_CHOOSE_PROBLEMS = {"problem", "problem.name", "problem.path"}
_INPUTS = ("problem.path", "problem.rhs", "problem.x0", "method", "problem", "method.line_search")
_TEXTS = (*_INPUTS, "output", "problem.name", "problem.variable", "method.psi")
# These are never lists, so a comma is part of the text.
_SINGLE_TEXTS = ("tracking.uri", "tracking.name", "tracking.note", "tune.folder", "tune.objective")
_SWEEPS = ("glob(", "choice(", "range(")


@cache
def _parser() -> OverridesParser:
    return OverridesParser.create()


@lru_cache(maxsize=4096)
def parse(override: str) -> Override:
    return _parser().parse_override(override)


def is_readable(override: str) -> bool:
    """Whether Hydra reads it as one value."""
    try:
        return not parse(override).is_sweep_override()
    except HydraException:
        return False


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def tidy(override: str, platform: str | None = None) -> str:
    """Quote the paths and names that Hydra's grammar would refuse or misread, such as `K (1).mtx`.

    `platform` is a value of sys.platform, and this machine's by default.
    """
    if override.startswith(("+experiment=", "+tune=")):  # as other Hydra programs want them
        override = override[1:]
    if override.startswith("+") and key_of(override) in KEYS_SINCE_0_2:
        override = override.lstrip("+")
    key, equals, value = override.partition("=")
    if not (key and (equals or key.startswith("~"))):
        raise InputError(
            f"Cannot read '{override}'. A setting is key=value, as in method=alg1,bb1, with no "
            "spaces unless it is quoted. A command, such as report, comes first."
        )
    check_utf8(key, value)
    is_bare = not value.startswith(("'", '"', *_SWEEPS))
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
        if not is_text or value.startswith(_SWEEPS):
            reason = str(error).splitlines()[0].partition(" expecting")[0]
            raise InputError(f"Cannot read '{override}' as key=value: {reason}.") from None
        return f"{key}={','.join(map(quote, values))}"
    return override


def _has_path_backslashes(key: str, value: str, platform: str | None) -> bool:
    """Whether its backslashes belong to a path. Hydra would take them for escapes."""
    if value.startswith(r"\\\\"):  # a network path, already escaped for Hydra
        return False
    is_path = key_of(key) in (*_TEXTS, *_SINGLE_TEXTS, "method.file", "scheduler")
    on_windows = (platform or sys.platform) == "win32"
    return value.startswith(r"\\") or (on_windows and is_path and "\\" in value)


def is_input(text: str) -> bool:
    """Whether it names a file, alone or as FILE:NAME."""
    return any(os.path.isfile(os.path.expanduser(t)) for t in (text, text.rpartition(":")[0]))


def _is_output(text: str) -> bool:
    return text.lower().endswith(SUFFIXES)


def _paths(pieces: list[str], is_path: Callable[[str], bool]) -> list[str]:
    """The items of a list, where a comma that belongs to a path does not split it."""
    paths = []
    while pieces:
        lengths = (n for n in range(1, len(pieces) + 1) if is_path(",".join(pieces[:n])))
        length = next(lengths, 1)
        paths.append(",".join(pieces[:length]))
        pieces = pieces[length:]
    return paths


def read_sweep(
    arguments: Sequence[str], preset: Sequence[str], loader: ConfigLoader
) -> tuple[list[Axis], set[str]]:
    """The values of each key, and the keys that the experiment file set and the user did not."""
    typed = {key_of(override) for override in arguments}
    # To name problems is to narrow an experiment, whichever of these keys it lists them under.
    if any(key_of(o) in _CHOOSE_PROBLEMS and o != "problem=suitesparse" for o in arguments):
        preset = [o for o in preset if key_of(o) not in _CHOOSE_PROBLEMS - typed]
    parsed = OverridesParser.create(loader).parse_overrides([*preset, *arguments])
    overrides = {override.get_key_element(): override for override in parsed}  # the last holds
    values = {key: list(islice(_values(o), MOST_JOBS + 1)) for key, o in overrides.items()}
    check_count({key: len(found) for key, found in values.items()})
    if not all(values.values()):
        raise InputError("The sweep has no jobs: a range or a glob in it is empty.")
    axes: list[Axis] = [[(setting_of(f"{key}={v}"),) for v in values[key]] for key in values]
    return axes, {key_of(override) for override in preset} - typed


def _values(override: Override) -> Iterable[object]:
    if not override.is_sweep_override():
        return [override.get_value_element_as_str()]
    if not override.is_discrete_sweep():
        raise InputError(
            f"'{override.input_line}' is no list. Use a,b,c or range(a,b,step). To search an "
            "interval, use tune=tpe method.search.tau.low=0.1 method.search.tau.high=0.9."
        )
    is_range = override.is_range_sweep()  # of numbers, which are quick to count
    return override.sweep_iterator() if is_range else override.sweep_string_iterator()


def setting_of(override: str) -> Setting:
    return Setting(override.partition("=")[0].lstrip("+"), parse(override).value(), override)


def forced(override: str) -> str:
    """With ++, which sets a key whether it exists or not, where the user cannot know which.

    A release may add a key that users did. A user's class has no search space in any schema, and
    nor are the keys of a user's line search.
    """
    is_open = override.startswith(("+", "method.search.", "method.line_search_"))
    return f"++{override.lstrip('+')}" if is_open else override
