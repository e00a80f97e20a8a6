"""MATLAB files of versions 4 to 7.3.

SciPy's reader of version 5 unpacks without a limit and can crash the process on a damaged file, so
the three classes that matter here (numeric, sparse and struct) are parsed directly.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qterm.errors import InputError
from qterm.problems.files.data_file import (
    NOT_NUMBERS,
    Array,
    Contents,
    LazyArray,
    complex_error,
    library_errors,
)
from qterm.problems.files.entries import from_columns
from qterm.support.limits import check_bytes, check_shape

if TYPE_CHECKING:
    import h5py

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
STRUCT, SPARSE, NUMERIC = 2, 5, range(6, 16)
IS_COMPLEX, IS_LOGICAL = 0x800, 0x200
DEEPEST_STRUCT = 8
DAMAGED = "this MATLAB file is damaged or cut off."
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
HDF5_NUMERIC = (b"double", b"single", b"logical", b"int", b"uint")
HDF5_KIND = "MATLAB v7.3 (HDF5) file"


class MatlabElement(NamedTuple):
    """One tagged block of a MATLAB file: numbers, a name, or more such blocks."""

    type: int
    data: memoryview
    order: str  # "<" or ">"

    def numbers(self) -> NDArray:
        if self.type not in TYPES or len(self.data) % int(TYPES[self.type][1]):
            raise InputError(DAMAGED)
        return np.frombuffer(self.data, self.order + TYPES[self.type])

    def integers(self) -> list[int]:
        found = self.numbers()
        if found.dtype.kind == "f" or not 0 < len(found) <= 64 or found.min() < 0:
            raise InputError(DAMAGED)
        return found.tolist()


def contents(data: bytes) -> Contents | None:
    """Return the numeric arrays by name, or None if this is no MATLAB file."""
    if data.startswith((HDF5_SIGNATURE, b"MATLAB 7.3")) or data.startswith(HDF5_SIGNATURE, 512):
        return _version_7_3(data)
    if data[124:HEADER_BYTES] in (b"\0\1IM", b"\1\0MI"):
        return _version_5(data)
    # Version 4 has no mark. It begins with a type code, a size, a flag and a name's length.
    headers = (struct.unpack(order + "5I", data[:20].ljust(20)) for order in "<>")
    if any(code < 1053 and flag < 2 and 1 < name < 65 for code, _, _, flag, name in headers):
        return _version_4(data)
    return None


def _version_4(data: bytes) -> Contents:
    from scipy.io import loadmat

    with library_errors("MATLAB file"):
        variables = loadmat(io.BytesIO(data))
    return {name: LazyArray(array.copy, array.shape) for name, array in variables.items()}


def _version_5(data: bytes) -> Contents:
    order = "<" if data[126:HEADER_BYTES] == b"IM" else ">"
    found: Contents = {}
    unpacked = 0
    for element in _elements(memoryview(data)[HEADER_BYTES:], order):
        if element.type == COMPRESSED:
            element = _inflate(element, unpacked)
            unpacked += len(element.data)
        found |= _variables(element, ())
    return found


def _elements(data: memoryview, order: str) -> Iterator[MatlabElement]:
    position = 0
    while position < len(data):
        if position + 8 > len(data):
            raise InputError(DAMAGED)
        kind, size = struct.unpack_from(order + "II", data, position)
        begin, room = position + 8, size if kind == COMPRESSED else size + -size % 8
        if kind >> 16:  # up to four bytes share the tag
            kind, size, begin, room = kind & 0xFFFF, kind >> 16, position + 4, 4
        if not kind or size > room or begin + size > len(data):
            raise InputError(DAMAGED)
        yield MatlabElement(kind, data[begin : begin + size], order)
        position = begin + room


def _inflate(element: MatlabElement, unpacked: int) -> MatlabElement:
    with library_errors("MATLAB file"):
        stream = zlib.decompressobj()
        kind, size = struct.unpack(element.order + "II", stream.decompress(element.data, 8))
        check_bytes(unpacked + size, "unpacking it")
        data = stream.decompress(stream.unconsumed_tail, size + 8)
    if not stream.eof:  # the checksum is at the end
        raise InputError(DAMAGED)
    return MatlabElement(kind, memoryview(data)[:size], element.order)


def _variables(element: MatlabElement, path: tuple[str, ...]) -> Contents:
    """Return an element's numeric arrays, named as in MATLAB. `path` is empty at the top level."""
    if element.type != MATRIX:
        raise InputError(DAMAGED)
    parts = _elements(element.data, element.order)
    flags = next(parts).integers()[0] if len(element.data) else 0
    if flags & 0xFF not in (STRUCT, SPARSE, *NUMERIC):
        return {NOT_NUMBERS: LazyArray(_refuse_others)} if flags else {}
    rest = list(parts)
    if len(rest) < 3:
        raise InputError(DAMAGED)
    shape, path, rest = tuple(rest[0].integers()), path or (_name(rest[1].data),), rest[2:]
    if not path[0]:  # MATLAB's own data about objects
        return {}
    if flags & 0xFF != STRUCT:
        name, read = ".".join(path), partial(_array, flags, shape, rest)
        return {name: LazyArray(read, shape, main=name == "Problem.A")}
    found: Contents = {}
    if math.prod(shape) == 1 and len(path) < DEEPEST_STRUCT:
        width = rest[0].integers()[0]
        for i, field in enumerate(rest[2:]):
            found |= _variables(field, (*path, _name(rest[1].data[i * width : (i + 1) * width])))
    return found


def _refuse_others() -> Array:
    raise InputError(
        "this MATLAB file has text, cells or objects where y should be, and only numbers are read. "
        "Save y as numbers, or if it is a column of the matrix, give its number as problem.target."
    )


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode(errors="replace")


def _array(flags: int, shape: tuple[int, ...], parts: list[MatlabElement]) -> Array:
    if flags & IS_COMPLEX:
        raise complex_error()
    if flags & 0xFF == SPARSE:
        if len(parts) != 3 or len(shape) != 2:
            raise InputError(DAMAGED)
        rows, pointers, values = parts
        if flags & IS_LOGICAL:  # MATLAB marks these bytes as doubles
            values = values._replace(type=2, data=memoryview(b"\1" * len(rows.numbers())))
        return from_columns(shape, pointers.numbers(), rows.numbers(), values.numbers())
    found = parts[0].numbers()
    if len(parts) != 1 or len(found) != math.prod(shape):
        raise InputError(DAMAGED)
    return found.reshape(shape, order="F") if len(found) else found


def _version_7_3(data: bytes) -> Contents:
    import h5py

    found: Contents = {}

    def visit(path: str, node: h5py.Group | h5py.Dataset) -> None:
        kind = np.bytes_(node.attrs.get("MATLAB_class", b""))
        if path.startswith("#") or "MATLAB_empty" in node.attrs:
            return
        if "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            read = partial(_sparse, node, shape)
        elif isinstance(node, h5py.Dataset) and kind.startswith(HDF5_NUMERIC):
            shape, read = node.shape[::-1], partial(_dense, node)
        else:
            if kind not in (b"", b"struct"):
                found[NOT_NUMBERS] = LazyArray(_refuse_others)
            return
        found[path.replace("/", ".")] = LazyArray(read, shape, main=path == "Problem/A")

    with library_errors(HDF5_KIND):
        h5py.File(io.BytesIO(data), "r").visititems(visit)
    if not found and not data.startswith(b"MATLAB"):
        raise InputError("it is an HDF5 file, but not MATLAB's. Save its arrays with numpy.savez.")
    return found


def _dense(dataset: "h5py.Dataset") -> np.ndarray:
    """Read a dense array. MATLAB stores it by columns, so HDF5 sees its transpose."""
    with library_errors(HDF5_KIND):
        if dataset.external or dataset.is_virtual:
            raise ValueError("its values are in another file")
        check_shape(dataset.shape, dataset.size)
        if dataset.dtype.names:
            raise complex_error()
        return np.asarray(dataset[()]).T


def _sparse(group: "h5py.Group", shape: tuple[int, int]) -> Array:
    with library_errors(HDF5_KIND):
        # A matrix of zeros has only its column pointers.
        parts = (
            _dense(group[key]) if key in group else np.zeros(0, int) for key in ("jc", "ir", "data")
        )
        return from_columns(shape, *(part.ravel() for part in parts))
