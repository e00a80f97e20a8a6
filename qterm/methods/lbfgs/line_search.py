"""L-BFGS's search along the projected path P(x + t·d). The bounds are empty if none is finite.

With s the move that a trial makes, Wolfe's conditions are f⁺ − f ≤ 10⁻⁴·g·s and g⁺·s ≥ 0.9·g·s.
Where rounding hides f⁺ − f, the trapezoid (g + g⁺)·s/2 stands for it, as in Hager and Zhang (2005).
"""

import math
from collections.abc import Callable

import numpy as np

from qterm.support.arrays import Vector
from qterm.support.jit import compiled
from qterm.support.loops import as_written, size_bits, summing

_DECREASE, _CURVATURE = 1e-4, 0.9  # of Wolfe's two conditions
_EXTRAPOLATION = 4.0  # the factor by which a step that is too short grows
_GROWTH = 16.0  # the most by which a move exceeds the longest so far, lest f should overflow
_TRIALS, _ZOOMS = 200, 10  # in one line search: in all, and between a short and a long step
_ZOOMS_IF_NOISY = 3
_ROUNDING = 1e-12  # the relative error of f, until it is seen to be larger

# Where a search ended: x⁺, f⁺, g⁺, t, and the factor θ for y, which is 0 unless s·y is positive.
Step = tuple[Vector, float, Vector, float, float]


class WolfeSearch:
    """The search finds steps along P(x + t·d) that meet Wolfe's conditions, and learns f's noise.

    Attributes:
        noise: The error that f was seen to have.
    """

    def __init__(
        self, evaluate: Callable[[Vector], tuple[float, Vector]], lower: Vector, upper: Vector
    ) -> None:
        self._evaluate, self._lower, self._upper = evaluate, lower, upper
        self._longest_move = self._largest_f = self.noise = 0.0

    def along(self, d: Vector, largest_d: float, x: Vector, f: float, g: Vector) -> Step | None:
        """Return the step from x, or None if none is found."""
        if not 0 < largest_d < math.inf:
            return None
        lower, upper, size = self._lower, self._upper, abs(f)
        if size > self._largest_f:  # `max` and `min` would take a tenth of a small iteration
            self._largest_f = size
        noise = _ROUNDING * size if _ROUNDING * size > self.noise else self.noise
        reach = _GROWTH * self._longest_move
        t = reach / largest_d if 0 < reach < largest_d else 1.0
        short = short_rise = short_slope = 0.0  # the longest trial that was too short
        long = long_rise = long_slope = math.inf  # the shortest that was too long
        unexplained, zooms = 0.0, 0
        for trial in range(1, _TRIALS + 1):
            new_x = np.empty(len(x))
            t, slope, move = _project(x, g, d, t, lower, upper, new_x)
            if not slope < 0 or zooms > (_ZOOMS_IF_NOISY if self.noise else _ZOOMS):
                break
            new_f, new_g = self._evaluate(new_x)
            end_slope, is_flatter = _end_slope(x, new_x, g, new_g, lower, upper)
            rise, trapezoid = new_f - f, (slope + end_slope) / 2
            is_hidden = abs(rise) <= noise and -slope <= 1e-6 * self._largest_f + 10 * noise
            if is_hidden or abs(rise - trapezoid) <= noise:
                rise = trapezoid
            if not math.isfinite(rise + end_slope):
                long, long_rise = t, math.inf
            elif rise > _DECREASE * slope or (rise > short_rise and long == math.inf):
                long, long_rise, long_slope = t, rise, end_slope / t
                if abs(end_slope - slope) < -slope / 2:  # f is nearly linear, and should fall
                    unexplained = abs(new_f - f - trapezoid)
            elif is_flatter or (not is_hidden and (long < 11 * t or trial >= 20)):
                if move > self._longest_move or long < math.inf == long_rise:  # f was not finite
                    self._longest_move = move
                return new_x, new_f, new_g, t, _end_curvature(slope, end_slope, rise)
            else:
                short, short_rise, short_slope = t, rise, end_slope / t
            del new_x, new_g

            width = long - short
            if long == math.inf:
                t = max(_EXTRAPOLATION * t, self._end_of_path(x, d, _GROWTH * move))
            elif not short:
                part = _interpolate(slope, end_slope, rise) if long_rise < math.inf else 0.1
                t *= max(min(part, 4.0 ** (3 - trial)), 1e-3)  # ever faster, as x may be tiny
            else:
                part = _interpolate(short_slope * width, long_slope * width, long_rise - short_rise)
                t = min(short + max(part, 0.1) * width, _EXTRAPOLATION * short)
                zooms += 1
        self.noise = max(self.noise, 10 * unexplained)
        return None

    def _end_of_path(self, x: Vector, d: Vector, reach: float) -> float:
        """Return a t at which every variable has met a bound, or 0 if one is beyond `reach`."""
        if not len(self._lower):
            return 0.0
        moving = d != 0
        with np.errstate(over="ignore"):
            gaps = (np.where(d > 0, self._upper, self._lower) - x)[moving]
            t = 2 * float((gaps / d[moving]).max())
        return t if np.abs(gaps).max() <= reach and t < math.inf else 0.0


def _end_curvature(slope: float, end_slope: float, rise: float) -> float:
    """Return θ: the curvature at x⁺ of the cubic that fits f and its slopes, over its mean."""
    if not (sy := end_slope - slope) > -1e-10 * slope:
        return 0.0
    if not slope <= rise <= end_slope:  # as it would be on a convex f
        return 1.0
    theta = (2 * slope + 4 * end_slope - 6 * rise) / sy
    return 3.0 if theta > 3 else theta if theta > 1 / 3 else 1 / 3


def _interpolate(slope: float, end_slope: float, rise: float) -> float:
    """Return where in (0, 1) a function with these two slopes and this rise seems to be least."""
    if not (slope < 0 and rise < math.inf):
        return 0.5
    end_slope, rise = end_slope / -slope, rise / -slope  # so the first slope is −1
    if end_slope > 0 and rise > -1 and (power := (end_slope + 1) / (rise + 1)) > 2:
        # Steeper than a parabola, where a cubic would shorten too little: fit −u + c·uᵖ.
        least = (end_slope + 1) ** (-1 / (power - 1))
    else:
        cubic, square = end_slope - 1 - 2 * rise, 3 * rise + 2 - end_slope
        denominator = square + math.sqrt(max(square * square + 3 * cubic, 0.0))
        least = 1 / denominator if denominator else 0.5
    return min(least, 0.7) if least > 0 else 0.0


@compiled
def _project(
    x: Vector, g: Vector, d: Vector, t: float, lower: Vector, upper: Vector, new_x: Vector
) -> tuple[float, float, float]:
    """Set new_x = P(x + t·d), halving t while that lies uphill. Return t, g·s and max |s|."""
    while True:
        for i in range(len(x)):
            value = x[i] + t * d[i]
            new_x[i] = min(max(value, lower[i]), upper[i]) if len(lower) else value
        slope, move = _slope_and_move(x, new_x, g)
        if -math.inf < slope < 0 or move == 0 or not 0 < t < math.inf:
            return t, slope, move
        t /= 2


@compiled
def _end_slope(
    x: Vector, new_x: Vector, g: Vector, new_g: Vector, lower: Vector, upper: Vector
) -> tuple[float, bool]:
    """Return g⁺·s, and whether the variables that can move on meet Wolfe's second condition."""
    end_slope, before, after = _slopes(x, new_x, g, new_g, lower, upper)
    return end_slope, after >= _CURVATURE * before


@summing
def _slopes(
    x: Vector, new_x: Vector, g: Vector, new_g: Vector, lower: Vector, upper: Vector
) -> tuple[float, float, float]:
    end_slope = before = after = 0.0
    for i in range(len(x)):
        end_slope += _times_difference(new_g[i], new_x[i], x[i])
        if not len(lower) or (lower[i] < new_x[i]) & (new_x[i] < upper[i]):
            before += _times_difference(g[i], new_x[i], x[i])
            after += _times_difference(new_g[i], new_x[i], x[i])
    return end_slope, before, after


@summing
def _slope_and_move(x: Vector, new_x: Vector, g: Vector) -> tuple[float, float]:
    slope, bits = 0.0, 0
    for i in range(len(x)):
        slope += _times_difference(g[i], new_x[i], x[i])
        bits = max(bits, size_bits(new_x[i] - x[i]))
    return slope, np.int64(bits).view(np.float64)


@as_written
def _times_difference(factor: float, a: float, b: float) -> float:
    return factor * (a - b)
