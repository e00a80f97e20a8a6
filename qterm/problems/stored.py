"""The problems that qterm reads: a user's matrix, or one of the SuiteSparse collection."""

import os
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from qterm.errors import InputError
from qterm.problems import suitesparse
from qterm.problems.base import Inputs, Problem, Traits, is_word
from qterm.problems.files.data_file import DataFile, check_decimal
from qterm.problems.generated import with_random_solution
from qterm.problems.instances import Quadratic


class _Stored(Problem):
    """One matrix for all starts. Its file may hold b and x0 too."""

    _traits = Traits(is_smooth=False, reads_matrix=True)
    _draws_x0 = True

    rhs_column: int | None = None
    mirror: bool = False
    decimal: str | None = None

    def check(self) -> None:
        from_file = self.rhs and not is_word("rhs", self.rhs)
        if self.rhs_column is not None and (not from_file or self.rhs_column < 1):
            raise InputError("problem.rhs_column counts from 1, and needs a file as problem.rhs.")
        check_decimal(self.decimal)

    @cached_property
    def matrix(self) -> csr_array:
        variable = getattr(self, "variable", None)
        read = self.inputs["matrix"].matrix(variable, self.decimal, eigenvalues=True)
        return mirrored(read, self.mirror)

    def instance(self, rng: np.random.Generator) -> Quadratic:
        if not np.isfinite(self.matrix.data).all():
            raise InputError(f"{self.name}: A is not finite: it has NaN or infinity.")
        instance = with_random_solution(self.matrix, rng)
        instance.may_be_singular = True
        return instance

    def _layout_of(self, key: str) -> tuple[int | None, str | None]:
        return self.rhs_column if key == "rhs" else None, self.decimal


class SuiteSparse(_Stored):
    """A matrix of the SuiteSparse Matrix Collection, as `name` or `Group/name`.

    It is looked for in the folder QTERM_MATRIX_DIR, then in the cache, and is then downloaded.

    Args:
        name: The matrix's name in the collection.
        rhs, x0: What any `Problem` takes, or "archive" for the vector that comes with the matrix.
        rhs_column: Which of several right-hand sides, counted from 1.
        mirror: Whether to complete a matrix of which one triangle is stored.
        decimal: "point" or "comma", for text in which 1,234 could mean either.

    >>> SuiteSparse(name="bcsstk14").matrix.shape  # doctest: +SKIP
    (1806, 1806)
    """

    kind = "suitesparse"
    _traits = Traits(is_smooth=False, needs_name=True, reads_matrix=True)

    def check(self) -> None:
        super().check()
        if not self.name:
            raise InputError("problem=suitesparse needs a name, such as problem.name=bcsstk14.")

    def input_paths(self) -> dict[Path, str]:
        return (
            dict.fromkeys(matrix_files(self.name), f"the matrix {self.name}")
            | super().input_paths()
        )

    def read_inputs(self) -> Inputs:
        return {"matrix": locate(self.name), **super().read_inputs()}


class File(_Stored):
    """A matrix or a column of eigenvalues, in a file.

    Args:
        path: A Matrix Market, MATLAB, Rutherford-Boeing, NumPy or text file. It may be packed.
        variable: Which array, in a file that holds several.
        name: Its label in tables. By default the file's name without its extensions.
        rhs, x0: What any `Problem` takes, or "archive" for the vector that comes with the matrix.
        rhs_column: Which of several right-hand sides, counted from 1.
        mirror: Whether to complete a matrix of which one triangle is stored.
        decimal: "point" or "comma", for text in which 1,234 could mean either.

    >>> File(path="K.mtx", rhs="f.txt").name
    'K'
    """

    path: str | None = None
    variable: str | None = None

    def check(self) -> None:
        super().check()
        if not self.path:
            raise InputError("problem=file needs a path, such as problem.path=K.mtx.")
        file = Path(self.path)
        packed = file.suffix in (".gz", ".bz2", ".xz")
        self.name = self.name or (Path(file.stem).stem if packed else file.stem)

    def input_paths(self) -> dict[Path, str]:
        return {Path(str(self.path)): "the problem's own file"} | super().input_paths()

    def read_inputs(self) -> Inputs:
        return {"matrix": DataFile.read(Path(str(self.path))), **super().read_inputs()}


def load_matrix(
    name_or_path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    mirror: bool = False,
    decimal: str | None = None,
) -> sparse.csr_array:
    """Read a matrix from a file, or get it from the SuiteSparse Matrix Collection.

    Args:
        name_or_path: A file, whose format is told from its content, or a name such as "bcsstk14"
            or "HB/bcsstk14". A name is looked for in the folder QTERM_MATRIX_DIR, then in the
            cache, and is then downloaded.
        variable: Picks one of several arrays in a file.
        mirror: Completes a matrix of which one triangle is stored.
        decimal: "point" or "comma", for text in which 1,234 could mean either.

    The result is float64 CSR with sorted indices and no stored zeros. A file that is damaged or
    ambiguous raises InputError. Whether the matrix can be solved is checked by `solve`.

    >>> A = load_matrix("model.mat", variable="K", mirror=True)
    """
    check_decimal(decimal)
    return mirrored(locate(name_or_path).matrix(variable, decimal), mirror)


def locate(name_or_path: str | os.PathLike[str]) -> DataFile:
    """Return the file at a path, or that of a matrix of the collection."""
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"Expected a matrix's name or path, not {type(name_or_path).__name__}.")
    if isinstance(name_or_path, str) and _is_in_collection(name_or_path):
        return suitesparse.find(name_or_path)
    return DataFile.read(Path(name_or_path))


def matrix_files(name_or_path: str) -> list[Path]:
    """Return the paths that decide what `locate` finds. Nothing is read or downloaded."""
    if _is_in_collection(name_or_path):
        return suitesparse.places(name_or_path)
    return [Path(name_or_path)]


def _is_in_collection(text: str) -> bool:
    return suitesparse.is_name(text) and not os.path.isfile(text)


def mirrored(matrix: sparse.csr_array, mirror: bool) -> sparse.csr_array:
    """Return the matrix, with its missing triangle filled in if `mirror` asks for that."""
    if not mirror or matrix.shape[0] != matrix.shape[1]:
        return matrix
    lower, upper = sparse.tril(matrix, -1), sparse.triu(matrix, 1)
    if lower.nnz and upper.nnz:  # nothing is missing, and `solve` judges the symmetry
        return matrix
    return sparse.csr_array(matrix + (lower + upper).T)
