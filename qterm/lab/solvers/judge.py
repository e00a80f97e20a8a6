"""The outcome of a minimisation, judged from its x whatever the solver claims."""

import math
from collections.abc import Mapping

import numpy as np

from qterm.lab.model import measures
from qterm.lab.model.records import Outcome
from qterm.method.point import Point
from qterm.problems.instances import Smooth
from qterm.result import Status
from qterm.smooth.objective import Objective
from qterm.smooth.outcome import Minimization
from qterm.smooth.scale_check import FAR, IDLE
from qterm.smooth.stopping import Stopping
from qterm.support.arrays import Vector, norm
from qterm.support.rounding import rounding_of
from qterm.terms import CheckedTerm

_LIMIT_KEYS = {
    Status.MAX_ITER: "max_iter",
    Status.MAX_FEV: "max_evaluations",
    Status.MAX_TIME: "max_seconds",
}
_NEAR = 1e-3  # f is near a minimum if no more than this share of it is left to gain
_STATIONARY = 1e-5  # a projected gradient whose entries are so small marks a local minimum


def start_of(problem: Smooth) -> tuple[Objective, Point]:
    """Evaluate the start, apart from any run. Return it with the objective that was used."""
    objective = Objective(problem.fun, problem.jac, problem.box, checked_term(problem))
    return objective, objective.afresh(objective.feasible(problem.x0))


def checked_term(problem: Smooth) -> CheckedTerm | None:
    """Return the problem's term with no memory of earlier runs."""
    return None if problem.term is None else CheckedTerm(problem.term, problem.box, len(problem.x0))


def outcome_of(
    run: Minimization,
    problem: Smooth,
    objective: Objective,
    start: Point,
    minimum: float | None,
    stopping: Stopping,
    own: Mapping[str, float],
    is_system: bool,
) -> Outcome:
    """Return a run's status and measures. `own` holds the user's measures."""
    assert run.ledger
    first_f, solution = start.f + start.h, problem.solution
    first = objective.projected_gradient(start.x, start.g)
    last = objective.projected_gradient(run.x, run.g)
    first_error, error = (0.0 if solution is None else norm(x - solution) for x in (start.x, run.x))
    values = run.ledger.totals() | {
        measures.ITERATIONS.key: run.iterations,
        measures.RESIDUAL.key: norm(last) / norm(first) if first.any() else 0.0,
        measures.ERROR.key: error / first_error if first_error else math.nan,
        measures.FALLBACKS.key: run.interventions.fallbacks,
        **own,
    }
    if minimum is not None:
        values[measures.F_GAP.key] = run.f - minimum
    if not is_system or minimum is not None or not stopping.has_tolerance:
        values |= {measures.F.key: run.f, measures.F0: first_f}
    if run.reason is Status.BUDGET_USED:
        last_f = run.function_values[-1]
        is_there = np.abs(run.function_values - last_f) <= rounding_of(last_f, first_f)
        values[measures.REACHED_AFTER.key] = int(run.evaluations[is_there.argmax()])
    if is_system:
        values[measures.MATVECS.key] = run.ledger.evaluations
    else:
        values |= {measures.GRADIENT: norm(last), measures.DISTANCE: norm(run.x - start.x)}
        if run.interventions.restarts is not None:
            values[measures.RESTARTS.key] = run.interventions.restarts
            if problem.term is not None or len(problem.box.lower):
                values[measures.MASKED_STEPS.key] = run.interventions.masked_steps
        if (problem.term is not None or len(problem.box.lower)) and np.isfinite(last).all():
            drop, t = 0.0, 1.0
            if term := objective.term:
                t = term.gradient_mapping(run.x, run.g)[1]
                drop = run.h - term(term.prox(run.x - t * run.g, t))
            values[measures.SUBGRADIENT_ERROR] = max(0.0, drop + t * float((run.g - last) @ last))

    below = _below_minimum(run.f, first_f, problem.stated_minimum, objective)
    if run.reason is Status.BUDGET_USED:
        return Outcome(run.reason, values, below)
    if run.reason is not Status.CONVERGED:
        return Outcome(run.reason, values, _advice(run, problem))
    if below:
        return Outcome(Status.STAGNATED, values, below)
    caveat = _far(run, start, last, minimum, problem.term is not None)
    caveat = caveat or ("" if minimum is not None and run.caveat in (FAR, IDLE) else run.caveat)
    return Outcome(run.reason, values, "" if is_system else caveat)


def _advice(run: Minimization, problem: Smooth) -> str:
    """Return the run's message, in the lab's keys if it reached a limit."""
    if not (run.ledger and (key := _LIMIT_KEYS.get(run.reason))):
        return run.message
    advice = "" if run.interventions.dominate else f" Raise {key}."
    advice = f" {run.obstacle}" if run.obstacle else advice
    hint = "" if problem.jac else " A gradient by differences takes 2n evaluations."
    return (
        f"Reached the limit after {run.ledger.evaluations:,} evaluations, at {run.remaining:.3g} "
        f"where the tolerance is {run.target:.3g}.{advice}{hint} {run.interventions.text}"
    ).rstrip()


def _below_minimum(f: float, first_f: float, minimum: float | None, objective: Objective) -> str:
    """Say so if f is clearly below the minimum that the problem states."""
    if minimum is None:
        return ""
    # f may be a difference of numbers as large as its first value.
    margin = max(objective.rounding(minimum), 1e-8 * abs(minimum))
    if not f < minimum - margin - min(objective.rounding(first_f), 1e-6):
        return ""
    return f"f = {f:.10g} is below the stated minimum, {minimum:.10g}. Correct the minimum."


def _far(
    run: Minimization, start: Point, projected: Vector, minimum: float | None, has_term: bool
) -> str:
    """Say so if the test that was met leaves x far from a minimum, as a relative one may."""
    f, first_f, largest = run.f, start.f + start.h, np.abs(projected).max()
    if minimum is None:
        # On a convex f, this bounds the gain from going as far again.
        gain = norm(projected) * max(1.0, norm(run.x - start.x))
        is_far, known = largest > _NEAR and gain > _NEAR * abs(f), ""
    else:
        is_local = largest <= min(_STATIONARY, _NEAR * start.largest)
        # Where f is tiny from the start, a hundredth of its first excess is still far.
        near = min(_NEAR * max(1.0, abs(minimum)), max(0.01 * (first_f - minimum), 1e-12))
        if has_term and minimum:  # a small weight makes f* small, and the gradient with it
            is_local, near = False, min(near, _NEAR * abs(minimum) + 1e-10 * (first_f - minimum))
        is_far, known = f - minimum > near and not is_local, f", its minimum is {minimum:.3g}"
    if not is_far:
        return ""
    return (
        f"The test was met, but x seems far from a minimum: f is {f:.3g}{known}, and the "
        f"projected gradient has an entry of {largest:.2g}. Lower tol or atol."
    )
