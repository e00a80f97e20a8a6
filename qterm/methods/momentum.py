"""Methods with momentum: FISTA, the heavy ball and Adam."""

import itertools
import math

import numpy as np

from qterm.method import Iterates, Method, Oracle, Unsuited
from qterm.methods.backtracking import NO_STEP, Steps, backtrack
from qterm.support.arrays import Vector
from qterm.support.jit import compiled


@compiled
def _descend(y: Vector, step: float, g: Vector) -> None:
    """Set g ← y − step·g, in one pass."""
    for i in range(len(y)):
        g[i] = y[i] - step * g[i]


@compiled
def _extrapolate(new: Vector, beta: float, x: Vector, y: Vector) -> None:
    """Set y ← new + β·(new − x), in one pass."""
    for i in range(len(x)):
        y[i] = new[i] + beta * (new[i] - x[i])


class FISTA(Method):
    """The accelerated proximal gradient method. With no term it is Nesterov's.

    From y = x and t = 1, it takes x⁺ = prox(y − α∇f(y), α), t⁺ = (1 + √(1 + 4t²))/2 and
    y ← x⁺ + (t − 1)/t⁺·(x⁺ − x). α is 1/L. Where L is not known, α is halved as in `Armijo`, and
    never grows. f must be defined at y, which may be outside the bounds.

    Args:
        step: A fixed α, in place of 1/L.
        first_step: Backtrack from this α, even where L is known. Without L the default is 1.
        restart: Whether to set t = 1 when (y − x⁺)·(x⁺ − x) > 0, after O'Donoghue and Candès.
        extrapolated: Whether the iterates are the points y, as in some codes of Nesterov's method.

    >>> square = lambda x: (x @ x, 2 * x)
    >>> qterm.minimize(square, [3.0], jac=True, method=FISTA(), term=qterm.L1(1), L=2).x
    array([0.])
    """

    source = "Beck and Teboulle (2009), after Nesterov (1983)"
    proximal = True

    step: float | None = None
    first_step: float | None = None
    restart: bool = False
    extrapolated: bool = False

    def check(self) -> None:
        self.require("step", self.step is None or self.step > 0, "positive")
        self.require("first_step", self.first_step is None or self.first_step > 0, "positive")
        self.require("first_step", not (self.step and self.first_step), "unset with a fixed step")

    def iterates(self, oracle: Oracle, x: Vector) -> Steps:
        is_fixed = self.step or (not self.first_step and oracle.knows("L"))
        step = (self.step or 1 / oracle.L) if is_fixed else (self.first_step or 1.0)
        y, t = x.copy(), 1.0
        while True:
            if is_fixed:
                _descend(y, step, v := oracle.gradient(y))
                new = oracle.prox(v, step)
            else:
                f, g = oracle.value_and_gradient(y)
                if not (math.isfinite(f) and np.isfinite(g).all()):
                    return "Its momentum led to a point where f or the gradient is not finite."
                if not (found := backtrack(oracle, y, f, g, step, 0.5)):
                    return NO_STEP
                new, step = found
            if self.restart and (y - new) @ (new - x) > 0:
                t = 1.0
            next_t = (1 + math.sqrt(1 + 4 * t * t)) / 2
            _extrapolate(new, (t - 1) / next_t, x, y)
            x, t = new, next_t
            if self.extrapolated and oracle.term(y) == math.inf:
                raise Unsuited("fista's extrapolated points leave the bounds or the term's set.")
            yield y if self.extrapolated else x, step


class HeavyBall(Method):
    """The heavy ball: x ← x − αg + β·(x − the x before).

    The defaults are the best on a quadratic, and need L and a positive mu. On other functions
    they can cycle.

    Args:
        step: α. By default 4/(√L + √mu)².
        momentum: β. By default ((√L − √mu)/(√L + √mu))².

    >>> qterm.minimize(lambda x: (x @ x, 2 * x), [3.0], jac=True, method=HeavyBall(), L=2, mu=2).nit
    1
    """

    label = "Heavy ball"
    source = "Polyak (1964)"

    step: float | None = None
    momentum: float | None = None

    def check(self) -> None:
        self.require("step", self.step is None or self.step > 0, "positive")
        self.require("momentum", 0 <= (self.momentum or 0) < 1, "at least 0 and below 1")

    def iterates(self, oracle: Oracle, x: Vector) -> Iterates:
        step, momentum = self.step, self.momentum
        if step is None or momentum is None:
            high, low = math.sqrt(oracle.L), math.sqrt(oracle.mu)
            if low == 0:
                raise Unsuited(
                    "heavy_ball's defaults do not converge where mu is 0. Give it a step and a "
                    "momentum."
                )
            step = 4 / (high + low) ** 2 if step is None else step
            momentum = ((high - low) / (high + low)) ** 2 if momentum is None else momentum
        before = x
        while True:
            x, before = x - step * oracle.gradient(x) + momentum * (x - before), x
            yield x, step


class Adam(Method):
    """Adam on full gradients: x ← x − α·m/(√v + ε), entry by entry.

    m and v are moving averages of g and g², corrected for their start at zero. With a fixed α it
    need not converge, so compare it under a budget.

    Args:
        step: α, which is about how far an entry of x moves in one iteration.
        beta1, beta2: The weights of the past in m and in v.
        epsilon: ε.

    >>> square = lambda x: (x @ x, 2 * x)
    >>> qterm.minimize(square, [3.0], jac=True, method=Adam(step=0.5), maxiter=1).x
    array([2.5])
    """

    source = "Kingma and Ba (2015)"
    _scales_variables = True

    step: float = 1e-3
    beta1: float = 0.9
    beta2: float = 0.999
    epsilon: float = 1e-8

    def check(self) -> None:
        self.require("step", self.step > 0, "positive")
        self.require("beta1", 0 <= self.beta1 < 1, "at least 0 and below 1")
        self.require("beta2", 0 <= self.beta2 < 1, "at least 0 and below 1")
        self.require("epsilon", self.epsilon > 0, "positive")

    def iterates(self, oracle: Oracle, x: Vector) -> Iterates:
        m = v = np.zeros(len(x))
        for k in itertools.count(1):
            g = oracle.gradient(x)
            m = self.beta1 * m + (1 - self.beta1) * g
            v = self.beta2 * v + (1 - self.beta2) * g * g
            mean, square = m / (1 - self.beta1**k), v / (1 - self.beta2**k)
            x = x - self.step * mean / (np.sqrt(square) + self.epsilon)
            yield x, self.step
