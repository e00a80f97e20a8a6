"""The report of a tuning command: its verdicts, and each study's trials."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

from qterm.errors import InputError
from qterm.lab.analysis.pivot import Heading, Pivot
from qterm.lab.analysis.results import Results
from qterm.lab.analysis.samples import Variant
from qterm.lab.analysis.study import (
    PENALISED,
    Study,
    TrialState,
    any_failed,
    converged_share,
    is_ranked,
    pairing,
    ranked,
    score,
    standings,
)
from qterm.lab.analysis.style import DEFAULT_STYLE, HouseStyle
from qterm.lab.analysis.wording import (
    DASH,
    UNSOLVED,
    Formula,
    listed,
    scientific,
    settings_text,
    significant,
    symbol,
    telling_digits,
    value_text,
)
from qterm.lab.model.records import last_line
from qterm.lab.report.document import (
    Block,
    Cell,
    Document,
    Plot,
    Record,
    Table,
    prose_table,
    sections_of,
)
from qterm.lab.report.plotting import Style, styles_for
from qterm.lab.report.ranking import interval_plot, ratio_record
from qterm.lab.report.study_plots import history_plot, map_plots, slice_plot, validation_plot
from qterm.lab.report.tables import labelled_records, mark_if, ratio_cell, row_header
from qterm.support.progress import log

PENALTY_NOTE = f" {UNSOLVED} {PENALISED}"


def study_document(
    studies: Sequence[Study],
    chosen: Study,
    house: HouseStyle = DEFAULT_STYLE,
    has_plots: bool = True,
) -> Document:
    studies = _restyled(studies, house)
    methods = [Variant(study.method, (("study", study.id),), "none") for study in studies]
    styles = dict(
        zip(
            (s.id for s in studies),
            styles_for([methods], dict(house.looks.items())).values(),
            strict=True,
        )
    )
    parts: dict[str, Iterable[Block | None]] = {
        "Validation": [_verdicts(studies), *_gains(studies, styles)],
        "Tuned against tuned": _standings(studies, styles),
    }
    for number, study in enumerate(studies, 1):
        title = f"{study.label} ({number})" if study.label in parts else study.label
        if study.space and study.trials:
            parts[title] = _study_blocks(study, f"study{number}", styles[study.id])
    if not has_plots:
        parts = {k: [b for b in blocks if not isinstance(b, Plot)] for k, blocks in parts.items()}
    warnings = [f"{study.label}: {study.verdict()}" for study in studies if not study.validation]
    if chosen.missing:
        warnings.append(f"Missing, and left out of every figure: {listed(chosen.missing, 20)}.")
    facts = {
        "Command": chosen.command,
        "Study": chosen.id,
        "Objective": chosen.meaning,
        "Files": "report.tex, report.md, tables/ and figures/",
    }
    title = f"Tuning of {listed((study.label for study in studies), 7)}"
    return Document(title, facts, sections_of(parts), warnings)


def _restyled(studies: Sequence[Study], house: HouseStyle) -> list[Study]:
    def named(name: str) -> list[Study]:
        if found := [study for study in studies if name in (study.method, study.label)]:
            return found
        choices = listed((study.method for study in studies), most=24)
        raise InputError(f"The style's method {name!r} was not tuned here. Choose from: {choices}")

    labels = {}
    for name, label in house.rename.items():
        if len(found := named(name)) > 1:
            choices = "; ".join(study.label for study in found)
            raise InputError(f"{name!r} fits several studies. Rename each by its label: {choices}")
        labels[found[0].id] = label
    if house.totals or not house.spread:
        log.warning("A study's tables have no ± and no totals, so spread and totals do nothing.")
    if house.curve or house.against or house.x_scale or house.y_scale or house.relative is not None:
        log.warning("A study has no plots of convergence, so the style's keys for them do nothing.")
    labels = {study.id: study.label for study in studies} | labels
    for name, formula in house.math.items():
        labels |= {study.id: Formula(labels[study.id], formula) for study in named(name)}
    return [replace(study, label=labels[study.id]) for study in house.arranged(studies, named)]


def _form(study: Study, values: Iterable[float]) -> Callable[[float], str]:
    """Return what writes the objective. One that is no cost gets digits that tell these apart."""
    if study.objective.is_cost:
        return significant
    return partial(scientific, digits=min(12, telling_digits(values)))


def _compared(study: Study) -> str:
    return (
        f"ranks by {study.objective.noun}" if is_ranked(study.objective) else study.objective.noun
    )


def _intervals(study: Study) -> str:
    return f"95% bootstrap intervals over {study.interval_kind}"


def _verdicts(studies: Sequence[Study]) -> Table | None:
    records: list[Record] = [
        {
            "Method": study.label,
            "Trials": len(study.trials),
            "Best": settings_text(study.best.parameters) or DASH if study.best else DASH,
            "Verdict": study.verdict(),
        }
        for study in studies
    ]
    return prose_table(
        "verdicts", "The best parameters of each study, and what they gain.", records
    )


def _gains(studies: Sequence[Study], styles: dict[str, Style]) -> list[Block]:
    rows, plotted = [], []
    records: list[Record] = []
    for study in studies:
        if not (study.validation and (gain := study.gain())):
            continue
        row, record = _validation_row(study, slice(None))
        rows.append([Cell(study.label), *row])
        records.append({"method": study.label, "overrides": study.best_overrides()} | record)
        if gain.pairs and study.space:
            plotted.append((study.label, gain, styles[study.id]))
    if not rows:
        return []
    blocks: list[Block] = [_validation_table("validation", studies[0], ["Method"], rows, records)]
    if len(plotted) > 1:
        caption = f"What tuning gains on {studies[0].unseen}, with {_intervals(studies[0])}."
        blocks.append(interval_plot("validation", caption, "Best over default", plotted))
    return blocks


def _validation_row(study: Study, problems: slice) -> tuple[list[Cell], Record]:
    assert study.validation
    default, best = study.validation.default[problems], study.validation.best[problems]
    cells, text = [], _form(study, (score(runs, study.objective) for runs in (default, best)))
    record: Record = {}
    for side, runs in (("default", default), ("best", best)):
        value, share = score(runs, study.objective), converged_share(runs)
        failed = any_failed(runs)
        cells.append(Cell("failed") if failed else Cell(text(value), mark_if(share < 1)))
        record |= {side: value, f"{side}_converged": share}
    gain = pairing(best, default, study.objective).ratio
    tuned = study.best and study.best.number
    return [*cells, ratio_cell(gain) if tuned else Cell("1.00")], record | ratio_record(gain)


def _validation_table(
    name: str, study: Study, labels: list[str], rows: list[list[Cell]], records: list[Record]
) -> Table:
    caption = (
        f"The objective, {study.objective.noun}, on {study.unseen}, which no trial ran, and "
        f"paired ratios of {_compared(study)} with {_intervals(study)}."
    )
    if any(cell.detail == UNSOLVED for row in rows for cell in row):
        caption += PENALTY_NOTE
    header = [*labels, "Default", "Best", "Best / default"]
    return Table(name, caption, header, rows, records, labels=len(labels))


def _standings(studies: Sequence[Study], styles: dict[str, Style]) -> list[Block]:
    if len(places := standings(studies)) < 2:
        return []
    leader = places[0].study
    text = _form(leader, (standing.tuned for standing in places))
    rows, records = [], []
    for standing in places:
        leads = standing.study is leader
        behind = Cell("1.00") if leads else ratio_cell(standing.behind)
        verdict = "leads" if leads else standing.verdict
        tuned = Cell(text(standing.tuned), mark_if(standing.tuned_penalised), leads)
        rows.append([Cell(standing.study.label), tuned, behind, Cell(verdict)])
        record: Record = {
            "method": standing.study.label,
            "tuned": standing.tuned,
            "verdict": verdict,
        }
        records.append(
            record | {"penalised": standing.tuned_penalised} | ratio_record(standing.behind)
        )
    caption = (
        f"Every method with its best parameters, on the same {leader.unseen}: "
        f"the ratio of {_compared(leader)} to {leader.label}, with {_intervals(leader)}."
    )
    header = ["Method", leader.objective.heading, "Over the leader", "Verdict"]
    if any(standing.tuned_penalised for standing in places):
        caption += PENALTY_NOTE
    plotted = [
        (s.study.label + mark_if(s.tuned_penalised), s.behind, styles[s.study.id]) for s in places
    ]
    label = f"Ratio of {_compared(leader)} to {leader.label}, all tuned"
    return [
        Table("tuned", caption, header, rows, records),
        interval_plot("tuned", caption, label, plotted),
    ]


def _study_blocks(study: Study, name: str, style: Style) -> list[Block | None]:
    ranges = "; ".join(f"{symbol(key)} {dimension}" for key, dimension in study.space.items())
    blocks: list[Block | None] = [f"Sampler: {study.sampler}. Searched: {ranges}."]
    if study.best:
        blocks += [f"Best: {study.best_overrides()}", history_plot(study, name, style)]
        blocks += [slice_plot(study, name, style), *map_plots(study, name)]
    if study.validation and study.best and study.best.number:
        blocks += [validation_plot(study, name, style), _by_problem(study, name)]
    return [*blocks, _trial_table(study, name)]


def _by_problem(study: Study, name: str) -> Table:
    assert study.validation
    pivot = Pivot(Results(study.validation.default))
    headings = {place[:2]: at[0] for at, [place] in pivot.cells.items()}
    rows, found = [], []
    for index, place in enumerate(pivot.results.samples):
        row, record = _validation_row(study, slice(index, index + 1))
        rows.append([*map(Cell, headings[place].texts), *row])
        found.append((headings[place], Heading(()), record))
    header, records = row_header(pivot), labelled_records(found)
    return _validation_table(f"{name}-validation", study, header, rows, records)


def _trial_table(study: Study, name: str) -> Table:
    rows, records, best = [], [], study.best
    text = _form(study, (trial.value or 0 for trial in ranked(study.trials, study.objective)[:10]))
    for trial in study.trials:
        failure = last_line(trial.failure) if trial.failure else None
        if trial.value is None:
            outcome = Cell("failed")
        elif trial.state is TrialState.CUT:
            outcome = Cell(f"> {text(trial.value)}", "cut")
        else:
            outcome = Cell(text(trial.value), mark_if(trial.converged < 1), trial is best)
        values = [Cell(value_text(trial.parameters[key])) for key in study.space]
        rows.append([Cell(str(trial.number)), *values, outcome])
        record: Record = {"trial": trial.number}
        record |= {f"method.{key}": value for key, value in trial.parameters.items()}
        record |= {"state": trial.state, "objective": trial.value, "converged": trial.converged}
        records.append(record | {"failure": failure})
    caption = f"The trials of {study.label}. Trial 0 is the default, and the best is in bold."
    if any(row[-1].detail == UNSOLVED for row in rows):
        caption += PENALTY_NOTE
    header = ["Trial", *map(symbol, study.space), study.objective.heading]
    return Table(f"{name}-trials", caption, header, rows, records, folded=True)
