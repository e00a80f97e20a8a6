"""Plots of ratios with their intervals."""

from qterm.lab.analysis.results import Comparison
from qterm.lab.analysis.samples import Variant
from qterm.lab.analysis.statistics import Ratio
from qterm.lab.analysis.wording import UNSOLVED
from qterm.lab.report.document import Plot
from qterm.lab.report.plotting import Style, new_figure, plain_log_ticks, typeset
from qterm.lab.report.ratios import APART_NOTE, Rank


def ratio_plot(
    ranked: list[Rank], baseline: Variant, comparison: Comparison, styles: dict[Variant, Style]
) -> Plot | None:
    cost = comparison.cost
    shown = [s for s in ranked if s.method in styles and s.cost.ratio.pairs]
    if len(shown) < 2:
        return None
    rows = [(s.method.label + s.cost.marks, s.cost.ratio, styles[s.method]) for s in shown]
    caption = f"{cost.heading} over those of {baseline.label}, with 95% bootstrap intervals. "
    caption += comparison.resampled
    if any(standing.cost.partial for standing in shown):
        caption += f" {UNSOLVED} Only where both converged."
    if any(standing.cost.apart for standing in shown):
        caption += f" {APART_NOTE}"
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
