"""A dense matrix or a vector as CSV or plain text, with or without headings and row labels."""

import itertools
import re

import numpy as np
from numpy.typing import NDArray

from qterm.errors import InputError
from qterm.problems.files import text
from qterm.problems.files.data_file import Hints
from qterm.problems.files.text import CellLine, TextLine, counts_from
from qterm.support.limits import by
from qterm.support.progress import log

_SCALE = re.compile(r"\s*1\.0e[-+]\d+\s*\*\s*|\s*Columns? \d+( through \d+)?\s*")


def read(data: bytes, hints: Hints) -> NDArray[np.float64]:
    """Read a matrix, or the vectors of length `hints.length`, or refuse a line by its number."""
    _refuse_marked(data)
    lines = _lines(data)
    separator = text.declared_separator(lines) or text.separator_of(lines, hints.decimal)
    rows = text.split(lines, separator)
    if rows and hints.length is not None:
        _refuse_listed_vector(rows, hints.length)
    if (missing := re.search(rb'^""$', data, re.MULTILINE)) and rows and len(rows[-1][1]) == 1:
        line = data.count(b"\n", 0, missing.start()) + 1  # where pandas had NaN
        raise InputError(f"line {line}: a cell is empty. If it stands for zero, write 0.")
    rows = _without_labels(rows, hints, separator)
    if hints.length is None:
        _refuse_listed_matrix(rows)
    widths = [len(cells) for _, cells in rows]
    if hints.length is None and (triangle := _triangle(rows)) is not None:
        matrix = np.zeros(triangle.shape)
        filled = [(line, [cell for cell in cells if cell]) for line, cells in rows]
        matrix[triangle] = text.parse_numbers(filled, hints.decimal, separator)
        return matrix

    values = text.parse_numbers(rows, hints.decimal, separator)
    wrapped = separator == text.WHITESPACE and len(set(widths[:-1])) == 1 and widths[-1] < widths[0]
    if wrapped and len(values) == hints.length:  # Fortran folds a long vector
        return values
    for line, cells in rows:
        if len(cells) != widths[0]:
            raise InputError(
                f"line {line} has {len(cells)} values, and line {rows[0][0]} has {widths[0]}."
            )
    table = values.reshape(len(rows), -1)
    if hints.length is not None and hints.length not in table.shape:
        cure = f" If line {rows[0][0]} is a heading, delete it." if len(rows) > hints.length else ""
        raise InputError(
            f"lines {rows[0][0]} to {rows[-1][0]} hold {by(table.shape)} values, but the matrix "
            f"needs {hints.length}.{cure}"
        )
    return table


def _lines(data: bytes) -> list[TextLine]:
    lines = []
    for number, line, _ in text.content_lines(data):
        if _SCALE.fullmatch(line):
            raise InputError(
                f"line {number}: {line.strip()!r} comes from MATLAB's display, which rounds and "
                "scales the values. Save them with writematrix or save."
            )
        if "[" in line or "]" in line:  # as typed in MATLAB, or printed by NumPy
            line = re.sub(r"^\s*(\w+\s*=\s*)?\[+|\]+[,;]?\s*$", "", line)
        if line.strip():
            lines.append((number, line))
    return lines


def _triangle(rows: list[CellLine]) -> NDArray[np.bool_] | None:
    """Return which entries are given, if the cells on one side of the diagonal were left blank."""
    n = len(rows)
    if n > 1 and all(len(cells) == i + 1 and all(cells) for i, (_, cells) in enumerate(rows)):
        return np.tri(n, dtype=bool)
    for i, (_, cells) in enumerate(rows):
        if len(cells) != n or any(cells[:i]) or not all(cells[i:]):
            return None
    return np.tri(n, dtype=bool).T


_NAMES_ROWS = re.compile(r"(node|dof|row|index|id|label|eq(uation)?|unnamed)(s|[\W_].*)?", re.I)


def _without_labels(rows: list[CellLine], hints: Hints, separator: str) -> list[CellLine]:
    """Drop titles, column headings, row labels and empty columns."""
    if not all(all(cells) for _, cells in rows):
        used = {i for _, cells in rows for i, cell in enumerate(cells) if cell}
        rows = [(line, [c for i, c in enumerate(cells) if i in used]) for line, cells in rows]
    last = rows[-1][1] if rows else []
    labelled = len(last) > 1 and _is_word(last[0])
    first = next((i for i, row in enumerate(rows) if _is_data(row[1], len(last), labelled)), None)
    if first is None:
        where = f" Line {rows[0][0]} begins {' '.join(rows[0][1])[:40]!r}." if rows else ""
        raise InputError(f"it holds no table of numbers, and is in no known matrix format.{where}")
    heading, rows = rows[first - 1][1] if first else [], rows[first:]
    column = [cells[0] for _, cells in rows]

    if _is_numbered_both_ways(rows):
        (line, heading), *rows = rows
        names, column = heading[1 - len(last) :], column[1:]
        if hints.length is None and names != column and sorted(names) == sorted(column):
            raise InputError(f"line {line}: the columns are not in the order of the rows.")
        return _without_first_column(rows)
    if len(last) == 1 and heading and _NAMES_ROWS.fullmatch(heading[0]) and _are_labels(column):
        raise InputError(f"it holds only the labels under {heading[0][:40]!r}, and no values.")
    if (
        separator == ","
        and len(heading) == 1 < len(last)
        and all(c[-1].isdecimal() for _, c in rows)
    ):
        heading = []  # 1,5 under one name may be a decimal, and not a label and a 5
    if len(last) > 1 and _has_row_labels(heading, rows, hints):
        rows = _without_first_column(rows)
    return rows if len(heading) == len(last) else _without_numbered_heading(rows, hints)


def _without_first_column(rows: list[CellLine]) -> list[CellLine]:
    return [(line, cells[1:] or [""]) for line, cells in rows]


def _is_numbered_both_ways(rows: list[CellLine]) -> bool:
    """Return whether numbers head labelled rows. The corner may be empty, named or left out."""
    top, column = rows[0][1], [cells[0] for _, cells in rows[1:]]
    if not column or not all(column):
        return False
    if len(top) == len(rows[-1][1]) - 1:
        if all(map(_is_word, column)):
            return _are_labels(top)
        return len(column) > 1 and _are_labels(column) and (top == column or counts_from(top, 0))
    corner, names = top[0], top[1:]
    if len(top) != len(rows[-1][1]) or not _are_labels(names):
        return False
    if corner:
        return not text.is_number(corner) and corner[0] != "#" and _are_labels(column)
    return counts_from(names, 0) or _are_labels(column) or all(map(_is_word, column))


def _has_row_labels(heading: list[str], rows: list[CellLine], hints: Hints) -> bool:
    """Return whether the first column labels the rows, and so holds no values."""
    column, width = [cells[0] for _, cells in rows], len(rows[-1][1])
    if all(map(_is_word, column)) or (len(heading) == width and not heading[0]):
        return True
    if not _are_labels(column):
        return False
    if hints.length is None:
        return width == len(rows) + 1 and (bool(heading) or _is_symmetric(rows, 1))
    if len(rows) != hints.length or not _rise(column):
        return False
    if len(heading) == width - 1 > 1:  # R leaves out the corner
        return True
    if len(heading) == width - 1 or (len(heading) == width and _NAMES_ROWS.fullmatch(heading[0])):
        # These labels count as a column, so that rhs_column means what a spreadsheet shows.
        if hints.column == 1:
            raise InputError("column 1 holds row labels. The values begin at rhs_column=2.")
        return width == 2 and hints.column is None
    return False


def _without_numbered_heading(rows: list[CellLine], hints: Hints) -> list[CellLine]:
    """Drop pandas' heading 0, 1, 2, which only the number of lines tells from values."""
    (line, top), body, length = rows[0], rows[1:], hints.length
    if not body or not _are_labels(top) or any(len(cells) != len(top) for _, cells in body):
        return rows
    columns = list(zip(*(cells for _, cells in body), strict=True))
    # pandas writes all of a column with decimals or none of it, and it alone writes 2 as 2.0.
    regular = all(len({cell.lstrip("-").isdecimal() for cell in cells}) == 1 for cells in columns)
    likely = regular and (counts_from(top, 0) or any(cell.endswith(".0") for cell in columns[0]))
    if length is None:
        numbered = len(top) > 1 and (counts_from(top, 0, 1) or _is_symmetric(body, 0))
        if len(body) == len(top) and (likely or numbered):
            return body
        # Nothing says how many eigenvalues there are, and some programs write their count first.
        likely = (likely and counts_from(top, 0)) or top in (["0"], [str(len(body))])
    elif likely and len(rows) != length and (len(body) == length or len(top) == length > len(body)):
        if len(top) == 1:
            _warn(
                hints.label, line, top, "was skipped. If it is a value, the file has one too many"
            )
        return body
    if likely and len(rows) == (length or len(rows)):
        _warn(hints.label, line, top, "was read as values. If it is a heading, the size is wrong")
    return rows


def _warn(label: str, line: int, top: list[str], outcome: str) -> None:
    log.warning(
        f"Line {line} of {label}, {','.join(top)[:40]!r}, looks like a heading and {outcome}. "
        f"To leave no doubt, name the columns, or write the value {top[0]} as {top[0]}.0."
    )


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and not text.is_number(cell)


def _is_data(cells: list[str], width: int, labelled: bool) -> bool:
    """Return whether a line is meant as values. A damaged one must not pass for a heading."""
    filled = [cell for cell in cells if cell]
    count = sum(map(text.is_number, filled))
    if count + sum(map(text.is_missing, filled)) == len(filled) and (count or len(cells) == width):
        return True
    if len(cells) != width:
        return 2 * count > len(filled) + 1
    if width == 1:
        return bool(re.fullmatch(r"[-+.]?\d\S*|#\S+", cells[0]))
    return count > 0 and (labelled or 2 * count >= len(filled))


def _are_labels(cells: list[str]) -> bool:
    """Return whether these could be node numbers: whole, and all different."""
    whole = all(cell.isdecimal() and len(cell) < 20 for cell in cells)
    return whole and len(set(cells)) == len(cells) > 0


def _rise(labels: list[str]) -> bool:
    return all(a < b for a, b in itertools.pairwise(map(int, labels)))


def _is_symmetric(rows: list[CellLine], skipped_columns: int) -> bool:
    square = [tuple(cells[skipped_columns:]) for _, cells in rows]
    return len(square) > 1 and square == list(zip(*square, strict=False))


HEAD_BYTES = 2048
AS_MARKET = (
    "Make it a Matrix Market file: the line '%%MatrixMarket matrix coordinate real general' "
    "('symmetric' for one triangle), a line with the numbers of rows, columns and entries, and "
    "then only lines of row, column and value, with indices that count from 1."
)
ABAQUS = (
    "it seems to list entries by node and degree of freedom, as Abaqus does. Export it with "
    f"*MATRIX OUTPUT, FORMAT=COORDINATE, which lists (row, column, value). {AS_MARKET}"
)
MARKS = {
    rb"^zzz = zeros|^\s*row \d+: +\(\d+,": (
        "it lists entries as PETSc prints them. Write it with -mat_view :K.mtx:ascii_matrixmarket, "
        "or run PETSc's .m file in MATLAB and save the matrix as a .mat file."
    ),
    rb"^#\s*HashMatrix": (
        f"it lists entries as FreeFEM does, with indices that count from 0. {AS_MARKET}"
    ),
    rb"^#\s*Sparse Matrix \(Morse\)": f"it lists entries in FreeFEM's Morse layout. {AS_MARKET}",
    rb"(?i)^\*(matrix|user element)\b": ABAQUS,
    rb"(?i)^\*cload\b": "it lists loads by node, as Abaqus does. Write one value for each row.",
}


def _refuse_marked(data: bytes) -> None:
    for pattern, message in MARKS.items():
        if re.search(pattern, data[:HEAD_BYTES], re.MULTILINE):
            raise InputError(message)


def _refuse_listed_matrix(rows: list[CellLine]) -> None:
    """Refuse a list of (row, column, value), which would pass for a dense matrix."""
    first = rows[0][1]
    has_sizes = len(first) != len(rows[-1][1]) and all(map(str.isdecimal, first))
    entries = [cells for _, cells in (rows[1:] if has_sizes else rows)]
    if not _are_entries(entries):
        return
    if len(entries[0]) == 5:
        raise InputError(ABAQUS)
    if has_sizes and len(first) == 4:
        raise InputError(
            "it seems to list entries under their ranges of rows and columns, as hypre does, with "
            f"one file a process and indices that count from {first[0]}. {AS_MARKET}"
        )
    raise InputError(
        "it seems to list (row, column, value), but plain text is read as a dense matrix. "
        f"{AS_MARKET}"
    )


def _refuse_listed_vector(rows: list[CellLine], length: int) -> None:
    """Refuse a vector whose first line gives its size, which would pass for a value."""
    (line, first), rest = rows[0], [cells for _, cells in rows[1:]]
    if len(rest) == length and first == [rest[0][0], rest[-1][0]] and first[1].isdecimal():
        raise InputError(
            f"line {line} seems to give a range of rows, as hypre writes it. Delete that line, and "
            "set problem.rhs_column=2."
        )
    if len(first) == 1 and len(rest) < length:
        count = sum(len(cells) - cells.count("") for cells in rest)
        if first == [str(count)] and count > len(rest):
            raise InputError(
                f"line {line} seems to count the values, as FreeFEM writes them. Write one value a "
                "line, with no count."
            )


def _are_entries(lines: list[list[str]]) -> bool:
    """Return whether each line is a row, a column and a value. An Abaqus index is two numbers."""
    if {len(cells) for cells in lines} not in ({3}, {5}):
        return False
    found = text.plain_values([cell for cells in lines for cell in cells[:-1]])
    if found is None or (found % 1).any():
        return False
    indices = found.reshape(len(lines), 2, -1)
    if (indices[:, :, -1] < 0).any():  # Abaqus gives its internal nodes negative numbers
        return False
    if len(lines) > len(lines[0]):
        return True
    # So few lines could be a dense matrix. A list has each diagonal entry, and no position twice.
    positions = {(tuple(row), tuple(column)) for row, column in indices}
    return (
        len(positions) == len(lines)
        and all((index, index) in positions for position in positions for index in position)
        and not np.array_equal(lines, np.transpose(lines))
    )
