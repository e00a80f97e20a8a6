"""Our SPG beside the table that its authors published, wherever the settings are theirs."""

from qterm.lab.analysis.results import Comparison
from qterm.lab.analysis.wording import UNSOLVED
from qterm.lab.model.measures import EVALUATIONS, ITERATIONS, F
from qterm.lab.model.records import Run
from qterm.lab.report.document import Block, Cell, Record, Table
from qterm.lab.report.paper import PublishedRow, published_rows
from qterm.lab.report.tables import mark_if

SOURCE = (
    "Published values are those that Birgin, Martínez and Raydan ship with their SPG code (TANGO, "
    "2008). Only jobs with their problem, size, tolerance and parameters are compared. Rounding "
    "moves the counts of long solves."
)
_THEIR_SEARCH = {"line_search": "gll", "line_search_memory": 100, "line_search_decrease": 1e-4}


def spg_blocks(comparison: Comparison) -> list[Block]:
    published = {row["problem"]: row for row in published_rows("spg")}
    rows: list[list[Cell]] = []
    records: list[Record] = []
    for run in comparison.runs:
        theirs = published.get(run.config.problem.name.upper())
        if not (theirs and _repeats(run, theirs)):
            continue
        [start] = run.starts
        record: Record = {"problem": theirs["problem"], "n": run.unknowns}
        row = [Cell(theirs["problem"], mark_if(not start.converged)), Cell(str(run.unknowns))]
        for measure, form in ((ITERATIONS, ".0f"), (EVALUATIONS, ".0f"), (F, ".7g")):
            ours, value = measure.of(start), float(theirs[measure.key])
            same = measure is not F and ours == value
            row.append(Cell(f"{ours:{form}}", f"/ {value:{form}}", bold=same))
            record |= {measure.key: ours, f"published_{measure.key}": value}
        rows.append(row)
        records.append(record | {"converged": start.converged})
    if not rows:
        return []
    caption = "SPG: ours / published. A count that is exactly the published one is in bold."
    if not all(record["converged"] for record in records):
        caption += f" {UNSOLVED} Ours did not converge."
    header = ["Problem", "n", ITERATIONS.heading, EVALUATIONS.heading, F.heading]
    return [SOURCE, Table("published-spg", caption, header, rows, records)]


def _repeats(run: Run, theirs: PublishedRow) -> bool:
    config = run.config
    return (
        (config.method.name, config.problem.kind, len(run.starts)) == ("spg", "cutest", 1)
        and _THEIR_SEARCH.items() >= config.method.parameters.items()
        and (config.stop, config.tol, config.atol) == ("gradient_max", 0, 1e-6)
        and run.unknowns == int(theirs["n"])
        and not config.problem.parameters.get("x0")
    )
