"""Takes a matrix in any form that libraries give, and refuses one that its entries show unfit."""

import os
from typing import Any

import numpy as np
import scipy.sparse

from qterm.errors import InputError
from qterm.quadratic.kernels.rows import Rows
from qterm.support.arrays import Explicit, Indices, Operator, Vector
from qterm.support.checks import as_array, require_finite, require_real
from qterm.support.jit import compiled, inner

_Index = int | np.int64
# Columns of a survey: the worst value of a measure, and the entry that has it.
_ASYMMETRY, _EXCESS = 0, 1
# Doubles may have been computed in float32, so they are allowed its rounding.
_HALF_ROUNDING, _SINGLE_ROUNDING, DOUBLE_ROUNDING = 1e-2, 1e-5, 1e-10
_MINOR_SLACK = 1e-5  # a semidefinite matrix printed with few digits still passes
_ONE = np.uint64(1)  # which keeps an index unsigned


def as_matrix(A: Any, name: str) -> Explicit | Operator:
    """Return a sparse array, a dense array or a LinearOperator that is real and square."""
    if isinstance(A, (str, os.PathLike)):
        raise InputError(f"{name} is only a name. Read it with qterm.load_matrix({str(A)!r}).")
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        A = _as_operator(A, name)
    elif callable(A) or hasattr(A, "matvec"):
        raise InputError(
            f"{name} must be a matrix or a LinearOperator, not a {type(A).__name__}. "
            "Wrap a function as LinearOperator((n, n), function)."
        )
    elif _is_pydata_sparse(A) and A.ndim == 2 and A.fill_value == 0:
        entries = A.asformat("coo")
        A = scipy.sparse.coo_array((entries.data, tuple(entries.coords)), shape=A.shape)
    elif not scipy.sparse.issparse(A):
        A = as_array(A, name)
    _require_real_square(A, name)
    if hasattr(A, "indptr"):
        _require_valid_indices(A, name)
    return A


def _is_pydata_sparse(values: object) -> bool:
    return hasattr(values, "asformat") and hasattr(values, "fill_value")


def _as_operator(A: Any, name: str) -> Operator:
    from scipy.sparse.linalg import LinearOperator, aslinearoperator

    if len(A.shape) != 2:
        raise InputError(f"{name} must be a 2-D matrix, but its shape is {A.shape}.")
    if isinstance(A, LinearOperator):
        return aslinearoperator(A)
    # With no dtype, SciPy would find one from a product with integers, which many operators refuse.
    dtype = getattr(A, "dtype", None)
    return LinearOperator(A.shape, A.matvec, dtype=dtype if isinstance(dtype, np.dtype) else float)


def _require_real_square(matrix: Explicit | Operator, name: str) -> None:
    if len(matrix.shape) != 2:
        raise InputError(f"{name} must be a 2-D matrix, but its shape is {matrix.shape}.")
    rows, columns = matrix.shape
    if rows != columns:
        raise InputError(f"{name} is not square: it has {rows} rows and {columns} columns.")
    if not 0 < rows < 2**31:
        raise InputError(f"{name} is {'too large' if rows else 'empty'}: it has {rows} rows.")
    require_real(matrix, name)


def _require_valid_indices(matrix: scipy.sparse.csr_array, name: str) -> None:
    """Refuse wrong indices, which SciPy accepts and the kernels do not check."""
    starts, limit = matrix.indptr, matrix.shape[0] // getattr(matrix, "blocksize", (1, 1))[1]
    indices = matrix.indices[: starts[-1]]
    if (starts[1:] < starts[:-1]).any() or starts[-1] > min(len(indices), len(matrix.data)):
        raise InputError(f"{name} is damaged: its indptr must rise to the number of entries.")
    if len(indices) and not 0 <= indices.min() <= indices.max() < limit:
        raise InputError(
            f"{name} has indices from {indices.min()} to {indices.max()}, outside 0 to "
            f"{limit - 1}. Do they count from 1?"
        )


def require_sound_diagonal(diagonal: Vector, name: str) -> None:
    require_finite(diagonal, name)
    if diagonal.min() < 0:
        i = diagonal.argmin()
        cure = f" If {name} is negative definite, negate the system." if diagonal.max() < 0 else ""
        raise InputError(
            f"{name} is not positive definite: it has a negative diagonal entry, "
            f"{name}[{i}, {i}] = {diagonal[i]:.6g}.{cure}"
        )


def require_sound(A: Explicit, entries: Rows | Vector, diagonal: Vector, given: np.dtype) -> float:
    """Refuse an unsymmetric or plainly indefinite matrix, or else return its slight asymmetry.

    `given` is the dtype that it came in.
    """
    require_finite(entries.values if isinstance(entries, Rows) else entries, "A")
    # Entries are judged against √(a_ii·a_jj), which bounds them in a semidefinite matrix.
    roots = np.sqrt(np.abs(diagonal) + max(1e-32 * np.abs(diagonal).max(), 1e-300))
    worst = np.zeros((2, 3))
    if isinstance(entries, Rows):
        _survey_rows(entries, roots, entries.starts.copy(), worst)
    else:
        _survey_dense(entries, roots, worst)
    rounding = _HALF_ROUNDING if given == np.float16 else _SINGLE_ROUNDING
    if worst[_ASYMMETRY, 0] > rounding:
        raise InputError(_describe_asymmetry(A, *worst[_ASYMMETRY, 1:].astype(int)))
    require_sound_diagonal(diagonal, "A")
    if worst[_EXCESS, 0] > 1 + max(rounding, _MINOR_SLACK):
        i, j = worst[_EXCESS, 1:].astype(int)
        raise InputError(
            f"A is indefinite, not positive definite: A[{i}, {j}] = {A[i, j]:.6g} is too "
            f"large beside the diagonal entries {diagonal[i]:.6g} and {diagonal[j]:.6g}. "
            "Use a solver for indefinite systems, such as MINRES."
        )
    return float(worst[_ASYMMETRY, 0])


def _describe_asymmetry(matrix: Explicit, i: int, j: int) -> str:
    for stored, other in (
        ("lower", scipy.sparse.triu(matrix, 1)),
        ("upper", scipy.sparse.tril(matrix, -1)),
    ):
        if other.count_nonzero() == 0:
            return (
                f"A is not symmetric: only its {stored} triangle is stored. To mirror it, use "
                "problem.mirror=true, or qterm.load_matrix(..., mirror=True)."
            )
    size = abs(matrix - matrix.T).max() / abs(matrix).max()
    return (
        f"A is not symmetric: the largest entry of |A − Aᵀ| is {size:.3g} times that of |A|. "
        f"For example, A[{i}, {j}] = {matrix[i, j]:.12g} and A[{j}, {i}] = {matrix[j, i]:.12g}. "
        "If that is rounding, use (A + A.T) / 2. If rows were replaced to fix unknowns, clear "
        "their columns too. Otherwise use a solver for general systems, such as GMRES."
    )


@inner
def _judge(entry: float, mirror: float, i: _Index, j: _Index, roots: Vector, worst: Vector) -> None:
    bound = roots[i] * roots[j]
    size = max(abs(entry), abs(mirror))
    if entry != mirror and abs(entry - mirror) > worst[_ASYMMETRY, 0] * max(bound, size):
        _note(worst[_ASYMMETRY], abs(entry - mirror) / max(bound, size), i, j)
    if size > worst[_EXCESS, 0] * bound:
        _note(worst[_EXCESS], size / bound, i, j)


@inner
def _note(finding: Vector, value: float, i: _Index, j: _Index) -> None:
    finding[0], finding[1], finding[2] = value, i, j


@compiled
def _survey_rows(rows: Rows, roots: Vector, unmatched: Indices, worst: Vector) -> None:
    """Pair each entry with its mirror image. Row j's entries are met in order, so one pass does."""
    starts, columns, values = rows
    for i in range(len(roots)):
        for p in range(unmatched[i], starts[i + 1]):
            j, mirror = np.int64(columns[p]), 0.0
            if j > i:
                q, end = unmatched[j], starts[j + 1]
                while q < end and columns[q] < i:
                    _judge(values[q], 0.0, j, np.int64(columns[q]), roots, worst)
                    q += _ONE
                if q < end and columns[q] == i:
                    mirror, q = values[q], q + _ONE
                unmatched[j] = q
            if j != i:
                _judge(values[p], mirror, i, j, roots, worst)


@compiled
def _survey_dense(matrix: Vector, roots: Vector, worst: Vector) -> None:
    for i in range(len(roots)):
        for j in range(i):
            _judge(matrix[i, j], matrix[j, i], i, j, roots, worst)
