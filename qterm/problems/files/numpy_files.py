"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is ever unpickled."""

import io
from functools import partial

import numpy as np
from scipy import sparse

from qterm.errors import InputError
from qterm.problems.files.data_file import Array, Contents, LazyArray, library_errors
from qterm.support.limits import check_shape

MAGIC = b"\x93NUMPY"


def npy(data: bytes) -> LazyArray:
    stream = io.BytesIO(data)
    with library_errors("NumPy file"):
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    return LazyArray(partial(_read, data, shape, dtype), shape)


def is_npz(members: dict[str, bytes]) -> bool:
    return all(name and data.startswith(MAGIC) for name, data in members.items())


def npz(members: dict[str, bytes]) -> Contents:
    arrays = {name.removesuffix(".npy"): npy(data) for name, data in members.items()}
    if {"format", "shape", "data"} <= arrays.keys():
        return {"A": LazyArray(partial(_sparse, arrays), main=True)}
    return arrays


def _read(data: bytes, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if dtype.hasobject:
        raise InputError(
            "this NumPy file holds pickled Python objects, which are not safe to load. Save text "
            "after astype(str), and a sparse matrix with scipy.sparse.save_npz."
        )
    with library_errors("NumPy file"):
        check_shape(shape if len(shape) > 1 else (), int(np.prod(shape, dtype=object)))
        return np.load(io.BytesIO(data), allow_pickle=False)


def _sparse(arrays: Contents) -> Array:
    with library_errors("SciPy sparse file"):
        parts = {name: item.read() for name, item in arrays.items()}
        layout, shape = str(parts["format"].astype(str)), tuple(map(int, parts["shape"]))
        check_shape(shape, parts["data"].size)
        if layout == "coo":
            coords = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
            return sparse.coo_array((parts["data"], tuple(coords)), shape)
        if layout == "dia":
            return sparse.dia_array((parts["data"], parts["offsets"]), shape)
        build = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}[layout]
        matrix = build((parts["data"], parts["indices"], parts["indptr"]), shape)
        # SciPy trusts indices, and would write out of bounds.
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("its index pointers fall")
        matrix.check_format(full_check=True)
        return matrix
