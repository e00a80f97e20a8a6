"""Expands a command's settings into its jobs, for the command line and for Python alike.

A sweep is every combination of its keys' values. But methods and problems differ in their keys, so
each job gets only those that it has. What a job gets never depends on the order of a list.
"""

import dataclasses
import functools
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
from qterm.lab.jobs.saved_methods import names_a_saved_method
from qterm.lab.jobs.user_code import names_a_class
from qterm.lab.model.command import MOST_JOBS, Command, Running, Tracking, Tuning, check_utf8
from qterm.lab.model.config import OWN_KEYS, TEST_KEYS, JobConfig, Settings, flatten, keys_of
from qterm.problems import KINDS, Cutest, File, SuiteSparse
from qterm.problems.base import Problem, is_word, traits_of
from qterm.problems.generated import SETS
from qterm.support.progress import log
from qterm.support.text import did_you_mean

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
    unsuited: Collection[str] = ()  # those of them that this method or problem lacks

    @classmethod
    def of(cls, config: Settings, for_all: Collection[str] = ()) -> "Defaults":
        """Return the defaults that the merged files give, completed from the classes."""
        config = schema.completed(config)
        keys = dict.fromkeys(map(_parameter_of, for_all))
        unsuited = [
            key for key in keys if schema.has_key(config, key) and not _is_key_of_job(key, config)
        ]
        return cls(functools.reduce(schema.without, unsuited, config), for_all, unsuited)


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
        for key, value, role, text in sorted(self.overrides, key=lambda setting: setting.role):
            if role is Role.CHOICE:
                continue
            if not (text.startswith(("+", "tune={")) or _PARAMETER.match(key)):
                schema.check_key(key.lstrip("~"), config)
            if key.startswith("~"):
                config = schema.without(config, key[1:])
            else:
                config = schema.merged(config, schema.nested(key, value))
        return schema.typed(config, is_resolved=False)

    def config(self, resolved: Settings, is_study: bool) -> JobConfig:
        """Return the job's typed config, with what only the command knows of it."""
        config, given = JobConfig.from_dict(resolved), _given(self.overrides)
        method, usual = config.method, self.defaults.config["method"]
        changed = [key.removeprefix("method.") for key in given if key.startswith("method.")]
        if names_a_saved_method(given.get("method")) and (own := schema.class_of("method", usual)):
            changed, usual = [*method.parameters], own.defaults()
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
        if key == "problem" and value == "spectrum":  # the sets have no file under their kind
            value = "set1"
        return (Setting(key, value, role, text),)
    values = dict(value)
    chosen: Overrides = ()
    name, naming = values.get("name"), schema.NAMING_KEYS.get(key)
    if key == "problem" and (names_a_class(name) or str(name) in KINDS):
        naming = "name"  # any other is the problem's own, such as a matrix's
    if naming in values:
        chosen = settings_of(key, str(values.pop(naming)), text, Role.CHOICE)
    if chosen or (naming and name):
        role = Role.VARIANT
    parts = (settings_of(f"{key}.{name}", part, text, role) for name, part in values.items())
    return (*chosen, *itertools.chain(*parts))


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
    if any(setting.key == "problem" for job in given for setting in job):
        jobs = _with_names_where_needed(jobs)
    return _with_own_keys(jobs, preset)


def expand(
    axes: Sequence[Axis], compose: Compose, preset: Collection[str] = ()
) -> list[Combination]:
    """Return the distinct jobs of `combine`, with one for each problem of a selection."""
    jobs, warnings = combine(axes, compose, preset)
    for warning in warnings:
        log.warning(warning)
    if not (members := [member for job in jobs for member in _selected(job)]):
        kind = jobs[0].defaults.config["problem"]["kind"]
        raise InputError(f"No problem has that name, class and size. See: qterm problems {kind}")
    check_count({"those problems": len(members)})
    return list({repr(job.overrides): job for job in members}.values())


def command_for(
    line: str, jobs: Sequence[Combination], resolved: Iterable[Settings], read: Collection[str]
) -> Command:
    """Return the command of these jobs, whose interpolations read the keys in `read`."""
    configs = []
    shared: Settings = {}
    for job, given in zip(jobs, resolved, strict=True):
        settings = schema.typed(given, is_resolved=True)
        for key in (*keys_of(Running), "tune"):
            if key in settings and shared.setdefault(key, settings[key]) != settings.pop(key):
                raise InputError(f"{key} belongs to the whole command, so it cannot be swept.")
        configs.append(job.config(settings, is_study=bool(shared.get("tune"))))
    for key in dict.fromkeys(key for config in configs for key in flatten(config.added)):
        if not overlaps(key, read):
            log.warning(f"Nothing reads +{key}. It is only stored with the jobs.")
    tune, tracking = shared.pop("tune", None), Tracking(**shared.pop("tracking", {}))
    running = Running(**shared, tracking=tracking)
    return Command(line, configs, running, tune=Tuning(**tune) if tune else None)


def choices_in(overrides: Iterable[Setting]) -> Overrides:
    """Return the settings that choose an option, of which the last for each group holds."""
    return tuple({s.key: s for s in overrides if s.role is Role.CHOICE}.values())


def overlaps(key: str, others: Iterable[str]) -> bool:
    """Return whether a dotted key is one of the others, lies under one or holds one."""
    return any(f"{a}.".startswith(f"{b}.") for o in others for a, b in ((key, o), (o, key)))


def _given(overrides: Iterable[Setting]) -> Settings:
    return {s.key: s.value for s in sorted(overrides, key=lambda setting: setting.role)}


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

    def nameless(job: Combination) -> Combination:
        kept = (s for s in job.overrides if (s.key, s.role) != ("problem.name", Role.PLAIN))
        return job._replace(overrides=tuple(kept))

    def need(job: Combination) -> int:
        """Return 2 if its problem needs a name, 1 if it is a user's that has none, and else 0."""
        problem, given = job.defaults.config["problem"], _given(nameless(job).overrides)
        has_name = given.get("problem.name", problem.get("name")) not in (None, "", problem["kind"])
        if has_name or ("path" in problem and given.get("problem.path")):
            return 0
        return 2 if traits_of(_built_in(problem)).needs_name else bool(problem.get("file"))

    most = max(needs := list(map(need, jobs)))
    return [job if own == most else nameless(job) for job, own in zip(jobs, needs, strict=True)]


def _with_own_keys(
    jobs: list[Combination], preset: Collection[str]
) -> tuple[list[Combination], list[str]]:
    """Return each job without the keys that it lacks, and a warning for each such key."""
    has_files = any(traits_of(_built_in(j.defaults.config["problem"])).reads_matrix for j in jobs)
    lacking: dict[str, dict[str, Settings]] = defaultdict(dict)  # key → name → method or problem
    fitted: list[Combination] = []
    warnings: dict[str, str] = {}
    for job in jobs:
        config, search = job.defaults.config, _given(job.overrides).get("method.line_search")
        config = schema.merged(config, {"method": {"line_search": search}} if search else {})
        kept = tuple(setting for setting in job.overrides if _takes(setting, config, has_files))
        for key in (
            *job.defaults.unsuited,
            *(_parameter_of(s.key) for s in job.overrides if s not in kept),
        ):
            node = config[key.partition(".")[0]]
            lacking[key].setdefault(node.get("name") or node["kind"], node)
        own = {setting.key for setting in kept if setting.role is Role.VARIANT}
        idle = [setting for setting in kept if setting.role is Role.PLAIN and setting.key in own]
        warnings |= {s.key: f"{s.key} does not change a variant that gives its own." for s in idle}
        fitted.append(job._replace(overrides=tuple(s for s in kept if s not in idle)))
    used = {_parameter_of(setting.key) for job in fitted for setting in job.overrides}
    for key in (key for key in lacking if not overlaps(key, preset)):
        fault = f"{key} is no key of {', '.join(lacking[key])}"
        # An experiment may be narrowed to methods that lack one of its keys.
        if key not in used and not (
            any(key in job.defaults.unsuited for job in jobs)
            and (_owners(key) or any(schema.has_key(job.defaults.config, key) for job in jobs))
        ):
            raise InputError(f"{fault}.{_hint(key, lacking[key].values())}")
        warnings[key] = f"{fault}, which will run without it."
    return fitted, list(warnings.values())


def _parameter_of(key: str) -> str:
    """Return a key as far as the parameter that it names, such as method.search.tau."""
    return found[0] if (found := _PARAMETER.match(key)) else key


def _is_key_of_job(key: str, config: Settings) -> bool:
    """Return False for a key that this job's method or problem lacks, and another's may have."""
    found = _PARAMETER.match(key)
    return not found or found[2] in schema.types_of(found[1], config[found[1]])


def _takes(setting: Setting, config: Settings, has_files: bool) -> bool:
    """Return whether a job takes a setting. A variant must take its own."""
    key, value, role, _ = setting
    if role is Role.VARIANT and not _is_key_of_job(key, config):
        node = config[key.partition(".")[0]]
        raise InputError(f"{key} is no key of {node['name'] or node['kind']}.{_hint(key, [node])}")
    if has_files and role is Role.PLAIN and key in ("problem.rhs", "problem.x0"):
        # Beside a matrix that is read, a vector in a file is not meant for a generated one.
        is_file = isinstance(value, str) and not is_word(key.removeprefix("problem."), value)
        return not (is_file and traits_of(_built_in(config["problem"])).generates_matrix)
    return _is_key_of_job(key, config)


def _owners(key: str) -> list[str]:
    """Return the names of the built-in methods or problems that have a key."""
    naming = schema.NAMING_KEYS[group := key.partition(".")[0]]
    return [name for name in schema.BUILT_IN[group] if _is_key_of_job(key, {group: {naming: name}})]


def _hint(key: str, nodes: Iterable[Settings]) -> str:
    group, name = key.partition(".")[0], key.replace(".search.", ".").partition(".")[2]
    if group == "problem" and (owners := _owners(key)):
        return f" It goes with problem={' or '.join(owners).replace('spectrum', 'set1 to set5')}."
    known = dict.fromkeys(k for node in nodes for k in schema.types_of(group, node))
    parameters = [own for own in known if own not in OWN_KEYS[group]]
    if near := did_you_mean(name, parameters, most=1):  # the group would make any two look alike
        return near.replace("mean ", f"mean {group}.")
    keys = ", ".join(f"{group}.{own}" for own in parameters)
    return f" The keys are {keys}." if parameters else " It has no parameters."


def _selected(job: Combination) -> Iterator[Combination]:
    """Yield a job for each of its problems, as CUTEst's can be selected by size."""
    if _built_in(job.defaults.config["problem"]) is not Cutest:
        yield job
        return
    given = schema.resolved(job.settings(), "problem")
    selection = Cutest(
        **{key: given[key] for key in Cutest.defaults() if given.get(key) is not None}
    )
    for name in selection.members():
        alone = dict.fromkeys(Cutest.SELECTING) | {"name": name}
        own = settings_of("problem", alone, f"problem.name={name}")
        others = (setting for setting in job.overrides if setting.key not in _given(own))
        yield job._replace(overrides=(*others, *own))
