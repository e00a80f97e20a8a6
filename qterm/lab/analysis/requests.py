"""The keys with which a user asks for a plot or a table, and what they choose by default."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from qterm.errors import InputError
from qterm.lab.analysis.charts import Axis, Chart, Limits, profile_chart, setting_chart, with_fits
from qterm.lab.analysis.curves import (
    GAP,
    STEPSIZE,
    CurvePlan,
    CurveReader,
    Curves,
    curve_chart,
    quantities_in,
    usual_cost,
)
from qterm.lab.analysis.pivot import (
    METHOD,
    PROBLEM,
    Pivot,
    Setting,
    numeric_sweeps,
    selected,
    setting_named,
)
from qterm.lab.analysis.results import Results, is_number, is_written
from qterm.lab.analysis.style import FLAG, SCALE, HouseStyle, Reader, choice, read_keys, text
from qterm.lab.analysis.wording import listed, plain_value
from qterm.lab.model.config import flatten
from qterm.lab.model.goals import TOLERANCE
from qterm.lab.model.measures import MEASURES, Measure
from qterm.support.progress import log

MOST_PANELS = 100
_MANY_PROBLEMS = 24  # on more, the usual picture is a profile


@dataclass(frozen=True)
class Request:
    """What a user asked of a plot or a table. A key that was not given is None or empty."""

    y: str | None = None
    x: str | None = None
    lines: Sequence[str] | None = None
    panels: Sequence[str] | None = None
    rows: Sequence[str] | None = None
    columns: Sequence[str] | None = None
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    pool: Sequence[str] = ()
    best_over: Sequence[str] = ()
    baseline: str | None = None
    kind: str | None = None
    fit: bool = False
    x_scale: str | None = None
    y_scale: str | None = None
    x_limits: Limits | None = None
    y_limits: Limits | None = None
    x_label: str | None = None
    y_label: str | None = None
    title: str = ""
    caption: str = ""

    def __post_init__(self) -> None:
        for name in "xy":
            if any(end is not None and end <= 0 for end in getattr(self, f"{name}_limits") or ()):
                if getattr(self, f"{name}_scale") == "log":
                    raise InputError(f"With {name}_scale=log, the {name}_limits must be positive.")
                object.__setattr__(self, f"{name}_scale", "linear")

    def select(self, whole: Results) -> Results:
        """Return the part of the results that `where` keeps."""
        where, results = dict(self.where), whole
        for key in where.keys() & {"seed", "starts"}:  # as these are pooled, they choose jobs
            wanted, found = (
                where.pop(key),
                [(run, getattr(run.config, key)) for run in results.runs],
            )
            if not (runs := [run for run, v in found if any(is_written(v, t) for t in wanted)]):
                values = listed(str(value) for _, value in found)
                raise InputError(f"where selects no job with that {key}: there are {values}.")
            results = Results(runs, replace(whole.style, is_shared=True))
        if not (results := selected(results, where)).samples:
            raise InputError("The selection is empty: this sweep has no job that has ended.")
        return results

    def measure(self, results: Results) -> Measure:
        return results.measure_named(self.y, "y") if self.y else results.measure

    def pivot(
        self, results: Results, by: Measure, x: Setting | None = None, pool: Sequence[Setting] = ()
    ) -> Pivot:
        """Arrange the results. `by` decides which variant is best, if a goal leaves it open."""

        def named(role: str) -> list[Setting] | None:
            keys = getattr(self, role)
            return None if keys is None else [setting_named(results, key, role) for key in keys]

        outer = named("panels" if self.rows is None else "rows")
        pool = [*(named("pool") or ()), *(s for s in pool if s not in (outer or ()))]
        return Pivot(
            results,
            outer,
            named("lines" if self.columns is None else "columns"),
            x=x,
            pool=list(dict.fromkeys(pool)),
            best_over=named("best_over") or (),
            best_by=results.goal.measure(by) if by.is_cost else by,
            baseline=self.baseline,
            hides_baseline=not any(key.startswith("method") for key in self.lines or ["method"]),
        )

    def chart(self, results: Results, style: HouseStyle, read: CurveReader) -> Chart:
        """Compute the numbers of the plot."""
        x = self._x(results)
        if x is None:
            cost = self.measure(results)
            self._refuse("kind=profile", "x", "baseline", "fit")
            found = profile_chart(self.pivot(results, cost, pool=[PROBLEM]), cost)
            if not found:
                raise InputError("There is no profile, as no instance that all met was solved.")
        elif isinstance(x, Setting):
            measure = self.measure(results)
            found = setting_chart(self._bounded(self.pivot(results, measure, x)), measure)
            if not found.x.values:
                raise InputError(f"x={x.key} is not set in any job of this selection.")
        else:
            pivot, plan = self._bounded(self.pivot(results, x)), self._plan(results, x, style)
            curves = Curves(pivot.results, read)
            found = curve_chart(pivot, curves, plan)
            if curves.lost:
                log.warning(
                    f"The curves of {len(curves.lost)} runs could not be read: {curves.lost[0]}"
                )
            if not found:
                raise InputError(f"No solve of this selection recorded {plan.quantity.key}.")
        found = with_fits(found) if self.fit else found
        return replace(
            found,
            x=_adjusted("x", found.x, self.x_label, self.x_scale, self.x_limits),
            y=_adjusted("y", found.y, self.y_label, self.y_scale, self.y_limits),
            title=self.title,
        )

    def check(self, results: Results, style: HouseStyle, is_plot: bool) -> None:
        """Refuse what cannot suit these jobs, whose solves are stand-ins that have no curves."""
        if not is_plot:
            self.pivot(results, self.measure(results))
        elif isinstance(x := self._x(results), Measure):
            self._plan(results, x, style)
            self._bounded(self.pivot(results, x))
        else:
            self.chart(results, style, lambda run_id: [])

    def _x(self, results: Results) -> Setting | Measure | None:
        """Return what goes on the x axis: a setting, a cost, or None for a profile."""
        if self.kind == "profile":
            return None
        if self.x and (self.x in MEASURES or "+" in self.x or "*" in self.x):
            return results.counted_in(self.x, "x").cost
        if self.x:
            return setting_named(results, self.x, "x")
        given = {*(self.lines or ()), *(self.panels or ()), *self.pool, *self.best_over}
        swept = [setting for setting in numeric_sweeps(results) if setting.key not in given]
        curves = [quantity.key for quantity in (*quantities_in(results), STEPSIZE)]
        if self.y in ("gradient", STEPSIZE.key):
            return usual_cost(results)
        if swept:
            return swept[0]
        if self == Request() and len(results.cases) > _MANY_PROBLEMS and results.goal is TOLERANCE:
            return None
        if self.y in (None, *curves) and not self.baseline:
            return usual_cost(results)
        return METHOD if PROBLEM.key in given else PROBLEM

    def _plan(self, results: Results, cost: Measure, style: HouseStyle) -> CurvePlan:
        """Plan a curve. One that is named is drawn as it is, unless the style says otherwise."""
        self._refuse("A curve", "baseline", "fit")
        known = {quantity.key: quantity for quantity in (*quantities_in(results), STEPSIZE)}
        quantity = known.get(GAP.key if self.y == "f" else self.y or next(iter(known)))
        if quantity is None:
            name = "f" if self.y == "f_gap" else self.y
            can_keep = name in ("f", "error") or (
                name not in MEASURES and name in [m.key for m in results.measures]
            )
            advice = f"; run the sweep with 'curves=[{name}]' to keep it" * can_keep
            raise InputError(
                f"y={self.y} is no curve of this sweep, which has {', '.join(known)}{advice}."
            )
        is_usual = self.y is None and results.goal.curve == "least"
        least = style.curve[0] == "least" if style.curve else is_usual
        relative = is_usual if style.relative is None else style.relative
        scales = self.x_scale or style.x_scale, self.y_scale or style.y_scale
        return CurvePlan(
            quantity, cost, least and quantity.falls, relative and quantity.falls, *scales
        )

    def _refuse(self, subject: str, *keys: str) -> None:
        if given := [key for key in keys if getattr(self, key)]:
            raise InputError(
                f"{subject} takes no {given[0]}: that is for a plot against a setting."
            )

    def _bounded(self, pivot: Pivot) -> Pivot:
        if (panels := len(pivot.outer_headings)) > MOST_PANELS:
            keys = ", ".join(setting.key for setting in pivot.outer)
            raise InputError(f"{keys} would make {panels} panels: choose with where, or use pool.")
        return pivot


def _adjusted(
    name: str, axis: Axis, label: str | None, scale: str | None, limits: Limits | None
) -> Axis:
    axis = replace(axis, label=axis.label if label is None else label, scale=scale or axis.scale)
    if axis.has_names and (scale or limits):
        raise InputError(
            f"{axis.label} is no number, so it takes no {name}_scale or {name}_limits."
        )
    if axis.scale == "log" and (unfit := [value for value in axis.numbers if value <= 0]):
        raise InputError(
            f"A logarithmic axis cannot show {plain_value(unfit[0])}: give {name}_scale=linear."
        )
    return replace(axis, limits=limits or axis.limits)


def names_in(value: object) -> list[str]:
    """Read a list of names, or the names with commas between them."""
    keys = value if isinstance(value, list | tuple) else text(value).strip("[]").split(",")
    return [key for key in (text(key).strip() for key in keys) if key]


def _where(value: object) -> dict[str, list[str]]:
    if not isinstance(value, Mapping):
        raise ValueError("keys with their values, such as {tol:1e-9,method.name:[alg1,bb1]}")
    found: dict[str, list[str]] = {}
    for key, own in value.items():
        if isinstance(own, Mapping):
            found |= {name: [str(v)] for name, v in flatten(own, f"{key}.").items()}
        else:
            found[str(key)] = [*map(str, own if isinstance(own, list | tuple | set) else [own])]
    if not all(found.values()):
        raise ValueError("at least one value for each key")
    return found


def _limits(value: object) -> Limits:
    ends = value if isinstance(value, list | tuple) else ()
    if len(ends) != 2 or not all(
        end is None or (is_number(end) and math.isfinite(end)) for end in ends
    ):
        raise ValueError("two numbers, either of which may be null, such as [1e-12,1]")
    if ends[0] is not None and ends[0] == ends[1]:
        raise ValueError("two different numbers")
    return ends[0], ends[1]


_SHARED: dict[str, Reader] = {
    "y": text,
    "where": _where,
    "pool": names_in,
    "best_over": names_in,
    "baseline": text,
    "caption": text,
}
TABLE_KEYS = _SHARED | {"rows": names_in, "columns": names_in}
PLOT_KEYS = {
    "x": text,
    **_SHARED,
    **dict.fromkeys(("lines", "panels"), names_in),
    "kind": choice("line", "profile"),
    "fit": FLAG,
    **dict.fromkeys(("x_scale", "y_scale"), SCALE),
    **dict.fromkeys(("x_limits", "y_limits"), _limits),
    **dict.fromkeys(("x_label", "y_label", "title"), text),
}


def read_request(given: object, keys: Mapping[str, Reader], owner: str) -> Request:
    return Request(**read_keys(given, keys, owner))  # type: ignore[arg-type]
