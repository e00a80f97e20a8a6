"""Matrix Market files. Clean bodies are read at once, and all others cell by cell.

SciPy's parser is not used: it reads the start of a number and drops the rest, and can crash.
"""

import io
import itertools
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from qterm.errors import InputError
from qterm.problems.files import text
from qterm.problems.files.data_file import Array, Hints, complex_error
from qterm.problems.files.entries import assemble
from qterm.problems.files.text import CellLine
from qterm.support.limits import by, check_shape, naming

BANNER = re.compile(
    rb"""^[ \t"']*%+[ \t]*matrix[ _-]?market\W+(?:matrix|vector)\b(.*)""", re.I | re.M
)
HEAD_BYTES = 1 << 16
NO_BREAK_SPACE = "\u00a0".encode()
FIELDS = ("real", "double", "float", "integer", "unsigned-integer", "pattern", "complex")
SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_DIGIT = re.compile(rb"\d")
_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"ee")


@dataclass(frozen=True)
class MarketHeader:
    """What the banner and the size line of a Matrix Market file promise."""

    coordinate: bool
    pattern: bool
    sign: int  # of an entry's mirror image, or 0 if the file is general
    shape: tuple[int, int]
    count: int  # of the entries that should follow
    line: int  # that gives the size
    body: int  # the offset of the first entry


def recognises(data: bytes) -> bool:
    return BANNER.search(data, 0, HEAD_BYTES) is not None


def read(data: bytes, hints: Hints) -> Array:
    """Read a Matrix Market file, and fill in the triangle that a symmetric one leaves out."""
    if b"Market" + NO_BREAK_SPACE in data[:HEAD_BYTES]:  # copied from a web page
        data = data.replace(NO_BREAK_SPACE, b" ")
    header = _header(data)
    found = _read_at_once(data, header)
    if found is None:
        found = (_read_entries if header.coordinate else _read_values)(data, header, hints)
    if not header.coordinate:
        return _dense(found, header)

    def line_of(entry: int) -> int:
        return next(itertools.islice(text.content_lines(data, header.body), entry, None))[0]

    return assemble(found, header.sign, line_of)


def _header(data: bytes) -> MarketHeader:
    banner = BANNER.search(data, 0, HEAD_BYTES)
    assert banner is not None
    words = re.findall(
        r"[\w-]+", banner[1].decode(errors="replace").lower().replace("skew ", "skew-")
    )
    layout, field, symmetry = [*words, "", "", ""][:3]
    with naming(f"line {next(text.lines_of(data, banner.start()))[0]}"):
        for word, known in (layout, ("coordinate", "array")), (field, FIELDS), (symmetry, SIGNS):
            if word not in known:
                found = repr(word) if word else "nothing"
                raise InputError(f"the header has {found} in place of one of {', '.join(known)}.")
        if field == "complex":
            raise complex_error()
        if (layout, field) == ("array", "pattern"):
            raise InputError("an array cannot be a pattern.")

    line, size, body = next(text.content_lines(data, banner.end()), (0, "", 0))
    if not line:
        raise InputError("it ends before the line that gives the size.")
    coordinate, sign = layout == "coordinate", SIGNS[symmetry]
    sizes = text.plain_values(re.findall(r"[^\s,;|\"']+", size))
    with naming(f"line {line}"):
        if sizes is None or len(sizes) != (3 if coordinate else 2) or (sizes % 1).any():
            wanted = "rows, columns and entries" if coordinate else "rows and columns"
            raise InputError(f"expected the numbers of {wanted}, and found {size.strip()[:60]!r}.")
        rows, columns, *entries = map(int, sizes)
        shape, pattern = (rows, columns), field == "pattern"
        check_shape(shape, *entries)
        if sign and rows != columns:
            raise InputError(f"a {by(shape)} matrix cannot be {symmetry}.")
    count = entries[0] if coordinate else rows * (rows + sign) // 2 if sign else rows * columns
    return MarketHeader(coordinate, pattern, sign, shape, count, line, body)


def _read_at_once(data: bytes, header: MarketHeader) -> Array | None:
    """Return the entries as they are stored, or None if anything about them is irregular."""
    types = ["int32"] * 2 * header.coordinate + ["float64"] * (not header.pattern)
    columns = _parse_columns(data, header.body, types)
    columns = columns or _parse_columns(data.translate(_FORTRAN_EXPONENT), header.body, types)
    if not columns or len(columns[0]) != header.count or not np.isfinite(columns[-1]).all():
        return None
    if not header.coordinate:
        return columns[0]
    values = np.ones(header.count) if header.pattern else columns[2]
    with suppress(ValueError):  # an index is out of range
        return coo_array((values, (columns[0] - 1, columns[1] - 1)), header.shape)
    return None


def _parse_columns(data: bytes, offset: int, types: list[str]) -> list[NDArray] | None:
    """Parse numbers that are spelled as in C. Arrow is the faster, but needs single blanks."""
    from pyarrow import csv, py_buffer, system_memory_pool

    if not _DIGIT.search(data, offset):
        return None
    fields = {f"column{j}": name for j, name in enumerate(types)}
    with suppress(ValueError):
        table = csv.read_csv(
            py_buffer(data).slice(offset),
            csv.ReadOptions(column_names=list(fields), use_threads=False),
            csv.ParseOptions(delimiter=" ", quote_char=False),
            csv.ConvertOptions(column_types=fields, null_values=[]),
            system_memory_pool(),  # its own pool keeps what is freed
        )
        return [np.concatenate(list(map(np.from_dlpack, part.chunks))) for part in table.columns]
    with suppress(ValueError):
        stream = io.BytesIO(data)
        stream.seek(offset)
        rows = np.loadtxt(stream, list(fields.items()), comments=None, ndmin=1, encoding="ascii")
        return [np.ascontiguousarray(rows[name]) for name in fields]
    return None


def _read_entries(data: bytes, header: MarketHeader, hints: Hints) -> coo_array:
    lines = [line[:2] for line in text.content_lines(data, header.body)]
    separator = text.separator_of(lines, None)
    rows = text.split(lines, separator)
    width = 2 if header.pattern else 3
    for line, cells in rows:
        if separator == "\t":
            cells[:] = filter(None, cells)
        if len(cells) != width:
            wanted = "a row and a column" if header.pattern else "a row, a column and a value"
            raise InputError(f"line {line}: expected {wanted}, and found {cells[:6]}.")
    table = text.parse_numbers(rows, hints.decimal, separator).reshape(-1, width)
    indices = table[:, :2]
    outside = ((indices < 1) | (indices > header.shape) | (indices % 1 != 0)).any(axis=1)
    if outside.any():
        line, cells = rows[int(outside.argmax())]
        raise InputError(
            f"line {line}: ({cells[0]}, {cells[1]}) is not a position in a {by(header.shape)} "
            "matrix. Indices count from 1."
        )
    _check_count(len(rows), header, rows)
    values = np.ones(len(rows)) if header.pattern else table[:, 2]
    return coo_array((values, tuple(indices.T.astype(np.int64) - 1)), header.shape)


def _read_values(data: bytes, header: MarketHeader, hints: Hints) -> NDArray[np.float64]:
    lines = [line[:2] for line in text.content_lines(data, header.body)]
    full = header.shape[0] * header.shape[1]
    one_a_line = len(lines) in (header.count, full)  # so a comma separates nothing
    separator = text.WHITESPACE if one_a_line else text.separator_of(lines, hints.decimal)
    rows = text.split(lines, separator)
    values = text.parse_numbers(rows, hints.decimal, separator)
    if len(values) != full:
        _check_count(len(values), header, rows)
    crowded = next((line for line, cells in rows if len(cells) > 1), None)
    if crowded and 1 not in header.shape and not _is_symmetric(values, header.shape, 1):
        raise InputError(
            f"line {crowded} has several values, so their order is in doubt. An array has one "
            "value a line, column after column."
        )
    return values


def _check_count(count: int, header: MarketHeader, rows: list[CellLine]) -> None:
    if count != header.count:
        cause = "It may be cut off" if count < header.count else "Correct the size or the entries"
        raise InputError(
            f"line {header.line} promises {header.count} entries, but there are {count} up to "
            f"line {rows[-1][0] if rows else header.line}. {cause}."
        )


def _is_symmetric(values: NDArray[np.float64], shape: tuple[int, int], sign: int) -> bool:
    if shape[0] != shape[1] or len(values) != shape[0] ** 2:
        return False
    return np.allclose(values.reshape(shape), sign * values.reshape(shape).T, rtol=1e-12, atol=0)


def _dense(values: NDArray[np.float64], header: MarketHeader) -> NDArray[np.float64]:
    n, sign = header.shape[0], header.sign
    if sign and len(values) == header.count:
        matrix = np.zeros(header.shape)
        columns, rows = np.triu_indices(n, k=int(sign < 0))
        matrix[columns, rows] = sign * values
        matrix[rows, columns] = values
        return matrix
    if sign and not _is_symmetric(values, header.shape, sign):
        raise InputError("its header says symmetric, but it gives two triangles that differ.")
    return values.reshape(header.shape, order="F")
