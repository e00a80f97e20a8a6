"""What the report of a sweep holds, and in what order."""

from collections.abc import Iterable, Iterator

from qterm.lab.analysis.joining import Joined
from qterm.lab.analysis.results import Comparison
from qterm.lab.analysis.samples import Variant
from qterm.lab.analysis.style import DEFAULT_STYLE, HouseStyle
from qterm.lab.analysis.wording import LEAST_F_NOTE, RESTARTS_NOTE, listed, settings_text
from qterm.lab.model.measures import F_GAP, ITERATIONS, MATVECS, SECONDS
from qterm.lab.model.records import Sweep
from qterm.lab.report import ratios, tables
from qterm.lab.report.curves import CurveReader, curve_plots
from qterm.lab.report.document import Block, Document, Section
from qterm.lab.report.heatmaps import heat_maps
from qterm.lab.report.intervals import ratio_plot
from qterm.lab.report.paper import published_blocks
from qterm.lab.report.plotting import Style, styles_for
from qterm.lab.report.profiles import profile_plots
from qterm.lab.report.spg import spg_blocks
from qterm.support.progress import Progress, count, no_progress

MOST_LINES = 24  # more cannot be told apart
BEST_LINES = 10


def sweep_document(
    sweep: Sweep,
    read: CurveReader,
    baseline: str | None = None,
    every_plot: bool = False,
    house: HouseStyle = DEFAULT_STYLE,
    progress: Progress = no_progress,
) -> Document:
    comparison = Comparison(sweep.runs, house)
    parts: dict[str, Iterable[Block | None]] = {}
    lead = None
    if sweep.runs:
        main, *others = comparison.parts()
        chosen = main.baseline(baseline)
        ranked = [] if main.is_budget else ratios.standings(main, chosen)
        budget = main if main.is_budget else next(iter(others), None)
        best_first = [standing.method for standing in ranked]
        best_first += budget.over_the_best() if budget else ()
        styles = _plotted(comparison, best_first, chosen, keep_order=bool(house.order))
        curves = curve_plots(comparison, styles, read, every_plot, house, progress)
        parts = {
            "Ranking": _ranking(main, ranked, budget, chosen, styles),
            F_GAP.heading: [tables.gap_table(budget)] if budget else [],
            comparison.cost.heading: _costs(comparison, house),
            "Heat maps": heat_maps(main, every_plot),
            **({} if main.is_budget else _paired(main, chosen, styles)),
            "Time": [tables.cost_table(comparison, SECONDS, house)],
            "Accuracy": [tables.minimum_table(comparison), tables.accuracy_table(comparison)],
            **curves.sections,
        }
        lead = curves.lead
    parts["Caveats"] = [tables.caveat_table(comparison)]
    parts["Unsolved"] = [tables.trouble_table(comparison, sweep)]
    parts["Parameters"] = [tables.parameter_table(comparison)]
    ids = [sweep_id[:8] for sweep_id in sweep.id.split(",")]
    title = f"Sweeps {listed(ids)}" if len(ids) > 1 else f"Sweep {ids[0]}"
    return Document(
        title=f"Experiment {sweep.experiment}" if sweep.experiment else title,
        facts=_facts(sweep, comparison),
        sections=sections_of(parts),
        warnings=_warnings(sweep, comparison),
        data={"starts": tables.start_records(comparison)},
        lead=lead,
    )


def sections_of(parts: dict[str, Iterable[Block | None]]) -> list[Section]:
    sections = [Section(title, [b for b in blocks if b]) for title, blocks in parts.items()]
    return [section for section in sections if section.blocks]


def _ranking(
    main: Comparison,
    ranked: list[ratios.Rank],
    budget: Comparison | None,
    baseline: Variant,
    styles: dict[Variant, Style],
) -> Iterator[Block | None]:
    if len(styles) < len(main.methods):
        yield f"The plots show the baseline and the best {BEST_LINES} of {len(main.methods)}."
    if len(ranked) > 1:
        yield ratios.ranking_table(ranked, baseline, main)
        yield ratio_plot(ranked, baseline, main, styles)
    if budget and len(budget.methods) > 1:
        name = "ranking" if budget is main else "ranking-budget"
        yield ratios.budget_ranking_table(budget, baseline, name)


def _costs(comparison: Comparison, house: HouseStyle) -> Iterator[Block | None]:
    products = [MATVECS] if _extra_products(comparison) else []
    for cost in dict.fromkeys([comparison.cost, ITERATIONS, *products]):
        yield tables.cost_table(comparison, cost, house)
    yield tables.restart_table(comparison)


def _paired(
    comparison: Comparison, baseline: Variant, styles: dict[Variant, Style]
) -> dict[str, Iterable[Block | None]]:
    """What compares the costs of reaching a tolerance."""
    styles = {method: style for method, style in styles.items() if method in comparison.methods}
    return {
        "Beside the paper": published_blocks(comparison),
        "Beside SPG's authors": spg_blocks(comparison),
        "Profiles": profile_plots(comparison, styles),
        "Paired ratios": [ratios.baseline_table(comparison, baseline), ratios.cr_table(comparison)],
    }


def _plotted(
    comparison: Comparison, best_first: list[Variant], baseline: Variant, keep_order: bool
) -> dict[Variant, Style]:
    """The methods that plots have room for, best first, so that a legend reads as a ranking."""
    methods = list(dict.fromkeys(best_first))
    if len(methods) > MOST_LINES:
        methods = list(dict.fromkeys([*methods[:BEST_LINES], baseline]))
    styles = styles_for([method for method in comparison.methods if method in methods])
    return styles if keep_order else {method: styles[method] for method in methods}


def _extra_products(comparison: Comparison) -> bool:
    """Whether products tell more than iterations do. Checking convergence always costs a few."""
    starts = (start for sample in comparison.samples.values() for start in sample.starts.values())
    return any(MATVECS.of(start) > 1.05 * ITERATIONS.of(start) + 10 for start in starts)


def _facts(sweep: Sweep, comparison: Comparison) -> dict[str, str]:
    sizes = [
        count(len(comparison.runs), "job"),
        count(len(comparison.methods), "method"),
        count(len(comparison.cases), "problem"),
    ]
    facts = {
        "Command": sweep.command,
        "Sweep": sweep.id.replace(",", ", "),
        "Size": ", ".join(sizes),
    }
    seeds = list(dict.fromkeys(str(run.config.seed) for run in comparison.runs))
    starts = listed(str(1 if run.one_start else run.config.starts) for run in comparison.runs)
    if seeds:
        pooled = f"seeds {listed(seeds)}, pooled" if len(seeds) > 1 else f"seed = {seeds[0]}"
        common = settings_text(comparison.common_settings())
        facts["Settings"] = ", ".join(filter(None, [common, f"starts = {starts}", pooled]))
    return facts


def _warnings(sweep: Sweep, comparison: Comparison) -> list[str]:
    starts = [start for sample in comparison.samples.values() for start in sample.starts.values()]
    unconverged = sum(not start.succeeded for start in starts)
    failed = sum(run.failure is not None for run in comparison.runs)
    warnings = list(sweep.warnings) if isinstance(sweep, Joined) else []
    if sweep.missing:
        warnings.append(f"Missing, and left out of every figure: {listed(sweep.missing, 20)}.")
    if sweep.skipped:
        warnings.append(
            f"Skipped, as the method does not suit: {count(len(sweep.skipped), 'job')}."
        )
    if failed:
        warnings.append(f"{failed:,} of {count(len(comparison.runs), 'job')} failed.")
    if unconverged:
        warnings.append(
            f"{unconverged:,} of {count(len(starts), 'start')} {comparison.fell_short}."
        )
    if caveats := [text for sample in comparison.samples.values() for text in sample.caveats]:
        warnings.append(
            f"{count(len(caveats), 'start')} ended with a caveat, such as: {caveats[0]}"
        )
    if restarted := [m.label for (m, _), sample in comparison.samples.items() if sample.restarts]:
        warnings.append(f"There were restarts of {listed(restarted)}. {RESTARTS_NOTE}")
    if comparison.uses_least_f:
        warnings.append(LEAST_F_NOTE)
    if higher := sum(len(sample.higher) for sample in comparison.samples.values()):
        warnings.append(
            f"{count(higher, 'start')} ended at a higher minimum than another method's, and only "
            "solves that ended alike are paired."
        )
    if sweep.deleted:
        warnings.append(f"It lacks {count(sweep.deleted, 'deleted job')}. Run the sweep again.")
    if sweep.unfinished:
        warnings.append(
            f"The sweep was stopped, or is still going, with {count(sweep.unfinished, 'job')} to "
            "do. Running its command again completes it."
        )
    return warnings
