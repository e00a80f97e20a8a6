"""The report as Markdown and CSV."""

import csv
import io
import math
import re
from collections.abc import Iterable

from qterm.lab.analysis.wording import Formula
from qterm.lab.report.document import Cell, Document, Plot, Record, Table


def escape(text: str) -> str:
    if isinstance(text, Formula):
        return f"${text.tex}$ {escape(text.rest)}".replace("|", r"\vert ").rstrip()
    return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", " ".join(text.split()))


def table_markdown(table: Table) -> str:
    left = len(table.header) if table.prose else table.labels
    rule = [":--" if index < left else "--:" for index in range(len(table.header))]
    rows = [list(map(escape, table.header)), rule, *(list(map(_cell, row)) for row in table.rows)]
    return "\n".join([escape(table.caption), "", *(f"| {' | '.join(row)} |" for row in rows), ""])


def document_markdown(document: Document) -> str:
    parts = [
        f"# {escape(document.title)}\n",
        "".join(f"- **{key}:** {escape(text)}\n" for key, text in document.facts.items()),
        *(f"> {escape(warning)}\n" for warning in document.warnings),
    ]
    for section in document.sections:
        parts.append(f"## {escape(section.title)}\n")
        for block in section.blocks:
            if isinstance(block, Table):
                parts.append(table_markdown(block))
            elif isinstance(block, Plot):
                image = f"![{block.name}](figures/{block.name}.png)"
                parts.append(f"{image}\n\n{escape(block.caption)}\n")
            else:
                parts.append(escape(block) + "\n")
    return "\n".join(parts)


def records_csv(records: list[Record]) -> str:
    keys = list(dict.fromkeys(key for record in records for key in record))
    return _csv_line(keys) + "".join(_csv_line(map(record.get, keys)) for record in records)


def _csv_line(values: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(map(_field, values))  # it quotes \r only if its lines end with one
    return line.getvalue().removesuffix("\r\n") + "\n"


def _cell(cell: Cell) -> str:
    text = f"**{escape(cell.text)}**" if cell.bold else escape(cell.text)
    return f"{text} {escape(cell.detail)}".strip()


def _field(value: object) -> object:
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value  # a spreadsheet would run it as a formula
    return value
