"""What a start that did not succeed counts as in a study."""

import dataclasses
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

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
_LARGEST = 1e100  # so that sums and ratios stay finite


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
    """Return the limit of a solver that counts these keys."""
    return _EVALUATIONS if EVALUATIONS.key in counted else _ITERATIONS


def penalised(run: Run, measure: Measure, cut: bool = False) -> list[float]:
    """Return each start's objective. In a run that was `cut` short, its limit bears no penalty."""
    if not measure.is_cost:
        ends = (_at_the_end(start, measure) for start in run.starts)
        return [max(end, -_LARGEST) if end < _LARGEST else _LARGEST for end in ends]
    found = []
    for start in run.starts:
        cost, limit = measure.of(start) or 1, limit_for(start.values)
        if not (start.succeeded or (cut and start.status is limit.reached)):
            # By the whole limit, so that an early breakdown is no win.
            cost *= PENALTY * max(1, limit.of(run.config)) / max(1, limit.measure.of(start))
        found.append(cost)
    return found


def _at_the_end(start: Outcome, measure: Measure) -> float:
    """Return what a start reached. One that failed gets no credit for how far f fell."""
    if start.succeeded or measure not in (F, F_GAP):
        return gap_or_rounding(start) if measure is F_GAP else measure.of(start)
    ends = (start.values.get(F0, math.nan), F.of(start))
    worst = max(filter(math.isfinite, ends), default=_LARGEST)
    if measure is F:
        return worst
    gap = worst - F.of(start) + F_GAP.of(start)
    return PENALTY * max(gap if math.isfinite(gap) else abs(worst), rounding_of_f(start))
