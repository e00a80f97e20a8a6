"""Builds a matrix from a file's list of entries, whichever triangles it stores."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csc_array, csr_array

from qterm.errors import InputError
from qterm.support.limits import by, check_shape
from qterm.support.progress import log

ROUNDING = 1e-12


def assemble(entries: coo_array, sign: int, line_of: Callable[[int], int]) -> csr_array:
    """Return the whole matrix. `sign` is 1 if it is symmetric, −1 if skew-symmetric, and else 0."""
    row, col = entries.coords
    if sign and entries.shape[0] != entries.shape[1]:
        raise InputError(f"its header says symmetric, but it is {by(entries.shape)}.")
    matrix = entries.tocsr()
    if matrix.nnz < entries.nnz:
        log.warning(
            "The file gives some positions more than once. Their values were added, as in "
            "finite-element assembly."
        )
    if not sign or ((row > col).any() and (row < col).any() and _has_both(entries, sign, line_of)):
        return matrix
    mirror_images = np.where(row == col, 0, sign * entries.data)
    return matrix + csr_array((mirror_images, (col, row)), entries.shape)


def _has_both(entries: coo_array, sign: int, line_of: Callable[[int], int]) -> bool:
    """Return whether entries come with their mirror images. If some do, all must, and agree."""
    (row, col), matrix = entries.coords, entries.tocsr()
    here, there = matrix[row, col], sign * matrix[col, row]
    off = row != col
    paired = off & (here != 0) & (there != 0)
    if not paired.any():
        return False
    scale = np.sqrt(abs(matrix.diagonal()))
    wrong = off & (abs(here - there) > ROUNDING * np.maximum(abs(here), scale[row] * scale[col]))
    if wrong.any():
        k = int(np.argmax(wrong & paired if (wrong & paired).any() else wrong))
        raise InputError(
            f"line {line_of(k)}: entry ({row[k] + 1}, {col[k] + 1}) is {here[k]} and its mirror "
            f"image is {sign * there[k]}. A file marked symmetric must give one triangle, or both "
            "in full and alike."
        )
    return True


def from_columns(
    shape: tuple[int, int], pointers: NDArray, rows: NDArray, values: NDArray
) -> csc_array:
    """Build a matrix from compressed columns, checked in full because SciPy trusts its indices."""
    check_shape(shape, len(rows))
    if pointers.dtype.kind not in "iu" or rows.dtype.kind not in "iu":
        raise InputError("its sparse indices are not integers, so it is damaged.")
    pointers = pointers.astype(np.int64)
    if len(pointers) != shape[1] + 1 or pointers[0] != 0 or (np.diff(pointers) < 0).any():
        raise InputError("its column pointers do not rise from the first entry, so it is damaged.")
    count = pointers[-1]
    rows, values = rows[:count], values[:count]
    if min(len(rows), len(values)) < count or (
        count and (rows.min() < 0 or rows.max() >= shape[0])
    ):
        raise InputError(f"its entries do not fit a {by(shape)} matrix, so it is damaged.")
    values = values.astype(np.complex128 if values.dtype.kind == "c" else np.float64)
    index = np.int32 if max(count, *shape) < 2**31 else np.int64
    return csc_array((values, rows.astype(index), pointers.astype(index)), shape)
