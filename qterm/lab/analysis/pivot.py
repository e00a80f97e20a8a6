"""Arranges the table of results by the settings that a user chose, for a plot or a table."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from qterm.errors import InputError
from qterm.lab.analysis.ranking import paired, solved_share
from qterm.lab.analysis.results import Results, is_number, is_written
from qterm.lab.analysis.samples import NO_ROW_KEYS, Case, Sample, Unsolved, Variant
from qterm.lab.analysis.statistics import geometric_mean, mean_interval, median_ratio
from qterm.lab.analysis.wording import (
    MARKS,
    SHARED,
    listed,
    plain_value,
    settings_text,
    symbol,
    value_text,
)
from qterm.lab.model.config import JOB_KEYS
from qterm.lab.model.measures import RESIDUAL, Measure
from qterm.method.base import over_L
from qterm.support.parameters import Value


class Place(NamedTuple):
    """A sample, with where it stands in the table."""

    method: Variant
    case: Case
    sample: Sample


@dataclass(frozen=True)
class Setting:
    """A key of the command line, as a column of the table."""

    key: str  # such as problem.kappa
    name: str  # in labels, such as kappa

    @property
    def is_methods(self) -> bool:
        return self.key.partition(".")[0] in ("method", "precond")

    @property
    def is_parameter(self) -> bool:
        return self.is_methods and self.name != "method"

    def of(self, place: Place) -> Value:
        """Return its value, or None for a method or a problem that lacks it."""
        if self.is_methods or self is PROBLEM_NAME:
            return place.sample.settings.get(self.key)
        return place.case.get(self.name)


METHOD = Setting("method", "method")  # with those of its parameters that stand nowhere else
PROBLEM = Setting("problem", "problem")  # likewise
METHOD_NAME, PROBLEM_NAME = Setting("method.name", "method"), Setting("problem.name", "problem")
PRECOND = Setting("precond", "precond")


@dataclass(frozen=True)
class Heading:
    """What one line, panel, row or column stands for."""

    values: tuple[tuple[Setting, Value | Variant], ...]

    @property
    def variant(self) -> Variant:
        """Return the method whose look its line has, with any other settings as parameters."""
        found = (value for _, value in self.values if isinstance(value, Variant))
        method = next(found, Variant("", (), "none"))
        others = ((s.name, value) for s, value in self.values if not isinstance(value, Variant))
        return replace(method, swept=(*method.swept, *others))

    @property
    def texts(self) -> list[str]:
        """Write each of the heading's values, as a table's row begins."""
        return [v.label if isinstance(v, Variant) else value_text(v) for _, v in self.values]

    @property
    def label(self) -> str:
        """Name the heading for a reader, as in "set3, κ = 10⁴"."""
        words = [
            text if setting.name in ("method", "problem") else settings_text({setting.name: value})
            for (setting, value), text in zip(self.values, self.texts, strict=True)
            if value is not None
        ]
        return words[0] + "".join(f", {word}" for word in words[1:]) if words else ""

    @property
    def key(self) -> str:
        """Name the heading for a program, as in set3,kappa=1e4."""
        return ",".join(
            str(value)
            if setting.name in ("method", "problem")
            else f"{setting.name}={plain_value(value)}"
            for setting, value in self.record.items()
            if value is not None
        )

    @property
    def record(self) -> dict[Setting, Value]:
        return {s: v.key if isinstance(v, Variant) else v for s, v in self.values}


class Estimate(NamedTuple):
    """A figure with its 95% interval, which is NaN where it has none."""

    value: float
    low: float = math.nan
    high: float = math.nan
    marks: str = ""


def places_in(results: Results) -> list[Place]:
    return [Place(m, case, s) for case in results.cases for m, s in results.on(case).items()]


def check_positive(places: Iterable[Place], measure: Measure, key: str) -> None:
    """Refuse values that have no ratio."""
    if measure.has_floor:
        return
    for method, _, sample in places:
        if (least := min(sample.values(measure).values(), default=1)) <= 0:
            raise InputError(
                f"{key} needs positive values, but {measure.key} is {least:g} for {method.key}."
            )


def setting_named(results: Results, key: str, role: str) -> Setting:
    """Return the setting that a user gave for `role`, if any job has it."""
    key = {"precond.name": PRECOND.key}.get(key, key)
    for fixed in (METHOD, PROBLEM, METHOD_NAME, PROBLEM_NAME):
        if key == fixed.key:
            return fixed
    if key in NO_ROW_KEYS:
        raise InputError(f"{role}={key} is not possible, as starts and seeds are always pooled.")
    if not any(key in sample.settings for sample in results.samples.values()):
        swept = ", ".join(s.key for s in (METHOD, PROBLEM, *swept_settings(results)))
        raise InputError(f"{role}={key} is no setting of this sweep, in which these vary: {swept}.")
    owner, _, name = key.partition(".")
    if owner == "method" or (owner == "problem" and name not in JOB_KEYS):
        return Setting(key, name)
    is_added = any(f"+{key}" in dict(case.settings) for case in results.cases)
    return Setting(key, f"+{key}" if is_added else key)


def swept_settings(results: Results) -> list[Setting]:
    """Return the settings that tell the methods and the cases apart, but for their names."""
    known = {key for sample in results.samples.values() for key in sample.settings}
    own = dict.fromkeys(name for method in results.methods for name, _ in method.swept)
    settings = [Setting(f"method.{name}", name) for name in own]
    settings += [PRECOND] if any(method.precond != "none" for method in results.methods) else []
    for name in results.varying:
        is_problems = name not in JOB_KEYS and f"problem.{name}" in known
        settings.append(Setting(f"problem.{name}" if is_problems else name.lstrip("+"), name))
    return settings


def numeric_sweeps(results: Results) -> list[Setting]:
    """Return the numbers that were swept for one method or problem, by their count of values."""
    places, counts = places_in(results), {}
    for setting in swept_settings(results):
        values = defaultdict(set)
        for place in places:
            owner = (place.method.name, place.case) if setting.is_methods else place.case.name
            if (is_number(value := setting.of(place)) and value) or over_L(value):
                values[owner].add(value)
        counts[setting] = max(map(len, values.values()), default=0)
    return sorted((s for s in counts if counts[s] > 1), key=lambda setting: -counts[setting])


def selected(results: Results, where: Mapping[str, Sequence[str]]) -> Results:
    """Keep the jobs that have one of the given values of each key, or lack that key."""
    for key, wanted in where.items():
        setting, places = setting_named(results, key, "where"), places_in(results)
        if setting is METHOD:
            methods = [method for text in wanted for method in results.named(text, "The method")]
            kept = {place[:2] for place in places if place.method in methods}
        else:
            setting = PROBLEM_NAME if setting is PROBLEM else setting
            values = {p[:2]: setting.of(p) for p in places if setting.key in p.sample.settings}
            for text in wanted:
                if not any(is_written(value, text) for value in values.values()):
                    found = listed(map(plain_value, values.values()), most=20)
                    raise InputError(f"where selects no job with {key}={text}: there are {found}.")
            unwanted = {at for at, v in values.items() if not any(is_written(v, t) for t in wanted)}
            kept = {place[:2] for place in places} - unwanted
        results = results.where(lambda *at: at in kept)  # noqa: B023
    return results.relabelled() if where and len(results.cases) > 1 else results


class Pivot:
    """The samples of a table in cells, each with an outer and an inner heading and an x.

    The outer headings are a plot's panels or a table's rows, and the inner ones its lines or
    columns. A setting that varies and was given no role joins one of them, so that no cell mixes
    samples unless `pool` asks for it.
    """

    def __init__(
        self,
        results: Results,
        outer: Sequence[Setting] | None = None,
        inner: Sequence[Setting] | None = None,
        *,
        x: Setting | None = None,
        pool: Sequence[Setting] = (),
        best_over: Sequence[Setting] = (),
        best_by: Measure | None = None,
        baseline: str | None = None,
        hides_baseline: bool = False,
    ) -> None:
        given = [*(outer or ()), *(inner or ()), *([x] if x else []), *pool, *best_over]
        if twice := [setting.key for setting in given if given.count(setting) > 1]:
            raise InputError(f"{twice[0]} is given two roles, but a setting can have only one.")
        if unfit := [setting.key for setting in best_over if not setting.is_parameter]:
            raise InputError(f"best_over takes a method's parameter, which {unfit[0]} is not.")
        self.is_default = outer is None and inner is None
        self.x, self.pool, self.best_over, self._given = x, pool, best_over, given
        self._searched: set[tuple[Variant, Case]] = set()  # those that beat another value
        self.best_by, self.baseline = best_by or results.measure, baseline
        self.results = self._best(results)
        self._baselines = self.results
        if baseline and not results.fitting(baseline):  # `where` left it out, but not its solves
            self._baselines = self._best(results.whole)
        self.baseline_label = ""
        if baseline:
            own = _without(self._baselines.baseline(baseline), best_over)
            self.baseline_label = own.label
            others = self.results.where(lambda method, _: _without(method, best_over) != own)
            self.results = others if hides_baseline and others.samples else self.results
        self._places = places_in(self.results)
        self.outer, self.inner = self._completed(outer, inner)
        self.cells: dict[tuple[Heading, Heading, Value], list[Place]] = defaultdict(list)
        for place in self._places:
            at = self._value(x, place) if x else None
            at = at.label if isinstance(at, Variant) else at
            row, column = self._heading(self.outer, place), self._heading(self.inner, place)
            self.cells[row, column, at].append(place)
        by_method = sorted(self._places, key=lambda place: results.methods.index(place.method))
        self.outer_headings = _nested(at[0] for at in self.cells)
        self.inner_headings = _nested(self._heading(self.inner, place) for place in by_method)
        self._pooled = defaultdict[Hashable, set[Case]](set)
        for places in self.cells.values() if pool else ():
            self._pooled[self._problem_side(places[0])].update(place.case for place in places)

    @property
    def note(self) -> str:
        """Say what the figures are geometric means over, and what else differs between them."""
        pooled = [part for setting in self.pool for part in self._parts(setting)]
        pooled = [s for s in pooled if self._varies(s) or s in self.pool]
        told = [*self.outer, *self.inner, *self._given]
        untold = [s for s in self._problem_settings() if s not in told and self._varies(s)]
        notes = []
        if any(len(places) > 1 for places in self.cells.values()):
            notes.append(f" Each figure is a geometric mean over {_in_words(pooled)}.")
        if untold and PROBLEM not in told:
            notes.append(f" The figures also differ in {_in_words(untold)}.")
        return "".join(notes)

    def lacks_a_problem(self, places: Sequence[Place]) -> bool:
        """Tell whether a cell pools fewer problems than its rivals, so cannot stand beside them."""
        return not self._pooled[self._problem_side(places[0])] <= {place.case for place in places}

    def estimate(self, places: Sequence[Place], measure: Measure) -> Estimate:
        """Return a cell's figure: its samples' typical value, or its paired ratio to a baseline."""
        samples = [place.sample for place in places]
        signs = "".join(s.marks + SHARED * (measure.is_time and s.shared) for s in samples)
        marks = "".join(mark for mark in MARKS if mark in signs)
        if self.lacks_a_problem(places):
            return Estimate(math.nan, marks=marks)
        if self.baseline:
            return self._ratio(places, measure, marks)
        values, value = [s.values(measure) for s in samples], samples[0].value(measure)
        if len(samples) > 1:
            check_positive([] if measure.is_cost else places, measure, "pool")
            figure = Sample.score if measure.has_floor else Sample.value  # lest one 0 hide the rest
            value = geometric_mean(figure(sample, measure) for sample in samples)
        if math.isnan(value) or measure.average == "worst":
            return Estimate(value, marks=marks)
        if measure.is_time:
            ratio = median_ratio({draw: (v, 1.0) for draw, v in own.items()} for own in values)
            return Estimate(value, ratio.low, ratio.high, marks)
        return Estimate(value, *mean_interval(value, values), marks)

    def baseline_on(self, case: Case) -> Place | None:
        """Return the baseline's sample on a case."""
        found, fitting = self._baselines.on(case), self._baselines.fitting(self.baseline or "")
        fitting.sort(key=lambda method: method.precond != "none")
        return next((Place(m, case, found[m]) for m in fitting if m in found), None)

    def choices(self, places: Iterable[Place]) -> str:
        """Say which values `best_over` chose for these samples, such as "step = 0.1 or 0.2"."""
        chosen = [
            {s.name: s.of(p) for s in self.best_over if _without(p.method, [s]) != p.method}
            for p in places
            if p[:2] in self._searched
        ]
        first, *others = list(dict.fromkeys(map(settings_text, chosen))) or [""]
        if len(self.best_over) == 1:
            others = [text.partition(" = ")[2] for text in others]
        return " or ".join([first, *others])

    def _ratio(self, places: Sequence[Place], measure: Measure, marks: str) -> Estimate:
        bases = [self.baseline_on(place.case) for place in places]
        check_positive([*places, *filter(None, bases)], measure, "baseline")
        pairs = [
            (place.sample, base.sample) for place, base in zip(places, bases, strict=True) if base
        ]
        by_family = self.results.over_problems and len(pairs) > 1
        found = paired(pairs, measure, by_family=by_family, by_median=measure.is_time)
        marks = "".join(mark for mark in MARKS if mark in marks + found.marks)
        return Estimate(found.ratio.value, found.ratio.low, found.ratio.high, marks)

    def _best(self, results: Results) -> Results:
        """Keep each method's best variant on each case, by starts solved and then by value."""
        if not self.best_over:
            return results
        tie_break = results.goal.tie_break(results.cost)

        def standing(place: Place) -> list[float]:
            figures = [
                -solved_share([place.sample]),
                *map(place.sample.value, (self.best_by, tie_break)),
                place.sample.value(RESIDUAL, Unsolved.COUNTED),  # where none solved it
            ]
            return [math.inf if math.isnan(figure) else figure for figure in figures]

        rivals = defaultdict(list)
        for place in places_in(results):
            rivals[_without(place.method, self.best_over), place.case].append(place)
        best = {min(places, key=standing)[:2]: len(places) for places in rivals.values()}
        self._searched |= {at for at, tried in best.items() if tried > 1}
        return results.where(lambda *at: at in best)

    def _completed(
        self, outer: Sequence[Setting] | None, inner: Sequence[Setting] | None
    ) -> tuple[list[Setting], list[Setting]]:
        """Give every setting that varies a role, beside those of its own kind if there are any."""
        slots = {"outer": outer, "inner": inner}
        filled = {name: list(slot or ()) for name, slot in slots.items()}
        for whole, usual, other in ((METHOD, "inner", "outer"), (PROBLEM, "outer", "inner")):
            if whole not in self._given:
                suits = {
                    name: slot is None or any(s.is_methods == whole.is_methods for s in slot)
                    for name, slot in slots.items()
                }
                is_left = whole is PROBLEM and outer is not None and not filled[other]
                home = other if suits[other] and (is_left or not suits[usual]) else usual
                is_own_slot = home == usual and slots[home] is None
                filled[home] += [s for s in self._parts(whole) if is_own_slot or self._varies(s)]
        first, second = ([p for s in slot for p in self._parts(s)] for slot in filled.values())
        return first, second

    def _parts(self, setting: Setting) -> list[Setting]:
        """Spell out `problem` as those of its settings that stand nowhere else."""
        if setting is METHOD and METHOD_NAME in self._given:
            own = [s for s in swept_settings(self.results) if s.is_methods]
            return [s for s in own if s not in self._given]
        if setting is not PROBLEM:
            return [setting]
        given = [s for s in self._given if not s.is_methods and s is not PROBLEM]
        own = [s for s in self._problem_settings() if s not in given]
        return [s for s in own if self._varies(s, given) or not self._varies(s)]

    @cached_property
    def _problem_parts(self) -> list[Setting]:
        return self._parts(PROBLEM)

    def _problem_settings(self) -> list[Setting]:
        return [PROBLEM_NAME, *(s for s in swept_settings(self.results) if not s.is_methods)]

    def _varies(self, setting: Setting, beside: Sequence[Setting] = ()) -> bool:
        """Tell whether a setting takes several values even where those `beside` it agree."""
        seen: dict[Hashable, Value | Variant] = {}
        return any(
            seen.setdefault(self._heading(beside, place), value) != value
            for place in self._places
            for value in [self._value(setting, place)]
        )

    def _value(self, setting: Setting, place: Place) -> Value | Variant:
        if setting is METHOD_NAME:
            return replace(place.method, swept=(), precond="none")
        if setting is PROBLEM:
            return self._heading(self._problem_parts, place).label
        return _without(place.method, self._given) if setting is METHOD else setting.of(place)

    def _heading(self, settings: Iterable[Setting], place: Place) -> Heading:
        return Heading(tuple((setting, self._value(setting, place)) for setting in settings))

    def _problem_side(self, place: Place) -> Heading:
        shown = [*self.outer, *self.inner, *([self.x] if self.x else [])]
        return self._heading((setting for setting in shown if not setting.is_methods), place)


def _in_words(settings: Iterable[Setting]) -> str:
    return " and ".join("the problems" if s is PROBLEM_NAME else symbol(s.name) for s in settings)


def _nested(headings: Iterable[Heading]) -> list[Heading]:
    """Group the headings by their first value, then by their second, in their order otherwise."""
    met: dict[Hashable, int] = {}  # when each beginning of a heading was first met
    places = {
        own: [met.setdefault(own.values[: end + 1], len(met)) for end in range(len(own.values))]
        for own in headings
    }
    return sorted(places, key=places.__getitem__)


def _without(method: Variant, settings: Sequence[Setting]) -> Variant:
    """Return the method without these parameters, as they are shown elsewhere."""
    names = {setting.name for setting in settings if setting.key.startswith("method.")}
    return replace(
        method,
        swept=tuple(pair for pair in method.swept if pair[0] not in names),
        precond="none" if PRECOND in settings else method.precond,
    )
