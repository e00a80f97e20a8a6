"""The view with one run for each method, which sums up its jobs.

The UI loads a hundred runs at a time and names them all under every chart, so it cannot compare
hundreds of jobs. And under a budget, what stands in for f* belongs to the sweep, not to a job.
"""

import math

import numpy as np

from qterm.lab.analysis.histories import less_least_f, spent
from qterm.lab.analysis.ranking import ranking
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.samples import Case, Variant
from qterm.lab.jobs.identity import digest
from qterm.lab.model.goals import BUDGET
from qterm.lab.model.measures import EVALUATIONS, F_GAP, ITERATIONS, Measure
from qterm.lab.store import Entry, StoredRun, layout, views
from qterm.lab.store.series import Points, median_logs
from qterm.lab.views.grid import CURVES, Grid
from qterm.support.arrays import Vector

SUMS_UP = "qterm.sums_up"  # a digest of the jobs' run ids, so that a repeated sweep adds no runs
SOLVED = "share solved"
RANK = "rank"
LOG_GAP = "log10 f_gap over the best"
_MOST_COLUMNS = 20

Metrics = dict[Variant, dict[str, float]]


def methods_view(parent: StoredRun, grid: Grid) -> views.View:
    """It stores the methods' runs, unless they are there."""
    metrics: Metrics = {method: {} for method in grid.methods}
    sections: dict[str, list[views.Chart]] = {}
    for part in grid.results.parts():
        own, charts = (_budget_part if part.goal is BUDGET else _tolerance_part)(grid, part)
        metrics = {method: metrics[method] | own.get(method, {}) for method in grid.methods}
        sections |= charts
    if grid.results.goal is BUDGET:
        sections["log₁₀ ‖g‖/‖g₀‖ by cost"] = grid.curve_charts()
    overall, order = (LOG_GAP, RANK) if grid.results.goal is BUDGET else (_ratio_key(grid),) * 2
    jobs = digest([run.id for run in grid.runs])[:12]
    _store_methods(parent, grid, metrics, jobs)

    keys = [*dict.fromkeys([order, *(key for own in metrics.values() for key in own)])]
    swept = dict.fromkeys(key for method in grid.methods for key, _ in method.swept)
    return views.View(
        key=parent.id[:8],
        name=f"{parent.id[:8]} {parent.name}",
        runs=f"{views.tag(SUMS_UP)} = '{jobs}'",
        order=views.metric(order),
        columns=[*map(views.param, swept), *map(views.metric, keys[:_MOST_COLUMNS])],
        sections={"Parameters": grid.parameter_charts("", overall), **sections},
    )


def _store_methods(parent: StoredRun, grid: Grid, metrics: Metrics, jobs: str) -> None:
    stored = list(grid.store.find(SUMS_UP, jobs, parent.experiment_id))
    found = [(row.status, row.tags.get(layout.COLOUR), row.params) for row in stored]
    wanted = [("FINISHED", grid.colours[method], _params(grid, method)) for method in grid.methods]
    if len(found) == len(wanted) and all(run in found for run in wanted):
        return
    for row in stored:
        grid.store.backend.delete(row.id)
    gaps = {_gap_key(grid, case): _gap_curves(grid, case) for case in _with_f(grid)}
    for method, own in metrics.items():
        tags = {SUMS_UP: jobs, layout.PARENT: parent.id, layout.FORMAT: str(layout.FORMAT_VERSION)}
        tags |= {layout.KIND: "method", layout.COLOUR: grid.colours[method]}
        rows = (grid.rows[run.id] for s in grid.results.of(method).values() for run in s.runs)
        if job := next((row for row in rows if layout.CAVEAT in row.tags), None):
            tags[layout.CAVEAT] = layout.as_text(f"{job.name}: {job.tags[layout.CAVEAT]}")
        series = {k: grid.gradient_curve(grid.jobs(method, c)) for k, c in grid.problems().items()}
        entry = Entry(
            name=layout.as_text(method.key.replace(",", " "))[:250],
            tags=tags,
            params=_params(grid, method),
            metrics=own,
            series=series | {key: curves.get(method, []) for key, curves in gaps.items()},
        )
        grid.store.backend.write(parent.experiment_id, entry)


def _params(grid: Grid, method: Variant) -> dict[str, str]:
    return layout.as_params(dict(method.swept) | grid.logarithms(method))


def _ratio_key(grid: Grid) -> str:
    return f"{grid.cost.key} over the best"


def _tolerance_part(grid: Grid, part: Results) -> tuple[Metrics, dict[str, list[views.Chart]]]:
    ratios = ranking(part)
    costs = {
        method: {case: s.value(grid.cost) for case, s in part.of(method).items() if s.complete}
        for method in part.methods
    }
    keys = {case: f"{grid.cost.key}/{grid.titles[case]}" for case in part.cases}
    metrics = {
        method: ({_ratio_key(grid): ratios[method]} if own else {})
        | {SOLVED: len(own) / len(part.of(method))}
        | {keys[case]: cost for case, cost in own.items()}
        for method, own in costs.items()
    }
    overall = [_ratio_key(grid)]
    overall += [SOLVED] if any(own[SOLVED] < 1 for own in metrics.values()) else []
    return metrics, {
        CURVES: [*map(views.bars, overall), *grid.curve_charts()],
        grid.cost.key: [*map(views.bars, keys.values())],
    }


def _budget_part(grid: Grid, part: Results) -> tuple[Metrics, dict[str, list[views.Chart]]]:
    """The bars are of logarithms, as f − f* spans many decades and the UI's bars are linear."""
    metrics: Metrics = {}
    for rank, (method, ratio) in enumerate(ranking(part).items(), 1):
        whole = {case: sample for case, sample in part.of(method).items() if sample.complete}
        metrics[method] = {RANK: rank, **({LOG_GAP: math.log10(ratio)} if whole else {})}
        for case, sample in whole.items():
            metrics[method][f"{F_GAP.key}/{grid.titles[case]}"] = sample.value(F_GAP)
    lines = [views.line(_gap_key(grid, case)) for case in _with_f(grid)]
    title = "log₁₀(f − least f found)" if part.uses_least_f else "log₁₀(f − f*)"
    return metrics, {title: [*lines[:1], views.bars(LOG_GAP), *lines[1:]]}


def _with_f(grid: Grid) -> list[Case]:
    """The cases with a budget whose solves recorded f."""
    samples = grid.results.samples.items()
    found = {
        c for (_, c), sample in samples if c.goal is BUDGET and "f" in sample.runs[0].config.curves
    }
    return [case for case in grid.results.cases if case in found]


def _gap_key(grid: Grid, case: Case) -> str:
    return f"log10 f_gap by {_unit(case).key}/{grid.titles[case]}"


def _unit(case: Case) -> Measure:
    return ITERATIONS if case.get("max_evaluations") is None else EVALUATIONS


def _gap_curves(grid: Grid, case: Case) -> dict[Variant, Points]:
    """Of the raw f − f*, against what the budget limits."""
    jobs = [(method, run) for method in grid.methods for run in grid.jobs(method, case)]
    curves, _ = less_least_f([run for _, run in jobs], [grid.curves(run) for _, run in jobs])
    starts: dict[Variant, list[tuple[Vector, Vector]]] = {}
    for (method, run), own in zip(jobs, curves, strict=True):
        for curve, start in zip(own, run.starts, strict=False):
            if curve.f is not None and len(curve.f):
                starts.setdefault(method, []).append((spent(curve, start, _unit(case)), curve.f))
    values = [f for own in starts.values() for _, f in own]
    zero = min((f[f > 0].min(initial=np.inf) for f in values), default=1)
    most = 1e4 * max((f[0] for f in values if 0 < f[0] < np.inf), default=1)
    return {
        method: median_logs(own, max(costs[-1] for costs, _ in own), min(zero, most), most)
        for method, own in starts.items()
    }
