"""What a command prints when its jobs have ended."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from qterm.lab.analysis.results import Comparison
from qterm.lab.analysis.samples import Variant, variants_of
from qterm.lab.analysis.statistics import geometric_mean
from qterm.lab.analysis.wording import (
    CAVEAT,
    LEAST_F_NOTE,
    RESTARTS_NOTE,
    UNSOLVED,
    scientific,
    telling_digits,
)
from qterm.lab.cli.console import say, say_table
from qterm.lab.jobs.summary import JobSummary, Row, ranked_by_gap
from qterm.lab.model.labels import describe, varying_keys
from qterm.lab.model.measures import (
    ERROR,
    F_GAP,
    ITERATIONS,
    RESIDUAL,
    RESTARTS,
    SECONDS,
    F,
    Measure,
    ranking_cost,
)
from qterm.lab.model.records import Run
from qterm.support.progress import count

_MOST_ROWS = 60
_GAP = "f - f*"

Cells = dict[str, str]  # one row, by its columns' headings


def say_summary(jobs: Sequence[Row]) -> None:
    cost = ranking_cost([summary.metrics for _, summary in jobs if not summary.failed])
    by_job = len(jobs) <= _MOST_ROWS
    keys = varying_keys([job.config for job, _ in jobs])
    if with_tolerance := [(job, summary) for job, summary in jobs if not job.config.is_budget]:
        if by_job:
            _say_costs(with_tolerance, cost, keys)
        else:
            _say_mean_costs(with_tolerance, cost)
    if groups := ranked_by_gap(jobs):
        rows = [row for group, _ in groups for row in group]
        if by_job:
            _say_gaps(groups, cost, keys)
        else:
            _say_mean_gaps(rows, cost)
        if any(summary.uses_least_f for _, summary in rows):
            say(LEAST_F_NOTE)
    if any(summary.seconds_shared for _, summary in jobs):
        say("* The starts ran in lockstep and share their time. lockstep=false times each alone.")
    troubled = defaultdict(list)
    for job, summary in jobs:
        if summary.trouble:
            troubled[str(summary.trouble.status)].append(f"{job.name}: {summary.trouble.message}")
        if summary.caveat:
            ending = "ended" if job.config.is_budget else "converged"
            troubled[f"{CAVEAT} {ending} with a caveat"].append(f"{job.name}: {summary.caveat}")
        if restarts := summary.metrics.get(RESTARTS.key):
            troubled["restarts"].append(f"{job.name}: {restarts:.4g} a solve. {RESTARTS_NOTE}")
    for status, messages in troubled.items():
        say(f"{status} in {count(len(messages), 'job')}. {messages[0]}")


def _say_costs(jobs: Sequence[Row], cost: Measure, keys: Sequence[str]) -> None:
    def figures(summary: JobSummary) -> Cells:
        metrics, spread = summary.metrics, cost.among(summary.metrics, "_std")
        return {
            cost.key: f"{_marks([summary])}{cost.among(metrics):.1f}",
            "std": f"{spread:.1f}" if spread > 0 else "",
            "ms/solve": _milliseconds([summary]),
            "converged": f"{metrics['converged']:.0%}",
            **_reached(metrics, ".8g"),
        }

    _say_rows([_job_cells(row, keys, cost.key, figures) for row in jobs])
    if any(summary.trouble for _, summary in jobs):
        say(f"{UNSOLVED} Some starts did not converge, and count with the steps that they took.")


def _say_gaps(groups: list[tuple[list[Row], int]], cost: Measure, keys: Sequence[str]) -> None:
    digits = {id(summary): own for rows, own in groups for _, summary in rows}

    def figures(summary: JobSummary) -> Cells:
        metrics = summary.metrics
        return {
            _GAP: _marks([summary]) + scientific(F_GAP.among(metrics), digits[id(summary)]),
            **{measure.key: f"{measure.among(metrics):.1f}" for measure in (ITERATIONS, cost)},
            "ms/solve": _milliseconds([summary]),
            **_reached(metrics, ".12g"),
        }

    jobs = [row for rows, _ in groups for row in rows]
    _say_rows([_job_cells(row, keys, _GAP, figures) for row in jobs])
    say(f"Best first, by {_GAP} at the end of the budget. 0 is within the rounding of f.")
    if any(summary.run and len(summary.run.starts) > 1 for _, summary in jobs):
        say(f"{_GAP} and the costs are means over the starts, and the rest the worst of them.")
    if any(summary.trouble for _, summary in jobs):
        say(f"{UNSOLVED} Some starts ended before their budget did, and are not ranked.")


def _job_cells(
    row: Row, keys: Sequence[str], first: str, figures: Callable[[JobSummary], Cells]
) -> Cells:
    config, summary = row[0].config, row[1]
    names = {"method": config.method.name, "problem": config.problem.name}
    names |= {"with": " ".join(shown)} if (shown := describe(config, keys)) or keys else {}
    return names | ({first: "failed"} if summary.failed else figures(summary))


def _reached(metrics: Mapping[str, float], form_of_f: str) -> Cells:
    forms = {"residual": (RESIDUAL, ".1e"), "error in x": (ERROR, ".1e"), F.key: (F, form_of_f)}
    forms |= {RESTARTS.key: (RESTARTS, ".1f")} if metrics.get(RESTARTS.key) else {}
    return {
        name: f"{metrics[m.key]:{form}}" for name, (m, form) in forms.items() if m.key in metrics
    }


def _say_mean_costs(jobs: Sequence[Row], cost: Measure) -> None:
    rows = [
        _method_cells(method, summaries, "converged")
        | {cost.key: _marks(summaries) + _mean_cost(summaries, cost)}
        | {"ms/solve": _milliseconds(_whole(summaries))}
        for method, summaries in _by_method(jobs).items()
    ]
    _say_rows(rows)
    say("Geometric means over the jobs whose starts all converged. The report has every job.")
    _say_left_out(jobs)


def _say_mean_gaps(jobs: Sequence[Row], cost: Measure) -> None:
    comparison = Comparison([summary.run for _, summary in jobs if summary.run])
    by_method = _by_method(jobs)
    ratios = comparison.over_the_best()
    gaps = {
        method: geometric_mean(
            comparison.score(s) for s in comparison.of(method).values() if s.complete
        )
        for method in ratios
    }
    digits = telling_digits(gaps.values())
    rows = [
        _method_cells(method, by_method[method], "finished")
        | {_GAP: _marks(by_method[method]) + scientific(gaps[method], digits)}
        | {
            "over the best": scientific(ratio, digits),
            cost.key: _mean_cost(by_method[method], cost),
        }
        | {"ms/solve": _milliseconds(_whole(by_method[method]))}
        for method, ratio in ratios.items()
    ]
    _say_rows(rows)
    say(f"Best first, by {_GAP} at the end of the budget over the least on the same problem.")
    say("Geometric means over the problems that a method finished. The report has every job.")
    _say_left_out(jobs)


def _by_method(jobs: Sequence[Row]) -> dict[Variant, list[JobSummary]]:
    """As the report's columns, so that each swept value of a method's key has its own."""
    runs = [Run(config=job.config) for job, _ in jobs]
    by_method = defaultdict(list)
    for method, (_, summary) in zip(variants_of(runs), jobs, strict=True):
        by_method[method].append(summary)
    return by_method


def _method_cells(method: Variant, summaries: Sequence[JobSummary], ending: str) -> Cells:
    restarted = sum(bool(summary.metrics.get(RESTARTS.key)) for summary in summaries)
    cells = {"method": method.key.replace(",", " "), "jobs": str(len(summaries))}
    cells[ending] = str(len(_whole(summaries)))
    return cells | ({"with restarts": str(restarted)} if restarted else {})


def _say_left_out(jobs: Sequence[Row]) -> None:
    if any(summary.trouble or summary.failed for _, summary in jobs):
        say(f"{UNSOLVED} Some jobs are left out of the means, so the rows cover different jobs.")


def _whole(summaries: Sequence[JobSummary]) -> list[JobSummary]:
    return [summary for summary in summaries if not (summary.trouble or summary.failed)]


def _marks(summaries: Sequence[JobSummary]) -> str:
    caveat = CAVEAT if any(summary.caveat for summary in summaries) else ""
    return caveat + (UNSOLVED if len(_whole(summaries)) < len(summaries) else "")


def _mean_cost(summaries: Sequence[JobSummary], cost: Measure) -> str:
    mean = geometric_mean(max(cost.among(s.metrics), 1) for s in _whole(summaries))
    return "" if math.isnan(mean) else f"{mean:.1f}"


def _milliseconds(summaries: Sequence[JobSummary]) -> str:
    seconds = geometric_mean(max(summary.metrics[SECONDS.key], 1e-9) for summary in summaries)
    shared = "*" if any(summary.seconds_shared for summary in summaries) else ""
    return f"{shared}{1000 * seconds:.2f}" if summaries else ""


def _say_rows(rows: Sequence[Cells]) -> None:
    fullest_first = sorted(rows, key=len, reverse=True)
    headings = list(dict.fromkeys(heading for row in fullest_first for heading in row))
    names = sum(heading in ("method", "problem", "with") for heading in headings)
    say_table(headings, [[row.get(heading, "") for heading in headings] for row in rows], names)
