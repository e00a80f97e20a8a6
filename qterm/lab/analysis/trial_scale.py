"""A scale for a study's objective, on which its good trials can be told apart."""

import math
from dataclasses import dataclass
from statistics import median

from qterm.lab.analysis.study import Study, is_ranked, ranked


@dataclass(frozen=True)
class TrialScale:
    """Where a value of the objective is drawn. The default scale draws it as it is."""

    origin: float | None = None  # f may be negative, so it is measured from the least of the study
    floor: float = -math.inf
    ceiling: float = math.inf  # a trial that is far worse than most is drawn here
    is_wide: bool = False  # what is left spans decades

    def height(self, value: float) -> float:
        return min(max(value - (self.origin or 0), self.floor), self.ceiling)


def scale_of(study: Study) -> TrialScale:
    """Choose a scale on which the better half of the good trials takes a quarter or more."""
    complete = ranked(study.trials, study.objective)
    values = {trial.value for trial in study.trials if trial.value is not None}
    most_converged = max((trial.converged for trial in complete), default=0)
    good = {t.value for t in complete if t.value is not None and t.converged == most_converged}
    if not good:
        return TrialScale()
    origin = min(good) if is_ranked(study.objective) else None
    heights = sorted(value - (origin or 0) for value in good)
    if origin is not None:
        heights[0] = heights[1] / 3 if len(heights) > 1 else 1e-16  # 0 has no logarithm
    logs = [math.log(height) for height in heights]
    fence = logs[0] + 4 * (median(logs) - logs[0])
    least, most = heights[0], max(h for h, log in zip(heights, logs, strict=True) if log <= fence)
    ceiling = most * ((most / least) ** 0.15 if most > least else 1.1)
    is_cut = max(values) - (origin or 0) > ceiling
    floor = -math.inf if origin is None else least
    return TrialScale(origin, floor, ceiling if is_cut else math.inf, is_wide=most > 10 * least)
