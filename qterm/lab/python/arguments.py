"""Turns the arguments of `qterm.lab.run` into a command, as Hydra does with a command line."""

import itertools
import os
import shlex
from collections.abc import Iterator, Mapping
from functools import cache, reduce

import numpy as np

from qterm.errors import InputError
from qterm.lab.jobs import choices, expansion, schema, user_code
from qterm.lab.jobs.expansion import Defaults, Overrides, Role, Setting, settings_of
from qterm.lab.model.command import MOST_JOBS, Command
from qterm.lab.model.config import LIST_KEYS, Settings
from qterm.lab.model.yaml_files import read_yaml
from qterm.methods import method_for
from qterm.problems.base import Problem
from qterm.smooth.line_search import LINE_SEARCHES, LineSearch
from qterm.support.parameters import Parametrised, values_of
from qterm.support.text import redact

_GROUPS = ("method", "problem", "precond", "tune")
_ORDER = ("problem", "problem.", "method", "method.line_search", "method.")  # slowest first


def command_from(given: Mapping[str, object]) -> Command:
    """Return the command for these keys of the command line. A list of values sweeps its key."""
    user_code.forget()
    if "experiment" in given:
        raise InputError("Run an experiment from the command line.")
    lists = {key: list(itertools.islice(_values(key, given[key]), MOST_JOBS + 1)) for key in given}
    expansion.check_count({key: len(values) for key, values in lists.items()})
    axes = {k: [_settings(k, value) for value in lists[k]] for k in sorted(lists, key=_place)}
    jobs = expansion.expand(list(axes.values()), _Conf().compose)
    resolved = (schema.resolved(job.settings()) for job in jobs)
    command = expansion.command_for("", jobs, resolved, read=())
    places: dict[str, int] = {}  # so that also the members of one choice of problems vary slowest
    command.configs.sort(key=lambda config: places.setdefault(repr(config.problem), len(places)))
    command.line = _line(lists, command)
    return command


class _Conf:
    """Reads conf/ without Hydra, whose global state may belong to the caller."""

    def __init__(self) -> None:
        self._root = read_yaml(choices.CONF / "config.yaml")
        entries = (entry for entry in self._root.pop("defaults") if isinstance(entry, dict))
        self._chosen = {k: v for entry in entries for k, v in entry.items() if k in _GROUPS}
        self._methods: dict[str, str] = {}
        self.compose = cache(self._compose)

    def _compose(self, chosen: Overrides) -> Defaults:
        names = self._chosen | {setting.key: setting.value for setting in chosen}
        options = {group: self._option(group, str(name)) for group, name in names.items() if name}
        return Defaults.of(schema.merged(self._root, options))

    def _option(self, group: str, choice: str) -> Settings:
        if choices.needs_no_conf(group, choice):
            return choices.option_of(group, choice, self._methods)[1]
        files = {file.stem: file for file in sorted((choices.CONF / group).glob("*.yaml"))}
        if choice in files:
            own = read_yaml(files[choice])
            shared = (name.partition("@")[0] for name in own.pop("defaults", ()) if "/" in name)
            parts = [read_yaml(choices.CONF / group / f"{name}.yaml") for name in shared]
            return reduce(schema.merged, [*parts, own])
        hint = " For a matrix, give qterm.problems.SuiteSparse(name=...)." * (group == "problem")
        raise choices.no_option(group, choice, files, hint)


def _values(key: str, value: object) -> Iterator[object]:
    """Yield the values that a key is swept over. One that takes a list needs a list of lists."""
    if isinstance(value, np.ndarray | range):  # they can be far larger than their list may be
        size = value.size if isinstance(value, np.ndarray) else len(value[: MOST_JOBS + 1])
        expansion.check_count({key: size})
    value = _plain(value)
    takes_list = key in LIST_KEYS or key.startswith("method.search.")
    if not isinstance(value, list | tuple | range):
        yield value
    elif takes_list and not any(isinstance(item, list | tuple) for item in value):
        yield list(map(_plain, value))
    elif not value:
        raise InputError(f"The sweep has no jobs: the list of {key} is empty.")
    else:
        for item in value:
            yield from _values(key, item)


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _place(key: str) -> int:
    found = (name for name in (key, key.partition(".")[0] + ".") if name in _ORDER)
    return next(map(_ORDER.index, found), len(_ORDER))


def _settings(key: str, value: object) -> Overrides:
    """Return what one value of a key sets. A class stands for its name or its reference."""
    if key in schema.CLASS_GROUPS and isinstance(value, dict):
        named = {k: _name_of(key, v) if isinstance(v, type) else v for k, v in value.items()}
        return tuple(s if s.role is Role.CHOICE else _escaped(s) for s in settings_of(key, named))
    if key == "method.line_search" and isinstance(value, type | LineSearch):
        name, prefix, role = _name_of(key, value), f"{key}_", Role.PLAIN
    elif key in _GROUPS:
        name, prefix, role = _name_of(key, value), f"{key}.", Role.CHOICE
    else:
        return tuple(map(_escaped, settings_of(key.lstrip("+"), value, key)))
    values = values_of(value) if isinstance(value, Parametrised) else {}
    own = (_escaped(Setting(prefix + k, v, Role.OBJECT)) for k, v in values.items())
    return (*settings_of(key, name, role=role), *own)


def _escaped(setting: Setting) -> Setting:
    return setting._replace(value=schema.escaped(setting.value))


def _name_of(key: str, choice: object) -> str:
    """Return the name of a built-in class or object, or the reference to a user's."""
    if isinstance(choice, str) or key in ("precond", "tune"):
        return str(choice)
    kind = choice if isinstance(choice, type) else type(choice)
    base = {"problem": Problem, "method.line_search": LineSearch}.get(key)
    if base and not issubclass(kind, base):
        raise InputError(
            f"{key} must be a name or a subclass of qterm.{base.__name__}, not {choice!r}."
        )
    name = getattr(kind if base else method_for(choice), schema.NAMING_KEYS.get(key, "name"))
    built_in = schema.BUILT_IN.get(key, LINE_SEARCHES)
    return name if built_in.get(name) is kind else user_code.reference_to(kind)


def _line(lists: Mapping[str, list[object]], command: Command) -> str:
    """Return what the store shows in place of a command line."""
    texts = {key: [getattr(v, "__name__", str(v)) for v in lists[key]] for key in lists}
    names = {
        "method": [config.method.name for config in command.configs],
        "problem": [config.problem.name or config.problem.kind for config in command.configs],
    }
    words = (f"{key}={','.join(dict.fromkeys(v))}" for key, v in (names | texts | names).items())
    return " ".join(["qterm.lab.run", *(redact(shlex.quote(w) if " " in w else w) for w in words)])
