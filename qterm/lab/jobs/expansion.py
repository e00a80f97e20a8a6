"""Expands a sweep into its jobs, for the command line and for Python alike.

A sweep is every combination of its keys' values. But methods and problems differ in their keys, so
each job gets only those that it has. What a job gets never depends on the order of a list.
"""

import copy
import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

from qterm.errors import InputError
from qterm.lab.jobs.choices import keys_of_search
from qterm.lab.model.command import MOST_JOBS
from qterm.lab.model.config import NOT_PARAMETERS, NOT_PROBLEM_PARAMETERS, Settings
from qterm.problems import KINDS, File, SuiteSparse
from qterm.problems.base import Problem, is_word, members_of, traits_of
from qterm.problems.generated import SETS
from qterm.support.text import did_you_mean


class Setting(NamedTuple):
    """One value of one dotted key."""

    key: str
    value: object
    text: str = ""  # as a command line had it


Overrides = tuple[Setting, ...]  # of one job
Axis = Sequence[Overrides]  # the alternatives for one key, each with the settings that it brings


class Configs(Protocol):
    """What the sweep starts from: Hydra's files, or the classes that were given in Python."""

    def defaults(self, job: Overrides) -> Settings:
        """The config of the job's method and problem, before any of their keys is set."""

    def problem(self, job: Overrides) -> Settings:
        """The job's problem, with its keys set."""


def expand(
    axes: Sequence[Axis], configs: Configs, preset: Collection[str] = ()
) -> tuple[list[Overrides], list[str]]:
    """The distinct jobs, with the first axis changing most slowly, and a list of warnings.

    A key that no job has is an error. Keys in `preset` are an experiment's, and get neither.
    """
    given = [tuple(itertools.chain(*choices)) for choices in itertools.product(*axes)]
    jobs = [with_problem(job, configs) for job in given]
    defaults = [configs.defaults(job) for job in jobs]
    problems = [config.get("problem") or {} for config in defaults]
    if any(setting.key == "problem" for setting in given[0]):
        jobs = _with_names_where_needed(jobs, problems)
    has_files = any(traits_of(_class_of(problem)).reads_matrix for problem in problems)
    jobs, warnings = _with_own_keys(jobs, defaults, has_files, preset)
    members = [
        member
        for job, problem in zip(jobs, problems, strict=True)
        for member in _members(job, _class_of(problem), configs)
    ]
    if not members:
        kind = problems[0]["kind"]
        raise InputError(f"No problem has that name, class and size. See: qterm problems {kind}")
    check_count({"those problems": len(members)})
    return list({repr(job): job for job in members}.values()), warnings


def check_count(lengths: Mapping[str, int]) -> None:
    """Refuse a sweep with too many combinations, before they are made."""
    if math.prod(lengths.values()) > MOST_JOBS:
        swept = ", ".join(key for key, length in lengths.items() if length > 1)
        raise InputError(f"The sweep over {swept} has more than {MOST_JOBS:,} jobs. Narrow it.")


def with_problem(job: Overrides, configs: Configs) -> Overrides:
    """With the choice of problem that a path or a name implies, if the job makes none."""
    given = {setting.key: setting.value for setting in job if setting.value is not None}
    if "problem" in given or given.keys().isdisjoint(("problem.path", "problem.name")):
        return job
    implied = File.kind if "problem.path" in given else str(given["problem.name"])
    if "problem.path" in given or implied not in SETS:
        problem: Settings = {}
        with suppress(InputError):  # a config may leave the choice open
            problem = configs.defaults(job).get("problem") or {}
        takes_path = "problem.path" in given and {"file", "path"} <= problem.keys()
        if takes_path or traits_of(_class_of(problem)).is_smooth:
            return job
        implied = File.kind if "problem.path" in given else SuiteSparse.kind
    return (Setting("problem", implied), *job)


def _class_of(problem: Settings) -> type[Problem]:
    """A user's problem is taken to declare nothing."""
    return Problem if problem.get("file") else KINDS.get(problem.get("kind", ""), Problem)


def _with_names_where_needed(jobs: list[Overrides], problems: list[Settings]) -> list[Overrides]:
    """`problem.name` is for the problems that need a name, else for users' that have none."""

    def need(job: Overrides, problem: Settings) -> int:
        has_path = "path" in problem and any(setting.key == "problem.path" for setting in job)
        if has_path or problem.get("name") not in (None, "", problem.get("kind")):
            return 0
        return 2 if traits_of(_class_of(problem)).needs_name else bool(problem.get("file"))

    needs = list(map(need, jobs, problems))
    most = max(needs)
    return [
        job if own == most else tuple(s for s in job if s.key != "problem.name")
        for job, own in zip(jobs, needs, strict=True)
    ]


def _with_own_keys(
    jobs: list[Overrides], defaults: list[Settings], has_files: bool, preset: Collection[str]
) -> tuple[list[Overrides], list[str]]:
    """Each job without the keys that it lacks, and a warning for each such key."""
    unfit: dict[str, dict[str, Settings]] = defaultdict(dict)  # key → name → method or problem
    fitting = []
    for job, config in zip(jobs, defaults, strict=True):
        config = _with_keys_of_search(config, job)
        fitting.append([setting for setting in job if _fits(setting, config, has_files)])
        for setting in (setting for setting in job if setting not in fitting[-1]):
            node = config[setting.key.partition(".")[0]]
            unfit[setting.key].setdefault(str(node.get("name") or node.get("kind")), node)
    used = {setting.key for job in fitting for setting in job}
    added = {s.key for job in jobs for s in job if s.text.startswith("+")} - used  # to every job
    warnings = []
    for key, nodes in unfit.items():
        if key in preset or key in added:
            continue
        fault = f"{key} is no key of {', '.join(nodes)}"
        if key not in used:
            raise InputError(f"{fault}.{_hint(key, nodes.values())}")
        warnings.append(f"{fault}, which will run without it.")
    own = zip(jobs, fitting, strict=True)
    return [tuple(s for s in job if s in fit or s.key in added) for job, fit in own], warnings


def _with_keys_of_search(config: Settings, job: Overrides) -> Settings:
    """A user's line search brings keys of its own to a method that takes one."""
    for key, choice, _ in job:
        if key == "method.line_search" and "line_search" in (config.get("method") or ()):
            return config | {"method": dict.fromkeys(keys_of_search(choice)) | config["method"]}
    return config


def _fits(setting: Setting, config: Settings, has_files: bool) -> bool:
    """False for a key that this job's method or problem lacks, and another's may have."""
    group, _, key = setting.key.replace("method.search.", "method.").partition(".")
    if not (key and isinstance(node := config.get(group), dict)):
        return True
    if has_files and setting.key in ("problem.rhs", "problem.x0"):
        # Beside a matrix that is read, a vector in a file is not meant for a generated one.
        is_file = isinstance(setting.value, str) and not is_word(key, setting.value)
        if is_file and traits_of(_class_of(node)).generates_matrix:
            return False
    return key.partition(".")[0] in node


def _hint(key: str, nodes: Iterable[Settings]) -> str:
    group, _, name = key.partition(".")
    hidden = NOT_PARAMETERS if group == "method" else NOT_PROBLEM_PARAMETERS
    owners = [
        "set1 to set5" if problem.name in SETS else kind
        for kind, problem in KINDS.items()
        if group == "problem" and name in problem.defaults()
    ]
    if owners:
        return f" It goes with problem={' or '.join(owners)}."
    known = dict.fromkeys(own for node in nodes for own in node if own not in hidden)
    if near := did_you_mean(name, known, most=1):  # the group would make any two keys look alike
        return near.replace("mean ", f"mean {group}.")
    keys = ", ".join(f"{group}.{own}" for own in known)
    return f" The keys are {keys}." if known else " It has no parameters."


def _members(job: Overrides, problem: type[Problem], configs: Configs) -> list[Overrides]:
    """A choice of several problems, as of CUTEst's by size, becomes one job for each."""
    if not traits_of(problem).selecting:
        return [job]
    jobs = []
    for member in members_of(problem, configs.problem(job)):
        own = {f"problem.{key}": value for key, value in member.items()}
        others = (setting for setting in job if setting.key not in own)
        jobs.append((*others, *itertools.starmap(Setting, own.items())))
    return jobs


def updated(config: Settings, values: Iterable[tuple[str, object]]) -> Settings:
    """A copy of the config with these dotted keys set."""
    config = copy.deepcopy(config)
    for key, value in values:
        *groups, last = key.split(".")
        node = config
        for group in groups:
            node[group] = node.get(group) or {}
            node = node[group]
        node[last] = copy.deepcopy(value)
    return config
