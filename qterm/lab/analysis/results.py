"""A sweep arranged as methods against problems."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from statistics import fmean

from qterm.errors import InputError
from qterm.lab.analysis.samples import Case, Sample, Variant, samples_of, with_gaps
from qterm.lab.analysis.statistics import geometric_mean
from qterm.lab.analysis.style import DEFAULT_STYLE, HouseStyle
from qterm.lab.analysis.wording import listed, settings_text, symbol, telling_digits, value_text
from qterm.lab.model.measures import (
    F_GAP,
    LEAST_F,
    Measure,
    gap_or_rounding,
    mean_gap,
    ranking_cost,
    rounding_of_f,
)
from qterm.lab.model.records import Run
from qterm.support.parameters import Value

_UNREMARKABLE = (("stop", "gradient"), ("stop", None), ("atol", 0))


class Comparison:
    """The runs of a sweep as a grid: a sample for each method on each case."""

    def __init__(self, runs: list[Run], house: HouseStyle = DEFAULT_STYLE) -> None:
        self.samples = samples_of(with_gaps(runs))
        self.methods = list(dict.fromkeys(method for method, _ in self.samples))
        self._restyle(house)
        self.runs = [run for sample in self.samples.values() for run in sample.runs]
        self.cost = ranking_cost([run.starts[0].values for run in self.runs if run.starts])
        cases = list(dict.fromkeys(case for _, case in self.samples))
        self.varying = _varying_settings(cases)
        self.cases = _in_nested_order(cases, self.varying)

    def of(self, method: Variant) -> dict[Case, Sample]:
        found = ((case, self.samples.get((method, case))) for case in self.cases)
        return {case: sample for case, sample in found if sample}

    def on(self, case: Case) -> dict[Variant, Sample]:
        found = ((method, self.samples.get((method, case))) for method in self.methods)
        return {method: sample for method, sample in found if sample}

    def among(self, methods: list[Variant]) -> "Comparison":
        """The same cases, with these columns alone."""
        part = copy.copy(self)
        part.methods = methods
        part.samples = {key: sample for key, sample in self.samples.items() if key[0] in methods}
        return part

    def parts(self) -> list["Comparison"]:
        """The cases with a tolerance, and those with a budget, which no one ranking can join."""
        found = []
        for is_budget in sorted({case.is_budget for case in self.cases}):
            part = copy.copy(self)
            part.cases = [case for case in self.cases if case.is_budget == is_budget]
            part.samples = {k: s for k, s in self.samples.items() if k[1].is_budget == is_budget}
            part.methods = [method for method in self.methods if part.of(method)]
            found.append(part)
        return found

    @property
    def is_budget(self) -> bool:
        return bool(self.cases) and all(case.is_budget for case in self.cases)

    @property
    def measure(self) -> Measure:
        """What the methods are ranked by."""
        return F_GAP if self.is_budget else self.cost

    @property
    def fell_short(self) -> str:
        """What is said of starts that did not succeed."""
        return "ended before their budget did" if self.is_budget else "did not converge"

    @property
    def uses_least_f(self) -> bool:
        return any(
            LEAST_F in s.values for found in self.samples.values() for s in found.starts.values()
        )

    def score(self, sample: Sample) -> float:
        """The mean of `measure` over the starts that succeeded, kept positive for a logarithm."""
        if self.is_budget:
            return fmean(map(gap_or_rounding, sample.succeeded.values()))
        return max(1, sample.typical(self.cost))

    def over_the_best(self) -> dict[Variant, float]:
        """Each method's ratio over the cases on which all its starts succeeded, best first.

        That is by the share of those cases, then by the ratio, and in a tie by cost.
        """
        scores = {
            method: {case: self.score(s) for case, s in self.of(method).items() if s.complete}
            for method in self.methods
        }
        ratios = over_the_best(scores)

        def place(method: Variant) -> tuple[float, ...]:
            samples = self.of(method).values()
            if not scores[method]:
                return (0,)
            spent = fmean(sample.typical(self.cost) for sample in samples if sample.complete)
            return -len(scores[method]) / len(samples), round(math.log(ratios[method]), 13), spent

        return {method: ratios[method] for method in sorted(self.methods, key=place)}

    def gap_digits(self, case: Case) -> int:
        """Enough to tell the methods' f − f* apart."""
        found = [s.succeeded.values() for s in self.on(case).values() if s.solved]
        rounding = max((rounding_of_f(start) for starts in found for start in starts), default=0)
        return telling_digits(map(mean_gap, found), rounding)

    @cached_property
    def over_problems(self) -> bool:
        """Whether intervals resample problems, as they must where a problem has only one start."""
        lone = (all(len(s.draws) == 1 for s in self.on(case).values()) for case in self.cases)
        return len({run.family for run in self.runs}) > 1 and any(lone)

    @property
    def resampled(self) -> str:
        """What an interval over the whole sweep is an interval of."""
        if not self.over_problems:
            if all(len(sample.draws) == 1 for sample in self.samples.values()):
                return "One start on one family of problems gives no interval."
            return "The intervals resample the starts."
        families = {run.family for run in self.runs}
        near_copies = len(families) < len({case.name for case in self.cases})
        grouped = f", in {len(families)} families of near copies" if near_copies else ""
        return f"The intervals resample the problems{grouped}."

    @property
    def case_header(self) -> list[str]:
        return ["Problem", *map(symbol, self.varying)]

    def case_labels(self, case: Case) -> list[str]:
        return [case.name, *(value_text(case.get(key)) for key in self.varying)]

    def case_records(self, rows: Iterable[tuple[Case, dict[str, Value]]]) -> list[dict[str, Value]]:
        """Each row after its case's settings. One with a column's name becomes `problem.NAME`."""
        rows = list(rows)
        taken = {column for _, row in rows for column in row}
        columns = {f"problem.{key}" if key in taken else key: key for key in self.varying}
        return [
            {"problem": case.name, **{name: case.get(key) for name, key in columns.items()}, **row}
            for case, row in rows
        ]

    def case_title(self, case: Case) -> str:
        shown = {key: case.get(key) for key in self.varying if case.get(key) is not None}
        return f"{case.name}, {settings_text(shown)}" if shown else case.name

    def common_settings(self) -> dict[str, Value]:
        """The numbers that all cases agree on, and a stopping rule that is not the usual one."""
        return {
            key: value
            for key, value in (self.cases[0].settings if self.cases else ())
            if (is_number(value) or key == "stop") and (key, value) not in _UNREMARKABLE
            if all(case.get(key) == value for case in self.cases)
        }

    def cr_for(self, method: Variant) -> Variant | None:
        """Conjugate residuals with the same preconditioner, if it ran."""
        cr = Variant("cr", (), method.precond)
        return cr if cr in self.methods else None

    def baseline(self, wanted: str | None) -> Variant:
        """The column that `name[,parameter=value...]` chooses.

        By default it is the first of those that solved the most, and Algorithm 1 if that is one.
        """
        if wanted is None:
            solved = {m: sum(sample.solved for sample in self.of(m).values()) for m in self.methods}
            return max(self.methods, key=lambda m: (solved[m], m.name == "alg1"))
        return min(self.named(wanted, "The baseline"), key=lambda m: m.precond != "none")

    def named(self, wanted: str, role: str = "The style's method") -> list[Variant]:
        """All the columns that `name[,parameter=value...]` fits."""
        name, *settings = (part.strip() for part in wanted.split(","))
        found: dict[Variant, None] = {}
        for (method, _), sample in self.samples.items():
            values = {f"method.{key}": value for key, value in sample.parameters.items()}
            values |= sample.parameters | {"precond": method.precond}
            fits = name in (method.name, method.title) and all(_holds(s, values) for s in settings)
            if fits or wanted == method.label:
                found[method] = None
        if not found:
            choices = listed((method.key for method in self.methods), most=24).replace(", ", "  ")
            raise InputError(f"{role} {wanted!r} is not in this report. Choose from: {choices}")
        return list(found)

    def _restyle(self, house: HouseStyle) -> None:
        shown = {method: method for method in house.arranged(self.methods, self.named)}
        for name, label in house.rename.items():
            named = [method for method in self.named(name) if method in shown]
            for method in named:  # variants keep what tells them apart
                shown[method] = replace(shown[method], title=label)
            if len(named) == 1:
                shown[named[0]] = replace(shown[named[0]], renamed=label)
        self.methods = list(shown.values())
        self.samples = {
            (shown[m], c): found for (m, c), found in self.samples.items() if m in shown
        }
        labels = [method.label for method in self.methods]
        if twice := [label for label in house.rename.values() if labels.count(label) > 1]:
            raise InputError(f"The style gives two methods the label {twice[0]!r}.")


def over_the_best(scores: Mapping[Variant, Mapping[Case, float]]) -> dict[Variant, float]:
    """The geometric mean of each method's scores over the least on that case. NaN with none."""
    best = defaultdict[Case, float](lambda: math.inf)
    for own in scores.values():
        for case, score in own.items():
            best[case] = min(best[case], score)
    return {m: geometric_mean(own[case] / best[case] for case in own) for m, own in scores.items()}


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def in_order(values: list[Value]) -> list[Value]:
    """Each once: numbers by size, and anything else as it comes."""
    unique = list(dict.fromkeys(values))
    return sorted(unique, key=lambda v: float(v or 0)) if all(map(is_number, unique)) else unique


def _holds(setting: str, values: Mapping[str, Value]) -> bool:
    key, _, text = setting.partition("=")
    value = values.get(key)
    try:
        return float(text) == value or text == value
    except ValueError:
        return text.lower() == str(value).lower()


def _varying_settings(cases: list[Case]) -> list[str]:
    """The numbers that differ between cases, and whatever else tells namesakes apart."""
    numbers: dict[str, set[Value]] = {}
    by_name: dict[tuple[str, str], set[Value]] = defaultdict(set)
    for case in cases:
        for key, value in case.settings:
            numbers.setdefault(key, set()).update([value] if is_number(value) else [])
            by_name[key, case.name].add(value)
    needed = {key for (key, _), values in by_name.items() if len(values) > 1}
    return [key for key, values in numbers.items() if len(values) > 1 or key in needed]


def _in_nested_order(cases: list[Case], keys: list[str]) -> list[Case]:
    """By problem and then by each setting, with values in the order that the command gave."""
    labels = {case: [("", case.name), *((key, case.get(key)) for key in keys)] for case in cases}
    place: dict[tuple[str, Value], int] = {}
    for case in cases:
        for label in labels[case]:
            place.setdefault(label, len(place))
    return sorted(cases, key=lambda case: [place[label] for label in labels[case]])
