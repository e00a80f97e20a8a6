"""The numbers of a plot of what happened within solves, against what they had cost by then."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from qterm.errors import InputError
from qterm.lab.analysis.charts import Axis, Chart, Kind, Line, Panel, measure_label, scale_for
from qterm.lab.analysis.histories import (
    History,
    held,
    least_so_far,
    less_least_f,
    needs_log_axis,
    over_first,
    peaks,
    spent,
)
from qterm.lab.analysis.pivot import Heading, Pivot, Place
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.samples import Case, Draw, Variant
from qterm.lab.analysis.wording import LEAST_F_NOTE, MARKS
from qterm.lab.model.goals import BUDGET
from qterm.lab.model.measures import (
    EVALUATIONS,
    ITERATIONS,
    MATVECS,
    SECONDS,
    SUBGRADIENT_ERROR,
    Measure,
)
from qterm.lab.model.records import Curve
from qterm.support.arrays import Vector

CurveReader = Callable[[str], list[Curve]]  # by the id of a run

POINTS, RAW_POINTS = 300, 4000  # a curve that can rise needs more, or its peaks are missed
MOST_BANDS = 3  # more would blur
ITERATION = "Iteration $k$"
_HEADROOM = {"log": 1e4, "linear": 2.0}  # over the first value; a diverging curve leaves the plot


@dataclass(frozen=True)
class Quantity:
    """Something that has a value at each iterate."""

    key: str  # as y=
    stop: str  # as stop= and in curves=
    subject: str  # in a caption
    label: str
    relative_label: str  # of its value over its first
    of: Callable[[Curve], Vector | None]
    falls: bool = True  # to zero, as a solve converges


GRADIENT = Quantity(
    "gradient",
    "gradient",
    "the gradient",
    "‖$g_k$‖",
    "‖$g_k$‖ / ‖$g_0$‖",
    lambda c: c.gradient_norms,
)
GAP = Quantity("f_gap", "f", "f", "$f_k - f^*$", "$(f_k - f^*) / (f_0 - f^*)$", lambda c: c.f)
ERROR = Quantity(
    "error", "error", "x", "‖$x_k - x^*$‖", "‖$x_k - x^*$‖ / ‖$x_0 - x^*$‖", lambda c: c.error
)
STEPSIZE = Quantity(
    "stepsize", "", "The stepsize", r"Stepsize $\alpha_k$", "", lambda c: c.stepsizes, falls=False
)


def quantities_in(results: Results, curves: Sequence[Curve] = ()) -> list[Quantity]:
    """Return what the jobs were asked to keep, or these curves hold, the most telling first."""
    kept = dict.fromkeys(name for run in results.runs for name in run.config.curves)
    found = [GRADIENT]
    found += [q for q in (GAP, ERROR) if q.stop in kept or any(q.of(c) is not None for c in curves)]
    found += [_users(name) for name in kept if name not in (GAP.stop, ERROR.stop)]
    first = GAP.stop if results.goal is BUDGET else results.cases[0].stop
    return sorted(found, key=lambda quantity: quantity.stop != first)


def _users(name: str) -> Quantity:
    return Quantity(name, name, name, name, "", lambda c: c.measures.get(name), falls=False)


def work_in(results: Results) -> Measure:
    """Return what an evaluation is on these problems."""
    solves = (start for run in results.runs for start in run.starts)
    return MATVECS if all(MATVECS.key in start.values for start in solves) else EVALUATIONS


def usual_cost(results: Results) -> Measure:
    """Return what curves are drawn against unasked: what a budget limits, or the ranking counts."""
    case = results.cases[0]
    if results.goal is not BUDGET:
        return results.cost
    if case.get("max_evaluations") is not None:
        return work_in(results)
    return SECONDS if case.get("max_iter") is None else ITERATIONS


@dataclass
class Curves:
    """Reads the curves of a table's solves when they are first needed, a case at a time."""

    results: Results
    read: CurveReader
    most_seeds: int | None = None
    lost: list[str] = field(default_factory=list)  # why some could not be read
    uses_least_f: bool = False  # in place of f*
    _found: dict[Case, dict[Variant, dict[Draw, Curve]]] = field(default_factory=dict)

    def on(self, case: Case) -> dict[Variant, dict[Draw, Curve]]:
        if case in self._found:
            return self._found[case]
        jobs, stored = [], []
        for method, sample in self.results.on(case).items():
            for run in [run for run in sample.runs if run.starts][: self.most_seeds]:
                try:
                    stored.append(self.read(run.id))
                    jobs.append((method, run))
                except (InputError, OSError, BadZipFile) as error:  # the others can be drawn
                    self.lost.append(str(error))
        stored, uses_least_f = less_least_f([run for _, run in jobs], stored)
        self.uses_least_f |= uses_least_f
        found = self._found[case] = {}
        for (method, run), own in zip(jobs, stored, strict=True):
            for index, curve in enumerate(own):
                if len(curve.gradient_norms):
                    found.setdefault(method, {})[run.config.seed, index] = curve
        return found

    def of(self, place: Place) -> dict[Draw, Curve]:
        return self.on(place.case).get(place.method, {})


@dataclass(frozen=True)
class CurvePlan:
    """What a chart of curves shows."""

    quantity: Quantity
    cost: Measure
    least: bool = False  # so far, or else each iterate's own value
    relative: bool = False  # to the first value
    x_scale: str | None = None
    y_scale: str | None = None

    def histories(self, place: Place, curves: Curves) -> list[History]:
        found = []
        for draw, curve in curves.of(place).items():
            values = self.quantity.of(curve)
            if values is not None and not np.isnan(values).all():
                values = over_first(values) if self.relative else values
                costs = spent(curve, place.sample.starts[draw], self.cost)[: len(values)]
                found.append((costs, least_so_far(values) if self.least else values))
        return found


def curve_chart(pivot: Pivot, curves: Curves, plan: CurvePlan) -> Chart | None:
    """Chart each line's median over the starts, or return None if no solve has the quantity."""
    quantity, cost, results = plan.quantity, plan.cost, pivot.results
    cells = {
        at[:2]: (places, histories)
        for at, places in pivot.cells.items()
        if all(histories := [plan.histories(place, curves) for place in places])
        and not pivot.lacks_a_problem(places)
    }
    if not cells:
        return None
    solves = {
        at: [solve for own in histories for solve in own] for at, (_, histories) in cells.items()
    }
    are_counted = all(
        c.evaluations is not None
        for places, _ in cells.values()
        for p in places
        for c in curves.of(p).values()
    )
    x_scale = plan.x_scale or _cost_scale(results, cost, solves, are_counted)
    sizes = (v for own in solves.values() for _, ys in own for v in (np.nanmin(ys), np.nanmax(ys)))
    y_scale = plan.y_scale or ("log" if quantity.falls else scale_for(filter(None, sizes)))
    panels = []
    for outer in pivot.outer_headings:
        if own := {i: cells[outer, i] for i in pivot.inner_headings if (outer, i) in cells}:
            panels.append(
                _panel(pivot, curves, replace(plan, x_scale=x_scale, y_scale=y_scale), outer, own)
            )

    lines = [line for panel in panels for line in panel.lines]
    where = f" on {panels[0].heading.label}" if len(panels) == 1 and panels[0].heading.label else ""
    caption = f"{'Convergence of ' * quantity.falls}{quantity.subject}{where} against {cost.noun}"
    if any(line.low is not None for line in lines):
        has_bands = len(pivot.inner_headings) <= MOST_BANDS
        caption += (
            ": the median over the starts" + ", with a band between the quartiles" * has_bands
        )
    notes = {
        "The thin line is the tolerance, or its median.": any(panel.guides for panel in panels),
        "Some curves rise beyond the plot.": any(
            (n.y > p.ceiling).any() for p in panels for n in p.lines
        ),
        "A curve touches the axis where it is 0 or less.": y_scale == "log"
        and any(
            (line.y <= 0).any() for panel in panels if not panel.guides for line in panel.lines
        ),
        "f includes any proximal term.": quantity is GAP
        and any(SUBGRADIENT_ERROR in start.values for run in results.runs for start in run.starts),
        LEAST_F_NOTE: quantity is GAP and curves.uses_least_f,
        "A rule's total is spread evenly over its iterations.": cost is not ITERATIONS
        and not are_counted,
        "A line is left out where its solves did not keep this curve.": len(cells)
        < len(pivot.cells),
    }
    caption = " ".join(
        [f"{caption}.{pivot.note}", *(note for note, holds in notes.items() if holds)]
    )
    label = quantity.relative_label if plan.relative else quantity.label
    label = label.replace("f^*", r"f_\mathrm{least}") if curves.uses_least_f else label
    x_label = ITERATION if cost is ITERATIONS else measure_label(cost)
    return Chart(
        Kind.STAIRS if plan.least and cost is not ITERATIONS else Kind.CURVES,
        Axis(x_label, x_scale, is_count=not cost.is_time, is_shared=False),
        Axis("Least " * plan.least + label, y_scale, is_shared=False),
        panels,
        pivot.inner_headings,
        caption,
        results.goal.fell_short,
    )


def _cost_scale(
    results: Results,
    cost: Measure,
    solves: dict[tuple[Heading, Heading], list[History]],
    are_counted: bool,
) -> str:
    ends: dict[Heading, list[float]] = {}
    for (outer, _), own in solves.items():
        ends.setdefault(outer, []).append(max(costs[-1] for costs, _ in own) or 1)
    is_uneven = any(map(needs_log_axis, ends.values()))
    if results.goal is BUDGET:
        return "log" if is_uneven and cost is not usual_cost(results) else "linear"
    return "log" if is_uneven or (cost is not ITERATIONS and are_counted) else "linear"


def _panel(
    pivot: Pivot,
    curves: Curves,
    plan: CurvePlan,
    heading: Heading,
    cells: dict[Heading, tuple[list[Place], list[list[History]]]],
) -> Panel:
    solves = [solve for _, histories in cells.values() for own in histories for solve in own]
    first = min((costs[costs > 0][0] for costs, _ in solves if costs[-1] > 0), default=1.0)
    tolerance = _tolerance([p for places, _ in cells.values() for p in places], curves, plan)
    lines = []
    for inner, (places, histories) in cells.items():
        own = [solve for found in histories for solve in found]
        x = _costs_to_draw(own, first, plan)
        rows = np.array([_quartiles(found, x) for found in histories])
        with np.errstate(divide="ignore", invalid="ignore"):
            low, y, high = rows[0] if len(rows) == 1 else np.exp(np.log(rows.clip(0)).mean(axis=0))
        kept = peaks(y) if len(own) > 1 else slice(None)
        x, low, y, high = x[kept], low[kept], y[kept], high[kept]
        half_ended = int(np.searchsorted(x, sorted(costs[-1] for costs, _ in own)[len(own) // 2]))
        end = min(half_ended, _reaching(y, tolerance))
        y[end + 1 :], shown = np.nan, slice(max(end, _reaching(high, tolerance)) + 1)
        signs = "".join(mark for mark in MARKS if any(mark in p.sample.marks for p in places))
        line = Line(
            inner,
            x[shown],
            y[shown],
            marks={end: signs} if signs else {},
            remark=pivot.choices(places),
        )
        lines.append(
            replace(line, low=low[shown], high=high[shown]) if len(own) > len(histories) else line
        )
    ceiling = max((values[0] for _, values in solves if 0 < values[0] < 1e290), default=1.0)
    ceiling *= _HEADROOM[plan.y_scale or "log"] if plan.quantity.falls else math.inf
    return Panel(heading, lines, [tolerance] if tolerance else [], tolerance or -math.inf, ceiling)


def _costs_to_draw(solves: list[History], first: float, plan: CurvePlan) -> Vector:
    is_log = plan.x_scale == "log"
    if len(solves) == 1:
        [(costs, values)] = solves
        x = np.unique(costs[peaks(values, is_log)])
    else:
        last = max(first, *(costs[-1] for costs, _ in solves))
        points = POINTS if plan.least else RAW_POINTS
        x = np.geomspace(first, last, points) if is_log else np.linspace(0, last, points)
        is_whole = not plan.cost.is_time and all(weight % 1 == 0 for weight, _ in plan.cost.terms)
        x = np.unique(x.round()) if is_whole else x
    return x[x >= first] if is_log and x[-1] >= first else x


def _quartiles(solves: list[History], x: Vector) -> NDArray[np.float64]:
    rows = np.clip([held(costs, values, x) for costs, values in solves], -1e300, 1e300)
    return np.quantile(rows, [0.25, 0.5, 0.75], axis=0)


def _tolerance(places: Sequence[Place], curves: Curves, plan: CurvePlan) -> float:
    """Return where the solves stop, in the units of the plot, or 0 if something else stops them."""
    case = places[0].case
    if plan.quantity.stop != case.stop or any(place.case != case for place in places):
        return 0.0
    recorded = (plan.quantity.of(curve) for place in places for curve in curves.of(place).values())
    firsts = [values[0] for values in recorded if values is not None and 0 < values[0] < np.inf]
    shares = [min(1.0, max(case.number("tol"), case.number("atol") / first)) for first in firsts]
    return (
        float(np.median(shares if plan.relative else np.multiply(shares, firsts)))
        if firsts
        else 0.0
    )


def _reaching(values: Vector, tolerance: float) -> int:
    """Return the first place at which the tolerance is met, or else the last."""
    met = np.flatnonzero(values <= tolerance)
    return int(met[0]) if tolerance and len(met) else len(values) - 1
