"""Inspects a user's code by running it: a problem is drawn, and a method takes a few steps.

Each function here is a task for a worker, where that code may crash.
"""

import contextlib
import dataclasses
import io
import itertools
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np

from qterm.lab.jobs.instances import LoadedProblem, check_starts, lazy_constants
from qterm.lab.jobs.job import Job, Setup, make_solver
from qterm.lab.jobs.probes import Behaviour, Probe
from qterm.lab.jobs.watchdog import FIRST_CALL, watchdog
from qterm.lab.model.config import JobConfig
from qterm.lab.model.measures import EVALUATIONS
from qterm.method import Method
from qterm.problems.instances import Instance, Quadratic, Smooth
from qterm.rule import Rule
from qterm.rule.code import code_of
from qterm.support.arrays import Vector
from qterm.support.generators import seeded
from qterm.support.progress import warnings_to
from qterm.terms import L1

_PROBED_STEPS, _STEPS_TO_SHOW_CHANCE = 10, 1200

_seen_here: set[tuple[tuple[str, ...], Behaviour]] = set()  # what methods did in this process


def inspect_problem(loaded: LoadedProblem) -> tuple[bool, Behaviour]:
    """Return whether the problem is a function, and how its first instance behaves."""
    first, keeps_state, is_repeatable = loaded.first_probe, False, True
    if loaded.starts_differ and not first.agrees(loaded.probe([loaded.draw(0, 0)]).numbers):
        first, again = (LoadedProblem(loaded.source, fresh=True).first_probe for _ in range(2))
        keeps_state, is_repeatable = True, first.agrees(again.numbers)
    lazy = frozenset(lazy_constants(loaded.sample))
    found = Behaviour(first, loaded.starts_differ, lazy, keeps_state, is_repeatable)
    return isinstance(loaded.sample, Smooth), found


def inspect_starts(
    config: JobConfig, first: Behaviour, constants: frozenset[str], loaded: LoadedProblem
) -> Behaviour:
    """Return the problem's behaviour with the probe of a job's instances and these constants."""
    probe, starts = first.probe, config.starts if first.varies else 1
    if constants or (config.seed, starts) != (0, 1):
        check_starts(config, loaded.sample.x0.size, "starts", starts)
        loaded = loaded.as_new(first)
        probe = loaded.probe(loaded.instances(config.seed, starts), constants)
    return dataclasses.replace(first, probe=probe, constants=constants)


def inspect_method(
    setup: Setup, is_smooth: bool, problem: Behaviour | None, on_own: bool, loaded: LoadedProblem
) -> Behaviour | None:
    """Run a method twice, on the job's own problem, or on a small one where it may give None."""
    trials = partial(_trials, setup, is_smooth, problem, loaded if on_own else None)
    try:
        (found, first), (_, second) = itertools.islice(trials(), 2)
        if not first.agrees(second.numbers):
            repeats = first.agrees(next(trials())[1].numbers)
            found = dataclasses.replace(found, varies=True, keeps_state=True, is_repeatable=repeats)
    except (Exception, SystemExit):  # if it fails on both, its job will tell why
        if not on_own:
            return None
        found = Behaviour(Probe(), needs_own_problem=True)
    _seen_here.add((setup.method_code.digests, found))
    return found


def verify_method(job: Job, loaded: LoadedProblem) -> None:
    """Raise CodeDiffers if the job's method does not do here what it did when planned."""
    planned, digests = job.inspection.method, job.method_code.digests
    if planned and planned.is_repeatable and (digests, planned) not in _seen_here:
        own, probe = loaded if planned.needs_own_problem else None, Probe()
        with contextlib.suppress(Exception, SystemExit):
            trials = _trials(job, job.inspection.is_smooth, job.inspection.problem, own)
            probe = next(trials)[0].probe
        planned.verify(probe, job.config.method.name)
        _seen_here.add((digests, planned))


def _trials(
    setup: Setup, is_smooth: bool, problem: Behaviour | None, own: LoadedProblem | None
) -> Iterator[tuple[Behaviour, Probe]]:
    """Run one fresh copy of a method again and again, on `own` or else on a small problem.

    Yield what each run shows, and the probe of all its steps. A rule that mentions a generator may
    draw from it seldom, so it takes many steps, of which only the first count in its identity.
    """
    code, read = setup.method_code, {"minimum", "L", "mu"} if own else set()
    method = code.method.load() if code.method else Method
    is_long = not own and issubclass(method, Rule) and code_of(method).may_draw
    config = JobConfig(
        method=setup.config.method,
        problem=setup.config.problem,
        tol=1e-12,
        max_iter=_STEPS_TO_SHOW_CHANCE if is_long else _PROBED_STEPS,
        compiled=False,
    )
    curvatures, solver = np.geomspace(1, 1e5, 40) if is_long else np.geomspace(1, 30, 12), None
    while True:
        patience = setup.config.max_seconds if own else 0
        with _silenced(), seeded(0) as has_drawn, watchdog.watching(patience, FIRST_CALL):
            solver = solver or make_solver(config, code, is_smooth, fresh=True)
            instance = own and own.as_new(problem).draw(0, 0)
            [solve] = solver.run([instance or _small(curvatures, is_smooth, method, read)], config)
            varies = has_drawn() or solver.is_random
        norms, cost = solve.curve.gradient_norms, solve.outcome.values.get(EVALUATIONS.key, 0)
        whole = Probe.of([(solve.x, norms, cost)])
        first = Probe.of([[norms[:_PROBED_STEPS]]]) if is_long else whole
        yield Behaviour(first, varies, frozenset(read), needs_own_problem=bool(own)), whole


def _small(curvatures: Vector, is_smooth: bool, method: type, read: set[str]) -> Instance:
    """Make a problem that notes which constants are `read`, with all that the method can take."""
    x0 = 1 + np.cos(np.arange(len(curvatures))) / 2
    if not is_smooth:
        return Quadratic(curvatures, curvatures, x0, np.ones(len(x0)))

    def fun(x: Vector) -> tuple[float, Vector]:
        root = np.sqrt(1 + x * x)
        return x @ (curvatures * x) / 2 + np.sum(root - 1), curvatures * x + x / root

    def find(name: str) -> float:
        read.add(name)
        return {"minimum": 0.0, "L": curvatures[-1] + 1, "mu": curvatures[0]}[name]

    term = L1(0.5) if getattr(method, "proximal", False) else None
    bounds = [(0, 2)] * len(x0) if not term and getattr(method, "takes_bounds", False) else None
    minimum, L, mu = (partial(find, name) for name in ("minimum", "L", "mu"))
    return Smooth(fun, x0, bounds=bounds, term=term, minimum=minimum, L=L, mu=mu)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Drop all output. A debugger then has no input, and stops only on the user's own problem."""
    streams = sys.stdin, sys.stdout, sys.stderr
    sys.stdin, sys.stdout, sys.stderr = io.StringIO(), io.StringIO(), io.StringIO()
    try:
        with warnings_to(lambda _: None):
            yield
    finally:
        sys.stdin, sys.stdout, sys.stderr = streams
