"""Saved views of the MLflow UI, and what their runs must hold to be drawn.

MLflow does not document the format of a view. tests/lab/cli/test_ui.py opens them in a browser.
"""

import hashlib
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal

from qterm.lab.analysis.medians import Points
from qterm.lab.model.config import Settings
from qterm.lab.store import compat, layout
from qterm.lab.store.entries import ID, NAME, Entry, StoredRun, now
from qterm.lab.store.reader import Store
from qterm.support.parameters import Value

Chart = dict[str, object]  # as the UI describes it to itself; its title is its metric's key

MOST_VIEWS = 20  # in an experiment, besides those that its users save
DATASET = "attributes.`Dataset`"
_PREFIX = "mlflow.sharedViewState.qterm-"
_LONGEST_TAG = 20_000
_NAME_COLUMN = "attributes.`Run Name`"
_OTHER_METRICS = {"uuid": "others", "name": "Model metrics", "display": False}  # folded
_SUMS_UP = "qterm.sums_up"  # a digest of the jobs' ids, so that a repeated sweep adds no runs
_METHOD = "qterm.method"


@dataclass
class ViewData:
    """What a run must hold for a view to draw it. A line is computed only if the run lacks it."""

    name: str = ""
    colour: str = ""
    tags: dict[str, str] = field(default_factory=dict)
    params: dict[str, str] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    series: dict[str, Callable[[], Points]] = field(default_factory=dict)

    def lacking_in(self, row: StoredRun | None) -> Entry:
        """Return what must be added to the run, or a whole new one. A user's choices stay."""
        name = layout.as_text(self.name)[:250]
        tags = {key: layout.as_text(text) for key, text in self.tags.items()}
        tags |= layout.given_tags(NAME, name, row) if name else {}
        tags |= layout.given_tags(layout.COLOUR, self.colour, row) if self.colour else {}
        has_tags, has_params, has_metrics = (
            (row.tags, row.params, row.metrics) if row else ({},) * 3
        )
        return Entry(
            id=row.id if row else None,
            name=name,
            tags=dict(tags.items() - has_tags.items()),
            params={key: text for key, text in self.params.items() if key not in has_params},
            metrics=dict(self.metrics.items() - has_metrics.items()),
            series={key: line() for key, line in self.series.items() if key not in has_metrics},
        )


def add_missing(store: Store, runs: Iterable[tuple[StoredRun, ViewData]]) -> None:
    """Add to stored runs the data that they lack."""
    entries = (data.lacking_in(row) for row, data in runs)
    needed = [e for e in entries if e.tags or e.params or e.metrics or any(e.series.values())]
    if needed:
        store.backend.amend(needed)


def show_jobs(store: Store, parent: StoredRun, jobs: Sequence[tuple[StoredRun, ViewData]]) -> None:
    """Give the jobs their places in the sweep, and in any sweep whose run of them was deleted."""
    member = layout.member_tag(parent.id)
    new = {row.tags[layout.JOB]: data for row, data in jobs if member not in row.tags}
    if deleted := list(store.backend.find(layout.JOB, new, parent.experiment_id, deleted=True)):
        sweeps = {layout.member_tag(row.id) for row in store.parents()}
        for row in deleted:
            new[row.tags[layout.JOB]].tags |= {tag: row.tags[tag] for tag in sweeps & {*row.tags}}
    for place, (_, data) in enumerate(jobs, 1):
        data.tags[member] = str(place).zfill(len(str(len(jobs))))
    add_missing(store, jobs)


def show_methods(
    store: Store, parent: StoredRun, jobs: Sequence[StoredRun], methods: Sequence[ViewData]
) -> None:
    """Store a run for each method that sums up these jobs, unless there is one.

    Where the sweep's jobs have changed, a new run takes over what a user wrote on the old one.
    """
    member, experiment = layout.member_tag(parent.id), parent.experiment_id
    digest = hashlib.sha256(json.dumps([[*map(layout.origin, jobs)]]).encode()).hexdigest()[:12]
    fitting = list(store.find(_SUMS_UP, digest, experiment, "FINISHED"))
    shown = [row for row in store.find(member, None, experiment) if _SUMS_UP in row.tags]
    stored, earlier = ({r.tags.get(_METHOD, r.name): r for r in rows} for rows in (fitting, shown))
    kept = []
    for data in methods:
        method = layout.as_text(data.name)[:250]
        data.tags |= {member: "0", _METHOD: method}
        if method in stored:
            kept.append((stored[method], data))
            continue
        entry = data.lacking_in(None)
        entry.tags |= {layout.KIND: "method", layout.PARENT: parent.id, _SUMS_UP: digest}
        entry.tags[layout.FORMAT] = str(layout.FORMAT_VERSION)
        entry.tags |= layout.users_tags(earlier[method]) if method in earlier else {}
        entry.name = entry.tags[NAME]
        store.backend.write(experiment, entry)
    add_missing(store, kept)
    if stale := {row.id for row in shown} - {row.id for row, _ in kept}:
        store.backend.amend([Entry(id=run_id, dropped_tags=[member]) for run_id in stale])


def show_verdict(store: Store, study: StoredRun, verdict: str) -> None:
    """Make the verdict the description of the study's run, unless that has a note."""
    tags = {} if layout.note_of(study) else layout.given_tags(layout.NOTE, verdict, study)
    add_missing(store, [(study, ViewData(tags=tags | {layout.VERDICT: verdict}))])


def param(key: str) -> str:
    return f"params.`{key}`"


def metric(key: str) -> str:
    return f"metrics.`{key}`"


def tag(key: str) -> str:
    return f"tags.`{key}`"


def members(parent: StoredRun, kind: str) -> str:
    """Return the filter for a sweep's runs of one kind."""
    return f"{tag(layout.member_tag(parent.id))} != '' and {tag(layout.KIND)} = '{kind}'"


def children(parent: StoredRun) -> str:
    """Return the filter for the runs under a study."""
    return f"{tag(layout.PARENT)} = '{parent.id}'"


@dataclass(frozen=True, kw_only=True)
class View:
    """One entry of the Views menu. Without `sections` of charts, it is a table of runs."""

    runs: str  # a filter in MLflow's search syntax
    order: str  # the column to sort by, least first
    columns: Sequence[str]  # named with `param`, `metric` and `tag`
    sections: Mapping[str, Sequence[Chart]] = field(default_factory=dict)  # by heading
    part: str = ""  # tells a command's second view from its first


def plain_page(experiment_id: str) -> str:
    """Return the address of the list of all runs. An experiment's own first page has none."""
    return f"/#/experiments/{experiment_id}/runs?workflowType=machine_learning"


def save(store: Store, parent: StoredRun, views: Sequence[View]) -> list[str]:
    """Save a command's views, and return their addresses on a server.

    The oldest of the others go, as do those of deleted commands. One that a user saved again stays.
    """
    experiment = parent.experiment_id
    tags = store.backend.experiment_tags(experiment)
    ours = _unedited(tags)
    wanted = {f"{_PREFIX}{parent.id[:8]}-{view.part}".rstrip("-"): view for view in views}
    changes: dict[str, str | None] = {
        key: _as_text(view, parent)
        for key, view in wanted.items()
        if key in ours or key not in tags
    }
    commands = {saved["command"] for saved in ours.values()} - {None}
    gone = commands - {row.id for row in store.find(ID, commands, experiment)}
    others = sorted(ours.keys() - wanted, key=lambda key: ours[key]["createdAt"], reverse=True)
    kept = [key for key in others if ours[key]["command"] not in gone]
    changes |= dict.fromkeys(set(others) - set(kept[: MOST_VIEWS - len(wanted)]))
    store.backend.set_experiment_tags(experiment, changes)
    return [
        f"{plain_page(experiment)}&viewStateShareKey={key.rpartition('.')[2]}"
        + ("&compareRunsMode=CHART" if view.sections else "")
        for key, view in wanted.items()
    ]


def _unedited(tags: Mapping[str, str]) -> dict[str, Settings]:
    """Return qterm's views among an experiment's tags, without those that a user saved again."""
    found = {}
    for key, text in tags.items():
        with suppress(ValueError, TypeError):
            if key.startswith(_PREFIX) and "updatedAt" not in (saved := json.loads(text)):
                found[key] = compat.upgraded_view(saved)
    return found


def drop(store: Store, parent: StoredRun) -> None:
    """Remove the views that qterm saved for a sweep or a study."""
    ours = _unedited(store.backend.experiment_tags(parent.experiment_id))
    own = [key for key in ours if key.startswith(_PREFIX + parent.id[:8])]
    store.backend.set_experiment_tags(parent.experiment_id, dict.fromkeys(own))


def _as_text(view: View, parent: StoredRun) -> str:
    """Return the view as a tag's value, without its last charts if they do not fit in one."""
    name = f"{parent.id[:8]} {parent.name}" + (f": {view.part}" if view.part else "")
    most = sum(map(len, view.sections.values()))
    while True:
        state = _compact(_state(view, parent.id[:4], most))
        text = _compact({"name": name, "createdAt": now(), "command": parent.id, "state": state})
        if len(text) <= _LONGEST_TAG or not most:
            return text
        most = most * 9 // 10


def _state(view: View, key: str, most_charts: int) -> dict[str, object]:
    sections = {name: charts for name, charts in view.sections.items() if charts}
    charts = [
        {"metricSectionId": str(section), **chart}
        for section, members in enumerate(sections.values())
        for chart in members
    ]
    headings = [
        {"uuid": str(section), "name": name, "display": True, "isReordered": True}
        | {"columns": min(len(members), 2)}  # a wide chart has room for its whole legend
        for section, (name, members) in enumerate(sections.items())
    ]
    widths = {column: max(135, 8 * len(column.partition("`")[2]) + 50) for column in view.columns}
    return {
        "searchFilter": view.runs,
        "orderByKey": view.order,
        "orderByAsc": True,
        "selectedColumns": view.columns,
        "columnOrder": [_NAME_COLUMN, *view.columns],
        "columnWidths": widths | {_NAME_COLUMN: 300, DATASET: 170, tag(layout.VERDICT): 400},
        "runsHiddenMode": "SHOW_ALL",
        "isAccordionReordered": True,
        "compareRunSections": [*headings, _OTHER_METRICS],
        "compareRunCharts": [
            {"uuid": f"{key}-{number}", **chart}
            for number, chart in enumerate(charts[:most_charts])
        ],
    }


def _compact(content: object) -> str:
    return json.dumps(content, separators=(",", ":"), ensure_ascii=False)


def line(metric: str, logarithmic_steps: bool = False, logarithmic: bool = False) -> Chart:
    return {
        "type": "LINE",
        "metricKey": metric,
        "scaleType": "log" if logarithmic else "linear",
        "xAxisKey": "step",
        "xAxisScaleType": "log" if logarithmic_steps else "linear",
        "lineSmoothness": 0,
    }


def curve(metric: str, logarithmic_steps: bool = False) -> Chart:
    """Return a line without dots, which the UI would add to just the shorter ones."""
    return line(metric, logarithmic_steps) | {"displayPoints": False}


def bars(metric: str) -> Chart:
    return {"type": "BAR", "metricKey": metric}


def as_steps(name: str, values: Sequence[float]) -> tuple[str, list[int]]:
    """Return the name of an axis for a setting, and its values as steps, which must be whole."""
    exact = [Decimal(f"{value:.9g}").normalize() for value in values]
    places = -min(0, *(int(number.as_tuple().exponent) for number in exact))
    if places and all(0 < number <= 1 and number.log10() % 1 == 0 for number in exact):
        return f"-log10 {name}", [-int(number.log10()) for number in exact]
    places = min(places, 15 - max(number.adjusted() for number in exact))  # JavaScript's limit
    steps = [round(number.scaleb(places)) for number in exact]
    return f"{name} times 1e{places}" if places else name, steps


def log_key(param: str) -> str:
    """Return the name of the param that holds its log10, as the charts' axes are linear."""
    return f"log10 {param}"


def log_params(values: Mapping[str, Value]) -> dict[str, str]:
    numbers = {key: v for key, v in values.items() if isinstance(v, int | float) and v > 0}
    return {log_key(key): f"{math.log10(v):.6g}" for key, v in numbers.items()}


def against(params: Sequence[str], numeric: Sequence[str], metric: str) -> list[Chart]:
    """Plot the metric against each param, and against several in parallel and in a contour."""
    height = {"type": "METRIC", "key": metric}
    axes = {key: {"type": "PARAM", "key": key} for key in params}
    charts: list[Chart] = []
    if len(params) > 1:
        chosen = {"selectedParams": list(params), "selectedMetrics": [metric]}
        charts.append({"type": "PARALLEL", "showAllRuns": True, **chosen})
    if len(numeric) > 1:
        x, y = (axes[key] for key in numeric[:2])
        charts.append({"type": "CONTOUR", "xaxis": x, "yaxis": y, "zaxis": height})
    return charts + [{"type": "SCATTER", "xaxis": axis, "yaxis": height} for axis in axes.values()]
