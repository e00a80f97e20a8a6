"""Reads the user's overrides: quotes what Hydra would misread, and lists each key's values."""

import os
import re
import sys
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from itertools import islice

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import (
    ChoiceSweep,
    IntervalSweep,
    Override,
    Quote,
    QuotedString,
    RangeSweep,
)
from hydra.errors import HydraException

from qterm.errors import InputError
from qterm.lab.jobs.expansion import (
    Axis,
    Compose,
    Overrides,
    Role,
    check_count,
    combine,
    settings_of,
)
from qterm.lab.model.command import MOST_JOBS, check_utf8
from qterm.problems.files.output import SUFFIXES
from qterm.support import shell
from qterm.support.progress import log

_CHOOSE_PROBLEMS = {"problem", "problem.name", "problem.path"}
_INPUTS = ("problem.path", "problem.rhs", "problem.x0", "method", "problem", "method.line_search")
_TEXTS = (*_INPUTS, "output", "problem.name", "problem.variable", "method.psi")
# These are never lists, so a comma is part of the text.
_SINGLE_TEXTS = ("tracking.uri", "tracking.name", "tracking.note", "tune.folder", "tune.objective")
_SWEEPS = ("glob(", "choice(", "range(")
_SEARCHABLE = re.compile(r"method\.(search\.)?(\w+)")


@cache
def _parser() -> OverridesParser:
    return OverridesParser.create()


@lru_cache(maxsize=4096)
def parse(override: str) -> Override:
    return _parser().parse_override(override)


def is_readable(override: str) -> bool:
    """Return whether Hydra reads an override as one value."""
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
    key, equals, value = override.partition("=")
    if not (key and (equals or key.startswith("~"))):
        raise InputError(
            f"Cannot read '{override}'. A setting is key=value, as in method=alg1,bb1, with no "
            "spaces unless it is quoted. A command, such as report, comes first."
        )
    check_utf8(key, value)
    has_dict = key_of(key) in ("method", "problem") and re.search(r"(^|,)\{", value)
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
    return text.lower().endswith(SUFFIXES)


def _paths(pieces: list[str], is_path: Callable[[str], bool]) -> list[str]:
    """Return the items of a list, joining the pieces that a comma within a path has split."""
    paths = []
    while pieces:
        lengths = (n for n in range(1, len(pieces) + 1) if is_path(",".join(pieces[:n])))
        length = next(lengths, 1)
        paths.append(",".join(pieces[:length]))
        pieces = pieces[length:]
    return paths


def settings_in(override: str, is_group: Callable[[str], bool]) -> Overrides:
    """Return what an override with one value chooses or sets."""
    parsed = parse(override)
    chooses = is_group(parsed.key_or_group) and not isinstance(parsed.value(), dict)
    key = parsed.get_key_element().lstrip("+")
    return settings_of(key, parsed.value(), override, Role.CHOICE if chooses else Role.PLAIN)


class Sweep:
    """The overrides of a command line, laid over those of its experiment's `params`."""

    def __init__(
        self,
        arguments: Sequence[str],
        preset: Sequence[str],
        loader: ConfigLoader,
        is_group: Callable[[str], bool],
    ) -> None:
        typed = {key_of(override) for override in arguments}
        # To name problems is to narrow an experiment, whichever of these keys it lists them under.
        if any(key_of(o) in _CHOOSE_PROBLEMS and not _keeps_problems(o) for o in arguments):
            preset = [o for o in preset if key_of(o) not in _CHOOSE_PROBLEMS - typed]
        self.preset = {key_of(override) for override in preset} - typed
        parsed = OverridesParser.create(loader).parse_overrides([*preset, *arguments])
        self._overrides = list({_slot(o): o for o in parsed}.values())  # the last for a key holds
        self._is_group = is_group

    def axes(self, compose: Compose) -> list[Axis]:
        """Return the alternatives for each key. A range of a study's search space has one."""
        searched = self._searched(compose)
        return self._axes([o for o in self._overrides if o not in searched]) + [
            [_dimension(override)] for override in searched
        ]

    def _axes(self, overrides: Sequence[Override]) -> list[Axis]:
        texts = {_slot(override): _single_overrides(override) for override in overrides}
        check_count({key: len(found) for key, found in texts.items()})
        return [[settings_in(text, self._is_group) for text in found] for found in texts.values()]

    def _searched(self, compose: Compose) -> list[Override]:
        """Return the overrides that are a study's search space, not a sweep over its studies."""
        if not (ranges := list(filter(_may_be_searched, self._overrides))):
            return []
        others = self._axes([override for override in self._overrides if override not in ranges])
        configs = [job.settings() for job in combine(others, compose, self.preset)[0]]
        if not configs[0].get("tune"):
            return []
        spaces = [config["method"].get("search") or {} for config in configs]
        names = {override.key_or_group.rpartition(".")[2]: override for override in ranges}
        names = {k: o for k, o in names.items() if not any(s.get(k, 1) is None for s in spaces)}
        in_spaces = {name for space in spaces for name in space if space[name]}
        is_clear = any(o.is_interval_sweep() or ".search." in o.key_or_group for o in ranges)
        if is_clear or not in_spaces or not in_spaces.isdisjoint(names):
            return list(names.values())
        for name, override in names.items():
            searching = shell.quote(f"method.search.{name}={override.get_value_string()}")
            log.warning(f"Each method.{name} gets a study. To search over it, give {searching}.")
        return []


def _sets_only_keys(override: Override) -> bool:
    """Return whether an override has only dicts that choose nothing, such as method={h:3,s:4}."""
    values = value.list if isinstance(value := override.value(), ChoiceSweep) else [value]
    return all(isinstance(v, dict) and v.keys().isdisjoint(("name", "kind")) for v in values)


def _keeps_problems(override: str) -> bool:
    return override == "problem=suitesparse" or _sets_only_keys(parse(override))


def _slot(override: Override) -> str:
    """Return what two overrides share if the later one replaces the earlier."""
    key = override.get_key_element().lstrip("+")
    return str(override.input_line) if _sets_only_keys(override) else key


def _single_overrides(override: Override) -> list[str]:
    """Return an override for each value of a sweep, but only one more than a sweep may have."""
    key = override.get_key_element()
    if not override.is_sweep_override():
        return [f"{key}={override.get_value_element_as_str()}"]
    if not override.is_discrete_sweep():
        raise InputError(
            f"'{override.input_line}' is no list. Use a,b,c or range(a,b,step). An interval is "
            "for a method's parameter in a study, with tune=tpe."
        )
    is_range = override.is_range_sweep()  # of numbers, which are quick to count
    values = override.sweep_iterator() if is_range else override.sweep_string_iterator()
    if not (texts := [f"{key}={value}" for value in islice(values, MOST_JOBS + 1)]):
        raise InputError("The sweep has no jobs: a range or a glob in it is empty.")
    return texts


def _may_be_searched(override: Override) -> bool:
    """Return whether an override gives a method's parameter an interval(), range() or choice()."""
    sweep = override.value()
    if isinstance(sweep, ChoiceSweep):
        are_plain = not any(isinstance(value, dict | list) for value in sweep.list)
        is_function = not sweep.simple_form and are_plain and len(sweep.list) > 1
    else:
        is_function = isinstance(sweep, IntervalSweep | RangeSweep)
    return is_function and bool(_SEARCHABLE.fullmatch(override.key_or_group))


def _dimension(override: Override) -> Overrides:
    """Return the settings under `method.search` that an interval(), range() or choice() means."""
    sweep, name = override.value(), override.key_or_group.rpartition(".")[2]
    assert isinstance(sweep, IntervalSweep | RangeSweep | ChoiceSweep)
    scale = {"log": "log" in sweep.tags, "values": None}
    given: dict[str, object]
    if isinstance(sweep, IntervalSweep):
        whole = isinstance(sweep.start, int)  # only int(interval(...)) gives such ends
        given = {"low": sweep.start, "high": sweep.end, "whole": whole, **scale}
    elif isinstance(sweep, RangeSweep) and isinstance(r := sweep.range(), range) and r.step == 1:
        given = {"low": r.start, "high": r.stop - 1, "whole": True, **scale}
    else:
        check_count({override.key_or_group: len(texts := _single_overrides(override))})
        given = {"values": [parse(text).value() for text in texts]}
    role = Role.PLAIN if ".search." in override.key_or_group else Role.RANGE
    return settings_of(f"method.search.{name}", given, str(override.input_line), role)
