"""The report's plots of what happened within the solves, problem by problem."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from qterm.lab.analysis.charts import Axis, Chart, Kind, Line, Panel
from qterm.lab.analysis.curves import (
    GRADIENT,
    ITERATION,
    STEPSIZE,
    CurvePlan,
    CurveReader,
    Curves,
    curve_chart,
    quantities_in,
    usual_cost,
    work_in,
)
from qterm.lab.analysis.histories import needs_log_axis, peaks
from qterm.lab.analysis.pivot import METHOD, Heading, Pivot
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.samples import Case, Variant
from qterm.lab.analysis.style import HouseStyle
from qterm.lab.analysis.wording import file_name, listed, plain_value
from qterm.lab.model.goals import BUDGET
from qterm.lab.model.measures import EVALUATIONS, ITERATIONS, SECONDS, Measure
from qterm.lab.model.records import Curve
from qterm.support.arrays import Vector

MOST_PROBLEMS = 16
MOST_PANELS = 24  # of the plots of one start, which have a panel for each method
MOST_SEEDS = 10
MOST_OVERLAID = 3  # more jagged lines would hide each other, so each gets a panel
FAR = 100  # a factor beyond nearly all the other steps

Charts = dict[str, Chart]  # by the names of their files


@dataclass(frozen=True)
class ProblemCharts:
    """The charts of one problem, over all its starts and of a single one."""

    case: Case
    convergence: Charts
    one_start: Charts
    lost: list[str]  # why curves could not be read


def problems_to_draw(results: Results) -> list[Case]:
    """Return each problem at its tightest tolerance, whose curves hold those of the looser ones."""
    chosen: dict[Case, Case] = {}
    for case in results.cases:
        problem = Case(case.name, tuple(s for s in case.settings if s[0] != "tol"))
        if problem not in chosen or case.number("tol") < chosen[problem].number("tol"):
            chosen[problem] = case
    return list(chosen.values())


def spread_out(cases: list[Case], most: int) -> list[Case]:
    if len(cases) <= most:
        return cases
    return [cases[int((index + 0.5) * len(cases) / most)] for index in range(most)]


def problem_charts(
    results: Results, cases: list[Case], detailed: list[Case], read: CurveReader, style: HouseStyle
) -> Iterator[ProblemCharts]:
    """Chart each of the cases, and one start of those that are `detailed`."""
    names = _file_names(results)
    for case in cases:
        part = results.where(lambda _, other: other == case)  # noqa: B023
        pivot, curves = Pivot(part), Curves(part, read, MOST_SEEDS)
        convergence, one_start = {}, {}
        if found := curves.on(case):
            for plan in _plans(part, [c for own in found.values() for c in own.values()], style):
                if chart := curve_chart(pivot, curves, plan):
                    convergence[f"{_stem(plan, style)}-{names[case]}"] = chart
            if case in detailed:
                one_start = {f"{k}-{names[case]}": c for k, c in _one_start(pivot, curves).items()}
        yield ProblemCharts(case, convergence, one_start, curves.lost)


def _plans(part: Results, curves: list[Curve], style: HouseStyle) -> list[CurvePlan]:
    """Plan a chart of each quantity that was recorded, the most telling first.

    A budget is judged by its last iterate, so there the usual curve is the raw one, as it is.
    """
    recorded, counted = (
        quantities_in(part, curves),
        [curve.evaluations is not None for curve in curves],
    )
    work = part.cost if part.cost.terms or part.cost.key.endswith("_calls") else work_in(part)
    costs = [work] * any(counted) + [SECONDS] * all(counted) + [ITERATIONS]
    if part.goal is BUDGET:
        costs = list(dict.fromkeys([usual_cost(part), *costs]))
        pairs = [*product(recorded[:1], costs), *product(recorded[1:], costs[:1])]
    else:
        pairs = [*product([GRADIENT], costs[:-1]), *product(recorded, [ITERATIONS])]
    if style.against:
        named = {"iterations": ITERATIONS, "evaluations": work, "time": SECONDS}
        pairs = [*product(recorded, (named[name] for name in style.against))]
    relative = part.goal.curve == "least" if style.relative is None else style.relative
    kinds = style.curve or [part.goal.curve]
    plans = (
        CurvePlan(
            q, cost, kind == "least" and q.falls, relative and q.falls, style.x_scale, style.y_scale
        )
        for (q, cost), kind in product(pairs, kinds)
    )
    return list(dict.fromkeys(plans))


def _stem(plan: CurvePlan, style: HouseStyle) -> str:
    """Name a chart, as in convergence or raw_f_time. A hyphen could pass for a problem's."""
    words = ["raw"] if len(style.curve) > 1 and not plan.least else []
    named = [] if plan.quantity is GRADIENT else [plan.quantity.stop]
    words += [] if plan.quantity.falls else ["own"]
    return "_".join(words + (named + _cost_word(plan.cost) or ["convergence"]))


def _cost_word(cost: Measure) -> list[str]:
    return [] if cost is ITERATIONS else ["time" if cost is SECONDS else EVALUATIONS.key]


def _file_names(results: Results) -> dict[Case, str]:
    """Name each problem's files, as in set3-kappa1e6."""
    keys, taken, names = [key for key in results.varying if key != "tol"], set[str](), {}
    for case in problems_to_draw(results):
        settings = [
            f"{key}{'-' if key[-1].isdigit() else ''}{plain_value(case.get(key))}"
            for key in keys
            if case.get(key) is not None
        ]
        names[case] = file_name([case.name, *settings], taken)
    return names


def _one_start(pivot: Pivot, curves: Curves) -> Charts:
    """Chart the first start that the most methods met, step by step."""
    [case], [problem] = pivot.results.cases, pivot.outer_headings
    ((draw, _),) = Counter(d for own in curves.on(case).values() for d in own).most_common(1)
    solves = {_heading(method): own[draw] for method, own in curves.on(case).items() if draw in own}
    where = f"on {problem.label}, from one start."

    panels = [
        Panel(h, [Line(h, *_numbered(_drawable(c.gradient_norms)))]) for h, c in solves.items()
    ]
    if len(panels) <= MOST_OVERLAID:
        panels = [Panel(problem, [panel.lines[0] for panel in panels])]
    charts = {"gradient": _jagged(panels, GRADIENT.label, f"The gradient's norm ‖g‖ {where}")}
    if stepping := {h: curve for h, curve in solves.items() if _are_steps(curve.stepsizes).any()}:
        lacking = listed(heading.label for heading in solves if heading not in stepping)
        note = f" There are none for {lacking}." if lacking else ""
        charts["stepsizes"] = _stepsize_chart(stepping, f"Stepsizes {where}{note}")
    panels = []
    for method, sample in pivot.results.on(case).items():
        curve, ranks = solves.get(_heading(method)), sample.runs[0].config.components
        if curve and curve.components is not None:
            columns = zip(ranks, abs(curve.components).T, strict=False)
            panels.append(
                Panel(_heading(method), [Line(_rank(r), *_numbered(g)) for r, g in columns])
            )
    if panels:
        caption = f"The size of the gradient along the eigenvectors of chosen eigenvalues {where}"
        charts["components"] = _jagged(panels, "Component of $g_k$", caption)
    return charts


def _stepsize_chart(solves: Mapping[Heading, Curve], caption: str) -> Chart:
    alike = len({h.variant.precond for h in solves}) == 1  # a preconditioner sets the scale
    spans, panels = {heading: _usual_span(curve) for heading, curve in solves.items()}, []
    for heading, curve in solves.items():
        lows, highs = zip(*(spans.values() if alike else [spans[heading]]), strict=True)
        line = Line(heading, *_numbered(curve.stepsizes, first=1))  # as a logarithmic axis needs
        guides = [1 / eigenvalue for eigenvalue in curve.spectrum or ()]
        panels.append(Panel(heading, [line], guides, min(lows), max(highs)))
    if any(panel.guides for panel in panels):
        caption += " The thin lines are at 1/λ₁, above, and 1/λₙ."
    if any(((p.lines[0].y < p.floor) | (p.lines[0].y > p.ceiling)).any() for p in panels):
        caption += " A black triangle is a step far beyond the scale."
    chart = _jagged(panels, STEPSIZE.label, caption)
    return replace(chart, y=replace(chart.y, is_shared=alike))


def _jagged(panels: list[Panel], label: str, caption: str) -> Chart:
    """Chart whole histories, each thinned to its outline."""
    lines = [line for panel in panels for line in panel.lines]
    is_log = needs_log_axis([max(1, line.x[-1]) for line in lines])

    def thinned(line: Line) -> Line:
        kept = peaks(line.y, is_log)
        return replace(line, x=line.x[kept], y=line.y[kept])

    return Chart(
        Kind.JAGGED,
        Axis(ITERATION, "log" if is_log else "linear", is_count=True),
        Axis(label, "log"),
        [replace(panel, lines=[*map(thinned, panel.lines)]) for panel in panels],
        list(dict.fromkeys(line.heading for line in lines)),
        caption,
    )


def _numbered(values: Vector, first: int = 0) -> tuple[Vector, Vector]:
    return np.arange(first, first + len(values), dtype=float), values


def _heading(method: Variant) -> Heading:
    return Heading(((METHOD, method),))


def _rank(rank: int) -> Heading:
    """Name an eigenvalue. Ranks count from 1, the least, or from -1, the greatest."""
    index = str(rank) if rank > 0 else "n" if rank == -1 else f"n{rank + 1}"
    return _heading(Variant(f"λ{index}", (), "none", formula=rf"\lambda_{{{index}}}"))


def _drawable(norms: Vector) -> Vector:
    """Cut off a solve that diverges, or it would flatten the others."""
    return np.where(norms <= 1e8 * norms[0], norms, np.nan) if norms[0] > 0 else norms * np.nan


def _usual_span(curve: Curve) -> tuple[float, float]:
    """Return the least and the greatest step, but for a few that would flatten all the others."""
    sizes = np.sort(curve.stepsizes[_are_steps(curve.stepsizes)])
    few = min(1 + len(sizes) // 50, (len(sizes) - 1) // 2)
    usual = sizes[(sizes >= sizes[few] / FAR) & (sizes <= sizes[-1 - few] * FAR)]
    bounds = [1 / eigenvalue for eigenvalue in curve.spectrum or ()]
    return min([usual[0], *bounds]), max([usual[-1], *bounds])


def _are_steps(sizes: Vector) -> NDArray[np.bool_]:
    """Tell which are stepsizes. A method that reports none has NaN."""
    return np.isfinite(sizes) & (sizes > 0)
