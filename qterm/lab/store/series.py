"""The convergence curves that the MLflow UI draws."""

from collections.abc import Sequence

import numpy as np

from qterm.lab.analysis.histories import held, least_so_far, over_first
from qterm.lab.model.records import Curve
from qterm.support.arrays import Vector

Points = list[tuple[int, float]]  # a metric's steps and values

LEAST_GRADIENT = "log10_least_gradient"
_EVEN_POINTS, _EARLY_POINTS = 48, 16  # few draw a curve that never rises, on either kind of axis
_ROUNDING = 1e-16


def median_curve(curves: Sequence[Curve], tol: float) -> Points:
    """The median over the starts of log10 of the least ‖g‖/‖g₀‖ so far, by cost.

    The curve ends once most starts have reached `tol`.
    """
    curves = [c for c in curves if len(c.gradient_norms) and 0 < c.gradient_norms[0] < np.inf]
    if not curves:
        return []
    starts = [(_costs(curve), least_so_far(over_first(curve.gradient_norms))) for curve in curves]
    longest = max(costs[-1] for costs, _ in starts)
    ends = sorted(costs[-1] if least[-1] <= tol else longest for costs, least in starts)
    return median_logs(starts, ends[len(ends) // 2], zero=min(_ROUNDING, tol or _ROUNDING))


def median_logs(
    starts: Sequence[tuple[Vector, Vector]], end: float, zero: float, most: float = np.inf
) -> Points:
    """Of log10 of the values, by cost up to `end`. `zero` stands for what has no logarithm."""
    spaced = [*np.linspace(0, end, _EVEN_POINTS), *np.geomspace(1, end + 1, _EARLY_POINTS) - 1]
    steps = np.unique(np.round(spaced))
    values = np.fmin([held(costs, own, steps) for costs, own in starts], most)
    values[values <= 0] = zero
    logs = np.median(np.log10(values), axis=0)
    return list(zip(steps.astype(int).tolist(), logs.tolist(), strict=True))


def _costs(curve: Curve) -> Vector:
    """What each iterate has cost: evaluations where the solver counts them, else iterations."""
    if curve.evaluations is None:
        return np.arange(len(curve.gradient_norms), dtype=float)
    return curve.evaluations
