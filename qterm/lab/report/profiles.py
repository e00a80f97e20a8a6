"""Performance profiles and data profiles."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from qterm.lab.analysis.results import Comparison
from qterm.lab.analysis.samples import Variant
from qterm.lab.model.measures import EVALUATIONS, SECONDS, Measure
from qterm.lab.report.document import Plot
from qterm.lab.report.plotting import (
    Style,
    add_legend,
    new_figure,
    plain_log_ticks,
    staggered,
    typeset,
)
from qterm.support.arrays import Vector
from qterm.support.progress import count

PROFILE_POINTS = 400


def profile_plots(comparison: Comparison, styles: dict[Variant, Style]) -> list[Plot]:
    """Of all methods where all ran, and then of those that ran everywhere, if they are fewer."""
    plots = _profiles(comparison, styles)
    everywhere = [m for m in comparison.methods if len(comparison.of(m)) == len(comparison.cases)]
    drawn = {method: style for method, style in styles.items() if method in everywhere}
    if len(drawn) > 1 and everywhere != comparison.methods:
        note = " It has only the methods that ran on every problem."
        plots += [
            replace(plot, name=f"{plot.name}-all-problems", caption=plot.caption + note)
            for plot in _profiles(comparison.among(everywhere), drawn)
        ]
    return plots


def _profiles(comparison: Comparison, styles: dict[Variant, Style]) -> list[Plot]:
    plots = [_performance_profile(comparison, by, styles) for by in (comparison.cost, SECONDS)]
    return [plot for plot in (*plots, _data_profile(comparison, styles)) if plot]


def instance_costs(comparison: Comparison, measure: Measure) -> NDArray[np.float64]:
    """costs[instance, method] over the instances that all methods met; infinite if unsolved.

    An instance on which methods ended at different minima has no costs that can be compared.
    """
    rows = []
    for case in comparison.cases:
        samples = comparison.on(case).values()
        if len(samples) == len(comparison.methods):
            costs = [sample.costs(measure) for sample in samples]
            draws = sorted(set.intersection(*(s.draws - s.higher for s in samples)))
            rows += [[found.get(draw, math.inf) for found in costs] for draw in draws]
    return np.array(rows, dtype=float)


def performance_ratios(costs: NDArray[np.float64]) -> NDArray[np.float64]:
    """Dolan and Moré's ratios for costs[instance, method], where infinity means unsolved."""
    costs = np.where(costs == 0, 1.0, costs)
    best = costs.min(axis=1, keepdims=True)
    return costs / np.where(np.isfinite(best), best, 1.0)


def _performance_profile(
    comparison: Comparison, measure: Measure, styles: dict[Variant, Style]
) -> Plot | None:
    costs = instance_costs(comparison, measure)
    if len(comparison.methods) < 2 or not np.isfinite(costs).any():
        return None
    ratios = performance_ratios(costs)[:, [comparison.methods.index(method) for method in styles]]
    widest = max(1.1, ratios[np.isfinite(ratios)].max(initial=1) ** 1.04)
    factors = np.geomspace(1, widest, PROFILE_POINTS)
    subject = measure.noun
    figure = _shares_within(ratios, factors, f"Factor over the best method's {subject}", styles)
    caption = (
        f"Dolan–Moré performance profile by {subject}, over {count(len(costs), 'instance')}: "
        "the share that each method solves within a factor of the best. Higher is better, and a "
        "start that did not converge is never solved."
    )
    caption += _left_out(comparison)
    if measure is SECONDS and any(sample.shared for sample in comparison.samples.values()):
        caption += " Some of these times are shared among starts that ran in lockstep."
    return Plot(f"profile-{'time' if measure is SECONDS else measure.key}", caption, figure)


def _data_profile(comparison: Comparison, styles: dict[Variant, Style]) -> Plot | None:
    """Unlike a performance profile's, a method's line does not depend on its rivals."""
    costs = instance_costs(comparison, EVALUATIONS) if comparison.cost is EVALUATIONS else None
    if costs is None or not np.isfinite(costs).any():
        return None
    finite = costs[np.isfinite(costs)]
    budgets = np.geomspace(max(finite.min() / 1.2, 0.5), 1.2 * finite.max(), PROFILE_POINTS)
    columns = [comparison.methods.index(method) for method in styles]
    figure = _shares_within(costs[:, columns], budgets, "Evaluations", styles)
    caption = (
        f"Data profile over {count(len(costs), 'instance')}: the share that each method solves "
        f"within a budget of evaluations.{_left_out(comparison)}"
    )
    return Plot("data-profile", caption, figure)


def _shares_within(
    values: NDArray[np.float64], limits: Vector, label: str, styles: dict[Variant, Style]
) -> Figure:
    """For each method, the share of values[instance, method] that are at most each limit."""
    figure = new_figure()
    axes = figure.add_subplot(xscale="log", xlim=(limits[0], limits[-1]), ylim=(-0.02, 1.02))
    axes.set(xlabel=typeset(label, share=0.7), ylabel="Share solved")
    lines = {}
    for index, (method, style) in enumerate(styles.items()):
        shares = np.searchsorted(np.sort(values[:, index]), limits, side="right") / len(values)
        every = staggered(index, len(styles))
        (lines[method],) = axes.plot(
            limits, shares, drawstyle="steps-post", markevery=every, **style
        )
    plain_log_ticks(axes.xaxis)
    add_legend(figure, lines)
    return figure


def _left_out(comparison: Comparison) -> str:
    apart = {(case, d) for (_, case), sample in comparison.samples.items() for d in sample.higher}
    unmet = sum(len(comparison.on(case)) < len(comparison.methods) for case in comparison.cases)
    parts = {
        f"{count(len(apart), 'instance')} with different minima": apart,
        f"{count(unmet, 'problem')} that not every method ran on": unmet,
    }
    named = " and ".join(text for text, some in parts.items() if some)
    return f" It leaves out {named}." if named else ""
