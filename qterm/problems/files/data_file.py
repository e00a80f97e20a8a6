"""A matrix or a vector out of a file, in the one form that the rest of qterm takes."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qterm.errors import InputError
from qterm.problems.files.contents import (
    Array,
    Contents,
    Hints,
    Samples,
    complex_error,
    the_companion,
    the_matrix,
    the_vector,
)
from qterm.support.limits import by, check_bytes, check_shape, naming


@dataclass(frozen=True)
class DataFile:
    """The bytes of a file, and what to call it in messages."""

    label: str
    data: bytes

    @classmethod
    def read(cls, path: Path) -> "DataFile":
        path = path.expanduser()
        with naming(str(path)):
            if path.is_dir():
                raise InputError("it is a folder. Name a file in it.")
            try:
                check_bytes(path.stat().st_size, "reading it")
                return cls(str(path), path.read_bytes())
            except FileNotFoundError as error:
                where = "" if path.is_absolute() else f" (looking from {Path.cwd()})"
                raise InputError(f"there is no such file{where}.") from error
            except OSError as error:
                raise InputError(f"it cannot be read ({error.strerror}).") from error

    def matrix(
        self, variable: str | None = None, decimal: str | None = None, eigenvalues: bool = False
    ) -> sparse.csr_array:
        """Float64 CSR with sorted indices, no duplicates and no stored zeros.

        With `eigenvalues`, a single column is taken for the diagonal.
        """
        with naming(self.label):
            array = _real(the_matrix(self._contents(Hints(decimal)), variable))
        if eigenvalues and array.shape[1:] in ((), (1,)) and array.shape[:1] > (0,):
            array = sparse.diags_array(_column(array, array.shape[0], None))
        with naming(self.label):
            if array.ndim != 2 or 0 in array.shape:
                raise InputError(f"it holds an array of shape {array.shape}, which is no matrix.")
            matrix = sparse.csr_array(array)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if max(matrix.nnz, *matrix.shape) < 2**31:
            matrix.indices, matrix.indptr = sparse.safely_cast_index_arrays(matrix, np.int32)
        return matrix

    def vector(
        self,
        length: int,
        names: str | tuple[str, ...] | None = None,
        column: int | None = None,
        decimal: str | None = None,
    ) -> NDArray[np.float64]:
        """`names` is the array's name, or the usual names of one that goes with a matrix."""
        with naming(self.label):
            found = self._contents(Hints(decimal=decimal, length=length, column=column))
            if isinstance(names, tuple):
                array = the_companion(found, names)
            else:
                array = the_vector(found, names, length)
            return _column(_real(array), length, column)

    def samples(
        self, target: str | None = None, decimal: str | None = None, header: bool | None = None
    ) -> Samples:
        """The data for a regression, from a table or from LIBSVM's format."""
        from qterm.problems.files import detect

        with naming(self.label):
            return detect.samples(self.data, target, decimal, header)

    def _contents(self, hints: Hints) -> Contents:
        from qterm.problems.files import detect  # most commands read no file

        return detect.contents(self.data, replace(hints, label=self.label))


def check_decimal(decimal: str | None) -> None:
    if decimal not in (None, "point", "comma"):
        raise InputError(f"decimal must be point or comma, not {decimal!r}.")


def _real(array: Array) -> Array:
    if array.dtype.kind == "c":
        raise complex_error()
    if array.dtype.kind not in "biuf":
        raise InputError(f"it holds values of type {array.dtype}, which are not numbers.")
    if isinstance(array, sparse.sparray | sparse.spmatrix):
        check_shape(array.shape, array.nnz)
    return array.astype(np.float64, copy=False)


def _column(array: Array, length: int, column: int | None) -> NDArray[np.float64]:
    shape = array.shape
    if shape in ((length,), (1, length), ()):
        array = array.reshape((-1, 1))
    if array.ndim != 2 or array.shape[0] != length:
        raise InputError(f"its size is {by(shape)}, but the problem needs {length} values.")
    count = array.shape[1]
    if (column is None and count != 1) or (column or 1) > count:
        commas = (
            " If its commas are decimal marks, set problem.decimal=comma." if count == 2 else ""
        )
        raise InputError(
            f"its size is {by(shape)}, and one column is needed. Pick a right-hand side with "
            f"problem.rhs_column, counting from 1.{commas}"
        )
    index = (column or 1) - 1
    if isinstance(array, np.ndarray):
        return np.array(array[:, index]).ravel()
    return array.tocsc()[:, [index]].toarray().ravel()
