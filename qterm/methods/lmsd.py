"""Fletcher's limited memory steepest descent.

It is usually written with the last m gradients G as vectors. On a quadratic their inner products
follow from the moments and the stepsizes, so this version stores no vectors.
"""

import math

import numpy as np

from qterm.rule import History, Rule, Step, state
from qterm.support.arrays import Vector

_LONGEST_MEMORY = 32  # GᵀG is singular in double precision well before this


class LMSD(Rule):
    """Limited memory steepest descent: sweeps of reciprocal Ritz values, shortest step first.

    Args:
        m: The most gradients that a sweep is made from, up to 32.

    >>> qterm.solve([[4, 1], [1, 3]], [6, 7], method=LMSD(m=3)).converged
    True
    """

    source = "Fletcher 2012"

    m: int = 5
    ritz: Vector = state(np.zeros(_LONGEST_MEMORY))  # ascending
    left: int = state(0)  # how many of them this sweep has yet to use
    rise: float = state(0.0)  # of f, since the sweep began

    def check(self) -> None:
        self.require("m", 1 <= self.m <= _LONGEST_MEMORY, f"from 1 to {_LONGEST_MEMORY}")

    def stepsize(self, now: Step, past: History) -> float:
        if now.k == 0:
            return now.sd
        if self.left == 0 or now.c0 > past[-1].c0:
            self.rise = 0.0
            recent = past[max(0, now.k - self.m) :]
            self.left = ritz_values(_gram(now, recent), recent.alpha, self.ritz)
        if self.left == 0:
            now.fell_back = True
            return now.sd
        self.left -= 1
        alpha = 1 / self.ritz[self.left]
        self.rise += alpha * (alpha * now.c1 / 2 - now.c0)
        if self.rise > 0:  # known in advance here, so there is no step to undo
            self.left = 0
            return now.sd
        return alpha


def ritz_values(gram: Vector, stepsizes: Vector, out: Vector) -> int:
    """Write the positive Ritz values to `out`, from [G g]ᵀ[G g], and return their count."""
    factor = np.zeros_like(gram)
    oldest = 0
    while not _cholesky(gram, oldest, factor):
        oldest += 1
    # [R r]·J·R⁻¹ is tridiagonal, and its lower part needs only two diagonals of [R r].
    size = len(stepsizes) - oldest
    tridiagonal = np.zeros((size, size))
    for row in range(size):
        i = oldest + row
        tridiagonal[row, row] = (1 - factor[i, i + 1] / factor[i, i]) / stepsizes[i]
        if row > 0:
            below = -factor[i, i] / (factor[i - 1, i - 1] * stepsizes[i - 1])
            tridiagonal[row, row - 1] = tridiagonal[row - 1, row] = below
            tridiagonal[row, row] -= below * factor[i - 1, i] / factor[i, i]
    count = 0
    for value in np.linalg.eigvalsh(tridiagonal):
        if value > 0:
            out[count] = value
            count += 1
    return count


def _gram(now: Step, recent: History) -> Vector:
    """Return the upper triangle of [G g]ᵀ[G g], from A g_i = (g_i − g_{i+1})/α_i and A = Aᵀ."""
    size = len(recent)
    gram = np.zeros((size + 1, size + 1))
    gram[size, size] = now.c0
    for j in range(size):
        alpha = recent[j].alpha
        gram[j, j] = recent[j].c0
        gram[j, j + 1] = recent[j].c0 - alpha * recent[j].c1
        for i in range(j):
            gram[i, j + 1] = gram[i, j] - alpha / recent[i].alpha * (gram[i, j] - gram[i + 1, j])
    return gram


def _cholesky(gram: Vector, oldest: int, factor: Vector) -> bool:
    """Write [R r] with RᵀR = GᵀG and Rᵀr = Gᵀg, from `oldest` on. Return whether R exists."""
    for i in range(oldest, len(gram) - 1):
        for j in range(i, len(gram)):
            rest = gram[i, j]
            for above in range(oldest, i):
                rest -= factor[above, i] * factor[above, j]
            if i == j and not rest > 0:
                return False
            factor[i, j] = math.sqrt(rest) if i == j else rest / factor[i, i]
    return True
