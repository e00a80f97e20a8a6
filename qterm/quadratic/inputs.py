"""Takes matrices and vectors in the forms that other libraries give them."""

import os
from typing import Any

import numpy as np
import scipy.sparse

from qterm.errors import InputError
from qterm.quadratic import soundness
from qterm.support.arrays import Explicit, Operator
from qterm.support.checks import as_array


def as_matrix(A: Any, name: str) -> Explicit | Operator:
    """A sparse array, a dense array or a LinearOperator that is real and square."""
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
    soundness.require_real_square(A, name)
    if hasattr(A, "indptr"):
        soundness.require_valid_indices(A, name)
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
