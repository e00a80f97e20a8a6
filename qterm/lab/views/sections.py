"""The charts of a sweep, and the data of each method that they draw.

The UI draws one metric in a chart, with a line or a bar for each run. So each problem has metrics
of its own, whose keys end in its title.
"""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from qterm.lab.analysis import medians
from qterm.lab.analysis.histories import History, needs_log_axis
from qterm.lab.analysis.medians import Points
from qterm.lab.analysis.pivot import Place, numeric_sweeps
from qterm.lab.analysis.ranking import ranking
from qterm.lab.analysis.results import Results, is_number
from qterm.lab.analysis.samples import Case, Unsolved, Variant
from qterm.lab.jobs.identity import digest
from qterm.lab.model.goals import TOLERANCE
from qterm.lab.model.labels import setting_text
from qterm.lab.model.measures import EVALUATIONS, F_GAP, ITERATIONS, MEASURES, Measure
from qterm.lab.model.records import Curve, Run
from qterm.lab.store import layout, views
from qterm.lab.store.views import Chart, ViewData

RANK, SOLVED = "rank", "share solved"
_NOT_IN_KEYS = re.compile(r"[^\w.\- ]")


class Sections:
    """Lays out the charts of a sweep.

    Args:
        results: The sweep's table.
        read_curves: Returns a job's curves by its id. It is called only if the store lacks a line.
        known: The jobs' own median curves by id, where they are at hand.
        on_jobs: Whether the jobs will hold the data, which must then hold for any sweep.

    Attributes:
        charts: By the heading of their section.
        data: What each method's run must hold for them.
    """

    def __init__(
        self,
        results: Results,
        read_curves: Callable[[str], list[Curve]],
        known: Mapping[str, Points],
        on_jobs: bool,
    ) -> None:
        self._results, self._read_curves, self._known = results, read_curves, known
        self._titles = titles_of(results.cases, results.varying)
        self._curve_titles = titles_of(results.cases, [k for k in results.varying if k != "tol"])
        self._gaps: dict[Case, dict[Variant, Points]] = {}
        self.charts = defaultdict[str, list[Chart]](list)
        self.data = {method: ViewData() for method in results.methods}
        own = [measure for measure in results.measures if measure.key not in MEASURES]
        for part in results.parts():
            is_first = part.goal is results.goal
            overall = f"{part.measure.key}/{self._titles[part.cases[0]]}"
            overall = overall if on_jobs else self._add_ranking(part, is_first)
            if is_first:
                self._add_parameters(overall, "method." if on_jobs else "")
            self._add_settings(part, part.measure)
            self._add_gap_curves(part)
        self._add_gradient_curves()
        for part in results.parts():
            self._add_bars(part, part.measure)
            for measure in own:
                self._add_settings(part, measure)
                self._add_bars(part, measure)
        if on_jobs and not all(sample.complete for sample in results.samples.values()):
            self.charts[results.measure.key].append(views.bars("converged"))
        for measure in own:
            self._add_own_curves(measure.key)

    def _add_ranking(self, part: Results, is_first: bool) -> str:
        """Add each method's ratio to the best, and return its key. The UI's bars are linear."""
        is_wide = not part.measure.is_cost
        key = f"{'log10 ' * is_wide}{part.measure.key} over the best"
        for rank, (method, ratio) in enumerate(ranking(part).items(), 1):
            metrics, samples = self.data[method].metrics, part.of(method).values()
            metrics |= {RANK: rank} if is_first else {}
            metrics |= {} if math.isnan(ratio) else {key: math.log10(ratio) if is_wide else ratio}
            metrics.setdefault(SOLVED, sum(sample.complete for sample in samples) / len(samples))
        self.charts["Overall"] += [views.bars(key)] if len(part.methods) > 1 else []
        if is_first and not all(sample.complete for sample in part.samples.values()):
            self.charts["Overall"].append(views.bars(SOLVED))
        return key

    def _add_parameters(self, metric: str, prefix: str) -> None:
        """Add the metric against the parameters of each method that has several variants."""
        for name in dict.fromkeys(method.name for method in self.data):
            variants = {m: dict(m.swept) for m in self.data if m.name == name}
            axes, numeric = [], []
            for key in next(iter(variants.values())):
                values = {method: swept[key] for method, swept in variants.items()}
                numbers = [float(value or 0) for value in values.values() if is_number(value)]
                is_numeric = len(numbers) == len(values)
                is_wide = is_numeric and 0 < 100 * min(numbers) <= max(numbers)
                for method, value in values.items():
                    params = {prefix + key: value} | (
                        views.log_params({key: value}) if is_wide else {}
                    )
                    self.data[method].params |= layout.as_params(params)
                if len(set(values.values())) > 1:
                    axes.append(views.log_key(key) if is_wide else prefix + key)
                    numeric += axes[-1:] if is_numeric else []
            charts = self.charts["Parameters"]
            charts += [
                chart for chart in views.against(axes, numeric, metric) if chart not in charts
            ]

    def _add_settings(self, part: Results, measure: Measure) -> None:
        """Add the measure against the numeric setting of a problem that has most values."""
        name = next((s.name for s in numeric_sweeps(part) if not s.is_methods), None)
        if name is None:
            return
        cases = [case for case in part.cases if is_number(case.get(name)) and case.number(name)]
        axis, steps = views.as_steps(_NOT_IN_KEYS.sub("_", name), [c.number(name) for c in cases])
        titles = titles_of(cases, [key for key in part.varying if key != name])
        lines = defaultdict[str, dict[Case, int]](dict)
        is_gap = measure is part.measure and not measure.is_cost
        heading = f"{'log10 ' * is_gap}{measure.key} by {axis}"
        for case, step in zip(cases, steps, strict=True):
            lines[f"{heading}/{titles[case]}"][case] = step
        is_wide = "log10" not in axis and 0 < 10 * min(steps) < max(steps)
        for key, line in ((key, line) for key, line in lines.items() if len(line) > 1):
            self.charts[heading].append(views.line(key, is_wide, is_wide and measure.is_cost))
            for method in part.methods:
                heights = [
                    (line[case], math.log10(s.score(measure)) if is_gap else s.value(measure))
                    for case, s in part.of(method).items()
                    if case in line and s.complete and s.has(measure)
                ]
                self.data[method].series[key] = heights.copy

    def _add_bars(self, part: Results, measure: Measure) -> None:
        """Add a chart for each case. A method that did not solve it has no bar."""
        for case in part.cases:
            key, samples = f"{measure.key}/{self._titles[case]}", part.on(case).items()
            found = {m: s.value(measure) for m, s in samples if s.complete and s.has(measure)}
            for method, value in found.items():
                self.data[method].metrics[key] = value
            if found and measure is not F_GAP:  # which spans too many decades for linear bars
                self.charts[measure.key].append(views.bars(key))

    def _add_gradient_curves(self) -> None:
        """Add a chart for each problem, at its tightest tolerance, whose curves hold the others."""
        results = self._results
        titles = self._curve_titles
        loosest_first = sorted(results.cases, key=lambda case: -case.number("tol"))
        tightest = {titles[case]: case for case in loosest_first}
        for title in dict.fromkeys(titles.values()):
            case = tightest[title]
            samples = results.on(case)
            ends = [max(1, s.value(results.cost, Unsolved.COUNTED)) for s in samples.values()]
            chart = views.curve(f"curve/{title}", needs_log_axis(ends))
            self.charts["log₁₀ ‖g‖/‖g₀‖ by cost"].append(chart)
            for method, sample in samples.items():
                self.data[method].series |= self.gradient_curve(case, sample.runs)

    def gradient_curve(self, case: Case, runs: Sequence[Run]) -> dict[str, Callable[[], Points]]:
        """Return the line of these jobs, as the median over all their starts, under its key."""

        def line() -> Points:
            if len(runs) == 1 and runs[0].id in self._known:
                return self._known[runs[0].id]
            curves = (curve for run in runs for curve in self._read_curves(run.id))
            return medians.median_curve(curves, runs[0].config.tol)

        return {f"curve/{self._curve_titles[case]}": line}

    def _recorded(self, part: Results, name: str, prefix: str) -> dict[Case, str]:
        """Return the key of a curve's chart on each case for which `curves=` names it."""
        cases = (c for (_, c), s in part.samples.items() if name in s.runs[0].config.curves)
        return {case: f"{prefix} by {_unit(case).key}/{self._titles[case]}" for case in cases}

    def _add_gap_curves(self, part: Results) -> None:
        heading = "log₁₀(f − least f found)" if part.uses_least_f else "log₁₀(f − f*)"
        keys = {} if part.goal is TOLERANCE else self._recorded(part, "f", "log10 f_gap")
        for case, key in keys.items():
            self.charts[heading].append(views.curve(key))
            for method in part.on(case):
                self.data[method].series[key] = partial(self._gap_curve, method, case)

    def _gap_curve(self, method: Variant, case: Case) -> Points:
        if case not in self._gaps:  # what stands in for f* comes from all the methods
            starts = self._histories(case, "f")
            lines = medians.median_gaps([*starts.values()])
            self._gaps[case] = dict(zip(starts, lines, strict=True))
        return self._gaps[case][method]

    def _histories(self, case: Case, name: str) -> dict[Variant, list[History]]:
        """Return each method's histories of what `curves=` calls by this name."""
        from qterm.lab.analysis.curves import CurvePlan, Curves, quantities_in  # few sweeps need it

        quantity = next(q for q in quantities_in(self._results) if q.stop == name)
        curves, plan = Curves(self._results, self._read_curves), CurvePlan(quantity, _unit(case))
        samples = self._results.on(case).items()
        return {m: plan.histories(Place(m, case, sample), curves) for m, sample in samples}

    def _add_own_curves(self, name: str) -> None:
        """Add the medians of a user's measure, as logarithms where they span many decades."""
        for case, key in self._recorded(self._results, name, name).items():
            starts = self._histories(case, name)
            lines = {method: medians.median(own) for method, own in starts.items() if own}
            values = [value for line in lines.values() for _, value in line]
            if values and 0 < 1000 * min(values) < max(values):
                key = f"log10 {key}"
                lines = {m: [(k, math.log10(v)) for k, v in line] for m, line in lines.items()}
            self.charts[name].append(views.curve(key))
            for method, line in lines.items():
                self.data[method].series[key] = line.copy


def _unit(case: Case) -> Measure:
    """Return the count that a case limits, against which its curves are drawn."""
    return ITERATIONS if case.get("max_evaluations") is None else EVALUATIONS


def titles_of(cases: Sequence[Case], keys: Sequence[str]) -> dict[Case, str]:
    """Return titles that suit the keys of metrics, which allow few signs and may ignore case.

    Where two would then read alike, their signs are spelt out, and failing that they are numbered.
    """
    named = {
        case: (
            case.name,
            *(f"{k} {setting_text(v)}" for k in keys if (v := case.get(k)) is not None),
        )
        for case in cases
    }
    plain = {words: _NOT_IN_KEYS.sub("_", " ".join(words)) for words in named.values()}
    alike = Counter(title.casefold() for title in plain.values())
    titles, taken = {}, set()
    for words, title in plain.items():
        if alike[title.casefold()] > 1:
            title = _NOT_IN_KEYS.sub(_spelt_out, " ".join(words))
        title = " ".join(title.split()).lstrip(".")
        stem = title = title if 0 < len(title) < 200 else digest(ascii(words))[:8]
        number = 1
        while title.casefold() in taken:
            title = f"{stem} {(number := number + 1)}"
        taken.add(title.casefold())
        titles[words] = title
    return {case: titles[words] for case, words in named.items()}


def _spelt_out(sign: re.Match[str]) -> str:
    return f" {unicodedata.name(sign[0], f'u{ord(sign[0]):x}').lower()} "
