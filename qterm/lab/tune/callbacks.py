"""Tells a command's watcher of its studies. To it, a job is one method tuned on one problem."""

from qterm.lab.analysis.study import Study
from qterm.lab.jobs.job import Job
from qterm.lab.model.command import JobResult, Watcher
from qterm.lab.pools.callbacks import result_of, tell_left_out
from qterm.lab.tune.plan import StudyPlan


def tell_start(watcher: Watcher, plan: StudyPlan, *, is_first: bool) -> None:
    for number in sorted(plan.of_command.reasons) if is_first else ():
        tell_left_out(watcher, plan.of_command, number)
    for number, job in _members(plan).items():
        watcher.start_job(number, job.config)


def tell_end(watcher: Watcher, plan: StudyPlan, study: Study) -> None:
    for number, job in _members(plan).items():
        watcher.end_job(number, _result(plan, study, job))


def _members(plan: StudyPlan) -> dict[int, Job]:
    own = {job.identity for job in plan.jobs} | set(plan.validating)
    return {n: job for n, job in enumerate(plan.of_command.jobs) if job and job.identity in own}


def _result(plan: StudyPlan, study: Study, job: Job) -> JobResult:
    """The best parameters, with their metrics on the job's problem if the validation ran it."""
    if not (study.best and study.validation):
        return RuntimeError(f"Every trial of {study.label} failed.")
    fresh = plan.validating.get(job.identity)
    result = result_of(study.validation.best[plan.fresh.index(fresh)]) if fresh else {}
    best = {f"method.{key}": value for key, value in study.best.parameters.items()}
    return result if isinstance(result, Exception) else {**result, **best}
