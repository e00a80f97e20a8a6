"""Matrix Market files. Clean bodies go to SciPy's fast parser, and all others cell by cell."""

import functools
import io
import itertools
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from qterm.errors import InputError
from qterm.problems.files import text
from qterm.problems.files.data_file import Array, Hints, complex_error
from qterm.problems.files.entries import assemble
from qterm.problems.files.text import CellLine
from qterm.support.jit import compiled
from qterm.support.limits import by, check_shape, naming

BANNER = re.compile(
    rb"""^[ \t"']*%+[ \t]*matrix[ _-]?market\W+(?:matrix|vector)\b(.*)""", re.I | re.M
)
HEAD_BYTES = 1 << 16
NO_BREAK_SPACE = "\u00a0".encode()
FIELDS = ("real", "double", "float", "integer", "unsigned-integer", "pattern", "complex")
SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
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


class _JoinedStream(io.RawIOBase):
    """Several buffers as one stream, with no copy of the whole."""

    def __init__(self, *pieces: bytes | memoryview) -> None:
        self.pieces = [memoryview(piece) for piece in pieces]

    def readable(self) -> bool:
        return True

    seekable = readable

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        if not self.pieces:
            return 0
        piece = self.pieces.pop(0)
        size = min(len(buffer), len(piece))
        buffer[:size] = piece[:size]
        if size < len(piece):
            self.pieces.insert(0, piece[size:])
        return size

    def seek(self, *_: int) -> int:
        return 0  # SciPy seeks as it lets go of a stream, and aborts the process if that raises


def recognises(data: bytes) -> bool:
    return BANNER.search(data, 0, HEAD_BYTES) is not None


def read(data: bytes, hints: Hints) -> Array:
    if b"Market" + NO_BREAK_SPACE in data[:HEAD_BYTES]:  # copied from a web page
        data = data.replace(NO_BREAK_SPACE, b" ")
    header = _header(data)
    found = _read_clean(data, header)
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


def _read_clean(data: bytes, header: MarketHeader) -> Array | None:
    """The entries as stored, by SciPy, or None if anything about them is irregular."""
    from scipy.io import mmread

    layout = (2 if header.coordinate else 0, not header.pattern)
    count = count_clean_lines(data, header.body, *layout)
    if count is None:
        data = data.translate(_FORTRAN_EXPONENT)
        count = count_clean_lines(data, header.body, *layout)
    if not count or count != header.count:
        return None
    kind, size = "array real", f"{count} 1"
    if header.coordinate:
        kind = "coordinate pattern" if header.pattern else "coordinate real"
        size = f"{header.shape[0]} {header.shape[1]} {count}"
    banner = f"%%MatrixMarket matrix {kind} general\n{size}\n".encode()
    try:
        pieces = _JoinedStream(banner, memoryview(data)[header.body :], b"\n")
        found = mmread(io.BufferedReader(pieces, HEAD_BYTES), spmatrix=False)
    except (ValueError, OverflowError):  # an index out of range
        return None
    if not np.isfinite(found.data if header.coordinate else found).all():
        return None
    return found if header.coordinate else found.ravel()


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


Text = NDArray[np.uint8]

MOST_DIGITS = 21  # SciPy is reported to crash on longer numbers
REJECT, LINE_START, AFTER_ENTRY = 0, 1, 2
DIGITS, BLANKS = b"0123456789", b" \t"


def count_clean_lines(body: bytes, offset: int, indices: int, has_value: bool) -> int | None:
    """The number of entries from `offset` on, or None if any line is not clean.

    SciPy's parser reads the start of a number and drops the rest, and some input crashes it. So it
    gets only clean lines, which hold indices and one number that is spelled as in C.
    """
    quarter = (len(body) - offset) // 4
    cuts = [body.find(b"\n", offset + i * quarter) + 1 or len(body) for i in (1, 2, 3)]
    _, *parts = np.split(np.frombuffer(body, np.uint8), [offset, *cuts])
    count = _run(_automaton(indices, has_value), *parts)
    return count if count >= 0 else None


@functools.cache
def _automaton(indices: int, has_value: bool) -> NDArray[np.uint16]:
    """table[state << 8 | byte] is the next state << 8."""
    table = np.full((256, 256), REJECT, np.uint16)
    unused = iter(range(3, 256))

    def step(sources: list[int], characters: bytes, target: int | None = None) -> int:
        target = next(unused) if target is None else target
        table[np.ix_(sources, list(characters))] = target
        return target

    def run_of(sources: list[int], characters: bytes) -> int:
        state = step(sources, characters)
        return step([state], characters, state)

    state = step([LINE_START], BLANKS + b"\n", LINE_START)
    for _ in range(indices):
        ends = [run_of([state], DIGITS)]
        state = run_of(ends, BLANKS)
    if has_value:
        whole = [state, step([state], b"-")]
        fraction, ends = [step(whole, b".")], []
        for _ in range(MOST_DIGITS):
            whole, fraction = [step(whole, DIGITS)], [step(fraction, DIGITS)]
            ends += [*whole, step(whole, b".", fraction[0])]
        letter = step(ends, b"eE")
        ends.append(run_of([letter, step([letter], b"+-")], DIGITS))
        state = run_of(ends, BLANKS)
    table[step([*ends, state], b"\n", AFTER_ENTRY)] = table[LINE_START]
    return table.ravel() << np.uint16(8)


@compiled
def _run(table: NDArray[np.uint16], a: Text, b: Text, c: Text, d: Text) -> int:
    # Each look-up waits for the one before, so four parts at once take little longer than one.
    sa = sb = sc = sd = table[LINE_START << 8 | ord(" ")]
    counted = AFTER_ENTRY << 8
    count = 0
    common = min(len(a), len(b), len(c), len(d))
    for i in range(common):
        sa, sb, sc, sd = table[sa | a[i]], table[sb | b[i]], table[sc | c[i]], table[sd | d[i]]
        count += (sa == counted) + (sb == counted) + (sc == counted) + (sd == counted)
    for state, part in ((sa, a), (sb, b), (sc, c), (sd, d)):
        for byte in part[common:]:
            state = table[state | byte]
            count += state == counted
        state = table[state | ord("\n")]
        if state == REJECT:
            return -1
        count += state == counted
    return count
