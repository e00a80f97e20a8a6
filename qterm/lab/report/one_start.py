"""Plots of a single start, step by step: the gradient's norm and the stepsizes."""

import math
from collections import Counter

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from qterm.lab.analysis.histories import needs_log_axis
from qterm.lab.analysis.samples import Variant
from qterm.lab.analysis.wording import listed
from qterm.lab.model.records import Curve
from qterm.lab.report.convergence import GUIDE, ITERATION, Drawn, cost_axis, peaks
from qterm.lab.report.document import Plot
from qterm.lab.report.plotting import (
    WIDE,
    add_legend,
    figure_size,
    new_figure,
    place_legend,
    power_ticks,
    staggered,
    style_at,
    typeset,
)
from qterm.support.arrays import Vector

FAR = 100  # a factor beyond nearly all the other steps
MOST_OVERLAID = 3  # more jagged lines would hide each other, so each gets a panel


def one_start_plots(drawn: Drawn) -> list[Plot]:
    """Of the first start that the most methods met."""
    ((draw, _),) = Counter(d for found in drawn.curves.values() for d in found).most_common(1)
    curves = {method: found[draw] for method, found in drawn.curves.items() if draw in found}
    plots = [_gradient_plot(drawn, curves)]
    if stepping := {m: curve for m, curve in curves.items() if _are_steps(curve.stepsizes).any()}:
        plots.append(_stepsize_plot(drawn, stepping))
    followed = {m: curve.components for m, curve in curves.items() if curve.components is not None}
    return [*plots, _component_plot(drawn, followed)] if followed else plots


def _drawable(norms: Vector) -> Vector:
    """A solve that diverges is cut off, or it would flatten the others."""
    return np.where(norms <= 1e8 * norms[0], norms, np.nan) if norms[0] > 0 else norms * np.nan


def _gradient_plot(drawn: Drawn, curves: dict[Variant, Curve]) -> Plot:
    name = f"gradient-{drawn.name}"
    caption = f"The gradient's norm ‖g‖ on {drawn.title}, from one start."
    ends = [max(1, len(curve.gradient_norms) - 1) for curve in curves.values()]
    logarithmic = needs_log_axis(ends)
    if len(curves) > MOST_OVERLAID:
        figure, panels = _panels(list(curves), alike=True, label="‖$g_k$‖")
        for method, axes in panels.items():
            norms, colour = _drawable(curves[method].gradient_norms), drawn.styles[method]["color"]
            steps = peaks(norms, logarithmic)
            axes.plot(steps, norms[steps], color=colour, linewidth=0.5)
        _finish(panels, alike=True, last=max(ends), logarithmic=logarithmic)
        return Plot(name, caption, figure)
    figure = new_figure()
    axes = figure.add_subplot(yscale="log", xlabel=ITERATION, ylabel="‖$g_k$‖")
    lines = {}
    for index, (method, curve) in enumerate(curves.items()):
        steps = peaks(curve.gradient_norms, logarithmic)
        first, gap = (round(share * len(steps)) for share in staggered(index, len(curves)))
        (lines[method],) = axes.plot(
            steps,
            _drawable(curve.gradient_norms)[steps],
            color=drawn.styles[method]["color"],
            linewidth=0.5,  # and no dashes, which would break up a jagged line
            marker=drawn.styles[method]["marker"],
            markevery=(first, max(1, gap)),
            markeredgecolor="black",
            markeredgewidth=0.3,
            zorder=2 + 1 / ends[index],  # a shorter curve lies over a longer one
        )
    cost_axis(axes, max(ends), logarithmic)
    power_ticks(axes.yaxis)
    add_legend(figure, lines)
    return Plot(name, caption, figure, drawn.title)


def _stepsize_plot(drawn: Drawn, curves: dict[Variant, Curve]) -> Plot:
    alike = len({method.precond for method in curves}) == 1  # a preconditioner sets the scale
    figure, panels = _panels(list(curves), alike, r"Stepsize $\alpha_k$")
    ends = [len(curve.stepsizes) for curve in curves.values()]
    logarithmic = needs_log_axis(ends)
    spans = {method: _usual_span(curve) for method, curve in curves.items()}
    caption, cut = f"Stepsizes on {drawn.title}, from one start.", False
    for method, axes in panels.items():
        colour, curve = drawn.styles[method]["color"], curves[method]
        shared = list(spans.values()) if alike else [spans[method]]
        low, high = min(span[0] for span in shared), max(span[1] for span in shared)
        steps = peaks(curve.stepsizes, logarithmic)
        sizes = np.clip(curve.stepsizes[steps], low, high)
        numbers = steps + 1  # so that a logarithmic axis has the first too
        dot = "." if len(steps) == len(curve.stepsizes) else ""  # an outline has only extremes
        axes.plot(numbers, sizes, color=colour, linewidth=0.35, marker=dot, markersize=1.6)
        for marker, beyond in (
            ("v", curve.stepsizes[steps] < low),
            ("^", curve.stepsizes[steps] > high),
        ):
            if beyond.any():
                axes.plot(numbers[beyond], sizes[beyond], marker, color="black", clip_on=False)
                cut = True
        for eigenvalue in curve.spectrum or ():
            axes.axhline(1 / eigenvalue, linestyle=(0, (4, 2)), **GUIDE)
    _finish(panels, alike, max(ends), logarithmic)
    if any(curve.spectrum for curve in curves.values()):
        caption += " The dashed lines are at 1/λ₁, above, and 1/λₙ."
    if lacking := [method.label for method in drawn.curves if method not in curves]:
        caption += f" There are none for {listed(lacking)}."
    caption += " A black triangle is a step far beyond the scale." if cut else ""
    return Plot(f"stepsizes-{drawn.name}", caption, figure)


def _usual_span(curve: Curve) -> tuple[float, float]:
    """The least and the greatest step, but for a few that would flatten all the others."""
    sizes = np.sort(curve.stepsizes[_are_steps(curve.stepsizes)])
    few = min(1 + len(sizes) // 50, (len(sizes) - 1) // 2)
    usual = sizes[(sizes >= sizes[few] / FAR) & (sizes <= sizes[-1 - few] * FAR)]
    bounds = [1 / eigenvalue for eigenvalue in curve.spectrum or ()]
    return min([usual[0], *bounds]), max([usual[-1], *bounds])


def _are_steps(sizes: Vector) -> NDArray[np.bool_]:
    """A method that reports no stepsize has NaN."""
    return np.isfinite(sizes) & (sizes > 0)


def _component_plot(drawn: Drawn, followed: dict[Variant, Vector]) -> Plot:
    figure, panels = _panels(list(followed), alike=True, label="Component of $g_k$")
    chosen = {method: drawn.samples[method].runs[0].config.components for method in followed}
    ranks = list(dict.fromkeys(rank for own in chosen.values() for rank in own))
    ends = [max(1, len(components) - 1) for components in followed.values()]
    logarithmic, lines = needs_log_axis(ends), {}
    for method, axes in panels.items():
        for rank, sizes in zip(chosen[method], abs(followed[method]).T, strict=False):
            steps, look = peaks(sizes, logarithmic), style_at(ranks.index(rank))
            look |= {"linestyle": "-", "linewidth": 0.5, "markersize": 3}
            every = max(1, len(steps) // 5)
            (lines[rank],) = axes.plot(steps, sizes[steps], markevery=every, **look)
    _finish(panels, alike=True, last=max(ends), logarithmic=logarithmic)
    place_legend(figure, list(lines.values()), [_eigenvalue_name(rank) for rank in lines])
    caption = (
        f"The size of the gradient along the eigenvectors of chosen eigenvalues on {drawn.title}, "
        "from one start."
    )
    return Plot(f"components-{drawn.name}", caption, figure)


def _eigenvalue_name(rank: int) -> str:
    """Ranks count from 1, the least, or from -1, the greatest."""
    index = str(rank) if rank > 0 else "n" if rank == -1 else f"n{rank + 1}"
    return rf"$\lambda_{{{index}}}$"


def _panels(methods: list[Variant], alike: bool, label: str) -> tuple[Figure, dict[Variant, Axes]]:
    """One for each method, with one scale if they are `alike`."""
    width, height = figure_size()
    if width >= WIDE:
        columns = min(len(methods), 2 if len(methods) <= 8 else 3)
    else:
        columns = 1 if len(methods) <= 3 else 2
    rows = math.ceil(len(methods) / columns)
    figure = new_figure(max(0.85 * height, (1.2 if width >= WIDE else 0.9) * rows + 0.5))
    grid = figure.add_gridspec(rows, columns)
    panels: dict[Variant, Axes] = {}
    for index, method in enumerate(methods):
        first = panels.get(methods[0])
        axes = figure.add_subplot(grid[index], sharex=first, sharey=first if alike else None)
        axes.tick_params(
            labelbottom=index + columns >= len(methods), labelleft=not alike or index % columns == 0
        )
        name = typeset(method.label, share=0.75 / columns)
        axes.set_title(name, fontsize=rcParams["legend.fontsize"], pad=3)
        panels[method] = axes
    figure.supxlabel(ITERATION)
    figure.supylabel(label)
    return figure, panels


def _finish(panels: dict[Variant, Axes], alike: bool, last: int, logarithmic: bool = False) -> None:
    for axes in list(panels.values())[: 1 if alike else None]:
        axes.set_yscale("log")
        power_ticks(axes.yaxis, room=4)
        cost_axis(axes, last, logarithmic, room=6 if figure_size()[0] >= WIDE else 4)
