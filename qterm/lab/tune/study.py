"""Runs one study, from wherever the store says that it had got to."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

from qterm.lab.analysis.study import Study, Trial, best_of
from qterm.lab.analysis.wording import listed
from qterm.lab.model.command import Tuning
from qterm.lab.model.measures import F_GAP, F
from qterm.lab.model.space import Point
from qterm.lab.store import Writer, layout, studies
from qterm.lab.tune.method_file import method_text
from qterm.lab.tune.plan import StudyPlan
from qterm.lab.tune.sampling import propose
from qterm.lab.tune.trials import Evaluator
from qterm.support.progress import Progress, count, log


def earlier_study(plan: StudyPlan, writer: Writer) -> Study:
    """Return the study as it is stored, or a new one with the trials of a shorter or longer one."""
    for tag, value in ((studies.IDENTITY, plan.identity), (studies.SEARCH, plan.search)):
        if row := studies.latest(writer.store, tag, value, writer.experiment_id):
            found = studies.read_study(writer.store, row)
            if found.trials and not found.best:  # the cause of the failures may have been mended
                break
            study = dataclasses.replace(plan.study, trials=found.trials)
            if tag == studies.IDENTITY:
                settled = not any(trial.lost for trial in found.trials)  # else the best may change
                whole = found.validation and found.validation.whole
                kept = found.validation if settled and whole else None
                return dataclasses.replace(study, id=found.id, validation=kept)
            return study
    return plan.study


def run_study(
    study: Study,
    plan: StudyPlan,
    tuning: Tuning,
    evaluator: Evaluator,
    writer: Writer,
    siblings: Sequence[str],
    progress: Progress,
) -> Study:
    known = {trial.number: trial for trial in study.trials if trial.number < study.budget}
    ranges = ", ".join(f"{key} {dimension}" for key, dimension in study.space.items())
    kept = [trial for trial in known.values() if not trial.lost]
    reused = f", {len(kept)} of them from the store" if kept else ""
    log.info(
        f"{study.label}: {count(study.budget, 'trial')}{reused}; {ranges or 'nothing to tune'}."
    )
    tags = {studies.IDENTITY: plan.identity, studies.SEARCH: plan.search}
    entry = studies.study_entry(study, tags, {} if study.id else _params(plan, tuning), siblings)
    for run in (member.rehearsal for member in plan.members):
        entry.datasets |= layout.as_dataset(run.config.problem.name, run.problem_id)
    entry.name += f" on {listed((m.config.problem.name for m in plan.members), most=3)}"
    with writer.parent(entry) as closing, progress(study.budget, "trials") as advance:

        def keep(trial: Trial) -> None:
            writer.add(studies.trial_entry(trial, plan.method), closing.id)

        for trial in [] if study.id else kept:
            keep(trial)
        trials: list[Trial] = []
        for numbers in _batches(study.budget, tuning.batch):
            trials += _batch(numbers, trials, known, plan, evaluator, keep)
            for _ in numbers:
                advance()
        study = dataclasses.replace(study, id=str(closing.id), trials=trials)
        if study.best and not study.validation:
            study = dataclasses.replace(study, validation=evaluator.validation(study.best))
            studies.add_results(closing, study, method_text(study, plan.method))
        closing.status = "FINISHED" if study.best else "FAILED"
    return study


def _batches(budget: int, size: int) -> Iterator[range]:
    yield range(1)  # the default runs alone, so that all others have a best to be cut against
    for first in range(1, budget, size):
        yield range(first, min(first + size, budget))


def _batch(
    numbers: range,
    history: list[Trial],
    known: dict[int, Trial],
    plan: StudyPlan,
    evaluator: Evaluator,
    keep: Callable[[Trial], None],
) -> list[Trial]:
    ended = {number: known[number] for number in numbers if number in known}
    again = {number: trial.parameters for number, trial in ended.items() if trial.lost}
    todo: dict[int, Point] = {}
    if len(ended) < len(numbers):
        if plan.points or not history:
            points = (plan.points or [plan.default])[numbers.start : numbers.stop]
        else:
            points = propose(plan.study, plan.members[0].config.seed, history, len(numbers))
        todo = {n: point for n, point in zip(numbers, points, strict=True) if n not in ended}
    for trial in evaluator.trials(todo | again, best_of(history, plan.study.objective)):
        keep(trial)
        ended[trial.number] = trial
    return [ended[number] for number in numbers]


def _params(plan: StudyPlan, tuning: Tuning) -> dict[str, object]:
    """Return the study's config, with the values of a swept key joined by commas.

    A searched parameter has its range for a value, as the study's metrics are not the default's.
    """
    searched = {f"method.{key}": str(dimension) for key, dimension in plan.study.space.items()}
    objective = F.key if plan.study.objective is F_GAP else plan.study.objective.key
    values: dict[str, dict[str, None]] = {}
    for member in plan.members:
        for key, value in member.config.flat().items():
            values.setdefault(key, {})[str(value)] = None
    return {
        **{key: ",".join(found) for key, found in values.items()},
        **searched,
        **{f"method.search.{key}": str(dimension) for key, dimension in plan.study.space.items()},
        "tune": dataclasses.asdict(tuning) | {"objective": objective},
    }
