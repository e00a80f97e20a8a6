"""Tables of a measure, with a row and a column for the settings of a pivot."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import median

from qterm.lab.analysis.pivot import Heading, Pivot, Place
from qterm.lab.analysis.results import Results, gap_digits
from qterm.lab.analysis.samples import Case, Sample, Unsolved, met_the_same
from qterm.lab.analysis.statistics import Ratio, deviation
from qterm.lab.analysis.style import DEFAULT_STYLE, HouseStyle
from qterm.lab.analysis.wording import (
    APART,
    CAVEAT,
    DASH,
    LEAST_F_NOTE,
    SHARED,
    UNSOLVED,
    decimals,
    file_name,
    listed,
    scientific,
    significant,
    symbol,
)
from qterm.lab.model.measures import ERROR, F_GAP, LEAST_F, RESIDUAL, F, Measure, mean
from qterm.lab.report.document import Cell, Record, Table

CAVEAT_NOTE = f"{CAVEAT} A start ended with a caveat, which the report's table of caveats gives."
HIGHER_NOTE = f"{APART} It ended at a higher minimum than another method, and is not ranked."
APART_NOTE = f"{APART} Solves that ended at different minima are not paired."
SHARED_NOTE = (
    f"{SHARED} The starts ran in lockstep and share their time, which makes it less than that of "
    "a solve on its own."
)
PARTIAL_NOTE = (
    f"{UNSOLVED} Only the starts on which both methods converged are counted, which flatters "
    "the one that failed."
)
MOST_COLUMNS = 8  # with more methods than this, and fewer problems, the methods become the rows


@dataclass(frozen=True)
class GridValue:
    """One cell of a pivot: what is shown, what the CSV file gets, and what is ranked."""

    cell: Cell
    record: Record
    score: float | None = None  # the least of a problem is set in bold, and a total sums them


Grid = dict[tuple[Heading, Heading], GridValue]  # by row and column


def mark_if(unsolved: bool) -> str:
    return UNSOLVED if unsolved else ""


def with_notes(caption: str, notes: Iterable[str], cells: Iterable[Cell]) -> str:
    """Add to a caption each note whose first character is a mark that some cell bears."""
    marks = "".join(cell.detail for cell in cells)
    return " ".join([caption, *(note for note in notes if note[0] in marks)])


def grid_table(
    pivot: Pivot,
    name: str,
    caption: str,
    value_of: Callable[..., GridValue | None],
    notes: Iterable[str] = (),
    total_text: Callable[[float], str] | None = None,
) -> Table | None:
    """Make a table from the value of each cell's places. Empty rows and columns are left out.

    `total_text` adds the sums of the scores.
    """
    places = {(row, column): found for (row, column, _), found in pivot.cells.items()}
    grid = {at: value for at, found in places.items() if (value := value_of(*found))}
    if not grid:
        return None
    records = labelled_records((*at, value.record) for at, value in grid.items())
    rivals: dict[frozenset[Case], Grid] = defaultdict(dict)
    for at, value in grid.items():
        rivals[frozenset(place.case for place in places[at])][at] = value
    is_fair = True
    for own in rivals.values():
        ranked = [p for at, value in own.items() if value.score is not None for p in places[at]]
        fair = all(met_the_same(q.sample for q in ranked if q.case == p.case) for p in ranked)
        grid |= _least_in_bold(own) if fair else {}
        is_fair &= fair
    filled = {heading for at in grid for heading in at}
    rows = [row for row in pivot.outer_headings if row in filled]
    columns = [column for column in pivot.inner_headings if column in filled]
    labels = [row.texts or [""] for row in rows]
    if total_text:
        totals = _totals(grid, rows, columns, total_text)
        grid |= _least_in_bold(totals) if is_fair else totals
        rows.append(Heading(()))
        labels.append(["Total", *[""] * (len(labels[0]) - 1)])
    cells = [[grid[r, c].cell if (r, c) in grid else Cell(DASH) for c in columns] for r in rows]
    caption = with_notes(caption, notes, (cell for row in cells for cell in row))
    caption += "" if is_fair else " Where the methods met different starts, none is in bold."
    titles = [column.label or "Value" for column in columns]
    problems = len(rows) - bool(total_text)
    if pivot.is_default and len(columns) > MOST_COLUMNS >= problems:
        turned = [[Cell(title), *row] for title, *row in zip(titles, *cells, strict=True)]
        return Table(
            name, caption, ["Method", *(r.label or "Total" for r in rows)], turned, records
        )
    body = [[*map(Cell, names), *row] for names, row in zip(labels, cells, strict=True)]
    header = row_header(pivot) or [""]
    return Table(
        name, caption, header + titles, body, records, len(header), has_total=bool(total_text)
    )


def row_header(pivot: Pivot) -> list[str]:
    named = {"method": "Method", "problem": "Problem"}
    return [named.get(setting.name, symbol(setting.name)) for setting in pivot.outer]


def labelled_records(rows: Iterable[tuple[Heading, Heading, Record]]) -> list[Record]:
    """Put each record's settings before it. One with the name of a column gets its whole key."""
    rows = list(rows)
    taken = {column for *_, record in rows for column in record}
    return [
        {
            setting.key
            if setting.name in taken or (setting.is_methods and setting.name != "method")
            else setting.name: value
            for setting, value in (outer.record | inner.record).items()
        }
        | record
        for outer, inner, record in rows
    ]


def _least_in_bold(rivals: Grid) -> Grid:
    """Set the least in bold, with those that read the same."""
    scored = [value for value in rivals.values() if value.score is not None]
    if not scored or len(rivals) < 2:
        return rivals
    best = min(scored, key=lambda value: value.score or 0).cell.text
    return {
        at: replace(v, cell=replace(v.cell, bold=v.score is not None and v.cell.text == best))
        for at, v in rivals.items()
    }


def _totals(
    grid: Grid, rows: list[Heading], columns: list[Heading], text: Callable[[float], str]
) -> Grid:
    """Sum each column that has every row, since a sum that lacks one would flatter its method."""
    totals = {}
    for column in columns:
        found = [grid[row, column].score for row in rows if (row, column) in grid]
        if len(scores := [score for score in found if score is not None]) == len(rows):
            totals[Heading(()), column] = GridValue(
                Cell(text(total := math.fsum(scores))), {}, total
            )
    return totals


def measure_table(
    pivot: Pivot, measure: Measure, style: HouseStyle = DEFAULT_STYLE, own_caption: str = ""
) -> Table | None:
    """Tabulate a measure's typical value over the starts, with its spread."""
    results = pivot.results
    scale, unit = time_unit(results.samples.values(), measure)
    several = any(len(sample.draws) > 1 for sample in results.samples.values())
    has_spread = style.spread and measure.average != "worst" and measure is not F_GAP
    has_spread &= not pivot.pool
    ranks = results.goal.ranks_by(measure)

    def text(value: float, case: Case | None = None) -> str:
        if measure is F_GAP:
            return scientific(value, gap_digits(results.on(case).values()) if case else 3)
        if measure.is_cost and not measure.is_time:
            return f"{value:.{1 if several or pivot.pool else 0}f}"
        return significant(value * scale) if measure.is_time else measure.text(value)

    def value_of(*places: Place) -> GridValue | None:
        samples, case = [place.sample for place in places], places[0].case
        if any(sample.starts and not sample.has(measure) for sample in samples):
            return None
        value, low, high, marks = pivot.estimate(places, measure)
        record: Record = {"geometric_mean": value, "low": low, "high": high}
        record = record if pivot.pool else _summary(list(samples[0].values(measure).values()))
        solved, starts = sum(s.solved for s in samples), sum(len(s.draws) for s in samples)
        record |= {case.goal.succeeded: solved, "starts": starts}
        record |= {"shared": SHARED in marks} if measure.is_time else {}
        record |= {LEAST_F: samples[0].uses_least_f} if measure is F_GAP and solved else {}
        record |= {"best": pivot.choices(places)} if pivot.best_over else {}
        detail = marks.replace(UNSOLVED, f"{UNSOLVED}{solved}/{starts}")
        if math.isnan(value):
            return GridValue(Cell(DASH, detail) if samples[0].starts else Cell("failed"), record)
        if has_spread and solved == starts > 1:
            spread = scale * float(record["mad" if measure.is_time else "sd"] or 0)
            form = f".{decimals(value * scale) if measure.is_time else 0}f"
            detail = f"± {spread:{form if measure.is_cost else '.2g'}}{detail}"
        is_ranked = (
            UNSOLVED not in marks and APART not in marks and measure is case.goal.measure(measure)
        )
        return GridValue(
            Cell(text(value, case), detail), record, value if ranks and is_ranked else None
        )

    has_totals = style.totals and measure.is_cost and ranks
    has_totals &= not any(setting.is_methods for setting in pivot.outer)
    caption = own_caption or _measure_caption(results, measure, has_spread, ranks, has_totals)
    caption += f" Times are in {unit}." if own_caption and measure.is_time else ""
    unsolved = (
        f"{UNSOLVED} So many of the starts are counted, as the others {results.goal.fell_short}. "
        f"The {measure.average} covers those alone, and is not ranked."
    )
    notes = [unsolved, HIGHER_NOTE, SHARED_NOTE, CAVEAT_NOTE]
    name, caption = measure_file(measure), caption + _pivot_notes(pivot, measure)
    return grid_table(pivot, name, caption, value_of, notes, text if has_totals else None)


def _measure_caption(
    results: Results, measure: Measure, has_spread: bool, ranks: bool, has_totals: bool
) -> str:
    caption, samples = measure.heading, results.samples.values()
    if measure.is_time:
        caption += f" of one solve in {time_unit(samples, measure)[1]}, without compilation"
    caption += results.goal.when if measure is F_GAP else ""
    if any(len(sample.draws) > 1 for sample in samples):
        kind = "median absolute" if measure.is_time else "standard"
        caption += f": {measure.average}{f' ± {kind} deviation' * has_spread} over the starts"
    caption += ", with each problem's least in bold." if ranks and len(results.methods) > 1 else "."
    if has_totals and not all(sample.complete for sample in samples):
        caption += " Only a method that solved everything has a total."
    return caption + " 0 is within the rounding of f." * (measure is F_GAP)


def ratio_table(pivot: Pivot, measure: Measure, own_caption: str = "") -> Table | None:
    """Tabulate paired ratios of a measure to a baseline's."""

    def value_of(*places: Place) -> GridValue:
        value, low, high, marks = pivot.estimate(places, measure)
        is_own = all(pivot.baseline_on(place.case) == place for place in places)
        cell = ratio_cell(
            Ratio(value, math.nan if is_own else low, high, not math.isnan(value)), marks
        )
        return GridValue(cell, {"ratio": value, "low": low, "high": high})

    caption = own_caption or (
        f"{measure.heading} relative to {pivot.baseline_label}: the geometric mean of "
        "the paired ratios, with its 95% bootstrap interval."
    )
    caption += _pivot_notes(pivot, measure)
    return grid_table(
        pivot, "ratios", caption, value_of, [PARTIAL_NOTE, APART_NOTE, SHARED_NOTE, CAVEAT_NOTE]
    )


def ratio_cell(ratio: Ratio, marks: str = "") -> Cell:
    if not ratio.pairs:
        return Cell(DASH, marks)
    value, interval = ratio.texts()
    return Cell(value, interval + marks)


def measure_file(measure: Measure) -> str:
    return file_name([measure.key], set())


def _pivot_notes(pivot: Pivot, measure: Measure) -> str:
    """Say what was pooled, and which values `best_over` chose."""
    chosen: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for method, case, sample in (place for places in pivot.cells.values() for place in places):
        if values := pivot.choices([Place(method, case, sample)]):
            chosen[method.family.label][values].append(pivot.results.case_title(case))
    notes = [
        pivot.note,
        f" {LEAST_F_NOTE}" * (measure is F_GAP and pivot.results.uses_least_f),
    ]
    by = pivot.best_by
    best = "is best" if by.is_cost or by is F_GAP else f"has its least {by.noun}"
    for label, uses in chosen.items():
        own = [text + f" on {listed(on)}" * (len(uses) > 1) for text, on in uses.items()]
        notes.append(f" {label} {best} with {'; '.join(own)}.")
    return "".join(notes)


def minimum_table(pivot: Pivot) -> Table | None:
    def value_of(place: Place) -> GridValue | None:
        _, case, sample = place
        if not sample.has(F):
            return None
        value = sample.value(F, Unsolved.COUNTED)
        cell = Cell(f"{value:.{case.goal.digits_of_f}g}", sample.marks)
        return GridValue(cell, {"f": value, "higher_minima": len(sample.higher)})

    notes = [
        f"{UNSOLVED} Some starts {pivot.results.goal.fell_short}.",
        f"{APART} It ended at a higher minimum than another method.",
        CAVEAT_NOTE,
    ]
    return grid_table(pivot, "f", "f at the end, the highest of the starts.", value_of, notes)


def event_table(results: Results, measure: Measure) -> Table | None:
    """Tabulate something that happens in some solves, such as restarts."""

    def value_of(place: Place) -> GridValue:
        value = place.sample.value(measure, Unsolved.COUNTED)
        return GridValue(Cell(f"{value:.4g}"), {"mean": value})

    caption = f"{measure.heading} in a solve, where there were any: the mean over the starts. "
    pivot = Pivot(results.where_nonzero(measure))
    return grid_table(pivot, measure.key, caption + measure.note, value_of)


def accuracy_table(pivot: Pivot) -> Table | None:
    def value_of(place: Place) -> GridValue | None:
        sample = place.sample
        if not sample.starts:
            return None
        residual, error = (
            sample.value(measure, Unsolved.COUNTED) if sample.has(measure) else math.nan
            for measure in (RESIDUAL, ERROR)
        )
        detail = f"/ {scientific(error)}" + mark_if(not sample.complete)
        return GridValue(Cell(scientific(residual), detail), {"residual": residual, "error": error})

    caption = (
        "Residual ‖g‖/‖g₀‖, then error ‖x − x*‖/‖x₀ − x*‖, each the worst over the starts. "
        "On an ill-conditioned problem a small residual can leave a large error. There is no "
        "error where x* is unknown or not unique."
    )
    note = f"{UNSOLVED} Some starts {pivot.results.goal.fell_short}."
    return grid_table(pivot, "accuracy", caption, value_of, [note])


def time_unit(samples: Iterable[Sample], measure: Measure) -> tuple[float, str]:
    """Return the factor and the name of the unit that suits these times."""
    times = [time for sample in samples for time in sample.values(measure).values()]
    return (
        (1e3, "milliseconds")
        if measure.is_time and times and median(times) < 1
        else (1.0, "seconds")
    )


def _summary(values: Sequence[float]) -> Record:
    if not values:
        return dict.fromkeys(("mean", "sd", "min", "max", "median", "mad"))
    middle = median(values)
    return {
        "mean": mean(values),
        "sd": deviation(values) if len(values) > 1 else None,
        "min": min(values),
        "max": max(values),
        "median": middle,
        "mad": median(abs(value - middle) for value in values),
    }
