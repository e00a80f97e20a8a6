"""Tells a command's watcher, if it has one, as each of the command's configs starts and ends."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from qterm.errors import InputError
from qterm.lab.analysis.samples import job_metrics
from qterm.lab.jobs.execution import EndedJob
from qterm.lab.jobs.job import Job
from qterm.lab.jobs.planning import Plan
from qterm.lab.model.command import Command, JobResult, Watcher
from qterm.lab.model.records import Run
from qterm.lab.pools import Pool


def run_watched(
    command: Command, plan: Plan, pool: Pool, todo: Sequence[Job], reused: Mapping[str, Run]
) -> Iterator[EndedJob]:
    """Run the jobs on the pool. The watcher hears of an end once the caller has dealt with it."""
    if not (watcher := command.watcher):
        yield from pool.run(todo)
        return
    running = command.running
    is_parallel = running.scheduler or command.launch or (running.workers or 1) > 1
    in_turn = watcher.one_at_a_time and not is_parallel
    results = {identity: result_of(run) for identity, run in reused.items()}
    waiting = defaultdict(list)
    for number, job in enumerate(plan.jobs):
        if job is None:
            tell_left_out(watcher, plan, [number])
            continue
        watcher.start_job(number, job.config)
        if in_turn and job.identity not in results:
            for ended in pool.run([job]):
                yield ended
                results[job.identity] = result_of(ended.run)
        if job.identity in results:
            watcher.end_job(number, results[job.identity])
        else:
            waiting[job.identity].append(number)
    for ended in pool.run([job for job in todo if job.identity in waiting]):
        yield ended
        for number in waiting[ended.identity]:
            watcher.end_job(number, result_of(ended.run))


def tell_left_out(watcher: Watcher, plan: Plan, numbers: Sequence[int]) -> None:
    for number in numbers:
        watcher.start_job(number)
        watcher.end_job(number, InputError(plan.reasons[number]))


def result_of(run: Run) -> JobResult:
    return RuntimeError(run.failure) if run.failure is not None else job_metrics(run)
