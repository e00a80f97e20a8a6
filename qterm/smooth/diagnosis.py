"""Finds what hinders a run: noise, low precision, coarse differences or a wrong gradient."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from qterm.method.point import Point
from qterm.result import Status
from qterm.smooth.objective import Objective
from qterm.smooth.stopping import RunEnded
from qterm.support.arrays import Vector
from qterm.support.rounding import EPSILON, NOISE_MARGIN

_RUNGS = 24  # each a quarter of the last, from a hundredth of x's size down to its rounding
_FINEST_RUNGS = 10


class Finding(NamedTuple):
    """What f does along one line.

    Attributes:
        slopes: By f and by the gradient, for each unit of Σ|Δx|, if they disagree.
        noise: By how much f errs.
        flaw: A sentence on it, if that is far more than double precision explains.
    """

    slopes: tuple[float, float] | None
    noise: float
    flaw: str


class _Rung(NamedTuple):
    """A displacement's length Σ|Δx|, the change in f, and the one that the gradient predicts."""

    length: float
    rise: float
    predicted: float


def examine(objective: Objective, point: Point, direction: Vector, f_size: float) -> Finding:
    """Compare f with its gradient at ever shorter distances. `f_size` is |f|'s typical size."""
    rungs = _ladder(objective, point, direction)
    slopes = None
    for i in range(len(rungs) - 3):
        run = rungs[i : i + 4]
        by_f = [rung.rise / rung.length for rung in run]
        by_gradient = run[-1].predicted / run[-1].length
        errors = [abs(slope - by_gradient) for slope in by_f]
        if max(errors[-2:]) <= 0.1 * abs(by_gradient):
            slopes = None
            break
        if all(8 * later < earlier * 3 for earlier, later in itertools.pairwise(errors)):
            slopes = None  # the error falls with the distance, so a longer run showed only a bend
        # An f that does not move at all may be the difference of far larger numbers.
        flat_but_steep = not any(by_f) and abs(run[-1].predicted) > 1e-6 * max(f_size, abs(point.f))
        clear = abs(run[-1].rise) > objective.rounding(point.f) or flat_but_steep
        if clear and max(by_f) - min(by_f) < 0.1 * errors[-1]:
            slopes = by_f[-1], by_gradient
    errors = [abs(rung.rise - rung.predicted) for rung in rungs[-_FINEST_RUNGS:]]
    least_change = min((abs(rung.rise) for rung in rungs if rung.rise), default=0.0)
    flaw = _flaw(rungs, point, least_change, f_size)
    return Finding(slopes=slopes, noise=4 * max([least_change, *errors]), flaw=flaw)


def _steps_of(jump: float) -> str:
    return f"f changes only in steps of about {jump:.1g}, as in float32 or with few printed digits."


def _flaw(rungs: list[_Rung], point: Point, least_change: float, f_size: float) -> str:
    """Describe f's noise or steps, if they are far more than double precision explains."""
    rounding = EPSILON * max(abs(point.f), min(f_size, 1.0))
    # Between the nearest points a smooth f hardly changes, and nor does one with a kink or a jump.
    jitter = sorted(abs(a.rise - b.rise) for a, b in itertools.pairwise(rungs[-5:]))
    if len(jitter) == 4 and jitter[1] > 2 * NOISE_MARGIN * (rounding + abs(rungs[-1].predicted)):
        return f"f is noisy or random: it varies by about {jitter[2]:.1g} at nearly the same x."
    level = max((rung.length for rung in rungs if not rung.rise), default=0.0)
    is_coarse = level > 1e-11 * point.scale() and least_change > 1e-11 * abs(point.f)
    return _steps_of(least_change) if is_coarse else ""


def _ladder(objective: Objective, point: Point, direction: Vector) -> list[_Rung]:
    """Evaluate f ever nearer to the point, along one line."""
    rungs: list[_Rung] = []
    step = direction / np.abs(direction).max() * (point.scale() / 100)
    for _ in range(_RUNGS):
        x = objective.box.project(point.x + step)
        moved = x - point.x
        length, predicted = float(np.abs(moved).sum()), float(point.g @ moved)
        step /= 4
        if length == 0:
            break
        if rungs and length > rungs[-1].length / 2:
            continue  # held back by a bound or by rounding
        if math.isfinite(rise := objective.at(x) - point.f):
            rungs.append(_Rung(length=length, rise=rise, predicted=predicted))
    return rungs


def flaw_of(objective: Objective, f: float, noise: float, examined: str) -> str:
    """Describe f's flaw, from its type, an examination's finding or its finite differences."""
    if objective.coarse_type and noise < max(1e-3, 100 * objective.epsilon) * abs(f) + 1e-5:
        return f"fun computes in {objective.coarse_type}, which has few digits."
    jump = objective.differences.jump if objective.differences else 0.0
    return examined or (_steps_of(jump) if jump else "")


def cause_of_stall(
    objective: Objective, point: Point, is_walled: bool, flaw: str, term_flaw: str, is_steep: bool
) -> str:
    """Say why no step helps, and what to do. `is_walled` means that a trial was not finite."""
    if point.largest == 0:
        return "The gradient vanishes, at another point than the one sought. Try another start."
    if is_walled:
        return "f or its gradient is not finite just beyond x. Give its domain as bounds."
    if flaw:
        remedy = "Pass jac, raise" if objective.differences else "Raise"
        return f"{flaw} {remedy} the tolerance, or compute f more exactly."
    if term_flaw:
        return term_flaw
    if objective.differences:
        return (
            "Finite differences are too coarse to go on, or f is not smooth. Pass jac, or raise "
            "the tolerance."
        )
    if is_steep and not objective.term:
        return (
            "The gradient is still large, so f may not be smooth: give a penalty such as ‖x‖₁ as a "
            "term. Otherwise check jac, scale the variables, or raise the tolerance."
        )
    return (
        "Rounding errors may put the tolerance out of reach: raise it, or scale the variables. If "
        "the gradient is large, check jac and that f is smooth."
    )


def bad_gradient(by_f: float, by_gradient: float) -> RunEnded:
    return RunEnded(
        Status.BAD_GRADIENT,
        f"The gradient disagrees with f: along one line f has the slope {by_f:.3g}, where the "
        f"gradient gives {by_gradient:.3g}. Check jac, as with scipy.optimize.check_grad, or leave "
        "it out. If it is right, f is not smooth, or one of them is noisy, rounded or computed in "
        "float32.",
    )


def unbounded(best: Point) -> RunEnded:
    what = f"f seems unbounded below: it fell to {best.f + best.h:.3g}."
    return RunEnded(Status.UNBOUNDED, what, "Check its sign, or add bounds.")
