"""`qterm.lab.run`, and what it returns to a script or a notebook."""

import os
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas

import qterm.lab
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.study import Study, score
from qterm.lab.analysis.style import StyleSource
from qterm.lab.analysis.summary import job_rows
from qterm.lab.analysis.wording import LEAST_F_NOTE, scientific
from qterm.lab.model.goals import BUDGET
from qterm.lab.model.labels import changed_keys, varying_keys
from qterm.lab.model.measures import F_GAP, ITERATIONS, SECONDS, F, Shown
from qterm.lab.model.records import Run
from qterm.lab.model.space import Point
from qterm.lab.python.arguments import command_from
from qterm.lab.report.writing import report_on
from qterm.lab.store import open_store
from qterm.lab.store.paths import locate
from qterm.lab.sweep import run_sweep
from qterm.support.generators import seeded
from qterm.support.progress import log

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class StoredCommand:
    """A sweep or a study that has run. It shows as a table, and the store has the rest.

    Attributes:
        id: The id of its run in the store. The command line takes it as `sweep=`.
        summary: The table that is shown: one row for each job, or for each study. Under a
            budget, each problem's jobs are ranked by `f_gap`, which is f − f* at the end.
        reused: How many of a sweep's jobs the store already had.
        best: A study's best values of the searched parameters, by the method's name.
    """

    id: str
    summary: pandas.DataFrame
    reused: int = 0
    best: dict[str, Point] = field(default_factory=dict)
    _uri: Path | str

    def results(self, per_start: bool = False) -> pandas.DataFrame:
        """Return its rows, as `qterm.lab.results` does."""
        return qterm.lab.results(self.id, uri=self._uri, per_start=per_start)

    def plot(self, **keys: Any) -> "Figure":
        """Draw a plot of the sweep, with the keys of `qterm.lab.plot`."""
        return qterm.lab.plot(self.id, uri=self._uri, **keys)

    def table(self, **keys: Any) -> pandas.DataFrame:
        """Return a table of the sweep, with the keys of `qterm.lab.table`."""
        return qterm.lab.table(self.id, uri=self._uri, **keys)

    def report(
        self,
        output: str | os.PathLike[str] | None = None,
        *,
        baseline: str | None = None,
        style: StyleSource = None,
        plots: str | None = None,
        cost: str | None = None,
    ) -> Path:
        """Write what `qterm report` writes, and return the path of its page."""
        with open_store(self._uri) as store:
            return report_on(
                store,
                self.id,
                output=output,
                baseline=baseline,
                cost=cost,
                style=style,
                plots=plots,
            )

    def __repr__(self) -> str:
        table = self.summary.to_string(index=False, max_rows=60, formatters=self._formats())
        return f"{table}\n{self.summary.attrs.get('note', '')}".rstrip()

    def _repr_html_(self) -> str:
        table = self.summary.to_html(
            index=False, max_rows=60, float_format="{:.4g}".format, formatters=self._formats()
        )
        return table + (f"<p>{note}</p>" if (note := self.summary.attrs.get("note")) else "")

    def _formats(self) -> dict[str, Callable[[float], str]]:
        """Give f − f* the digits that tell the methods apart under a budget."""
        digits = self.summary.attrs.get("digits")
        return (
            {F_GAP.key: partial(scientific, digits=digits), F.key: "{:.12g}".format}
            if digits
            else {}
        )


def run_given(given: Mapping[str, object]) -> StoredCommand:
    """Run the sweep or the studies that these keys of the command line ask for."""
    with seeded(0):  # which puts the caller's generators back
        command = command_from(given)
        uri = locate(command.running.tracking.uri)
        if not command.tune:
            sweep = run_sweep(command)
            _warn_of(sweep.skipped)
            return StoredCommand(
                id=sweep.id, summary=_jobs(sweep.runs), reused=sweep.reused, _uri=uri
            )
        from qterm.lab.tune.command import run_studies  # Optuna takes a second to load

        studies = run_studies(command).studies
        _warn_of(studies[0].skipped)
        return StoredCommand(
            id=studies[-1].id, summary=_studies(studies), best=_best(studies), _uri=uri
        )


def _warn_of(skipped: Mapping[str, str]) -> None:
    for reason, name in {reason: name for name, reason in skipped.items()}.items():
        log.warning(f"Skipped {name}, and any job like it: {reason}")


def _jobs(runs: list[Run]) -> pandas.DataFrame:
    """Return the summary of a sweep, with a row for each job and no column that is empty."""
    results, jobs, configs = Results(runs), job_rows(runs), [run.config for run in runs]
    cost, shown, rows = results.cost, results.shown_measures, []
    for job in jobs:
        row: dict[str, object] = {
            **job.run.config.flat(),
            **job.metrics,
            cost.key: cost.among(job.metrics),
        }
        row[f"{cost.key}_std"] = job.spread(cost) if job.metrics else None
        row |= {m.key: row.get(m.key) or None for m in shown if m.shown is Shown.UNLESS_ZERO}
        row |= {"converged": None} if job.run.config.goal is BUDGET else {}
        remarks = [start.message for start in job.run.starts if not start.succeeded]
        remark = next(iter(remarks + job.sample.caveats), None)
        rows.append(row | {"remark": remark if job.metrics else "failed"})
    digits = max((job.digits for job in jobs), default=0)
    keys = ["method.name", "problem.name", *varying_keys(configs), *changed_keys(*configs)]
    keys += [F_GAP.key, ITERATIONS.key] if digits else []
    keys += [cost.key, f"{cost.key}_std", SECONDS.key, "converged"]
    keys += [measure.key for measure in sorted(shown, key=lambda measure: measure is not F)]
    table = pandas.DataFrame(rows, columns=[*dict.fromkeys(keys), "remark"])
    table = table.dropna(axis="columns", how="all")
    table.attrs |= {"digits": digits} if digits else {}
    table.attrs |= {"note": LEAST_F_NOTE} if results.uses_least_f else {}
    return table


def _studies(studies: list[Study]) -> pandas.DataFrame:
    rows = []
    for study in studies:
        row: dict[str, object] = {
            "method": study.label,
            "best": study.best and study.best.parameters,
        }
        for side, runs in vars(study.validation).items() if study.validation else ():
            row[f"{study.objective.key}, {side}"] = score(runs, study.objective)
        rows.append(row | {"verdict": study.verdict()})
    return pandas.DataFrame(rows)


def _best(studies: list[Study]) -> dict[str, Point]:
    """Return the best parameters by method, or by label where a method has several studies."""
    counts = Counter(study.method for study in studies)
    return {
        study.method if counts[study.method] == 1 else study.label: dict(study.best.parameters)
        for study in studies
        if study.best
    }
