"""The median of several starts' curves, at the few points that the MLflow UI needs to draw it."""

from collections.abc import Iterable, Sequence

import numpy as np

from qterm.lab.analysis.histories import History, held, least_so_far, over_first
from qterm.lab.model.records import Curve
from qterm.support.arrays import Vector

Points = list[tuple[int, float]]  # a cost, and the value at it

_EVEN_POINTS, _EARLY_POINTS = 48, 16  # few draw a curve that never rises, on either kind of axis
_ROUNDING = 1e-16


def median_curve(curves: Iterable[Curve], tol: float) -> Points:
    """Return the median of log10 of the least ‖g‖/‖g₀‖ so far, until most starts reach `tol`."""
    starts = [
        _lows(c) for c in curves if len(c.gradient_norms) and 0 < c.gradient_norms[0] < np.inf
    ]
    if not starts:
        return []
    longest = max(costs[-1] for costs, _ in starts)
    ends = sorted(costs[-1] if least[-1] <= tol else longest for costs, least in starts)
    zero = min(_ROUNDING, tol or _ROUNDING)
    return median([(costs, _log10(least, zero)) for costs, least in starts], ends[len(ends) // 2])


def median(starts: Sequence[History], end: float | None = None) -> Points:
    """Return the median by cost, up to `end` or to the end of the longest start."""
    end = max(costs[-1] for costs, _ in starts) if end is None else end
    spaced = [*np.linspace(0, end, _EVEN_POINTS), *np.geomspace(1, end + 1, _EARLY_POINTS) - 1]
    steps = np.unique(np.round(spaced))
    values = np.median([held(costs, own, steps) for costs, own in starts], axis=0)
    kept = np.isfinite(values)
    return list(zip(steps[kept].astype(int).tolist(), values[kept].tolist(), strict=True))


def median_gaps(methods: Sequence[Sequence[History]]) -> list[Points]:
    """Return each method's median of log10(f − f*), cut off where one diverges or reaches 0."""
    gaps = [gap for starts in methods for _, gap in starts]
    most = 1e4 * max((gap[0] for gap in gaps if 0 < gap[0] < np.inf), default=1)
    zero = min([most, *(gap[gap > 0].min(initial=np.inf) for gap in gaps)])
    return [
        median([(costs, _log10(np.fmin(gap, most), zero)) for costs, gap in own]) if own else []
        for own in methods
    ]


def _log10(values: Vector, zero: float) -> Vector:
    return np.log10(np.where(values > 0, values, zero))


def _lows(curve: Curve) -> History:
    """Keep only each new least ‖g‖/‖g₀‖ and the end, as a sweep may pool thousands of starts.

    The costs are the evaluations if the solver counts them, and else the iterations.
    """
    least = least_so_far(over_first(curve.gradient_norms))
    kept = np.append(np.flatnonzero(np.diff(least, prepend=np.inf)), len(least) - 1)
    costs = kept.astype(float) if curve.evaluations is None else curve.evaluations[kept]
    return costs, least[kept]
