"""Tables of methods against problems."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from statistics import fmean, median

from qterm.lab.analysis.results import Comparison
from qterm.lab.analysis.samples import Case, Sample, Variant
from qterm.lab.analysis.style import DEFAULT_STYLE, HouseStyle
from qterm.lab.analysis.wording import (
    CAVEAT,
    DASH,
    LEAST_F_NOTE,
    RESTARTS_NOTE,
    UNSOLVED,
    decimals,
    listed,
    scientific,
    settings_text,
    significant,
)
from qterm.lab.model.measures import (
    ERROR,
    F_GAP,
    LEAST_F,
    RESIDUAL,
    RESTARTS,
    SECONDS,
    F,
    Measure,
    mean_gap,
)
from qterm.lab.model.records import Sweep, last_line
from qterm.lab.report.document import Cell, Record, Table, prose_table

SHARED, APART = "‡", "§"
CAVEAT_NOTE = f"{CAVEAT} A start ended with a caveat, which the table of caveats gives."
HIGHER_NOTE = f"{APART} It ended at a higher minimum than another method, and is not ranked."
SHARED_NOTE = (
    f"{SHARED} The starts ran in lockstep and share their time, which makes it less than that of "
    "a solve on its own."
)
UNEQUAL_NOTE = "Where the methods met different starts, none is in bold."
MOST_COLUMNS = 8  # with more methods than this, and fewer problems, the methods become the rows


@dataclass(frozen=True)
class GridValue:
    """One method on one problem: what is shown, what the CSV file gets, and what is ranked."""

    cell: Cell
    record: Record
    score: float | None = None  # the least of a problem is set in bold, and a total sums them


def mark_if(unsolved: bool) -> str:
    return UNSOLVED if unsolved else ""


def with_notes(caption: str, notes: Iterable[str], cells: Iterable[Cell]) -> str:
    """A note begins with its mark, and is added if a cell bears that mark."""
    marks = "".join(cell.detail for cell in cells)
    return " ".join([caption, *(note for note in notes if note[0] in marks)])


def grid_table(
    comparison: Comparison,
    name: str,
    caption: str,
    value_of: Callable[[Variant, Case, Sample], GridValue | None],
    notes: Iterable[str] = (),
    total_text: Callable[[float], str] | None = None,
) -> Table | None:
    """Rows and columns with no value are left out. `total_text` adds the sums of the scores."""
    grid: dict[Case, dict[Variant, GridValue]] = {}
    unequal = set()
    for case in comparison.cases:
        samples = comparison.on(case)
        if values := {m: v for m, sample in samples.items() if (v := value_of(m, case, sample))}:
            grid[case] = values
        if len({frozenset(samples[m].draws) for m, v in values.items() if v.score is not None}) > 1:
            unequal.add(case)
    if not grid:
        return None
    records = comparison.case_records(
        (case, {"method": method.key} | value.record)
        for case, values in grid.items()
        for method, value in values.items()
    )
    methods = [m for m in comparison.methods if any(m in values for values in grid.values())]
    cells = [_cells(methods, values, case not in unequal) for case, values in grid.items()]
    titles = [comparison.case_title(case) for case in grid]
    labels = [comparison.case_labels(case) for case in grid]
    if total_text:
        cells.append(_cells(methods, _totals(methods, grid, total_text), ranked=not unequal))
        titles.append("Total")
        labels.append(["Total", *[""] * len(comparison.varying)])
    caption = with_notes(caption, notes, (cell for row in cells for cell in row))
    caption += f" {UNEQUAL_NOTE}" if unequal else ""
    if len(methods) > max(MOST_COLUMNS, len(grid)) and len(grid) <= MOST_COLUMNS:
        rows = [[Cell(m.label), *row] for m, *row in zip(methods, *cells, strict=True)]
        return Table(name, caption, ["Method", *titles], rows, records)
    header = comparison.case_header + [method.label for method in methods]
    rows = [[*map(Cell, names), *row] for names, row in zip(labels, cells, strict=True)]
    count = len(comparison.case_header)
    return Table(name, caption, header, rows, records, labels=count, has_total=bool(total_text))


def _cells(methods: list[Variant], values: dict[Variant, GridValue], ranked: bool) -> list[Cell]:
    """One problem's. Those that read the same as the least are in bold too."""
    scored = [value for value in values.values() if value.score is not None]
    least = min(scored, key=lambda value: value.score or 0, default=None)
    best = least.cell.text if least and ranked and len(values) > 1 else None
    return [
        replace(value.cell, bold=value.score is not None and value.cell.text == best)
        if (value := values.get(method))
        else Cell(DASH)
        for method in methods
    ]


def _totals(
    methods: list[Variant], grid: dict[Case, dict[Variant, GridValue]], text: Callable[[float], str]
) -> dict[Variant, GridValue]:
    """A sum that lacks a problem would flatter its method, so there is none."""
    totals = {}
    for method in methods:
        found = [values[method].score for values in grid.values() if method in values]
        scores = [score for score in found if score is not None]
        total = math.fsum(scores) if len(scores) == len(grid) else None
        totals[method] = GridValue(Cell(DASH if total is None else text(total)), {}, total)
    return totals


def cost_table(
    comparison: Comparison, measure: Measure, house: HouseStyle = DEFAULT_STYLE
) -> Table | None:
    """The typical cost and its spread over the starts."""
    timed = measure is SECONDS
    scale, unit = time_unit(comparison.samples.values()) if timed else (1.0, "")
    subject = f"Time of one solve in {unit}, without compilation" if timed else measure.heading
    average, deviation = ("median", "median absolute") if timed else ("mean", "standard")

    several = any(len(sample.draws) > 1 for sample in comparison.samples.values())

    def text(cost: float) -> str:
        return significant(cost * scale) if timed else f"{cost:.{1 if several else 0}f}"

    def value_of(method: Variant, case: Case, sample: Sample) -> GridValue:
        costs = list(sample.costs(measure).values())
        record = _summary(costs) | _tally(sample, case)
        record |= {"shared": sample.shared} if timed else {}
        if not costs:
            return GridValue(unsolved_cell(sample), record)
        typical, detail = sample.typical(measure), unsolved_mark(sample)
        if house.spread and len(costs) > 1 and not detail:
            spread = scale * float(record["mad" if timed else "sd"] or 0)
            detail = f"± {spread:.{decimals(typical * scale) if timed else 0}f}"
        detail += SHARED if timed and sample.shared else ""
        detail += remarks(sample)
        is_ranked = sample.complete and not (sample.higher or case.is_budget)
        return GridValue(Cell(text(typical), detail), record, typical if is_ranked else None)

    ranks = len(comparison.methods) > 1 and not comparison.is_budget
    totals = house.totals and not comparison.is_budget
    spread = f" ± {deviation} deviation" if house.spread else ""
    caption = f"{subject}: {average}{spread} over the starts" if several else subject
    caption += ", with each problem's least in bold." if ranks else "."
    if totals and not all(sample.complete for sample in comparison.samples.values()):
        caption += " Only a method that solved everything has a total."
    notes = [_unsolved_note(comparison, average), HIGHER_NOTE, SHARED_NOTE, CAVEAT_NOTE]
    return grid_table(comparison, measure.key, caption, value_of, notes, text if totals else None)


def gap_table(comparison: Comparison) -> Table | None:
    """f − f* at the end of a budget."""
    digits = {case: comparison.gap_digits(case) for case in comparison.cases}

    def value_of(method: Variant, case: Case, sample: Sample) -> GridValue:
        starts = sample.succeeded.values()
        record = _summary([*map(F_GAP.of, starts)]) | _tally(sample, case)
        if not starts:
            return GridValue(unsolved_cell(sample), record)
        gap, record[LEAST_F] = mean_gap(starts), any(LEAST_F in start.values for start in starts)
        cell = Cell(scientific(gap, digits[case]), unsolved_mark(sample) + remarks(sample))
        return GridValue(cell, record, gap if sample.complete else None)

    caption = (
        "f − f* at the end of the budget: the mean over the starts, with each problem's least in "
        "bold. 0 is within the rounding of f."
    )
    caption += f" {LEAST_F_NOTE}" if comparison.uses_least_f else ""
    notes = [_unsolved_note(comparison, "mean"), CAVEAT_NOTE]
    return grid_table(comparison, F_GAP.key, caption, value_of, notes)


def minimum_table(comparison: Comparison) -> Table | None:
    def value_of(method: Variant, case: Case, sample: Sample) -> GridValue | None:
        values = [F.of(start) for start in sample.starts.values() if F.key in start.values]
        if not values:
            return None
        marks = mark_if(not sample.complete) + remarks(sample)
        record: Record = {"f": max(values), "higher_minima": len(sample.higher)}
        return GridValue(Cell(f"{max(values):.{12 if case.is_budget else 7}g}", marks), record)

    notes = [
        f"{UNSOLVED} Some starts {comparison.fell_short}.",
        f"{APART} It ended at a higher minimum than another method.",
        CAVEAT_NOTE,
    ]
    return grid_table(comparison, "f", "f at the end, the highest of the starts.", value_of, notes)


def restart_table(comparison: Comparison) -> Table | None:
    def value_of(method: Variant, case: Case, sample: Sample) -> GridValue | None:
        mean = sample.restarts / max(1, len(sample.starts))
        return GridValue(Cell(f"{mean:.4g}"), {"mean": mean}) if mean else None

    caption = (
        f"Restarts in a solve, where there were any: the mean over the starts. {RESTARTS_NOTE}"
    )
    return grid_table(comparison, RESTARTS.key, caption, value_of)


def _tally(sample: Sample, case: Case) -> Record:
    return {
        "finished" if case.is_budget else "converged": sample.solved,
        "starts": len(sample.draws),
    }


def _unsolved_note(comparison: Comparison, average: str) -> str:
    return (
        f"{UNSOLVED} So many of the starts are counted, as the others {comparison.fell_short}. "
        f"The {average} covers those alone, and is not ranked."
    )


def _summary(costs: list[float]) -> Record:
    if not costs:
        return dict.fromkeys(("mean", "sd", "min", "max", "median", "mad"))
    mean, middle = fmean(costs), median(costs)
    squares = math.fsum((cost - mean) ** 2 for cost in costs)
    return {
        "mean": mean,
        "sd": math.sqrt(squares / (len(costs) - 1)) if len(costs) > 1 else None,
        "min": min(costs),
        "max": max(costs),
        "median": middle,
        "mad": median(abs(cost - middle) for cost in costs),
    }


def accuracy_table(comparison: Comparison) -> Table | None:
    def value_of(method: Variant, case: Case, sample: Sample) -> GridValue | None:
        if not sample.starts:
            return None
        residual = _worst(map(RESIDUAL.of, sample.starts.values()))
        error = _worst(map(ERROR.of, sample.starts.values()))
        detail = f"/ {scientific(error)}" + ("" if sample.complete else UNSOLVED)
        return GridValue(Cell(scientific(residual), detail), {"residual": residual, "error": error})

    caption = (
        "Residual ‖g‖/‖g₀‖, then error ‖x − x*‖/‖x₀ − x*‖, each the worst over the starts. "
        "On an ill-conditioned problem a small residual can leave a large error. There is no "
        "error where x* is unknown or not unique."
    )
    note = f"{UNSOLVED} Some starts {comparison.fell_short}."
    return grid_table(comparison, "accuracy", caption, value_of, [note])


def parameter_table(comparison: Comparison) -> Table | None:
    """The parameters that the methods' labels do not show."""
    uses: dict[str, dict[str, list[str]]] = {}
    for (method, case), sample in comparison.samples.items():
        given = {key: value for key, value in sample.parameters.items() if value is not None}
        fixed = {key: value for key, value in given.items() if key not in dict(method.swept)}
        if fixed:
            texts = uses.setdefault(method.renamed or method.decorated(), {})
            texts.setdefault(settings_text(fixed), []).append(case.name)
    records: list[Record] = [
        {"Method": label, "Parameters": text + (f" on {listed(names)}" if len(texts) > 1 else "")}
        for label, texts in uses.items()
        for text, names in texts.items()
    ]
    if not records:
        return None
    return prose_table("parameters", "The parameters that were not swept.", records)


def trouble_table(comparison: Comparison, sweep: Sweep) -> Table | None:
    found = [(name, DASH, f"Missing: {why}") for name, why in sweep.missing.items()]
    for job, why in sweep.skipped.items():
        name, _, problem = job.partition(" ")
        found.append((problem, name, f"Skipped: {why}"))
    for (method, case), sample in comparison.samples.items():
        if sample.complete:
            continue
        failures = [last_line(run.failure) for run in sample.runs if run.failure]
        statuses = Counter(start.status for start in sample.starts.values() if not start.succeeded)
        events = [f"Failed: {failure[:300]}" for failure in dict.fromkeys(failures)]
        events += [f"{n} of {len(sample.draws)} starts ended as {s}" for s, n in statuses.items()]
        found.append((comparison.case_title(case), method.label, "; ".join(events)))
    if not found:
        return None
    header = ("Problem", "Method", "What happened")
    records: list[Record] = [dict(zip(header, row, strict=True)) for row in found]
    caption = f"Missing matrices, skipped and failed jobs, and starts that {comparison.fell_short}."
    return prose_table("unsolved", caption, records)


def caveat_table(comparison: Comparison) -> Table | None:
    records: list[Record] = [
        {
            "Problem": comparison.case_title(case),
            "Method": method.label,
            "Starts": f"{len(sample.caveats)} of {len(sample.draws)}",
            "Caveat": sample.caveats[0],
        }
        for (method, case), sample in comparison.samples.items()
        if sample.caveats
    ]
    caption = "Solves that did what was asked, but whose result is in doubt."
    return prose_table("caveats", caption, records) if records else None


def start_records(comparison: Comparison) -> list[Record]:
    """One row for each solve."""
    return comparison.case_records(
        (
            case,
            {
                **{"method": method.key, "seed": run.config.seed, "start": index},
                **start.as_dict(),
                **{"seconds_shared": run.seconds_shared, "run": run.id},
            },
        )
        for (method, case), sample in comparison.samples.items()
        for run in sample.runs
        for index, start in enumerate(run.starts)
    )


def time_unit(samples: Iterable[Sample]) -> tuple[float, str]:
    times = [seconds for sample in samples for seconds in sample.costs(SECONDS).values()]
    return (1e3, "milliseconds") if times and median(times) < 1 else (1.0, "seconds")


def unsolved_mark(sample: Sample) -> str:
    return "" if sample.complete else f"{UNSOLVED}{sample.solved}/{len(sample.draws)}"


def remarks(sample: Sample) -> str:
    """The marks of a sample whose solves succeeded, but not plainly."""
    return (APART if sample.higher else "") + (CAVEAT if sample.caveats else "")


def unsolved_cell(sample: Sample) -> Cell:
    return Cell(DASH, unsolved_mark(sample)) if sample.starts else Cell("failed")


def _worst(values: Iterable[float]) -> float:
    numbers = list(values)
    return math.nan if any(map(math.isnan, numbers)) else max(numbers)
