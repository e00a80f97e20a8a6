"""Expands a command's settings into its jobs, for the command line and for Python alike.

A sweep is every combination of its keys' values. But methods and problems differ in their keys, so
each job gets only those that it has. What a job gets never depends on the order of a list.
"""

import dataclasses
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

from qterm.errors import InputError
from qterm.lab.jobs import schema
from qterm.lab.jobs.choices import names_a_class, names_a_saved_method
from qterm.lab.jobs.schema import CLASS_GROUPS
from qterm.lab.model.command import MOST_JOBS, Command, Running, Tracking, Tuning, check_utf8
from qterm.lab.model.config import OWN_KEYS, TEST_KEYS, JobConfig, Settings, flatten, keys_of
from qterm.methods import ALL
from qterm.problems import KINDS, File, SuiteSparse
from qterm.problems.base import Problem, is_word, members_of, traits_of
from qterm.problems.generated import SETS
from qterm.support.progress import log
from qterm.support.text import did_you_mean

# The key in ${key}, ${.key}, ${oc.select:key,1} or ${hydra:key}.
_INTERPOLATION = re.compile(r"""\$\{\s*(?:oc\.(?:select|dict\.\w+):[\s'"\\]*)?\.*([\w.:-]+)""")
_PARAMETER = re.compile(r"(method|problem)\.(?:(?<=method\.)search\.)?([^.]+)")


class Role(IntEnum):
    """What a setting does in its job. Where two set one key, the later role holds."""

    CHOICE = 0  # chooses the option of a group, as method=alg1 does
    OBJECT = 1  # is a parameter of a method or a problem that Python gave as an object
    RANGE = 2  # is part of a search space that replaces the method's own
    PLAIN = 3
    VARIANT = 4  # belongs to one choice, as restart does in {name:fista,restart:true}


class Setting(NamedTuple):
    """One value of one dotted key. A key that begins with ~ is deleted."""

    key: str
    value: object
    role: Role = Role.PLAIN
    text: str = ""  # the override that it comes from, which begins with + if it may add its key


Overrides = tuple[Setting, ...]
Axis = Sequence[Overrides]  # the alternatives for one key, each with the settings that it brings


class Defaults(NamedTuple):
    """What the config files give for one choice of options."""

    config: Settings  # complete, but unresolved
    for_all: Collection[str] = ()  # the keys that a file, such as an experiment, sets for all jobs


Compose = Callable[[Overrides], Defaults]  # takes the settings that choose options


class Combination(NamedTuple):
    """One job of a sweep, as the settings that are laid over its defaults."""

    defaults: Defaults
    overrides: Overrides

    def settings(self) -> Settings:
        """Return the job's config, with its interpolations unresolved."""
        config = self.defaults.config
        if any(setting.role is Role.RANGE for setting in self.overrides):
            config = config | {"method": config["method"] | {"search": {}}}
        for setting in sorted(self.overrides, key=lambda setting: setting.role):
            if setting.role is not Role.CHOICE:
                config = _applied(setting, config)
        return schema.typed(config, is_resolved=False)

    def config(self, resolved: Settings, is_study: bool) -> JobConfig:
        """Return the job's typed config, with what only the command knows of it."""
        config, given = JobConfig.from_dict(resolved), _given(self.overrides)
        method, usual = config.method, self.defaults.config["method"]
        changed = [key.removeprefix("method.") for key in given if key.startswith("method.")]
        if names_a_saved_method(given.get("method")):
            changed, usual = [*method.parameters], schema.class_of("method", usual).defaults()
        searched = method.search if is_study else {}
        config = config.with_changed(
            key
            for key, value in method.parameters.items()
            if key in changed and value != usual.get(key) and not searched.get(key)
        )
        sets_test = {*given, *self.defaults.for_all} & set(TEST_KEYS)
        return dataclasses.replace(config, has_default_test=not sets_test)


def settings_of(key: str, value: object, text: str = "", role: Role = Role.PLAIN) -> Overrides:
    """Return what `key=value` sets. A dict sets each of its keys, and may choose a variant."""
    if not (isinstance(value, Mapping) and value) or key.startswith("~"):
        check_utf8(key, value)
        return (Setting(key, value, role, text),)
    values, chosen = dict(value), []
    if naming := _naming_key(key, values):
        chosen, role = [*settings_of(key, str(values.pop(naming)), text, Role.CHOICE)], Role.VARIANT
    elif key == "problem" and "name" in values:
        role = Role.VARIANT
    parts = (settings_of(f"{key}.{name}", part, text, role) for name, part in values.items())
    return (*chosen, *itertools.chain(*parts))


def _naming_key(group: str, values: Settings) -> str | None:
    """Return the key by which a dict chooses its method or its class of problem, if it has one."""
    name = values.get("name")
    if group == "problem" and not (names_a_class(name) or str(name) in KINDS):
        return "kind" if "kind" in values else None
    return "name" if group in CLASS_GROUPS and "name" in values else None


def check_count(lengths: Mapping[str, int]) -> None:
    """Refuse a sweep with too many combinations, before they are made."""
    if math.prod(lengths.values()) > MOST_JOBS:
        swept = ", ".join(key for key, length in lengths.items() if length > 1)
        raise InputError(f"The sweep over {swept} has more than {MOST_JOBS:,} jobs. Narrow it.")


def combine(
    axes: Sequence[Axis], compose: Compose, preset: Collection[str] = ()
) -> tuple[list[Combination], list[str]]:
    """Return the combinations, with the first axis changing most slowly, and a list of warnings.

    A key that no job has is an error. Keys in `preset` are an experiment's, and get neither.
    """
    given = [tuple(itertools.chain(*choices)) for choices in itertools.product(*axes)]
    chosen = (_with_problem(job, compose) for job in given)
    jobs = [Combination(compose(choices_in(job)), job) for job in chosen]
    if any(setting.key == "problem" for setting in given[0]):
        jobs = _with_names_where_needed(jobs)
    return _with_own_keys(jobs, preset)


def expand(
    axes: Sequence[Axis], compose: Compose, preset: Collection[str] = ()
) -> list[Combination]:
    """Return the distinct jobs of `combine`, with one for each problem of a selection."""
    jobs, warnings = combine(axes, compose, preset)
    for warning in warnings:
        log.warning(warning)
    if not (members := [member for job in jobs for member in _members(job)]):
        kind = jobs[0].defaults.config["problem"]["kind"]
        raise InputError(f"No problem has that name, class and size. See: qterm problems {kind}")
    check_count({"those problems": len(members)})
    return list({repr(job.overrides): job for job in members}.values())


def command_for(line: str, jobs: Sequence[Combination], resolved: Iterable[Settings]) -> Command:
    """Return the command that runs these jobs, given each one's resolved settings."""
    configs = []
    shared: Settings = {}
    for job, given in zip(jobs, resolved, strict=True):
        settings = schema.typed(given, is_resolved=True)
        for key in (*keys_of(Running), "tune"):
            if key in settings and shared.setdefault(key, settings[key]) != settings.pop(key):
                raise InputError(f"{key} belongs to the whole command, so it cannot be swept.")
        configs.append(job.config(settings, is_study=bool(shared.get("tune"))))
    tune, tracking = shared.pop("tune", None), Tracking(**shared.pop("tracking", {}))
    return Command(
        line, configs, Running(**shared, tracking=tracking), tune=tune and Tuning(**tune)
    )


def choices_in(overrides: Iterable[Setting]) -> Overrides:
    """Return the settings that choose an option, of which the last for each group holds."""
    return tuple({s.key: s for s in overrides if s.role is Role.CHOICE}.values())


def is_under(key: str, *nodes: str) -> bool:
    return any(f"{key}.".startswith(f"{node}.") for node in nodes)


class KeysRead:
    """The keys that the jobs' interpolations read. `${hydra:job.num}` reads hydra.job.num."""

    def __init__(self, jobs: Sequence[Combination]) -> None:
        self._jobs, self._keys = jobs, set[str]()
        self.add(repr(list({id(job.defaults): job.defaults for job in jobs}.values())))
        self.add(" ".join({str(setting.value) for job in jobs for setting in job.overrides}))

    def add(self, text: str) -> None:
        self._keys |= {key.replace(":", ".").rstrip(".") for key in _INTERPOLATION.findall(text)}

    def __contains__(self, key: str) -> bool:
        return any(is_under(key, read) or is_under(read, key) for read in self._keys)

    def warn_of_idle_keys(self) -> None:
        """Warn of each key that was added with + and that nothing reads."""
        added = (
            setting.key
            for job in self._jobs
            for setting in job.overrides
            if setting.text.startswith("+") and setting.role is not Role.CHOICE
            if not is_under(setting.key, *CLASS_GROUPS, "tracking", "tune")  # they refuse it
            if not _has(job.defaults.config, setting.key)
        )
        for key in dict.fromkeys(added):
            if key not in self:
                log.warning(f"Nothing reads +{key}. It is only stored with the jobs.")


def _given(overrides: Iterable[Setting]) -> Settings:
    return {s.key: s.value for s in sorted(overrides, key=lambda setting: setting.role)}


def _has(config: object, key: str) -> bool:
    first, dot, rest = key.partition(".")
    return isinstance(config, dict) and first in config and (not dot or _has(config[first], rest))


def _without(config: Settings, key: str) -> Settings:
    first, dot, rest = key.partition(".")
    if dot:
        return config | {first: _without(config[first], rest)}
    return {name: value for name, value in config.items() if name != key}


def _applied(setting: Setting, config: Settings) -> Settings:
    """Return the config with one setting. The keys of methods and problems are vetted before."""
    key = setting.key.lstrip("~")
    if key.startswith("tune.") and config.get("tune") is None:
        if not setting.text.startswith("tune={"):
            raise InputError(f"{key} belongs to a search. Add tune=tpe, tune=random or tune=grid.")
        config = schema.merged(config, {"tune": dataclasses.asdict(Tuning())})
    may_add = setting.text.startswith("+") or is_under(setting.key, *CLASS_GROUPS)
    if not (may_add or _has(config, key)):
        raise InputError(f"There is no key {key}.{nearest_keys(key, config)}")
    if key != setting.key:
        return _without(config, key)
    return schema.merged(config, schema.nested(key, setting.value))


def nearest_keys(key: str, config: Settings) -> str:
    """Return a sentence that suggests the keys which may have been meant, or else lists all."""
    known = [k for k in {**dict.fromkeys(config), **flatten(config)} if ".search" not in k]
    same = [k for k in known if k.endswith(f".{key}")]  # the group was left out
    near = did_you_mean(same[0], same) if same else did_you_mean(key, [*known, "experiment"])
    return near or f" The keys are {', '.join(known)}, experiment."


def _with_problem(job: Overrides, compose: Compose) -> Overrides:
    """Add the choice of problem that a path or a name implies, if the job makes none."""
    given = {key: value for key, value in _given(job).items() if value is not None}
    if "problem" in given or given.keys().isdisjoint(("problem.path", "problem.name")):
        return job
    implied = File.kind if "problem.path" in given else str(given["problem.name"])
    if "problem.path" in given or implied not in SETS:
        problem: Settings = {}
        with suppress(InputError):  # a config may leave the choice open
            problem = compose(choices_in(job)).config["problem"]
        takes_path = "problem.path" in given and {"file", "path"} <= problem.keys()
        if takes_path or traits_of(_built_in(problem)).is_smooth:
            return job
        implied = File.kind if "problem.path" in given else SuiteSparse.kind
    return (Setting("problem", implied, Role.CHOICE), *job)


def _built_in(problem: Settings) -> type[Problem]:
    """Return a problem's class if it is built in. A user's is taken to declare nothing."""
    return Problem if problem.get("file") else KINDS.get(problem.get("kind", ""), Problem)


def _with_names_where_needed(jobs: list[Combination]) -> list[Combination]:
    """Give `problem.name` to the problems that need a name, or else to users' that have none."""

    def need(job: Combination) -> int:
        problem = job.defaults.config["problem"]
        own = _given(setting for setting in job.overrides if setting.role is not Role.PLAIN)
        has_path = "path" in problem and _given(job.overrides).get("problem.path")
        if has_path or own.get("problem.name", problem.get("name")) not in (
            None,
            "",
            problem.get("kind"),
        ):
            return 0
        return 2 if traits_of(_built_in(problem)).needs_name else bool(problem.get("file"))

    def nameless(job: Combination) -> Combination:
        kept = (s for s in job.overrides if (s.key, s.role) != ("problem.name", Role.PLAIN))
        return job._replace(overrides=tuple(kept))

    most = max(needs := list(map(need, jobs)))
    return [job if own == most else nameless(job) for job, own in zip(jobs, needs, strict=True)]


def _with_own_keys(
    jobs: list[Combination], preset: Collection[str]
) -> tuple[list[Combination], list[str]]:
    """Return each job without the keys that it lacks, and a warning for each such key."""
    problems = (job.defaults.config["problem"] for job in jobs)
    has_files = any(traits_of(_built_in(problem)).reads_matrix for problem in problems)
    lacking: dict[str, dict[str, Settings]] = defaultdict(dict)  # key → name → method or problem
    used, typed, warnings, fitted = set[str](), set[str](), dict[str, str](), []
    for job in jobs:
        kept, own = [], {s.key for s in job.overrides if s.role is Role.VARIANT}
        for setting, node in _with_unsuited_nodes(job, has_files):
            key, is_typed = setting.key, setting in job.overrides
            typed |= {key} if is_typed else set()
            if node is None:
                used.add(key)
                kept += [setting] if is_typed else []
                if is_typed and setting.role is Role.PLAIN and key in own and key not in preset:
                    warnings[key] = f"{key} does not change a variant that gives its own."
                continue
            name = str(node.get("name") or node.get("kind"))
            if setting.role is Role.VARIANT:
                raise InputError(f"{key} is no key of {name}.{_hint(key, [node])}")
            lacking[key].setdefault(name, node)
            kept += [] if is_typed else [Setting(f"~{key}", None, Role.OBJECT)]
        fitted.append(job._replace(overrides=tuple(kept)))
    for key, nodes in lacking.items():
        fault = f"{key} is no key of {', '.join(nodes)}"
        # An experiment may be narrowed to methods that lack one of its keys.
        if key not in (*used, *preset) and (key in typed or not _owners(key)):
            raise InputError(f"{fault}.{_hint(key, nodes.values())}")
        if key not in preset:
            warnings[key] = f"{fault}, which will run without it."
    return fitted, list(warnings.values())


def _with_unsuited_nodes(
    job: Combination, has_files: bool
) -> Iterator[tuple[Setting, Settings | None]]:
    """Yield each setting of a job or its files, with the method or problem that lacks it."""
    config, search = job.defaults.config, _given(job.overrides).get("method.line_search")
    nodes = config | {"method": config["method"] | ({"line_search": search} if search else {})}
    types = {group: schema.types_of(group, nodes[group]) for group in CLASS_GROUPS}
    in_files = {found[0] for key in job.defaults.for_all if (found := _PARAMETER.match(key))}
    for setting in (*(Setting(key, None) for key in sorted(in_files)), *job.overrides):
        if not (found := _PARAMETER.match(setting.key)):
            yield setting, None
            continue
        group, name = found.groups()
        fits = name in types[group]
        if (
            has_files
            and setting.role is Role.PLAIN
            and setting.key in ("problem.rhs", "problem.x0")
        ):
            # Beside a matrix that is read, a vector in a file is not meant for a generated one.
            is_file = isinstance(setting.value, str) and not is_word(name, setting.value)
            fits &= not (is_file and traits_of(_built_in(config[group])).generates_matrix)
        yield setting, None if fits else nodes[group]


def _owners(key: str) -> list[str]:
    """Return the names of the built-in methods or problems that have a key."""
    group, name = key.partition(".")[0], key.rpartition(".")[2]
    naming, classes = ("name", ALL) if group == "method" else ("kind", KINDS)
    return [owner for owner in classes if name in schema.types_of(group, {naming: owner})]


def _hint(key: str, nodes: Iterable[Settings]) -> str:
    group, _, name = key.partition(".")
    if group == "problem" and (owners := _owners(key)):
        return f" It goes with problem={' or '.join(owners).replace('spectrum', 'set1 to set5')}."
    known = dict.fromkeys(k for node in nodes for k in schema.types_of(group, node))
    parameters = [own for own in known if own not in OWN_KEYS[group]]
    if near := did_you_mean(name, parameters, most=1):  # the group would make any two look alike
        return near.replace("mean ", f"mean {group}.")
    keys = ", ".join(f"{group}.{own}" for own in parameters)
    return f" The keys are {keys}." if parameters else " It has no parameters."


def _members(job: Combination) -> Iterator[Combination]:
    """Yield a job for each problem that it selects, as CUTEst's can be selected by size."""
    if not traits_of(problem := _built_in(job.defaults.config["problem"])).selecting:
        yield job
        return
    for member in members_of(problem, schema.resolved(job.settings(), "problem")):
        own = settings_of("problem", member, f"problem.name={member['name']}")
        others = (setting for setting in job.overrides if setting.key not in _given(own))
        yield job._replace(overrides=(*others, *own))
