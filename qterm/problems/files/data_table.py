"""A table of data as CSV or plain text: a sample on each line, and one column as the target."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from qterm.errors import InputError
from qterm.problems.files import text
from qterm.problems.files.data_file import Hints, Samples
from qterm.problems.files.text import CellLine, TextLine, counts_from, is_missing
from qterm.support.limits import check_bytes, check_shape
from qterm.support.progress import log

_LINES_JUDGED = 200  # the first ones, which show the table's layout
_BYTES_PER_CELL = 100  # as a Python string, on the way to a number
_SIGNS = "#%!/"  # with which a comment may begin
_TRUTH = {"true": "1", "false": "0"}
_NAMES_INDEX = re.compile(r"(# ?)?(id|index|row|unnamed: ?0(\.\d+)*)?", re.IGNORECASE)
_QUOTED_BESIDE_NUMBER = re.compile(r'\s*"[^"]*"([^"]|"[^"]*")*?\d')
_NAMES_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average|all)?:?", re.IGNORECASE)


@dataclass(frozen=True)
class _Grid:
    """How the lines of a table divide into cells."""

    separator: str
    width: int  # the usual number of cells
    numeric: list[int]  # the columns in which most cells are numbers

    def cells(self, line: str) -> list[str]:
        return next((cells for _, cells in _split([(0, line)], self.separator)), [])

    def has_words(self, cells: list[str]) -> bool:
        """Return whether a line has words where the samples have numbers."""
        return any(_is_label(cells[j]) for j in self.numeric if j < len(cells))

    def is_sample(self, line: str) -> bool:
        """Return whether a line is shaped like a sample, whatever its first cell holds."""
        cells = self.cells(line)
        fits = [not _is_label(cells[j]) for j in self.numeric if 0 < j < len(cells)]
        if self.separator == text.WHITESPACE:  # where prose has as many cells as words
            return len(cells) == self.width and all(fits)
        is_full = len(cells) > 1 and line.count(self.separator) >= self.width - 1
        return is_full and (any(fits) or (not fits and len(cells) == self.width))

    def hides_sample(self, comment: str) -> bool:
        """Return whether a comment would nearly be a sample without its sign."""
        cells = self.cells(comment.strip().lstrip(_SIGNS))
        has_numbers = sum(map(_is_value, cells)) >= min(2, len(self.numeric))
        return has_numbers and abs(len(cells) - self.width) < 2 and not self.has_words(cells)


@dataclass(frozen=True)
class _Layout:
    """The part that each column plays, by its position."""

    names: list[str]  # empty where there is none
    filled: list[int]  # any other column is empty
    index: list[int]  # the columns that label the rows
    features: list[int]
    target: int


def read(data: bytes, hints: Hints) -> Samples:
    """Read a table. Every line that is shaped like a sample is read, or refused by its number."""
    check_shape((data.count(b"\n"),))
    whole = {number: line for number, line, _ in text.lines_of(data) if line.strip()}
    content = {number: kept for number, line in whole.items() if (kept := text.content_of(line))}
    grid = _grid(content, whole, hints.decimal)
    lines = sorted((content | _taken_for_comments(whole, content, grid)).items())
    text.declared_separator(lines)  # which removes its line

    top = _split(lines[:_LINES_JUDGED], grid.separator)
    first = _first_sample(top, grid, hints, whole)
    body = [line for line in lines if line[0] >= top[first][0]]
    names = _names(top[:first], whole, body[0], grid)
    top = top[first:]
    check_shape((len(body), grid.width))
    if len(names) == grid.width - 1:  # R leaves out the corner above its row names
        if not (_QUOTED_BESIDE_NUMBER.match(body[0][1]) or counts_from(_column(top, 0), 0, 1)):
            raise InputError(f"line {top[0][0]} has {grid.width} values under {len(names)} names.")
        names = ["", *names]

    layout = _layout(top, names or [""] * grid.width, hints)
    if not (names or hints.target) and body[0][1].rstrip(" ").endswith((",", ";", "\t")):
        log.warning(f"The last column is empty, so column {layout.target + 1} is the target.")
    if layout.index:
        _check_index(top, _split(body[-1:], grid.separator), layout.index[0])
    is_plain = hints.decimal != "comma" and grid.separator != ";"
    quickly = _read_at_once(body, grid, layout) if is_plain else None
    features, targets = quickly or _read_by_cell(body, grid, hints.decimal, layout)
    _refuse_sums(features, body[-1][0])
    return Samples(features, targets, [number for number, _ in body])


def choose(hints: Hints, names: list[str], used: list[int]) -> tuple[int, list[int]]:
    """Return the target's column and the features' columns, out of those that are used."""
    kept = kept_columns(hints.drop, names, used)
    target = kept[-1] if hints.target is None else _find("target", hints.target, names, used)
    if target not in kept:
        raise InputError(f"problem.drop leaves out the target, {hints.target}.")
    if len(kept) == 1:
        raise InputError("it has a target and no features.")
    return target, [j for j in kept if j != target]


def kept_columns(drop: str | None, names: list[str], used: list[int]) -> list[int]:
    """Return the used columns but those that `drop` lists, with commas between them."""
    listed = [] if not drop else [drop] if drop in names else drop.split(",")
    dropped = {_find("drop", name.strip(), names, used) for name in listed}
    if len(dropped) == len(used):
        raise InputError("problem.drop leaves no column.")
    return [j for j in used if j not in dropped]


def _find(key: str, wanted: str, names: list[str], used: list[int]) -> int:
    """Return the column that has this name, or else this number from 1."""

    def plain(name: str) -> str:
        return unicodedata.normalize("NFKC", name).casefold().lstrip("#%! ").strip() or name

    named = [j for j, name in enumerate(names) if name == wanted]
    named = named or [j for j, name in enumerate(names) if plain(name) == plain(wanted)]
    if len(named) > 1:
        raise InputError(
            f"{len(named)} columns are called {wanted!r}. Give problem.{key} a number."
        )
    if named and named[0] in used:
        return named[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(used):
        return used[int(wanted) - 1]
    listed = ", ".join(filter(None, names))[:300]
    others = f"or one of {listed}" if listed else "as its columns have no names"
    raise InputError(
        f"it has no column {wanted!r}. problem.{key} must be from 1 to {len(used)}, {others}."
    )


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


def _is_label(cell: str) -> bool:
    return not (_is_value(cell) or is_missing(cell))


def _grid(content: dict[int, str], whole: dict[int, str], decimal: str | None) -> _Grid:
    """Judge by the lines without their comments, or else whole, as each sample may begin with #."""
    fault = ""
    for lines in (list(content.items()), list(whole.items())):
        later = lines[len(lines) // 2 :]  # titles may hold any punctuation
        separator = text.declared_separator(lines) or text.separator_of(later, decimal)
        if not (top := _split(lines[:_LINES_JUDGED], separator)):
            continue
        width = Counter(len(cells) for _, cells in reversed(top)).most_common(1)[0][0]
        rows = top[len(top) // 2 :]
        numeric = [j for j in range(width) if 2 * sum(map(_is_value, _column(rows, j))) > len(rows)]
        if numeric and width > 1:
            return _Grid(separator, width, numeric)
        if numeric:
            raise InputError(f"line {top[-1][0]} has one value, so there are no features.")
        fault = fault or f" Line {top[-1][0]} begins {' '.join(top[-1][1])[:40]!r}."
    raise InputError(f"it has no samples, as a table of numbers or in LIBSVM's format.{fault}")


def _taken_for_comments(
    whole: dict[int, str], content: dict[int, str], grid: _Grid
) -> dict[int, str]:
    """Return the samples in which a comment's sign is part of a cell, and warn of doubtful ones."""
    first = min(content, default=0)
    names = grid.cells(whole.get(first, ""))
    has_header = len(names) == grid.width and all(map(_is_label, names))
    samples = {}
    for number, line in whole.items():
        if (kept := content.get(number, "")) == line or (has_header and number < first):
            continue
        if (kept.count('"') % 2 or len(grid.cells(kept)) < grid.width) and grid.is_sample(line):
            samples[number] = line
        elif not kept and grid.hides_sample(line):
            warn_of_comment(number)
    return samples


def warn_of_comment(line: int) -> None:
    log.warning(f"Line {line} looks like a sample, but it is a comment, and is left out.")


def _first_sample(top: list[CellLine], grid: _Grid, hints: Hints, whole: dict[int, str]) -> int:
    """Return how many lines are titles and headings. A damaged sample must not pass for one."""
    has_header, width = False, grid.width
    for i, (line, cells) in enumerate(top):
        values = [cell for cell in cells if _is_value(cell)]
        has_words, is_full = grid.has_words(cells), len(cells) >= max(width - 1, 2)
        is_numbering = counts_from(values, 0)  # as pandas heads the columns that have no name
        is_note = len(cells) < width and cells[0][:1].isalpha() and len(values) == 1
        if hints.header is False and is_full:
            return i
        if not values and (has_words or len(cells) < width - 1):
            has_header |= is_full
        elif has_header:
            return i
        elif is_note and 0 in grid.numeric:
            continue  # such as "Rows,150"
        elif hints.header and not has_words and (comments := _comments_above(line, whole)):
            if _commented_names(comments, grid) and not is_numbering:
                return i
            if not (values and values[0].isdecimal() and counts_from(values, int(values[0]))):
                raise InputError(
                    f"line {line} holds numbers, and no comment above it has just {width} names. "
                    "Leave problem.header out, or if that line is the header, delete the comments."
                )
            log.warning(f"Line {line} is taken for the header, although it holds numbers.")
            has_header = is_full
        elif hints.header or (has_words and hints.target in set(cells) - set(values)):
            has_header = is_full
        elif is_numbering and (has_words or not cells[0] or len(cells) < width):
            has_header = True
        elif has_words or (len(values) > 1 and is_numbering):
            raise InputError(
                f"line {line}, {','.join(cells)[:40]!r}, may be names or values. Say whether it "
                "is a header with problem.header=true or false."
            )
        else:
            return i
    raise InputError(f"it has no samples below the names on line {top[-1][0]}.")


def _names(
    above: list[CellLine], whole: dict[int, str], sample: TextLine, grid: _Grid
) -> list[str]:
    """Return the columns' names, if a line above the first sample has them."""
    for number, _ in above:
        if whole[number].count('"') % 2 and grid.separator in whole[number]:
            raise InputError(f"line {number} has a quote that it does not close.")
    # A name may hold the sign of a comment, and the last columns may be empty in most samples.
    candidates = [grid.cells(whole[number]) for number, _ in above] + [cells for _, cells in above]
    fields = 0 if grid.separator == text.WHITESPACE else sample[1].count(grid.separator) + 1
    widths = range(max(grid.width - 1, 2), max(grid.width, fields) + 1)
    if fitting := [cells for cells in candidates if len(cells) in widths]:
        return max(fitting, key=lambda cells: sum(map(bool, cells)))
    if above and len(above[-1][1]) > 1:
        number, cells = above[-1]
        raise InputError(
            f"line {number} has {len(cells)} names, and line {sample[0]} has {grid.width} values."
        )
    return _commented_names(_comments_above(sample[0], whole), grid)


def _comments_above(number: int, whole: dict[int, str]) -> list[str]:
    above = (whole.get(earlier, "") for earlier in range(number))
    return [line for line in above if line.lstrip(" \t\"'").startswith(("#", "%", "!", "//"))]


def _commented_names(comments: list[str], grid: _Grid) -> list[str]:
    """Return the names in the last comment that has one for each column, as NumPy writes them."""
    for line in reversed(comments):
        for cells in (grid.cells(line.strip().lstrip(_SIGNS)), grid.cells(line)):
            if len(cells) == grid.width and all(cells) and not any(map(_is_value, cells)):
                return cells
    return []


def _layout(top: list[CellLine], names: list[str], hints: Hints) -> _Layout:
    """Decide which columns label the rows, which are features, and which is the target."""
    filled = [j for j, name in enumerate(names) if name or any(_column(top, j))]
    index = list(takewhile(lambda j: not names[j], filled[:-1])) if any(names) else []
    target, features = choose(hints, names, filled[len(index) :])
    while any(names) and _NAMES_INDEX.fullmatch(names[features[0]]):
        index.append(features.pop(0))
        log.warning(f"The column {names[index[-1]]!r} labels the rows, so it is no feature.")
        if not features:
            raise InputError(f"line {top[0][0]} has a target and no features.")
    if (
        features[0] == 0
        and len(features) > 1
        and len(top) > 4
        and counts_from(_column(top, 0), 0, 1)
    ):
        log.warning("The first column counts the rows. If it is no feature, set problem.drop=1.")
    return _Layout(names, filled, index, features, target)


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


def _read_at_once(
    body: list[TextLine], grid: _Grid, layout: _Layout
) -> tuple[np.ndarray, np.ndarray] | None:
    """Read a whole table whose numbers are finite and spelled as in C, or else return None."""
    lines, numeric = [line for _, line in body], set(layout.features)
    has_blanks = grid.separator == text.WHITESPACE
    if len(layout.filled) < len(layout.names) or (has_blanks and not all(map(str.isascii, lines))):
        return None
    truths = [j for j, cell in enumerate(grid.cells(lines[0])) if cell.lower() in _TRUTH]
    try:
        table = np.loadtxt(
            lines,
            [(str(j), float if j in numeric else object) for j in layout.filled],
            comments=None,
            delimiter=None if has_blanks else grid.separator,
            converters=dict.fromkeys(truths, lambda cell: _TRUTH[cell.lower()]),
            quotechar='"',
            ndmin=1,
        )
    except ValueError:
        return None
    features = np.column_stack([table[str(j)] for j in layout.features])
    labels = list(map(text.trimmed, table[str(layout.target)]))
    targets = text.plain_values(labels)
    if targets is None and all(map(_is_label, set(labels))):
        targets = np.array(labels, object)
    is_sound = len(table) == len(lines) and np.isfinite(features).all()
    return (features, targets) if is_sound and targets is not None else None


def _read_by_cell(
    body: list[TextLine], grid: _Grid, decimal: str | None, layout: _Layout
) -> tuple[np.ndarray, np.ndarray]:
    """Read a table in any spelling, or refuse its first wrong cell by line and column."""
    rows, filled = _split(body, grid.separator), set(layout.filled)
    labels = _column(rows, layout.target)
    classes = _classes(labels)
    numeric = layout.features if classes else [*layout.features, layout.target]
    for line, cells in rows:
        cells += [""] * (len(layout.names) - len(cells))
        if any(cell for j, cell in enumerate(cells) if j not in filled):
            count = sum(map(bool, cells))
            raise InputError(f"line {line} has {count} values, and the others have {len(filled)}.")
        wrong = [j for j in numeric if not _is_value(cells[j])]
        if wrong or (classes and cells[layout.target] not in classes):
            j = [*wrong, layout.target][0]
            column = repr(layout.names[j]) if layout.names[j] else j + 1
            fault = _fault(cells[j], j in grid.numeric or j == layout.target)
            raise InputError(f"line {line}, column {column}: {fault}")
    kept = [(line, [_TRUTH.get(row[j].lower(), row[j]) for j in numeric]) for line, row in rows]
    values = text.parse_numbers(kept, decimal, grid.separator).reshape(len(rows), -1)
    return (values, np.array(labels, object)) if classes else (values[:, :-1].copy(), values[:, -1])


def _classes(labels: list[str]) -> set[str]:
    """Return the labels that name classes, or none if most are numbers."""
    distinct = set(labels)
    words = set(filter(_is_label, distinct))
    if len(distinct) == 2 and words and all(distinct) and not any(map(_is_value, distinct)):
        for label in distinct - words if "+" not in words else ():
            log.warning(f"The label {label!r} is taken for a class, and not for a missing value.")
        return distinct
    return words if sum(label in words for label in labels) > sum(map(_is_value, labels)) else set()


def _fault(cell: str, is_exception: bool) -> str:
    """Say what is wrong with a cell. `is_exception` means that the rest of its column is sound."""
    if is_missing(cell):
        return f"the value is missing ({cell!r}). Fill it in, or delete the line."
    if is_exception:
        kind = "a number, and the other labels are text" if _is_value(cell) else "not a number"
        return f"{cell[:40]!r} is {kind}. Correct it, or delete the line."
    return (
        f"{cell[:40]!r} is not a number. Only problem.target may be a column of text: turn any "
        "other into numbers, as pandas.get_dummies does, or leave it out with problem.drop."
    )
