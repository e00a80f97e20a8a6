"""Turns the user's overrides into one list of overrides for each job."""

import difflib
import os
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from qterm.errors import InputError
from qterm.lab.config.saved import names_a_saved_method, register_saved_method
from qterm.lab.config.schema import register_rule
from qterm.lab.rule_files import names_a_file
from qterm.problems.spectra import SETS

_CHOOSE_PROBLEMS = {"problem", "problem.name", "problem.path"}
_PATHS = ("problem.path", "problem.rhs", "problem.x0", "output", "tracking.uri", "method")
_TEXTS = (*_PATHS, "problem.name", "problem.variable", "tracking.experiment", "method.psi")


@cache
def _parser() -> OverridesParser:
    return OverridesParser.create()


@lru_cache(maxsize=4096)
def parse(override: str) -> Override:
    return _parser().parse_override(override)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def suggest(word: str, known: Iterable[str], plural: str) -> str:
    known = list(known)
    if close := difflib.get_close_matches(word.lower(), known, n=3):
        return f"Did you mean {' or '.join(close)}?"
    return f"The {plural} are {', '.join(known)}."


def tidy(override: str) -> str:
    """Quote the paths and names that Hydra's grammar would refuse, such as `K (1).mtx`."""
    if override.startswith(("+experiment=", "+tune=")):  # as other Hydra programs want them
        override = override[1:]
    key, _, value = override.partition("=")
    if key in _PATHS and "," in value and os.path.exists(value):
        return f"{key}={quote(value)}"
    try:
        parse(override)
    except HydraException as error:
        if key not in _TEXTS or value.startswith(("glob(", "choice(", "range(")):
            reason = str(error).splitlines()[0].partition(" expecting")[0]
            raise InputError(f"Cannot read '{override}' as key=value: {reason}.") from None
        values = [value] if key == "tracking.uri" else value.split(",")
        return f"{key}={','.join(map(quote, values))}"
    return override


def split(
    arguments: Sequence[str], preset: Sequence[str], loader: ConfigLoader
) -> tuple[list[list[str]], set[str]]:
    """The jobs of a sweep, and the keys that the experiment file set and the user did not."""
    typed = {key_of(override) for override in arguments}
    # To name problems is to narrow an experiment, whichever of these keys it lists them under.
    if any(key_of(o) in _CHOOSE_PROBLEMS and o != "problem=suitesparse" for o in arguments):
        preset = [o for o in preset if key_of(o) not in _CHOOSE_PROBLEMS - typed]
    overrides = OverridesParser.create(loader).parse_overrides([*preset, *arguments])
    for override in overrides:
        if override.is_sweep_override() and not override.is_discrete_sweep():
            raise InputError(
                f"'{override.input_line}' is no list. Use a,b,c or range(a,b,step). To search an "
                "interval, use tune=tpe method.search.tau.low=0.1 method.search.tau.high=0.9."
            )
    [jobs] = BasicSweeper.split_arguments(overrides, None)
    if not jobs:
        raise InputError("The sweep has no jobs: a range or a glob in it is empty.")
    if any("problem=suitesparse" in job for job in jobs):  # the names are for these jobs alone
        sets = {f"problem={name}" for name in SETS}
        jobs = [[o for o in j if key_of(o) != "problem.name" or sets.isdisjoint(j)] for j in jobs]
    return [complete(job) for job in jobs], {key_of(override) for override in preset} - typed


def _method(override: str) -> str:
    value = parse(override).value()
    if names_a_saved_method(value):
        return f"method={register_saved_method(str(value))}"
    return f"method={quote(register_rule(str(value)))}" if names_a_file(value) else override


def complete(job: Sequence[str]) -> list[str]:
    """Put a rule's name for its file, and add the kind of problem that a name or a path implies."""
    job = [_method(o) if o.startswith("method=") else o for o in job]
    given = {key_of(override): override for override in job}
    if "problem" in given:
        return job
    if "problem.path" in given:
        return ["problem=file", *job]
    if "problem.name" in given:
        name = parse(given["problem.name"]).value()
        return [f"problem={name if name in SETS else 'suitesparse'}", *job]
    return job
