"""Finds what is wrong with a user's term: it changes, or its prox is not that of its value."""

import math
from contextlib import suppress

import numpy as np

from qterm.errors import InputError
from qterm.support.arrays import Vector
from qterm.terms import REACH, CheckedTerm, largest_entry

_COARSE = 1e-5  # the share of the gradient that a prox in float32 hides from the stopping test
_ACCURACY_KEYS = ("xtol", "niter", "maxiter", "max_iter", "tol")  # of iterative operators
_CHANGING = (
    "The term changes as its prox is called: it gave two answers for one point. qterm calls prox "
    "for its tests too, so it cannot follow a schedule."
)
_OTHER_SET = (
    "term.prox projects on another set than the one in which term(x) is True. Make the term's "
    "value and its prox agree."
)


class TermChecks:
    """Watches a term throughout one run. It blames the term only for what it has seen.

    Raises:
        InputError: If the term changes from call to call, or its own prox raises its value.
    """

    def __init__(self, term: CheckedTerm, x0: Vector) -> None:
        self._term = term
        self._witness: tuple[Vector, Vector, float] | None = None  # a far v, its prox, and h there
        pattern = np.cos(np.arange(len(x0)) ** 2) * (largest_entry(x0) or 1.0)
        for far in (x0 + 1e6 * pattern, x0 + 1e3 * pattern, x0 - 10 * pattern):
            try:
                with np.errstate(all="ignore"):
                    value = term(inside := term.nearest(far))
                    outside = min(term(inside + 1e-9 * (far - inside)), term(far))
                    self._witness = far, inside, term.answer(inside)
            except Exception:  # it need not be defined so far away
                continue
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
        """Tell whether the term's value, or else its set, is now another than at first."""
        if self._witness is None:
            return False
        v, first, value = self._witness
        with np.errstate(all="ignore"):
            again = self._term.nearest(v)
            if self._term.is_indicator:
                return largest_entry(again - first) > 0.01 * largest_entry(first)
            return abs(self._term.answer(first) - value) > 1e-6 * abs(value)

    def flaw_near(self, x: Vector, g: Vector, tolerance: float) -> str:
        """Return a sentence on what is seen to be wrong with the term near x, or nothing.

        The tolerance is one that x has met, or 0 where the method got no further.
        """
        term = self._term
        if self._has_changed():
            return _CHANGING
        if term.coarse_type and tolerance <= _COARSE * largest_entry(g):
            return f"term.prox computes in {term.coarse_type}, which has few digits."
        if is_stuck := not tolerance:
            steps = np.array([REACH, 0.1, 1.0]) * (largest_entry(x) or 1.0) / term.slope(x, g)
        else:
            steps = np.array([term.gradient_mapping(x, g, math.inf)[1]])
        with suppress(Exception), np.errstate(all="ignore"):
            if shortfall := max(self._shortfall(x, g, t, is_stuck) for t in steps):
                knobs = [key for key in _ACCURACY_KEYS if hasattr(term.given, key)]
                return (
                    "term.prox(v, step) does not minimise term(x) + ‖x − v‖²/(2·step): near x, "
                    f"another point is lower by {shortfall:.2g}. Make the term's value and its "
                    f"prox agree.{f' Its {knobs[0]} sets its accuracy.' if knobs else ''}"
                )
            if self._has_other_set(x, steps[0] * g):
                return _OTHER_SET
        return ""

    def _shortfall(self, x: Vector, g: Vector, t: float, is_stuck: bool) -> float:
        """Return by how much a rival beats prox(v, t) for v = x − t·g, or 0 if that is harmless.

        Convex or not, the prox has the least h(z) + ‖z − v‖²/(2t) of all z. A shortfall matters
        beside that sum or, where the method is stuck, beside what the step gains.
        """
        term, v, pull = self._term, x - t * g, t * float(g @ g) / 2

        def cost(z: Vector) -> float:
            return term(z) + float((z - v) @ (z - v)) / (2 * t)

        own = cost(p := term.prox(v, t))
        gain = float((p - x) @ (p - x)) / (2 * t)
        if is_stuck and gain < 1e-22 * pull:  # the prox is at rest, so it is no obstacle
            return 0.0
        rivals = [term.prox(v, c * t) for c in (0.5, 0.98, 1.02, 2.0)]
        if term(p) and p.any():  # a prox may ignore its step, and most penalties fall towards 0
            rivals.append(p - t * term(p) / (p @ p) * p)
        if is_stuck:  # a projection ignores its step too
            rivals += [x, *(term.prox(x - c * t * g, t) for c in (0.5, 0.9, 1.1, 2.0))]
        harmless = 0.1 * gain if is_stuck else 1e-3 * pull
        shortfall = own - min(map(cost, rivals))
        rounding = (_COARSE if term.coarse_type else 1e-12) * (abs(own) + pull)
        return shortfall if shortfall > harmless + rounding else 0.0

    def _has_other_set(self, x: Vector, move: Vector) -> bool:
        """Tell whether the prox moves a point that is said to be inside, or keeps one outside."""
        term, length = self._term, largest_entry(move)
        for z in (x - move, x + move) if length > 1e-3 * largest_entry(x) else ():
            is_inside, distance = term.answer(z), largest_entry(term.nearest(z) - z)
            if (is_inside is True and distance > length / 10) or (
                is_inside is False and not distance
            ):
                return True
        return False
