"""Reads the lists and ranges of a command line into the axes of a sweep, or a search space."""

import re
from collections.abc import Sequence
from itertools import islice

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, IntervalSweep, Override, RangeSweep

from qterm.errors import InputError
from qterm.lab.cli.hydra.composing import Composer
from qterm.lab.cli.hydra.overrides import DICT, key_of, parse
from qterm.lab.jobs.expansion import Axis, Overrides, Role, check_count, combine, settings_of
from qterm.lab.model.command import MOST_JOBS
from qterm.lab.model.config import Settings
from qterm.support import shell
from qterm.support.progress import log

_CHOOSE_PROBLEMS = {"problem", "problem.name", "problem.path"}


def settings_in(override: str, composer: Composer) -> Overrides:
    """Return what an override with one value chooses or sets."""
    parsed = parse(override)
    chooses = composer.is_group(parsed.key_or_group) and not isinstance(parsed.value(), dict)
    key = parsed.get_key_element().lstrip("+")
    return settings_of(key, parsed.value(), override, Role.CHOICE if chooses else Role.PLAIN)


def read_sweep(
    composer: Composer, arguments: Sequence[str], params: Sequence[str] = ()
) -> tuple[list[Axis], set[str]]:
    """Return each key's alternatives, and the keys that only an experiment's `params` set."""
    read = OverridesParser.create(composer.hydra.config_loader).parse_overrides
    typed, saved = ({_slot(o): o for o in read(list(texts))} for texts in (arguments, params))
    # To name problems is to narrow an experiment, whichever of these keys it lists them under.
    named = (_keys(o) for o in typed.values() if o.input_line != "problem=suitesparse")
    if _CHOOSE_PROBLEMS & set().union(*named):
        saved = {key: o for key, o in saved.items() if key in typed or key not in _CHOOSE_PROBLEMS}
    overrides, preset_keys = list((saved | typed).values()), saved.keys() - typed.keys()

    def axes_without(ranges: list[Override]) -> list[Axis]:
        texts = {_slot(o): _single_overrides(o) for o in overrides if o not in ranges}
        check_count({key: len(found) for key, found in texts.items()})
        return [[settings_in(t, composer) for t in found] for found in texts.values()]

    if ranges := list(filter(_may_be_searched, overrides)):
        jobs, _ = combine(axes_without(ranges), composer.compose, preset_keys)
        ranges = _searched(ranges, [job.settings() for job in jobs])
    return axes_without(ranges) + [[_dimension(override)] for override in ranges], preset_keys


def _keys(override: Override) -> set[str]:
    """Return the keys that an override sets. Those of a dict are its own, as method.h is."""
    if not DICT.search(line := str(override.input_line)):
        return {override.get_key_element().lstrip("+")}
    values = (parse(text).value() for text in _single_overrides(override))
    return {setting.key for value in values for setting in settings_of(key_of(line), value)}


def _slot(override: Override) -> str:
    """Return what two overrides share if the later one replaces the earlier."""
    key = override.get_key_element().lstrip("+")
    return key if key in _keys(override) else str(override.input_line)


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
    return is_function and bool(re.fullmatch(r"method\.(search\.)?\w+", override.key_or_group))


def _searched(ranges: list[Override], configs: list[Settings]) -> list[Override]:
    """Return those of the ranges that are a study's search space, and not a sweep of studies."""
    if not configs[0].get("tune"):
        return []
    spaces = [config["method"].get("search") or {} for config in configs]
    fixed = {name for space in spaces for name in space if space[name] is None}
    known = {name for space in spaces for name in space} - fixed
    free = {name: o for o in ranges if (name := o.key_or_group.rpartition(".")[2]) not in fixed}
    is_explicit = any(o.is_interval_sweep() or ".search." in o.key_or_group for o in ranges)
    if is_explicit or not known or known & free.keys():
        return list(free.values())
    for name, override in free.items():
        searching = shell.quote(f"method.search.{name}={override.get_value_string()}")
        log.warning(f"Each method.{name} gets a study. To search over it, give {searching}.")
    return []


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
