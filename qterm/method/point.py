"""What is known at a point, and of the step that led there."""

import math
from typing import NamedTuple

import numpy as np


class Point:
    """A point with its function value and gradient. Its arrays are reused for later points.

    Attributes:
        f, h: The values of the smooth function and of the term.
        key: A digest of x.
        largest: The largest entry of the projected gradient. NaN unless g is finite.
        projected_squared: The square of the projected gradient's 2-norm.
        free_squared: g·g over the variables that no bound holds.
    """

    __slots__ = ("f", "free_squared", "g", "h", "key", "largest", "projected_squared", "x")

    def __init__(self, n: int) -> None:
        self.x, self.g = np.empty(n), np.empty(n)
        self.key, self.h = 0, 0.0
        self.f = self.largest = self.projected_squared = self.free_squared = math.nan

    def scale(self) -> float:
        """Return the size of x, or 1 if that is more: what a change in x is measured against."""
        x = self.x  # for a few entries, `max` takes several times as long as `argmax`
        return max(1.0, x.item(x.argmax()), -x.item(x.argmin()))


class Secant(NamedTuple):
    """Products of a step s, the change y in the gradient, and the gradient g before the step.

    y counts as zero wherever a variable stayed on its bound.
    """

    ss: float
    sy: float
    yy: float
    gs: float

    def shows_curvature(self) -> bool:
        """Tell whether both Barzilai–Borwein steps are positive and finite."""
        ss, sy, yy, _ = self
        return sy > 0 and yy > 0 and 0 < ss / sy < math.inf and 0 < sy / yy < math.inf
