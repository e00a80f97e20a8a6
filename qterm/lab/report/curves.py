"""Chooses the problems whose solves are drawn, and reads their curves."""

from collections.abc import Callable
from dataclasses import dataclass
from zipfile import BadZipFile

from qterm.errors import InputError
from qterm.lab.analysis.histories import less_least_f
from qterm.lab.analysis.results import Comparison
from qterm.lab.analysis.samples import Case, Draw, Sample, Variant
from qterm.lab.analysis.style import HouseStyle
from qterm.lab.analysis.wording import file_name, listed, plain_value
from qterm.lab.model.records import Curve
from qterm.lab.report.convergence import Drawn, convergence_plots
from qterm.lab.report.document import Block, Plot
from qterm.lab.report.one_start import one_start_plots
from qterm.lab.report.plotting import Style
from qterm.support.progress import Progress

CurveReader = Callable[[str], list[Curve]]

MOST_PROBLEMS = 16
MOST_PANELS = 24  # of the plots of one start, which have a panel for each method
MOST_RUNS = 10  # of one method on one problem, when seeds were swept


@dataclass(frozen=True)
class CurvePlots:
    """The plots of what happened within the solves, by section, and the one to show first."""

    sections: dict[str, list[Block]]
    lead: Plot | None


def curve_plots(
    comparison: Comparison,
    styles: dict[Variant, Style],
    read: CurveReader,
    every: bool,
    house: HouseStyle,
    progress: Progress,
) -> CurvePlots:
    """Of the methods that have a style."""
    candidates = _tightest(comparison)
    cases = candidates if every else _spread_out(candidates, MOST_PROBLEMS)
    detailed = cases if every else _spread_out(cases, max(1, MOST_PANELS // len(styles)))
    names = _file_names(comparison, candidates)
    convergence: list[Block] = []
    one_start: list[Block] = []
    leads: list[tuple[int, Plot]] = []
    lost: list[str] = []
    with progress(len(cases), "problems read") as advance:
        for case in cases:
            found = comparison.on(case)
            samples = {method: found[method] for method in styles if method in found}
            curves, uses_least_f = _read(samples, read, lost)
            if curves:
                title = comparison.case_title(case)
                drawn = Drawn(case, names[case], title, curves, samples, styles, uses_least_f)
                plots = convergence_plots(drawn, house)
                convergence += plots
                leads.append((len(curves), plots[0]))
                if case in detailed:
                    one_start += one_start_plots(drawn)
            advance()
    for blocks, shown in ((convergence, cases), (one_start, detailed)):
        if len(shown) < len(candidates):
            share = f"{len(shown)} of {len(candidates)}"
            blocks.insert(0, f"{share} problems are drawn. plots=all draws them all.")
    if any(run.config.is_budget and "f" not in run.config.curves for run in comparison.runs):
        convergence.insert(0, "To plot f − f* too, run the sweep with 'curves=[f]'.")
    if lost:
        note = f"The curves of {len(lost)} runs could not be read: {listed(lost, 1)}"
        convergence.insert(0, note)
    lead = max(leads, key=lambda pair: pair[0])[1] if leads else None
    return CurvePlots({"Convergence": convergence, "One start": one_start}, lead)


def _read(
    samples: dict[Variant, Sample], read: CurveReader, lost: list[str]
) -> tuple[dict[Variant, dict[Draw, Curve]], bool]:
    """The curves on one problem, and whether the least f found stands in for f* in them."""
    jobs, stored = [], []
    for method, sample in samples.items():
        for seed, run in [item for item in sample.by_seed.items() if item[1].starts][:MOST_RUNS]:
            try:
                stored.append(read(run.id))
                jobs.append((method, seed, run))
            except (InputError, OSError, BadZipFile) as error:  # the tables do not need them
                lost.append(str(error))
    stored, uses_least_f = less_least_f([run for _, _, run in jobs], stored)
    curves: dict[Variant, dict[Draw, Curve]] = {}
    for (method, seed, _), own in zip(jobs, stored, strict=True):
        for start, curve in enumerate(own):
            if len(curve.gradient_norms):
                curves.setdefault(method, {})[seed, start] = curve
    return curves, uses_least_f


def _tightest(comparison: Comparison) -> list[Case]:
    """Each problem at its tightest tolerance, whose curves hold those of the looser ones."""
    chosen: dict[Case, Case] = {}
    for case in comparison.cases:
        problem = Case(case.name, tuple(s for s in case.settings if s[0] != "tol"))
        if problem not in chosen or case.number("tol") < chosen[problem].number("tol"):
            chosen[problem] = case
    return list(chosen.values())


def _spread_out(cases: list[Case], most: int) -> list[Case]:
    if len(cases) <= most:
        return cases
    return [cases[int((index + 0.5) * len(cases) / most)] for index in range(most)]


def _file_names(comparison: Comparison, cases: list[Case]) -> dict[Case, str]:
    """Such as set3-kappa1e6."""
    keys = [key for key in comparison.varying if key != "tol"]
    taken: set[str] = set()
    names = {}
    for case in cases:
        settings = [
            f"{key}{'-' if key[-1].isdigit() else ''}{plain_value(case.get(key))}"
            for key in keys
            if case.get(key) is not None
        ]
        names[case] = file_name([case.name, *settings], taken)
    return names
