"""Saved views of the MLflow UI: which runs a page shows, with which columns and charts.

MLflow does not document their format. tests/lab/cli/test_ui.py opens them in a browser.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from qterm.lab.store.entries import StoredRun, now
from qterm.lab.store.reader import Store
from qterm.support.parameters import Value

Chart = dict[str, object]  # as the UI describes it to itself; its title is its metric's key

MOST_VIEWS = 20  # in an experiment, besides those that its users save
_TAG = "mlflow.sharedViewState."
_OURS = "qterm-"
_LONGEST_TAG = 20_000

DATASET = "attributes.`Dataset`"
_NAME = "attributes.`Run Name`"
_OTHER_METRICS = {"uuid": "others", "name": "Model metrics", "display": False}  # folded


def param(key: str) -> str:
    return f"params.`{key}`"


def metric(key: str) -> str:
    return f"metrics.`{key}`"


def tag(key: str) -> str:
    return f"tags.`{key}`"


@dataclass(frozen=True, kw_only=True)
class View:
    """One entry of the Views menu. Without `sections` of charts, it is a table of runs.

    Columns are named with `param`, `metric` and `tag`.
    """

    key: str  # in the link
    name: str
    runs: str  # a filter in MLflow's search syntax
    order: str  # the column to sort by, least first
    columns: Sequence[str]
    sections: Mapping[str, Sequence[Chart]] = field(default_factory=dict)  # by title

    def page(self, experiment_id: str) -> str:
        """Its address on a server."""
        mode = "&compareRunsMode=CHART" if self.sections else ""
        return f"{plain_page(experiment_id)}&viewStateShareKey={_OURS}{self.key}{mode}"


def plain_page(experiment_id: str) -> str:
    """The list of all runs. An experiment's own first page has none on it."""
    return f"/#/experiments/{experiment_id}/runs?workflowType=machine_learning"


def save(store: Store, experiment_id: str, views: Sequence[View], *, replace: bool) -> None:
    """Add the views, and drop the oldest. Without `replace`, a user's changes to one stay."""
    tags = store.backend.experiment_tags(experiment_id)
    stored = {key: text for key, text in tags.items() if key.startswith(_TAG + _OURS)}
    wanted = {_TAG + _OURS + view.key: view for view in views[:MOST_VIEWS]}
    changes: dict[str, str | None] = {
        key: _as_text(view) for key, view in wanted.items() if replace or key not in stored
    }
    others = sorted(stored.keys() - wanted, key=lambda key: _saved_at(stored[key]), reverse=True)
    changes |= dict.fromkeys(others[MOST_VIEWS - len(wanted) :])
    store.backend.set_experiment_tags(experiment_id, changes)


def drop(store: Store, parent: StoredRun) -> None:
    """Remove the views that qterm saved for a sweep or a study."""
    tags = store.backend.experiment_tags(parent.experiment_id)
    own = [key for key in tags if key.startswith(_TAG + _OURS + parent.id[:8])]
    store.backend.set_experiment_tags(parent.experiment_id, dict.fromkeys(own))


def _saved_at(text: str) -> int:
    try:
        return int(json.loads(text)["createdAt"])
    except (ValueError, LookupError, TypeError):  # another version of the UI has written it
        return 0


def _as_text(view: View) -> str:
    """The last charts may not fit. The UI adds one of its own for each metric that has none."""
    most = sum(map(len, view.sections.values()))
    while True:
        state = _compact(_state(view, most))
        text = _compact({"name": view.name, "createdAt": now(), "state": state})
        if len(text) <= _LONGEST_TAG or not most:
            return text
        most = most * 9 // 10


def _state(view: View, most_charts: int) -> dict[str, object]:
    sections = {name: charts for name, charts in view.sections.items() if charts}
    charts = [
        {"metricSectionId": str(section), **chart}
        for section, members in enumerate(sections.values())
        for chart in members
    ]
    headings = [
        {"uuid": str(section), "name": name, "display": True, "isReordered": True, "columns": 2}
        for section, name in enumerate(sections)
    ]
    return {
        "searchFilter": view.runs,
        "orderByKey": view.order,
        "orderByAsc": True,
        "selectedColumns": view.columns,
        "columnOrder": [_NAME, *view.columns],
        "columnWidths": dict.fromkeys(view.columns, 135) | {_NAME: 300, DATASET: 170},
        "runsHiddenMode": "SHOW_ALL",
        "isAccordionReordered": True,
        "compareRunSections": [*headings, _OTHER_METRICS],
        "compareRunCharts": [
            {"uuid": f"{view.key}-{number}", **chart}
            for number, chart in enumerate(charts[:most_charts])
        ],
    }


def _compact(content: object) -> str:
    return json.dumps(content, separators=(",", ":"), ensure_ascii=False)


def line(metric: str, *, logarithmic_steps: bool = False) -> Chart:
    return {
        "type": "LINE",
        "metricKey": metric,
        "scaleType": "linear",
        "xAxisKey": "step",
        "xAxisScaleType": "log" if logarithmic_steps else "linear",
        "lineSmoothness": 0,
    }


def bars(metric: str) -> Chart:
    return {"type": "BAR", "metricKey": metric}


def log_key(param: str) -> str:
    """Of the param that stands for one that spans decades, as the charts' axes are linear."""
    return f"log10 {param}"


def log_params(values: Mapping[str, Value]) -> dict[str, str]:
    return {log_key(key): f"{math.log10(float(v)):.6g}" for key, v in values.items() if v}


def against(params: Sequence[str], numeric: Sequence[str], metric: str) -> list[Chart]:
    """Parallel coordinates, a contour over the first two numeric params, and a plot for each."""
    height = {"type": "METRIC", "key": metric}
    axes = {key: {"type": "PARAM", "key": key} for key in params}
    charts: list[Chart] = []
    if params:
        chosen = {"selectedParams": list(params), "selectedMetrics": [metric]}
        charts.append({"type": "PARALLEL", "showAllRuns": True, **chosen})
    if len(numeric) > 1:
        x, y = (axes[key] for key in numeric[:2])
        charts.append({"type": "CONTOUR", "xaxis": x, "yaxis": y, "zaxis": height})
    return charts + [{"type": "SCATTER", "xaxis": axis, "yaxis": height} for axis in axes.values()]
