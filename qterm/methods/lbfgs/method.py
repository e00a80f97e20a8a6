"""Limited-memory BFGS with bounds or a term.

A variable is free unless it is on a bound that g presses it against. The direction is d = −Hg on
the free variables, where H stands for the inverse Hessian. A line search goes along P(x + t·d),
where P projects on the bounds, and H learns from the step that it finds.

An L1 term is linear on each orthant. So the same steps minimise f + h, with the present orthant as
their bounds. Any other term has the steps of `proximal.py`.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from qterm.method.base import Method, Oracle
from qterm.methods.backtracking import Steps
from qterm.methods.lbfgs.inverse_hessian import InverseHessian, inverse_hessian
from qterm.methods.lbfgs.line_search import SEEN, WolfeSearch
from qterm.methods.lbfgs.proximal import proximal_iterates
from qterm.support.arrays import Vector
from qterm.support.jit import compiled, unchecked
from qterm.support.loops import size_bits

# An entry leaves 0 only if it has this share of the steepest such slope. Most others would return.
_STEEP = 0.7


class LBFGS(Method):
    """Limited-memory BFGS with a diagonal scaling, for smooth functions, bounds and terms.

    Args:
        memory: How many pairs of vectors it keeps. By default that is 20,000/n, from 6 to 100,
            and at most 30 with a term other than `L1`.

    >>> qterm.minimize(lambda x: (x @ x, 2 * x), [3, 4], jac=True, method=LBFGS(memory=5)).success
    True
    """

    name = "lbfgs"
    label = "L-BFGS"
    source = "Nocedal 1980; Gilbert and Lemaréchal 1989"
    proximal = takes_bounds = True
    _scales_variables = True

    memory: int | None = None

    def check(self) -> None:
        self.require("memory", self.memory is None or 1 <= self.memory <= 1000, "from 1 to 1000")

    def pairs(self, n: int) -> int:
        """Return how many pairs it keeps for n variables."""
        return self.memory or min(max(20_000 // n, 6), 100)

    def iterates(self, oracle: Oracle, x: Vector) -> Steps:
        if (weights := oracle.l1) is None:
            return proximal_iterates(oracle, x, self.memory or min(self.pairs(len(x)), 30))
        return _iterates(oracle, x, self.pairs(len(x)), weights)


def _iterates(oracle: Oracle, start: Vector, m: int, weights: Vector) -> Steps:
    # For few entries, `argmax` takes a fraction of the time of `max` or `any`.
    lower, upper, has_l1 = oracle.lower, oracle.upper, bool(weights[weights.argmax()])
    has_bounds = bool(lower[lower.argmax()] > -math.inf or upper[upper.argmin()] < math.inf)
    H, (x, g, new_x, new_g) = inverse_hessian(len(start), m, has_bounds or has_l1)
    if len(H.lower):
        H.lower[:], H.upper[:] = lower, upper
    orthant = _Orthant(oracle, weights, H.lower, H.upper) if has_l1 else None
    evaluate = orthant.evaluate if orthant else oracle.value_and_gradient
    seen = np.zeros(1, SEEN)
    trial_f = seen["f"]

    def evaluate_trial(*_: int) -> None:
        """Answer the compiled search, in whichever vectors are now new_x and new_g."""
        trial_f[0], new_g[:] = evaluate(new_x)

    search, step = WolfeSearch(id(evaluate_trial), H.lower, H.upper, seen), _compiled_step()
    x[:] = start
    f, g[:] = evaluate(x)
    least_f, least_g, noise = math.inf, math.inf, 0.0
    k = progressed_at = failures = 0
    while failures < 3 and k < 1.5 * progressed_at + 30:
        if orthant:
            orthant.enter(x, g)
        first_move = 3.0**-failures  # so that no search is made twice
        t, new_f, largest_g = step(H, search, x, f, g, new_x, new_g, first_move)
        if f < least_f - noise or largest_g < least_g / 2:
            least_f = f if f < least_f else least_f  # `min` is slow
            least_g = largest_g if largest_g < least_g else least_g
            progressed_at, failures = k, 0
        if t:
            yield new_x.copy(), t
            x, new_x, f, k = new_x, x, new_f, k + 1
        else:
            new_g[:] = evaluate(x)[1] if orthant else oracle.gradient(x)
            if np.array_equal(g, new_g):  # or else finite differences have been refined
                H.forget()
            failures, noise = failures + 1, seen["noise"][0]
        g, new_g = new_g, g
    return "Its steps no longer lower f or the gradient."


@compiled
def _step(
    H: InverseHessian,
    search: WolfeSearch,
    x: Vector,
    f: float,
    g: Vector,
    new_x: Vector,
    new_g: Vector,
    first_move: float,
) -> tuple[float, float, float]:
    """Search along −Hg and learn from the step. Return t, f⁺, and max |g| on the free variables."""
    largest_d, largest_g = H.set_direction(x, g, first_move)
    t, new_f, theta = search.along(H.d, largest_d, x, f, g, new_x, new_g)
    if theta:
        H.add_pair(x, new_x, g, new_g, theta)
    return t, new_f, largest_g


@functools.cache
def _compiled_step() -> Callable[..., tuple[float, float, float]]:
    H, (v, *_) = inverse_hessian(1, 1, True)
    return unchecked(_step, H, WolfeSearch(0, v, v, np.zeros(1, SEEN)), v, 0.0, v, v, v, 0.0)


class _Orthant:
    """The part of the problem's box in which x has given signs, so that L1 is linear."""

    def __init__(self, oracle: Oracle, weights: Vector, lower: Vector, upper: Vector) -> None:
        """Take the problem's bounds in two vectors, which will then hold the orthant's."""
        self._oracle, self._weights, self._lower, self._upper = oracle, weights, lower, upper
        self._box = np.array([lower, upper])
        self._slopes = np.zeros(len(weights))  # of L1

    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        """Return f + h, and its gradient on this orthant."""
        f, self._g = self._oracle.value_and_gradient(x)
        return f + self._oracle.term(x), self._g + self._slopes

    def enter(self, x: Vector, g: Vector) -> None:
        """Go over to the orthant of x, which was evaluated last, and set g to its gradient."""
        _choose_orthant(
            x, self._g, self._weights, self._box, self._lower, self._upper, self._slopes
        )
        np.add(self._g, self._slopes, g)


@compiled
def _choose_orthant(
    x: Vector, g: Vector, weights: Vector, box: Vector, lower: Vector, upper: Vector, slopes: Vector
) -> None:
    """Keep each sign of x, and let a 0 take the side on which f falls, if it falls steeply."""
    lowest, highest, steepest = box[0], box[1], 0
    for i in range(len(x)):
        is_positive = (x[i] > 0) | ((x[i] == 0) & (g[i] <= 0))
        slopes[i] = weights[i] if is_positive else -weights[i]
        has_room = (highest[i] > 0) if is_positive else (lowest[i] < 0)
        may_leave = (x[i] == 0) & (weights[i] > 0) & has_room
        steepest = max(steepest, size_bits(max(abs(g[i]) - weights[i], 0.0) * may_leave))
    least = _STEEP * np.int64(steepest).view(np.float64)
    for i in range(len(x)):
        is_held = (x[i] == 0) & (weights[i] > 0) & (abs(g[i]) - weights[i] < least)
        lower[i] = max(lowest[i], 0.0 if is_held | (slopes[i] > 0) else -math.inf)
        upper[i] = min(highest[i], 0.0 if is_held | (slopes[i] < 0) else math.inf)
