"""Limited-memory BFGS with bounds or a term.

A variable is free unless it is on a bound that g presses it against. The direction is d = −Hg on
the free variables, where H stands for the inverse Hessian. A line search goes along P(x + t·d),
where P projects on the bounds, and H learns from the step that it finds.

An L1 term is linear on each orthant. So the same steps minimise f + h, with the present orthant as
their bounds. Any other term has the steps of `proximal.py`.
"""

import math

import numpy as np

from qterm.method.base import Method, Oracle
from qterm.methods.backtracking import Steps
from qterm.methods.lbfgs.inverse_hessian import InverseHessian
from qterm.methods.lbfgs.line_search import WolfeSearch
from qterm.methods.lbfgs.proximal import proximal_iterates
from qterm.support.arrays import Vector
from qterm.support.jit import compiled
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
            return (
                yield from proximal_iterates(oracle, x, self.memory or min(self.pairs(len(x)), 30))
            )
        lower, upper, evaluate = oracle.lower, oracle.upper, oracle.value_and_gradient
        # For few entries, `argmax` takes a fraction of the time of `max` or `any`.
        if orthant := _Orthant(oracle, weights) if weights[weights.argmax()] else None:
            lower, upper, evaluate = orthant.lower, orthant.upper, orthant.evaluate
        elif lower[lower.argmax()] == -math.inf and upper[upper.argmin()] == math.inf:
            lower, upper = lower[:0], upper[:0]  # which spares the loops their tests
        H = InverseHessian(len(x), self.pairs(len(x)), lower, upper)
        search = WolfeSearch(evaluate, lower, upper)
        f, g = evaluate(x)
        least_f = least_g = math.inf
        k = progressed_at = failures = 0
        while failures < 3 and k < 1.5 * progressed_at + 30:
            g = orthant.enter(x) if orthant else g
            d, largest_d, largest_g = H.direction(x, g, 3.0**-failures)  # no search is made twice
            if f < least_f - search.noise or largest_g < least_g / 2:
                least_f = f if f < least_f else least_f
                least_g = largest_g if largest_g < least_g else least_g
                progressed_at, failures = k, 0
            step = search.along(d, largest_d, x, f, g)
            if step is None:
                # Finite differences may have been refined.
                last_g, g = g, evaluate(x)[1] if orthant else oracle.gradient(x)
                if np.array_equal(g, last_g):
                    H.forget()
                failures += 1
                continue
            new_x, f, new_g, t, theta = step
            yield new_x, t
            if theta:
                H.add_pair(x, new_x, g, new_g, theta)
            x, g, k = new_x, new_g, k + 1
        return "Its steps no longer lower f or the gradient."


class _Orthant:
    """The part of the problem's box in which x has given signs, so that L1 is linear."""

    def __init__(self, oracle: Oracle, weights: Vector) -> None:
        self._oracle, self._weights = oracle, weights
        self._box = np.array([oracle.lower, oracle.upper])
        self.lower, self.upper = self._box.copy()
        self._slopes = np.zeros(len(weights))  # of L1

    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        """Return f + h, and its gradient on this orthant."""
        f, self._g = self._oracle.value_and_gradient(x)
        return f + self._oracle.term(x), self._g + self._slopes

    def enter(self, x: Vector) -> Vector:
        """Go over to the orthant of x, which was evaluated last, and return the gradient there."""
        _choose_orthant(x, self._g, self._weights, self._box, self.lower, self.upper, self._slopes)
        return self._g + self._slopes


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
