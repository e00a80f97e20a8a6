"""The view of a tuning study."""

import math
from collections.abc import Sequence

from qterm.lab.analysis.colours import colours_of
from qterm.lab.analysis.study import Study, TrialState, ranked
from qterm.lab.analysis.trial_scale import TrialScale, scale_of
from qterm.lab.store import Entry, Store, StoredRun, layout, views
from qterm.lab.store.studies import OBJECTIVE, STATE

RANK = "rank"
_UNFINISHED = "#BBBBBB"  # the objective of a trial that was cut is only a lower bound


def show_study(
    store: Store, row: StoredRun, studies: Sequence[Study], *, replace: bool = True
) -> views.View:
    """Save the view of the study in `row`, which is one of a command's `studies`."""
    index = [study.id for study in studies].index(row.id)
    study, colour = studies[index], colours_of([study.method for study in studies])[index]
    scale = scale_of(study)
    store.backend.amend(_additions(store, row, study, scale, colour))
    spaces = study.space.items()
    axes = {
        key: views.log_key(key) if d.log and not d.values else f"method.{key}" for key, d in spaces
    }
    numeric = [
        axes[key]
        for key, dimension in spaces
        if not any(isinstance(value, str | bool | None) for value in dimension.values or ())
    ]
    drawn = views.against([*axes.values()], numeric, _shown_key(scale)) or [views.bars(OBJECTIVE)]
    view = views.View(
        key=row.id[:8],
        name=f"{row.id[:8]} {row.name}",
        runs=f"{views.tag(layout.PARENT)} = '{row.id}'",
        order=views.metric(RANK),
        columns=[
            *(views.param(f"method.{key}") for key in study.space),
            *map(views.metric, (RANK, OBJECTIVE, "converged")),
            views.tag(STATE),
        ],
        sections={f"Objective: {study.objective.noun}": drawn},
    )
    views.save(store, row.experiment_id, [view], replace=replace)
    return view


def _additions(
    store: Store, row: StoredRun, study: Study, scale: TrialScale, colour: str
) -> list[Entry]:
    """What the trials lack: a colour, a rank, and what the charts draw."""
    trials = {str(trial.number): trial for trial in study.trials}
    ranks = {t.number: rank for rank, t in enumerate(ranked(study.trials, study.objective), 1)}
    logarithmic = [key for key, d in study.space.items() if d.log and not d.values]
    entries = []
    for stored in store.find(layout.PARENT, row.id, row.experiment_id):
        if not (trial := trials.get(stored.params.get("trial", ""))):
            continue
        tags = {
            layout.COLOUR: colour if stored.tags.get(STATE) == TrialState.COMPLETE else _UNFINISHED
        }
        params = layout.as_params(views.log_params({k: trial.parameters[k] for k in logarithmic}))
        metrics = {}
        if OBJECTIVE in stored.metrics:
            height = scale.height(stored.metrics[OBJECTIVE])
            metrics[_shown_key(scale)] = math.log10(height) if scale.is_wide else height
            metrics |= {RANK: ranks[trial.number]} if trial.number in ranks else {}
        entry = Entry(
            id=stored.id,
            tags=dict(tags.items() - stored.tags.items()),
            params=dict(params.items() - stored.params.items()),
            metrics=dict(metrics.items() - stored.metrics.items()),
        )
        if entry.tags or entry.params or entry.metrics:
            entries.append(entry)
    return entries


def _shown_key(scale: TrialScale) -> str:
    """The metric that the charts draw. Their axes are linear, and span all its values."""
    key = OBJECTIVE if scale.origin is None else "f above the least"
    key += f" capped at {scale.ceiling:.4g}".replace("+", "") if scale.ceiling < math.inf else ""
    return f"log10 {key}" if scale.is_wide else key
