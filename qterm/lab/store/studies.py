"""How studies and trials become MLflow runs. docs/reference/studies.md describes the format."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

from qterm.lab.analysis.study import (
    Study,
    Trial,
    TrialState,
    Validation,
    best_of,
    converged_share,
    score,
)
from qterm.lab.model.config import MethodConfig, Settings
from qterm.lab.model.measures import COSTS, SECONDS, cost_named
from qterm.lab.model.records import Run
from qterm.lab.model.space import Dimension
from qterm.lab.store import Entry, Store, StoredRun, compat, layout
from qterm.lab.store.layout import STUDY_FILE

IDENTITY = "qterm.study"
SEARCH = "qterm.search"  # the same for studies whose trials agree as far as both go
STATE = "qterm.state"
OBJECTIVE = "objective"
TRIAL_FILE = "trial.json"
VALIDATION_FILE = "validation.json"
METHOD_FILE = "best.yaml"


def study_entry(
    study: Study, tags: dict[str, str], config: Mapping[str, object], siblings: Sequence[str]
) -> Entry:
    """Return the entry that opens a study. `siblings` are the identities of its command's."""
    content = {k: v for k, v in vars(study).items() if k not in ("id", "trials", "validation")}
    content["objective"] = study.objective.key
    content["space"] = {key: vars(dimension) for key, dimension in study.space.items()}
    return Entry(
        id=study.id or None,
        name=f"tune {study.label}",
        tags={layout.KIND: "study", **tags},
        params=layout.as_params(config),
        artifacts={STUDY_FILE: layout.to_json({**content, "siblings": list(siblings)})},
    )


def trial_entry(trial: Trial, method: MethodConfig) -> Entry:
    settings = (f"{key}={value}" for key, value in trial.parameters.items())
    entry = Entry(
        name=" ".join([method.name, f"#{trial.number}", *settings]),
        tags={layout.KIND: "trial", STATE: trial.state},
        params=layout.as_params(
            {"trial": trial.number, "method": method.as_dict() | trial.parameters}
        ),
        artifacts={TRIAL_FILE: layout.to_json(dataclasses.asdict(trial))},
    )
    if trial.value is None:
        entry.status = "FAILED"
        entry.artifacts["traceback.txt"] = layout.as_text(trial.failure).encode()
    else:
        entry.metrics = {OBJECTIVE: trial.value, "converged": trial.converged}
    return entry


def add_results(closing: Entry, study: Study, method_file: str) -> None:
    """Fill in the entry that ends a study which has been validated."""
    validation, gain = study.validation, study.gain()
    assert validation and gain
    sides = {"best": validation.best, "default": validation.default}
    metrics = {"ratio": gain.value, "ratio_low": gain.low, "ratio_high": gain.high}
    for side, runs in sides.items():
        measures = [study.objective, *COSTS, SECONDS]
        scores = {
            f"{side}_{layout.as_key(measure.key)}": score(runs, measure) for measure in measures
        }
        metrics |= {key: value for key, value in scores.items() if not math.isnan(value)}
        metrics[f"{side}_converged"] = converged_share(runs)
    closing.metrics = {f"validation.{key}": value for key, value in metrics.items()}
    found = study.best.parameters if study.best else {}
    closing.metrics |= {f"best.{key}": v for key, v in found.items() if isinstance(v, int | float)}
    leaders = (best_of(study.trials[: trial.number + 1], study.objective) for trial in study.trials)
    closing.series = {
        "best_objective": [(n, best.value or 0.0) for n, best in enumerate(leaders) if best]
    }
    closing.tags = {"qterm.best": layout.as_text(study.best_overrides())}
    content = {side: [layout.run_content(run) for run in runs] for side, runs in sides.items()}
    closing.artifacts = {
        VALIDATION_FILE: layout.to_json(content),
        METHOD_FILE: method_file.encode(),
    }


def latest(store: Store, tag: str, value: str, experiment_id: str) -> StoredRun | None:
    """Return the newest whole study whose tag has the value."""
    for row in store.find(tag, value, experiment_id):
        is_listed = layout.COMMAND in row.tags and layout.DELETING not in row.tags
        if is_listed and store.has_files(row, STUDY_FILE):
            return row
    return None


def read_study(store: Store, row: StoredRun) -> Study:
    """Return a stored study with its trials, and its validation if that still holds."""
    content = layout.from_json(store.artifact(row.id, STUDY_FILE))
    space = {key: layout.record_from(Dimension, found) for key, found in content["space"].items()}
    trials: dict[int, Trial] = {}
    for child in store.children(row):
        if child.has_ended and (stored := store.file(child.id, TRIAL_FILE)):
            fields = compat.with_lost(layout.from_json(stored))
            trial = layout.record_from(Trial, fields | {"state": TrialState(fields["state"])})
            if not trial.lost or trial.number not in trials:  # a lost one may have run again
                trials[trial.number] = trial
    objective = cost_named(content["objective"])
    validation = None
    # Once a trial has been deleted, the best of the others may not be the one that was validated.
    best = best_of(trials.values(), objective) if len(trials) == content["budget"] else None
    if best and (stored := store.file(row.id, VALIDATION_FILE)):
        sides = layout.from_json(stored)
        if best.parameters.items() <= sides["best"][0]["config"]["method"].items():
            validation = Validation(default=_runs(sides["default"]), best=_runs(sides["best"]))
    found = {"id": row.id, "space": space, "validation": validation, "objective": objective}
    return layout.record_from(
        Study, content | found | {"trials": [trials[n] for n in sorted(trials)]}
    )


def with_siblings(store: Store, row: StoredRun) -> list[StoredRun]:
    """Return the studies of the command that last ran this one, as far as it got, in its order."""
    siblings = layout.from_json(store.artifact(row.id, STUDY_FILE))["siblings"]
    rows = (
        row
        if identity == row.tags[IDENTITY]
        else latest(store, IDENTITY, identity, row.experiment_id)
        for identity in siblings
    )
    return [found for found in rows if found]


def read_with_siblings(store: Store, row: StoredRun) -> list[Study]:
    """Return the results of the studies that `with_siblings` finds."""
    return [read_study(store, found) for found in with_siblings(store, row)]


def _runs(contents: list[Settings]) -> list[Run]:
    return [layout.run_from("", content) for content in contents]
