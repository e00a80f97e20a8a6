"""The views of a sweep."""

import dataclasses
from collections.abc import Mapping, Sequence

from qterm.lab.analysis.samples import case_of
from qterm.lab.model.goals import BUDGET
from qterm.lab.model.labels import job_name, varying_keys
from qterm.lab.model.measures import F_GAP, RESIDUAL, RESTARTS, SECONDS, F
from qterm.lab.model.records import Run
from qterm.lab.store import Entry, Store, StoredRun, layout, views
from qterm.lab.store.entries import NAME
from qterm.lab.store.series import Points
from qterm.lab.views.grid import CURVES, Grid
from qterm.lab.views.methods import methods_view

MOST_JOBS = 20  # that the UI's list of runs shows at once


def show_sweep(
    store: Store,
    parent: StoredRun,
    runs: Sequence[Run],
    rows: Mapping[str, StoredRun],
    *,
    replace: bool = True,
    curves: Mapping[str, Points] | None = None,
) -> list[views.View]:
    """Save the sweep's views and return them, the comparison first.

    `rows` are by run id. So are `curves`, the jobs' own for the UI, which spare reading them back.
    """
    if not runs:
        return []
    grid = Grid(store, runs, rows, curves or {})
    # Jobs are compared directly if they are few, and all have a metric to be ranked by.
    has_budget = any(run.config.goal is BUDGET for run in runs)
    by_job = len(runs) <= max(MOST_JOBS, len(grid.methods)) and not (
        has_budget or grid.cost.otherwise
    )
    store.backend.amend(_additions(parent, grid, with_curves=by_job))
    table = _jobs_table(parent, grid)
    if by_job:
        found = [dataclasses.replace(table, sections=_sections(grid))]
    else:
        table = dataclasses.replace(table, key=f"{table.key}-jobs", name=f"{table.name}: jobs")
        found = [methods_view(parent, grid), table]
    views.save(store, parent.experiment_id, found, replace=replace)
    return found


def _member(parent: StoredRun) -> str:
    """The tag of a sweep's jobs. A reused job has one parent, and a tag for each of its sweeps."""
    return f"qterm.sweep.{parent.id[:8]}"


def _additions(parent: StoredRun, grid: Grid, with_curves: bool) -> list[Entry]:
    """What the jobs lack: a place in the sweep, a colour, a telling name and a problem's curve."""
    named_by = varying_keys([run.config for run in grid.runs])
    methods = {
        run.id: method
        for case in grid.results.cases
        for method in grid.methods
        for run in grid.jobs(method, case)
    }
    # The report leaves out a job whose starts another job has too. Here it comes last.
    places = {run_id: n for n, run_id in enumerate(dict.fromkeys([*methods, *grid.rows]), 1)}
    entries = []
    for run in grid.runs:
        row = grid.rows[run.id]
        tags = {_member(parent): str(places[run.id]).zfill(len(str(len(places))))}
        params = {}
        if method := methods.get(run.id):
            tags[layout.COLOUR] = grid.colours[method]
            params = layout.as_params(grid.logarithms(method)) if with_curves else {}
        # A name only grows, as an earlier sweep may need its other words.
        words = row.name.split(" ")
        wanted = layout.as_text(job_name(run.config, named_by)).split(" ")
        lacking = [word for word in wanted if word not in words]
        if lacking and row.tags.get(layout.PARENT) != parent.id:
            tags[NAME] = " ".join(words + lacking)[:250]
        entry = Entry(id=run.id, tags=dict(tags.items() - row.tags.items()))
        entry.params = dict(params.items() - row.params.items())
        if with_curves and (key := grid.curve_keys[case_of(run)]) not in row.metrics:
            entry.series[key] = grid.gradient_curve([run])
        if entry.tags or entry.params or entry.series:
            entries.append(entry)
    return entries


def _jobs_table(parent: StoredRun, grid: Grid) -> views.View:
    swept = varying_keys([run.config for run in grid.runs])
    rows = grid.rows.values()
    metrics = [F_GAP.key, F.key] if any(run.config.goal is BUDGET for run in grid.runs) else []
    metrics += [grid.cost.key] if grid.results.goal is BUDGET else [grid.cost.key, "converged"]
    metrics += [SECONDS.key, RESIDUAL.key]
    metrics += [RESTARTS.key] if any(row.metrics.get(RESTARTS.key) for row in rows) else []
    has_caveat = any(layout.CAVEAT in row.tags for row in rows)
    return views.View(
        key=parent.id[:8],
        name=f"{parent.id[:8]} {parent.name}",
        runs=f"{views.tag(_member(parent))} != ''",
        order=views.tag(_member(parent)),
        columns=[
            views.DATASET,
            *map(views.param, layout.as_params(dict.fromkeys(swept))),
            *map(views.metric, metrics),
            *([views.tag(layout.CAVEAT)] if has_caveat else []),
        ],
    )


def _sections(grid: Grid) -> dict[str, list[views.Chart]]:
    all_converged = all(row.metrics.get("converged") == 1 for row in grid.rows.values())
    costs = [grid.cost.key] if all_converged else [grid.cost.key, "converged"]
    return {
        "Parameters": grid.parameter_charts("method.", grid.cost.key),
        CURVES: [*grid.curve_charts(), *map(views.bars, costs)],
    }
