"""A report's content, apart from any file format. All text here is plain Unicode, never markup."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING

from qterm.support.parameters import Value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Record = dict[str, Value]  # one row of a CSV file


@dataclass(frozen=True)
class Cell:
    """One value of a table, as it is shown."""

    text: str
    detail: str = ""  # set smaller, after the text: a spread, an interval or a mark
    bold: bool = False


@dataclass(frozen=True)
class Table:
    """Rows of cells under a header, whatever file they end up in."""

    name: str  # of its files
    caption: str
    header: list[str]
    rows: list[list[Cell]]
    records: list[Record]  # the same content at full precision, for the CSV file
    labels: int = 1  # how many leading columns name the row
    prose: bool = False  # the other columns hold words, and the last may need several lines
    folded: bool = False  # the page shows it on request
    has_total: bool = False  # the last row sums the others

    def is_total(self, row: int) -> bool:
        return self.has_total and row == len(self.rows) - 1

    def holds_words(self, column: int) -> bool:
        return all(row[column].text[:1].isalpha() for row in self.rows)

    def grouped_rows(self) -> Iterator[tuple[bool, list[Cell]]]:
        """Yield whether each row opens a group, and its cells without the labels that repeat."""
        above: list[Cell] = []
        has_groups = self.labels > 1 and len({row[0] for row in self.rows}) < len(self.rows)
        for index, row in enumerate(self.rows):
            same = 0
            while above and same < self.labels - 1 and row[same] == above[same]:
                same += 1
            opens = self.is_total(index) or (has_groups and bool(above) and same == 0)
            yield opens, [Cell("")] * same + row[same:]
            above = row

    def widths(self) -> list[int]:
        """Return the width of each column, in characters."""
        return [
            2
            + max(
                *map(len, title.split() or [""]), *(len(r[i].text + r[i].detail) for r in self.rows)
            )
            for i, title in enumerate(self.header)
        ]

    def pieces(self, letters: int) -> list["Table"]:
        """Break the table into groups of columns that each fit a line of so many letters."""
        widths, starts = self.widths(), [0]
        room, values = letters - sum(widths[: self.labels]), widths[self.labels :]
        for index in range(1, 0 if self.prose else len(values)):
            starts += [index] if sum(values[starts[-1] : index + 1]) > room else []
        return [self.part(slice(None), slice(*ends)) for ends in pairwise([*starts, None])]

    def part(self, rows: slice, columns: slice) -> "Table":
        """Return some of the rows, and some of the columns that follow the labels."""
        count = self.labels
        return replace(
            self,
            header=self.header[:count] + self.header[count:][columns],
            rows=[row[:count] + row[count:][columns] for row in self.rows[rows]],
            has_total=self.has_total and len(self.rows[rows]) == len(self.rows),
        )


@dataclass(frozen=True)
class Plot:
    """A figure with its caption. `name` is that of its files."""

    name: str
    caption: str
    figure: "Figure"


Block = Table | Plot | str


@dataclass(frozen=True)
class Section:
    """Tables, plots and paragraphs under one heading."""

    title: str
    blocks: list[Block]


@dataclass(frozen=True)
class Document:
    """A whole report: facts about the command, warnings, and sections."""

    title: str
    facts: dict[str, str]
    sections: list[Section]
    warnings: list[str] = field(default_factory=list)
    data: dict[str, list[Record]] = field(default_factory=dict)  # CSV files that no table shows
    lead: Plot | None = None  # one of the plots, which the page also shows at its top

    def blocks(self) -> list[Block]:
        return [block for section in self.sections for block in section.blocks]


def sections_of(parts: Mapping[str, Iterable[Block | None]]) -> list[Section]:
    sections = [Section(title, [b for b in blocks if b]) for title, blocks in parts.items()]
    return [section for section in sections if section.blocks]


def prose_table(name: str, caption: str, records: list[Record]) -> Table | None:
    if not records:
        return None
    rows = [[Cell(str(value)) for value in record.values()] for record in records]
    return Table(name, caption, list(records[0]), rows, records, prose=True)
