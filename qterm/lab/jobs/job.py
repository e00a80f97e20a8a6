"""A job, and how its solver and its problem are made from its config."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qterm.errors import InputError
from qterm.lab.jobs.identity import digest
from qterm.lab.jobs.probes import Inspection
from qterm.lab.jobs.user_code import UserClass, blaming, names_a_class, user_class
from qterm.lab.model.config import JobConfig, MethodConfig, ProblemConfig
from qterm.lab.solvers import Solver, solver_for
from qterm.lab.solvers.methods import LINE_SEARCH
from qterm.method import Method
from qterm.problems import KINDS
from qterm.problems.base import Problem
from qterm.rule import Rule
from qterm.smooth import LineSearch
from qterm.support.parameters import values_of
from qterm.support.progress import log


@dataclass(frozen=True)
class MethodCode:
    """The user's classes that a job's method consists of. A built-in method has none."""

    method: UserClass[Rule | Method] | None = None
    search: UserClass[LineSearch] | None = None

    @property
    def classes(self) -> list[UserClass]:
        return [code for code in (self.method, self.search) if code]

    @property
    def digests(self) -> tuple[str, ...]:
        return tuple(code.digest for code in self.classes)


@dataclass(frozen=True, kw_only=True)
class Setup:
    """A config with the code and the problem that it names. That is enough to inspect them."""

    config: JobConfig
    name: str
    method_code: MethodCode
    problem_key: str  # a digest of the problem's settings, files and code

    @property
    def has_users_code(self) -> bool:
        return bool(self.config.problem.file or self.method_code.classes)


@dataclass(frozen=True, kw_only=True)
class Job(Setup):
    """One method on one problem. A worker needs only this and the problem's source."""

    inspection: Inspection
    config_digest: str
    versions: dict[str, str]  # of all the code and data that decide its results, by name
    kept_curves: str | None  # the starts whose curves become metrics; None keeps no curve at all

    @cached_property
    def unprobed(self) -> str:
        """Return the part of its identity that is known without running the user's code."""
        return digest(self.config_digest, self.versions)

    @cached_property
    def identity(self) -> str:
        """Return a digest that is the same only for jobs that give the same results."""
        signatures = [behaviour.signature for behaviour in self.inspection.behaviours]
        return digest(self.unprobed, signatures) if signatures else self.unprobed

    def solver(self, fresh: bool = False) -> Solver:
        return make_solver(self.config, self.method_code, self.inspection.is_smooth, fresh)


def method_code_of(config: MethodConfig) -> MethodCode:
    """Return the user's classes that a method's config names."""
    search = config.parameters.get(LINE_SEARCH)
    return MethodCode(
        user_class(config.file, Rule, Method) if config.file else None,
        user_class(str(search), LineSearch) if names_a_class(search) else None,
    )


def problem_code_of(config: ProblemConfig) -> UserClass[Problem] | None:
    return user_class(config.file, Problem) if config.file else None


def paths_of(*codes: UserClass | None) -> list[str]:
    return [path for code in codes if code for path in code.paths]


def make_solver(
    config: JobConfig, code: MethodCode, is_smooth: bool = False, fresh: bool = False
) -> Solver:
    """Make the solver. With `fresh`, it gets copies of the user's classes that nothing has used."""
    with blaming(paths_of(*code.classes), f"Cannot set up {config.method.name}"):
        method = code.method.load(fresh) if code.method else None
        search = code.search.load(fresh) if code.search else None
        return solver_for(config, method, is_smooth, search)


def make_problem(
    config: ProblemConfig, code: UserClass[Problem] | None, fresh: bool = False
) -> Problem:
    """Make the problem, which checks its parameters and reads nothing yet."""
    problem = code.load(fresh) if code else KINDS[config.kind]
    if unknown := set(config.parameters) - set(problem.defaults()):
        raise InputError(f"problem.{unknown.pop()} is no key of {config.kind}.")
    if problem.instance is Problem.instance:
        raise InputError(f"{problem.__name__} needs a method instance(self, rng).")
    with blaming(paths_of(code), f"Cannot set up {config.kind}"):
        values: dict[str, Any] = {"name": config.name or problem.name, **config.parameters}
        return problem(**values)


def check_config(config: JobConfig) -> JobConfig:
    """Check a config's values, and return it with every default filled in."""
    solver = make_solver(config, method_code_of(config.method))
    config.check()
    for key, value in config.method.parameters.items():
        if value is not None and key not in solver.parameters:
            log.warning(
                f"method.{key} is no key of the line search "
                f"{solver.parameters.get(LINE_SEARCH, '')}, which will run without it."
            )
    problem = make_problem(config.problem, problem_code_of(config.problem))
    return dataclasses.replace(
        config,
        method=dataclasses.replace(config.method, parameters=solver.parameters),
        problem=ProblemConfig.from_dict(
            {"kind": problem.kind, "file": config.problem.file, **values_of(problem)}
        ),
    )
