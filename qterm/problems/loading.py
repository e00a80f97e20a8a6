"""From a name or a path to a matrix."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy.sparse import csr_array, issparse

from qterm.errors import InputError


class MatrixUnavailable(InputError):
    """The collection has this matrix, but it cannot be had now."""


def load_matrix(name_or_path: str | os.PathLike[str]) -> csr_array:
    """Read a .mtx or .mat file, given by its path or by its name in QTERM_MATRIX_DIR."""
    folder, name = Path(os.environ.get("QTERM_MATRIX_DIR", ".")), Path(name_or_path).name
    places = (Path(name_or_path), folder / f"{name}.mtx", folder / f"{name}.mat")
    path = next((place for place in places if place.is_file()), None)
    if path is None:
        raise MatrixUnavailable(f"{name_or_path} is not a file, and is not in QTERM_MATRIX_DIR.")
    if path.suffix == ".mat":
        variables = scipy.io.loadmat(path, simplify_cells=True)
        found = next(filter(issparse, variables.get("Problem", variables).values()))
    else:
        found = scipy.io.mmread(path)
    matrix = csr_array(found, dtype=np.float64)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def read_system(source: str | Path, *options: Any) -> tuple[csr_array, Any, Any]:
    if any(options):
        raise InputError("Only the matrix itself can be read, with no options.")
    return load_matrix(source), None, None
