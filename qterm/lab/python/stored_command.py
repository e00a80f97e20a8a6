"""`qterm.lab.run`, and what it returns to a script or a notebook."""

import os
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pandas

from qterm.lab.analysis.scoring import score
from qterm.lab.analysis.study import Study
from qterm.lab.analysis.wording import LEAST_F_NOTE, scientific
from qterm.lab.jobs.summary import ranked_by_gap
from qterm.lab.model.labels import varying_keys
from qterm.lab.model.measures import (
    ERROR,
    F_GAP,
    ITERATIONS,
    RESIDUAL,
    RESTARTS,
    SECONDS,
    F,
    ranking_cost,
)
from qterm.lab.model.space import Point
from qterm.lab.python.arguments import command_from
from qterm.lab.python.frames import frame_of
from qterm.lab.report.writing import report_on
from qterm.lab.store import open_store
from qterm.lab.store.paths import locate
from qterm.lab.sweep import EndedSweep, run_sweep
from qterm.support.generators import seeded
from qterm.support.progress import log


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class StoredCommand:
    """A sweep or a study that has run. It shows as a table, and the store has the rest.

    Attributes:
        id: Of its run in the store. The command line takes it as `sweep=`.
        summary: The table that is shown: one row for each job, or for each study. Under a
            budget, each problem's jobs are ranked by `f_gap`, which is f − f* at the end.
        reused: How many of a sweep's jobs the store already had.
        best: Of a study, the best values of the searched parameters, by the method's name.
    """

    id: str
    summary: pandas.DataFrame
    reused: int = 0
    best: dict[str, Point] = field(default_factory=dict)
    _uri: Path | str

    def results(self, per_start: bool = False) -> pandas.DataFrame:
        """As `qterm.lab.results`."""
        with open_store(self._uri) as store:
            return frame_of(store, self.id, per_start)

    def report(
        self,
        output: str | os.PathLike[str] | None = None,
        *,
        baseline: str | None = None,
        style: str | os.PathLike[str] | None = None,
        plots: str | None = None,
    ) -> Path:
        """As `qterm report`. It returns the page, beside which lie tables/ and figures/."""
        with open_store(self._uri) as store:
            return report_on(
                store, self.id, output=output, baseline=baseline, style=style, plots=plots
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
        """Under a budget, with the digits that tell the methods apart."""
        digits = self.summary.attrs.get("digits")
        return (
            {F_GAP.key: partial(scientific, digits=digits), F.key: "{:.12g}".format}
            if digits
            else {}
        )


def run_given(given: Mapping[str, object]) -> StoredCommand:
    with seeded(0):  # which puts the caller's generators back
        command = command_from(given)
        uri = locate(command.running.tracking.uri)
        if not command.tune:
            sweep = run_sweep(command)
            _warn_of(sweep.skipped)
            return StoredCommand(id=sweep.id, summary=_jobs(sweep), reused=sweep.reused, _uri=uri)
        from qterm.lab.tune.command import run_studies  # Optuna takes a second to load

        studies = run_studies(command).studies
        _warn_of(studies[0].skipped)
        return StoredCommand(
            id=studies[-1].id, summary=_studies(studies), best=_best(studies), _uri=uri
        )


def _warn_of(skipped: Mapping[str, str]) -> None:
    for reason, name in {reason: name for name, reason in skipped.items()}.items():
        log.warning(f"Skipped {name}, and any job like it: {reason}")


def _jobs(sweep: EndedSweep) -> pandas.DataFrame:
    """Those with a tolerance in the command's order, then those with a budget, best first."""
    keys = ["method.name", "problem.name", *varying_keys([job.config for job, _ in sweep.jobs])]
    cost = ranking_cost([summary.metrics for _, summary in sweep.jobs if not summary.failed])
    groups = ranked_by_gap(sweep.jobs)
    jobs = [(job, summary) for job, summary in sweep.jobs if not job.config.is_budget]
    jobs += [row for rows, _ in groups for row in rows]
    rows = []
    for job, summary in jobs:
        metrics = summary.metrics
        row = {**job.config.flat(), **metrics}
        row |= {cost.key + end: cost.among(metrics, end) for end in ("", "_std")}
        row[RESTARTS.key] = metrics.get(RESTARTS.key) or None
        if job.config.is_budget:
            row["converged"] = None
        message = summary.trouble.message if summary.trouble else summary.caveat
        rows.append(row | {"remark": "failed" if summary.failed else message or None})
    figures = [F_GAP.key, ITERATIONS.key] if groups else []
    figures += [cost.key, f"{cost.key}_std", SECONDS.key, "converged"]
    figures += [measure.key for measure in (F, RESIDUAL, ERROR, RESTARTS)]
    table = pandas.DataFrame(rows, columns=[*dict.fromkeys([*keys, *figures]), "remark"])
    table = table.dropna(axis="columns", how="all")
    if groups:
        table.attrs["digits"] = max(digits for _, digits in groups)
    if any(summary.uses_least_f for _, summary in jobs):
        table.attrs["note"] = LEAST_F_NOTE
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
    """Several studies of one method are told apart by their labels."""
    counts = Counter(study.method for study in studies)
    return {
        study.method if counts[study.method] == 1 else study.label: dict(study.best.parameters)
        for study in studies
        if study.best
    }
