"""Turns the arguments of `qterm.lab.run` into a command, as Hydra does with a command line."""

import dataclasses
import itertools
import os
from collections.abc import Iterator, Mapping
from typing import cast, get_origin, get_type_hints

import numpy as np
import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qterm.errors import InputError
from qterm.lab.jobs import choices, user_code
from qterm.lab.jobs.expansion import Overrides, Setting, check_count, expand, updated
from qterm.lab.model.command import MOST_JOBS, Command, Running, Tracking, split_off_shared
from qterm.lab.model.config import Settings, Solving
from qterm.lab.model.tuning import Tuning
from qterm.lab.solvers.methods import line_search_keys
from qterm.methods import ALL, method_for
from qterm.problems import KINDS
from qterm.problems.base import Problem
from qterm.problems.generated import SETS
from qterm.smooth.line_search import LINE_SEARCHES, LineSearch
from qterm.support.parameters import values_of
from qterm.support.progress import log
from qterm.support.text import did_you_mean, redact

_SCHEMAS = {"": (Solving, Running), "tracking": (Tracking,), "tune": (Tuning,)}
_TYPES = {
    f"{group}.{key}".lstrip("."): kind
    for group, schemas in _SCHEMAS.items()
    for schema in schemas
    for key, kind in get_type_hints(schema).items()
    if key != "tracking"
} | {"precond": str, "output": str | None}
_ORDER = ("problem", "problem.", "method", "method.line_search", "method.")  # slowest first


def command_from(given: Mapping[str, object]) -> Command:
    """`given` has the command line's keys. A list of values sweeps its key."""
    user_code.forget()
    lists = {key: list(itertools.islice(_values(key, given[key]), MOST_JOBS + 1)) for key in given}
    check_count({key: len(values) for key, values in lists.items()})
    if "tune" in lists:
        lists = {"tune.sampler": lists.pop("tune")} | lists
    elif asked := [key for key in lists if key.startswith("tune.")]:
        raise InputError(f"{asked[0]} belongs to a search. Add tune='tpe', 'random' or 'grid'.")
    methods: dict[str, str] = {}
    lists["method"] = [_method(choice, methods) for choice in lists.get("method", ["alg1"])]
    if "problem" in lists:
        lists["problem"] = list(map(_problem, lists["problem"]))
    axes = [_axis(key, lists[key]) for key in sorted(lists, key=_place)]
    classes = _Classes()
    jobs, warnings = expand(axes, classes)
    for warning in warnings:
        log.warning(warning)
    configs = list(map(classes.settings, jobs))
    places: dict[str, int] = {}  # so that also the members of one choice of problems vary slowest
    configs.sort(key=lambda config: places.setdefault(repr(config["problem"]), len(places)))
    running, tune = split_off_shared(configs)
    return Command(_line(lists, configs), configs, running, tune=tune)


class _Classes:
    """The `Configs` of a sweep whose methods and problems come with all their keys."""

    def defaults(self, job: Overrides) -> Settings:
        chosen: Settings = {"problem": "set1"} | {setting.key: setting.value for setting in job}
        problem = chosen["problem"]
        problem = _problem(problem) if isinstance(problem, str) else problem
        return {"method": chosen["method"], "problem": problem}

    def problem(self, job: Overrides) -> Settings:
        return self.settings(job)["problem"]

    def settings(self, job: Overrides) -> Settings:
        defaults = self.defaults(job)
        values = ((key, value) for key, value, _ in job if key not in defaults)
        return updated(defaults, ((k.lstrip("+"), _whole(k, v, defaults)) for k, v in values))


def _values(key: str, value: object) -> Iterator[object]:
    """A key that takes a list is swept by a list of lists."""
    if isinstance(value, np.ndarray | range):  # they can be far larger than their list may be
        size = value.size if isinstance(value, np.ndarray) else len(value[: MOST_JOBS + 1])
        check_count({key: size})
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    takes_list = get_origin(_TYPES.get(key)) in (list, tuple) or key.startswith("method.search.")
    if not isinstance(value, list | tuple | range):
        yield os.fspath(value) if isinstance(value, os.PathLike) else value
    elif takes_list and not any(isinstance(item, list | tuple) for item in value):
        yield list(value)
    elif not value:
        raise InputError(f"The sweep has no jobs: the list of {key} is empty.")
    else:
        for item in value:
            yield from _values(key, item)


def _place(key: str) -> int:
    found = (name for name in (key, key.partition(".")[0] + ".") if name in _ORDER)
    return next(map(_ORDER.index, found), len(_ORDER))


def _axis(key: str, values: list[object]) -> list[Overrides]:
    if key == "method.line_search":
        return list(map(_line_search, values))
    if key.startswith("+"):
        log.warning(f"Nothing reads {key}. It is only stored with the jobs.")
    elif key.partition(".")[0] not in ("method", "problem"):
        values = _typed(key, values)
    return [(Setting("precond.name" if key == "precond" else key, value),) for value in values]


def _method(choice: object, seen: dict[str, str]) -> Settings:
    own: Settings = {}
    if isinstance(choice, str) and choices.names_a_saved_method(choice):
        kind, saved = choices.read_saved_method(choice)
        own = dict.fromkeys(choices.keys_of_search(saved.get("line_search"))) | kind.defaults()
        own |= cast(Settings, OmegaConf.to_container(saved, resolve=True))
    elif isinstance(choice, str) and user_code.names_a_file(choice):
        kind = choices.users_method(choice, seen)
        own = {"file": choice, **kind.defaults()}
    elif ALL.get((method := method_for(choice)).name) is (kind := type(method)):
        text = (choices.CONF / "method" / f"{kind.name}.yaml").read_text("utf-8")
        own = {**values_of(method), "search": yaml.safe_load(text).get("search", {})}
    else:
        choices.users_method(file := user_code.reference_to(kind), seen)
        own = {"file": file, **values_of(method)}
    return {"name": kind.name, **dict.fromkeys(line_search_keys(kind)), "search": {}, **own}


def _line_search(choice: object) -> Overrides:
    """A class stands for its name or its reference, and an object brings its parameters too."""
    kind = choice if isinstance(choice, type) else type(choice)
    if not issubclass(kind, LineSearch):
        return (Setting("method.line_search", choice),)
    name = kind.name if LINE_SEARCHES.get(kind.name) is kind else user_code.reference_to(kind)
    values = values_of(choice) if isinstance(choice, LineSearch) else {}
    own = (Setting(f"method.line_search_{key}", value) for key, value in values.items())
    return (Setting("method.line_search", name), *own)


def _problem(choice: object) -> Settings:
    if isinstance(choice, str):
        if user_code.names_a_file(choice):
            kind = choices.users_problem(choice)
            return {"kind": kind.kind, "file": choice, **kind.defaults()}
        if choice in SETS:
            return _problem("spectrum") | {"name": choice}
        if choice not in KINDS:
            raise InputError(
                f"There is no problem {choice!r}. Give one of {', '.join([*SETS, *KINDS])}, a .py "
                "file, or a qterm.Problem such as qterm.problems.SuiteSparse(name='bcsstk14')."
            )
        choice = KINDS[choice]
    if not issubclass(kind := choice if isinstance(choice, type) else type(choice), Problem):
        raise InputError(f"problem must be a name or a subclass of qterm.Problem, not {choice!r}.")
    values = values_of(choice) if isinstance(choice, Problem) else kind.defaults()
    if KINDS.get(kind.kind) is kind:
        return {"kind": kind.kind, **values}
    choices.users_problem(file := user_code.reference_to(kind))
    return {"kind": kind.kind, "file": file, **values}


def _whole(key: str, value: object, defaults: Settings) -> object:
    """As on the command line, problem.n may be 1e6."""
    group, _, name = key.partition(".")
    if group in defaults and type(defaults[group].get(name)) in (int, type(None)):
        return int(value) if isinstance(value, float) and value.is_integer() else value
    return value


def _typed(key: str, values: list[object]) -> list[object]:
    if key not in _TYPES:
        advice = " Run an experiment from the command line." if key == "experiment" else ""
        raise InputError(f"There is no key {key}.{advice or did_you_mean(key, _TYPES)}")
    schema = OmegaConf.structured(dataclasses.make_dataclass("Key", [("value", _TYPES[key])]))
    typed: list[object] = []
    for value in values:
        try:
            whole = isinstance(value, float) and value.is_integer() and _TYPES[key] is not str
            schema.value = int(cast(float, value)) if whole else value
            typed.append(cast(Settings, OmegaConf.to_container(schema))["value"])
        except OmegaConfBaseException as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"{key}={value!r} has the wrong type. {reason}.") from None
    return typed


def _line(lists: Mapping[str, list[object]], configs: list[Settings]) -> str:
    """What the store shows in place of a command line."""

    def text(value: object) -> str:
        if isinstance(value, dict) and "name" in value:  # a method or a problem
            return value["name"] or value["kind"]
        return value.__name__ if isinstance(value, type) else str(value)

    lists = {"method": [], "problem": [config["problem"] for config in configs], **lists}
    words = (f"{key}={','.join(dict.fromkeys(map(text, v)))}" for key, v in lists.items())
    return " ".join(["qterm.lab.run", *map(redact, words)])
