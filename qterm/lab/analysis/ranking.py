"""Pairs the solves of two methods, and puts methods in order."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from qterm.lab.analysis.results import Results
from qterm.lab.analysis.samples import Case, Draw, Sample, Unsolved, Variant, matched
from qterm.lab.analysis.statistics import Ratio, geometric_mean, ratio_over, same_minimum
from qterm.lab.analysis.wording import APART, UNSOLVED
from qterm.lab.model.measures import F_GAP, F, Measure, gap_or_rounding, mean, rounding_of_f
from qterm.lab.model.records import Outcome

_LEAST_DECIDED = 6  # fewer pairs can all fall one way by chance more often than 5% of the time


@dataclass(frozen=True)
class Pairing:
    """One method's figures over another's, on the same instances."""

    ratio: Ratio
    partial: bool  # some instance is left out, because one of the two did not solve it
    apart: int  # how many are left out, because the two ended at different minima
    wins: int  # how many of the ratios are below 1

    @property
    def marks(self) -> str:
        return (UNSOLVED if self.partial else "") + (APART if self.apart else "")


def paired(
    problems: Iterable[tuple[Sample, Sample]],
    measure: Measure,
    *,
    by_family: bool = False,
    unsolved: Unsolved = Unsolved.LEFT_OUT,
    by_median: bool = False,
    by_ranks: bool = False,
) -> Pairing:
    """Divide a method's figures by a baseline's, start by start, and average the ratios.

    Args:
        problems: The method's sample and the baseline's, on each problem.
        measure: What is compared. Costs are not, between solves that found different minima.
        by_family: Whether the interval resamples families of problems, and not starts.
        unsolved: What becomes of starts that did not succeed.
        by_median: Whether each problem gives the median of its ratios, as suits times.
        by_ranks: Whether 1 and 2 stand for the lower and the higher value, which may be negative.
    """
    found: list[tuple[str, dict[Draw, tuple[float, float]]]] = []
    met = solved = 0
    for ours, theirs in problems:
        values, bases = ours.values(measure, unsolved), theirs.values(measure, unsolved)
        pairs = {}
        for draw, (own, other) in matched(ours, theirs).items():
            met += 1
            if math.isnan(values.get(own, math.nan)) or math.isnan(bases.get(other, math.nan)):
                continue
            solved += 1
            a, b = ours.starts[own], theirs.starts[other]
            if by_ranks:
                pairs[draw] = _ranks(a, b, measure)
            elif measure is F_GAP and unsolved is Unsolved.LEFT_OUT:
                pairs[draw] = gap_or_rounding(a), gap_or_rounding(b)
            elif not measure.is_cost or same_minimum(a, b):
                pairs[draw] = values[own], bases[other]
        found.append((ours.runs[0].family, pairs))
    ratio = ratio_over(found, by_family, by_median)
    decided = {
        family if by_family else draw
        for family, pairs in found
        for draw, (a, b) in pairs.items()
        if a != b
    }
    if by_ranks and 0 < len(decided) < _LEAST_DECIDED:
        ratio = replace(ratio, low=0.5, high=2.0)
    wins = sum(a < b for _, pairs in found for a, b in pairs.values())
    return Pairing(ratio, partial=solved < met, apart=solved - ratio.pairs, wins=wins)


def _ranks(a: Outcome, b: Outcome, measure: Measure) -> tuple[float, float]:
    """Return 1 for the lower value and 2 for the higher. Equal to rounding, both are first."""
    first, second = (measure.of(start) if start.succeeded else math.inf for start in (a, b))
    rounding = min(rounding_of_f(a), rounding_of_f(b)) if measure in (F, F_GAP) else 0
    return 1 + (first > second + rounding), 1 + (second > first + rounding)


def against(
    results: Results, method: Variant, baseline: Variant, measure: Measure, by_ranks: bool = False
) -> Pairing:
    """Pair a method with a baseline over the whole table."""
    theirs = results.of(baseline)
    problems = [(own, theirs[case]) for case, own in results.of(method).items() if case in theirs]
    by_family = results.over_problems and len(problems) > 1
    return paired(
        problems, measure, by_family=by_family, by_median=measure.is_time, by_ranks=by_ranks
    )


def mean_score(samples: Iterable[Sample], measure: Measure) -> float:
    """Return the geometric mean over the samples whose starts all succeeded, or NaN with none."""
    return geometric_mean(sample.score(measure) for sample in samples if sample.complete)


def ranking(results: Results, baseline: Variant | None = None) -> dict[Variant, float]:
    """Return each method's ratio, best first: by the share solved, and then by that ratio.

    With a baseline, the share is of the starts and the ratio is paired. Without one, the share is
    of the problems, and the ratio is to the best method on each problem that a method solved.
    """
    measure, tie_break = results.measure, results.goal.tie_break(results.cost)
    best = defaultdict[Case, float](lambda: math.inf)
    for (_, case), sample in results.samples.items():
        best[case] = min(best[case], sample.score(measure) if sample.complete else math.inf)
    ratios, places = {}, {}
    for method in results.methods:
        samples = results.of(method)
        whole = {case: sample for case, sample in samples.items() if sample.complete}
        if baseline:
            share = solved_share(list(samples.values()))
            ratios[method] = against(results, method, baseline, measure).ratio.value
        else:
            share = len(whole) / len(samples)
            ratios[method] = geometric_mean(s.score(measure) / best[c] for c, s in whole.items())
        effort = mean([sample.value(tie_break) for sample in whole.values()] or [math.nan])
        figures = (-share, round(math.log(ratios[method]), 13), effort)
        places[method] = [math.inf if math.isnan(figure) else figure for figure in figures]
    return {method: ratios[method] for method in sorted(places, key=places.__getitem__)}


def solved_share(samples: Sequence[Sample]) -> float:
    """Return the share of the starts that converged, or used up their budget."""
    return sum(sample.solved for sample in samples) / sum(len(sample.draws) for sample in samples)
