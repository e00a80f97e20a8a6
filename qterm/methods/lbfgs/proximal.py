"""Proximal L-BFGS, for a term that is known only by its value and its prox.

Each step roughly minimises the model g·s + s·Bs/2 + h(x + s), with no call of f. B is the BFGS
matrix in the compact form of Byrd, Nocedal and Schnabel (1994). A step that fails is damped, by
adding a multiple of I to B, and not shortened: a point between two of a nonconvex set is outside.
"""

import math
from collections import deque

import numpy as np

from qterm.method.base import Oracle
from qterm.methods.backtracking import NO_STEP, Steps
from qterm.support.arrays import Vector, norm

_MODEL_STEPS, _MODEL_ACCURACY = 20, 0.1
_TRIALS = 50
_HIDDEN = 1e-6  # a rise of this share of f + h may be an error of f or of the prox


def proximal_iterates(oracle: Oracle, x: Vector, pairs: int) -> Steps:
    """Yield the iterates from x, with B made of so many pairs."""
    (f, g), h = oracle.value_and_gradient(x), oracle.term(x)
    slope = max(np.abs(g).max(), abs(h) / (np.abs(x).sum() or math.inf)) or 1.0
    sigma = slope / max(np.abs(x).max() / 100, 1.0)
    B = _Hessian(len(x), pairs, sigma)
    while True:
        damping = 0.0
        for _ in range(_TRIALS):
            new, promise, curvature = _minimise_model(oracle, x, g, B, damping)
            if not (s := new - x).any():
                return "Its model is least where it stands."
            (new_f, new_g), new_h = oracle.value_and_gradient(new), oracle.term(new)
            y, rise = new_g - g, new_f + new_h - f - h
            surprise = (float(s @ y) - curvature) / 2  # by the slopes, which rounding spares
            is_hidden = rise <= _HIDDEN * (abs(f) + abs(h)) and promise + surprise < 0
            if math.isfinite(surprise) and (rise <= 1e-4 * promise or is_hidden):
                break
            stiffness = min(2 * surprise, 10 * curvature) if surprise < math.inf else 10 * curvature
            damping += max(stiffness, curvature) / float(s @ s)
        else:
            return NO_STEP
        yield new, math.nan
        B.sigma += damping
        B.add_pair(s, y)
        x, f, g, h = new, new_f, new_g, new_h


class _Hessian:
    """B = σI + UᵀU − VᵀV, which BFGS makes of σI with the last pairs."""

    def __init__(self, n: int, m: int, sigma: float) -> None:
        self.sigma = sigma
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=m)
        self._rows, self._signs = np.zeros((0, n)), np.zeros(0)  # U over V

    def times(self, s: Vector, damping: float) -> Vector:
        return (self.sigma + damping) * s + (self._signs * (self._rows @ s)) @ self._rows

    def add_pair(self, s: Vector, y: Vector) -> None:
        """Learn from a step. Where f did not curve upwards along it, forget, and go further."""
        s, y = s / (length := norm(s)), y / length
        if s @ y > 1e-10 * max(norm(y), self.sigma):
            self._pairs.append((s, y))
            self.sigma = norm(y[s != 0])
        else:
            self.sigma /= 4
            self._pairs.clear()
            self._rows, self._signs = self._rows[:0], self._signs[:0]
        while self._pairs:
            S, Y = np.array(self._pairs).swapaxes(0, 1)
            U = Y / np.sqrt(np.einsum("ij,ij->i", S, Y))[:, None]
            L = np.tril(S @ U.T, -1)
            try:
                root = np.linalg.cholesky(self.sigma * (S @ S.T) + L @ L.T)
            except np.linalg.LinAlgError:
                self._pairs.popleft()
                continue
            self._rows = np.vstack([U, np.linalg.inv(root) @ (self.sigma * S + L @ U)])
            self._signs = np.repeat([1.0, -1.0], len(S))
            return


def _minimise_model(
    oracle: Oracle, x: Vector, g: Vector, B: _Hessian, damping: float
) -> tuple[Vector, float, float]:
    """Return x + s, the model's change and s·Bs, after proximal steps by the rule ABBbon.

    A step d of stepsize α changes the model by at most d·Bd/2 − d·d/α if h is convex. That bound
    stands for the change, so h is never evaluated, and no error in it can end the search.
    """
    z, slope, alpha, tau = x, g, 1 / (B.sigma + damping), 0.5
    changes, shorts = [0.0], deque[float](maxlen=3)
    best, enough = (x, 0.0, g), math.nan
    for _ in range(_MODEL_STEPS):
        new = oracle.prox(z - alpha * slope, alpha)
        y = B.times(d := new - z, damping)
        dd, dy = float(d @ d), float(d @ y)
        if not dy > 0:
            break
        if (change := changes[-1] + dy / 2 - dd / alpha) > max(changes[-10:]) - 1e-4 * dd / alpha:
            alpha = min(alpha / 2, dd / dy)
            continue
        z, slope = new, slope + y
        if change < best[1]:
            best = z, change, slope
        if len(changes) == 1:
            enough = _MODEL_ACCURACY * math.sqrt(dd) / alpha
        changes.append(change)
        if norm(y - d / alpha) <= enough:  # a subgradient of the model at z
            break
        y *= d != 0
        bb1, bb2 = dd / dy, dy / float(y @ y)
        shorts.append(bb2)
        alpha, tau = (min(shorts), 0.9 * tau) if bb2 < tau * bb1 else (bb1, 1.1 * tau)
    z, change, slope = best
    return z, change, float((z - x) @ (slope - g))
