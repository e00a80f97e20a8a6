"""Turns configs into jobs, and checks those that must run against their problems."""

import contextlib
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, TypeVar

from qterm.errors import InputError
from qterm.lab.jobs.execution import check, rehearse
from qterm.lab.jobs.identity import digest, installed_versions, problem_key
from qterm.lab.jobs.inspection import inspect_method, inspect_problem, inspect_starts
from qterm.lab.jobs.instances import LoadedProblem, ProblemCache, ProblemSource
from qterm.lab.jobs.job import (
    Job,
    Setup,
    make_problem,
    make_solver,
    method_code_of,
    problem_code_of,
)
from qterm.lab.jobs.probes import Behaviour, Inspection, Probe
from qterm.lab.jobs.user_code import UserClass
from qterm.lab.model.config import JobConfig, ProblemConfig
from qterm.lab.model.goals import BUDGET
from qterm.lab.model.labels import job_name, varying_keys
from qterm.lab.model.records import Run
from qterm.method import Unsuited
from qterm.problems import KINDS, MatrixUnavailable
from qterm.problems.base import traits_of
from qterm.support.progress import log

T = TypeVar("T")
Task = Callable[[LoadedProblem], T]  # work on a problem, which can be sent to a worker


class TaskRunner(Protocol):
    """Runs a task on a setup's problem, in this process or in a worker."""

    def __call__(self, task: Task[T], setup: Setup, /) -> T: ...


class WorkerDied(Exception):
    """The process that had a task crashed, hung or was killed. The text says which."""


@dataclass
class Plan:
    """The jobs of a command, and what had to be left out."""

    jobs: list[Job | None] = field(default_factory=list)  # one a config; None if it is left out
    missing: dict[str, str] = field(default_factory=dict)  # matrix name → why
    skipped: dict[str, str] = field(default_factory=dict)  # job name → why
    reasons: dict[int, str] = field(default_factory=dict)  # the same, by the config's index

    def by_identity(self) -> dict[str, Job]:
        """Return the jobs in the command's order. Configs that come out the same are one job."""
        return {job.identity: job for job in self.jobs if job}

    def skip(self, reasons: Mapping[str, str]) -> None:
        """Leave out the jobs with these identities."""
        for index, job in enumerate(self.jobs):
            if job and job.identity in reasons:
                self.skipped[job.name] = self.reasons[index] = reasons[job.identity]
                self.jobs[index] = None
        if not any(self.jobs):
            named = {why: f"{name}: {why}" for name, why in self.skipped.items()}
            raise InputError("\n".join([*self.missing.values(), *named.values()]))

    def check(self, check_job: Callable[[Job], object], done: Iterable[str] = ()) -> None:
        """Check every job whose identity is not in `done`, and leave out the unsuited ones."""
        finished, unsuited = set(done), {}
        for job in by_problem(j for j in self.by_identity().values() if j.identity not in finished):
            try:
                check_job(job)
            except Unsuited as error:
                unsuited[job.identity] = str(error)
        self.skip(unsuited)
        for reason in self.missing.values():
            log.warning(reason)


class Planner:
    """Makes jobs. It inspects a user's code once, and builds no built-in problem to make one."""

    def __init__(self, curves: str | None = None) -> None:
        """Make a planner whose jobs keep their curves as `tracking.curves` says, or else none."""
        # A pool replaces this, to run tasks where a crash does no harm.
        self.run: TaskRunner = lambda task, setup: task(self.load(setup))
        self._curves = curves
        self._problems = ProblemCache()
        self.problem_codes: dict[str, UserClass | None] = {}  # by the problem's key
        self._known: dict[Hashable, Any] = {}  # what `_once` has computed, or why it could not
        self._warned: set[str] = set()

    def plan(self, configs: Sequence[JobConfig]) -> Plan:
        """Make a job of each config, and leave out those whose matrix cannot be had."""
        plan, named_by = Plan(), varying_keys(configs)
        for config in configs:
            try:
                plan.jobs.append(self.job(config, named_by))
            except MatrixUnavailable as error:
                plan.reasons[len(plan.jobs)] = plan.missing[config.problem.name] = str(error)
                plan.jobs.append(None)
        return plan

    def job(self, config: JobConfig, named_by: Sequence[str] = ()) -> Job:
        """Make a job. Raise MatrixUnavailable, or InputError if its method refuses a parameter."""
        name, code = job_name(config, named_by), method_code_of(config.method)
        key = self._once(repr(config.problem), self._add_problem, config.problem)
        make_solver(config, code)
        try:
            seen = self._inspect(Setup(config=config, name=name, method_code=code, problem_key=key))
        except WorkerDied as death:
            seen = Inspection(problem_id=key, failure=str(death))
        config = config.with_test(seen.is_smooth)
        own = {f"the method {config.method.name}": " ".join(code.digests)}
        return Job(
            # On a function, a rule gains the parameters of its line search.
            config=config.with_parameters(make_solver(config, code, seen.is_smooth).parameters),
            name=name,
            method_code=code,
            problem_key=key,
            inspection=seen,
            config_digest=digest(config.as_dict()),
            versions=installed_versions() | own | {f"the problem {config.problem.name}": key},
            kept_curves=self._curves,
        )

    def check(self, job: Job) -> None:
        """Raise Unsuited or InputError if a job cannot run. One that crashes will say so then."""
        with contextlib.suppress(WorkerDied):
            if not job.inspection.failure:
                self.run(partial(check, job), job)

    def rehearse(self, job: Job, wanted: Collection[str] = ()) -> Run:
        """Take one step of a job, or solve a whole start if a `wanted` value is lacking or 0."""
        if job.inspection.failure:
            raise InputError(f"{job.name}: {job.inspection.failure}")
        try:
            run = self.run(partial(rehearse, job, 1), job)
            values = [start.values.get(key, math.nan) for key in wanted for start in run.starts]
            if any(math.isnan(value) or value == 0 for value in values):
                return self.run(partial(rehearse, job, job.config.max_iter), job)
        except WorkerDied as death:
            raise InputError(f"{job.name}: {death}") from None
        return run

    def load(self, setup: Setup) -> LoadedProblem:
        """Return a setup's problem. Its files are read again if it has left the cache."""

        def read_again() -> ProblemSource:
            key, source = _read(setup.config.problem)
            if key != setup.problem_key:
                raise InputError(f"{source.config.name} changed during the sweep. Run it again.")
            return source

        return self._problems.load(setup.problem_key, read_again)

    def _inspect(self, setup: Setup) -> Inspection:
        """Run as much of the user's code as is needed to tell what a job depends on."""
        config, key = setup.config, setup.problem_key
        if not config.problem.file:
            is_smooth = bool(traits_of(KINDS[config.problem.kind]).is_smooth)
            method = self._inspect_method(setup, is_smooth, None)
            return Inspection(is_smooth=is_smooth, problem_id=key, method=method)
        is_smooth, first = self._once(key, self.run, inspect_problem, setup)
        self._warn_of_state(config.problem.name, first, "the rng of instance")
        method = self._inspect_method(setup, is_smooth, first)
        # A constant that a function finds may be dear, so only those that the job reads are probed.
        reads_minimum = config.goal is BUDGET or "f" in (config.stop, *config.curves)
        read = {*(method.constants if method else ()), *(["minimum"] if reads_minimum else ())}
        constants = first.constants & read
        task = partial(inspect_starts, config, first, constants)
        return Inspection(
            is_smooth=is_smooth,
            problem_id=digest(key, first.signature if first.is_repeatable else None),
            method=method,
            problem=self._once((key, config.seed, config.starts, constants), self.run, task, setup),
        )

    def _inspect_method(
        self, setup: Setup, is_smooth: bool, problem: Behaviour | None
    ) -> Behaviour | None:
        """Inspect a user's method, or any other to see which lazy constants it reads."""
        if not (setup.method_code.classes or (problem and problem.constants)):
            return None
        key = setup.method_code.digests, repr(setup.config.method), is_smooth
        task = partial(inspect_method, setup, is_smooth, problem)
        try:
            found = self._once(key, self.run, partial(task, False), setup)
            found = found or self._once(
                (key, setup.problem_key), self.run, partial(task, True), setup
            )
        except WorkerDied:  # its jobs will show whether it does so on their problems too
            found = self._known[key] = Behaviour(Probe(), varies=True, is_repeatable=False)
        self._warn_of_state(setup.config.method.name, found, "oracle.rng or np.random")
        return found

    def _once(self, key: Hashable, compute: Callable[..., T], *arguments: object) -> T:
        if key not in self._known:
            try:
                self._known[key] = compute(*arguments)
            except (MatrixUnavailable, WorkerDied) as error:
                self._known[key] = error
        if isinstance(found := self._known[key], Exception):
            raise found.with_traceback(None)
        return found

    def _warn_of_state(self, name: str, behaviour: Behaviour, generator: str) -> None:
        if behaviour.keeps_state and name not in self._warned:
            self._warned.add(name)
            outcome = (
                "each job builds it anew"
                if behaviour.is_repeatable
                else "its jobs may not meet the same values, and no job is reused"
            )
            log.warning(
                f"{name} gives other values for the same seed, so {outcome}. Draw from {generator}."
            )

    def _add_problem(self, config: ProblemConfig) -> str:
        key, source = _read(config)
        self.problem_codes[key] = self._problems.load(key, lambda: source).source.code
        return key


def _read(config: ProblemConfig) -> tuple[str, ProblemSource]:
    code = problem_code_of(config)
    inputs = make_problem(config, code).inputs
    key = problem_key(config, inputs, code.digest if code else "")
    return key, ProblemSource(config, code, inputs)


def by_problem(jobs: Iterable[Job]) -> list[Job]:
    """Put the jobs of each problem together, so that a process builds it once."""
    first: dict[str, int] = {}
    return sorted(jobs, key=lambda job: first.setdefault(job.problem_key, len(first)))
