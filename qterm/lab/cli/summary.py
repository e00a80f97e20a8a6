"""What a command prints when its jobs have ended."""

import math
from collections import defaultdict
from collections.abc import Sequence

from qterm.lab.analysis.ranking import mean_score, ranking
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.samples import Sample
from qterm.lab.analysis.summary import JobRow, job_rows
from qterm.lab.analysis.wording import (
    CAVEAT,
    LEAST_F_NOTE,
    UNSOLVED,
    scientific,
    telling_digits,
)
from qterm.lab.cli.console import say, say_table
from qterm.lab.model.goals import BUDGET
from qterm.lab.model.labels import describe, job_name, varying_keys
from qterm.lab.model.measures import F_GAP, ITERATIONS, SECONDS, F, Measure, Shown
from qterm.lab.model.records import Run
from qterm.support.progress import count

_MOST_ROWS = 60
_GAP = "f - f*"

Cells = dict[str, str]  # one row, by its columns' headings


def say_summary(runs: Sequence[Run]) -> None:
    """Print a row for each job, or for each method of a large sweep, and then what went wrong."""
    results, rows = Results(runs), job_rows(runs)
    keys = varying_keys([run.config for run in runs])
    for part in results.parts():
        if len(runs) > _MOST_ROWS:
            _say_methods(part)
        else:
            _say_jobs([row for row in rows if row.run.config.goal is part.goal], part, keys)
    if results.uses_least_f:
        say(LEAST_F_NOTE)
    if any(run.seconds_shared for run in runs):
        say("* The starts ran in lockstep and share their time. lockstep=false times each alone.")
    _say_remarks(rows, results, keys)


def _say_jobs(rows: Sequence[JobRow], part: Results, keys: Sequence[str]) -> None:
    has_budget, shown, lines = part.goal is BUDGET, part.shown_measures, []
    for row in rows:
        config = row.run.config
        described = " ".join(describe(config, keys))
        cells = {"method": config.method.name, "problem": config.problem.name, "with": described}
        cells |= (_budget_cells if has_budget else _tolerance_cells)(row, part.cost)
        for measure in shown:
            value = row.metrics.get(measure.key)
            if value or (value is not None and measure.shown is Shown.ALWAYS):
                is_ranked = measure is F and has_budget
                cells[measure.noun] = f"{value:.12g}" if is_ranked else measure.text(value)
        lines.append(cells)
    _say_rows(lines)
    if has_budget:
        say(f"Best first, by {_GAP} at the end of the budget. 0 is within the rounding of f.")
        if any(len(row.run.starts) > 1 for row in rows):
            say(f"{_GAP} and the costs are means over the starts, and the rest the worst of them.")
    if any(row.metrics and not row.sample.complete for row in rows):
        fate = "are not ranked" if has_budget else "count with the steps that they took"
        say(f"{UNSOLVED} Some starts {part.goal.fell_short}, and {fate}.")


def _tolerance_cells(row: JobRow, cost: Measure) -> Cells:
    if not row.metrics:
        return {cost.key: "failed"}
    return {
        cost.key: f"{_marks([row.sample])}{cost.among(row.metrics):.1f}",
        "std": f"{spread:.1f}" if (spread := row.spread(cost)) > 0 else "",
        "ms/solve": _milliseconds(row.metrics[SECONDS.key], [row.sample]),
        "converged": f"{row.metrics['converged']:.0%}",
    }


def _budget_cells(row: JobRow, cost: Measure) -> Cells:
    if not row.metrics:
        return {_GAP: "failed"}
    return {
        _GAP: _marks([row.sample]) + scientific(row.metrics[F_GAP.key], row.digits),
        **{spent.key: f"{spent.among(row.metrics):.1f}" for spent in (ITERATIONS, cost)},
        "ms/solve": _milliseconds(row.metrics[SECONDS.key], [row.sample]),
    }


def _say_methods(part: Results) -> None:
    ratios, lines = ranking(part), []
    scores = {method: mean_score(part.of(method).values(), part.measure) for method in ratios}
    digits = telling_digits(scores.values())
    events = {m: part.where_nonzero(m) for m in part.shown_measures if m.shown is Shown.UNLESS_ZERO}
    for method in ratios if part.goal is BUDGET else part.methods:
        samples = list(part.of(method).values())
        jobs = [Sample([run]) for sample in samples for run in sample.runs]
        whole, marks = [job for job in jobs if job.complete], _marks(jobs)
        cells = {"method": method.key.replace(",", " "), "jobs": str(len(jobs))}
        cells[part.goal.succeeded] = str(len(whole))
        cells |= {f"with {m.noun}": str(n) for m in events if (n := len(events[m].of(method)))}
        if part.goal is BUDGET:
            cells[_GAP], marks = marks + scientific(scores[method], digits), ""
            cells["over the best"] = scientific(ratios[method], digits)
        cells[part.cost.key] = marks + (f"{mean_score(whole, part.cost):.1f}" if whole else "")
        lines.append(cells | {"ms/solve": _milliseconds(mean_score(whole, SECONDS), whole)})
    _say_rows(lines)
    if part.goal is BUDGET:
        say(f"Best first, by {_GAP} at the end of the budget over the least on the same problem.")
    ended = part.goal.succeeded
    say(f"Geometric means over the jobs whose starts all {ended}. The report has every job.")
    if not all(sample.complete for sample in part.samples.values()):
        say(f"{UNSOLVED} Some jobs are left out of the means, so the rows cover different jobs.")


def _say_remarks(rows: Sequence[JobRow], results: Results, keys: Sequence[str]) -> None:
    """Print one example of each kind of trouble, with the number of jobs that met it."""
    noted = [measure for measure in results.shown_measures if measure.note]
    examples: dict[str, list[tuple[Run, str]]] = defaultdict(list)
    for row in rows:
        run = row.run
        if start := next((start for start in run.starts if not start.succeeded), None):
            examples[str(start.status)].append((run, start.message))
        if caveats := row.sample.caveats:
            examples[f"{CAVEAT} {run.config.goal.succeeded} with a caveat"].append(
                (run, caveats[0])
            )
        for measure in noted:
            if value := row.metrics.get(measure.key):
                examples[measure.noun].append((run, f"{value:.4g} a solve. {measure.note}"))
    for kind, found in examples.items():
        run, message = found[0]
        say(f"{kind} in {count(len(found), 'job')}. {job_name(run.config, keys)}: {message}")


def _marks(samples: Sequence[Sample]) -> str:
    return "".join(sign for sign in (CAVEAT, UNSOLVED) if any(sign in s.marks for s in samples))


def _milliseconds(seconds: float, samples: Sequence[Sample]) -> str:
    shared = "*" if any(sample.shared for sample in samples) else ""
    return "" if math.isnan(seconds) else f"{shared}{1000 * seconds:.2f}"


def _say_rows(rows: Sequence[Cells]) -> None:
    fullest_first = sorted(rows, key=len, reverse=True)
    headings = list(dict.fromkeys(heading for row in fullest_first for heading in row))
    if "with" in headings and not any(row["with"] for row in rows):
        headings.remove("with")
    names = sum(heading in ("method", "problem", "with") for heading in headings)
    say_table(headings, [[row.get(heading, "") for heading in headings] for row in rows], names)
