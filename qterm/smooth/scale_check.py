"""Tells a minimum from a point whose gradient is small only because of the units of f or x."""

import math
from contextlib import suppress

import numpy as np

from qterm.method.point import Point
from qterm.smooth.objective import Objective
from qterm.support.arrays import Indices, Vector

_PROMISE = 1e-3  # the share of f's fall so far that its gradient may still promise
_GAIN = 1e-4  # and the share that a probe may gain
_TERM_PROMISE = 0.1  # the share of a term's value that the gradient may still promise
_NEAR = 1e-3  # a minimum at this relative distance has been found
_DIGITS = 1e-7  # and one at this, even by a variable with a large offset
_STEADY = 1e-2  # an entry of the gradient that the last step changed by less is not converging

IDLE = (
    "x may be no minimum: an entry of the gradient stayed 0, but f is flat or falls along it. "
    "Check jac, or try another start."
)
FAR = (
    "x may be far from a minimum, as the tolerance is large beside the units of f, of x, of the "
    "bounds or of the term. Lower it, or scale f and x to sizes near 1."
)


def doubt_of_units(
    objective: Objective,
    point: Point,
    last_g: Vector,
    tolerance: float,
    x0: Vector,
    first_f: float,
    level_at_start: Indices,
) -> str:
    """Say why a point that meets the tolerance may be no minimum, or nothing if it seems one.

    The test is whether the gradient promises a fair share of f's fall so far, were each variable
    to move by its own size. It cannot judge a start that hardly moved, nor a variable that has not
    found its size, so there a few more values of f decide.
    """
    f, fall = point.f + point.h, first_f - point.f - point.h
    g = objective.projected_gradient(point.x, point.g)
    # A variable meets the tolerance by being near its bound, however steep f is there.
    if len(objective.box.lower) and not objective.term and point.g @ g > 100 * tolerance:
        return FAR
    # With a tolerance near the term's own slope, x has not felt the term.
    is_clear_of_0 = point.h > _PROMISE * abs(f) and np.abs(point.x).max() > _NEAR * np.abs(x0).max()
    if is_clear_of_0 and np.abs(g) @ np.abs(point.x) > _TERM_PROMISE * point.h:
        return FAR
    promise = max(_size(g * point.x), _size(g * x0))
    if promise > _PROMISE * fall > 0 and _has_moved(point.x, x0, g, promise):
        return FAR
    is_steady = np.abs(point.g - last_g) < _STEADY * np.abs(g if objective.term else point.g)
    unit = min(fall, 10 * max(abs(f), 1e6 * tolerance))  # a far start makes any fall large
    gain = _GAIN * (unit if fall > 0 else abs(f))
    if np.count_nonzero(is_steady) and _falls_along(objective, point, g * is_steady, gain):
        return FAR
    if len(level_at_start) and _is_idle(objective, point, x0, first_f, level_at_start):
        return IDLE
    return ""


def _size(gains: Vector) -> float:
    """Return the 2-norm of the variables' gains, as their plain sum would grow with n."""
    return math.sqrt(np.vdot(gains, gains))


def _has_moved(x: Vector, x0: Vector, g: Vector, promise: float) -> bool:
    """Tell whether the variables that hold the promise have gone a fair way from their start."""
    moves = np.abs(x - x0)
    return bool(moves.max() > _NEAR and _size(g * moves) > _NEAR * promise)


def _falls_along(objective: Objective, point: Point, g: Vector, gain: float) -> bool:
    """Follow −g ever further while f keeps to its slope, and tell whether it gains this much."""
    if not g.any():
        return False
    slope = float(g @ g / np.abs(g).max())
    g /= np.abs(g).max()
    length = max(_NEAR, _DIGITS * float(np.abs(point.x * g).max()))
    for _ in range(10):
        fall, noise = _fall(objective, point, -length * g), objective.rounding(point.f)
        if fall > gain + noise:
            return True
        if not fall > slope * length / 2 - noise:
            break
        length *= 30
    return False


def _is_idle(
    objective: Objective, point: Point, x0: Vector, first_f: float, level: Indices
) -> bool:
    """Probe the variables whose slope was 0 throughout: forgotten in jac, or held by a symmetry."""
    x = point.x
    idle = level[(point.g[level] == 0) & (x[level] == x0[level])]
    is_all = len(idle) == len(x)
    if not len(idle) or (objective.differences and not is_all):
        return False
    move = np.zeros(len(x))
    move[idle] = np.maximum(_NEAR * np.abs(x[idle]) if is_all else _DIGITS * np.abs(x[idle]), _NEAR)
    fall, noise = _fall(objective, point, move), objective.rounding(max(abs(point.f), abs(first_f)))
    if fall < -noise:
        fall = _fall(objective, point, -move)
    return fall > noise or (is_all and fall == 0 and not len(objective.box.lower))


def _fall(objective: Objective, point: Point, move: Vector) -> float:
    """Return the fall in f + h, or NaN outside f's domain and if no evaluation is left."""
    if not objective.has_evaluations_left():
        return math.nan
    x = objective.feasible(point.x + move)
    h = objective.term(x) if objective.term else 0.0
    with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
        return point.f + point.h - objective.at(x.copy()) - h
    return math.nan
