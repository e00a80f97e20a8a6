"""The numbers of a plot, apart from how it is drawn: against a setting, or as a profile."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from qterm.errors import InputError
from qterm.lab.analysis.pivot import Heading, Pivot, Place
from qterm.lab.analysis.results import in_order, is_number
from qterm.lab.analysis.samples import Case, Sample, matched
from qterm.lab.analysis.statistics import power_law
from qterm.lab.analysis.wording import LEAST_F_NOTE, SHARED, symbol
from qterm.lab.model.measures import F_GAP, Measure
from qterm.method.base import over_L
from qterm.support.arrays import Vector
from qterm.support.parameters import Value
from qterm.support.progress import count

Limits = tuple[float | None, float | None]
PROFILE_POINTS = 400


class Kind(Enum):
    """How the lines of a chart are drawn."""

    POINTS = auto()  # a marker with an interval at each value of a setting
    CURVES = auto()  # with a band, if there are few
    STAIRS = auto()  # likewise, but each value holds until the next
    JAGGED = auto()  # thin and solid, as each step of one solve differs from the last


@dataclass(frozen=True)
class Line:
    """The numbers of one line in one panel. Where `y` is NaN, it has no point."""

    heading: Heading
    x: Vector
    y: Vector
    low: Vector | None = None
    high: Vector | None = None
    marks: dict[int, str] = field(default_factory=dict)  # by the index of a point
    remark: str = ""  # for the legend, such as its slope
    fitted: Vector | None = None
    is_level: bool = False  # it does not have the setting on the x axis


@dataclass(frozen=True)
class Panel:
    """One pair of axes. Values beyond its floor or ceiling are drawn there, or not at all."""

    heading: Heading
    lines: list[Line]
    guides: Sequence[float] = ()  # levels, such as the tolerance
    floor: float = -math.inf
    ceiling: float = math.inf


@dataclass(frozen=True)
class Axis:
    """An axis. In its label, what stands between dollar signs is mathematics."""

    label: str
    scale: str = "linear"
    limits: Limits = (None, None)
    values: Sequence[Value] = ()  # of a setting. If they are no numbers, x is an index into them
    is_count: bool = False
    is_shared: bool = True  # by all panels

    @property
    def numbers(self) -> list[float]:
        return [float(value) for value in self.values if isinstance(value, int | float)]

    @property
    def has_names(self) -> bool:
        return not all(map(is_number, self.values))


@dataclass(frozen=True)
class Chart:
    """All that a plot shows."""

    kind: Kind
    x: Axis
    y: Axis
    panels: list[Panel]
    legend: list[Heading]  # of its lines, in order
    caption: str
    fell_short: str = ""  # what is said of the starts that did not succeed
    title: str = ""

    def records(self) -> list[dict[str, Value]]:
        """Return the numbers that are drawn, a row for each point."""
        return [
            {
                "panel": panel.heading.key,
                "line": line.heading.key,
                "x": self.x.values[int(x)] if self.x.has_names else float(x),
                "y": float(line.y[index]),
                "low": None if line.low is None else float(line.low[index]),
                "high": None if line.high is None else float(line.high[index]),
            }
            for panel in self.panels
            for line in panel.lines
            for index, x in enumerate(line.x)
            if not math.isnan(line.y[index]) or (self.kind is Kind.POINTS and index in line.marks)
        ]


def as_text(text: str) -> str:
    """Keep a user's words from being read as mathematics in the label of an axis."""
    return text.replace("$", r"\$")


def measure_label(measure: Measure, uses_least_f: bool = False) -> str:
    if measure is F_GAP:
        return r"$f - f_\mathrm{least}$" if uses_least_f else "$f - f^*$"
    return measure.heading + " in seconds" * measure.is_time


def scale_for(values: Iterable[float]) -> str:
    """Choose a logarithmic scale where the values span decades."""
    finite = [value for value in values if math.isfinite(value)]
    return "log" if finite and 0 < 20 * min(finite) <= max(finite) else "linear"


def setting_chart(pivot: Pivot, measure: Measure) -> Chart:
    """Chart a measure against the setting `pivot.x`. A method that lacks the setting is level."""
    assert pivot.x
    results, baseline, name = pivot.results, pivot.baseline, symbol(pivot.x.name)
    values = in_order(x for _, _, x in pivot.cells if x is not None)
    x_axis = Axis(as_text(name), values=values)
    if values and all(map(over_L, values)):
        values.sort(key=lambda value: over_L(value) or 0)
        x_axis = Axis(f"{x_axis.label} × L", values=[*map(over_L, values)])
    positions = np.array(range(len(values)) if x_axis.has_names else x_axis.values, dtype=float)
    panels = []
    for outer in pivot.outer_headings:
        lines = []
        for inner in pivot.inner_headings:
            cells = [pivot.cells.get((outer, inner, x)) for x in values]
            is_level = not any(cells)
            cells = [pivot.cells.get((outer, inner, None))] * len(cells) if is_level else cells
            if any(cells):
                line = _line(pivot, inner, positions, cells, measure)
                lines.append(replace(line, is_level=is_level))
        panels.append(Panel(outer, lines, guides=[1.0] if baseline else []))
    ys = [y for panel in panels for line in panel.lines for y in line.y]
    label, subject = measure_label(measure, results.uses_least_f), measure.heading
    detail = f"the {measure.average} over the starts"
    if baseline:
        subject += f" relative to {pivot.baseline_label}"
        label, detail = as_text(subject), "the geometric mean of the paired ratios"
    ends = [line.low for panel in panels for line in panel.lines if line.low is not None]
    detail += ", with its 95% interval" * any(np.isfinite(low).any() for low in ends)
    caption = f"{subject} against {name}: {detail}."
    caption += pivot.note + f" {LEAST_F_NOTE}" * (measure is F_GAP and results.uses_least_f)
    if any(x is None and (o, i, v) in pivot.cells for o, i, x in pivot.cells for v in values):
        caption += f" Jobs in which {name} is not set are left out."
    if any(map(pivot.lacks_a_problem, pivot.cells.values())):
        caption += " A point is left out unless its method ran on all its problems."
    y_scale = "log" if baseline else scale_for(y for y in ys if y or measure is not F_GAP)
    x_scale = "linear" if x_axis.has_names else scale_for(filter(None, positions))
    return Chart(
        Kind.POINTS,
        replace(x_axis, scale="symlog" if x_scale == "log" and 0 in positions else x_scale),
        Axis(label, y_scale, is_shared=y_scale == "log" and measure is not F_GAP),
        panels,
        pivot.inner_headings,
        caption,
        results.goal.fell_short,
    )


def _line(
    pivot: Pivot,
    heading: Heading,
    positions: Vector,
    cells: Sequence[list[Place] | None],
    measure: Measure,
) -> Line:
    found = [places for places in cells if places]
    estimates = [pivot.estimate(places, measure) for places in found]
    y, low, high = np.array([estimate[:3] for estimate in estimates]).T
    marks = {i: signs for i, e in enumerate(estimates) if (signs := e.marks.replace(SHARED, ""))}
    remark = pivot.choices(place for places in found for place in places)
    return Line(heading, positions[[bool(places) for places in cells]], y, low, high, marks, remark)


def with_fits(chart: Chart) -> Chart:
    """Fit a power law to each line, through the points at which every start succeeded."""
    if chart.kind is not Kind.POINTS or chart.x.has_names or min(chart.x.numbers) <= 0:
        raise InputError(
            "fit=true needs a setting with positive values as x, such as problem.kappa."
        )

    def fitted(line: Line) -> Line:
        usable = [i for i, y in enumerate(line.y) if 0 < y < math.inf and i not in line.marks]
        if line.is_level:
            return line
        slope = "no slope"
        if len(usable) > 1:
            factor, exponent, half = power_law(line.x[usable], line.y[usable])
            slope = f"slope {exponent:.2f}" + ("" if math.isnan(half) else f" ± {half:.2f}")
            line = replace(line, fitted=factor * line.x**exponent)
        return replace(line, remark=", ".join(filter(None, [line.remark, slope])))

    return replace(
        chart,
        x=replace(chart.x, scale="log"),
        y=replace(chart.y, scale="log"),
        panels=[replace(panel, lines=[*map(fitted, panel.lines)]) for panel in chart.panels],
        caption=f"{chart.caption} Each line is a power law, fitted by least squares to the "
        "logarithms of the unmarked points. Its slope is the exponent, ± its 95% interval.",
    )


def profile_chart(pivot: Pivot, cost: Measure, is_relative: bool = True) -> Chart | None:
    """Chart the share of instances that each line solves within a cost, or a factor of the best.

    The first is a data profile, and the second Dolan and Moré's performance profile.
    """
    if not (cost.is_cost and pivot.results.goal.ranks_by(cost)):
        raise InputError("kind=profile needs a cost as y, and a sweep with a tolerance.")
    if unfit := [setting.key for setting in pivot.pool if setting.is_methods]:
        raise InputError(f"A profile pools problems, so it cannot pool {unfit[0]}.")
    if unfit := [setting.key for setting in pivot.inner if not setting.is_methods]:
        raise InputError(f"The lines of a profile are methods, so they cannot be {unfit[0]}.")
    tables, apart, unmet = {}, 0, 0
    for outer in pivot.outer_headings:
        lines = {
            i: pivot.cells[at]
            for i in pivot.inner_headings
            if (at := (outer, i, None)) in pivot.cells
        }
        by_case = defaultdict[Case, list[Sample]](list)
        for _, case, sample in (place for places in lines.values() for place in places):
            by_case[case].append(sample)
        met = [samples for samples in by_case.values() if len(samples) == len(lines)]
        costs = instance_costs(met, cost)
        apart += sum(len(matched(*samples)) for samples in met) - len(costs)
        unmet += len(by_case) - len(met)
        if np.isfinite(costs).any():
            tables[outer] = lines, performance_ratios(costs) if is_relative else costs
    if not tables:
        return None
    finite = np.concatenate([values[np.isfinite(values)] for _, values in tables.values()])
    if is_relative:
        limits = np.geomspace(1, max(1.1, finite.max() ** 1.04), PROFILE_POINTS)
    else:
        limits = np.geomspace(max(finite.min() / 1.2, 0.5), 1.2 * finite.max(), PROFILE_POINTS)
    panels = [
        Panel(
            outer,
            [
                Line(
                    inner,
                    limits,
                    (own[:, None] <= limits).mean(axis=0),
                    remark=pivot.choices(places),
                )
                for (inner, places), own in zip(lines.items(), values.T, strict=True)
            ],
        )
        for outer, (lines, values) in tables.items()
    ]
    instances = count(sum(len(values) for _, values in tables.values()), "instance")
    label = f"Factor over the best method's {cost.noun}" if is_relative else cost.heading
    caption = (
        f"Dolan–Moré performance profile by {cost.noun}, over {instances}: the share that each "
        "method solves within a factor of the best. Higher is better, and a start that did not "
        "converge is never solved."
        if is_relative
        else f"Data profile over {instances}: the share that each method solves within a budget "
        f"of {cost.noun}."
    )
    left_out = [f"{count(apart, 'instance')} with different minima"] * bool(apart)
    left_out += [f"{count(unmet, 'problem')} that not every method ran on"] * bool(unmet)
    caption += f" It leaves out {' and '.join(left_out)}." if left_out else ""
    if cost.is_time and any(sample.shared for sample in pivot.results.samples.values()):
        caption += " Some of these times are shared among starts that ran in lockstep."
    x, y = Axis(label, "log", (limits[0], limits[-1])), Axis("Share solved", limits=(-0.02, 1.02))
    return Chart(Kind.STAIRS, x, y, panels, pivot.inner_headings, caption)


def instance_costs(cases: Iterable[Sequence[Sample]], cost: Measure) -> NDArray[np.float64]:
    """Return costs[instance, method] from each case's samples, infinite where it is unsolved.

    An instance on which methods ended at different minima has no costs that can be compared.
    """
    rows = []
    for samples in cases:
        costs = [sample.values(cost) for sample in samples]
        for draws in matched(*samples).values():
            if not any(draw in sample.higher for draw, sample in zip(draws, samples, strict=True)):
                rows.append([own.get(d, math.inf) for d, own in zip(draws, costs, strict=True)])
    return np.array(rows, dtype=float)


def performance_ratios(costs: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return Dolan and Moré's ratios for costs[instance, method], where infinity means unsolved."""
    costs = np.where(costs == 0, 1.0, costs)
    best = costs.min(axis=1, keepdims=True)
    return costs / np.where(np.isfinite(best), best, 1.0)
