"""Lower and upper bounds on the variables, in any form that SciPy takes."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from qterm.errors import InputError
from qterm.support.arrays import Vector

if TYPE_CHECKING:
    import scipy.optimize

Bounds: TypeAlias = "scipy.optimize.Bounds | Iterable[Iterable[float | None]] | None"


class Box:
    """The points x with lower ≤ x ≤ upper. Both arrays are empty if no bound is finite."""

    def __init__(self, bounds: Bounds, n: int) -> None:
        self.lower = self.upper = np.empty(0)
        self.is_finite = False  # whether every bound is
        if bounds is None:
            return
        lower, upper = _sides(bounds)
        for side in (lower, upper):
            if side.size not in (1, n):
                raise InputError(f"There are {side.size} bounds for the {n} entries of x0.")
        lower, upper = np.full(n, lower.ravel()), np.full(n, upper.ravel())
        highest, lowest = lower.max(), upper.min()
        if not (highest < np.inf and lowest > -np.inf and (lower <= upper).all()):
            i = int(((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).argmin())
            raise InputError(
                f"No number lies within the bounds of x[{i}]: the lower bound is {lower[i]:g} and "
                f"the upper bound {upper[i]:g}. None or an infinity stands for no bound."
            )
        if highest > -np.inf or lowest < np.inf:
            self.lower, self.upper = lower, upper
            self.is_finite = bool(lower.min() > -np.inf and upper.max() < np.inf)

    def project(self, x: Vector) -> Vector:
        """Return the nearest point of the box, which is x itself if there are no bounds."""
        return np.clip(x, self.lower, self.upper) if len(self.lower) else x

    def projected_gradient(self, x: Vector, g: Vector) -> Vector:
        """Return x − P(x − g), computed so that it does not cancel where x is huge."""
        return np.clip(g, x - self.upper, x - self.lower) if len(self.lower) else g

    def held(self, x: Vector, g: Vector) -> np.typing.NDArray[np.bool_]:
        """Tell which variables are on a bound that the gradient presses them against."""
        if not len(self.lower):
            return np.zeros(len(x), bool)
        return ((x == self.lower) & (g >= 0)) | ((x == self.upper) & (g <= 0))

    def interval(self, i: int) -> tuple[float, float]:
        return (self.lower[i], self.upper[i]) if len(self.lower) else (-np.inf, np.inf)


def _sides(bounds: Bounds) -> tuple[Vector, Vector]:
    assert bounds is not None
    try:
        if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
            return _numbers(bounds.lb, -np.inf), _numbers(bounds.ub, np.inf)
        if isinstance(bounds, np.ndarray):
            lower, upper = np.asarray(bounds).T
        else:
            pairs = list(bounds)
            lower, upper = [low for low, _ in pairs], [high for _, high in pairs]
        return _numbers(lower, -np.inf), _numbers(upper, np.inf)
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be a scipy.optimize.Bounds, or one (lower, upper) pair of real numbers "
            "for each variable, with None for no bound."
        ) from None


def _numbers(side: Iterable[float | None], missing: float) -> Vector:
    if isinstance(side, np.ndarray) and side.dtype.kind in "fiu":
        return np.asarray(side, np.float64)
    return np.array([missing if value is None else _number(value) for value in side])


def _number(value: float) -> float:
    return float(value.item() if isinstance(value, np.ndarray) else value)
