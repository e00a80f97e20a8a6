"""Harwell-Boeing and Rutherford-Boeing files, and the Fortran formats that lay out their lines."""

import functools
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from qterm.errors import InputError
from qterm.problems.files import text
from qterm.problems.files.data_file import Contents, LazyArray, complex_error
from qterm.problems.files.entries import assemble, from_columns
from qterm.problems.files.text import CellLine, TextLine
from qterm.support.limits import check_shape, naming

Span = tuple[int, int]  # where a value begins and ends in its line

LONGEST_EXPANSION = 100_000
_GROUP = re.compile(r"(\d{0,4})\(([^()]*)\)")
_DESCRIPTOR = re.compile(
    r"(?P<scale>[-+]?\d{1,2})P|(?P<skip>\d{0,3})X|TR(?P<right>\d{1,3})|T(?P<tab>[1-9]\d{0,2})"
    r"|(?P<count>\d{0,4})(?P<letter>[IFDG]|E[SN]?)(?P<width>\d{1,3})"
    r"(?:\.(?P<decimals>\d{1,2})(?:E\d)?)?|BN|S[PS]?|[,:]"
)


@dataclass(frozen=True)
class FortranFormat:
    """Where the values of each line stand, and how Fortran would place their decimal points."""

    first: list[Span]
    later: list[Span]  # from the second line on, Fortran starts again at the last inner group
    letter: str
    decimals: int
    scale: int

    @classmethod
    def parse(cls, text: str) -> "FortranFormat":
        inner = text.upper().replace(" ", "")[1:-1]
        restart = depth = 0
        for bracket in re.finditer(r"\d*\(|\)", inner):
            restart = restart if depth else bracket.start()
            depth += -1 if bracket[0] == ")" else 1
        (first, styles), (later, _) = _lay_out(inner), _lay_out(inner[restart:])
        if len(styles) != 1 or not later:
            raise InputError(f"{text[:30]!r} is not a Fortran format such as (1X,4E20.12).")
        letter, decimals, scale = styles.pop()
        return cls(first, later, letter=letter, decimals=decimals, scale=scale)

    def spans(self, line: int) -> list[Span]:
        return self.later if line else self.first

    def line_of(self, value: int) -> int:
        """Return the line that holds a value. Both count from 0."""
        return max(0, (value - len(self.first)) // len(self.later) + 1)


def _lay_out(text: str) -> tuple[list[Span], set[tuple[str, int, int]]]:
    """Return a line's spans and each (letter, decimals, scale) in use, or none for bad text."""
    while len(text) < LONGEST_EXPANSION and (group := _GROUP.search(text)):
        repeated = ",".join(group[2] for _ in range(int(group[1] or 1)))
        text = f"{text[: group.start()]},{repeated},{text[group.end() :]}"
    if _DESCRIPTOR.sub("", text):
        return [], set()
    spans: list[Span] = []
    styles, column, scale = set(), 0, 0
    for found in _DESCRIPTOR.finditer(text):
        if found["scale"]:
            scale = int(found["scale"])
        elif found["tab"]:
            column = int(found["tab"]) - 1
        elif found["skip"] is not None or found["right"]:
            column += int(found["skip"] or found["right"] or 1)
        elif letter := found["letter"]:
            styles.add((letter, 0 if letter == "I" else int(found["decimals"] or 0), scale))
            for _ in range(min(int(found["count"] or 1), LONGEST_EXPANSION - len(spans))):
                spans.append((column, column := column + int(found["width"])))
    return spans, styles


def _cut(line: str, spans: list[Span]) -> list[str]:
    """Return the values in these spans. Anything between them shows that they have shifted."""
    end = spans[-1][1]
    cells = [line[start:stop].strip() for start, stop in spans]
    if "".join(cells).replace(" ", "") != line[:end].replace(" ", "") or (
        len(line[:end].rstrip()) != end or (line[end : end + 1].strip() and end != 72)
    ):  # columns 73 to 80 of a card may hold its number
        raise InputError(
            f"expected {len(spans)} values, each {end - spans[-1][0]} characters wide."
        )
    for cell, (start, stop) in zip(cells, spans, strict=True):
        if re.search(r"[^edqEDQ] ", cell):
            raise InputError(f"{cell!r} is not one value {stop - start} characters wide.")
    return cells


HEAD_BYTES = 2048
SIGNS = {"s": 1, "h": 1, "z": -1, "u": 0, "r": 0}
_HEADER = re.compile(
    rb"^(?P<cards>[ \t\d]+)\n\s*(?P<type>[rcipq][suhzr][ae])(?P<sizes>[ \t\d]+)\n"
    rb"\s*(?P<formats>\(.*)",
    re.IGNORECASE | re.MULTILINE,
)
_FORMAT = re.compile(r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)")  # up to three brackets deep


def recognises(data: bytes) -> bool:
    return _HEADER.search(data, 0, HEAD_BYTES) is not None


def contents(data: bytes) -> Contents:
    """Return the matrix as A, and any right-hand sides, guesses and solutions as b, guess and x."""
    header = _HEADER.search(data, 0, HEAD_BYTES)
    assert header is not None
    lines = [line[:2] for line in text.lines_of(data, header.start("formats")) if line[1].strip()]
    field, symmetry, storage = list(header["type"].decode().lower())
    cards, sizes = ([int(word) for word in header[part].split()] for part in ("cards", "sizes"))
    with naming(f"line {next(text.lines_of(data, header.start('type')))[0]}"):
        if field == "c":
            raise complex_error()
        if storage == "e" or field == "q":
            raise InputError(
                "it holds unassembled elements or no values. Save the assembled matrix."
            )
        if len(sizes) < 3:
            raise InputError("expected the numbers of rows, columns and entries after the type.")
        shape, count = (sizes[0], sizes[1]), sizes[2]
        check_shape(shape, count)
    with naming(f"line {lines[0][0]}"):
        formats = [FortranFormat.parse(found) for found in _FORMAT.findall(lines[0][1])]
        if len(formats) < (2 if field == "p" else 3):
            raise InputError("expected the formats of the pointers, the indices and the values.")

    has_vectors = len(cards) > 4 and cards[4] > 0 and len(lines) > 1
    body = _Sections(lines, 2 if has_vectors else 1, ends_whole=data.endswith(b"\n"))
    cards += [0] * 4
    pointers = body.indices(shape[1] + 1, formats[0], cards[1], "column pointer", count + 1)
    if pointers[0] != 0 or pointers[-1] != count or (np.diff(pointers) < 0).any():
        raise InputError(
            f"the column pointers up to line {lines[body.position - 1][0]} must rise from 1 to "
            f"{count + 1}."
        )
    first = body.position
    rows = body.indices(count, formats[1], cards[2], "row index", shape[0])
    values = np.ones(count) if field == "p" else body.values(count, formats[2], cards[3])

    def line_of(entry: int) -> int:
        return lines[min(first + formats[1].line_of(entry), len(lines) - 1)][0]

    def matrix() -> csr_array:
        entries = from_columns(shape, pointers, rows, values).tocoo()
        return assemble(entries, SIGNS[symmetry], line_of)

    found = {"A": LazyArray(matrix, shape, main=True)}
    if has_vectors:
        found |= _vectors(body, shape[0], formats[-1])
    return found


def _vectors(body: "_Sections", n: int, form: FortranFormat) -> Contents:
    line, description = body.lines[1]
    kind = description.upper()[:3]
    names = ["b", *(name for mark, name in (("G", "guess"), ("X", "x")) if mark in kind)]

    @functools.cache
    def read_all() -> dict[str, NDArray[np.float64]]:
        columns = re.match(r"F\D*(\d{1,9})", description, re.IGNORECASE)
        if not columns:
            raise InputError(f"line {line}: only right-hand sides stored in full (F) are read.")
        shape = (int(columns[1]), n)
        return {name: body.values(shape[0] * n, form, 0).reshape(shape).T for name in names}

    def read(name: str) -> NDArray[np.float64]:
        return read_all()[name]

    return {name: LazyArray(functools.partial(read, name)) for name in names}


@dataclass
class _Sections:
    """The lines after the header, read one section after another."""

    lines: list[TextLine]
    position: int
    ends_whole: bool

    def indices(self, count: int, form: FortranFormat, cards: int, what: str, most: int) -> NDArray:
        rows = self._section(count, form, cards)
        found = text.parse_numbers(rows, "point", text.WHITESPACE)
        wrong = (found < 1) | (found > most) | (found % 1 != 0)
        if wrong.any():
            line, cell = [(line, cell) for line, cells in rows for cell in cells][wrong.argmax()]
            raise InputError(f"line {line}: the {what} {cell} is not between 1 and {most}.")
        return found.astype(np.int64) - 1

    def values(self, count: int, form: FortranFormat, cards: int) -> NDArray[np.float64]:
        rows = self._section(count, form, cards)
        found = text.parse_numbers(rows, None, text.WHITESPACE)
        if not (form.decimals or form.scale):
            return found
        for k, (line, cell) in enumerate((line, cell) for line, cells in rows for cell in cells):
            scaled = form.scale and not re.search(r"[\d.][-+edq]", cell, re.IGNORECASE)
            if scaled and form.letter == "F":
                found[k] /= 10.0**form.scale
            elif found[k] and (scaled or (form.decimals and "." not in cell and "," not in cell)):
                raise InputError(
                    f"line {line}: under this file's format, Fortran would shift the decimal point "
                    f"of {cell!r} and other programs would not. Write it with a point and an "
                    "exponent."
                )
        return found

    def _section(self, count: int, form: FortranFormat, cards: int) -> list[CellLine]:
        """Read the next cells, split at blanks if that gives the count, as many ignore widths."""
        needed = form.line_of(count - 1) + 1 if count else 0
        for length in (needed, cards):
            lines = self.lines[self.position : self.position + length]
            rows = [(number, line.split()) for number, line in lines]
            cells = [cell for _, row in rows for cell in row]
            if len(cells) == count and (
                text.plain_values(cells) is not None or all(map(text.is_number, cells))
            ):
                break
        else:
            lines = self.lines[self.position : self.position + needed]
            if len(lines) < needed:
                raise InputError(
                    f"it is cut off: values are missing after line {self.lines[-1][0]}."
                )
            rows, left = [], count
            for i, (number, line) in enumerate(lines):
                with naming(f"line {number}"):
                    rows.append((number, _cut(line, form.spans(i)[:left])))
                left -= len(form.spans(i))
        self.position += len(lines)
        if lines and self.position == len(self.lines) and not self.ends_whole:
            number, last = lines[-1]
            keeps_widths = all(
                len(line) >= form.spans(i)[-1][1] for i, (_, line) in enumerate(lines[:-1])
            )
            start, end = form.spans(len(lines) - 1)[: len(rows[-1][1])][-1]
            if keeps_widths and start < len(last) < end:
                raise InputError(f"it is cut off within line {number}.")
        return rows
