"""Means, paired ratios and their confidence intervals."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from statistics import NormalDist, fmean, median
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from qterm.lab.model.measures import DISTANCE, F0, GRADIENT, MATVECS, SUBGRADIENT_ERROR, F, mean
from qterm.lab.model.records import Outcome

Draw = TypeVar("Draw", bound=Hashable)

RESAMPLES = 4000
TAIL = 0.025
LEAST_TIMED = 4  # times vary so much that fewer draws give an interval of many decades
MOST_DECIMALS = 4  # an end that is still 1 at so many decimals does not exclude 1


@dataclass(frozen=True)
class Ratio:
    """An average of paired ratios, with a 95% interval (NaN if there is one start)."""

    value: float
    low: float
    high: float
    pairs: int

    @property
    def within_noise(self) -> bool:
        """Tell whether the interval holds 1, as `texts` shows it."""
        return not self._excludes_one(MOST_DECIMALS)

    def texts(self) -> tuple[str, str]:
        """Write the value and its interval."""
        form = f".{self._decimals()}f" if 1e-4 <= self.value < 1e5 else ".1e"
        interval = f"[{self.low:{form}}, {self.high:{form}}]"
        return f"{self.value:{form}}", "" if math.isnan(self.low) else interval

    def saving(self) -> str:
        """Write how far the value shown is short of 1, in per cent."""
        digits = self._decimals()
        return f"{1 - round(self.value, digits):.{digits - 2}%}"

    def _decimals(self) -> int:
        """Take two decimals or two digits, and more if that hides that the interval excludes 1."""
        digits = max(2, 1 - math.floor(math.log10(self.value)))
        while not (self.within_noise or self._excludes_one(digits)):
            digits += 1
        return digits

    def _excludes_one(self, digits: int) -> bool:
        return round(self.high, digits) < 1 or round(self.low, digits) > 1


def geometric_mean(values: Iterable[float]) -> float:
    """Return the geometric mean, which is 0 if a value is, and NaN if there are none."""
    logs = [math.log(value) if value else -math.inf for value in values]
    return math.exp(math.fsum(logs) / len(logs)) if logs else math.nan


def deviation(values: Sequence[float]) -> float:
    """Return the standard deviation of a sample. `statistics.stdev` is slow, as it is exact."""
    centre = mean(values)
    return math.hypot(*(value - centre for value in values)) / math.sqrt(max(len(values) - 1, 1))


def mean_interval(centre: float, problems: Sequence[Mapping[Draw, float]]) -> tuple[float, float]:
    """Return Student's 95% interval for the mean on one problem, or the geometric mean on several.

    On several, each draw's values count by how far they are from their problems' means.
    """
    values = list(problems[0].values())
    if len(problems) > 1:
        by_draw: dict[Draw, float] = defaultdict(float)
        for own in problems:
            usual = mean(list(own.values())) or math.inf
            for draw, value in own.items():
                by_draw[draw] += (value - usual) / usual / len(own) if usual < math.inf else 0
        values = [part * len(by_draw) / len(problems) for part in by_draw.values()]
    if len(values) < 2:
        return math.nan, math.nan
    half = _students(len(values) - 1) * deviation(values) / math.sqrt(len(values))
    if len(problems) > 1:
        return centre * math.exp(-half), centre * math.exp(half)
    if 0 < min(values) <= centre <= half:  # so skewed that it is taken for the mean's logarithm
        return centre * math.exp(-half / centre), centre * math.exp(half / centre)
    return centre - half, centre + half


def power_law(xs: NDArray[np.float64], ys: NDArray[np.float64]) -> tuple[float, float, float]:
    """Fit y = c·x^p to the logarithms. Return c, p and half the width of p's 95% interval."""
    u, v = np.log(xs), np.log(ys)
    slope, intercept = np.polyfit(u, v, 1)
    if len(u) < 3:
        return math.exp(intercept), slope, math.nan
    variance = np.square(v - slope * u - intercept).sum() / (len(u) - 2) / (len(u) * u.var())
    return math.exp(intercept), slope, _students(len(u) - 2) * math.sqrt(variance)


def _students(freedom: int) -> float:
    from scipy.special import stdtrit  # a sweep does not load it

    return -float(stdtrit(freedom, TAIL))


def paired_ratio(pairs: Iterable[tuple[Hashable, float, float]]) -> Ratio:
    """Return the geometric mean of cost over baseline, from triples (draw, cost, baseline).

    The bootstrap resamples whole draws. One draw gives the same x0 to every tolerance and every
    κ, so its pairs are not independent, and resampling them singly would overstate the evidence.
    """
    by_draw: dict[Hashable, list[float]] = defaultdict(list)
    for draw, cost, baseline in pairs:
        by_draw[draw].append(math.log(_positive(cost) / _positive(baseline)))
    if not by_draw:
        return Ratio(math.nan, math.nan, math.nan, 0)
    sums = np.array([sum(logs) for logs in by_draw.values()])
    counts = np.array([len(logs) for logs in by_draw.values()])
    weights = _resampling_weights(len(sums))
    centre, resampled = sums.sum() / counts.sum(), (weights @ sums) / (weights @ counts)
    return _with_interval(centre, resampled, draws=len(sums), pairs=int(counts.sum()))


def median_ratio(problems: Iterable[Mapping[Draw, tuple[float, float]]]) -> Ratio:
    """Take the median of each problem's ratios (cost, baseline), then their geometric mean.

    It is for times, where one interrupted solve would move a mean. Draws are resampled whole.
    """
    logs = [
        {draw: math.log(_positive(cost) / _positive(base)) for draw, (cost, base) in pairs.items()}
        for pairs in problems
        if pairs
    ]
    if not logs:
        return Ratio(math.nan, math.nan, math.nan, 0)
    places = {draw: i for i, draw in enumerate(dict.fromkeys(d for found in logs for d in found))}
    weights = np.ascontiguousarray(_resampling_weights(len(places)).T, dtype=np.float32)
    sums, counts = np.zeros(RESAMPLES), np.zeros(RESAMPLES)
    for found in logs:
        rising = sorted(found, key=found.__getitem__)
        values, ranks = np.array([found[d] for d in rising]), weights[[places[d] for d in rising]]
        for row in range(1, len(rising)):  # several times as fast as cumsum down the columns
            ranks[row] += ranks[row - 1]
        half, met = ranks[-1] / 2, ranks[-1] > 0
        lower, upper = (ranks < half).sum(axis=0), (ranks[:-1] <= half).sum(axis=0)
        sums += np.where(met, (values[lower] + values[upper]) / 2, 0)
        counts += met
    centre = fmean(median(found.values()) for found in logs)
    draws = len(places) if len(places) >= LEAST_TIMED else 1
    return _with_interval(centre, sums / counts, draws, pairs=sum(map(len, logs)))


def ratio_over(
    problems: Sequence[tuple[str, Mapping[Draw, tuple[float, float]]]],
    by_family: bool,
    by_median: bool = False,
) -> Ratio:
    """Average each problem's pairs (cost, baseline), and resample their families or their draws."""
    if by_family:
        alone = ((f, ratio_over([(f, pairs)], False, by_median)) for f, pairs in problems if pairs)
        ratio = paired_ratio((family, found.value, 1.0) for family, found in alone)
        if by_median and len({family for family, pairs in problems if pairs}) < LEAST_TIMED:
            ratio = replace(ratio, low=math.nan, high=math.nan)
        return replace(ratio, pairs=sum(len(pairs) for _, pairs in problems))
    if by_median:
        return median_ratio(pairs for _, pairs in problems)
    return paired_ratio((draw, *pair) for _, pairs in problems for draw, pair in pairs.items())


def _with_interval(centre: float, resampled: NDArray[np.float64], draws: int, pairs: int) -> Ratio:
    """Make a ratio from its logarithm, and from that of each of the bootstrap's resamples."""
    if draws == 1:
        return Ratio(math.exp(centre), math.nan, math.nan, pairs)
    ends = np.quantile(resampled, [TAIL, 1 - TAIL])
    # The plain percentile interval is too narrow for few draws: at ten it misses 10% of the time.
    widening = (
        math.sqrt(draws / (draws - 1)) * _students(draws - 1) / NormalDist().inv_cdf(1 - TAIL)
    )
    low, high = np.exp(centre + widening * (ends - centre))
    return Ratio(math.exp(centre), float(low), float(high), pairs)


def same_minimum(a: Outcome, b: Outcome) -> bool:
    """Return False if two solves of one instance converged, and f shows that they did so apart.

    On a convex function, f at one point exceeds f at another by at most its gradient's norm times
    their distance, plus ε where a term or bounds make that gradient an ε-subgradient. So a larger
    gap is not explained by stopping early, whatever the tolerance.
    """
    if not (a.converged and b.converged and F.key in a.values and F.key in b.values):
        return True
    if MATVECS.key in a.values:
        return True  # Ax = b has one minimum
    low, high = sorted((a, b), key=F.of)
    apart = low.values.get(DISTANCE, 0) + high.values.get(DISTANCE, 0)  # at the most
    size, fall = abs(F.of(low)), abs(low.values[F0] - F.of(low))
    negligible = 1e-6 * min(fall, max(1.0, size)) + 1e-12 * size
    explained = high.values.get(GRADIENT, 0) * apart + high.values.get(SUBGRADIENT_ERROR, 0)
    return F.of(high) - F.of(low) <= explained + negligible


def _positive(cost: float) -> float:
    return cost or 1.0  # a start that is already a solution takes no iteration


@lru_cache(maxsize=8)
def _resampling_weights(draws: int) -> NDArray[np.float64]:
    rng = np.random.default_rng(0)
    return rng.multinomial(draws, np.full(draws, 1 / draws), size=RESAMPLES).astype(float)
