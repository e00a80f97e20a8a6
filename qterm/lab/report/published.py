"""Our figures beside those of Li and Huang and of SPG's authors, where the settings are theirs."""

import csv
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files

from qterm.lab.analysis.pivot import Pivot, Place
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.samples import Case, Sample, Variant
from qterm.lab.analysis.statistics import geometric_mean
from qterm.lab.analysis.wording import DASH, UNSOLVED, significant
from qterm.lab.model.measures import CPU_SECONDS, EVALUATIONS, ITERATIONS, SECONDS, F, Measure
from qterm.lab.model.records import Run
from qterm.lab.report.document import Block, Cell, Record, Table
from qterm.lab.report.tables import GridValue, grid_table, mark_if
from qterm.support.parameters import Value
from qterm.support.progress import count

SOURCE = (
    "Published values are from Li and Huang, “A gradient method exploiting the two dimensional "
    "quadratic termination property”. Only jobs with the paper's problem, stopping rule and "
    "parameters are compared. The random instances are ours, so single cells differ by chance."
)
SPG_SOURCE = (
    "Published values are those that Birgin, Martínez and Raydan ship with their SPG code (TANGO, "
    "2008). Only jobs with their problem, size, tolerance and parameters are compared. Rounding "
    "moves the counts of long solves."
)
_THEIR_SEARCH = {"line_search": "gll", "line_search_memory": 100, "line_search_decrease": 1e-4}

Parameters = dict[str, dict[str, Value]]  # by method

_PLAIN_ALG1: dict[str, Value] = {"r": 5, "psi": "I", "dynamic_tau": False}
ON_SPECTRA: Parameters = {
    "bb1": {},
    "dy": {},
    "sl": {"m": 6},
    "mgc": {"d1": 8, "d2": 6},
    "sdc": {"h": 8, "s": 6},
    "abbmin2": {"tau": 0.9},
    "alg1": {"tau": 0.3, **_PLAIN_ALG1},
}
ON_SET2: Parameters = ON_SPECTRA | {"sl": {"m": 5}}
ON_MATRICES: Parameters = ON_SPECTRA | {
    "sl": {"m": 4},
    "mgc": {"d1": 4, "d2": 4},
    "sdc": {"h": 3, "s": 4},
    "abbmin2": {"tau": 0.3},
    "alg1": {"tau": 0.1, **_PLAIN_ALG1},
}

PublishedRow = dict[str, str]


def _spectrum_row(rows: list[PublishedRow], case: Case) -> PublishedRow | None:
    if case.get("kind") != "spectrum" or case.get("n") != 1000:
        return None
    wanted = (case.name, case.get("kappa"), case.get("tol"))
    found = (r for r in rows if (r["problem"], float(r["kappa"]), float(r["tol"])) == wanted)
    return next(found, None)


def _matrix_row(rows: list[PublishedRow], case: Case) -> PublishedRow | None:
    if case.get("kind") != "suitesparse" or case.get("tol") != 1e-6:
        return None
    return next((row for row in rows if row["matrix"] == case.name.split("/")[-1]), None)


@dataclass(frozen=True)
class PublishedTable:
    """One of the paper's tables, and how to find a case's row in it."""

    number: int
    measure: Measure
    row_of: Callable[[list[PublishedRow], Case], PublishedRow | None]
    remark: str = ""

    def value(self, method: Variant, case: Case, sample: Sample) -> float | None:
        """Return the published figure, if this sample repeats the paper's experiment."""
        row = self.row_of(published_rows(f"table{self.number}"), case)
        if row is None or method.precond != "none" or case.get("rhs") or case.get("x0"):
            return None
        if case.stop != "gradient" or case.get("atol"):
            return None
        if self.measure.is_time and any(r.seconds_shared or r.in_worker for r in sample.runs):
            return None
        spectra = ON_SET2 if case.name == "set2" else ON_SPECTRA
        wanted = (spectra if self.number == 2 else ON_MATRICES).get(method.name)
        if wanted is None or any(sample.parameters.get(k) != v for k, v in wanted.items()):
            return None
        return float(row[method.name])


PUBLISHED = (
    PublishedTable(2, ITERATIONS, _spectrum_row),
    PublishedTable(4, ITERATIONS, _matrix_row),
    PublishedTable(
        5,
        replace(CPU_SECONDS, otherwise=SECONDS.key),  # runs before 0.4 have only the wall's time
        _matrix_row,
        " The published times are MATLAB's on another machine, so the ratio does not compare "
        "methods. Ours are medians of solves run one at a time, without compilation.",
    ),
)


def paper_blocks(results: Results) -> list[Block]:
    found = {paper.number: _beside_published(results, paper) for paper in PUBLISHED}
    tables = {number: table for number, table in found.items() if table}
    if not tables:
        return []
    return [SOURCE, _agreement_table(results, tables), *tables.values()]


def _beside_published(results: Results, paper: PublishedTable) -> Table | None:
    def value_of(place: Place) -> GridValue | None:
        published, sample = paper.value(*place), place.sample
        if published is None:
            return None
        timed = paper.measure.is_time
        theirs = f"{published:.{2 if timed else 1}f}"
        if not sample.complete:
            record: Record = {"ours": None, "published": published, "ratio": None}
            return GridValue(
                Cell(DASH, f"/ {theirs} {UNSOLVED}{sample.solved}/{len(sample.draws)}"), record
            )
        ours = sample.value(paper.measure)
        record = {"ours": ours, "published": published, "ratio": ours / published}
        ratio = f"{ours / published:.{3 if timed else 2}f}"
        cell = Cell(significant(ours) if timed else f"{ours:.1f}", f"/ {theirs} = {ratio}")
        return GridValue(cell, record, ours)

    caption = (
        f"The paper's Table {paper.number}, {paper.measure.noun}: ours / published = ratio, "
        f"with the least of ours in bold.{paper.remark}"
    )
    note = f"{UNSOLVED} Only so many of the starts converged, so there is no mean to compare."
    return grid_table(Pivot(results), f"paper-table{paper.number}", caption, value_of, [note])


def _agreement_table(results: Results, tables: dict[int, Table]) -> Table:
    titles = {method.name: method.title for method in results.methods}
    ratios: dict[str, dict[int, list[float]]] = {}
    for number, table in tables.items():
        for record in table.records:
            found = ratios.setdefault(str(record["method"]).split(",")[0], {}).setdefault(
                number, []
            )
            found += [] if record["ratio"] is None else [float(record["ratio"])]
    rows = []
    records: list[Record] = []
    for name, by_table in ratios.items():
        row = [Cell(titles[name])]
        for number in tables:
            values = by_table.get(number)
            if not values:
                row.append(Cell(DASH))
                continue
            mean, least, most, cells = geometric_mean(values), min(values), max(values), len(values)
            span = f"{least:.2f} to {most:.2f}, " if cells > 1 else ""
            row.append(Cell(f"{mean:.3f}", f"({span}{count(cells, 'cell')})"))
            summary: Record = {"table": number, "method": name, "ratio": mean}
            records.append(summary | {"min": least, "max": most, "cells": cells})
        rows.append(row)
    caption = "Geometric mean of ours/published, with the range and the number of cells compared."
    header = ["Method", *(f"Table {number}" for number in tables)]
    return Table("paper-agreement", caption, header, rows, records)


@cache
def published_rows(name: str) -> list[PublishedRow]:
    text = (files("qterm.lab.report") / "published_tables" / f"{name}.csv").read_text("utf-8")
    return list(csv.DictReader(text.splitlines()))


def spg_blocks(results: Results) -> list[Block]:
    published = {row["problem"]: row for row in published_rows("spg")}
    rows: list[list[Cell]] = []
    records: list[Record] = []
    for run in results.runs:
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
    return [SPG_SOURCE, Table("published-spg", caption, header, rows, records)]


def _repeats(run: Run, theirs: PublishedRow) -> bool:
    config = run.config
    return (
        (config.method.name, config.problem.kind, len(run.starts)) == ("spg", "cutest", 1)
        and _THEIR_SEARCH.items() >= config.method.parameters.items()
        and (config.stop, config.tol, config.atol) == ("gradient_max", 0, 1e-6)
        and run.unknowns == int(theirs["n"])
        and not config.problem.parameters.get("x0")
    )
