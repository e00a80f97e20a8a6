"""The spectral projected gradient method."""

import math
from typing import ClassVar

from qterm.method.point import Point, Secant
from qterm.method.stepper import LineSearchMethod, Stepper


class SPG(LineSearchMethod):
    """The spectral projected gradient method: BB1 steps, projected on the bounds, under GLL.

    Its constants are those of its authors' code.

    >>> qterm.minimize(lambda x: (x @ x, 2 * x), [3.0], jac=True, method=SPG()).success
    True
    """

    source = "Birgin, Martínez and Raydan (2000), as in their code of 2008"
    default_memory: ClassVar[int] = 100
    default_maxiter: ClassVar[int] = 50_000

    def stepper(self) -> Stepper:
        return SPGStepper()


class SPGStepper(Stepper):
    """This stepper chooses SPG's stepsizes, and backtracks as its authors do."""

    _SHORTEST, _LONGEST = 1e-30, 1e30
    reads_y = False

    def begin(self, point: Point, first_step: float | None = None) -> None:
        is_huge = point.scale() >= 1e15  # so that its own first step would not move x
        super().begin(point, first_step or (None if is_huge else 1 / point.largest))

    def restart(self, guess: float) -> None:
        self._alpha = min(max(guess, self._SHORTEST), self._LONGEST)

    def stepsize(self, point: Point) -> float:
        return self._alpha

    def record(self, alpha: float, t: float, secant: Secant) -> None:
        self.restart(secant.ss / secant.sy if 0 < secant.sy < math.inf else self._LONGEST)

    def backtrack(self, t: float, interpolated: float) -> float:
        return interpolated if t > 0.1 and 0.1 <= interpolated <= 0.9 * t else t / 2
