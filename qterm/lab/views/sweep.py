"""The views of a sweep: its methods in charts, and its jobs in a table.

The UI names every run of a view under every chart. So where a method has several jobs, the charts
draw one run that sums them up. So they do under a budget, where f* may come from the whole sweep.
"""

import dataclasses
from collections.abc import Mapping, Sequence

from qterm.lab.analysis.colours import colours_of
from qterm.lab.analysis.medians import Points
from qterm.lab.analysis.results import Results
from qterm.lab.model.goals import TOLERANCE
from qterm.lab.model.labels import changed_keys, job_name, varying_keys
from qterm.lab.model.measures import SECONDS
from qterm.lab.model.records import Run
from qterm.lab.store import Store, StoredRun, layout, views
from qterm.lab.store.views import View, ViewData
from qterm.lab.views.sections import RANK, Sections

_MOST_COLUMNS = 20
_FEW_JOBS = 20  # so many get their own curves, for a user who compares them in the table's view


def show_sweep(
    store: Store,
    parent: StoredRun,
    runs: Sequence[Run],
    rows: Mapping[str, StoredRun],
    curves: Mapping[str, Points] | None = None,
) -> list[str]:
    """Save the sweep's views and return their addresses, the charts first.

    `rows` are by run id. So are `curves`, the jobs' median curves, which spare reading them back.
    """
    if not runs:
        return []
    results = Results(runs)
    on_jobs = len(results.cases) == 1 and len(runs) == len(results.methods)
    on_jobs = on_jobs and results.goal is TOLERANCE
    sections = Sections(results, store.curves_if_whole, curves or {}, on_jobs)
    colours = colours_of([method.name for method in results.methods])
    jobs: dict[str, ViewData] = {}
    for method, colour in zip(results.methods, colours, strict=True):
        sections.data[method].colour = colour
    for case in results.cases:
        for method, sample in results.on(case).items():
            data = sections.data[method]
            for run in sample.runs:
                jobs[run.id] = data if on_jobs else ViewData(colour=data.colour)
                if len(runs) <= _FEW_JOBS:
                    jobs[run.id].series |= sections.gradient_curve(case, [run])
    named_by = varying_keys([run.config for run in runs])
    for run in runs:  # the results leave out a job whose starts another job has too
        jobs.setdefault(run.id, ViewData()).name = _name(
            rows[run.id], job_name(run.config, named_by)
        )

    table = _jobs_table(parent, results, named_by, [rows[run.id] for run in runs])
    if on_jobs:
        found = [dataclasses.replace(table, sections=sections.charts)]
    else:
        for method, data in sections.data.items():
            data.name = method.key.replace(",", " ")
            own = (rows[run.id] for sample in results.of(method).values() for run in sample.runs)
            if job := next((row for row in own if layout.CAVEAT in row.tags), None):
                data.tags[layout.CAVEAT] = f"{job.name}: {job.tags[layout.CAVEAT]}"
        summaries = list(sections.data.values())
        views.show_methods(store, parent, [rows[run.id] for run in runs], summaries)
        found = [_methods_view(parent, sections), dataclasses.replace(table, part="jobs")]
    views.show_jobs(store, parent, [(rows[run_id], data) for run_id, data in jobs.items()])
    return views.save(store, parent, found)


def _name(row: StoredRun, wanted: str) -> str:
    """Return a job's name, which only grows, as an earlier sweep may need its other words."""
    words = row.name.split(" ")
    return " ".join([*words, *(w for w in layout.as_text(wanted).split(" ") if w not in words)])


def _jobs_table(
    parent: StoredRun, results: Results, swept: Sequence[str], rows: Sequence[StoredRun]
) -> View:
    settings = [*swept, *changed_keys(*(run.config for run in results.runs))]
    metrics = [results.measure.key, results.cost.key, results.cost.otherwise]
    metrics += ["converged"] if results.goal is TOLERANCE else []
    metrics += [measure.key for measure in (SECONDS, *results.shown_measures)]
    return View(
        runs=views.members(parent, "job"),
        order=views.tag(layout.member_tag(parent.id)),
        columns=[
            views.DATASET,
            *map(views.param, layout.as_params(dict.fromkeys(settings))),
            *(views.metric(k) for k in dict.fromkeys(metrics) if any(k in r.metrics for r in rows)),
            *([views.tag(layout.CAVEAT)] if any(layout.CAVEAT in r.tags for r in rows) else []),
        ],
    )


def _methods_view(parent: StoredRun, sections: Sections) -> View:
    params = dict.fromkeys(key for data in sections.data.values() for key in data.params)
    metrics = dict.fromkeys(key for data in sections.data.values() for key in data.metrics)
    return View(
        runs=views.members(parent, "method"),
        order=views.metric(RANK),
        columns=[*map(views.param, params), *map(views.metric, [*metrics][:_MOST_COLUMNS])],
        sections=sections.charts,
    )
