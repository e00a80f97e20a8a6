"""What the store holds of a sweep or a study, as a pandas table."""

import warnings
from collections.abc import Iterator, Sequence

import pandas

from qterm.errors import InputError
from qterm.lab.analysis.samples import job_metrics
from qterm.lab.analysis.study import Study
from qterm.lab.model.records import Run, Sweep
from qterm.lab.store import Store, layout
from qterm.lab.store.studies import read_with_siblings
from qterm.support.parameters import Value

Columns = dict[str, Value]  # one row


def frame_of(store: Store, names: str | Sequence[str] | None, per_start: bool) -> pandas.DataFrame:
    """Return the rows of the named sweeps or studies, or by default of the latest."""
    latest = None if names else next(store.parents(("sweep",)), None)
    parents = [latest] if latest else store.commands(names)
    if len({parent.tags[layout.KIND] for parent in parents}) > 1:
        raise InputError("Sweeps and studies have different columns, so ask for them apart.")
    if parents[0].tags[layout.KIND] == "study":
        studies = [*{s.id: s for row in parents for s in read_with_siblings(store, row)}.values()]
        return pandas.DataFrame(list(_fresh_starts(studies) if per_start else _trials(studies)))
    rows: dict[object, Columns] = {}  # a job that several sweeps share is listed once
    for parent in parents:
        origin = {"sweep": parent.id} if len(parents) > 1 else {}
        for row in _jobs(store.sweep(parent.id), per_start):
            rows.setdefault((row["run_id"], row.get("start")), row | origin)
    return pandas.DataFrame(list(rows.values()))


def _jobs(sweep: Sweep, per_start: bool) -> Iterator[Columns]:
    absent = {
        "jobs that did not finish": sweep.unfinished,
        "jobs whose runs or files were deleted": sweep.deleted,
        "jobs that failed": per_start and sum(run.failure is not None for run in sweep.runs),
    }
    for what, number in absent.items():
        if number:
            warnings.warn(f"The table lacks {what}: {number:,}.", stacklevel=4)
    for run in sweep.runs:
        if per_start:
            yield from ({"run_id": run.id, **row} for row in _solves(run))
        else:
            failed = run.failure is not None
            yield {"run_id": run.id, **_job(run), **job_metrics(run), "failed": failed}


def _job(run: Run) -> Columns:
    return {**run.config.flat(), "seconds_shared": run.seconds_shared}


def _solves(run: Run) -> Iterator[Columns]:
    for index, start in enumerate(run.starts):
        yield {**_job(run), "start": index, **start.as_dict(), "converged": start.converged}


def _trials(studies: Sequence[Study]) -> Iterator[Columns]:
    for study in studies:
        best = study.best
        for trial in study.trials:
            yield {
                "study": study.id,
                "method.name": study.method,
                "trial": trial.number,
                **{f"method.{key}": value for key, value in trial.parameters.items()},
                "state": str(trial.state),
                "objective": trial.value,
                "converged": trial.converged,
                "best": trial is best,
            }


def _fresh_starts(studies: Sequence[Study]) -> Iterator[Columns]:
    for study in studies:
        for side, runs in vars(study.validation).items() if study.validation else ():
            rows = (row for run in runs for row in _solves(run))
            yield from ({"study": study.id, "parameters": side, **row} for row in rows)
