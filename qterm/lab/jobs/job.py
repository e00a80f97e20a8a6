"""A job, and the check that turns settings into its config."""

import dataclasses
from dataclasses import dataclass

from qterm.errors import InputError
from qterm.lab.jobs.faults import blaming
from qterm.lab.jobs.identity import source_digest
from qterm.lab.jobs.probes import Behaviour, Probe
from qterm.lab.jobs.user_code import UserClass, is_from_python, names_a_file, user_class
from qterm.lab.model.config import JobConfig, MethodConfig, ProblemConfig, Settings
from qterm.lab.solvers import Solver, solver_for
from qterm.lab.solvers.methods import LINE_SEARCH
from qterm.method import Method
from qterm.problems import KINDS
from qterm.problems.base import Instance, Problem
from qterm.rule import Rule
from qterm.smooth import LineSearch
from qterm.support.parameters import values_of
from qterm.support.progress import log
from qterm.version import __version__


@dataclass(frozen=True)
class MethodCode:
    """The user's classes that a job's method consists of. A built-in one has none."""

    method: UserClass | None = None
    search: UserClass | None = None

    @property
    def classes(self) -> list[UserClass]:
        return [code for code in (self.method, self.search) if code]

    @property
    def digests(self) -> tuple[str, ...]:
        return tuple(code.digest for code in self.classes)


@dataclass(frozen=True, slots=True, kw_only=True)
class Job:
    """All that a worker needs besides the problem's code and files, which many jobs share."""

    config: JobConfig
    name: str
    identity: str  # jobs with the same one give the same results
    unprobed: str  # the identity, but for what the user's code was seen to do
    problem_key: str  # a digest of the problem's settings, files and code
    problem_id: str  # and of what it was seen to be
    method_code: MethodCode
    is_smooth: bool = False  # its problem is a function, and not Ax = b
    method_behaviour: Behaviour | None = None  # of a user's method
    problem_behaviour: Behaviour | None = None  # of a user's problem, on this job's instances
    failure: str = ""  # its worker died while the job was being planned
    # These four are known once the job has been checked against its problem.
    one_start: bool = False
    family: str = ""
    unknowns: int = 0
    costs: tuple[str, ...] = ()  # the keys of what its solver counts and times
    keep_curves: bool = True
    version: str = __version__
    source: str = dataclasses.field(default_factory=source_digest)

    def solver(self, instance: Instance | None = None, fresh: bool = False) -> Solver:
        return make_solver(self.config, self.method_code, instance, fresh)

    @property
    def has_users_code(self) -> bool:
        return bool(self.config.problem.file or self.method_code.classes)

    @property
    def behaviours(self) -> list[Behaviour]:
        return [seen for seen in (self.method_behaviour, self.problem_behaviour) if seen]

    @property
    def is_repeatable(self) -> bool:
        """Whether it has user's code, all of which gave the same probe twice."""
        return bool(self.behaviours) and all(seen.is_repeatable for seen in self.behaviours)

    @property
    def probe(self) -> Probe:
        return Probe(tuple(pair for seen in self.behaviours for pair in seen.probe.numbers))


def method_code_of(config: MethodConfig) -> MethodCode:
    search = config.parameters.get(LINE_SEARCH)
    return MethodCode(
        user_class(config.file, Rule, Method) if config.file else None,
        user_class(str(search), LineSearch)
        if names_a_file(search) or is_from_python(search)
        else None,
    )


def problem_code_of(config: ProblemConfig) -> UserClass | None:
    return user_class(config.file, Problem) if config.file else None


def paths_of(*codes: UserClass | None) -> list[str]:
    return [path for code in codes if code for path in code.paths]


def make_solver(
    config: JobConfig,
    code: MethodCode | None = None,
    instance: Instance | None = None,
    fresh: bool = False,
) -> Solver:
    """With `fresh`, from copies of the user's classes that nothing has used yet."""
    code = code or method_code_of(config.method)
    with blaming(paths_of(*code.classes), f"Cannot set up {config.method.name}"):
        method, search = (
            (given.fresh() if fresh else given.load()) if given else None
            for given in (code.method, code.search)
        )
        return solver_for(config, method, instance, search)


def make_problem(config: ProblemConfig, code: UserClass | None, fresh: bool = False) -> Problem:
    """It checks its parameters, and reads nothing yet."""
    problem = (code.fresh() if fresh else code.load()) if code else KINDS.get(config.kind)
    if problem is None:
        raise InputError(f"problem.kind must be one of {', '.join(KINDS)}. Use problem=NAME.")
    if unknown := set(config.parameters) - set(problem.defaults()):
        raise InputError(f"problem.{unknown.pop()} is no key of {config.kind}.")
    if problem.instance is Problem.instance:
        raise InputError(f"{problem.__name__} needs a method instance(self, rng).")
    with blaming(paths_of(code), f"Cannot set up {config.kind}"):
        values: Settings = {"name": config.name or problem.name, **config.parameters}
        return problem(**values)


def check_config(config: JobConfig) -> JobConfig:
    """Check a config's values, and return it with every default filled in."""
    if config.precond not in ("none", "jacobi"):
        raise InputError("precond must be none or jacobi.")
    solver = make_solver(config)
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
