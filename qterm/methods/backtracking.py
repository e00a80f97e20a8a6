"""The search along the proximal path that `Armijo`, `FISTA` and `SpaRSA` share."""

import sys
from collections.abc import Generator, Iterator
from typing import TypeAlias

from qterm.method import Oracle
from qterm.support.arrays import Vector

# Iterates with their stepsizes, and in the end the reason for giving up.
Steps: TypeAlias = Generator[tuple[Vector, float], None, str]

# A test of decrease allows this much of |f|. Near a minimum, noise would otherwise fail good steps.
ROUNDING = 10 * sys.float_info.epsilon
SHORTEST, LONGEST = 1e-100, 1e100  # stepsizes whose squares are in range
NO_STEP = "No step passed its test of decrease."


def trials(
    oracle: Oracle, x: Vector, g: Vector, step: float, shrink: float
) -> Iterator[tuple[Vector, float]]:
    """Yield prox(x − αg, α) and α, from α = `step` down, until the step no longer moves x."""
    yield oracle.prox(x - step * g, step), step
    while (step := step * shrink) > SHORTEST:
        new = oracle.prox(x - step * g, step)
        if (new == x).all():
            return
        yield new, step


def backtrack(
    oracle: Oracle, x: Vector, f: float, g: Vector, step: float, shrink: float
) -> tuple[Vector, float] | None:
    """Return the first x + d with f(x + d) ≤ f + g·d + d·d/(2α), and its α. NaN never passes."""
    for new, alpha in trials(oracle, x, g, step, shrink):
        d = new - x
        if oracle.value(new) <= f + g @ d + d @ d / (2 * alpha) + ROUNDING * abs(f):
            return new, alpha
    return None
