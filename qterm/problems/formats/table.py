"""A dense matrix or a vector as CSV or plain text, with or without headings and row labels."""

import re

import numpy as np
from numpy.typing import NDArray

from qterm.errors import InputError
from qterm.problems.formats import numbers, text
from qterm.problems.formats.base import Hints, by
from qterm.problems.formats.text import Line, Row

_SCALE = re.compile(r"\s*1\.0e[-+]\d+\s*\*\s*|\s*Columns? \d+( through \d+)?\s*")


def read(data: bytes, hints: Hints) -> NDArray[np.float64]:
    lines = _lines(data)
    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t])"?\s*', lines[0][1], re.IGNORECASE)):
        separator, lines = declared[1], lines[1:]
    else:
        separator = text.separator_of(lines, hints.decimal)
    rows = _without_labels(text.split(lines, separator), hints)
    widths = [len(cells) for _, cells in rows]
    if hints.length is None and (triangle := _triangle(rows)) is not None:
        matrix = np.zeros(triangle.shape)
        filled = [(line, [cell for cell in cells if cell]) for line, cells in rows]
        matrix[triangle] = numbers.parse(filled, hints.decimal, separator)
        return matrix

    values = numbers.parse(rows, hints.decimal, separator)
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
        raise InputError(
            f"lines {rows[0][0]} to {rows[-1][0]} hold {by(table.shape)} values, but the matrix "
            f"needs {hints.length}."
        )
    if hints.length is None and _are_triplets(table):
        raise InputError(
            "it seems to list (row, column, value), but plain text is read as a dense matrix. "
            "Begin it with the line '%%MatrixMarket matrix coordinate real general' and a line "
            "with the numbers of rows, columns and entries."
        )
    return table


def _lines(data: bytes) -> list[Line]:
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


def _without_labels(rows: list[Row], hints: Hints) -> list[Row]:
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
    heading, rows = rows[first - 1][1] if first else None, rows[first:]

    if len(rows) > 1 and _counts(rows[0][1][1:]) and not rows[0][1][0]:  # pandas numbers both
        if all(cells[0] for _, cells in rows[1:]):
            heading, rows = rows[0][1], rows[1:]
    elif hints.length is None and len(rows) == len(last) + 1 > 2 and _counts(rows[0][1]):
        rows = rows[1:]
    column = [cells[0] for _, cells in rows]
    corner_empty = heading is not None and not heading[0] and len(heading) == len(last)
    numbered = heading is not None and len(last) == len(rows) + 1 and hints.length is None
    if len(last) > 1 and (
        all(map(_is_word, column)) or corner_empty or (numbered and _counts(column))
    ):
        return [(line, cells[1:] or [""]) for line, cells in rows]
    return rows


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and not numbers.is_number(cell)


def _is_data(cells: list[str], width: int, labelled: bool) -> bool:
    """Whether a line is meant as values. A damaged one must not pass for a heading."""
    filled = [cell for cell in cells if cell]
    count = sum(map(numbers.is_number, filled))
    if count == len(filled):
        return True
    if len(cells) != width:
        return 2 * count > len(filled) + 1
    if width == 1:
        return bool(re.fullmatch(r"[-+.]?\d\S*|#\S+", cells[0]))
    return count > 0 and (labelled or 2 * count >= len(filled))


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _triangle(rows: list[Row]) -> NDArray[np.bool_] | None:
    """Which entries are given, if the cells on one side of the diagonal were left blank."""
    n = len(rows)
    if n > 1 and all(len(cells) == i + 1 and all(cells) for i, (_, cells) in enumerate(rows)):
        return np.tri(n, dtype=bool)
    for i, (_, cells) in enumerate(rows):
        if len(cells) != n or any(cells[:i]) or not all(cells[i:]):
            return None
    return np.tri(n, dtype=bool).T


def _are_triplets(table: NDArray[np.float64]) -> bool:
    indices = table[:, :2]
    return table.shape[1] == 3 < len(table) and bool(np.all((indices % 1 == 0) & (indices >= 0)))
