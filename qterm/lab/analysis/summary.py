"""The jobs of a sweep in the order in which the terminal and Python list them."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

from qterm.lab.analysis.ranking import ranking
from qterm.lab.analysis.results import Results, gap_digits
from qterm.lab.analysis.samples import (
    Sample,
    Unsolved,
    job_metrics,
    places_of,
    with_gaps,
)
from qterm.lab.analysis.statistics import deviation
from qterm.lab.model.goals import BUDGET
from qterm.lab.model.measures import F_GAP, Measure
from qterm.lab.model.records import Run


@dataclass(frozen=True)
class JobRow:
    """A job with its figures, which cover all its starts as its stored metrics do."""

    run: Run
    sample: Sample
    digits: int = 0  # that tell its f − f* from its rivals', under a budget

    @cached_property
    def metrics(self) -> dict[str, float]:
        """Return the job's figures, of which one that failed has none."""
        metrics = job_metrics(self.run)
        if self.digits and metrics:
            metrics[F_GAP.key] = self.sample.value(F_GAP, Unsolved.COUNTED)
        return metrics

    def spread(self, cost: Measure) -> float:
        return deviation(list(self.sample.values(cost, Unsolved.COUNTED).values()))


def job_rows(runs: Sequence[Run]) -> list[JobRow]:
    """List the jobs with a tolerance in the command's order, then the others best first."""
    rows = [JobRow(r, Sample([r])) for r in runs if r.config.goal is not BUDGET]
    runs = with_gaps([run for run in runs if run.config.goal is BUDGET])
    rivals: dict[Hashable, list[Run]] = defaultdict(list)
    for run, (_, case) in zip(runs, places_of(runs), strict=True):
        rivals[case, run.config.seed].append(run)
    for group in rivals.values():
        order = list(ranking(Results(group)))
        places = {id(r): order.index(m) for r, (m, _) in zip(group, places_of(group), strict=True)}
        samples = [Sample([run]) for run in sorted(group, key=lambda run: places[id(run)])]
        digits = gap_digits(samples, Unsolved.COUNTED)
        rows += [JobRow(sample.runs[0], sample, digits) for sample in samples]
    return rows
