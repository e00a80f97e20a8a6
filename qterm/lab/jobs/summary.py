"""The little that a running sweep keeps of each job, and the order in which it shows them."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from qterm.lab.analysis.samples import case_of, with_gaps
from qterm.lab.analysis.wording import telling_digits
from qterm.lab.jobs.job import Job
from qterm.lab.model.measures import (
    F_GAP,
    LEAST_F,
    Measure,
    job_metrics,
    mean_gap,
    ranking_cost,
    rounding_of_f,
)
from qterm.lab.model.records import Outcome, Run
from qterm.lab.store import StoredRun
from qterm.lab.store.layout import CAVEAT, SECONDS_SHARED


@dataclass(frozen=True, slots=True)
class JobSummary:
    """A job's metrics, and what its user should be told."""

    metrics: dict[str, float]  # empty if it failed
    seconds_shared: bool = False
    trouble: Outcome | None = None  # a start that did not succeed
    caveat: str = ""  # the message of a start that did
    run: Run | None = None  # under a budget, where jobs are compared start by start

    @classmethod
    def of(cls, run: Run) -> Self:
        return cls(
            job_metrics(run.starts) if run.starts else {},
            seconds_shared=run.seconds_shared,
            trouble=next((start for start in run.starts if not start.succeeded), None),
            caveat=next((s.message for s in run.starts if s.succeeded and s.message), ""),
            run=run if run.config.is_budget else None,
        )

    @classmethod
    def of_stored(cls, stored: StoredRun) -> Self:
        """For a job with no budget whose starts all converged. It needs none of the run's files."""
        shared = stored.tags[SECONDS_SHARED] == "true"
        return cls(stored.metrics, seconds_shared=shared, caveat=stored.tags.get(CAVEAT, ""))

    @property
    def failed(self) -> bool:
        return not self.metrics

    @property
    def uses_least_f(self) -> bool:
        return bool(self.run and any(LEAST_F in start.values for start in self.run.starts))


Row = tuple[Job, JobSummary]


def ranked_by_gap(jobs: Sequence[Row]) -> list[tuple[list[Row], int]]:
    """The jobs with a budget: each problem's, best first, with the digits that tell them apart."""
    jobs = [(job, summary) for job, summary in jobs if job.config.is_budget]
    runs = with_gaps([summary.run or Run(config=job.config) for job, summary in jobs])
    cost = ranking_cost([summary.metrics for _, summary in jobs if not summary.failed])
    groups: dict[Hashable, list[Row]] = defaultdict(list)
    for (job, summary), run in zip(jobs, runs, strict=True):
        gap = {F_GAP.key: mean_gap(run.starts)} if run.starts else {}
        summary = replace(summary, metrics=summary.metrics | gap, run=run)
        groups[case_of(run), run.config.seed].append((job, summary))
    return [(sorted(rows, key=partial(_place, cost)), _digits(rows)) for rows in groups.values()]


def _place(cost: Measure, row: Row) -> tuple[float, ...]:
    summary = row[1]
    gap, spent = F_GAP.among(summary.metrics), cost.among(summary.metrics)
    return summary.failed, bool(summary.trouble), math.inf if math.isnan(gap) else gap, spent


def _digits(rows: list[Row]) -> int:
    starts = (s for _, summary in rows if summary.run for s in summary.run.starts if s.succeeded)
    rounding = max(map(rounding_of_f, starts), default=0)
    return telling_digits((F_GAP.among(summary.metrics) for _, summary in rows), rounding)
