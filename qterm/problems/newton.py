"""The minimum of a regression's loss, by Newton's method on the weights that are not held at 0."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from qterm.problems.files.data_file import Rows
from qterm.support.arrays import Vector

_MOST_STEPS = 3000
_MOST_WORK = 3e11  # multiplications in dense products: some tens of seconds
_SPARSE_COST = 15  # of a multiplication in a sparse product, in those
_DENSE_SIZE = 2000  # the most weights whose Hessian is factorised
_MOST_CG_ITERATIONS = 2000


@np.errstate(all="ignore")
def least_value(
    fun: Callable[[Vector], tuple[float, Vector]],
    rows: Rows,
    curvatures: Callable[[Vector], Vector],
    l1: float,
    l2: float,
    floor: float = -np.inf,
) -> float | None:
    """The least of F = fun + l1·‖w‖₁, or None if it is not found.

    The Hessian of `fun` is rowsᵀ·diag(curvatures(rows·w))·rows + l2·I. The certificate is Newton's
    decrement r·H⁻¹r for the least subgradient r: near the minimum it is twice F − F*, whatever
    the features' units. A value below `floor` shows that there is no minimum.
    """

    def objective(w: Vector) -> tuple[float, Vector]:
        f, g = fun(w)
        least = np.where(w == 0, g - np.clip(g, -l1, l1), g + l1 * np.sign(w))
        return float(f + l1 * np.abs(w).sum()), least

    w = np.zeros(rows.shape[1])
    F, r = objective(w)
    first, hessian = F, _Hessian(rows, l2)
    for _ in range(_MOST_STEPS):
        if not (floor < F < np.inf and np.isfinite(r).all()) or hessian.work > _MOST_WORK:
            return None
        if not r.any():
            return F
        signs = np.where(w == 0, -np.sign(r), np.sign(w)) * (l1 > 0)
        waiting = np.flatnonzero((w == 0) & (signs != 0))
        # Freeing many weights at once would make the Hessian singular.
        held = waiting[np.argsort(-np.abs(r[waiting]))][10 + np.count_nonzero(w) // 4 :]
        free = np.setdiff1d(np.flatnonzero(signs) if l1 else np.arange(len(w)), held)
        hessian.move(curvatures(rows @ w), free)
        step = hessian.solve(-r, free)
        if step is not None and not len(held) and -r @ step <= 1e-15 * F + 1e-28 * first:
            return min(F, objective(w + step)[0])
        while step is not None and (wrong := (w == 0) & (step * signs < 0)).any():
            free = free[~wrong[free]]
            step = hessian.solve(-r, free)
        if step is None:
            return None

        # F is smooth as far as the first weight that reaches 0. Longer steps stop weights at 0.
        reach = np.where(step * signs < 0, -w / step, np.inf)
        t, rounding = 1.0, 1e-15 * np.sqrt(F * first)
        while True:
            trial = np.where(reach <= t, 0.0, w + t * step)
            F_trial, r_trial = objective(trial)
            hessian.work += 2 * hessian.product_cost
            if F_trial <= F + 1e-4 * min(float(r @ (trial - w)), 0) + rounding or not t > 1e-30:
                break
            t = max(t / 2 if t > 1e-3 else 0, reach.min()) if t > reach.min() else t / 2
        w, F, r = trial, F_trial, r_trial
    return None


class _Hessian:
    """Solves with the Hessian on some of the weights, and counts the work."""

    def __init__(self, rows: Rows, l2: float) -> None:
        self._rows, self._l2 = rows, l2
        self.product_cost = _SPARSE_COST * rows.size
        self.work = 0.0

    def move(self, curvatures: Vector, free: np.ndarray) -> None:
        self._free = free
        self._root = root = sparse.diags_array(np.sqrt(curvatures)) @ self._rows[:, free]
        if len(free) <= _DENSE_SIZE:
            is_sparse = sparse.issparse(root)
            self.work += root.size**2 / root.shape[0] * (_SPARSE_COST if is_sparse else 1)
            self._gram = (root.T @ root).toarray() if is_sparse else root.T @ root

    def solve(self, v: Vector, free: np.ndarray) -> Vector | None:
        """`free` is a part of the weights that `move` was given. The others stay 0."""
        among = np.searchsorted(self._free, free)
        solve = self._by_cholesky if len(self._free) <= _DENSE_SIZE else self._by_cg
        if (part := solve(v[free], among)) is None or not np.isfinite(part).all():
            return None
        step = np.zeros(len(v))
        step[free] = part
        return step

    def _by_cholesky(self, v: Vector, among: np.ndarray) -> Vector | None:
        H = self._gram[np.ix_(among, among)]
        diagonal = H.diagonal() + self._l2
        self.work += len(v) ** 3 / 3 + 100 * H.size
        for shift in (1e-14, 1e-12):  # dependent features make it singular
            np.fill_diagonal(H, np.where(diagonal > 0, (1 + shift) * diagonal, 1e-300))
            try:
                return scipy.linalg.cho_solve(scipy.linalg.cho_factor(H), v)
            except ValueError:
                continue
        return None

    def _by_cg(self, v: Vector, among: np.ndarray) -> Vector | None:
        root = self._root[:, among]
        diagonal = (root * root).sum(axis=0) + self._l2
        scales = np.where(diagonal > 0, diagonal, 1) ** -0.5

        def product(p: Vector) -> Vector:
            self.work += 2 * _SPARSE_COST * root.size
            return scales * (root.T @ (root @ (scales * p)) + self._l2 * scales * p)

        H = LinearOperator((len(v), len(v)), product, dtype=float)
        affordable = int(_MOST_WORK / (2 * _SPARSE_COST * (root.size + len(v))))
        x, failed = cg(H, scales * v, rtol=1e-8, maxiter=1 + min(affordable, _MOST_CG_ITERATIONS))
        return None if failed else scales * x
