"""Gradients by finite differences, from points within the bounds.

They are of second order, at 2n values a gradient: the error of forward differences is often above
the default tolerance, and would turn into a false success.
"""

import math
from collections.abc import Callable

import numpy as np

from qterm.support.arrays import Vector
from qterm.support.bounds import Box

_WIDEST = 1e-3  # relative to x
_WIDEST_FOR_STEPS = 0.1  # where f changes in steps
_MOST_HALVINGS, _MOST_BISECTIONS = 10, 40


class Differences:
    """Central differences, or one-sided ones beside a bound or a value that is not finite.

    Attributes:
        accuracy: If it is set, spacings are halved and extrapolated until an entry is this sure.
        errors: For each entry of the last gradient, about how far off it may be.
        jump: The height of f's steps or noise, if that was seen to be far above its rounding.
    """

    def __init__(self, value: Callable[[Vector], float], box: Box) -> None:
        self._value, self._box = value, box
        self.accuracy: float | None = None
        self.errors = np.empty(0)
        self.jump = self._f_at_jump = 0.0

    def allow_for(self, jump: float, f: float) -> None:
        """Widen the spacing for an f that errs by this much at this value, and by less below."""
        self.jump, self._f_at_jump = jump, abs(f)

    def gradient(self, x: Vector, f: float, epsilon: float) -> Vector:
        """Return the gradient at x. A variable with equal bounds gets zero."""
        g, self.errors = np.zeros(len(x)), np.zeros(len(x))
        for i in range(len(x)):
            g[i], self.errors[i], offset = self._entry(x, f, i, epsilon)
            if offset and (jump := self._least_change(x, f, i, offset, self.errors[i])):
                self.allow_for(jump, f)
                g[i], self.errors[i], _ = self._entry(x, f, i, epsilon)
        return g

    def _entry(self, x: Vector, f: float, i: int, epsilon: float) -> tuple[float, float, float]:
        """Return the derivative by x[i], its error, and the spacing if f was level across it."""
        # A large f rounds coarsely, and needs a wide spacing to show a small slope.
        relative = min((epsilon * max(1.0, abs(f))) ** (1 / 3), max(_WIDEST, epsilon ** (1 / 3)))
        jump = self.jump * (abs(f) / self._f_at_jump if abs(f) < self._f_at_jump else 1.0)
        relative = max(relative, min(jump ** (1 / 3), _WIDEST_FOR_STEPS))
        here = float(x[i])
        lower, upper = self._interval(i, here)
        below, above = float(here - lower), float(upper - here)
        h = min(relative * max(1.0, abs(here)), max(below, above) / 2) or below + above
        slope = error = 0.0
        for near, far in ((h, -h), (h, 2 * h), (-h, -2 * h)) if h else ():
            if -below <= min(near, far) and max(near, far) <= above:
                slope, error = self._slope(x, f, i, near, far, max(epsilon * abs(f), jump) / h)
                if math.isfinite(slope):
                    is_level = self.accuracy is not None and (
                        self._rise(x, f, i, near)[1] == self._rise(x, f, i, far)[1]
                    )
                    return slope, error, near if is_level else 0.0
        return slope, error, 0.0

    def _least_change(self, x: Vector, f: float, i: int, h: float, error: float) -> float:
        """Return the height of f's steps along x[i], or 0 if they hide only the known error."""
        harmless = max(10 * (self.accuracy or 0.0), 4 * error) * abs(h)
        still, moved, change = 0.0, h, abs(self._rise(x, f, i, h)[1])
        while not change > 0:  # on either side in turn
            if abs(moved) > max(1.0, abs(x[i])):
                return 0.0
            moved *= -4
            change = abs(self._rise(x, f, i, moved)[1])
        for _ in range(_MOST_BISECTIONS):
            if not harmless < change < math.inf:
                return 0.0
            middle = (still + moved) / 2 if still else moved / 16
            smaller = abs(self._rise(x, f, i, middle)[1])
            if smaller == change:
                return change
            if smaller:
                moved, change = middle, smaller
            else:
                still = middle
        return 0.0

    def _interval(self, i: int, here: float) -> tuple[float, float]:
        """Return the bounds of x[i], unless a method's extrapolation has left them."""
        lower, upper = self._box.interval(i)
        return (lower, upper) if lower <= here <= upper else (-math.inf, math.inf)

    def _slope(
        self, x: Vector, f: float, i: int, near: float, far: float, rounding: float
    ) -> tuple[float, float]:
        """Return the derivative by x[i] and its error, which is at least `rounding`."""
        slope = coarse = self._parabola_slope(x, f, i, near, far)
        if self.accuracy is None or not math.isfinite(slope):
            return slope, rounding
        for _ in range(_MOST_HALVINGS):
            near, far = near / 2, far / 2
            fine = self._parabola_slope(x, f, i, near, far)
            extrapolated = (4 * fine - coarse) / 3  # Richardson's, which cancels the leading error
            change, slope, coarse = abs(extrapolated - slope), extrapolated, fine
            if not change > max(self.accuracy, 1e-3 * abs(slope), 4 * rounding):
                break
            rounding *= 2
        return slope, max(change, rounding)

    def _parabola_slope(self, x: Vector, f: float, i: int, near: float, far: float) -> float:
        (a, rise_a), (b, rise_b) = self._rise(x, f, i, near), self._rise(x, f, i, far)
        if a == 0 or a == b:  # the bounds are a few roundings apart
            return rise_b / b if b else 0.0
        return (rise_a / a * b - rise_b / b * a) / (b - a)

    def _rise(self, x: Vector, f: float, i: int, offset: float) -> tuple[float, float]:
        """Return the change in x[i] that rounding and the bounds allow, and the change in f."""
        lower, upper = self._interval(i, x[i])
        moved = x.copy()
        moved[i] = min(max(x[i] + offset, lower), upper)
        return float(moved[i] - x[i]), self._value(moved) - f
