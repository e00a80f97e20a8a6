"""Turns the bytes of a text file into lines, cells and numbers. A cell is read whole or refused."""

import codecs
import csv
import math
import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qterm.errors import InputError
from qterm.problems.files.data_file import complex_error
from qterm.support.limits import naming

TextLine = tuple[int, str]  # a line's number and its text
CellLine = tuple[int, list[str]]  # a line's number and its cells

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark is a prefix of this one
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WHITESPACE = " "
# A spreadsheet's error, such as #N/A or a cell of ####, begins no comment.
_ERROR = (
    r"(?:[¡¿]?[^\W\d_a-z]{2}[^\sa-z,;|]*[!?]|NV|\w/\w)(?=$|[\",;|\t]| +[-+.\d])"  # any language
)
_HASH = rf"#(?!(?:DIV/0|VALUE|REF|NAME|NUM|NULL|N/A)\b|{_ERROR}|#{{2,}}[,;\t]\s*[-+.\d])"
_COMMENT = re.compile(  # a bare % after a number is a percentage
    rf"""^\s*["']?(?:[%!]|{_HASH}|//|```).*|[ \t](?:%(?=.*[A-Za-z])|!|{_HASH}|//).*"""
)
_MAY_HOLD_COMMENT = re.compile("[%#!/`]")
_FILLER = " \t,;|\"'\u00a0\u200b\ufeff"
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-\d*\.\d)")  # Fortran's 1.0E+00-2.0E+00
_GROUPED = re.compile(r"[-+−(]?\d{1,3}( \d{3})+([.,]\d*)?\)?")


def encoding_of(head: bytes) -> str | None:
    """Return the wide encoding that the first bytes show, if any."""
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:64:2], head[1:64:2]
    if all(even) and odd and not any(odd):
        return "utf-16-le"
    if all(odd) and odd and not any(even):
        return "utf-16-be"
    return None


def is_binary(head: bytes) -> bool:
    return b"\0" in head[:512] and encoding_of(head) is None


def normalise(data: bytes) -> bytes:
    """Return the text with no wide encoding or byte-order mark, and with Unix line ends."""
    if encoding := encoding_of(data):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise InputError(f"this {encoding} text is damaged or cut off ({error}).") from error
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # DOS's end-of-file mark
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def lines_of(data: bytes, offset: int = 0) -> Iterator[tuple[int, str, int]]:
    """Yield each line from `offset` on: its number, its text, and where the next one begins."""
    number = data.count(b"\n", 0, offset)
    while offset < len(data):
        end = data.find(b"\n", offset) + 1 or len(data)
        number += 1
        raw = data[offset:end].removesuffix(b"\n")
        try:
            text = raw.decode()
        except UnicodeError:  # numbers are spelled alike in the legacy code pages
            text = raw.decode("cp1252", "replace")
        yield number, text, end
        offset = end


def content_lines(data: bytes, offset: int = 0) -> Iterator[tuple[int, str, int]]:
    """Yield what `lines_of` does, but only the lines' content, and only where there is some."""
    for number, text, end in lines_of(data, offset):
        if content := content_of(text):
            yield number, content, end


def content_of(line: str) -> str:
    """Return a line without its comment, or nothing if it is blank or a spreadsheet's empty row."""
    if _MAY_HOLD_COMMENT.search(line):
        line = _COMMENT.sub("", line)
    return line if line.strip(_FILLER).strip() else ""


def declared_separator(lines: list[TextLine]) -> str | None:
    """Return the separator that a first line such as Excel's `sep=;` names, and remove the line."""
    found = lines and re.fullmatch(r'"?sep=([,;|\t])"?\s*', lines[0][1], re.IGNORECASE)
    if not found:
        return None
    del lines[0]
    return found[1]


def separator_of(lines: list[TextLine], decimal: str | None) -> str:
    """Return what separates the cells. A comma does so only where it cannot be a decimal mark."""
    texts = [re.sub(r'"[^"]*"', "0", text).strip(" ") for _, text in lines[:100] + lines[-100:]]
    # Titles and labels may hold any punctuation, so the lines with fewest words decide.
    texts = [text for text in texts if not re.search(r"[^\W\d_]{2}", text[-12:])] or texts
    texts = [text for text in texts if not re.search(r"[^\W\d_]{2}", text)] or texts
    for separator in ";|":
        if any(separator in text.rstrip(separator) for text in texts):
            return separator
    if all("\t" in text for text in texts):
        cells = (cell.strip() for text in texts for cell in text.split("\t"))
        if all(" " not in cell or _GROUPED.fullmatch(cell) or cell[0].isalpha() for cell in cells):
            return "\t"
    if not any("," in text for text in texts):
        return WHITESPACE
    if any(re.search(r",[\s,]|\s,|,[-+]|^,|,$", text) for text in texts):
        return ","
    if any(re.search(r"[\d.][ \t]+[-+−(\d.]", text) for text in texts):
        return WHITESPACE
    commas = {text.count(",") for text in texts}
    if max(commas) > 1:
        return ","
    if any(re.search(r",.*\.", text) for text in texts):
        return ","
    # One column with decimal commas, or two. pandas can write its labels under a lone heading.
    labelled = all(text.startswith(f"{i},") for i, (_, text) in enumerate(lines[1:]))
    return WHITESPACE if decimal == "comma" or (0 in commas and not labelled) else ","


def trimmed(cell: str) -> str:
    return cell.strip().strip("\"'\u200b\ufeff").strip()


def counts_from(cells: list[str], *starts: int) -> bool:
    """Return whether the cells count up in ones, from one of these starts."""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in starts)


def split(lines: list[TextLine], separator: str) -> list[CellLine]:
    """Return the cells of each line, trimmed, and without the empty ones at the end."""
    rows = []
    for number, text in lines:
        if separator == WHITESPACE:
            # Not str.split: a no-break space groups thousands, and separates nothing.
            cells = re.findall(r"[^ \t\f\v]+", _RUN_TOGETHER.sub(" ", text).rstrip(_FILLER))
        else:
            try:
                cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"line {number} cannot be split into cells ({error}).") from error
        cells = list(map(trimmed, cells))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows


_SAY_DECIMAL = "Say which with decimal='point' or 'comma' (problem.decimal=point or comma)."
_SIGNS = str.maketrans("−–\u00a0\u202f\u2009’", "--   '")
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.,])?)"
    r"(?:[edq](?P<exponent>[-+ ]?\d{1,4})|(?P<bare>[-+]\d{3}))?",
    re.IGNORECASE | re.ASCII,
)
_NON_FINITE = re.compile(r"[-+]?(nan|inf|infinity|1\.#(inf|ind|qnan)\d*)", re.IGNORECASE)
_MISSING = re.compile(r"n/?a|<na>|nan|null|none|missing|#[¡¿]?[^\W\d][\w/]*[!?]?|[-–—?.]?", re.I)
_COMPLEX = re.compile(r"\(?[-+\d.e ]*\d ?[ij]\)?", re.IGNORECASE)
_MANTISSA = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{other}' ])(?:\d{{2,3}}(?P=group))*\d{{3}})"
        rf"(?:[{mark}](?P<fraction>\d*))?"
    )
    for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    return bool(_parts(cell) or _NON_FINITE.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def parse_numbers(rows: list[CellLine], decimal: str | None, separator: str) -> NDArray[np.float64]:
    """Return the values of all cells, row after row."""
    cells = [cell for _, row in rows for cell in row]
    if decimal != "comma" and separator != ";" and (values := plain_values(cells)) is not None:
        return values
    mark = _decimal_mark(rows, decimal, separator)
    return np.array([_number(cell, mark, line) for line, row in rows for cell in row])


def plain_values(cells: list[str]) -> NDArray[np.float64] | None:
    """Return the values quickly, or None unless all are finite and spelled as in C."""
    try:
        values = np.array(list(map(float, cells)))
    except ValueError:
        return None
    return values if np.isfinite(values).all() and "_" not in "".join(cells) else None


def _number(cell: str, mark: str, line: int) -> float:
    """Return a cell's value with this decimal mark, or say why it has none."""
    parts = _parts(cell)
    mantissa = parts and _MANTISSA[mark].fullmatch(parts["digits"])
    if parts and mantissa:
        whole = re.sub(r"\D", "", mantissa["whole"])
        exponent = (parts["exponent"] or parts["bare"] or "0").strip()
        result = float(f"{parts['sign']}0{whole}.{mantissa['fraction'] or ''}e{exponent}")
        if math.isfinite(result):
            return result
    with naming(f"line {line}"):
        if mantissa or _NON_FINITE.fullmatch(cell):
            raise InputError(f"{cell[:40]!r} is NaN or infinite, and every value must be finite.")
        if parts:
            raise InputError(f"{cell[:40]!r} is not a number with {mark!r} as the decimal mark.")
        if _COMPLEX.fullmatch(cell):
            raise complex_error()
        if not cell:
            raise InputError("a cell is empty. If it stands for zero, write 0.")
        raise InputError(f"{cell[:40]!r} is not a number.")


def _parts(cell: str) -> re.Match[str] | None:
    cell = cell.translate(_SIGNS)
    if cell[:1] == "(" and cell[-1] == ")" and "," not in cell[1:-1].replace(",", "", "." in cell):
        cell = "-" + cell[1:-1]  # an accountant's negative; (1,2) is Fortran's complex number
    parts = _NUMBER.fullmatch(cell)
    # Fortran drops the letter of a three-digit exponent, but never the decimal point.
    return None if parts and parts["bare"] and "." not in parts["digits"] else parts


def _decimal_mark(rows: list[CellLine], decimal: str | None, separator: str) -> str:
    """Return a file's decimal mark. 1,234 does not show it, so other cells or the user must."""
    proof: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    groups_seen = False
    for line, row in rows:
        for cell in row:
            if not ("," in cell or "." in cell) or not (parts := _parts(cell)):
                continue
            digits, where = parts["digits"], f"line {line} has {cell[:40]!r}"
            marks = [mark for mark in ".," if _MANTISSA[mark].fullmatch(digits)]
            if len(marks) == 2 and (parts["exponent"] or parts["bare"]):
                marks = [mark for mark in marks if mark in digits]
            if len(marks) == 2:
                doubtful.setdefault("," if "," in digits else ".", where)
            elif marks:
                proof.setdefault(marks[0], where)
                groups_seen |= ("," if marks[0] == "." else ".") in digits
    if len(proof) == 2:
        raise InputError(f"{proof['.']} and {proof[',']}. Use one decimal mark throughout.")
    mark = next(iter(proof), ".")
    if proof and groups_seen:
        return mark
    # Semicolons come from the places where a point may group thousands.
    unsettled = doubtful.get("," if mark == "." else ".")
    if not proof and (separator == ";" or (decimal == "comma" and separator != ",")):
        unsettled = unsettled or doubtful.get(".")
    if unsettled and decimal:
        return "." if decimal == "point" else ","
    if unsettled:
        raise InputError(
            f"{unsettled}, which may hold a decimal or a thousands mark. {_SAY_DECIMAL}"
        )
    return mark
