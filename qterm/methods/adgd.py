"""Methods that fit their step to the curvature along the last one, with no search and no f."""

import math
from typing import ClassVar

from qterm.method import Method, Oracle
from qterm.methods.backtracking import LONGEST, Steps
from qterm.support.arrays import Vector, norm


class _Adaptive(Method):
    """These methods take x ← prox(x − αg, α) and α ← θα, for one gradient an iteration."""

    _first_theta: ClassVar[float]

    first_step: float = 1e-3

    def check(self) -> None:
        self.require("first_step", 0 < self.first_step < LONGEST, f"between 0 and {LONGEST}")

    def _next_theta(self, theta: float, step: float, s: Vector, y: Vector) -> float:
        """Return the next α over the last, which changed x by s and the gradient by y."""
        raise NotImplementedError

    def iterates(self, oracle: Oracle, x: Vector) -> Steps:
        step, theta, g = self.first_step, self._first_theta, oracle.gradient(x)
        while step < LONGEST:
            new = oracle.prox(x - step * g, step)
            yield new, step
            new_g = oracle.gradient(new)
            theta = self._next_theta(theta, step, new - x, new_g - g)
            x, g, step = new, new_g, theta * step
        return "No step changes the gradient."


def _lipschitz(s: Vector, y: Vector) -> float:
    """Return ‖y‖/‖s‖, or 0 for a step that was lost in rounding, so that the next is longer."""
    return norm(y) / size if (size := norm(s)) else 0.0


def _inverse_root(value: float) -> float:
    """Return 1/√[value]₊, where 1/0 is infinite."""
    return 1 / math.sqrt(value) if value > 0 else math.inf


class AdGD(_Adaptive):
    """Adaptive gradient descent without descent: x ← x − αg.

    The next α is min(√(1 + θ)·α, ‖s‖/(2‖y‖)), where s and y are the last changes in x and in the
    gradient, and θ is α over the α before. θ is infinite at first. If y is then 0 too, α doubles.

    Args:
        first_step: The first α. Nothing limits the growth of the second, so it can be tiny.

    >>> square = lambda x: (x @ x, 2 * x)
    >>> qterm.minimize(square, [3.0], jac=True, method=AdGD(first_step=0.1), maxiter=3).stepsizes
    array([0.1 , 0.25, 0.25])
    """

    name = "adgd"
    source = "Malitsky and Mishchenko (2020), Algorithm 1"
    _first_theta = math.inf

    first_step: float = 1e-10

    def _next_theta(self, theta: float, step: float, s: Vector, y: Vector) -> float:
        if reach := step * _lipschitz(s, y):
            return min(math.sqrt(1 + theta), 1 / (2 * reach))
        return math.sqrt(1 + theta) if theta < math.inf else 2.0


class AdProxGD(_Adaptive):
    """Adaptive proximal gradient descent: x ← prox(x − αg, α).

    The next α is α·min(√(2/3 + θ), 1/√[2α²‖y‖²/‖s‖² − 1]₊), where s and y are the last changes in x
    and in the gradient, and θ is α over the α before, or 1/3 at first.

    Args:
        first_step: The first α, best near 1/L. Its authors find one by a search.

    >>> square = lambda x: (x @ x, 2 * x)
    >>> qterm.minimize(square, [3.0], jac=True, method=AdProxGD(), term=qterm.L1(1)).x
    array([0.])
    """

    name = "adproxgd"
    source = "Malitsky and Mishchenko (2024), Algorithm 3"
    proximal = True
    _first_theta = 1 / 3

    def _next_theta(self, theta: float, step: float, s: Vector, y: Vector) -> float:
        reach = step * _lipschitz(s, y)
        return min(math.sqrt(2 / 3 + theta), _inverse_root(2 * reach * reach - 1))


class AdaPGM(_Adaptive):
    """The adaptive proximal gradient method: x ← prox(x − αg, α).

    The next α is α·min(√(1 + θ), 1/(2√[α·(α·y·y − s·y)/s·s]₊)), where s and y are the last changes
    in x and in the gradient, and θ is α over the α before, or 1 at first.

    Args:
        first_step: The first α, best near 1/L.

    >>> square = lambda x: (x @ x, 2 * x)
    >>> qterm.minimize(square, [3.0], jac=True, method=AdaPGM(), term=qterm.L1(1)).x
    array([0.])
    """

    name = "adapgm"
    label = "adaPGM"
    source = "Latafat, Themelis, Stella and Patrinos (2023)"
    proximal = True
    _first_theta = 1.0

    def _next_theta(self, theta: float, step: float, s: Vector, y: Vector) -> float:
        excess = float(step * (step * (y @ y) - s @ y) / ss) if (ss := s @ s) else 0.0
        return min(math.sqrt(1 + theta), _inverse_root(excess) / 2)
