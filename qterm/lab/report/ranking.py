"""The ranking of the methods, and their ratios to a baseline and to conjugate residuals."""

import math
from collections.abc import Callable
from itertools import chain

from qterm.lab.analysis.pivot import Pivot, Place
from qterm.lab.analysis.ranking import Pairing, against, paired, ranking
from qterm.lab.analysis.results import Results, gap_digits
from qterm.lab.analysis.samples import Variant, met_the_same
from qterm.lab.analysis.statistics import Ratio
from qterm.lab.analysis.wording import (
    CAVEAT,
    DASH,
    LEAST_F_NOTE,
    SHARED,
    UNSOLVED,
    scientific,
    significant,
    telling_digits,
)
from qterm.lab.model.measures import F_GAP, SECONDS, Measure, mean
from qterm.lab.report.document import Cell, Plot, Record, Table
from qterm.lab.report.plotting import Style, new_figure, plain_log_ticks, typeset
from qterm.lab.report.tables import (
    APART_NOTE,
    CAVEAT_NOTE,
    PARTIAL_NOTE,
    SHARED_NOTE,
    GridValue,
    grid_table,
    mark_if,
    ratio_cell,
    with_notes,
)


def ranking_table(results: Results, baseline: Variant) -> Table:
    """Rank the methods by their cost of reaching a tolerance."""
    cost, rows, records = results.cost, [], []
    has_cr = any(_cr_for(results, method) for method in results.methods)
    for method in ranking(results, baseline):
        spent, timed = (against(results, method, baseline, by) for by in (cost, SECONDS))
        shared = any(s.shared for m in (method, baseline) for s in results.of(m).values())
        solved, starts, tally = _tally(results, method)
        itself = method == baseline
        verdict = "baseline" if itself else _verdict(spent.ratio, cost)
        row = [Cell(method.label), tally, _pairing_cell(spent, itself)]
        row += [Cell(verdict, "" if itself else spent.marks)]
        row += [_pairing_cell(timed, itself, SHARED if shared else "")]
        record: Record = {"method": method.key, "converged": solved, "starts": starts}
        record |= {"verdict": verdict}
        record |= {"interval_over": "problems" if results.over_problems else "starts"}
        record |= {"different_minima": spent.apart} | ratio_record(spent.ratio, f"{cost.key}_")
        record |= ratio_record(timed.ratio, "seconds_") | {"shared": shared}
        if cr := _cr_for(results, method):
            distance = against(results, method, cr, cost)
            row.append(_pairing_cell(distance, method == cr))
            record |= ratio_record(distance.ratio, "cr_")
        rows.append(row + [Cell(DASH)] * (has_cr and not cr))
        records.append(record)
    caption = (
        f"Each method against {baseline.label} on the same instances, best first: geometric means "
        "of paired ratios, with 95% bootstrap intervals. Times take each problem's median ratio. "
        f"A ratio below 1 beats the baseline. {_resampled(results)}"
    )
    if has_cr:
        caption += f" The last column is the ratio of {cost.noun} to those of conjugate residuals."
    notes = (PARTIAL_NOTE, APART_NOTE, SHARED_NOTE, CAVEAT_NOTE)
    caption = with_notes(caption + _unequal_note(results), notes, chain.from_iterable(rows))
    header = ["Method", "Converged", cost.heading, "Verdict", SECONDS.heading]
    return Table("ranking", caption, header + ["Distance from CR"] * has_cr, rows, records)


def budget_ranking_table(results: Results, baseline: Variant, name: str) -> Table:
    """Rank the methods by f − f* at the end of a budget, or on several problems by its ratios."""
    ratios, cost, alone = ranking(results), results.cost, len(results.cases) == 1
    digits = gap_digits(results.samples.values()) if alone else telling_digits(ratios.values())
    rows, records = [], []
    for method, ratio in ratios.items():
        samples = list(results.of(method).values())
        solved, starts, tally = _tally(results, method)
        spent = mean([value for s in samples for value in s.values(cost).values()] or [math.nan])
        gap, pairs = (
            samples[0].value(F_GAP),
            against(results, method, baseline, F_GAP, by_ranks=True),
        )
        figure = Cell(scientific(gap if alone else ratio, digits), mark_if(solved < starts))
        below = "baseline" if method == baseline else f"{pairs.wins}/{pairs.ratio.pairs}"
        rows.append([Cell(method.label), tally, figure, Cell(below), Cell(significant(spent))])
        record: Record = {"method": method.key, "finished": solved, "starts": starts}
        record |= {F_GAP.key: gap} if alone else {}
        record |= {"over_the_best": ratio, "lower": pairs.wins, "pairs": pairs.ratio.pairs}
        records.append(record | {cost.key: spent})
    caption = "The methods by f − f* at the end of the budget, best first"
    caption += (
        ". 0 is within the rounding of f."
        if alone
        else ": the geometric mean of its ratio to the least on each problem."
    )
    caption += " Methods that tie are ordered by when they got there."
    caption += f" The baseline is {baseline.label}: 3/4 means a lower f on 3 of 4 instances."
    caption += f" {LEAST_F_NOTE}" * results.uses_least_f + _unequal_note(results)
    note = (
        f"{UNSOLVED} Starts that {results.goal.fell_short} are left out, and rank a method lower."
    )
    caption = with_notes(caption, (note, CAVEAT_NOTE), chain.from_iterable(rows))
    title = F_GAP.heading if alone else f"{F_GAP.heading} over the best"
    header = ["Method", "Finished", title, "Below the baseline", f"Mean {cost.noun}"]
    return Table(name, caption, header, rows, records)


def ranking_plot(results: Results, baseline: Variant, styles: dict[Variant, Style]) -> Plot | None:
    cost, ranked = results.cost, [m for m in ranking(results, baseline) if m in styles]
    pairings = {m: p for m in ranked if (p := against(results, m, baseline, cost)).ratio.pairs}
    if len(pairings) < 2:
        return None
    rows = [(m.label + pairing.marks, pairing.ratio, styles[m]) for m, pairing in pairings.items()]
    caption = with_notes(
        f"{cost.heading} relative to {baseline.label}, with 95% bootstrap intervals. "
        + _resampled(results),
        (f"{UNSOLVED} Only where both converged.", APART_NOTE),
        (Cell("", pairing.marks) for pairing in pairings.values()),
    )
    return interval_plot("ranking", caption, f"{cost.heading} relative to {baseline.label}", rows)


def interval_plot(
    name: str, caption: str, label: str, rows: list[tuple[str, Ratio, Style]]
) -> Plot:
    names = [typeset(text, share=0.45) for text, _, _ in rows]
    lines = max(name.count("\n") + 1 for name in names)
    figure = new_figure(0.7 + (0.06 + 0.14 * lines) * len(rows))
    axes = figure.add_subplot(xscale="log", xlabel=typeset(label, share=0.65))
    axes.axvline(1, color="0.4", linewidth=0.8)
    for place, (_, ratio, style) in enumerate(rows):
        axes.plot([ratio.low, ratio.high], [place] * 2, "|-", color=style["color"])
        axes.plot(ratio.value, place, color=style["color"], marker=style["marker"])
    axes.set_yticks(range(len(rows)), names)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    plain_log_ticks(axes.xaxis, room=6)
    return Plot(name, caption, figure)


def baseline_table(results: Results, baseline: Variant) -> Table | None:
    caption = (
        f"{results.cost.heading} over those of {baseline.label}, problem by problem: the "
        "geometric mean of the paired ratios, with its 95% bootstrap interval over the starts. An "
        "interval that holds 1 is noise."
    )
    return _ratio_table(results, "ratios", caption, lambda method: baseline)


def cr_table(results: Results) -> Table | None:
    caption = (
        f"Distance from conjugate residuals: {results.cost.noun} over those of CR with the "
        "same preconditioner, with 95% bootstrap intervals. In exact arithmetic, and with no "
        "preconditioner, only a method that scales each variable by itself can be below 1."
    )
    return _ratio_table(results, "distance-from-cr", caption, lambda m: _cr_for(results, m))


def ratio_record(ratio: Ratio, prefix: str = "") -> Record:
    values = {"ratio": ratio.value, "low": ratio.low, "high": ratio.high, "pairs": ratio.pairs}
    return {prefix + key: value for key, value in values.items()}


def _ratio_table(
    results: Results, name: str, caption: str, baseline_of: Callable[[Variant], Variant | None]
) -> Table | None:
    def value_of(place: Place) -> GridValue | None:
        baseline = baseline_of(place.method)
        if (
            not baseline
            or baseline == place.method
            or (baseline, place.case) not in results.samples
        ):
            return None
        pair = place.sample, results.samples[baseline, place.case]
        found = paired([pair], results.cost, by_median=results.cost.is_time)
        return GridValue(
            _pairing_cell(found), {"baseline": baseline.key} | ratio_record(found.ratio)
        )

    return grid_table(Pivot(results), name, caption, value_of, [PARTIAL_NOTE, APART_NOTE])


def _cr_for(results: Results, method: Variant) -> Variant | None:
    """Return conjugate residuals with the same preconditioner, if it ran."""
    cr = Variant("cr", (), method.precond)
    return cr if cr in results.methods else None


def _tally(results: Results, method: Variant) -> tuple[int, int, Cell]:
    """Return how many starts a method solved, how many it met, and the cell that says so."""
    samples = results.of(method).values()
    solved, starts = sum(s.solved for s in samples), sum(len(s.draws) for s in samples)
    return solved, starts, Cell(f"{solved}/{starts}", CAVEAT * any(s.caveats for s in samples))


def _pairing_cell(pairing: Pairing, itself: bool = False, marks: str = "") -> Cell:
    return Cell("1.00") if itself else ratio_cell(pairing.ratio, pairing.marks + marks)


def _verdict(ratio: Ratio, cost: Measure) -> str:
    if not ratio.pairs:
        return "no pairs"
    if math.isnan(ratio.low):
        return "too few starts"
    less = "less" if cost.is_time else "fewer"
    return (
        "within noise"
        if ratio.within_noise
        else f"{less if ratio.value < 1 else 'more'} {cost.noun}"
    )


def _resampled(results: Results) -> str:
    """Say what an interval over the whole sweep is an interval of."""
    if not results.over_problems:
        if all(len(sample.draws) == 1 for sample in results.samples.values()):
            return "One start on one family of problems gives no interval."
        return "The intervals resample the starts."
    families = {run.family for run in results.runs}
    near_copies = len(families) < len({case.name for case in results.cases})
    grouped = f", in {len(families)} families of near copies" if near_copies else ""
    return f"The intervals resample the problems{grouped}."


def _unequal_note(results: Results) -> str:
    found = [results.on(case).values() for case in results.cases]
    if all(len(samples) == len(results.methods) and met_the_same(samples) for samples in found):
        return ""
    return (
        " The methods did not all meet the same instances, so their ratios cover different ones "
        "and the order may mislead."
    )
