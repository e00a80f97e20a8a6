"""L-BFGS's search along the projected path P(x + t·d). The bounds are empty if none is finite.

With s the move that a trial makes, Wolfe's conditions are f⁺ − f ≤ 10⁻⁴·g·s and g⁺·s ≥ 0.9·g·s.
Where rounding hides f⁺ − f, the trapezoid (g + g⁺)·s/2 stands for it, as in Hager and Zhang (2005).
"""

import math
from typing import NamedTuple

import numpy as np

from qterm.support.arrays import Records, Vector, record_dtype
from qterm.support.callbacks import call_python
from qterm.support.jit import inner, with_methods
from qterm.support.loops import as_written, clip, plus, size_bits, summing

_DECREASE, _CURVATURE = 1e-4, 0.9  # of Wolfe's two conditions
_EXTRAPOLATION = 4.0  # the factor by which a step that is too short grows
_GROWTH = 16.0  # the most by which a move exceeds the longest so far, lest f should overflow
_TRIALS, _ZOOMS = 200, 10  # in one line search: in all, and between a short and a long step
_ZOOMS_IF_NOISY = 3
_ROUNDING = 1e-12  # the relative error of f, until it is seen to be larger


class _Seen:
    """What the searches have seen of f so far."""

    f: float  # at the last trial
    largest_f: float
    noise: float  # the error that f was seen to have
    longest_move: float


SEEN = record_dtype(_Seen)


@with_methods
class WolfeSearch(NamedTuple):
    """The search finds steps that meet Wolfe's conditions, and learns f's noise."""

    evaluate: int  # the id of a Python function, which sets new_g and the record's f from new_x
    lower: Vector
    upper: Vector
    seen: Records  # just one

    def along(
        self,
        d: Vector,
        largest_d: float,
        x: Vector,
        f: float,
        g: Vector,
        new_x: Vector,
        new_g: Vector,
    ) -> tuple[float, float, float]:
        """Set new_x and new_g. Return t, which is 0 if no step is found, f⁺, and y's factor θ."""
        lower, upper, seen = self.lower, self.upper, self.seen[0]
        if not 0 < largest_d < math.inf:
            return 0.0, f, 0.0
        seen.largest_f = max(seen.largest_f, abs(f))
        noise, reach = max(_ROUNDING * abs(f), seen.noise), _GROWTH * seen.longest_move
        t = reach / largest_d if 0 < reach < largest_d else 1.0
        short = short_rise = short_slope = 0.0  # the longest trial that was too short
        long = long_rise = long_slope = math.inf  # the shortest that was too long
        unexplained, zooms = 0.0, 0
        for trial in range(1, _TRIALS + 1):
            t, slope, move = _downhill(x, g, d, t, lower, upper, new_x)
            if not slope < 0 or zooms > (_ZOOMS_IF_NOISY if seen.noise else _ZOOMS):
                break
            call_python(self.evaluate, 0, 0)  # type: ignore[call-arg]
            end_slope, is_flatter = _end_slope(x, new_x, g, new_g, lower, upper, slope)
            rise, trapezoid = seen.f - f, (slope + end_slope) / 2
            is_hidden = abs(rise) <= noise and -slope <= 1e-6 * seen.largest_f + 10 * noise
            if is_hidden or abs(rise - trapezoid) <= noise:
                rise = trapezoid
            if not math.isfinite(rise + end_slope):
                long, long_rise = t, math.inf
            elif rise > _DECREASE * slope or (rise > short_rise and long == math.inf):
                long, long_rise, long_slope = t, rise, end_slope / t
                if abs(end_slope - slope) < -slope / 2:  # f is nearly linear, and should fall
                    unexplained = abs(seen.f - f - trapezoid)
            elif is_flatter or (not is_hidden and (long < 11 * t or trial >= 20)):
                if move > seen.longest_move or long < math.inf == long_rise:  # f was not finite
                    seen.longest_move = move
                return t, seen.f, _end_curvature(slope, end_slope, rise)
            else:
                short, short_rise, short_slope = t, rise, end_slope / t

            width = long - short
            if long == math.inf:
                t = max(_EXTRAPOLATION * t, _end_of_path(x, d, lower, upper, _GROWTH * move))
            elif not short:
                part = _interpolate(slope, end_slope, rise) if long_rise < math.inf else 0.1
                t *= max(min(part, 4.0 ** (3 - trial)), 1e-3)  # ever faster, as x may be tiny
            else:
                part = _interpolate(short_slope * width, long_slope * width, long_rise - short_rise)
                t = min(short + max(part, 0.1) * width, _EXTRAPOLATION * short)
                zooms += 1
        seen.noise = max(seen.noise, 10 * unexplained)
        return 0.0, f, 0.0


@inner
def _end_of_path(x: Vector, d: Vector, lower: Vector, upper: Vector, reach: float) -> float:
    """Return a t at which every variable has met a bound, or 0 if one is beyond `reach`."""
    t = 0.0
    for i in range(len(lower)):
        if d[i]:
            gap = (upper[i] if d[i] > 0 else lower[i]) - x[i]
            t = max(t, 2 * gap / d[i] if abs(gap) <= reach else math.inf)
    return t if t < math.inf else 0.0


@inner
def _end_curvature(slope: float, end_slope: float, rise: float) -> float:
    """Return θ: the curvature at x⁺ of the cubic that fits f and its slopes, over its mean.

    It is 0 unless s·y is positive.
    """
    sy = end_slope - slope
    if not sy > -1e-10 * slope:
        return 0.0
    if not slope <= rise <= end_slope:  # as it would be on a convex f
        return 1.0
    theta = (2 * slope + 4 * end_slope - 6 * rise) / sy
    return min(theta, 3.0) if theta > 1 / 3 else 1 / 3


@inner
def _interpolate(slope: float, end_slope: float, rise: float) -> float:
    """Return where in (0, 1) a function with these two slopes and this rise seems to be least."""
    if not (slope < 0 and rise < math.inf):
        return 0.5
    end_slope, rise = end_slope / -slope, rise / -slope  # so the first slope is −1
    power = (end_slope + 1) / (rise + 1)
    if end_slope > 0 and rise > -1 and power > 2:
        # Steeper than a parabola, where a cubic would shorten too little: fit −u + c·uᵖ.
        least = (end_slope + 1) ** (-1 / (power - 1))
    else:
        cubic, square = end_slope - 1 - 2 * rise, 3 * rise + 2 - end_slope
        denominator = square + math.sqrt(max(square * square + 3 * cubic, 0.0))
        least = 1 / denominator if denominator else 0.5
    return min(least, 0.7) if least > 0 else 0.0


@inner
def _downhill(
    x: Vector, g: Vector, d: Vector, t: float, lower: Vector, upper: Vector, new_x: Vector
) -> tuple[float, float, float]:
    """Project, and halve t while that leads uphill. Return t, g·s and max |s|."""
    while True:
        slope, move = _project(x, g, d, t, lower, upper, new_x)
        if -math.inf < slope < 0 or move == 0 or not 0 < t < math.inf:
            return t, slope, move
        t /= 2


@summing
def _project(
    x: Vector, g: Vector, d: Vector, t: float, lower: Vector, upper: Vector, new_x: Vector
) -> tuple[float, float]:
    """Set new_x = P(x + t·d). Return g·s and max |s|."""
    slope, bits = 0.0, 0
    for i in range(len(x)):
        new = plus(x[i], t * d[i])
        new_x[i] = new = clip(new, lower[i], upper[i]) if len(lower) else new
        slope += _times_difference(g[i], new, x[i])
        bits = max(bits, size_bits(plus(new, -x[i])))
    return slope, np.int64(bits).view(np.float64)


@summing
def _end_slope(
    x: Vector, new_x: Vector, g: Vector, new_g: Vector, lower: Vector, upper: Vector, slope: float
) -> tuple[float, bool]:
    """Return g⁺·s, and whether the variables that can move on meet Wolfe's second condition."""
    end_slope = before = after = 0.0
    for i in range(len(x)):
        end_slope += _times_difference(new_g[i], new_x[i], x[i])
    if not len(lower):
        return end_slope, end_slope >= _CURVATURE * slope
    for i in range(len(x)):
        if (lower[i] < new_x[i]) & (new_x[i] < upper[i]):
            before += _times_difference(g[i], new_x[i], x[i])
            after += _times_difference(new_g[i], new_x[i], x[i])
    return end_slope, after >= _CURVATURE * before


@as_written
def _times_difference(factor: float, a: float, b: float) -> float:
    return factor * (a - b)
