"""A table of data as CSV or plain text: a sample on each line, and one column as the target."""

import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
import pandas as pd

from qterm.errors import InputError
from qterm.problems.files import text
from qterm.problems.files.contents import Samples
from qterm.problems.files.text import CellLine, TextLine
from qterm.support.limits import check_bytes, check_shape
from qterm.support.progress import log

_LINES_JUDGED = 200  # the first ones, which show the table's layout
_BYTES_PER_CELL = 100  # as a Python string, on the way to a number
# From 3.1 on, pandas rounds correctly unasked, and warns of the option.
_EXACT = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}
_TRUTH = {"true": "1", "false": "0"}
_NAMES_INDEX = re.compile(r"(id|index|row|unnamed: ?0(\.\d+)*)?", re.IGNORECASE)
_QUOTED_BESIDE_NUMBER = re.compile(r'\s*"[^"]*"([^"]|"[^"]*")*?\d')
_NAMES_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average|all)?:?", re.IGNORECASE)
_SAY_HEADER = "Say whether it is a header with problem.header=true or false."


@dataclass(frozen=True)
class _Layout:
    """The part that each column plays, by its position. Any other column is empty."""

    names: list[str]  # empty where there is none
    index: list[int]  # the columns that label the rows
    features: list[int]
    target: int

    @property
    def filled(self) -> set[int]:
        return {*self.index, *self.features, self.target}


def read(data: bytes, target: str | None, decimal: str | None, header: bool | None) -> Samples:
    """`target` is a column's name or its number from 1, and by default the last column."""
    check_shape((data.count(b"\n"),))
    lines = [(number, line) for number, line, _ in text.content_lines(data)]
    later = lines[len(lines) // 2 :]  # titles may hold any punctuation
    separator = text.declared_separator(lines) or text.separator_of(later, decimal)
    top = _split(lines[:_LINES_JUDGED], separator)
    if not top:
        raise InputError("it holds no data.")
    width = Counter(len(cells) for _, cells in reversed(top)).most_common(1)[0][0]
    if width == 1:
        raise InputError(f"line {top[-1][0]} has one value, so there are no features.")
    first = _first_sample(top, width, target, header)
    body = [line for line in lines if line[0] >= top[first][0]]
    top, names = top[first:], _names(data, top[:first], top[first][0], width, separator)
    check_shape((len(body), width))
    if len(names) == width - 1:  # R leaves out the corner above its row names
        if not (_QUOTED_BESIDE_NUMBER.match(body[0][1]) or _counts(_column(top, 0))):
            raise InputError(f"line {top[0][0]} has {width} values under {width - 1} names.")
        names = ["", *names]

    layout = _layout(top, names, width, target)
    if layout.index:
        _check_index(top, _split(body[-1:], separator), layout.index[0])
    is_plain = decimal != "comma" and separator != ";" and len(layout.filled) == width
    quickly = _by_pandas(body, separator, layout) if is_plain else None
    features, targets = quickly or _by_cell(_split(body, separator), separator, decimal, layout)
    _refuse_sums(features, body[-1][0])
    return Samples(features, targets, [number for number, _ in body])


def _split(lines: list[TextLine], separator: str) -> list[CellLine]:
    count = sum(line.count(separator) + 1 for _, line in lines)
    check_bytes(_BYTES_PER_CELL * count, "reading it cell by cell")
    if separator == text.WHITESPACE:  # a no-break space separates nothing
        lines = [
            (number, re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(" ", "\u00a0"), line))
            for number, line in lines
        ]
    return text.split(lines, separator)


def _column(rows: list[CellLine], j: int) -> list[str]:
    return [cells[j] if j < len(cells) else "" for _, cells in rows]


def _is_value(cell: str) -> bool:
    return text.is_number(cell) or cell.lower() in _TRUTH


def _counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in starts)


def _first_sample(top: list[CellLine], width: int, target: str | None, header: bool | None) -> int:
    """How many lines are titles and headings. A damaged sample must not pass for one."""
    later = top[len(top) // 2 :]
    numeric = [j for j in range(width) if 2 * sum(map(_is_value, _column(later, j))) > len(later)]
    if not numeric:
        raise InputError(
            "it has no samples, as a table of numbers or in LIBSVM's format. "
            f"Line {top[-1][0]} begins {' '.join(top[-1][1])[:40]!r}."
        )
    has_header = False
    for i, (line, cells) in enumerate(top):
        values = [cell for cell in cells if _is_value(cell)]
        placed = [cells[j] for j in numeric if j < len(cells)]
        has_words = any(not (_is_value(cell) or text.is_missing(cell)) for cell in placed)
        is_full = len(cells) >= max(width - 1, 2)
        if header is False and is_full:
            return i
        if not values and (has_words or len(cells) < width - 1):
            has_header |= is_full
        elif has_header:
            return i
        elif len(cells) < width and cells[0][:1].isalpha() and 0 in numeric and len(values) == 1:
            continue  # a note above the table, such as "Rows,150"
        elif header or (has_words and target in set(cells) - set(values)):
            has_header = is_full
        elif _counts(values, (0,)) and (has_words or not cells[0] or len(cells) < width):
            has_header = True  # pandas numbers the columns that have no name
        elif has_words or (len(values) > 1 and _counts(values, (0,))):
            raise InputError(
                f"line {line}, {','.join(cells)[:40]!r}, may be names or values. {_SAY_HEADER}"
            )
        else:
            return i
    raise InputError(f"it has no samples below the names on line {top[-1][0]}.")


def _names(data: bytes, above: list[CellLine], end: int, width: int, separator: str) -> list[str]:
    """The columns' names, if any line before line `end` has them."""
    written, headings = dict(above), []
    for number, line, _ in text.lines_of(data):  # anew, as a name may hold a comment's sign
        if number == end:
            break
        if number in written and line.count('"') % 2 and separator in line:
            raise InputError(f"line {number} has a quote that it does not close.")
        headings += _split([(number, line.removeprefix("#"))], separator)
    candidates = [*(cells for number, cells in headings if number in written), *written.values()]
    if fitting := [cells for cells in candidates if max(width - 1, 2) <= len(cells) <= width]:
        return max(fitting, key=lambda cells: sum(map(bool, cells)))
    if above and len(above[-1][1]) > 1:
        number, cells = above[-1]
        raise InputError(
            f"line {number} has {len(cells)} names, and line {end} has {width} values."
        )
    comment = headings[-1][1] if headings else []  # where NumPy's savetxt puts them
    is_names = len(comment) == width and all(comment) and not any(map(_is_value, comment))
    return comment if is_names else []


def _layout(top: list[CellLine], names: list[str], width: int, target: str | None) -> _Layout:
    used = [j for j in range(width) if (names and names[j]) or any(_column(top, j))]
    index = list(takewhile(lambda j: not names[j], used[:-1])) if names else []
    features = used[len(index) :]
    features.remove(chosen := _target_column(target, names, features))
    while names and features and _NAMES_INDEX.fullmatch(names[features[0]]):
        index.append(features.pop(0))
        log.warning(f"The column {names[index[-1]]!r} labels the rows, so it is no feature.")
    if not features:
        raise InputError(f"line {top[0][0]} has a target and no features.")
    if features[0] == 0 and len(features) > 1 and len(top) > 4 and _counts(_column(top, 0)):
        log.warning("The first column counts the rows. If it is no feature, call it id.")
    return _Layout(names or [""] * width, index, features, chosen)


def _target_column(target: str | None, names: list[str], used: list[int]) -> int:
    def plain(name: str) -> str:
        return unicodedata.normalize("NFKC", name).casefold().strip()

    if target is None:
        return used[-1]
    named = [j for j, name in enumerate(names) if name == target]
    named = named or [j for j, name in enumerate(names) if plain(name) == plain(target)]
    if len(named) > 1:
        raise InputError(f"{len(named)} columns are called {target!r}. Give the target's number.")
    if named and named[0] in used:
        return named[0]
    if target.isdecimal() and 1 <= int(target) <= len(used):
        return used[int(target) - 1]
    listed = (
        f", or one of {', '.join(filter(None, names))[:300]}" if names else ", as it has no header"
    )
    raise InputError(
        f"it has no column {target!r}. problem.target must be from 1 to {len(used)}{listed}."
    )


def _check_index(top: list[CellLine], last: list[CellLine], j: int) -> None:
    for (line, _), cell in zip(top, _column(top, j), strict=True):
        if text.is_number(cell) and not re.fullmatch(r"-?\d+([.,]0+)?", cell):
            raise InputError(
                f"line {line}: {cell[:40]!r} may be a row's label or a feature. Give its column a "
                "feature's name, or delete it."
            )
    if any(map(_NAMES_TOTAL.fullmatch, _column(last, j))):
        raise InputError(f"line {last[0][0]} seems to sum up the others. Delete it.")


def _refuse_sums(features: np.ndarray, line: int) -> None:
    with np.errstate(all="ignore"):
        is_sum = np.allclose(features[:-1].sum(axis=0), features[-1], rtol=1e-9, atol=0)
    stands_out = (np.abs(features[-1]) > 2 * np.abs(features[:-1])).all(axis=0).any()
    if is_sum and stands_out and len(features) > 4:
        raise InputError(f"line {line} seems to sum up the others. Delete it.")


def _by_pandas(
    body: list[TextLine], separator: str, layout: _Layout
) -> tuple[np.ndarray, np.ndarray] | None:
    """The quick way, for a whole table whose numbers are finite and spelled as in C."""
    content = "\n".join(line for _, line in body).encode()
    if b"\0" in content:  # pandas ends a cell there
        return None
    try:
        table = pd.read_csv(
            io.BytesIO(content),
            sep=r"\s+" if separator == text.WHITESPACE else separator,
            header=None,
            na_filter=False,
            low_memory=False,
            **_EXACT,
        )
    except (ValueError, OverflowError):
        return None
    used, chosen = layout.features, layout.target
    is_whole = table.shape == (len(body), len(layout.names))
    if not is_whole or any(kind.kind not in "bif" for kind in table.dtypes[used]):
        return None
    features = np.ascontiguousarray(table[used].to_numpy(np.float64))
    if table[chosen].dtype.kind in "bif":
        targets = table[chosen].to_numpy(np.float64)
        is_sound = np.isfinite(targets).all()
    else:
        targets = table[chosen].to_numpy(object)
        is_sound = all(str(label).isalpha() and _is_label(label) for label in set(targets))
    return (features, targets) if is_sound and np.isfinite(features).all() else None


def _is_label(cell: str) -> bool:
    return not (_is_value(cell) or text.is_missing(cell))


def _by_cell(
    rows: list[CellLine], separator: str, decimal: str | None, layout: _Layout
) -> tuple[np.ndarray, np.ndarray]:
    labels, filled = _column(rows, layout.target), layout.filled
    is_text = 2 * sum(map(_is_label, labels)) > len(labels)
    numeric = layout.features if is_text else [*layout.features, layout.target]
    for line, cells in rows:
        cells += [""] * (len(layout.names) - len(cells))
        if any(cell for j, cell in enumerate(cells) if j not in filled):
            count = sum(map(bool, cells))
            raise InputError(f"line {line} has {count} values, and the others have {len(filled)}.")
        for j in (*layout.features, layout.target):
            needs_number = j != layout.target or not is_text
            if not (_is_value if needs_number else _is_label)(cells[j]):
                column = repr(layout.names[j]) if layout.names[j] else str(j + 1)
                raise _cell_error(line, column, cells[j], needs_number)
    kept = [(line, [_TRUTH.get(row[j].lower(), row[j]) for j in numeric]) for line, row in rows]
    values = text.parse_numbers(kept, decimal, separator).reshape(len(rows), -1)
    return (values, np.array(labels, object)) if is_text else (values[:, :-1].copy(), values[:, -1])


def _cell_error(line: int, column: str, cell: str, needs_number: bool) -> InputError:
    if text.is_missing(cell):
        fault = f"the value is missing ({cell!r}). Fill it in, or delete the line."
    elif needs_number:
        fault = (
            f"{cell[:40]!r} is not a number. Only problem.target may be a column of text: turn "
            "any other into numbers, as pandas.get_dummies does, or delete it."
        )
    else:
        fault = f"{cell[:40]!r} is a number, and the other labels are text."
    return InputError(f"line {line}, column {column}: {fault}")
