"""A matrix, checked once and stored in the format that suits its structure."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from qterm import soundness
from qterm.arrays import Vector
from qterm.errors import InputError
from qterm.jit import clock
from qterm.kernels import storage
from qterm.kernels.external import External
from qterm.kernels.rows import rows_of

_NO_DIAGONAL = "A is a LinearOperator, so its diagonal is not known."


class Prepared:
    """A matrix that is ready for any number of solves. Make one with `prepare`.

    Attributes:
        shape: The matrix's shape.
        seconds: The time that preparing it took, without compilation.
    """

    def __init__(self, A: Any) -> None:
        began = clock()
        A = as_matrix(A, "A")
        self.shape: tuple[int, int] = A.shape
        self._entries: Any = None  # a CSR or dense array, unless A is diagonal or an operator
        self._diagonal = diagonal_of(A)
        if self._diagonal is not None:
            soundness.require_sound_diagonal(self._diagonal, "A")
            self._storage = storage.store_diagonal(self._diagonal)
            self._product: Callable[[Vector], Vector] = self._diagonal.__mul__
        elif scipy.sparse.issparse(A):
            self._entries = _canonical(A)
            self._diagonal, rows = self._entries.diagonal(), rows_of(self._entries)
            soundness.require_sound(self._entries, rows, self._diagonal, A.dtype)
            self._storage = storage.store_sparse(rows, self._diagonal)
            self._product = self._entries.dot
        elif isinstance(A, np.ndarray):
            self._entries = np.require(A, np.float64, ["C", "W"])
            self._diagonal = self._entries.diagonal().copy()
            soundness.require_sound(self._entries, self._entries, self._diagonal, A.dtype)
            self._storage = storage.store_dense(self._entries, self._diagonal)
            self._product = self._entries.dot
        else:
            operator = External(A, "A")
            self._storage, self._product = storage.store_operator(operator), operator.apply
        self.seconds = clock() - began

    def diagonal(self) -> Vector:
        if self._diagonal is None:
            raise InputError(_NO_DIAGONAL)
        return self._diagonal.copy()

    def __matmul__(self, v: Vector) -> Vector:
        """A v from the matrix as it was given, so that a result is checked without the kernels."""
        return self._product(v)


def prepare(A: Any) -> Prepared:
    """Check A and convert it once, for many calls of `solve`. Do not change A afterwards."""
    return A if isinstance(A, Prepared) else Prepared(A)


def jacobi(A: Any) -> scipy.sparse.dia_array:
    """The Jacobi preconditioner of A, to pass as `M`. Empty rows of a singular A get a 1."""
    A = A if isinstance(A, Prepared) else as_matrix(A, "A")
    if not hasattr(A, "diagonal"):
        raise InputError(_NO_DIAGONAL)
    diagonal = np.asarray(A.diagonal(), np.float64)
    soundness.require_sound_diagonal(diagonal, "A")
    inverse = 1 / np.where(diagonal == 0, 1.0, diagonal)
    return scipy.sparse.dia_array((inverse[None], [0]), shape=A.shape)


def as_matrix(A: Any, name: str) -> Any:
    """A sparse array, a dense array or a LinearOperator that is real and square."""
    if isinstance(A, (str, os.PathLike)):
        raise InputError(f"{name} is only a name. Read it with qterm.load_matrix({str(A)!r}).")
    if hasattr(A, "matvec"):
        A = aslinearoperator(A)
    elif callable(A) or isinstance(A, Prepared):
        raise InputError(f"{name} must be a matrix or a LinearOperator, not a {type(A).__name__}.")
    elif not scipy.sparse.issparse(A):
        A = as_array(A, name)
    soundness.require_real_square(A, name)
    if hasattr(A, "indptr"):
        soundness.require_valid_indices(A, name)
    return A


def as_array(values: Any, name: str) -> Any:
    try:
        return values.toarray() if scipy.sparse.issparse(values) else np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None


def diagonal_of(A: Any) -> Vector | None:
    """The diagonal, if a matrix has nothing else."""
    if isinstance(A, np.ndarray):
        if np.count_nonzero(A) > np.count_nonzero(A.diagonal()):
            return None
    elif not scipy.sparse.issparse(A):
        return None
    elif not (A.format == "dia" and not A.offsets.any()):
        if A.nnz > A.shape[0] and A.format == "csr" and _has_entry_beside_diagonal(A):
            return None
        A = _as_doubles(A)
        if A.data[A.row != A.col].any():
            return None
    return np.array(A.diagonal(), np.float64)


def _has_entry_beside_diagonal(A: Any) -> bool:
    """A quick look at the longest row, which settles the question for nearly every matrix."""
    i = np.diff(A.indptr).argmax()
    row = slice(A.indptr[i], A.indptr[i + 1])
    return bool(A.data[row][A.indices[row] != i].any())


def _as_doubles(A: Any) -> scipy.sparse.coo_array:
    entries = A.tocoo()
    data = entries.data.astype(np.float64, copy=False)
    return scipy.sparse.coo_array((data, (entries.row, entries.col)), shape=A.shape)


def _canonical(A: Any) -> scipy.sparse.csr_array:
    """Sorted rows with no duplicates. These are summed as doubles, as small integers would wrap."""
    matrix = scipy.sparse.csr_array(A if A.dtype == np.float64 else _as_doubles(A))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix
