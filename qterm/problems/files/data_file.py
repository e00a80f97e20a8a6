"""A file's bytes, and the matrix, the vector or the samples in them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qterm.errors import InputError
from qterm.support.files import user_path
from qterm.support.limits import Unsupported, by, check_bytes, check_shape, naming

Array: TypeAlias = np.ndarray | sparse.sparray  # of any shape and type
Rows: TypeAlias = np.ndarray | sparse.csr_array
_MOST_LISTED = 12


@dataclass(frozen=True)
class LazyArray:
    """One array in a file. It is parsed only if it is wanted."""

    read: Callable[[], Array]
    shape: tuple[int, ...] | None = None  # where that is known without parsing
    main: bool = False  # the format itself says that this is the matrix


Contents = dict[str, LazyArray]
NOT_NUMBERS = "text or objects"  # in Contents, it stands for all the variables that are not read


@dataclass(frozen=True)
class Hints:
    """What is wanted from a file, and what the file does not say itself."""

    decimal: str | None = None  # "point" or "comma"
    array: str | tuple[str, ...] | None = None  # its name, or the usual names of a matrix's vector
    length: int | None = None  # set when a vector of this length is wanted
    column: int | None = None  # of several vectors, counted from 1
    target: str | None = None  # these three are a regression's keys
    drop: str | None = None
    header: bool | None = None
    label: str = "a file"  # for warnings


@dataclass(frozen=True)
class Samples:
    """Data for a regression: for each sample its features, its target, and its line in the file."""

    features: Rows
    targets: np.ndarray  # numbers, or text as objects
    lines: Sequence[int]
    unit: str = "line"  # what `lines` counts


@dataclass(frozen=True)
class DataFile:
    """The bytes of a file, and what to call it in messages."""

    label: str
    data: bytes

    @classmethod
    def read(cls, path: Path) -> "DataFile":
        """Read a file. All the problems of a sweep share one copy of the same bytes."""
        path = user_path(path)
        with naming(str(path)):
            if path.is_dir():
                raise InputError("it is a folder. Name a file in it.")
            try:
                check_bytes(path.stat().st_size, "reading it")
                file = cls(str(path), path.read_bytes())
            except FileNotFoundError as error:
                where = "" if path.is_absolute() else f" (looking from {Path.cwd()})"
                raise InputError(f"there is no such file{where}.") from error
            except OSError as error:
                raise InputError(f"it cannot be read ({error.strerror}).") from error
        known = _in_memory.get(file.label)
        _in_memory[file.label] = file = known if known and known == file else file
        return file

    def matrix(
        self, variable: str | None = None, decimal: str | None = None, eigenvalues: bool = False
    ) -> sparse.csr_array:
        """Return the matrix as float64 CSR with sorted indices, no duplicates and no stored zeros.

        With `eigenvalues`, a single column is taken for the diagonal.
        """
        with naming(self.label):
            array = self._array(Hints(decimal, variable))
            if eigenvalues and array.shape[1:] in ((), (1,)) and array.shape[:1] > (0,):
                array = sparse.diags_array(_column(array, array.shape[0], None))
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
        """Return a vector of this length. The other arguments are those of `Hints`."""
        with naming(self.label):
            return _column(self._array(Hints(decimal, names, length, column)), length, column)

    def samples(self, hints: Hints) -> Samples:
        """Return the data for a regression."""
        from qterm.problems.files import detect

        with naming(self.label):
            return detect.samples(self.data, hints)

    def _array(self, hints: Hints) -> Array:
        from qterm.problems.files import detect  # most commands read no file

        return as_doubles(detect.array(self.data, replace(hints, label=self.label)))


_in_memory = WeakValueDictionary[str, DataFile]()


def check_decimal(decimal: str | None) -> None:
    if decimal not in (None, "point", "comma"):
        raise InputError(f"decimal must be point or comma, not {decimal!r}.")


def as_doubles(array: Array) -> Array:
    if array.dtype.kind == "c":
        raise complex_error()
    if array.dtype.kind not in "biuf":
        raise InputError(f"it holds values of the NumPy type {array.dtype}, which are not numbers.")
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
        commas = " If its commas are decimal marks, set problem.decimal=comma." * (count == 2)
        raise InputError(
            f"its size is {by(shape)}, and one column is needed. Pick a right-hand side with "
            f"problem.rhs_column, counting from 1.{commas}"
        )
    index = (column or 1) - 1
    if isinstance(array, np.ndarray):
        return np.array(array[:, index]).ravel()
    return array.tocsc()[:, [index]].toarray().ravel()


def complex_error() -> Unsupported:
    return Unsupported("its values are complex, and qterm solves real systems only.")


@contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """Turn whatever another library raises on bad bytes into an InputError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"this {kind} is damaged or cut off ({error}).") from error


def listing(found: Contents, names: list[str]) -> str:
    """Describe these arrays for a message, each with its shape if that is known."""
    described = [
        f"{name} ({by(shape)})" if (shape := found[name].shape) else name
        for name in sorted(filter(None, names))
    ]
    return ", ".join(described[:_MOST_LISTED]) + ", ..." * (len(described) > _MOST_LISTED)
