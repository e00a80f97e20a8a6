"""The outcome of a minimisation, judged from its x whatever the solver claims."""

import math

import numpy as np

from qterm.lab.model import measures
from qterm.lab.model.records import Outcome
from qterm.method.point import Point
from qterm.problems.instances import Smooth
from qterm.result import Status
from qterm.smooth.objective import Objective
from qterm.smooth.progress import Minimization, Progress
from qterm.smooth.stopping import Stopping
from qterm.support.arrays import Vector, norm
from qterm.terms import term_value

_LIMIT_KEYS = {
    Status.MAX_ITER: "max_iter",
    Status.MAX_FEV: "max_evaluations",
    Status.MAX_TIME: "max_seconds",
}
_NEAR = 1e-3  # f is near a minimum if no more than this share of it is left to gain
_STATIONARY = 1e-5  # a projected gradient whose entries are so small marks a local minimum


class Judge:
    """Evaluates the start and the end of a solve afresh. That is neither counted nor timed."""

    def __init__(self, problem: Smooth, stopping: Stopping) -> None:
        self._problem, self._stopping = problem, stopping
        self._objective = Objective(
            problem.fun, problem.jac, None, (), problem.box, problem.term, Stopping()
        )
        self.start = self._evaluated(self._objective.feasible(problem.x0))
        self._progress = Progress(self._objective, stopping, self.start)

    def _evaluated(self, x: Vector) -> Point:
        objective, point = self._objective, Point(len(x))
        objective.forget()
        point.x[:], point.g[:] = x, math.nan
        point.f = objective.value(x.copy(), point.key)
        if math.isfinite(point.f) or not objective.differences:
            objective.differentiate(point, point)
        return point

    def outcome(self, run: Minimization, is_system: bool) -> Outcome:
        if differences := self._objective.differences:
            differences.accuracy = self._progress.target / 10
        end = self._evaluated(run.x)
        values = self._values(run, end, is_system)
        if run.reason is Status.BUDGET_USED:
            return Outcome(run.reason, values, self._below_minimum(end))
        if run.reason is not Status.CONVERGED:
            return Outcome(run.reason, values, self._advice(run))
        if doubt := self._doubt(end) or self._below_minimum(end):
            return Outcome(Status.STAGNATED, values, doubt)
        of_units = run.caveat if self._stopping.minimum is None else ""
        return Outcome(run.reason, values, "" if is_system else self._caveat(end) or of_units)

    def _values(self, run: Minimization, end: Point, is_system: bool) -> dict[str, float]:
        problem, start, minimum = self._problem, self.start, self._stopping.minimum
        first, last = (self._objective.projected_gradient(p.x, p.g) for p in (start, end))
        values: dict[str, float] = {
            measures.ITERATIONS.key: run.iterations,
            measures.EVALUATIONS.key: max(run.nfev, run.njev),
            measures.SECONDS.key: run.seconds,
            measures.RESIDUAL.key: norm(last) / norm(first) if first.any() else 0.0,
            measures.ERROR.key: self._error(end.x),
            measures.FALLBACKS.key: run.fallbacks,
        }
        if minimum is not None:
            values[measures.F_GAP.key] = end.f + end.h - minimum
        if not is_system or minimum is not None or self._stopping.is_budget:
            values |= {measures.F.key: end.f + end.h, measures.F0: start.f + start.h}
        if is_system:
            return values | {measures.MATVECS.key: values[measures.EVALUATIONS.key]}
        if run.restarts is not None:
            values[measures.RESTARTS.key] = run.restarts
        if (problem.term is not None or len(problem.box.lower)) and end.largest < math.inf:
            drop = 0.0 if problem.term is None else end.h - term_value(problem.term, end.x - last)
            values[measures.SUBGRADIENT_ERROR] = max(0.0, drop + float((end.g - last) @ last))
        return values | {measures.GRADIENT: norm(last), measures.DISTANCE: norm(end.x - start.x)}

    def _error(self, x: Vector) -> float:
        solution = self._problem.solution
        before = 0.0 if solution is None else norm(self.start.x - solution)
        return norm(x - solution) / before if solution is not None and before else math.nan

    def _advice(self, run: Minimization) -> str:
        """For a limit, in the lab's keys."""
        if not (key := _LIMIT_KEYS.get(run.reason)):
            return run.message
        hint = "" if self._problem.jac else " A gradient by differences takes 2n evaluations."
        return (
            f"Reached the limit after {max(run.nfev, run.njev):,} evaluations, at "
            f"{run.remaining:.3g} where the tolerance is {self._progress.target:.3g}."
            f"{'' if run.is_mostly_restarts else f' Raise {key}.'}{hint} {run.safeguards}"
        ).rstrip()

    def _doubt(self, end: Point) -> str:
        """Why x does not meet the tolerance after all, if so."""
        target, stop, objective = self._progress.target, self._stopping.stop, self._objective
        if not (math.isfinite(end.f) and self._progress.remaining(end) <= target):
            return "Evaluated again, x misses the tolerance. Is f noisy, or does it keep state?"
        if stop == "f" and np.spacing(abs(end.f + end.h)) > target > 0:
            return "The tolerance is below the rounding of f. Raise it, or stop on the gradient."
        if self._stopping.is_on_gradient and objective.differences and objective.blur(end) > target:
            return "Finite differences cannot show so small a gradient here. Give jac."
        return ""

    def _below_minimum(self, end: Point) -> str:
        if (minimum := self._problem.stated_minimum) is None:
            return ""
        f, rounding = end.f + end.h, 500 * self._objective.epsilon
        # f may be a difference of numbers as large as its first value.
        margin = max(rounding, 1e-8) * abs(minimum) + min(rounding * abs(self.start.f), 1e-6)
        if not f < minimum - margin:
            return ""
        return f"f = {f:.10g} is below the stated minimum, {minimum:.10g}. Correct the minimum."

    def _caveat(self, end: Point) -> str:
        """Says so if the test that was met leaves x far from a minimum."""
        start, minimum = self.start, self._stopping.minimum
        f, first = end.f + end.h, start.f + start.h
        if minimum is None:
            # On a convex f, this bounds the gain from going as far again.
            gain = math.sqrt(end.projected_squared) * max(1.0, norm(end.x - start.x))
            is_far, known = end.largest > _NEAR and gain > _NEAR * abs(f), ""
        else:
            is_local = end.largest <= min(_STATIONARY, _NEAR * start.largest)
            # Where f is tiny from the start, a hundredth of its first excess is still far.
            near = min(_NEAR * max(1.0, abs(minimum)), max(0.01 * (first - minimum), 1e-12))
            is_far, known = f - minimum > near and not is_local, f", its minimum is {minimum:.3g}"
        if not is_far:
            return ""
        return (
            f"The test was met, but x seems far from a minimum: f is {f:.3g}{known}, and the "
            f"projected gradient has an entry of {end.largest:.2g}. Lower tol or atol."
        )
