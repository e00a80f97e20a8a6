"""How a study scores runs, and compares two lists of them."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean

from qterm.lab.analysis.statistics import Ratio, geometric_mean, ratio_over, same_minimum
from qterm.lab.model.config import JobConfig
from qterm.lab.model.measures import (
    EVALUATIONS,
    F0,
    F_GAP,
    ITERATIONS,
    F,
    Measure,
    gap_or_rounding,
    rounding_of_f,
)
from qterm.lab.model.records import Outcome, Run
from qterm.result import Status
from qterm.support.limits import DEFAULT_MAXITER

PENALTY = 10  # an unsolved start counts as this many times its limit, or its first f − f*
PENALISED = "Some starts did not converge, and count with their penalty."
AT_THE_END = (F, F_GAP)  # the objectives under a budget; the others are costs
_LARGEST = 1e100  # of f, so that sums and ratios stay finite
_LEAST_DRAWS = 6  # fewer can all fall one way by chance more often than 5% of the time


@dataclass(frozen=True)
class Limit:
    """What a solve may spend, by which it is penalised and cut: iterations or evaluations."""

    measure: Measure
    reached: Status
    of: Callable[[JobConfig], int]
    lowered: Callable[[JobConfig, int], JobConfig]


_ITERATIONS = Limit(
    measure=ITERATIONS,
    reached=Status.MAX_ITER,
    of=lambda config: DEFAULT_MAXITER if config.max_iter is None else config.max_iter,
    lowered=lambda config, most: dataclasses.replace(config, max_iter=most),
)
_EVALUATIONS = Limit(
    measure=EVALUATIONS,
    reached=Status.MAX_FEV,
    of=lambda config: config.evaluation_limit,
    lowered=lambda config, most: dataclasses.replace(config, max_evaluations=most),
)


def limit_for(counted: Collection[str]) -> Limit:
    """From the keys of what a solver counts."""
    return _EVALUATIONS if EVALUATIONS.key in counted else _ITERATIONS


def costs(run: Run, measure: Measure, cut: bool = False) -> list[float]:
    """Each start's objective. In a run that was `cut` short, its limit bears no penalty."""
    if measure in AT_THE_END:
        return [min(_at_the_end(start, measure), _LARGEST) for start in run.starts]
    found = []
    for start in run.starts:
        cost, limit = measure.of(start) or 1, limit_for(start.values)
        if not (start.succeeded or (cut and start.status is limit.reached)):
            # By the whole limit, so that an early breakdown is no win.
            cost *= PENALTY * max(1, limit.of(run.config)) / max(1, limit.measure.of(start))
        found.append(cost)
    return found


def _at_the_end(start: Outcome, measure: Measure) -> float:
    """A start that failed gets no credit for how far it came."""
    if start.succeeded:
        return gap_or_rounding(start) if measure is F_GAP else F.of(start)
    ends = (start.values.get(F0, math.nan), F.of(start))
    worst = max(filter(math.isfinite, ends), default=_LARGEST)
    if measure is F:
        return worst
    gap = worst - F.of(start) + F_GAP.of(start)
    return PENALTY * max(gap if math.isfinite(gap) else abs(worst), rounding_of_f(start))


def average(values: Sequence[float], measure: Measure) -> float:
    """The geometric mean, but the plain one of f, which may be zero or negative."""
    return fmean(values) if measure is F and values else geometric_mean(values)


def score(runs: Iterable[Run], measure: Measure) -> float:
    return average([cost for run in runs for cost in costs(run, measure)], measure)


def any_failed(runs: Iterable[Run]) -> bool:
    return any(run.failure for run in runs)


def converged_share(runs: Sequence[Run]) -> float:
    """Of the starts, those that converged or used up their budget."""
    solved = sum(start.succeeded for run in runs for start in run.starts)
    return solved / sum(1 if run.one_start else run.config.starts for run in runs)


def draws_are_problems(runs: Iterable[Run]) -> bool:
    """Whether an interval comes from resampling families of problems, and not starts."""
    return any(run.one_start for run in runs)


def ratio(runs: Sequence[Run], baselines: Sequence[Run], measure: Measure) -> Ratio:
    """The paired ratio of two lists of runs on the same instances, penalties included.

    Two solves that converged to different minima are no pair. Values of f have no ratio, so their
    ranks in each pair stand for them.
    """
    by_family = draws_are_problems([*runs, *baselines])
    problems = [(a.family, _pairs(a, b, measure)) for a, b in zip(runs, baselines, strict=True)]
    found = ratio_over(problems, by_family)
    decided = {
        family if by_family else start
        for family, pairs in problems
        for start, (ours, theirs) in pairs.items()
        if ours != theirs
    }
    if measure is F and 0 < len(decided) < _LEAST_DRAWS:
        return dataclasses.replace(found, low=0.5, high=2.0)
    return found


def _pairs(run: Run, baseline: Run, measure: Measure) -> dict[int, tuple[float, float]]:
    sides = (costs(run, measure), costs(baseline, measure), run.starts, baseline.starts)
    return {
        index: _ranks(start, other) if measure is F else (cost, base)
        for index, (cost, base, start, other) in enumerate(zip(*sides, strict=False))
        if measure in AT_THE_END or same_minimum(start, other)
    }


def _ranks(a: Outcome, b: Outcome) -> tuple[float, float]:
    """1 for the lower f and 2 for the higher. Equal to rounding, both are first."""
    first, second = (F.of(start) if start.succeeded else math.inf for start in (a, b))
    rounding = min(rounding_of_f(a), rounding_of_f(b))
    return 1 + (first > second + rounding), 1 + (second > first + rounding)


def ended_apart(runs: Sequence[Run], baselines: Sequence[Run]) -> int:
    """How many pairs of solves `ratio` leaves out of a ratio of costs."""
    return sum(
        not same_minimum(start, other)
        for run, baseline in zip(runs, baselines, strict=True)
        for start, other in zip(run.starts, baseline.starts, strict=False)
    )
