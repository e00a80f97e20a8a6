"""What planning learns by running a job's code. A worker does it, where that code may crash."""

import contextlib
import dataclasses
import io
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from qterm.lab.jobs.instances import Load, check_starts
from qterm.lab.jobs.job import Job, make_solver
from qterm.lab.jobs.probes import Behaviour, Probe
from qterm.lab.jobs.watchdog import FIRST_CALL, watchdog
from qterm.lab.model.config import JobConfig
from qterm.lab.model.measures import EVALUATIONS
from qterm.method import Unsuited
from qterm.problems.base import Instance, Quadratic
from qterm.problems.instances import Smooth
from qterm.result import Status
from qterm.support.arrays import Vector
from qterm.support.generators import seeded
from qterm.support.progress import warnings_to
from qterm.terms import L1

_CURVATURES = np.geomspace(1, 30, 12)
_PROBED_STEPS = 10


class ProblemFindings(NamedTuple):
    """What a user's problem turned out to be."""

    is_smooth: bool
    first: Behaviour  # of its first instance, whatever the job's seed
    own: Behaviour  # of the job's instances


def examine_problem(job: Job, load: Load) -> ProblemFindings:
    loaded, config = load(job), job.config
    first = loaded.behaviour
    starts = config.starts if loaded.starts_differ else 1
    check_starts(config, loaded.sample.x0.size, "starts", starts)
    probe = loaded.unused(first).probed(config.seed, range(starts))[1]
    own = dataclasses.replace(first, probe=probe, starts=starts)
    return ProblemFindings(isinstance(loaded.sample, Smooth), first, own)


def examine_method(job: Job, load: Load) -> Behaviour:
    """The first steps of a user's method on a small problem, or on its own if it fails there."""

    def own_instance() -> Instance:
        loaded, seen = load(job), job.problem_behaviour
        return (loaded.unused(seen) if seen else loaded).draw(0, 0)

    with contextlib.suppress(Exception, SystemExit):
        found, has_failed = _first_steps(job, partial(_small_problem, job), patience=0)
        if not has_failed:
            return found
    try:
        found, _ = _first_steps(job, own_instance, job.config.max_seconds)
    except (Exception, SystemExit):  # its job will tell why
        found = Behaviour(probe=Probe())
    return dataclasses.replace(found, is_of_one_problem=True)


def _first_steps(
    job: Job, draw: Callable[[], Instance], patience: float | None
) -> tuple[Behaviour, bool]:
    """What they show, and whether the method failed in them."""
    statuses: set[Status] = set()
    config = JobConfig(
        method=job.config.method,
        problem=job.config.problem,
        tol=1e-12,
        max_iter=_PROBED_STEPS,
        compiled=False,
    )

    def twice() -> Iterator[Probe]:
        solver = None
        for _ in range(2):
            instance = draw()
            with seeded(0), watchdog.watching(patience, FIRST_CALL):
                solver = solver or make_solver(config, job.method_code, instance, fresh=True)
                [solve] = solver.run([instance], config)
            statuses.add(solve.outcome.status)
            cost = solve.outcome.values.get(EVALUATIONS.key, 0)
            yield Probe.of([(solve.x, solve.curve.gradient_norms, cost)])

    with _unheard():
        first, second = twice()
        keeps_state = not first.agrees(second.numbers)
        is_repeatable = not keeps_state or first.agrees(next(twice()).numbers)
    found = Behaviour(probe=first, keeps_state=keeps_state, is_repeatable=is_repeatable)
    return found, Status.FAILED in statuses


def _small_problem(job: Job) -> Instance:
    """With a term or bounds for a method that takes them, so that those lines of it run too."""
    x0 = 1 + np.cos(np.arange(len(_CURVATURES))) / 2
    if not job.is_smooth:
        return Quadratic(_CURVATURES, _CURVATURES, x0, np.ones(len(x0)))

    def fun(x: Vector) -> tuple[float, Vector]:
        root = np.sqrt(1 + x * x)
        return x @ (_CURVATURES * x) / 2 + np.sum(root - 1), _CURVATURES * x + x / root

    method = job.method_code.method and job.method_code.method.load()
    term = L1(0.5) if getattr(method, "proximal", False) else None
    is_bounded = not term and getattr(method, "takes_bounds", False)
    bounds = [(0, 2)] * len(x0) if is_bounded else None
    L, mu = _CURVATURES[-1] + 1, _CURVATURES[0]
    return Smooth(fun, x0, bounds=bounds, minimum=0.0, term=term, L=L, mu=mu)


@contextlib.contextmanager
def _unheard() -> Iterator[None]:
    """With no input a debugger gives up at once, and stops only on the user's own problem."""
    streams = sys.stdin, sys.stdout, sys.stderr
    sys.stdin, sys.stdout, sys.stderr = io.StringIO(), io.StringIO(), io.StringIO()
    try:
        with warnings_to(lambda _: None):
            yield
    finally:
        sys.stdin, sys.stdout, sys.stderr = streams


def check(job: Job, load: Load, *, rehearse: bool) -> Job:
    """The job, ready to run. Raises Unsuited, or InputError if its problem is wrong."""
    loaded = load(job)
    sample = loaded.sample
    solver = job.solver(sample)
    with loaded.evaluating():
        reason = solver.unsuited(sample)
    if reason:
        raise Unsuited(reason)
    if rehearse:
        try:
            with loaded.evaluating():
                solver.run([sample], dataclasses.replace(job.config, max_iter=1))
        except Unsuited:
            raise
        except (Exception, SystemExit):  # the job will fail, and say why
            pass
    varies = any(not seen.is_repeatable for seen in job.behaviours)
    one_start = not (solver.is_random or varies or loaded.starts_differ)
    check_starts(job.config, sample.x0.size, "starts", 1 if one_start else job.config.starts)
    return dataclasses.replace(
        job,
        config=job.config.with_parameters(solver.parameters),  # a line search's, on a function
        one_start=one_start,
        family=str(loaded.problem.family),
        unknowns=sample.x0.size,
        costs=tuple(cost.key for cost in solver.costs(sample)),
    )
