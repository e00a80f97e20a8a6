"""Runs a command that has `tune=`: one study for each method, from where the store says it was."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from qterm.lab.analysis.study import Study, Trial, best_of
from qterm.lab.analysis.wording import listed
from qterm.lab.jobs.identity import source_digest
from qterm.lab.jobs.planning import Planner
from qterm.lab.jobs.saved_methods import method_text, save_method
from qterm.lab.model.command import Command, JobResult, Tuning
from qterm.lab.model.measures import F_GAP, F
from qterm.lab.model.space import Point
from qterm.lab.pools import open_pool
from qterm.lab.pools.callbacks import result_of, tell_left_out
from qterm.lab.store import Entry, Writer, layout, open_writer, studies
from qterm.lab.tune.plan import StudyPlan, plan_studies
from qterm.lab.tune.sampling import propose
from qterm.lab.tune.trials import Evaluator
from qterm.lab.views.pages import pages_or_plain
from qterm.lab.views.study import show_study
from qterm.support.files import user_path
from qterm.support.progress import Progress, count, log, no_progress


@dataclass(frozen=True, kw_only=True)
class EndedStudies:
    """What running a command's studies gives back."""

    studies: list[Study]
    method_files: dict[str, Path]  # the best parameters, by the study's id
    store: str  # its path, or its URI without the password
    unlogged: bool  # the store went down, and what it lacks waits on disk
    pages: dict[str, str]  # where on a server the MLflow UI shows each study, by its id


def run_studies(command: Command, progress: Progress = no_progress) -> EndedStudies:
    """Plan all of a command's studies, and then run and store one after another."""
    tuning, planner, watcher = command.tune or Tuning(), Planner(), command.watcher
    ended, files = list[Study](), {}
    with open_pool(command, planner) as pool, ExitStack() as opened:
        jobs, plans = plan_studies(planner, command.configs, tuning)
        # Only now, so that bad input makes no store.
        writer = opened.enter_context(open_writer(command, source_digest()))
        if watcher:
            tell_left_out(watcher, jobs, sorted(jobs.reasons))
        for plan in plans:
            study = _earlier_study(plan, writer) if command.running.resume else plan.study
            study = dataclasses.replace(study, command=command.line)
            entry = _entry(study, plan, tuning, plans)
            own = {member.job.identity for member in plan.members} | set(plan.validating)
            numbered = {n: job for n, job in enumerate(jobs.jobs) if job and job.identity in own}
            if watcher:
                for number, job in numbered.items():
                    watcher.start_job(number, job.config)
            study = _run(study, entry, Evaluator(plan, planner, pool), tuning, writer, progress)
            ended.append(study)
            if path := save_method(study, plan.method, user_path(tuning.folder)):
                files[study.id] = path
            if watcher:
                for number, job in numbered.items():
                    watcher.end_job(number, _result(plan, study, job.identity))

        def show(study: Study) -> list[str]:
            return show_study(writer.store, writer.store.parent(study.id, ("study",)), ended)

        shown = [] if writer.unlogged else ended
        pages = {s.id: pages_or_plain(writer.experiment_id, partial(show, s))[0] for s in shown}
    return EndedStudies(
        studies=ended,
        method_files=files,
        store=writer.store.name,
        unlogged=bool(writer.unlogged),
        pages=pages,
    )


def _earlier_study(plan: StudyPlan, writer: Writer) -> Study:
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


def _run(
    study: Study,
    entry: Entry,
    evaluator: Evaluator,
    tuning: Tuning,
    writer: Writer,
    progress: Progress,
) -> Study:
    """Run and store the trials that a study lacks, batch by batch, and then its validation."""
    plan, budget, trials = evaluator.plan, study.budget, list[Trial]()
    known = {trial.number: trial for trial in study.trials if trial.number < budget}
    ranges = ", ".join(f"{key} {dimension}" for key, dimension in study.space.items())
    kept = [trial for trial in known.values() if not trial.lost]
    reused = f", {len(kept)} of them from the store" if kept else ""
    log.info(f"{study.label}: {count(budget, 'trial')}{reused}; {ranges or 'nothing to tune'}.")
    with writer.parent(entry) as closing, progress(budget, "trials") as advance:
        for trial in [] if study.id else kept:
            writer.add(studies.trial_entry(trial, plan.method), closing.id)
        while (first := len(trials)) < budget:
            # The default runs alone, so that all others have a best to be cut against.
            numbers = range(first, min(first + tuning.batch, budget) if first else 1)
            points = _points(plan, numbers, trials, known)
            for trial in evaluator.trials(points, best_of(trials, study.objective)):
                writer.add(studies.trial_entry(trial, plan.method), closing.id)
                known[trial.number] = trial
            for number in numbers:
                trials.append(known[number])
                advance()
        study = dataclasses.replace(study, id=str(closing.id), trials=trials)
        if study.best and not study.validation:
            study = dataclasses.replace(study, validation=evaluator.validation(study.best))
            studies.add_results(closing, study, method_text(study, plan.method))
        closing.status = "FINISHED" if study.best else "FAILED"
    return study


def _points(
    plan: StudyPlan, numbers: range, history: list[Trial], known: dict[int, Trial]
) -> dict[int, Point]:
    """Return the parameters of the trials in a batch that are new, or were lost with a worker."""
    again = {n: known[n].parameters for n in numbers if n in known and known[n].lost}
    if all(number in known for number in numbers):
        return again
    if plan.points or not history:
        points = (plan.points or [plan.default])[numbers.start : numbers.stop]
    else:
        points = propose(plan.study, plan.members[0].config.seed, history, len(numbers))
    return {n: point for n, point in zip(numbers, points, strict=True) if n not in known} | again


def _entry(study: Study, plan: StudyPlan, tuning: Tuning, plans: Sequence[StudyPlan]) -> Entry:
    """Make the study's run, where a swept key has all its values and a searched one its range."""
    values: dict[str, dict[str, None]] = defaultdict(dict)
    for member in plan.members:
        for key, value in member.config.flat().items():
            values[key][str(value)] = None
    params: dict[str, object] = {key: ",".join(found) for key, found in values.items()}
    for key, dimension in study.space.items():
        params[f"method.{key}"] = params[f"method.search.{key}"] = str(dimension)
    objective = F.key if study.objective is F_GAP else study.objective.key
    params["tune"] = dataclasses.asdict(tuning) | {"objective": objective}
    tags = {studies.IDENTITY: plan.identity, studies.SEARCH: plan.search}
    siblings = [sibling.identity for sibling in plans]
    entry = studies.study_entry(study, tags, {} if study.id else params, siblings)
    for run in (member.rehearsal for member in plan.members):
        entry.datasets |= layout.as_dataset(run.config.problem.name, run.problem_id)
    entry.name += f" on {listed((m.config.problem.name for m in plan.members), most=3)}"
    return entry


def _result(plan: StudyPlan, study: Study, job: str) -> JobResult:
    """Return the best parameters, with their metrics on the job's problem if that was validated."""
    if not (study.best and study.validation):
        return RuntimeError(f"Every trial of {study.label} failed.")
    fresh = plan.validating.get(job)
    result = result_of(study.validation.best[plan.fresh.index(fresh)]) if fresh else {}
    best = {f"method.{key}": value for key, value in study.best.parameters.items()}
    return result if isinstance(result, Exception) else {**result, **best}
