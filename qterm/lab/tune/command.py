"""Runs a command that has `tune=`: one study for each method."""

import dataclasses
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from qterm.lab.analysis.study import Study
from qterm.lab.jobs.identity import source_digest
from qterm.lab.jobs.job import Job
from qterm.lab.jobs.planning import Planner
from qterm.lab.jobs.user_code import is_from_python
from qterm.lab.model.command import Command, JobResult, Tuning
from qterm.lab.pools import open_pool
from qterm.lab.pools.callbacks import result_of, tell_left_out
from qterm.lab.store import Writer, open_writer
from qterm.lab.store.views import View
from qterm.lab.tune.method_file import save_method
from qterm.lab.tune.plan import StudyPlan, plan_studies
from qterm.lab.tune.study import earlier_study, run_study
from qterm.lab.tune.trials import Evaluator
from qterm.lab.views.pages import pages_or_plain
from qterm.lab.views.study import show_study
from qterm.support.progress import Progress, no_progress


@dataclass(frozen=True, kw_only=True)
class EndedStudies:
    """What running a command's studies gives back."""

    studies: list[Study]
    method_files: dict[str, Path]  # the best parameters, by the study's id
    store: str  # its path, or its URI without the password
    unlogged: bool  # the store went down, and what it lacks waits on disk
    pages: dict[str, str]  # where on a server the MLflow UI shows each study, by its id


def run_studies(command: Command, progress: Progress = no_progress) -> EndedStudies:
    tuning, planner = command.tune or Tuning(), Planner()
    studies, files, folder = [], {}, Path(tuning.folder).expanduser()
    with open_pool(command, planner) as pool, ExitStack() as opened:
        jobs, plans = plan_studies(planner, command.configs, tuning)
        siblings = [plan.identity for plan in plans]
        # Only now, so that bad input makes no store.
        writer = opened.enter_context(open_writer(command, source_digest()))
        for number in sorted(jobs.reasons) if (watcher := command.watcher) else ():
            tell_left_out(watcher, jobs, number)
        for plan in plans:
            own = {member.job.identity for member in plan.members} | set(plan.validating)
            numbered = {n: job for n, job in enumerate(jobs.jobs) if job and job.identity in own}
            for number, job in numbered.items() if watcher else ():
                watcher.start_job(number, job.config)
            study = earlier_study(plan, writer) if command.running.resume else plan.study
            study = dataclasses.replace(study, command=command.line)
            evaluator = Evaluator(plan, planner, pool)
            study = run_study(study, plan, tuning, evaluator, writer, siblings, progress)
            studies.append(study)
            if (
                study.space
                and not any(map(is_from_python, plan.method.as_dict().values()))
                and study.validation
                and (path := save_method(study, plan.method, folder))
            ):
                files[study.id] = path
            for number, job in numbered.items() if watcher else ():
                watcher.end_job(number, _result(plan, study, job))
        pages = {} if writer.unlogged else {s.id: _page(writer, s, studies) for s in studies}
    return EndedStudies(
        studies=studies,
        method_files=files,
        store=writer.store.name,
        unlogged=bool(writer.unlogged),
        pages=pages,
    )


def _result(plan: StudyPlan, study: Study, job: Job) -> JobResult:
    """Return the best parameters, with their metrics on the job's problem if that was validated."""
    if not (study.best and study.validation):
        return RuntimeError(f"Every trial of {study.label} failed.")
    fresh = plan.validating.get(job.identity)
    result = result_of(study.validation.best[plan.fresh.index(fresh)]) if fresh else {}
    best = {f"method.{key}": value for key, value in study.best.parameters.items()}
    return result if isinstance(result, Exception) else {**result, **best}


def _page(writer: Writer, study: Study, studies: list[Study]) -> str:
    def show() -> list[View]:
        return [show_study(writer.store, writer.store.parent(study.id, ("study",)), studies)]

    return pages_or_plain(writer.experiment_id, show)[0]
