"""A matrix, checked once and stored in the format that suits its structure."""

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import coo_array, csr_array, dia_array, issparse, sparray

from qterm.errors import InputError
from qterm.quadratic.diagnosis import heavy_rows
from qterm.quadratic.inputs import DOUBLE_ROUNDING, as_matrix, require_sound, require_sound_diagonal
from qterm.quadratic.kernels import storage
from qterm.quadratic.kernels.external import External
from qterm.quadratic.kernels.rows import find_diagonal, rows_of
from qterm.quadratic.kernels.storage import Storage
from qterm.support.arrays import Apply, Explicit, Operator, Vector
from qterm.support.checks import as_array
from qterm.support.jit import clock

_NO_DIAGONAL = "A is a LinearOperator, so its diagonal is not known."
_PROBES = 4  # products that estimate the size of an operator's rows


class Matrix:
    """The solver's side of a prepared matrix: its entries, its storage and its rounding."""

    def __init__(self, A: Explicit | Operator) -> None:
        self.n: int = A.shape[0]
        self.entries: csr_array | Vector | None = None  # unless A is diagonal or an operator
        self._asymmetry = 0.0
        self._known_heavy_rows: list[NDArray[np.bool_]] | None = None
        self.diagonal = diagonal_of(A)
        if self.diagonal is not None:
            require_sound_diagonal(self.diagonal, "A")
            self.storage = storage.store_diagonal(self.diagonal)
            self.product: Apply = self.diagonal.__mul__
        elif issparse(A):
            self.entries = _canonical(A)
            self.diagonal, rows = np.empty(self.n), rows_of(self.entries)
            find_diagonal(rows, self.diagonal)
            self._asymmetry = require_sound(self.entries, rows, self.diagonal, A.dtype)
            self.storage = storage.store_sparse(rows, self.diagonal)
            self.product = self.entries.dot
        elif isinstance(A, np.ndarray):
            self.entries = dense = np.require(A, np.float64, ["C", "W"])
            self.diagonal = dense.diagonal().copy()
            self._asymmetry = require_sound(dense, dense, self.diagonal, A.dtype)
            self.storage, self.product = storage.store_dense(dense, self.diagonal), dense.dot
        else:
            operator = External(A, "A")
            self.storage, self.product = storage.store_operator(operator), operator.apply

    @cached_property
    def storage_in_given_order(self) -> Storage:
        if self.storage.order is None:
            return self.storage
        assert self.diagonal is not None
        return storage.store_sparse(rows_of(self.entries), self.diagonal, may_reorder=False)

    @property
    def eigenvalues(self) -> Vector | None:
        """Return the eigenvalues in the order of the rows, if the matrix is diagonal."""
        return self.diagonal if self.entries is None else None

    @property
    def epsilon(self) -> float:
        """Return the relative rounding error of the arithmetic in a product."""
        format = self.storage.format
        single = isinstance(format, External) and format.is_single
        return float(np.finfo(np.float32 if single else np.float64).eps)

    def magnitudes(self, x: Vector, multiply: Apply) -> Vector:
        """Return |A||x|. For an operator it is estimated, from x times random numbers."""
        if self.diagonal is None:
            rng = np.random.default_rng(0)
            products = (multiply(x * rng.standard_normal(len(x))) for _ in range(_PROBES))
            return sum(map(np.abs, products), np.zeros(len(x))) / 2
        return np.abs(self.diagonal * x) if self.entries is None else abs(self.entries) @ abs(x)

    def heavy_rows(self, b: Vector, multiply: Apply) -> list[NDArray[np.bool_]]:
        """Find the sets of rows that dwarf the others. Try an operator only if b hints at some."""
        if self._known_heavy_rows is None:
            if self.diagonal is not None:
                self._known_heavy_rows = heavy_rows(self.diagonal)
            elif np.count_nonzero(np.abs(b) < 1e-4 * np.abs(b).max()) > len(b) / 10:
                self._known_heavy_rows = heavy_rows(self.magnitudes(np.ones(len(b)), multiply))
        return self._known_heavy_rows or []

    def failure_hint(self) -> str:
        if self._asymmetry > DOUBLE_ROUNDING:
            return f"A is symmetric only to {self._asymmetry:.0e}, so try (A + A.T) / 2."
        if self.epsilon > np.finfo(np.float64).eps:
            return "A's products have the precision of float32. In float64 a solve can go further."
        return ""


class Prepared:
    """A matrix that is ready for any number of solves. Make one with `prepare`.

    Args:
        A: A symmetric positive definite matrix: sparse, dense or a LinearOperator.

    Attributes:
        shape: The matrix's shape.
        seconds: The time that preparing it took, without compilation.

    >>> A = qterm.prepare([[4, 1], [1, 3]])
    >>> (A @ [1, 2]).tolist(), A.diagonal().tolist()
    ([6.0, 7.0], [4.0, 3.0])
    """

    def __init__(self, A: "MatrixLike") -> None:
        began = clock()
        self._matrix = Matrix(as_matrix(A, "A"))
        self.shape = self._matrix.n, self._matrix.n
        self.seconds = clock() - began

    def diagonal(self) -> Vector:
        """Return a copy of the matrix's diagonal. That of a LinearOperator is not known."""
        if self._matrix.diagonal is None:
            raise InputError(_NO_DIAGONAL)
        return self._matrix.diagonal.copy()

    def __matmul__(self, X: Any) -> Any:
        """Multiply a vector, a matrix or a stack of matrices by the matrix as it was given."""
        A = self._matrix
        if not (issparse(X) and A.entries is not None):
            X = as_array(X, "X")
        axis = max(X.ndim - 2, 0)
        if X.ndim == 0 or X.shape[axis] != self.shape[1]:
            raise InputError(f"A has {self.shape[1]} columns, so it cannot multiply {X.shape}.")
        if A.entries is not None and X.ndim <= 2:
            return A.entries @ X
        if X.dtype.kind == "c":
            return self @ X.real + 1j * (self @ X.imag)
        X = X.astype(np.float64, copy=False)
        if X.ndim == 1:
            return A.product(X)
        return np.apply_along_axis(A.product, axis, X) if X.size else np.zeros(X.shape)


MatrixLike: TypeAlias = ArrayLike | Explicit | Operator | Prepared


def matrix_of(A: MatrixLike) -> Matrix:
    return prepare(A)._matrix


def prepare(A: MatrixLike) -> Prepared:
    """Check a matrix and convert it to the solver's format once, for many calls of `solve`.

    Args:
        A: A symmetric positive definite matrix: sparse, dense or a LinearOperator. The result may
            share its memory, so do not change it afterwards.

    Raises:
        InputError: If its entries show that it is not real, finite, symmetric or semidefinite.

    >>> A = qterm.prepare([[4, 1], [1, 3]])
    >>> [qterm.solve(A, b).converged for b in ([1, 0], [0, 1])]
    [True, True]
    """
    return A if isinstance(A, Prepared) else Prepared(A)


def jacobi(A: MatrixLike) -> dia_array:
    """Return the Jacobi preconditioner, the inverse of A's diagonal, to pass to `solve` as `M`.

    Args:
        A: A sparse or dense matrix, or a `Prepared` one. Empty rows of a singular A get a 1.

    >>> A = [[4, 1], [1, 300]]
    >>> qterm.solve(A, [6, 7], M=qterm.jacobi(A)).converged
    True
    """
    matrix = A if isinstance(A, Prepared) else as_matrix(A, "A")
    if not hasattr(matrix, "diagonal"):
        raise InputError(_NO_DIAGONAL)
    diagonal = np.asarray(matrix.diagonal(), np.float64)
    require_sound_diagonal(diagonal, "A")
    inverse = 1 / np.where(diagonal == 0, 1.0, diagonal)
    return dia_array((inverse[None], [0]), shape=matrix.shape)


def diagonal_of(A: Explicit | Operator) -> Vector | None:
    """Return the diagonal, if a matrix has nothing else."""
    if isinstance(A, np.ndarray):
        if np.count_nonzero(A) > np.count_nonzero(A.diagonal()):
            return None
    elif not issparse(A):
        return None
    elif not (A.format == "dia" and not A.offsets.any()):
        if A.nnz > A.shape[0] and A.format == "csr" and _has_entry_beside_diagonal(A):
            return None
        A = _as_doubles(A)
        if A.data[A.row != A.col].any():
            return None
    return np.array(A.diagonal(), np.float64)


def _has_entry_beside_diagonal(A: csr_array) -> bool:
    """Look only at the longest row, which settles the question for nearly every matrix."""
    i = np.diff(A.indptr).argmax()
    row = slice(A.indptr[i], A.indptr[i + 1])
    return bool(A.data[row][A.indices[row] != i].any())


def _as_doubles(A: sparray) -> coo_array:
    entries = A.tocoo()
    data = entries.data.astype(np.float64, copy=False)
    return coo_array((data, (entries.row, entries.col)), shape=A.shape)


def _canonical(A: sparray) -> csr_array:
    """Sort the rows and sum duplicates, as doubles, since small integers would wrap."""
    matrix = csr_array(A if A.dtype == np.float64 else _as_doubles(A))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix
