"""Fletcher's limited memory steepest descent, from stored gradients.

The rule in `qterm.methods` finds their inner products from moments, as only a quadratic allows.
"""

import math
from collections import deque

import numpy as np

from qterm.method.point import Point, Secant
from qterm.method.stepper import Stepper
from qterm.methods.lmsd import ritz_values
from qterm.smooth.monitor import Monitor
from qterm.support.arrays import Indices, Vector, scale_for


class LMSDStepper(Stepper):
    """Sweeps of reciprocal Ritz values, shortest step first.

    Within a sweep f must stay below its value at the start. A backtrack ends the sweep, and so
    does a gradient that grows. Variables that a bound holds are left out of the Ritz values.
    """

    def __init__(self, m: int, monitor: Monitor) -> None:
        self._monitor = monitor
        self._gradients: deque[Vector] = deque(maxlen=m + 1)
        self._stepsizes: deque[float] = deque(maxlen=m)

    def begin(self, point: Point, first_step: float | None = None) -> None:
        super().begin(point, first_step)
        is_exact = self._monitor.objective.has_hessp and not first_step
        secant = self._monitor.curvature(self._safe_step) if is_exact else None
        if secant and secant.shows_curvature():
            self.restart(secant.ss / secant.sy)

    def restart(self, guess: float) -> None:
        self._gradients.clear()
        self._stepsizes.clear()
        self._sweep: list[float] = []  # the steps to come, last first
        self._safe_step, self._last_squared = guess, math.inf

    def stepsize(self, point: Point) -> float:
        g, held = self._monitor.objective.gradient_for_rule(point)
        self._gradients.append(g)
        if not self._sweep or point.free_squared > self._last_squared:
            self.ceiling = point.f + point.h
            self._sweep = self._ritz_steps(point, held) or [self._safe_step]
        self._last_squared = point.free_squared
        return self._sweep.pop()

    def _ritz_steps(self, point: Point, held: Indices) -> list[float]:
        if not self._stepsizes:
            return []
        gradients = np.array(self._gradients)
        gradients *= scale_for(point.largest)
        gradients[:, held] = 0.0
        ritz = np.zeros(len(self._stepsizes))
        with np.errstate(all="ignore"):
            try:
                count = ritz_values(gradients @ gradients.T, np.array(self._stepsizes), ritz)
            except np.linalg.LinAlgError:
                count = 0
            steps = [step for step in (1 / ritz[:count]).tolist() if 0 < step < math.inf]
        if not steps:
            self.fallbacks += 1
        return steps

    def record(self, alpha: float, t: float, secant: Secant) -> None:
        if not secant.shows_curvature():
            self.restart_after(t * alpha, secant)
            return
        self._stepsizes.append(t * alpha)
        self._safe_step = secant.ss / secant.sy
        if t < 1:
            self._sweep.clear()

    def backtrack(self, t: float, interpolated: float) -> float:
        """Prefer the interpolated step. On a quadratic it is SD's, which the method prescribes."""
        if t == 1 and 1e-6 <= interpolated <= 0.5:
            return interpolated
        return super().backtrack(t, interpolated)
