"""What the report of a sweep holds, and in what order."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from qterm.lab.analysis.charts import Chart, profile_chart, setting_chart
from qterm.lab.analysis.curves import CurveReader
from qterm.lab.analysis.pivot import (
    METHOD,
    PROBLEM,
    PROBLEM_NAME,
    Pivot,
    check_positive,
    numeric_sweeps,
    places_in,
)
from qterm.lab.analysis.ranking import ranking
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.samples import Variant
from qterm.lab.analysis.style import DEFAULT_STYLE, HouseStyle
from qterm.lab.analysis.wording import LEAST_F_NOTE, file_name, listed, settings_text
from qterm.lab.model.goals import BUDGET, TOLERANCE
from qterm.lab.model.measures import (
    ERROR,
    EVALUATIONS,
    F_GAP,
    ITERATIONS,
    MATVECS,
    RESIDUAL,
    SECONDS,
    F,
    Shown,
)
from qterm.lab.model.records import Sweep
from qterm.lab.report import convergence, listings, tables
from qterm.lab.report.charts import draw, full_caption
from qterm.lab.report.document import Block, Document, Plot, sections_of
from qterm.lab.report.heatmaps import heat_maps
from qterm.lab.report.plotting import styles_for
from qterm.lab.report.published import paper_blocks, spg_blocks
from qterm.lab.report.ranking import (
    baseline_table,
    budget_ranking_table,
    cr_table,
    ranking_plot,
    ranking_table,
)
from qterm.support.progress import Progress, count, log, no_progress

MOST_LINES = 24  # more cannot be told apart
BEST_LINES = 10
MOST_SETTINGS = 3  # that the cost is drawn against

Blocks = Iterable[Block | None]


def sweep_document(
    sweep: Sweep,
    read: CurveReader,
    baseline: str | None = None,
    plots: str | None = None,
    house: HouseStyle = DEFAULT_STYLE,
    progress: Progress = no_progress,
    cost: str | None = None,
) -> Document:
    """Choose a report's tables and plots from what was swept."""
    results = Results(sweep.runs, house)
    if cost:
        results = results.counted_in(cost, "cost")
        if results.goal.ranks_by(results.cost):
            check_positive(places_in(results), results.cost, "cost")
        else:
            log.warning(f"A budget is ranked by {F_GAP.key}. {cost} only counts what was spent.")
    pivot, lead = Pivot(results), None
    parts: dict[str, Blocks] = {}
    if sweep.runs:
        main = results.parts()[0]
        chosen = main.baseline(baseline)
        plotter = _Plotter(results, chosen, plots, house)
        by_setting = list(plotter.against_settings(main))
        curves, first_curve = plotter.curves(read, progress)
        lead = by_setting[0] if by_setting else first_curve
        budget = next((part for part in results.parts() if part.goal is BUDGET), None)
        parts = {
            "Ranking": _ranking(results, chosen, plotter),
            "Against settings": by_setting,
            F_GAP.heading: [tables.measure_table(Pivot(budget), F_GAP, house)] if budget else [],
            "Cost" if results.cost.is_time else results.cost.heading: _costs(pivot, house),
            "Heat maps": [] if plots == "none" else heat_maps(main, plots == "all", house),
            **(_paired(main, chosen, plotter) if main.goal is TOLERANCE else {}),
            "Time": []
            if results.cost is SECONDS
            else [tables.measure_table(pivot, SECONDS, house)],
            "Accuracy": [tables.minimum_table(pivot), tables.accuracy_table(pivot)],
            "Other measures": _other_measures(pivot, house),
            **curves,
        }
    parts["Caveats"] = [listings.caveat_table(results)]
    parts["Unsolved"] = [listings.trouble_table(results, sweep)]
    parts["Parameters"] = [listings.parameter_table(results)]
    ids = [sweep_id[:8] for sweep_id in sweep.id.split(",")]
    title = f"Sweeps {listed(ids)}" if len(ids) > 1 else f"Sweep {ids[0]}"
    return Document(
        title=f"Experiment {sweep.experiment}" if sweep.experiment else title,
        facts=_facts(sweep, results),
        sections=sections_of(parts),
        warnings=[*sweep.warnings, *warnings_about(sweep, results)],
        data={"starts": listings.start_records(pivot)},
        lead=lead,
    )


class _Plotter:
    """Draws a report's charts, with the methods that plots have room for."""

    def __init__(self, results: Results, baseline: Variant, plots: str | None, house: HouseStyle):
        self.is_on, self._draws_all, self._house = plots != "none", plots == "all", house
        ranked = (ranking(p, baseline if p.goal is TOLERANCE else None) for p in results.parts())
        methods = list(dict.fromkeys(method for order in ranked for method in order))
        if len(methods) > MOST_LINES:
            methods = list(dict.fromkeys([*methods[:BEST_LINES], baseline]))
        self._best, self._all = methods[0], results
        self.shown = results.where(lambda method, _: method in methods)
        self.styles = styles_for([self.shown.methods], results.looks)
        if not house.order:  # so that a legend reads as a ranking
            self.shown.methods = methods

    def plot(self, name: str, chart: Chart) -> Plot:
        lines = [heading.variant for heading in chart.legend]
        styles = self.styles
        if not all(line in styles for line in lines):
            styles = styles_for([list(styles), lines], self._all.looks)
        return Plot(name, full_caption(chart), draw(chart, styles, self._house))

    def against_settings(self, part: Results) -> Iterator[Plot]:
        """Draw the cost against each swept number over all problems, and then by problem."""
        names, taken = {case.name for case in part.cases}, set[str]()
        for place, x in enumerate(numeric_sweeps(part)[:MOST_SETTINGS] if self.is_on else ()):
            drawn = part if x.is_methods else self._among(part)
            overall = Pivot(drawn, [], [METHOD], x=x, pool=[PROBLEM])
            cases = [{place.case.name for place in places} for places in overall.cells.values()]
            is_fair = all(own == names for own in cases)  # or the means are of different problems
            pivots = {"": overall} if is_fair else {}
            if 1 < len(names) <= convergence.MOST_PROBLEMS and not (place and is_fair):
                pivots["problems"] = Pivot(drawn, [PROBLEM_NAME], [METHOD], x=x, pool=[PROBLEM])
            for suffix, pivot in (
                pivots.items() if len(overall.inner_headings) <= MOST_LINES else ()
            ):
                name = file_name(["cost", x.name, suffix], taken)
                yield self.plot(name, setting_chart(pivot, part.measure))

    def profiles(self, part: Results) -> Iterator[Plot]:
        """Draw the shared problems. If a method skipped some, draw them again without it."""
        part = self._among(part)
        everywhere = [method for method in part.methods if len(part.of(method)) == len(part.cases)]
        groups = {"": part} if self.is_on else {}
        if groups and 1 < len(everywhere) < len(part.methods):
            groups["-all-problems"] = part.where(lambda method, _: method in everywhere)
        for suffix, group in groups.items():
            pivot, cost = Pivot(group, [], [METHOD], pool=[PROBLEM]), group.cost
            wanted = {
                f"profile-{tables.measure_file(cost)}": (cost, True),
                "profile-time": (SECONDS, True),
            }
            wanted = wanted if len(group.methods) > 1 else {}
            wanted |= {"data-profile": (cost, False)} if cost is EVALUATIONS else {}
            for name, (measure, is_relative) in wanted.items():
                if chart := profile_chart(pivot, measure, is_relative):
                    plot = self.plot(name + suffix, chart)
                    note = " It has only the methods that ran on every problem." * bool(suffix)
                    yield Plot(plot.name, plot.caption + note, plot.figure)

    def curves(
        self, read: CurveReader, progress: Progress
    ) -> tuple[dict[str, Blocks], Plot | None]:
        """Return the sections of curves, and a plot to open on that agrees with the ranking."""
        shown = self.shown
        candidates = convergence.problems_to_draw(shown) if self.is_on else []
        cases = detailed = candidates
        if not self._draws_all:
            cases = convergence.spread_out(candidates, convergence.MOST_PROBLEMS)
            detailed = convergence.spread_out(
                cases, max(1, convergence.MOST_PANELS // len(shown.methods))
            )
        over_starts: list[Block] = []
        one_start: list[Block] = []
        leads, lost = [], []
        with progress(len(cases), "problems read") as advance:
            for found in convergence.problem_charts(shown, cases, detailed, read, self._house):
                plots = [self.plot(*item) for item in found.convergence.items()]
                over_starts += plots
                one_start += [self.plot(*item) for item in found.one_start.items()]
                order = list(ranking(shown.where(lambda _, case: case == found.case)))  # noqa: B023
                leads += [((len(order), order[0] == self._best), plot) for plot in plots[:1]]
                lost += found.lost
                advance()
        for blocks, drawn in ((over_starts, cases), (one_start, detailed)):
            if len(drawn) < len(candidates):
                share = f"{len(drawn)} of {len(candidates)}"
                blocks.insert(0, f"{share} problems are drawn. plots=all draws them all.")
        if cases and any(
            r.config.goal is BUDGET and "f" not in r.config.curves for r in shown.runs
        ):
            over_starts.insert(0, "To plot f − f* too, run the sweep with 'curves=[f]'.")
        if lost:
            over_starts.insert(
                0, f"The curves of {len(lost)} runs could not be read: {listed(lost, 1)}"
            )
        lead = max(leads, key=lambda pair: pair[0])[1] if leads else None
        return {"Convergence": over_starts, "One start": one_start}, lead

    def _among(self, part: Results) -> Results:
        return self.shown.where(lambda *place: place in part.samples)


def _ranking(results: Results, baseline: Variant, plotter: _Plotter) -> Iterator[Block | None]:
    for place, part in enumerate(results.parts()):
        if len(part.methods) > 1 and part.goal is BUDGET:
            yield budget_ranking_table(part, baseline, "ranking-budget" if place else "ranking")
        elif len(part.methods) > 1:
            yield ranking_table(part, baseline)
            yield ranking_plot(part, baseline, plotter.styles) if plotter.is_on else None
    if plotter.is_on and len(plotter.styles) < len(results.methods):
        yield f"The plots show the baseline and the best {BEST_LINES} of {len(results.methods)}."


def _costs(pivot: Pivot, house: HouseStyle) -> Iterator[Block | None]:
    results = pivot.results
    starts = (start for run in results.runs for start in run.starts)
    # Products are shown if they tell more than iterations do. Checking convergence costs a few.
    has_extra = any(MATVECS.of(start) > 1.05 * ITERATIONS.of(start) + 10 for start in starts)
    for cost in dict.fromkeys([results.cost, ITERATIONS, *[MATVECS] * has_extra]):
        yield tables.measure_table(pivot, cost, house)
    for measure in results.shown_measures:
        yield tables.event_table(results, measure) if measure.shown is Shown.UNLESS_ZERO else None


def _other_measures(pivot: Pivot, house: HouseStyle) -> Iterator[Block | None]:
    taken = {"ranking", "ratios", "accuracy", "caveats", "unsolved", "parameters"}
    for measure in pivot.results.shown_measures:
        if measure.shown is Shown.ALWAYS and measure not in (F, RESIDUAL, ERROR):
            table = tables.measure_table(pivot, measure, house)
            yield table and replace(table, name=file_name([measure.key], taken))


def _paired(part: Results, baseline: Variant, plotter: _Plotter) -> dict[str, Blocks]:
    """Return the sections that compare the costs of reaching a tolerance."""
    return {
        "Beside the paper": paper_blocks(part),
        "Beside SPG's authors": spg_blocks(part),
        "Profiles": plotter.profiles(part),
        "Paired ratios": [baseline_table(part, baseline), cr_table(part)],
    }


def _facts(sweep: Sweep, results: Results) -> dict[str, str]:
    runs = results.runs
    sizes = {"job": len(runs), "method": len(results.methods), "problem": len(results.cases)}
    facts = {
        "Command": sweep.command,
        "Sweep": sweep.id.replace(",", ", "),
        "Size": ", ".join(count(number, noun) for noun, number in sizes.items()),
    }
    if seeds := list(dict.fromkeys(str(run.config.seed) for run in runs)):
        pooled = f"seeds {listed(seeds)}, pooled" if len(seeds) > 1 else f"seed = {seeds[0]}"
        starts = f"starts = {listed(str(len(run.starts) or run.planned_starts) for run in runs)}"
        common = settings_text(results.common_settings())
        facts["Settings"] = ", ".join(filter(None, [common, starts, pooled]))
    return facts | {"Files": "report.tex, report.md, starts.csv, tables/ and figures/"}


def warnings_about(sweep: Sweep, results: Results) -> Iterator[str]:
    samples, runs = results.samples.values(), results.runs
    starts = [start for sample in samples for start in sample.starts.values()]
    if sweep.missing:
        yield f"Missing, and left out of every figure: {listed(sweep.missing, 20)}."
    if sweep.skipped:
        yield f"Skipped, as the method does not suit: {count(len(sweep.skipped), 'job')}."
    if failed := sum(run.failure is not None for run in runs):
        yield f"{failed:,} of {count(len(runs), 'job')} failed."
    if unsolved := sum(not start.succeeded for start in starts):
        yield f"{unsolved:,} of {count(len(starts), 'start')} {results.goal.fell_short}."
    if caveats := [text for sample in samples for text in sample.caveats]:
        yield f"{count(len(caveats), 'start')} ended with a caveat, such as: {caveats[0]}"
    for measure in (measure for measure in results.shown_measures if measure.note):
        labels = listed(method.label for method in results.where_nonzero(measure).methods)
        yield f"There were {measure.noun} of {labels}. {measure.note}"
    if results.uses_least_f:
        yield LEAST_F_NOTE
    if higher := sum(len(sample.higher) for sample in samples):
        yield (
            f"{count(higher, 'start')} ended at a higher minimum than another method's, and only "
            "solves that ended alike are paired."
        )
