"""The term h of a problem min f(x) + h(x), which need not be smooth: a penalty or a constraint."""

import math
import numbers
from collections import deque
from contextlib import suppress
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from qterm.errors import InputError
from qterm.support.arrays import Vector
from qterm.support.bounds import Box
from qterm.support.checks import as_array
from qterm.support.jit import compiled, compiled_with_sums
from qterm.support.loops import as_written, clip, size_bits
from qterm.support.rounding import EPSILON

_PROJECTION_ERROR = 1e-7  # PyProximal projects onto the simplex by bisection, to 1e-8
# The share of its size by which the stopping test's step moves x. L1's formula rounds nothing, so
# its step can be shorter, and then tells even a tiny entry from 0.
REACH, _REACHES, _L1_REACH = 1e-2, (10.0, 1e-5), 1e-4
_STILL = 30  # a gradient mapping that is so many times a step's change in g is suspect
_MOST_SHORTENINGS = 10
_TINY_STEP = 1e-9  # with which a prox only applies its constraints
_REMEMBERED = 10_000  # outputs of the prox


class Term(Protocol):
    """A function h with its proximal operator. PyProximal's operators are terms as they are."""

    def __call__(self, x: Vector, /) -> float | bool:
        """Return h(x). The indicator of a set may return a bool, which is True inside the set."""

    def prox(self, v: Vector, step: float, /) -> Vector:
        """Return the x that minimises h(x) + ‖x − v‖²/(2·step)."""


@compiled
def _soft_threshold(v: Vector, threshold: float, out: Vector) -> None:
    for i in range(len(v)):
        move = -threshold if v[i] < -threshold else v[i]
        out[i] = v[i] - (threshold if move > threshold else move)


class L1:
    """The term weight·‖x‖₁ of the lasso, for `minimize` and `Smooth`. It makes solutions sparse.

    Args:
        weight: A number that is at least 0, or one for each variable. A variable whose weight is
            0 is not penalised.

    >>> term = L1(0.5)
    >>> term(np.array([2.0, -1.0]))
    1.5
    >>> term.prox(np.array([2.0, 0.25]), 1.0)
    array([1.5, 0. ])
    """

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        given = np.asarray(weight)
        is_real = given.dtype.kind in "iuf" and given.ndim <= 1
        if not (is_real and np.all((given >= 0) & (given < np.inf))):
            raise InputError(
                "L1's weight must be a finite number that is at least 0, or one for each "
                f"variable, not {weight!r:.60}."
            )
        self.weight = given.astype(np.float64) if given.ndim else float(given)

    def __call__(self, x: Vector) -> float:
        sizes = np.abs(x)
        if isinstance(self.weight, float):
            return self.weight * float(sizes.sum())
        return float(sizes @ self.weight)

    def prox(self, v: Vector, step: float) -> Vector:
        """Move each entry of v towards 0 by step·weight, and no further than 0."""
        v, threshold = np.asarray(v, np.float64), step * self.weight
        if v.ndim == 1 and isinstance(threshold, float):  # one pass in place of two
            _soft_threshold(v, threshold, out := np.empty(len(v)))
            return out
        moves = v.clip(-threshold, threshold)
        return np.subtract(v, moves, out=moves)  # more temporaries cost more than the arithmetic

    def __repr__(self) -> str:
        return f"L1({self.weight!r})"


def largest_entry(v: Vector) -> float:
    """Return max |v|."""
    return abs(v.item(np.abs(v).argmax()))  # for few entries, `max` takes twice as long


class CheckedTerm:
    """A term as every solver calls it: safe, whatever it does with its arrays, and with the bounds.

    Attributes:
        given: The user's term.
        l1: The weight of each variable if the term is `L1`, and otherwise None.
        is_indicator: Whether each of its values so far was that of a constraint.
        coarse_type: The name of a type with less precision than x, if the prox returned one.
    """

    def __init__(self, term: Term, box: Box, n: int) -> None:
        self.given, self._box, self._n = term, box, n
        self.l1 = np.full(n, term.weight, np.float64) if type(term) is L1 else None
        self.is_indicator, self.coarse_type = True, ""
        self._outputs: deque[int] = deque(maxlen=_REMEMBERED)  # their hashes, the latest first
        self._last: tuple[bytes, float | bool] = b"", 0.0  # the last x, and the answer there

    def __call__(self, x: Vector) -> float:
        """Return h(x). What the prox has returned is in h's domain, however inexact it is."""
        if self.l1 is not None:
            is_outside = len(self._box.lower) and (self._box.project(x) != x).any()
            return math.inf if is_outside else _l1_value(x, self.l1)
        if (data := x.tobytes()) != self._last[0]:  # a method and the test ask at the same points
            self._last = data, self.answer(x)
        value = self._last[1]
        if value is not False and value < math.inf:
            self.is_indicator &= value is True or value == 0
            return 0.0 if value is True else value
        if not (hash(data) in self._outputs or self._is_nearly_inside(x)):
            return math.inf
        is_constraint = self.is_indicator and not math.isnan(value)
        return 0.0 if is_constraint else float(self.answer(self.nearest(x)))

    def answer(self, x: Vector) -> float | bool:
        """Return what the term itself gives, in any library's type, as a float or a bool."""
        given = self.given(x.copy())
        if isinstance(given, float):
            return float(given)
        array = np.asarray(given)
        value = array.item() if array.size == 1 else None
        if not isinstance(value, numbers.Real):
            raise InputError(f"term(x) must return a real number or a bool, not {given!r:.60}.")
        return value if isinstance(value, bool) else float(value)

    def nearest(self, x: Vector) -> Vector:
        """Return the nearest point of h's domain."""
        return self.prox(x, _TINY_STEP)

    def _is_nearly_inside(self, x: Vector) -> bool:
        """Tell whether x is in the set but for rounding, which can put a projection outside."""
        if not np.isfinite(x).all():
            return False
        distance = largest_entry(self.prox(x, 1.0) - x)
        return distance <= _PROJECTION_ERROR * max(1.0, largest_entry(x))

    def prox(self, v: Vector, step: float) -> Vector:
        """Return prox(v, step) in a new array, and leave v as it is."""
        if self.l1 is not None:  # entry by entry, the least within bounds is the least, clipped
            return self._box.project(self.given.prox(v, step))
        given = as_array(self.given.prox(np.array(v, np.float64), step), "What term.prox returns")
        if given.dtype.kind == "c":  # as from a Fourier transform
            given = np.real_if_close(given, 1e4 * max(1.0, np.abs(given).max()))
        if given.size != self._n or given.dtype.kind not in "biuf":
            raise InputError(
                f"What term.prox returns must have shape ({self._n},) like x, and hold real "
                f"numbers. It has the shape {given.shape} and the type {given.dtype}."
            )
        if given.itemsize < 8 and given.dtype.kind == "f":
            self.coarse_type = given.dtype.name
        x = given.astype(np.float64).ravel()
        self._outputs.appendleft(hash(x.tobytes()))
        return x

    def gradient_mapping(self, x: Vector, g: Vector, change: float = 0.0) -> tuple[Vector, float]:
        """Return G = (x − prox(x − t·g, t))/t, which is zero at a stationary point, and t.

        The step t moves x by a small share of its size, so G has the units of the gradient. G is
        the least of three such: a long step hides the prox's error, and a nonconvex term may need
        a short one. Those two are spared while the last step's `change` in g is near G's size.
        """
        if self.l1 is not None:
            box, mapping = self._box, np.empty(self._n)
            return mapping, _l1_mapping(x, g, self.l1, box.lower, box.upper, mapping)
        size, slope = largest_entry(x), self.slope(x, g)
        if size:
            found = self._near_mapping(x, g, REACH * size / slope, size)
            if largest_entry(found[0]) <= _STILL * change:
                return found
            others = (self._near_mapping(x, g, reach * size / slope, size) for reach in _REACHES)
            rounding = EPSILON * size  # which hides a short step's move
            return min(found, *others, key=lambda pair: largest_entry(pair[0]) + rounding / pair[1])
        # 0 has no size. Many nonconvex terms hold x there until the step is long enough to leave.
        for t in np.array([1e-12, 1.0, 1e12] if change else [1e-12]) / slope:
            if (mapping := -self.prox(-t * g, t) / t).any():
                break
        return mapping, t

    def mapping_sizes(self, x: Vector, g: Vector, change: float) -> tuple[float, float]:
        """Return the gradient mapping's largest entry, and the square of its norm."""
        if self.l1 is not None:
            return _l1_sizes(x, g, self.l1, self._box.lower, self._box.upper)
        mapping = self.gradient_mapping(x, g, change)[0]
        return largest_entry(mapping), float(np.vdot(mapping, mapping))

    def hides_a_slope(self, x: Vector, g: Vector, t: float, tolerance: float) -> bool:
        """Tell whether the gradient mapping is well above the tolerance for the shorter step t.

        A step that suits the largest variable can push small ones against a bound, where G is
        small whatever g is. A true slope moves x in proportion to the step, unlike a prox's error.
        """
        if not 0 < t < self.gradient_mapping(x, g)[1]:
            return False
        move, tenth = (largest_entry(x - self.prox(x - s * g, s)) for s in (t, t / 10))
        return move > 10 * t * tolerance and 0 < 5 * tenth < move

    def slope(self, x: Vector, g: Vector) -> float:
        """Return how steep f or h is, where h's slope is judged by its value."""
        h, length = abs(self(x)), float(np.abs(x).sum())
        return max(largest_entry(g), h / length if length and h < math.inf else 0.0) or 1.0

    def _near_mapping(self, x: Vector, g: Vector, t: float, size: float) -> tuple[Vector, float]:
        """Return G and t, with t shortened while x moves far, as G is then small for any x."""
        for _ in range(_MOST_SHORTENINGS):
            distance = math.nan
            with suppress(Exception):  # the prox of a nonconvex term may refuse a long step
                distance = largest_entry(move := x - self.prox(x - t * g, t))
            if distance <= 3 * REACH * size:
                return move / t, t
            t *= min(0.1, REACH * size / distance) if distance < math.inf else 1e-3
        return (x - self.prox(x - t * g, t)) / t, t


@compiled
def _l1_mapping(
    x: Vector, g: Vector, weights: Vector, lower: Vector, upper: Vector, out: Vector
) -> float:
    """Write L1's gradient mapping, and return its step."""
    t = _l1_step(x, g, weights)
    for i in range(len(x)):
        out[i] = _l1_entry(x, g, weights, lower, upper, t, i)
    return t


@compiled_with_sums
def _l1_sizes(
    x: Vector, g: Vector, weights: Vector, lower: Vector, upper: Vector
) -> tuple[float, float]:
    t, bits, squares = _l1_step(x, g, weights), 0, 0.0
    for i in range(len(x)):
        entry = _l1_entry(x, g, weights, lower, upper, t, i)
        bits, squares = max(bits, size_bits(entry)), squares + entry * entry
    return np.int64(bits).view(np.float64), squares


@compiled_with_sums
def _l1_value(x: Vector, weights: Vector) -> float:
    total = 0.0
    for i in range(len(x)):
        total += weights[i] * abs(x[i])
    return total


@as_written
def _l1_step(x: Vector, g: Vector, weights: Vector) -> float:
    size, slope = 0, size_bits(1e-150)
    for i in range(len(x)):
        size, slope = max(size, size_bits(x[i])), max(slope, size_bits(g[i]), size_bits(weights[i]))
    ratio = np.int64(size).view(np.float64) / np.int64(slope).view(np.float64)
    return max(_L1_REACH * ratio, 1e-300)


@as_written
def _l1_entry(
    x: Vector, g: Vector, weights: Vector, lower: Vector, upper: Vector, t: float, i: int
) -> float:
    """Return an entry of L1's gradient mapping, in a form in which nothing cancels."""
    entry = clip(x[i] * (1 / t), g[i] - weights[i], g[i] + weights[i])
    return clip(entry, (x[i] - upper[i]) / t, (x[i] - lower[i]) / t) if len(lower) else entry


def check_term(term: object, n: int, has_bounds: bool) -> None:
    """Refuse what is no term for n variables. None passes."""
    if term is None:
        return
    if isinstance(term, type) or not (callable(term) and callable(getattr(term, "prox", None))):
        raise InputError(
            "term must be an object with term(x) and term.prox(v, step), such as qterm.L1(0.1) or "
            f"an operator of PyProximal, not {term!r:.60}."
        )
    if isinstance(term, L1) and np.shape(term.weight) not in ((), (n,)):
        raise InputError(f"L1 has {np.size(term.weight)} weights for the {n} entries of x0.")
    if has_bounds and type(term) is not L1:
        raise InputError(
            "Give a term or bounds, not both, unless the term is qterm.L1: the proximal operator "
            "of their sum does not follow from theirs. Write one term whose prox also keeps to the "
            "bounds."
        )


def check_constants(
    L: float | None = None, mu: float | None = None, minimum: float | None = None
) -> None:
    """Refuse an L, a mu or a minimum that no function has. None stands for one that is unknown."""
    if not (L is None or (_is_finite(L) and L > 0)):
        raise InputError(
            f"L must be a positive number, the gradient's Lipschitz constant, not {L!r:.60}."
        )
    if not (mu is None or (_is_finite(mu) and mu >= 0)):
        raise InputError(
            f"mu must be a number that is at least 0, the strong convexity, not {mu!r:.60}."
        )
    if L is not None and mu is not None and mu > L:
        raise InputError(f"mu cannot be larger than L, but mu is {mu} and L is {L}.")
    if not (minimum is None or _is_finite(minimum)):
        raise InputError(f"minimum must be a finite number, the least f, not {minimum!r:.60}.")


def _is_finite(value: object) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)
