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
from qterm.support.jit import compiled
from qterm.support.loops import clip, largest
from qterm.support.rounding import EPSILON

_PROJECTION_ERROR = 1e-7  # PyProximal projects onto the simplex by bisection, to 1e-8
# The share of its size by which the stopping test's step moves x. L1's formula rounds nothing, so
# its step can be shorter, and then tells even a tiny entry from 0.
_REACH, _REACHES, _L1_REACH = 1e-2, (10.0, 1e-5), 1e-4
_STILL = 30  # a gradient mapping that is so many times a step's change in g is suspect
_MOST_SHORTENINGS = 10
_COARSE = 1e-5  # the share of the gradient that a prox in float32 hides from that test
_TINY_STEP = 1e-9  # with which a prox only applies its constraints
_ACCURACY_KEYS = ("xtol", "niter", "maxiter", "max_iter", "tol")  # of iterative operators
_CHANGING = (
    "The term changes as its prox is called: it gave two answers for one point. qterm calls prox "
    "for its tests too, so it cannot follow a schedule."
)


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
        _soft_threshold(np.empty(0), 0.0, np.empty(0))  # loads it before any clock runs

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


def term_value(term: Term, x: Vector) -> float:
    """Return h(x) as a number. An indicator is 0 inside its set and infinite outside."""
    value = _number(term(x))
    if isinstance(value, bool):
        return 0.0 if value or _is_own_projection(term, x) else math.inf
    return value


def _number(given: object) -> float | bool:
    """Return what a term gave, which may be an array of any library, as a float or a bool."""
    if isinstance(given, float):
        return float(given)
    array = np.asarray(given)
    value = array.item() if array.size == 1 else None
    if not isinstance(value, numbers.Real):
        raise InputError(f"term(x) must return a real number or a bool, not {given!r:.60}.")
    return value if isinstance(value, bool) else float(value)


def _is_own_projection(indicator: Term, x: Vector) -> bool:
    """Return whether x is in the set but for rounding, which can put a projection just outside."""
    if not np.isfinite(x).all():
        return False
    distance = _largest(np.ravel(indicator.prox(x.copy(), 1.0)) - x)
    return distance <= _PROJECTION_ERROR * max(1.0, _largest(x))


def _largest(v: Vector) -> float:
    return abs(v.item(np.abs(v).argmax()))  # for few entries, `max` takes twice as long


class CheckedTerm:
    """A term as every solver calls it: safe, whatever it does with its arrays, and with the bounds.

    Attributes:
        l1: The weight of each variable if the term is `L1`, and otherwise None.
    """

    def __init__(self, term: Term, box: Box, n: int) -> None:
        self._term, self._box, self._n = term, box, n
        self.l1 = np.full(n, term.weight) if type(term) is L1 else None
        self._outputs: deque[bytes] = deque(maxlen=4)  # of the last calls of prox
        self._last: tuple[bytes, float | bool] = b"", 0.0  # the last x, and h there
        self._is_indicator, self._coarse_type = True, ""  # until its answers show otherwise
        self._witness: tuple[Vector, Vector, float] | None = None  # a first v, its prox, h there

    def __call__(self, x: Vector) -> float:
        """Return h(x). What the prox has just returned is in h's domain, however inexact it is."""
        if self.l1 is not None:
            is_outside = len(self._box.lower) and (self._box.project(x) != x).any()
            return math.inf if is_outside else float(np.abs(x) @ self.l1)
        if (data := x.tobytes()) != self._last[0]:  # a method and the test ask at the same points
            self._last = data, _number(self._term(x.copy()))
        value = self._last[1]
        if value is not False and value != math.inf:
            self._is_indicator &= value is True or value == 0
            return 0.0 if value is True else value
        if not (data in self._outputs or _is_own_projection(self._term, x)):
            return math.inf
        return 0.0 if self._is_indicator else term_value(self._term, self.prox(x, _TINY_STEP))

    def prox(self, v: Vector, step: float) -> Vector:
        """Return prox(v, step) in a new array, and leave v as it is."""
        if self.l1 is not None:  # entry by entry, the least within bounds is the least, clipped
            return self._box.project(self._term.prox(v, step))
        given = as_array(self._term.prox(np.array(v, np.float64), step), "What term.prox returns")
        if given.dtype.kind == "c":  # as from a Fourier transform
            given = np.real_if_close(given, 1e4 * max(1.0, np.abs(given).max()))
        if given.size != self._n or given.dtype.kind not in "biuf":
            raise InputError(
                f"What term.prox returns must have shape ({self._n},) like x, and hold real "
                f"numbers. It has the shape {given.shape} and the type {given.dtype}."
            )
        if given.itemsize < 8 and given.dtype.kind == "f":
            self._coarse_type = given.dtype.name
        x = given.astype(np.float64).ravel()
        self._outputs.append(x.tobytes())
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
        size, slope = _largest(x), self._slope(x, g)
        if size:
            found = self._near_mapping(x, g, _REACH * size / slope, size)
            if _largest(found[0]) <= _STILL * change:
                return found
            others = (self._near_mapping(x, g, reach * size / slope, size) for reach in _REACHES)
            rounding = EPSILON * size  # which hides a short step's move
            return min(found, *others, key=lambda pair: _largest(pair[0]) + rounding / pair[1])
        # 0 has no size. Many nonconvex terms hold x there until the step is long enough to leave.
        for t in np.array([1e-12, 1.0, 1e12] if change else [1e-12]) / slope:
            if (mapping := -self.prox(-t * g, t) / t).any():
                break
        return mapping, t

    def _slope(self, x: Vector, g: Vector) -> float:
        """Return how steep f or h is, where h's slope is judged by its value."""
        h, length = abs(self(x)), float(np.abs(x).sum())
        return max(_largest(g), h / length if length and h < math.inf else 0.0) or 1.0

    def _near_mapping(self, x: Vector, g: Vector, t: float, size: float) -> tuple[Vector, float]:
        """Return G and t, with t shortened while x moves far, as G is then small for any x."""
        for _ in range(_MOST_SHORTENINGS):
            distance = math.nan
            with suppress(Exception):  # the prox of a nonconvex term may refuse a long step
                distance = _largest(move := x - self.prox(x - t * g, t))
            if distance <= 3 * _REACH * size:
                return move / t, t
            t *= min(0.1, _REACH * size / distance) if distance < math.inf else 1e-3
        return (x - self.prox(x - t * g, t)) / t, t

    def check_near(self, x: Vector) -> None:
        """Refuse a term that changes from call to call, or whose own prox raises its value."""
        pattern = np.cos(np.arange(self._n) ** 2) * (_largest(x) or 1.0)
        for far in (x + 1e6 * pattern, x + 1e3 * pattern, x - 10 * pattern):
            try:
                with np.errstate(all="ignore"):
                    value = self(inside := self.prox(far, _TINY_STEP))
                    outside = min(self(inside + 1e-9 * (far - inside)), self(far))
            except Exception:  # it need not be defined so far away
                continue
            self._witness = far, inside, value
            if self._has_changed():
                raise InputError(f"{_CHANGING} Solve once for each setting, from the last x.")
            if math.inf > value > outside + 0.5 + 1e-6 * abs(outside):
                raise InputError(
                    f"term.prox raised the term's value from {outside:g} to {value:g}, which no "
                    "proximal operator does. If the term adds up indicators, as PyProximal's "
                    "VStack does, a True counts as 1. Let each give 0 inside its set and infinity "
                    "outside."
                )

    def _has_changed(self) -> bool:
        """Tell whether the term now gives other answers than at first."""
        if self._witness is None:
            return False
        v, first, value = self._witness
        again = self.prox(v, _TINY_STEP)
        if self._is_indicator:
            return _largest(again - first) > 0.01 * _largest(first)
        return abs(self(first) - value) > 1e-6 * abs(value)

    def flaw_near(self, x: Vector, g: Vector, tolerance: float) -> str:
        """Return a sentence on what is seen to be wrong with the term near x, or nothing.

        The tolerance is one that x has met, or 0 where the method is stuck.
        """
        if self.l1 is not None:
            return ""
        if self._has_changed():
            return _CHANGING
        if self._coarse_type and tolerance <= _COARSE * _largest(g):
            return f"term.prox computes in {self._coarse_type}, which has few digits."
        if is_stuck := not tolerance:
            steps = np.array([_REACH, 0.1, 1.0]) * (_largest(x) or 1.0) / self._slope(x, g)
        else:
            steps = np.array([self.gradient_mapping(x, g, math.inf)[1]])
        with suppress(Exception), np.errstate(all="ignore"):
            if shortfall := max(self._shortfall(x, g, t, is_stuck) for t in steps):
                knobs = [key for key in _ACCURACY_KEYS if hasattr(self._term, key)]
                return (
                    "term.prox(v, step) does not minimise term(x) + ‖x − v‖²/(2·step): near x, "
                    f"another point is lower by {shortfall:.2g}. Make the term's value and its "
                    f"prox agree.{f' Its {knobs[0]} sets its accuracy.' if knobs else ''}"
                )
        return ""

    def _shortfall(self, x: Vector, g: Vector, t: float, is_stuck: bool) -> float:
        """Return by how much a rival beats prox(v, t) for v = x − t·g, or 0 if that is harmless.

        Convex or not, the prox has the least h(z) + ‖z − v‖²/(2t) of all z. A shortfall matters
        beside that sum or, where the method is stuck, beside what the step gains.
        """
        v, pull = x - t * g, t * float(g @ g) / 2

        def cost(z: Vector) -> float:
            return self(z) + float((z - v) @ (z - v)) / (2 * t)

        own = cost(p := self.prox(v, t))
        gain = float((p - x) @ (p - x)) / (2 * t)
        if is_stuck and gain < 1e-22 * pull:  # the prox is at rest, so it is no obstacle
            return 0.0
        rivals = [cost(self.prox(v, c * t)) for c in (0.5, 0.98, 1.02, 2.0)]
        if is_stuck:  # a projection ignores its step, so it needs other rivals
            rivals += [cost(x), *(cost(self.prox(x - c * t * g, t)) for c in (0.5, 0.9, 1.1, 2.0))]
        harmless = 0.1 * gain if is_stuck else 1e-3 * pull
        shortfall = own - min(rivals)
        rounding = (_COARSE if self._coarse_type else 1e-12) * (abs(own) + pull)
        return shortfall if shortfall > harmless + rounding else 0.0


@compiled
def _l1_mapping(
    x: Vector, g: Vector, weights: Vector, lower: Vector, upper: Vector, out: Vector
) -> float:
    """Write L1's gradient mapping, in a form in which nothing cancels, and return its step."""
    t = max(_L1_REACH * largest(x) / max(largest(g), largest(weights), 1e-150), 1e-300)
    for i in range(len(x)):
        out[i] = clip(x[i] * (1 / t), g[i] - weights[i], g[i] + weights[i])
    for i in range(len(lower)):
        out[i] = clip(out[i], (x[i] - upper[i]) / t, (x[i] - lower[i]) / t)
    return t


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
