"""L, mu and the minimum of a quadratic or a regression. Each is None if it is not found soon."""

import hashlib
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
from cachetools import LRUCache
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import ArpackError, LinearOperator, cg, eigsh

from qterm.problems.files.data_file import Rows
from qterm.support.arrays import Apply, Explicit, Vector
from qterm.support.limits import limit_bytes

DENSE_SIZE = 1000  # up to which all eigenvalues are computed
_ROUNDING = 1e-14  # of an eigenvalue, relative to the largest
_SHIFT = 1e-13  # relative to the diagonal: it lets a singular matrix be factorised
_MOST_PRODUCT_WORK = 1e10  # entries times products
_MOST_FACTOR_WORK = 2e11  # rows times the squared bandwidth
_LANCZOS_VECTORS = 30
# These limit Newton's method on a regression.
_MOST_STEPS = 3000
_MOST_WORK = 3e11  # multiplications in dense products: some tens of seconds
_SPARSE_COST = 15  # of a multiplication in a sparse product, in those
_MOST_FACTORISED = 2000  # the most weights whose Hessian is factorised
_MOST_CG_ITERATIONS = 2000


class Curvature:
    """Finds L, mu and minima for a symmetric matrix. `entries` is the cost of a product."""

    def __init__(self, A: Explicit | LinearOperator, entries: int = 0) -> None:
        self._n = n = A.shape[0]
        is_explicit = sparse.issparse(A) or isinstance(A, np.ndarray)
        entries = A.size if is_explicit else entries
        if not is_explicit and n <= DENSE_SIZE:
            A = np.column_stack([np.ravel(A @ unit) for unit in np.eye(n)])
        # The entries are used only if there is room for a few copies of them.
        self._has_entries = n <= DENSE_SIZE or (is_explicit and 64 * entries <= limit_bytes())
        if self._has_entries:
            A = sparse.csr_array(A, dtype=np.float64, copy=True)
        with np.errstate(all="ignore"):
            self._is_finite = bool(np.isfinite(A @ np.ones(n)).all())
        self._A: sparse.csr_array | LinearOperator = A
        work = entries + _LANCZOS_VECTORS * n
        self._most_products = int(np.clip(_MOST_PRODUCT_WORK / work, 300, 30_000))
        self._minima: dict[bytes, float | None] = {}

    @cached_property
    def L(self) -> float | None:
        """Return an upper bound on the size of every eigenvalue."""
        if not self._is_finite:
            return None
        if self._ends:
            return max(map(abs, self._ends)) + self._error or None
        found = self._outer_bound(self._A, "LM")
        bounds = [] if found is None else [abs(found)]
        bounds += [float(abs(self._A).sum(axis=1).max())] if self._has_entries else []  # Gershgorin
        return min(bounds, default=None) or None

    @cached_property
    def mu(self) -> float | None:
        """Return a lower bound on the least eigenvalue, unless that is negative."""
        if not self._is_finite:
            return None
        if self._ends:
            least = self._ends[0]
            return max(least - self._error, 0.0) if least >= -self._error else None
        if self._band is None:
            found = self._outer_bound(self._A, "SA")
            return found if found is not None and found > 0 else None
        if self._inverse is None:
            return None
        largest = self._outer_bound(LinearOperator(self._A.shape, self._inverse, dtype=float), "LM")
        return largest and max(1 / largest - 2 * _SHIFT * float(self._A.diagonal().max()), 0.0)

    def minimum(self, b: Vector, solution: Vector | None = None) -> float | None:
        """Return the least value, if any. A `solution` is trusted unless A shows otherwise."""
        if (key := _digest(b)) not in self._minima:
            x = self.minimiser(b, solution)
            self._minima[key] = (
                None if x is None else float(x @ (np.ravel(self._A @ x) - b - b)) / 2
            )
        return self._minima[key]

    @property
    def size(self) -> int:
        """Return roughly how many numbers this object may come to hold."""
        return 1000 + (self._n**2 if self._has_entries and not self._is_diagonal else 8 * self._n)

    def minimiser(self, b: Vector, solution: Vector | None = None) -> Vector | None:
        """Return a point at which f is least, to rounding. A singular A has others too."""
        if not self._is_finite or (self._band and self._inverse is None):
            return None
        if solution is not None:
            g = np.ravel(self._A @ solution) - b
            if np.linalg.norm(g) <= _ROUNDING * np.linalg.norm(b):
                return solution
        inverse = self._inverse if self._band else self._conjugate_gradients if self.mu else None
        x, g = np.zeros(self._n), -b
        for _ in range(20 if self._band else 3):  # refinement undoes the shift
            if inverse is None or not np.isfinite(step := inverse(g)).all():
                break
            x, twice_gap = x - step, g @ step
            g = np.ravel(self._A @ x) - b
            if abs(twice_gap) <= _ROUNDING * abs(x @ (g - b)) / 2:
                return x
        return None

    @cached_property
    def _is_diagonal(self) -> bool:
        return self._has_entries and self._A.count_nonzero() == np.count_nonzero(self._A.diagonal())

    @cached_property
    def _ends(self) -> tuple[float, float] | None:
        """Return the least and the largest eigenvalue, if it is cheap to find them all."""
        if self._n > DENSE_SIZE and not self._is_diagonal:
            return None
        values = self._A.diagonal() if self._is_diagonal else np.linalg.eigvalsh(self._A.toarray())
        return float(values.min()), float(values.max())

    @property
    def _error(self) -> float:
        return 0.0 if self._is_diagonal or not self._ends else _ROUNDING * max(map(abs, self._ends))

    def _outer_bound(self, A: sparse.csr_array | LinearOperator, which: str) -> float | None:
        """Return an extreme eigenvalue by Lanczos' method, moved outwards by its residual."""
        start = np.random.default_rng(0).standard_normal(self._n)
        restarts, found = self._most_products // _LANCZOS_VECTORS, None
        for tol in (1e-3, 1e-12):  # the first is what a tight cluster of eigenvalues allows
            try:
                values, vectors = eigsh(
                    A, 1, which=which, v0=start, ncv=_LANCZOS_VECTORS, maxiter=restarts, tol=tol
                )
            except ArpackError:
                break
            value, start = float(values[0]), vectors[:, 0]
            error = float(np.linalg.norm(np.ravel(A @ start) - value * start))
            error += _ROUNDING * abs(value)
            found = value - error if which == "SA" else value + math.copysign(error, value)
        return found

    @cached_property
    def _band(self) -> tuple[np.ndarray, sparse.coo_array] | None:
        """Return an order of the rows and the lower triangle in it, if the band is narrow."""
        if not self._has_entries:
            return None
        order = reverse_cuthill_mckee(self._A, symmetric_mode=True)
        lower = sparse.tril(self._A[order][:, order], format="coo")
        width = 1.0 + np.max(lower.row - lower.col, initial=0)
        fits = self._n * width**2 <= _MOST_FACTOR_WORK and 8 * self._n * width <= limit_bytes() / 4
        return (order, lower) if fits else None

    @cached_property
    def _inverse(self) -> Apply | None:
        """Return a solve with the shifted A, or None if A has a negative eigenvalue."""
        assert self._band
        order, lower = self._band
        band = np.zeros((1 + np.max(lower.row - lower.col, initial=0), self._n), order="F")
        np.add.at(band, (lower.row - lower.col, lower.col), lower.data)
        band[0] = np.where(band[0] == 0, _SHIFT**2 * (band[0].max() or 1), (1 + _SHIFT) * band[0])
        try:
            factor = scipy.linalg.cholesky_banded(band, overwrite_ab=True, lower=True)
        except ValueError:
            return None
        back = np.argsort(order)
        solve: Callable[..., Vector] = scipy.linalg.cho_solve_banded
        return lambda v: solve((factor, True), v[order], check_finite=False)[back]

    def _conjugate_gradients(self, v: Vector) -> Vector:
        x, failed = cg(self._A, v, rtol=1e-10, maxiter=self._most_products)
        return np.full(self._n, np.nan) if failed else x


_MOST_KEPT = 30_000_000  # numbers; a matrix that may need more is kept alone
_kept: LRUCache[bytes, Curvature] = LRUCache(_MOST_KEPT, lambda kept: min(kept.size, _MOST_KEPT))


def shared(A: Explicit | LinearOperator) -> Curvature:
    """Return the one Curvature of A. A product tells the matrix, as a job may build it anew."""
    key = _digest(np.ravel(A @ np.random.default_rng(0).standard_normal(A.shape[0])))
    if key not in _kept:
        _kept[key] = Curvature(A)
    return _kept[key]


def _digest(v: Vector) -> bytes:
    return hashlib.sha256(v.tobytes()).digest()


@np.errstate(all="ignore")
def of_gram_matrix(X: np.ndarray | sparse.csr_array) -> Curvature:
    """Return the Curvature of the smaller of XᵀX and XXᵀ. Their positive eigenvalues agree."""
    tall = X if X.shape[0] >= X.shape[1] else X.T
    if (n := tall.shape[1]) <= DENSE_SIZE:
        return Curvature(tall.T @ tall)
    return Curvature(LinearOperator((n, n), lambda v: tall.T @ (tall @ v), dtype=float), 2 * X.size)


@np.errstate(all="ignore")
def least_value(
    fun: Callable[[Vector], tuple[float, Vector]],
    rows: Rows,
    curvatures: Callable[[Vector], Vector],
    l1: float,
    l2: float,
    floor: float = -np.inf,
) -> float | None:
    """Return the least of F = fun + l1·‖w‖₁, or None if it is not found.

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
        """Form the Hessian on the `free` weights, from the rows' curvatures at a new point."""
        self._free = free
        self._root = root = sparse.diags_array(np.sqrt(curvatures)) @ self._rows[:, free]
        if len(free) <= _MOST_FACTORISED:
            is_sparse = sparse.issparse(root)
            self.work += root.size**2 / root.shape[0] * (_SPARSE_COST if is_sparse else 1)
            self._gram = (root.T @ root).toarray() if is_sparse else root.T @ root

    def solve(self, v: Vector, free: np.ndarray) -> Vector | None:
        """Solve on `free`, a part of the weights that `move` was given. The others stay 0."""
        among = np.searchsorted(self._free, free)
        solve = self._by_cholesky if len(self._free) <= _MOST_FACTORISED else self._by_cg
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
