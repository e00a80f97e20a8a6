"""The cost, or f − f* under a budget, as a function of two swept parameters."""

import math
from collections import defaultdict
from itertools import combinations, product

import numpy as np
from matplotlib import rcParams
from matplotlib.colors import LogNorm
from numpy.typing import NDArray

from qterm.lab.analysis.results import Comparison, in_order
from qterm.lab.analysis.samples import Case, Sample, Variant
from qterm.lab.analysis.statistics import geometric_mean
from qterm.lab.analysis.wording import (
    LEAST_F_NOTE,
    UNSOLVED,
    file_name,
    scientific,
    symbol,
    value_text,
)
from qterm.lab.report.document import Plot
from qterm.lab.report.plotting import (
    figure_size,
    letters_in,
    new_figure,
    plain_log_ticks,
    power_ticks,
    typeset,
)
from qterm.support.parameters import Value

MOST_MAPS = 6
MOST_TICKS = 12

Axis = tuple[str, str]  # "method" or "problem", and a key of it


def heat_maps(comparison: Comparison, every: bool) -> list[Plot]:
    families: dict[str, list[Variant]] = defaultdict(list)
    for method in comparison.methods:
        families[method.decorated()].append(method)
    wanted = [
        (label, methods, axes)
        for label, methods in families.items()
        for axes in _axis_pairs(comparison, methods[0], every or len(families) <= MOST_MAPS // 2)
    ]
    plots: list[Plot] = []
    taken: set[str] = set()
    for label, methods, axes in wanted if every else wanted[:MOST_MAPS]:
        xs, ys, values = tiles(comparison, methods, axes)
        if min(values.shape) > 1 and np.isfinite(values).any():
            name = file_name(["heatmap", methods[0].name, *(key for _, key in axes)], taken)
            plots.append(_heat_map(name, label, comparison, axes, xs, ys, values))
    return plots


def tiles(
    comparison: Comparison, methods: list[Variant], axes: tuple[Axis, Axis]
) -> tuple[list[Value], list[Value], NDArray[np.float64]]:
    """values[y, x]: infinite where a start did not converge, and NaN where a job is lacking."""
    found: dict[tuple[Value, ...], list[Sample]] = defaultdict(list)
    lacking = set()  # a mean over only some of the problems cannot stand beside the others
    for method, case in product(methods, comparison.cases):
        place = tuple(_coordinate(axis, method, case) for axis in axes)
        if (sample := comparison.samples.get((method, case))) is None:
            lacking.add(place)
        elif None not in place:
            found[place].append(sample)
    xs, ys = (in_order([place[index] for place in found]) for index in (0, 1))
    values = np.full((len(ys), len(xs)), np.nan)
    for (x, y), samples in found.items():
        if (x, y) in lacking:
            continue
        means = (comparison.score(sample) for sample in samples)
        solved = all(sample.complete for sample in samples)
        values[ys.index(y), xs.index(x)] = geometric_mean(means) if solved else math.inf
    return xs, ys, values


def _axis_pairs(comparison: Comparison, method: Variant, few: bool) -> list[tuple[Axis, Axis]]:
    own = [("method", key) for key, _ in method.swept]
    if len(own) > 1:
        return list(combinations(own, 2))
    others = [("problem", key) for key in comparison.varying]
    if own and len({case.name for case in comparison.cases}) > 1:
        others.append(("problem", "problem"))
    return list(combinations(own + others, 2))[:1] if own or few else []


def _coordinate(axis: Axis, method: Variant, case: Case) -> Value:
    owner, key = axis
    if owner == "method":
        return dict(method.swept)[key]
    return case.name if key == "problem" else case.get(key)


def _heat_map(
    name: str,
    label: str,
    comparison: Comparison,
    keys: tuple[Axis, Axis],
    xs: list[Value],
    ys: list[Value],
    values: NDArray[np.float64],
) -> Plot:
    measure, namesakes = comparison.measure, keys[0][1] == keys[1][1]
    across, up = (
        f"method.{k}" if namesakes and owner == "method" else symbol(k) for owner, k in keys
    )
    figure = new_figure(min(4.6, 1.4 + 0.3 * len(ys)))
    axes = figure.add_subplot(xlabel=typeset(across), ylabel=typeset(up))
    most_across = min(MOST_TICKS, letters_in(figure_size()[0] - 1.2) // 6 or 1)
    solved = np.ma.masked_invalid(values)
    most = min(solved.max(), 1e4 * np.ma.median(solved))  # one that diverged takes no colours
    norm = LogNorm(solved.min(), max(most, 1.01 * solved.min()))
    image = axes.imshow(solved, origin="lower", aspect="auto", cmap="viridis_r", norm=norm)
    scale = figure.colorbar(image, label=measure.heading).ax.yaxis
    (power_ticks if comparison.is_budget else plain_log_ticks)(scale)
    axes.grid(False)
    for axis, ticks, most in ((axes.xaxis, xs, most_across), (axes.yaxis, ys, MOST_TICKS)):
        places = range(0, len(ticks), math.ceil(len(ticks) / most))
        axis.set_ticks(places, [typeset(value_text(ticks[place]), 0.25) for place in places])
    roomy = len(xs) <= most_across and len(ys) <= 2 * MOST_TICKS
    for (row, column), value in np.ndenumerate(values):
        if math.isinf(value):
            axes.text(column, row, UNSOLVED, ha="center", va="center", in_layout=False)
        elif roomy and not math.isnan(value):
            colour = "white" if norm(value) > 0.45 else "black"
            ring = {"boxstyle": "round", "fill": False, "linewidth": 0.6}
            axes.text(
                column,
                row,
                scientific(value, 1) if comparison.is_budget else f"{value:.0f}",
                ha="center",
                va="center",
                size=rcParams["xtick.labelsize"],
                color=colour,
                bbox=ring if value == solved.min() else None,
            )
    caption = (
        f"Mean {measure.noun} of {label} against {across} and {up}, as a geometric mean over "
        "whatever else was swept."
    )
    if np.isinf(values).any():
        caption += f" {UNSOLVED} Some starts {comparison.fell_short}."
    if comparison.is_budget:
        caption += " No tile is below the rounding of f."
    if comparison.uses_least_f:
        caption += f" {LEAST_F_NOTE}"
    if np.isnan(values).any():
        caption += " A tile is blank unless all its jobs ran."
    return Plot(name, caption, figure, title=label)
