"""The one table of results, which every summary, table, plot and view is made from."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Self

from qterm.errors import InputError
from qterm.lab.analysis.samples import (
    Case,
    Sample,
    Unsolved,
    Variant,
    mark_higher_minima,
    places_of,
    with_gaps,
)
from qterm.lab.analysis.style import DEFAULT_STYLE, HouseStyle, Look
from qterm.lab.analysis.wording import listed, settings_text, telling_digits
from qterm.lab.model.goals import GOALS, TOLERANCE, Goal
from qterm.lab.model.measures import (
    EVALUATIONS,
    EVALUATIONS_OR_PRODUCTS,
    F_GAP,
    MATVECS,
    Measure,
    Shown,
    cost_named,
    measures_in,
    ranking_cost,
    rounding_of_f,
)
from qterm.lab.model.records import Run
from qterm.support.parameters import Value

_UNREMARKABLE = (("stop", "gradient"), ("stop", None), ("atol", 0))


class Results:
    """The runs of a sweep, arranged as a sample for each method on each case.

    Attributes:
        samples: By method and case.
        methods, cases: In the order in which they are shown.
        varying: The settings that tell the cases apart.
        cost: What effort is counted in.
        whole: The table that this one is a part of.
        looks: What the style asks of lines, by a method or its name.
    """

    def __init__(self, runs: Sequence[Run], style: HouseStyle = DEFAULT_STYLE) -> None:
        runs = with_gaps(runs)
        groups: dict[tuple[Variant, Case], list[Run]] = defaultdict(list)
        for run, place in zip(runs, places_of(runs), strict=True):
            groups[place].append(run)
        self.samples = {place: Sample(group) for place, group in groups.items()}
        self.methods = list(dict.fromkeys(method for method, _ in self.samples))
        for case in dict.fromkeys(case for _, case in self.samples if case.goal is TOLERANCE):
            mark_higher_minima(list(self.on(case).values()))
        self.style, self.whole = style, self
        self._restyle(style)
        cases = list(dict.fromkeys(case for _, case in self.samples))
        self.varying = _varying_settings(cases)
        self.cases = _in_nested_order(cases, self.varying)
        self.cost = ranking_cost([run.starts[0].values for run in self.runs if run.starts])

    @property
    def runs(self) -> list[Run]:
        return [run for sample in self.samples.values() for run in sample.runs]

    def of(self, method: Variant) -> dict[Case, Sample]:
        """Return a method's samples."""
        found = ((case, self.samples.get((method, case))) for case in self.cases)
        return {case: sample for case, sample in found if sample}

    def on(self, case: Case) -> dict[Variant, Sample]:
        """Return the samples on one case."""
        found = ((method, self.samples.get((method, case))) for method in self.methods)
        return {method: sample for method, sample in found if sample}

    def where(self, keep: Callable[[Variant, Case], bool]) -> Self:
        """Return a part of the table, whose methods and cases keep their labels."""
        part = copy.copy(self)
        part.samples = {place: sample for place, sample in self.samples.items() if keep(*place)}
        methods, cases = {m for m, _ in part.samples}, {case for _, case in part.samples}
        part.methods = [method for method in self.methods if method in methods]
        part.cases = [case for case in self.cases if case in cases]
        return part

    def relabelled(self) -> Self:
        """Return the same table, whose labels leave out the settings that all its cases share."""
        part = copy.copy(self)
        part.varying = _varying_settings(self.cases)
        return part

    def parts(self) -> list[Self]:
        """Return the part of each goal, as no one ranking can join a tolerance and a budget."""
        parts = (self.where(lambda _, case: case.goal is goal) for goal in GOALS)  # noqa: B023
        return [part for part in parts if part.samples]

    @property
    def goal(self) -> Goal:
        """Return the goal of the cases, or of the first part if they differ."""
        return min((case.goal for case in self.cases), key=GOALS.index, default=TOLERANCE)

    @property
    def measure(self) -> Measure:
        """Return the measure that the methods are ranked by."""
        return self.goal.measure(self.cost)

    @property
    def measures(self) -> list[Measure]:
        """Return every measure that was recorded."""
        return measures_in(start for run in self.runs for start in run.starts)

    @property
    def shown_measures(self) -> list[Measure]:
        """Return the measures that are shown unasked, beside the cost and the time."""
        return [
            measure
            for measure in self.measures
            if measure.shown is Shown.ALWAYS
            or (measure.shown is Shown.UNLESS_ZERO and self.where_nonzero(measure).samples)
        ]

    def where_nonzero(self, measure: Measure) -> Self:
        """Return the part in which a measure, such as the restarts, is above zero."""
        return self.where(lambda *place: self.samples[place].value(measure, Unsolved.COUNTED) > 0)

    def measure_named(self, text: str, key: str) -> Measure:
        """Return the measure or the cost that a user gave for `key`, if it was recorded."""
        measure, known = cost_named(text), [measure.key for measure in self.measures]
        if measure is EVALUATIONS and MATVECS.key in known and self._lacking(measure):
            return EVALUATIONS_OR_PRODUCTS  # rules on Ax = b count only products
        if known and (lacking := [name for name in measure.keys if name not in known]):
            raise InputError(
                f"{key}={text} needs {lacking[0]}, which this sweep did not record: it has "
                f"{', '.join(known)}."
            )
        return measure

    def counted_in(self, text: str, key: str) -> Self:
        """Return the same table, with effort counted in the cost that a user chose."""
        part = copy.copy(self)
        part.cost = self.measure_named(text, key)
        if not part.cost.is_cost:
            costs = ", ".join(measure.key for measure in self.measures if measure.is_cost)
            raise InputError(f"{key}={text} is no cost: give {costs} or a sum of counts.")
        if lacking := self._lacking(part.cost):
            raise InputError(f"{key}={text} was not recorded for every job of {lacking[0].key}.")
        return part

    @property
    def uses_least_f(self) -> bool:
        return any(sample.uses_least_f for sample in self.samples.values())

    @property
    def over_problems(self) -> bool:
        """Tell whether intervals resample problems, as they must where one has one instance."""

        def is_lone(samples: Iterable[Sample]) -> bool:
            return all(len(s.draws) == 1 for s in samples) or any(s.is_single for s in samples)

        has_lone = any(is_lone(self.on(case).values()) for case in self.cases)
        return has_lone and len({run.family for run in self.runs}) > 1

    def case_title(self, case: Case) -> str:
        shown = {key: case.get(key) for key in self.varying if case.get(key) is not None}
        return f"{case.name}, {settings_text(shown)}" if shown else case.name

    def common_settings(self) -> dict[str, Value]:
        """Return the numbers that all cases agree on, and a stopping test that is not the usual."""
        return {
            key: value
            for key, value in (self.cases[0].settings if self.cases else ())
            if (is_number(value) or key == "stop") and (key, value) not in _UNREMARKABLE
            if all(case.get(key) == value for case in self.cases)
        }

    def baseline(self, wanted: str | None) -> Variant:
        """Return the method that `name[,parameter=value...]` chooses.

        By default it is the first of those that solved the most, and Algorithm 1 if that is one.
        """
        if wanted is None:
            solved = {m: sum(sample.solved for sample in self.of(m).values()) for m in self.methods}
            return max(self.methods, key=lambda m: (solved[m], m.name == "alg1"))
        return min(self.named(wanted, "The baseline"), key=lambda m: m.precond != "none")

    def named(self, wanted: str, role: str = "The style's method") -> list[Variant]:
        """Return the methods that a user named, who is told the choices if there are none."""
        if found := self.fitting(wanted):
            return found
        choices = listed((method.key for method in self.methods), most=24).replace(", ", "  ")
        raise InputError(f"{role} {wanted!r} is not among the results. Choose from: {choices}")

    def fitting(self, wanted: str) -> list[Variant]:
        """Return the methods that `name[,parameter=value...]` fits, if there are any."""
        name, *settings = (part.strip() for part in wanted.split(","))
        found: dict[Variant, None] = {}
        for (method, _), sample in self.samples.items():
            values = {f"method.{key}": value for key, value in sample.parameters.items()}
            values |= sample.parameters | {"precond": method.precond}
            fits = name in (method.name, method.title) and all(_holds(s, values) for s in settings)
            if fits or wanted == method.label:
                found[method] = None
        return list(found)

    def _lacking(self, measure: Measure) -> list[Variant]:
        return [
            m
            for (m, _), sample in self.samples.items()
            if sample.starts and not sample.has(measure)
        ]

    def _restyle(self, style: HouseStyle) -> None:
        named = self.fitting if style.is_shared else self.named
        shown = {method: method for method in style.arranged(self.methods, named)}
        for name, label in style.rename.items():
            shown |= _retitled([shown[m] for m in named(name) if m in shown], label)
        for name, formula in style.math.items():
            fitting = _retitled([shown[m] for m in named(name) if m in shown])
            shown |= {method: replace(own, formula=formula) for method, own in fitting.items()}
        self.looks: dict[Variant | str, Look] = dict(style.looks.items())
        self.looks |= {m: look for name, look in style.looks.items() for m in named(name)}
        self.methods = list(shown.values())
        self.samples = {
            (shown[m], c): found for (m, c), found in self.samples.items() if m in shown
        }
        labels = [method.label for method in self.methods]
        if twice := [label for label in style.rename.values() if labels.count(label) > 1]:
            raise InputError(f"The style gives two methods the label {twice[0]!r}.")


def gap_digits(samples: Iterable[Sample], unsolved: Unsolved = Unsolved.LEFT_OUT) -> int:
    """Return how many digits tell the samples' values of f − f* apart."""
    samples = list(samples)
    rounding = max((rounding_of_f(s) for own in samples for s in own.succeeded.values()), default=0)
    return telling_digits((sample.value(F_GAP, unsolved) for sample in samples), rounding)


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def in_order(values: Iterable[Value]) -> list[Value]:
    """Return each value once: numbers by size, and anything else as it comes."""
    unique = list(dict.fromkeys(values))
    return sorted(unique, key=lambda v: float(v or 0)) if all(map(is_number, unique)) else unique


def is_written(value: Value, text: str) -> bool:
    """Tell whether a user's text stands for a setting's value."""
    try:
        return float(text) == value or text == value
    except ValueError:
        return text.lower() in (str(value).lower(), "null" if value is None else str(value))


def _retitled(methods: Sequence[Variant], title: str = "") -> dict[Variant, Variant]:
    """Let a title stand for what these variants share, so that labels add only how they differ."""
    shared = {pair for m in methods for pair in m.spoken if all(pair in o.spoken for o in methods)}
    return {
        m: replace(
            m,
            title=title
            or replace(m, unspoken=m.unspoken | set(m.spoken) - shared, formula="").label,
            unspoken=m.unspoken | shared,
        )
        for m in methods
    }


def _holds(setting: str, values: Mapping[str, Value]) -> bool:
    key, _, text = setting.partition("=")
    return is_written(values.get(key), text)


def _varying_settings(cases: list[Case]) -> list[str]:
    """Return the numbers that differ between cases, and whatever else tells namesakes apart."""
    numbers: dict[str, set[Value]] = {}
    by_name: dict[tuple[str, str], set[Value]] = defaultdict(set)
    for case in cases:
        for key, value in case.settings:
            numbers.setdefault(key, set()).update([value] if is_number(value) else [])
            by_name[key, case.name].add(value)
    needed = {key for (key, _), values in by_name.items() if len(values) > 1}
    return [key for key, values in numbers.items() if len(values) > 1 or key in needed]


def _in_nested_order(cases: list[Case], keys: list[str]) -> list[Case]:
    """Sort by problem and then by each setting, with values in the order that the command gave."""
    labels = {case: [("", case.name), *((key, case.get(key)) for key in keys)] for case in cases}
    place: dict[tuple[str, Value], int] = {}
    for case in cases:
        for label in labels[case]:
            place.setdefault(label, len(place))
    return sorted(cases, key=lambda case: [place[label] for label in labels[case]])
