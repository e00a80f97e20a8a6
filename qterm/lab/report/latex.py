"""The report as LaTeX that needs only booktabs. A table that is too wide or too long breaks."""

import re
import textwrap
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from qterm.lab.analysis.style import DEFAULT_STYLE, POINTS, HouseStyle
from qterm.lab.analysis.wording import GREEK, RAISED, SYMBOLS, Formula, code_point, lowered
from qterm.lab.report.document import Cell, Document, Plot, Table

# In points. The standard classes have a column of at least 221 and a page of at least 548.
COLUMN_WIDTH, PAGE_HEIGHT = 220, 540
GAP = 8  # between columns
SHORT_TITLE = 56  # a column's title wraps only if it is wider than this and than its values
RULES = 20  # the height of a tabular's three rules, and of the space below it
CAPTION_SIZE = 11  # the document chooses it, and `ems` errs on the wide side

_TEXT = {
    **{character: "\\" + character for character in "&%#_{}"},
    **{character: "{" + character + "}" for character in "[]*`"},  # else an argument or ligature
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"–": "--", "“": "``", "”": "''", "…": r"\dots{}", "§": r"\S{}", '"': r"\texttt{\char34}"},
}
_MATHS = {
    **{"<": "<", ">": ">", "|": "|", "$": r"\$", "±": r"\pm", "×": r"\times", "−": "-"},
    **{"†": r"\dagger", "‡": r"\ddagger", "‖": r"\|", "∞": r"\infty", "₀": "_0"},
    **{"₁": "_1", "ₙ": "_n", "f − f*": "f - f^*"},
    **{letter: "\\" + name for name, letter in SYMBOLS.items()},
    "λ": r"\lambda",  # Unicode spells it "lamda"
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_LETTERS = {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "ł": r"\l{}", "Ł": r"\L{}"}
# The widest of each group in Computer Modern at 7 pt, in ems. Larger sizes and Times are narrower.
_EMS = {
    character: width
    for characters, width in {
        " ijlf.,:;!|[]'": 0.36,
        "rst()I-" + RAISED: 0.47,
        "0123456789acegozJ/*†‡–_$": 0.57,
        "bdhknpquvxyS": 0.63,
        "wBCEFLPRTZ" + GREEK: 0.82,
        "MW…": 1.2,
    }.items()
    for character in characters
}


def document_latex(document: Document, house: HouseStyle) -> str:
    width = max(6.7, house.width, house.text_width)
    paper = f"paperwidth={width + 1.57:.2f}in,paperheight=297mm,textwidth={width + 0.01:.2f}in"
    lines = [
        r"\documentclass{article}",
        rf"\usepackage[{paper},vmargin=2cm]{{geometry}}",
        r"\usepackage{amsmath,amssymb,booktabs,graphicx}",
        r"\setlength{\parindent}{0pt}\setlength{\parskip}{4pt}\raggedbottom",
        r"\begin{document}",
        rf"\section*{{{escape(document.title)}}}",
        *(rf"\textbf{{{key}:}} {escape(text)}\par" for key, text in document.facts.items()),
        *(rf"{escape(warning)}\par" for warning in document.warnings),
    ]
    for section in document.sections:
        lines.append(rf"\subsection*{{{escape(section.title)}}}")
        for index, block in enumerate(section.blocks, 1):
            if isinstance(block, Table):
                lines.append(rf"\input{{tables/{block.name}}}")
            elif isinstance(block, Plot):
                lines += [
                    r"\begin{figure}[!htbp]\centering",
                    rf"\includegraphics{{figures/{block.name}.pdf}}",
                    rf"\caption{{{escape(block.caption)}}}",
                    r"\end{figure}",
                ]
            else:
                lines.append(escape(block) + r"\par")
            if index % 6 == 0 or index == len(section.blocks):
                lines.append(r"\clearpage")
    return "\n".join([*lines, r"\end{document}", ""])


@dataclass(frozen=True)
class _Column:
    """A column as LaTeX, with what it measures. Its lists have an entry for each row."""

    form: str
    title: str
    title_lines: int
    cells: list[str]
    lines: list[int]
    width: float


@dataclass(frozen=True)
class _Tabular:
    """Some of a table's rows and columns as LaTeX, with their height in points."""

    text: str
    height: float


def table_latex(table: Table, house: HouseStyle = DEFAULT_STYLE) -> str:
    size, text_width = house.small_size, house.text_width * POINTS
    labels, values = _columns(table, size, text_width)
    blocks = [[*labels, *block] for block in _blocks(values, text_width - _width(labels) - GAP)]
    spans = max(map(_width, blocks)) > COLUMN_WIDTH
    caption_width = CAPTION_SIZE * ems(f"Table 1: {table.caption}")
    caption_lines = 1 + caption_width // (text_width if spans else COLUMN_WIDTH)
    room = PAGE_HEIGHT - 1.2 * CAPTION_SIZE * caption_lines
    floats: list[list[_Tabular]] = []
    for tabular in (part for block in blocks for part in _tabulars(table, block, size, room)):
        if not floats or sum(part.height for part in floats[-1]) + tabular.height > room:
            floats.append([])
        floats[-1].append(tabular)
    texts = [
        _float(table, parts, size, spans=spans, continued=index > 0)
        for index, parts in enumerate(floats)
    ]
    # LaTeX can hold back only so many floats.
    return ("\\clearpage\n" if len(texts) > 8 else "\n").join(texts)


def _columns(table: Table, size: int, text_width: float) -> tuple[list[_Column], list[_Column]]:
    """Lay out the columns of text, which wrap to leave room for one more, and those of values."""
    count = len(table.header) if table.prose else table.labels
    values = [_value_column(table, index, size) for index in range(count, len(table.header))]
    room = text_width - max((column.width + GAP for column in values), default=0)
    most = room
    while True:
        labels = [_text_column(table, index, size, most) for index in range(count)]
        if _width(labels) <= room or most < 3 * size:
            return labels, values
        most = 0.9 * min(most, max(column.width for column in labels))


def _text_column(table: Table, index: int, size: int, most: float) -> _Column:
    title, *cells = (
        _wrapped(text, most / size)
        for text in [table.header[index], *(row[index].text for row in table.rows)]
    )
    return _Column(
        form="l",
        title=_stacked(title, "b", "l"),
        title_lines=len(title),
        cells=[_stacked(lines, "t", "l") for lines in cells],
        lines=[len(lines) for lines in cells],
        width=size * max(ems(line) for lines in [title, *cells] for line in lines),
    )


def _value_column(table: Table, index: int, size: int) -> _Column:
    cells = [row[index] for row in table.rows]
    width = size * max(ems(cell.text, cell.bold) for cell in cells)
    detail_width = (size - 1) * max(ems(cell.detail) for cell in cells)
    width += detail_width + size / 4 if detail_width else 0
    words = table.header[index].replace(" = ", "\xa0=\xa0").split(" ")
    unbroken = min(size * max(map(ems, words)), COLUMN_WIDTH / 2)
    title = _wrapped(table.header[index], max(width, SHORT_TITLE, unbroken + 1) / size)
    side = "l" if table.holds_words(index) else "r"
    texts = [rf"\textbf{{{escape(c.text)}}}" if c.bold else escape(c.text) for c in cells]
    form, heading = side, _stacked(title, "b", side)
    if detail_width:  # two columns, so that the numbers line up and so do their details
        form, heading = (
            rf"{side}@{{\,}}l",
            rf"\multicolumn{{2}}{{c}}{{{_stacked(title, 'b', 'c')}}}",
        )
        texts = [f"{text} & {_detail(cell)}" for text, cell in zip(texts, cells, strict=True)]
    return _Column(
        form=form,
        title=heading,
        title_lines=len(title),
        cells=texts,
        lines=[1] * len(cells),
        width=max(width, *(size * ems(line) + GAP / 2 for line in title)),
    )


def _detail(cell: Cell) -> str:
    detail = escape(cell.detail).replace("$ ", r"$\,")
    return rf"{{\detail {detail}}}" if detail else ""


def _wrapped(text: str, most: float) -> list[str]:
    """Break text into lines of at most so many ems."""
    if isinstance(text, Formula):
        return [text]
    lines, length = [text], len(text)
    while (widest := max(map(ems, lines))) > most and length > 1:
        length = max(1, min(length - 1, int(length * most / widest) + 2))
        unbroken = text.replace(" = ", "\xa0=\xa0")
        must_split = max(map(ems, unbroken.split(" "))) > most
        lines = textwrap.wrap(unbroken, length, break_long_words=must_split) or [""]
    return lines


def _stacked(lines: list[str], anchor: str, side: str) -> str:
    if len(lines) == 1:
        return escape(lines[0])
    body = r"\\".join(map(escape, lines))
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{side}@{{}}}}{body}\end{{tabular}}"


def _width(columns: list[_Column]) -> float:
    return sum(column.width + GAP for column in columns) - GAP


def _blocks(columns: list[_Column], room: float) -> list[list[_Column]]:
    """Make as few groups of columns as fit the room, with counts as even as can be."""
    for count in range(1, len(columns) + 1):
        ends = [-(-len(columns) * index // count) for index in range(count + 1)]
        blocks = [columns[ends[index] : ends[index + 1]] for index in range(count)]
        if count == len(columns) or max(map(_width, blocks)) <= room:
            return blocks
    return [[]]


def _tabulars(table: Table, columns: list[_Column], size: int, room: float) -> list[_Tabular]:
    """Break the rows into parts that each fit the height of a page."""
    leading = size + 1.5
    head = RULES + leading * max(column.title_lines for column in columns)
    rows = list(table.grouped_rows())
    heights = [
        leading * max(column.lines[index] for column in columns) + (5 if opens_group else 0)
        for index, (opens_group, _) in enumerate(rows)
    ]
    parts, first = [], 0
    while first < len(rows):
        last = _page_end(heights, [opens for opens, _ in rows], first, room - head)
        body = []
        for index in range(first, last):
            opens_group, shown = rows[index]
            if opens_group and index > first:
                body.append(r"\midrule" if table.is_total(index) else r"\addlinespace")
            repeats = 0 if index == first else _blank_labels(shown[: table.labels])
            cells = [""] * repeats + [column.cells[index] for column in columns[repeats:]]
            body.append(" & ".join(cells) + r" \\")
        lines = [
            rf"\begin{{tabular}}{{@{{}}{''.join(column.form for column in columns)}@{{}}}}",
            r"\toprule",
            " & ".join(column.title for column in columns) + r" \\",
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        parts.append(_Tabular("\n".join(lines), head + sum(heights[first:last])))
        first = last
    return parts


def _blank_labels(labels: list[Cell]) -> int:
    return next((index for index, cell in enumerate(labels) if cell.text), 0)


def _page_end(heights: list[float], opens: list[bool], first: int, room: float) -> int:
    """Return the first row of the next page, which opens a group if one is near."""
    last = first + 1
    while last < len(heights) and sum(heights[first : last + 1]) <= room:
        last += 1
    if last == len(heights):
        return last
    last = max(first + 1, min(last, len(heights) - 2))  # no row stands alone
    return next((row for row in range(last, (first + last) // 2, -1) if opens[row]), last)


def _float(table: Table, parts: list[_Tabular], size: int, *, spans: bool, continued: bool) -> str:
    """Write a float. `table*` spans a page of two columns, and is a plain table on one of one."""
    kind = "table*" if spans else "table"
    caption = rf"\caption{{{escape(table.caption)}}}\label{{tab:{table.name}}}"
    lines = [
        rf"\begin{{{kind}}}[!htbp]",
        r"\centering",
        r"\addtocounter{table}{-1}\caption[]{Continued.}" if continued else caption,
        rf"\smallskip\fontsize{{{size}}}{{{size + 1.5}}}\selectfont",
        rf"\def\detail{{\fontsize{{{size - 1}}}{{{size + 1.5}}}\selectfont}}",
        rf"\setlength{{\tabcolsep}}{{{GAP // 2}pt}}",
        "\n\\par\\medskip\n".join(part.text for part in parts),
        rf"\end{{{kind}}}",
    ]
    return "\n".join(lines) + "\n"


@lru_cache(maxsize=4096)
def ems(text: str, bold: bool = False) -> float:
    """Estimate the text's width over its font's size, erring on the wide side."""
    width = sum(_EMS.get(c, 5.5 if "U+" in _token(c) else 0.92) for c in text.replace("\xa0", " "))
    return 1.1 * width if bold else width


def escape(text: str) -> str:
    """Return ASCII that pdfLaTeX sets as this text, whatever the font encoding."""
    if isinstance(text, Formula):
        return f"${text.tex}${' ' * text.rest.startswith(' ')}{escape(text.rest)}"
    tokens = rf"[{RAISED}]+|--+|\bf − f\*|."
    return re.sub(tokens, lambda match: _token(match[0]), " ".join(text.split()))


def _token(token: str) -> str:
    if token[0] in RAISED:
        return f"$^{{{lowered(token)}}}$"
    if token[0] == "-":
        return "{}".join(token)  # two hyphens are not a dash
    if token in _MATHS:
        return f"${_MATHS[token]}$"
    if token in _TEXT or token in _LETTERS:
        return (_TEXT | _LETTERS)[token]
    if token.isascii() and token.isprintable():
        return token
    letter, *marks = list(unicodedata.normalize("NFD", token))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return escape(code_point(token))
