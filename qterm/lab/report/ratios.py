"""Methods measured against a baseline, and against conjugate residuals, on the same instances."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain
from statistics import fmean

from qterm.lab.analysis.results import Comparison
from qterm.lab.analysis.samples import Case, Draw, Sample, Variant
from qterm.lab.analysis.statistics import Ratio, ratio_over, same_minimum
from qterm.lab.analysis.wording import (
    CAVEAT,
    DASH,
    LEAST_F_NOTE,
    UNSOLVED,
    scientific,
    significant,
    telling_digits,
)
from qterm.lab.model.measures import F_GAP, SECONDS, Measure, mean_gap, rounding_of_f
from qterm.lab.report.document import Cell, Record, Table
from qterm.lab.report.tables import (
    APART,
    CAVEAT_NOTE,
    SHARED,
    SHARED_NOTE,
    GridValue,
    grid_table,
    mark_if,
    with_notes,
)

PARTIAL_NOTE = (
    f"{UNSOLVED} Only the starts on which both methods converged are counted, which flatters "
    "the one that failed."
)
UNEQUAL_NOTE = (
    " The methods did not all meet the same instances, so their ratios cover different ones and "
    "the order may mislead."
)
APART_NOTE = f"{APART} Solves that ended at different minima are not paired."


@dataclass(frozen=True)
class Pairing:
    """One method's cost over another's, on the instances that both solved."""

    ratio: Ratio
    partial: bool  # some instance is left out, because one of the two did not solve it
    apart: int  # how many are left out, because the two ended at different minima

    @property
    def marks(self) -> str:
        return mark_if(self.partial) + (APART if self.apart else "")


@dataclass(frozen=True)
class Rank:
    """How one method did over the whole sweep."""

    method: Variant
    solved: int
    instances: frozenset[tuple[Case, Draw]]
    cost: Pairing
    seconds: Pairing
    shared: bool
    cr: Pairing | None

    @property
    def starts(self) -> int:
        return len(self.instances)


def pairing(
    comparison: Comparison,
    method: Variant,
    baseline: Variant,
    cases: Iterable[Case],
    measure: Measure,
) -> Pairing:
    problems: list[tuple[str, dict[Draw, tuple[float, float]]]] = []  # each with its family
    met = solved = 0
    for case in cases:
        ours, theirs = (comparison.samples.get((m, case)) for m in (method, baseline))
        if ours and theirs:
            costs, bases = ours.costs(measure), theirs.costs(measure)
            both = [draw for draw in costs if draw in bases]
            alike = [d for d in both if same_minimum(ours.starts[d], theirs.starts[d])]
            problems.append((ours.runs[0].family, {d: (costs[d], bases[d]) for d in alike}))
            met, solved = met + len(ours.draws & theirs.draws), solved + len(both)
    by_family = comparison.over_problems and len(problems) > 1
    ratio = ratio_over(problems, by_family, by_median=measure is SECONDS)
    return Pairing(ratio, partial=solved < met, apart=solved - ratio.pairs)


def standings(comparison: Comparison, baseline: Variant) -> list[Rank]:
    """Best first: by the share of starts solved, and then by cost."""

    def standing(method: Variant) -> Rank:
        samples, cr = comparison.of(method), comparison.cr_for(method)
        return Rank(
            method,
            solved=sum(sample.solved for sample in samples.values()),
            instances=frozenset((case, d) for case, found in samples.items() for d in found.draws),
            cost=pairing(comparison, method, baseline, samples, comparison.cost),
            seconds=pairing(comparison, method, baseline, samples, SECONDS),
            shared=any(e.shared for m in (method, baseline) for e in comparison.of(m).values()),
            cr=pairing(comparison, method, cr, samples, comparison.cost) if cr else None,
        )

    def order(standing: Rank) -> tuple[float, float]:
        ratio = standing.cost.ratio
        return -standing.solved / standing.starts, ratio.value if ratio.pairs else math.inf

    return sorted(map(standing, comparison.methods), key=order)


def ranking_table(ranked: list[Rank], baseline: Variant, comparison: Comparison) -> Table:
    cost = comparison.cost
    has_cr = any(standing.cr for standing in ranked)
    rows, records = [], []
    for standing in ranked:
        method, cr = standing.method, standing.cr
        itself = method == baseline
        verdict = "baseline" if itself else _verdict(standing.cost, cost)
        row = [
            Cell(method.label),
            Cell(f"{standing.solved}/{standing.starts}", _caveat_mark(comparison, method)),
            _pairing_cell(standing.cost, itself),
            Cell(verdict, "" if itself else standing.cost.marks),
            _pairing_cell(standing.seconds, itself, SHARED if standing.shared else ""),
        ]
        record: Record = {"method": method.key, "converged": standing.solved}
        record |= {"starts": standing.starts, "verdict": verdict}
        record |= {"interval_over": "problems" if comparison.over_problems else "starts"}
        record |= {"different_minima": standing.cost.apart}
        record |= ratio_record(standing.cost.ratio, f"{cost.key}_")
        record |= ratio_record(standing.seconds.ratio, "seconds_") | {"shared": standing.shared}
        if has_cr:
            row.append(_pairing_cell(cr, method.name == "cr") if cr else Cell(DASH))
            record |= ratio_record(cr.ratio, "cr_") if cr else {}
        rows.append(row)
        records.append(record)
    caption = (
        f"Each method against {baseline.label} on the same instances, best first: geometric means "
        "of paired ratios, with 95% bootstrap intervals. Times take each problem's median ratio. "
        f"A ratio below 1 beats the baseline. {comparison.resampled}"
    )
    if has_cr:
        caption += f" The last column is the ratio of {cost.noun} to those of conjugate residuals."
    if len({standing.instances for standing in ranked}) > 1:
        caption += UNEQUAL_NOTE
    caption = with_notes(
        caption, (PARTIAL_NOTE, APART_NOTE, SHARED_NOTE, CAVEAT_NOTE), chain.from_iterable(rows)
    )
    header = ["Method", "Converged", cost.heading, "Verdict", SECONDS.heading]
    header += ["Distance from CR"] if has_cr else []
    return Table("ranking", caption, header, rows, records)


def budget_ranking_table(comparison: Comparison, baseline: Variant, name: str) -> Table:
    """Over a single problem it shows f − f* itself."""
    ratios, cost, alone = comparison.over_the_best(), comparison.cost, len(comparison.cases) == 1
    digits = (
        comparison.gap_digits(comparison.cases[0]) if alone else telling_digits(ratios.values())
    )
    rows, records = [], []
    for method, ratio in ratios.items():
        samples = comparison.of(method).values()
        ends = [start for sample in samples for start in sample.succeeded.values()]
        starts = sum(len(sample.draws) for sample in samples)
        gap, spent = (mean_gap(ends), fmean(map(cost.of, ends))) if ends else (math.nan, math.nan)
        lower, pairs = _lower_than(comparison, method, baseline)
        rows.append(
            [
                Cell(method.label),
                Cell(f"{len(ends)}/{starts}", _caveat_mark(comparison, method)),
                Cell(scientific(gap if alone else ratio, digits), mark_if(len(ends) < starts)),
                Cell("baseline" if method == baseline else f"{lower}/{pairs}"),
                Cell(significant(spent)),
            ]
        )
        record: Record = {"method": method.key, "finished": len(ends), "starts": starts}
        record |= {F_GAP.key: gap} if alone else {}
        record |= {"over_the_best": ratio, "lower": lower, "pairs": pairs, cost.key: spent}
        records.append(record)
    caption = "The methods by f − f* at the end of the budget, best first"
    caption += (
        ". 0 is within the rounding of f."
        if alone
        else ": the geometric mean of its ratio to the least on each problem."
    )
    caption += f" The baseline is {baseline.label}: 3/4 means a lower f on 3 of 4 instances."
    caption += f" {LEAST_F_NOTE}" if comparison.uses_least_f else ""
    caption += UNEQUAL_NOTE if len({tuple(comparison.of(m)) for m in ratios}) > 1 else ""
    note = f"{UNSOLVED} Starts that {comparison.fell_short} are left out, and rank a method lower."
    caption = with_notes(caption, (note, CAVEAT_NOTE), chain.from_iterable(rows))
    figure = F_GAP.heading if alone else f"{F_GAP.heading} over the best"
    header = ["Method", "Finished", figure, "Below the baseline", f"Mean {cost.noun}"]
    return Table(name, caption, header, rows, records)


def _lower_than(comparison: Comparison, method: Variant, baseline: Variant) -> tuple[int, int]:
    """On how many instances it ended lower by more than rounding, of those that both finished."""
    theirs = {case: sample.succeeded for case, sample in comparison.of(baseline).items()}
    lower = [
        F_GAP.of(start) + rounding_of_f(start) < F_GAP.of(other)
        for case, sample in comparison.of(method).items()
        for draw, start in sample.succeeded.items()
        if (other := theirs.get(case, {}).get(draw))
    ]
    return sum(lower), len(lower)


def _caveat_mark(comparison: Comparison, method: Variant) -> str:
    return CAVEAT if any(sample.caveats for sample in comparison.of(method).values()) else ""


def baseline_table(comparison: Comparison, baseline: Variant) -> Table | None:
    caption = (
        f"{comparison.cost.heading} over those of {baseline.label}, problem by problem: the "
        "geometric mean of the paired ratios, with its 95% bootstrap interval over the starts. An "
        "interval that holds 1 is noise."
    )
    return _ratio_table(comparison, "ratios", caption, lambda method: baseline)


def cr_table(comparison: Comparison) -> Table | None:
    caption = (
        f"Distance from conjugate residuals: {comparison.cost.noun} over those of CR with the "
        "same preconditioner, with 95% bootstrap intervals. In exact arithmetic, and with no "
        "preconditioner, only a method that scales each variable by itself can be below 1."
    )
    return _ratio_table(comparison, "distance-from-cr", caption, comparison.cr_for)


def ratio_cell(ratio: Ratio, marks: str = "") -> Cell:
    if not ratio.pairs:
        return Cell(DASH, marks)
    value, interval = ratio.texts()
    return Cell(value, interval + marks)


def ratio_record(ratio: Ratio, prefix: str = "") -> Record:
    values = {"ratio": ratio.value, "low": ratio.low, "high": ratio.high, "pairs": ratio.pairs}
    return {prefix + key: value for key, value in values.items()}


def _ratio_table(
    comparison: Comparison,
    name: str,
    caption: str,
    baseline_of: Callable[[Variant], Variant | None],
) -> Table | None:
    def value_of(method: Variant, case: Case, sample: Sample) -> GridValue | None:
        baseline = baseline_of(method)
        if baseline is None or baseline == method or (baseline, case) not in comparison.samples:
            return None
        paired = pairing(comparison, method, baseline, [case], comparison.cost)
        return GridValue(
            _pairing_cell(paired), {"baseline": baseline.key} | ratio_record(paired.ratio)
        )

    return grid_table(comparison, name, caption, value_of, [PARTIAL_NOTE, APART_NOTE])


def _pairing_cell(paired: Pairing, itself: bool = False, marks: str = "") -> Cell:
    if itself:
        return Cell("1.00")
    return ratio_cell(paired.ratio, paired.marks + marks)


def _verdict(paired: Pairing, cost: Measure) -> str:
    ratio = paired.ratio
    if not ratio.pairs:
        return "no pairs"
    if math.isnan(ratio.low):
        return "too few starts"
    differs = f"fewer {cost.noun}" if ratio.value < 1 else f"more {cost.noun}"
    return "within noise" if ratio.within_noise else differs
