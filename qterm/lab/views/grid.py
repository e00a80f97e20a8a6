"""A sweep's stored jobs, arranged and coloured as in its report."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from zipfile import BadZipFile

from qterm.lab.analysis.colours import colours_of
from qterm.lab.analysis.histories import needs_log_axis
from qterm.lab.analysis.results import Results, is_number
from qterm.lab.analysis.samples import Case, Variant
from qterm.lab.jobs.identity import digest
from qterm.lab.model.labels import setting_text
from qterm.lab.model.records import Curve, Run
from qterm.lab.store import Store, StoredRun, layout, views
from qterm.lab.store.series import Points, median_curve
from qterm.support.parameters import Value

CURVES = "log₁₀ ‖g‖/‖g₀‖, and cost"  # the UI cuts a longer title
_NOT_IN_KEYS = re.compile(r"[^\w.\- ]")


class Grid:
    """Methods against cases.

    `rows` are the runs in the store, and `known` their curves for the UI, where at hand, by id.
    """

    def __init__(
        self,
        store: Store,
        runs: Sequence[Run],
        rows: Mapping[str, StoredRun],
        known: Mapping[str, Points],
    ) -> None:
        self.store, self.rows, self._known = store, rows, known
        self.runs = runs
        self.results = Results(self.runs)
        self.methods = self.results.methods
        self.cost = self.results.cost
        names = [method.name for method in self.methods]
        self.colours = dict(zip(self.methods, colours_of(names), strict=True))
        cases, varying = self.results.cases, self.results.varying
        self.titles = _titles(cases, varying)
        # Cases that differ only in tolerance share their curves.
        shared = _titles(cases, [key for key in varying if key != "tol"])
        self.curve_keys = {case: f"curve/{title}" for case, title in shared.items()}

    def jobs(self, method: Variant, case: Case) -> list[Run]:
        """Several if the seed was swept."""
        sample = self.results.samples.get((method, case))
        return sample.runs if sample else []

    def problems(self) -> dict[str, Case]:
        """By a curve's key, the case of the tightest tolerance, whose curves hold the others'."""
        loosest_first = sorted(self.curve_keys, key=lambda case: -case.number("tol"))
        tightest = {self.curve_keys[case]: case for case in loosest_first}
        return {key: tightest[key] for key in self.curve_keys.values()}

    def curves(self, run: Run) -> list[Curve]:
        """A job that failed has none, and a damaged file costs only its own."""
        if stored := self.store.backend.artifact(run.id, layout.CURVES_FILE):
            with suppress(BadZipFile, ValueError):
                return layout.read_curves(stored)
        return []

    def gradient_curve(self, runs: Sequence[Run]) -> Points:
        """The median over all the starts of these jobs."""
        if len(runs) == 1 and runs[0].id in self._known:
            return self._known[runs[0].id]
        curves = [curve for run in runs for curve in self.curves(run)]
        return median_curve(curves, runs[0].config.tol) if curves else []

    def curve_charts(self) -> list[views.Chart]:
        drawn = []
        for key, case in self.problems().items():
            jobs = [self.rows[run.id].metrics for m in self.methods for run in self.jobs(m, case)]
            lengths = [max(1, self.cost.among(metrics)) for metrics in jobs]
            drawn.append(views.line(key, logarithmic_steps=needs_log_axis(lengths)))
        return drawn

    @cached_property
    def _swept(self) -> dict[str, list[Value]]:
        """The values of each swept parameter, where one method's were swept."""
        swept = [method for method in self.methods if method.swept]
        if len({method.name for method in swept}) != 1:
            return {}
        return {key: [dict(method.swept)[key] for method in swept] for key, _ in swept[0].swept}

    @cached_property
    def _wide(self) -> set[str]:
        """The swept parameters that span decades."""
        sizes = {
            k: [float(v or 0) for v in vs]
            for k, vs in self._swept.items()
            if all(map(is_number, vs))
        }
        return {key for key, values in sizes.items() if 0 < 100 * min(values) <= max(values)}

    def logarithms(self, method: Variant) -> dict[str, str]:
        return views.log_params({key: value for key, value in method.swept if key in self._wide})

    def parameter_charts(self, prefix: str, metric: str) -> list[views.Chart]:
        keys = {
            key: views.log_key(key) if key in self._wide else prefix + key for key in self._swept
        }
        numeric = [keys[key] for key, values in self._swept.items() if is_number(values[0])]
        return views.against(list(keys.values()), numeric, metric)


def _titles(cases: Sequence[Case], keys: Sequence[str]) -> dict[Case, str]:
    """Of charts. They are also in metrics' keys, which allow few signs and may ignore case.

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
