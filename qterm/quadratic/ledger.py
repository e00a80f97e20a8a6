"""What a comparison charges a rule on Ax = b: the products that its own steps need.

Those are one for each step, one for each gradient that a cycle begins from, and those that bound
the spectrum. The products that test an iterate are free, as they are for a `Method`.
"""

import numpy as np

from qterm.support.arrays import Records, Vector
from qterm.support.jit import compiled


class Ledger:
    """The products charged to one start and, under a budget, what each step did to f."""

    def __init__(self, products: int, per_step: int, follows_f: bool) -> None:
        self.products, self._per_step, self._follows_f = products, per_step, follows_f
        self.returned = 0  # the iteration whose x is the result
        self._totals = [np.zeros(1)]  # the products at each iterate
        self._changes = [np.zeros(0)]

    def steps_within(self, most_products: int) -> int:
        """Return how many steps the next cycle can afford."""
        return max(most_products - self.products - 1, 0) // self._per_step

    def add_cycle(self, steps: Records, f_unit: float) -> None:
        if self._follows_f:
            self._totals.append(self.products + 1 + self._per_step * np.arange(1.0, len(steps) + 1))
            _changes_of_f(steps, changes := np.empty(len(steps)))
            self._changes.append(changes * f_unit)
        self.products += 1 + self._per_step * len(steps) if len(steps) else 0

    def reached_after(self, rounding: float) -> int:
        """Return the products spent when f first came within this much of its final value."""
        changes = np.concatenate(self._changes)[: self.returned]
        to_come = np.append(np.cumsum(changes[::-1])[::-1], 0.0)  # small terms first
        return int(np.concatenate(self._totals)[np.argmax(abs(to_come) <= rounding)])


@compiled
def _changes_of_f(steps: Records, changes: Vector) -> None:
    """Find each step's change in f from the moments alone, along p = Mg + β·(the last p)."""
    slope = curvature = mixed = 0.0  # g·p, p·Ap and Mg·Ap
    for k, now in enumerate(steps):
        last, beta = steps[k - 1], now.momentum
        if beta == 0:
            slope, curvature, mixed = now.c0, now.c1, now.c1
        else:
            with_last = (last.c0 - now.c0) / last.alpha - mixed  # Mg·A(the last p)
            slope = now.c0 + beta * (slope - last.alpha * curvature)
            mixed = now.c1 + beta * with_last
            curvature = now.c1 + beta * (2 * with_last + beta * curvature)
        changes[k] = now.alpha * (now.alpha * curvature / 2 - slope)
