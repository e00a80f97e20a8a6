"""Limited-memory BFGS with bounds.

A variable is free unless it is on a bound that g presses it against. The direction is d = −Hg on
the free variables, where H stands for the inverse Hessian. A line search goes along P(x + t·d),
where P projects on the bounds, and H learns from the step that it finds.
"""

import math

import numpy as np

from qterm.method.base import Method, Oracle
from qterm.methods.backtracking import Steps
from qterm.methods.lbfgs.inverse_hessian import InverseHessian
from qterm.methods.lbfgs.line_search import WolfeSearch
from qterm.support.arrays import Vector


class LBFGS(Method):
    """Limited-memory BFGS with a diagonal scaling, for smooth functions with or without bounds.

    Args:
        memory: How many pairs of vectors it keeps. By default that is 20,000/n, from 6 to 100.

    >>> qterm.minimize(lambda x: (x @ x, 2 * x), [3, 4], jac=True, method=LBFGS(memory=5)).success
    True
    """

    name = "lbfgs"
    label = "L-BFGS"
    source = "Nocedal 1980; Gilbert and Lemaréchal 1989"
    takes_bounds = True
    _scales_variables = True

    memory: int | None = None

    def check(self) -> None:
        self.require("memory", self.memory is None or 1 <= self.memory <= 1000, "from 1 to 1000")

    def pairs(self, n: int) -> int:
        """Return how many pairs it keeps for n variables."""
        return self.memory or min(max(20_000 // n, 6), 100)

    def iterates(self, oracle: Oracle, x: Vector) -> Steps:
        lower, upper = oracle.lower, oracle.upper
        if lower.max() == -math.inf and upper.min() == math.inf:
            lower, upper = lower[:0], upper[:0]  # which spares the loops their tests
        H = InverseHessian(len(x), self.pairs(len(x)), lower, upper)
        search = WolfeSearch(oracle.value_and_gradient, lower, upper)
        f, g = oracle.value_and_gradient(x)
        least_f = least_g = math.inf
        k = progressed_at = failures = 0
        while failures < 3 and k < 1.5 * progressed_at + 30:
            d, largest_d, largest_g = H.direction(x, g, 3.0**-failures)  # no search is made twice
            if f < least_f - search.noise or largest_g < least_g / 2:
                least_f, least_g = min(f, least_f), min(largest_g, least_g)
                progressed_at, failures = k, 0
            step = search.along(d, largest_d, x, f, g)
            if step is None:
                last_g, g = g, oracle.gradient(x)  # finite differences may have been refined
                if np.array_equal(g, last_g):
                    H.forget()
                failures += 1
                continue
            if step.end_slope - step.slope > -1e-10 * step.slope:  # s·y is clearly positive
                H.add_pair(x, step.x, g, step.g, step.end_curvature())
            x, f, g, k = step.x, step.f, step.g, k + 1
            yield x, step.t
        return "Its steps no longer lower f or the gradient."
