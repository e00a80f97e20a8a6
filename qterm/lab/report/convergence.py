"""Plots of how the solves on one problem converged, over all their starts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from qterm.lab.analysis.histories import held, least_so_far, needs_log_axis, over_first, spent
from qterm.lab.analysis.samples import Case, Draw, Sample, Variant
from qterm.lab.analysis.style import HouseStyle
from qterm.lab.analysis.wording import LEAST_F_NOTE
from qterm.lab.model.measures import (
    EVALUATIONS,
    ITERATIONS,
    MATVECS,
    SECONDS,
    SUBGRADIENT_ERROR,
    Measure,
)
from qterm.lab.model.records import Curve, Outcome
from qterm.lab.report.document import Plot
from qterm.lab.report.plotting import (
    Style,
    add_legend,
    new_figure,
    plain_log_ticks,
    power_ticks,
    staggered,
)
from qterm.support.arrays import Vector

POINTS = 300
STRIPS = 400  # across a plot; a long curve keeps its least and its greatest value in each
MOST_BANDS = 3  # more would blur
GUIDE: Style = {"color": "0.35", "linewidth": 0.6}
ITERATION = "Iteration $k$"
_HEADROOM = {"log": 1e4, "linear": 2.0}  # over the first value; a diverging curve leaves the plot

History = tuple[Vector, Vector]  # of one solve: what each iterate had cost, and its value


@dataclass(frozen=True)
class Drawn:
    """One problem's curves, ready to be plotted."""

    case: Case
    name: str  # for files
    title: str
    curves: dict[Variant, dict[Draw, Curve]]
    samples: dict[Variant, Sample]
    styles: dict[Variant, Style]
    uses_least_f: bool  # in place of f*

    @property
    def starts(self) -> list[Outcome]:
        return [start for sample in self.samples.values() for start in sample.starts.values()]

    @property
    def counted(self) -> list[bool]:
        """For each solve, whether it recorded its evaluations and its time as it went."""
        return [c.evaluations is not None for found in self.curves.values() for c in found.values()]

    @property
    def work(self) -> Measure:
        """What the problem's evaluations are."""
        return MATVECS if all(MATVECS.key in start.values for start in self.starts) else EVALUATIONS


@dataclass(frozen=True)
class Quantity:
    """Something that falls to zero as a solve converges."""

    stop: str  # its name under stop=
    subject: str  # in a caption
    label: str
    relative_label: str  # of its value over its first
    of: Callable[[Curve], Vector | None]


GRADIENT = Quantity(
    "gradient", "the gradient", "‖$g_k$‖", "‖$g_k$‖ / ‖$g_0$‖", lambda c: c.gradient_norms
)
GAP = Quantity("f", "f", "$f_k - f^*$", "$(f_k - f^*) / (f_0 - f^*)$", lambda c: c.f)
ERROR = Quantity("error", "x", "‖$x_k - x^*$‖", "‖$x_k - x^*$‖ / ‖$x_0 - x^*$‖", lambda c: c.error)


@dataclass(frozen=True)
class _Chart:
    """What one plot shows."""

    quantity: Quantity
    against: Measure
    least: bool  # so far, or else the raw curve
    relative: bool

    def values(self, curve: Curve) -> Vector:
        values = self.quantity.of(curve)
        assert values is not None
        values = over_first(values) if self.relative else values
        return least_so_far(values) if self.least else values


def convergence_plots(drawn: Drawn, house: HouseStyle) -> list[Plot]:
    """Of each quantity that was recorded, the most telling plot first.

    A budget is judged by its last iterate, so there the usual curve is the raw one, as it is.
    """
    case, curves = drawn.case, [c for found in drawn.curves.values() for c in found.values()]
    recorded = [q for q in (GRADIENT, GAP, ERROR) if any(q.of(c) is not None for c in curves)]
    recorded.sort(key=lambda quantity: quantity.stop != ("f" if case.is_budget else case.stop))
    usual = _usual_axes(drawn)
    if case.is_budget:
        pairs = [*product(recorded[:1], usual), *product(recorded[1:], usual[:1])]
    else:
        pairs = [*product([GRADIENT], usual[:-1]), *product(recorded, [ITERATIONS])]
    if house.against:
        named = {"iterations": ITERATIONS, "evaluations": drawn.work, "time": SECONDS}
        pairs = [*product(recorded, (named[name] for name in house.against))]
    kinds = house.curve or ["raw" if case.is_budget else "least"]
    relative = not case.is_budget if house.relative is None else house.relative
    charts = [_Chart(*pair, kind == "least", relative) for pair in pairs for kind in kinds]
    return [_plot(drawn, chart, house) for chart in charts]


def _usual_axes(drawn: Drawn) -> list[Measure]:
    """First the unit of the budget or of the ranking. With a tolerance, iterations are last."""
    axes = [drawn.work] if any(drawn.counted) else []
    axes += [SECONDS, ITERATIONS] if all(drawn.counted) else [ITERATIONS]
    return list(dict.fromkeys([_budget_unit(drawn), *axes])) if drawn.case.is_budget else axes


def _budget_unit(drawn: Drawn) -> Measure:
    if drawn.case.get("max_evaluations") is not None:
        return drawn.work
    return SECONDS if drawn.case.get("max_iter") is None else ITERATIONS


def peaks(values: Vector, logarithmic: bool = False) -> NDArray[np.int64]:
    """The steps that give a curve its outline: its ends, and the extremes of each strip."""
    if len(values) <= 2 * STRIPS:
        return np.arange(len(values))
    spacing = np.geomspace if logarithmic else np.linspace
    edges = np.unique(spacing(1, len(values), STRIPS).round().astype(np.int64))
    strips = list(zip(edges, np.split(values, edges)[1:-1], strict=False))
    extremes = [first + at for first, strip in strips for at in (strip.argmin(), strip.argmax())]
    return np.unique([0, *extremes, len(values) - 1])


def cost_axis(
    axes: Axes, last: float, logarithmic: bool = False, room: int = 6, first: float = 1
) -> None:
    axes.set_xlim(first if logarithmic else 0, 1.03 * max(last, first))
    if logarithmic:
        axes.set_xscale("log")
        plain_log_ticks(axes.xaxis, room)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(room - 1, steps=[1, 2, 5, 10], integer=True))


def _histories(drawn: Drawn, chart: _Chart) -> dict[Variant, list[History]]:
    scale = 1e3 if chart.against is SECONDS else 1
    found = {
        method: [
            (
                scale * spent(curve, drawn.samples[method].starts[draw], chart.against),
                chart.values(curve),
            )
            for draw, curve in curves.items()
            if chart.quantity.of(curve) is not None
        ]
        for method, curves in drawn.curves.items()
    }
    return {method: own for method, own in found.items() if own}


def _tolerances(drawn: Drawn, chart: _Chart) -> list[float]:
    """Where each solve stops, in the units of the plot. Zero where something else stops it."""
    if chart.quantity.stop != drawn.case.stop:
        return [0.0]
    tol, atol = drawn.case.number("tol"), drawn.case.number("atol")
    recorded = (chart.quantity.of(c) for found in drawn.curves.values() for c in found.values())
    firsts = [values[0] for values in recorded if values is not None and 0 < values[0] < np.inf]
    shares = [min(1.0, max(tol, atol / first)) for first in firsts]
    return (shares if chart.relative else list(np.multiply(shares, firsts))) or [0.0]


def _is_logarithmic(drawn: Drawn, against: Measure, ends: Sequence[float]) -> bool:
    if drawn.case.is_budget:
        return against is not _budget_unit(drawn) and needs_log_axis(ends)
    return (against is not ITERATIONS and all(drawn.counted)) or needs_log_axis(ends)


def _quartiles(
    solves: list[History], first: float, logarithmic: bool, whole: bool
) -> tuple[Vector, NDArray[np.float64]]:
    """Costs along the axis, and the three quartiles of the values there."""
    if len(solves) == 1:
        [(costs, values)] = solves
        budgets = costs[peaks(values, logarithmic)]
    else:
        last = max(first, *(costs[-1] for costs, _ in solves))
        budgets = np.geomspace(first, last, POINTS) if logarithmic else np.linspace(0, last, POINTS)
        budgets = np.unique(budgets.round()) if whole else budgets
    budgets = budgets[budgets >= first] if logarithmic and budgets[-1] >= first else budgets
    rows = [held(costs, values, budgets) for costs, values in solves]
    return budgets, np.quantile(np.clip(rows, -1e300, 1e300), [0.25, 0.5, 0.75], axis=0)


def _plot(drawn: Drawn, chart: _Chart, house: HouseStyle) -> Plot:
    histories, tolerances = _histories(drawn, chart), _tolerances(drawn, chart)
    solves = [solve for own in histories.values() for solve in own]
    first = min((costs[costs > 0][0] for costs, _ in solves if costs[-1] > 0), default=1.0)
    ends = [max(first, *(costs[-1] for costs, _ in own)) for own in histories.values()]
    log_x = house.x_scale == "log" if house.x_scale else _is_logarithmic(drawn, chart.against, ends)
    y_scale, tolerance = house.y_scale or "log", float(np.median(tolerances))
    quartiles = {
        method: _quartiles(own, first, log_x, whole=chart.against is not SECONDS)
        for method, own in histories.items()
    }
    top = _HEADROOM[y_scale] * max((v[0] for _, v in solves if 0 < v[0] < 1e290), default=1.0)
    foot = min(rows[rows > 0].min(initial=top) for _, rows in quartiles.values()) / 3
    floor = tolerance or (foot if y_scale == "log" else -np.inf)
    several = len(solves) > len(histories)
    bands = several and len(histories) <= MOST_BANDS

    figure = new_figure()
    axes = figure.add_subplot(yscale=y_scale)
    lines, last = {}, first
    for index, (method, (budgets, rows)) in enumerate(quartiles.items()):
        low, middle, high = np.clip(rows, floor, 100 * top)
        stops = sorted(costs[-1] for costs, _ in histories[method])
        half_ended = int(np.searchsorted(budgets, stops[len(stops) // 2]))
        end = min(half_ended, _reaching(middle, tolerance)) + 1
        last = max(last, budgets[_reaching(high, tolerance) if bands else end - 1])
        style = drawn.styles[method]
        if bands:
            axes.fill_between(budgets, low, high, color=style["color"], alpha=0.15, linewidth=0)
        if chart.least and chart.against is not ITERATIONS:
            style = style | {"drawstyle": "steps-post"}
        style = style | {"markevery": staggered(index, len(histories))}
        if _is_jagged(middle):  # thin and underneath, or it would hide the others
            every = tuple(max(1, round(share * end)) for share in style["markevery"])
            style |= {"linewidth": 0.5, "zorder": 1.9, "markevery": every}
        (lines[method],) = axes.plot(budgets[:end], middle[:end], **style)
    if tolerance:
        axes.axhline(tolerance, **GUIDE)
    cost_axis(axes, last, log_x, first=first)

    caption = (
        f"Convergence of {chart.quantity.subject} on {drawn.title} against {chart.against.noun}"
    )
    caption += ": the median over the starts" if several else ""
    caption += ", with a band between the quartiles." if bands else "."
    if tolerance:
        alike = min(tolerances) == max(tolerances)
        caption += f" The thin line is the {'' if alike else 'median '}tolerance."
    if axes.dataLim.y1 > top:
        lowest = axes.dataLim.y0
        axes.set_ylim(lowest / 2 if y_scale == "log" else min(0, lowest), top)
        caption += " Some curves rise beyond the plot."
    if floor == foot and axes.dataLim.y0 <= foot:
        axes.set_ylim(bottom=foot)
        caption += " A curve touches the axis where it is 0 or less."
    if chart.quantity is GAP and any(SUBGRADIENT_ERROR in start.values for start in drawn.starts):
        caption += " f includes any proximal term."
    if chart.quantity is GAP and drawn.uses_least_f:
        caption += f" {LEAST_F_NOTE}"
    if chart.against is not ITERATIONS and not all(drawn.counted):
        caption += " A rule's total is spread evenly over its iterations."
    _label(axes, chart, drawn.uses_least_f)
    add_legend(figure, lines)
    return Plot(f"{_stem(chart, house)}-{drawn.name}", caption, figure, drawn.title)


def _is_jagged(values: Vector) -> bool:
    """Whether its logarithm goes up and down by several times its range."""
    logs = np.log(values[values > 0])
    return len(logs) > 1 and bool(abs(np.diff(logs)).sum() > 5 * np.ptp(logs))


def _reaching(values: Vector, tolerance: float) -> int:
    """The first place at which the tolerance is met, or else the last."""
    met = np.flatnonzero(values <= tolerance)
    return int(met[0]) if tolerance and len(met) else len(values) - 1


def _label(axes: Axes, chart: _Chart, uses_least_f: bool) -> None:
    label = chart.quantity.relative_label if chart.relative else chart.quantity.label
    label = label.replace("f^*", r"f_\mathrm{least}") if uses_least_f else label
    named = {ITERATIONS: ITERATION, SECONDS: "Time in milliseconds"}
    axes.set_xlabel(named.get(chart.against, chart.against.heading))
    axes.set_ylabel(f"Least {label}" if chart.least else label)
    if axes.get_yscale() == "log":
        power_ticks(axes.yaxis)


def _stem(chart: _Chart, house: HouseStyle) -> str:
    """Such as convergence, f or raw_f_time. With a hyphen it could pass for a problem's name."""
    words = ["raw"] if len(house.curve) > 1 and not chart.least else []
    named = [] if chart.quantity is GRADIENT else [chart.quantity.stop]
    if chart.against is not ITERATIONS:
        named.append("time" if chart.against is SECONDS else EVALUATIONS.key)
    return "_".join(words + (named or ["convergence"]))
