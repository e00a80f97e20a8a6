"""The view of a tuning study."""

import math
import re
from collections.abc import Sequence

from qterm.lab.analysis.colours import colours_of
from qterm.lab.analysis.study import Study, TrialState, ranked
from qterm.lab.analysis.trial_scale import TrialScale, scale_of
from qterm.lab.store import Store, StoredRun, layout, views
from qterm.lab.store.studies import OBJECTIVE, STATE
from qterm.lab.store.views import View, ViewData
from qterm.lab.views.sections import RANK

_UNFINISHED = "#BBBBBB"  # the objective of a trial that was cut is only a lower bound


def show_study(store: Store, row: StoredRun, studies: Sequence[Study]) -> list[str]:
    """Save the view of one of a command's `studies`, and return a list of its address."""
    index = [study.id for study in studies].index(row.id)
    study, colour = studies[index], colours_of([study.method for study in studies])[index]
    scale, verdict = scale_of(study), study.verdict()
    views.show_verdict(store, row, verdict)
    views.add_missing(store, _trials(store, row, study, scale, colour))
    axes = {
        key: views.log_key(key) if dimension.log and not dimension.values else f"method.{key}"
        for key, dimension in study.space.items()
    }
    numeric = [
        axes[key]
        for key, dimension in study.space.items()
        if not any(isinstance(value, str | bool | None) for value in dimension.values or ())
    ]
    drawn = views.against([*axes.values()], numeric, _shown_key(scale)) or [views.bars(OBJECTIVE)]
    view = View(
        runs=views.children(row),
        order=views.metric(RANK),
        columns=[
            *(views.param(f"method.{key}") for key in study.space),
            *map(views.metric, (RANK, OBJECTIVE, "converged")),
            *map(views.tag, (STATE, layout.VERDICT)),
        ],
        sections={re.split(r"[:.] ", verdict)[0]: drawn},  # the UI cuts a long heading
    )
    return views.save(store, row, [view])


def _trials(
    store: Store, row: StoredRun, study: Study, scale: TrialScale, colour: str
) -> list[tuple[StoredRun, ViewData]]:
    """Give each trial a colour, a rank and what the charts draw, and the best the verdict."""
    trials = {str(trial.number): trial for trial in study.trials}
    ranks = {t.number: rank for rank, t in enumerate(ranked(study.trials, study.objective), 1)}
    logarithmic = [key for key, d in study.space.items() if d.log and not d.values]
    found = []
    for stored in store.children(row):
        if not (trial := trials.get(stored.params.get("trial", ""))):
            continue
        is_complete = stored.tags.get(STATE) == TrialState.COMPLETE
        data = ViewData(colour=colour if is_complete else _UNFINISHED)
        logs = views.log_params({key: trial.parameters[key] for key in logarithmic})
        data.params = layout.as_params(logs)
        if OBJECTIVE in stored.metrics:
            height = scale.height(stored.metrics[OBJECTIVE])
            data.metrics[_shown_key(scale)] = math.log10(height) if scale.is_wide else height
            data.metrics |= {RANK: ranks[trial.number]} if trial.number in ranks else {}
        if study.validation and ranks.get(trial.number) == 1:
            data.tags[layout.VERDICT] = study.verdict()
        found.append((stored, data))
    return found


def _shown_key(scale: TrialScale) -> str:
    """Return the metric that the charts draw. Their axes are linear, and span all its values."""
    key = OBJECTIVE if scale.origin is None else "f above the least"
    key += f" capped at {scale.ceiling:.4g}".replace("+", "") if scale.ceiling < math.inf else ""
    return f"log10 {key}" if scale.is_wide else key
