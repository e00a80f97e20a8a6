"""The one plot or table that a user asks for, from the command line or from Python."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from qterm.errors import InputError
from qterm.lab.analysis.joining import join
from qterm.lab.analysis.pivot import Pivot
from qterm.lab.analysis.requests import PLOT_KEYS, TABLE_KEYS, Request, read_request
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.style import HouseStyle, StyleSource, read_style
from qterm.lab.analysis.wording import SHARED, file_name, listed
from qterm.lab.model.measures import Measure
from qterm.lab.model.records import Sweep
from qterm.lab.report.document import Plot, Table
from qterm.lab.report.files import table_files, write_files
from qterm.lab.report.plaintext import records_csv
from qterm.lab.report.tables import measure_table, ratio_table
from qterm.lab.store import Store, StoredRun, layout
from qterm.support.files import user_path
from qterm.support.progress import log

if TYPE_CHECKING:
    import pandas

Output = str | os.PathLike[str] | None
_PLOT_HEADINGS = b"panel,line,x,y,low,high"


def read_sweep(store: Store, parents: Sequence[StoredRun], are_current: bool = False) -> Sweep:
    """Read one sweep, or join several, and warn of what they lack or differ in."""
    for parent in parents:
        if parent.tags[layout.KIND] == "study":
            raise InputError(
                f"{parent.id[:8]} is a study, which only a report of its own shows. Only sweeps "
                "can be joined, plotted or tabulated."
            )
    source_of = None if are_current else lambda run_id: store.file(run_id, "rule.py")
    sweep = join([store.sweep(parent.id) for parent in parents], source_of)
    for warning in sweep.warnings:
        log.warning(warning)
    return sweep


def plot_of(
    store: Store,
    names: str | Sequence[str] | None,
    keys: Mapping[str, object],
    style: StyleSource = None,
    output: Output = None,
) -> Plot:
    """Draw a plot of the sweeps. With an `output`, write it there, and its numbers beside it."""
    from qterm.lab.report.charts import draw, full_caption, set_caption
    from qterm.lab.report.plotting import figure_files, in_style, styles_for

    request, house = read_request(keys, PLOT_KEYS, "A plot"), read_style(style)
    path = _checked_output(output, ("pdf", "png", "svg"))
    numbers = path and path.with_suffix(".csv")
    if numbers and numbers.exists() and not _starts_with(numbers, _PLOT_HEADINGS):
        raise InputError(f"The plot's numbers would overwrite {numbers}, which no plot wrote.")
    whole = Results(_latest(store, names).runs, house)
    chart = request.chart(request.select(whole), house, store.curves)
    styles = styles_for([whole.methods, [line.variant for line in chart.legend]], whole.looks)
    with in_style(house):
        figure = draw(chart, styles, house)
        if request.caption:
            set_caption(figure, request.caption)
        if path and numbers:
            image = figure_files(figure, path.stem, [path.suffix[1:]])
            write_files(path.parent, {**image, numbers.name: records_csv(chart.records())})
    return Plot("", full_caption(chart), figure)


@dataclass(frozen=True)
class ChosenTable:
    """A table that was asked for, with what it was computed from."""

    table: Table
    pivot: Pivot
    measure: Measure

    def frame(self) -> "pandas.DataFrame":
        """Return its numbers, with the settings of its rows and columns as their indices."""
        import pandas

        pivot, indices = self.pivot, []
        for headings, settings in (
            (pivot.outer_headings, pivot.outer),
            (pivot.inner_headings, pivot.inner),
        ):
            values = [tuple(heading.record.values()) or (self.measure.key,) for heading in headings]
            index = pandas.MultiIndex.from_tuples(values, names=[s.key for s in settings] or None)
            indices.append(index if index.nlevels > 1 else index.get_level_values(0))
        found = {at[:2]: pivot.estimate(p, self.measure) for at, p in pivot.cells.items()}
        numbers = {at: estimate.value for at, estimate in found.items()}
        marked = [at for at, estimate in found.items() if estimate.marks.strip(SHARED)]
        if names := [" on ".join(filter(None, [c.label, r.label])) for r, c in marked]:
            log.warning(f"Some starts did not succeed, or are in doubt: see {listed(names, 3)}.")
        rows = [[numbers.get((r, c)) for c in pivot.inner_headings] for r in pivot.outer_headings]
        return pandas.DataFrame(rows, *indices, dtype=float)


def table_of(
    store: Store,
    names: str | Sequence[str] | None,
    keys: Mapping[str, object],
    style: StyleSource = None,
    output: Output = None,
) -> ChosenTable:
    """Make a table of the sweeps. With an `output`, write it there."""
    request, house = read_request(keys, TABLE_KEYS, "A table"), read_style(style)
    path = _checked_output(output, ("tex", "md", "csv"))
    whole = Results(_latest(store, names).runs, house)
    read = {v for s in whole.samples.values() for v in s.settings.values() if isinstance(v, str)}
    if path and path.exists() and any(os.path.exists(v) and path.samefile(v) for v in read):
        raise InputError(f"output={output} would overwrite a file that the sweep reads.")
    chosen = tabulate(request, whole, house, file_name([path.stem if path else "table"], set()))
    if path:
        write_files(
            path.parent, {path.name: table_files(chosen.table, house)[path.suffix[1:].lower()]}
        )
    return chosen


def tabulate(request: Request, whole: Results, house: HouseStyle, name: str) -> ChosenTable:
    results = request.select(whole)
    measure = request.measure(results)
    pivot = request.pivot(results, measure)
    if request.baseline:
        table = ratio_table(pivot, measure, request.caption)
    else:
        table = measure_table(pivot, measure, house, request.caption)
    if table is None:
        raise InputError(f"No job of this selection recorded {measure.key}.")
    return ChosenTable(replace(table, name=name), pivot, measure)


def _latest(store: Store, names: str | Sequence[str] | None) -> Sweep:
    parents = store.commands(names) if names else [store.parent()]
    if not names and (newest := store.commands(None)[0]).id != parents[0].id:
        log.warning(
            f"The study {newest.id[:8]} is newer, but this shows the sweep {parents[0].name}."
        )
    return read_sweep(store, parents)


def _checked_output(output: Output, endings: Sequence[str]) -> Path | None:
    path = user_path(output) if output else None
    if path and path.suffix[1:].lower() not in endings:
        raise InputError(f"output={output} must end in one of .{', .'.join(endings)}.")
    return path


def _starts_with(path: Path, start: bytes) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(start)) == start
    except OSError:
        return False
