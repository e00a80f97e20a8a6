"""Inspects a user's code by running it: a problem is drawn, and a method takes a few steps.

Each function here is a task for a worker, where that code may crash.
"""

import contextlib
import dataclasses
import io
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
from qterm.problems.instances import Instance, Quadratic, Smooth
from qterm.rule import Rule
from qterm.rule.code import code_of
from qterm.support.arrays import Vector
from qterm.support.generators import seeded
from qterm.support.progress import warnings_to
from qterm.terms import L1

_CURVATURES = np.geomspace(1, 30, 12)
_PROBED_STEPS = 10
_STEPS_TO_SHOW_CHANCE = 1000  # for a rule that mentions a generator, and may draw from it seldom

_seen_here: set[tuple[tuple[str, ...], Behaviour]] = set()  # what methods did in this process


def inspect_problem(loaded: LoadedProblem) -> tuple[bool, Behaviour]:
    """Return whether the problem is a function, and how its first instance behaves."""
    first, keeps_state, is_repeatable = loaded.first_probe, False, True
    if loaded.starts_differ and not first.agrees(loaded.probe([loaded.draw(0, 0)]).numbers):
        first, again = (LoadedProblem(loaded.source, fresh=True).first_probe for _ in range(2))
        keeps_state, is_repeatable = True, first.agrees(again.numbers)
    return isinstance(loaded.sample, Smooth), Behaviour(
        probe=first,
        keeps_state=keeps_state,
        is_repeatable=is_repeatable,
        varies=loaded.starts_differ,
        constants=frozenset(lazy_constants(loaded.sample)),
    )


def inspect_starts(
    config: JobConfig, first: Behaviour, constants: frozenset[str], loaded: LoadedProblem
) -> Behaviour:
    """Return the problem's behaviour with the probe of a job's instances and these constants."""
    probe, starts = first.probe, config.starts if first.varies else 1
    if constants or (config.seed, starts) != (0, 1):
        check_starts(config, loaded.sample.x0.size, "starts", starts)
        loaded = loaded.unused(first)
        probe = loaded.probe(loaded.instances(config.seed, starts), constants)
    return dataclasses.replace(first, probe=probe, constants=constants)


def inspect_method(
    setup: Setup, is_smooth: bool, problem: Behaviour | None, on_own: bool, loaded: LoadedProblem
) -> Behaviour | None:
    """Run a method twice, on the job's own problem, or on a small one where it may give None."""
    trial = partial(_Trial, setup, is_smooth, problem, loaded if on_own else None)
    try:
        used = trial()
        (probe, whole), (_, second) = used.run(), used.run()
        keeps_state = not whole.agrees(second.numbers)
        found = Behaviour(
            probe=probe,
            keeps_state=keeps_state,
            is_repeatable=not keeps_state or whole.agrees(trial().run()[1].numbers),
            varies=keeps_state or used.has_drawn,
            constants=frozenset(("minimum", "L", "mu") if on_own else used.constants),
            needs_own_problem=on_own,
        )
    except (Exception, SystemExit):  # if it fails on both, its job will tell why
        if not on_own:
            return None
        found = Behaviour(probe=Probe(), needs_own_problem=True)
    _seen_here.add((setup.method_code.digests, found))
    return found


def verify_method(job: Job, loaded: LoadedProblem) -> None:
    """Raise Differs if the job's method does not do in this process what it did when planned."""
    planned, digests = job.inspection.method, job.method_code.digests
    if planned and planned.is_repeatable and (digests, planned) not in _seen_here:
        own, probe = loaded if planned.needs_own_problem else None, Probe()
        with contextlib.suppress(Exception, SystemExit):
            probe = _Trial(job, job.inspection.is_smooth, job.inspection.problem, own).run()[0]
        planned.verify(probe, job.config.method.name)
        _seen_here.add((digests, planned))


class _Trial:
    """Runs a fresh copy of a method for a few steps, on `own` or else on a small problem."""

    def __init__(
        self, setup: Setup, is_smooth: bool, problem: Behaviour | None, own: LoadedProblem | None
    ) -> None:
        self._is_smooth, self._problem, self._own = is_smooth, problem, own
        self._patience = setup.config.max_seconds if own else 0
        self._method = setup.method_code.method and setup.method_code.method.load()
        is_rule = self._method is not None and issubclass(self._method, Rule)
        self._is_long = bool(is_rule and code_of(self._method).may_draw and not own)
        self._config = JobConfig(
            method=setup.config.method,
            problem=setup.config.problem,
            tol=1e-12,
            max_iter=_STEPS_TO_SHOW_CHANCE if self._is_long else _PROBED_STEPS,
            compiled=False,
        )
        with _silenced():
            self._solver = make_solver(self._config, setup.method_code, is_smooth, fresh=True)
        self.has_drawn = False
        self.constants: set[str] = set()  # those of the small problem's that it has read

    def run(self) -> tuple[Probe, Probe]:
        """Return the probes of the first steps, which rounding hardly affects, and of the whole."""
        with _silenced(), seeded(0) as has_drawn, watchdog.watching(self._patience, FIRST_CALL):
            own = self._own and self._own.unused(self._problem).draw(0, 0)
            [solve] = self._solver.run([own or self._small_problem()], self._config)
            self.has_drawn |= has_drawn() or self._solver.is_random
        norms, cost = solve.curve.gradient_norms, solve.outcome.values.get(EVALUATIONS.key, 0)
        whole = Probe.of([(solve.x, norms, cost)])
        return Probe.of([[norms[: _PROBED_STEPS + 1]]]) if self._is_long else whole, whole

    def _small_problem(self) -> Instance:
        """Make one with a term or bounds if the method takes them, so that those lines run too."""
        x0 = 1 + np.cos(np.arange(len(_CURVATURES))) / 2
        if not self._is_smooth:
            return Quadratic(_CURVATURES, _CURVATURES, x0, np.ones(len(x0)))

        def fun(x: Vector) -> tuple[float, Vector]:
            root = np.sqrt(1 + x * x)
            return x @ (_CURVATURES * x) / 2 + np.sum(root - 1), _CURVATURES * x + x / root

        def read(name: str, value: float) -> float:
            self.constants.add(name)
            return value

        term = L1(0.5) if getattr(self._method, "proximal", False) else None
        is_bounded = not term and getattr(self._method, "takes_bounds", False)
        problem = Smooth(fun, x0, bounds=[(0, 2)] * len(x0) if is_bounded else None, term=term)
        for name, value in {"minimum": 0.0, "L": _CURVATURES[-1] + 1, "mu": _CURVATURES[0]}.items():
            setattr(problem, name, partial(read, name, value))
        return problem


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
