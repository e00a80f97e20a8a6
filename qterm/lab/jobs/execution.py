"""Checks a job against its problem, and runs it. This needs neither Hydra nor a store."""

import dataclasses
import traceback
from dataclasses import dataclass, field

from qterm.errors import InputError
from qterm.lab.analysis.medians import median_curve
from qterm.lab.jobs.identity import installed_versions
from qterm.lab.jobs.inspection import verify_method
from qterm.lab.jobs.instances import LoadedProblem, check_starts
from qterm.lab.jobs.job import Job, paths_of
from qterm.lab.jobs.probes import CodeDiffers
from qterm.lab.jobs.user_code import users_traceback
from qterm.lab.jobs.watchdog import LATER_CALL, watchdog
from qterm.lab.model.records import Run, last_line
from qterm.lab.solvers import Solve
from qterm.lab.store import layout
from qterm.lab.store.entries import Entry
from qterm.method import Unsuited
from qterm.problems.instances import Instance, Smooth
from qterm.support.generators import seeded
from qterm.support.progress import log

_WARM_UP_STEPS = 3
_warm: set[object] = set()


@dataclass(frozen=True)
class EndedJob:
    """What a worker sends back for a job."""

    identity: str
    run: Run
    curves: Entry = field(default_factory=Entry)  # only its curves and x, encoded for the store
    complaint: str = ""  # what to tell the user about a failure
    is_unsuited: bool = False  # it failed since its method needs what its problem lacks
    worker_differs: bool = False  # it failed since this process cannot make the user's very classes


def lost(job: Job, reason: str) -> EndedJob:
    """End a job that failed through its worker, which says nothing about the job itself."""
    run = Run(config=job.config, problem_id=job.inspection.problem_id, failure=reason, lost=True)
    return EndedJob(job.identity, run, complaint=reason)


def log_failure(job: Job, ended: EndedJob, seen: set[str]) -> None:
    """Log a job's failure, in full only the first time that it is seen."""
    if complaint := ended.complaint.strip():
        told = last_line(complaint) if complaint in seen else complaint
        log.warning(f"{job.name} failed: {told}")
        seen.add(complaint)


def check(job: Job, loaded: LoadedProblem) -> None:
    """Raise Unsuited if the method does not suit the problem, or InputError if that is wrong."""
    solver, sample = job.solver(), loaded.sample
    with loaded.evaluating():
        reason = solver.unsuited(sample)
    if reason:
        raise Unsuited(reason)
    starts = 1 if _has_one_start(job, loaded) else job.config.starts
    check_starts(job.config, sample.x0.size, "starts", starts)


def rehearse(job: Job, steps: int | None, loaded: LoadedProblem) -> Run:
    """Solve one instance for so many steps, to see what a job will need and record."""
    solver, sample, outcomes, failure = job.solver(), loaded.sample, [], None
    for limit in (steps, 0):  # a method that fails at once still has the keys of its solver
        try:
            with seeded(0), loaded.evaluating():
                [solve] = solver.run([sample], dataclasses.replace(job.config, max_iter=limit))
            outcomes = [solve.outcome]
            break
        except Unsuited:
            raise
        except (Exception, SystemExit) as error:
            failure = failure or f"{type(error).__name__}: {error}"
    return dataclasses.replace(_empty_run(job, loaded), starts=outcomes, failure=failure)


def _has_one_start(job: Job, loaded: LoadedProblem) -> bool:
    """Tell whether all starts would be the same solve, as far as is known before one has run."""
    seen = job.inspection
    return not (
        any(b.varies for b in seen.behaviours) or (not seen.problem and loaded.starts_differ)
    )


def _empty_run(job: Job, loaded: LoadedProblem) -> Run:
    return Run(
        config=job.config,
        method_label=job.solver().label,
        one_start=_has_one_start(job, loaded),
        problem_id=job.inspection.problem_id,
        family=str(loaded.problem.family),
        unknowns=loaded.sample.x0.size,
    )


def execute(job: Job, in_worker: bool, loaded: LoadedProblem) -> EndedJob:
    """Solve a job's starts. Whatever goes wrong ends this job alone."""
    if job.versions["qterm"] != installed_versions()["qterm"]:
        return lost(job, "A worker's qterm differs from the command's. Install the same on both.")
    if job.inspection.failure:
        return lost(job, job.inspection.failure)
    run = None
    try:
        verify_method(job, loaded)
        run = _empty_run(job, loaded)
        solves, has_drawn = _solve(job, loaded, 1 if run.one_start else job.config.starts)
        if run.one_start and has_drawn:  # later than an inspection looks
            check_starts(job.config, run.unknowns, "starts", job.config.starts)
            run = dataclasses.replace(run, one_start=False)
            solves, _ = _solve(job, loaded, job.config.starts)
    except (Exception, SystemExit) as error:
        paths = paths_of(*job.method_code.classes, loaded.source.code)
        is_plain = isinstance(error, InputError | MemoryError)
        failure, differs = traceback.format_exc(), run is None or isinstance(error, CodeDiffers)
        return EndedJob(
            job.identity,
            dataclasses.replace(run or lost(job, "").run, failure=failure, lost=differs),
            complaint=(str(error) if is_plain else users_traceback(error, paths)) or failure,
            is_unsuited=isinstance(error, Unsuited),
            worker_differs=differs,
        )
    run = dataclasses.replace(
        run,
        starts=[solve.outcome for solve in solves],
        seconds_shared=any(solve.seconds_shared for solve in solves),
        in_worker=in_worker,
    )
    return EndedJob(job.identity, run, _curves(job, solves) if job.kept_curves else Entry())


def _curves(job: Job, solves: list[Solve]) -> Entry:
    entry, curves = Entry(), [solve.curve for solve in solves]
    layout.add_curves(entry, curves, solves[0].x, every_start=job.kept_curves == "all")
    entry.series[layout.LEAST_GRADIENT] = median_curve(curves, job.config.tol)
    return entry


def _solve(job: Job, loaded: LoadedProblem, starts: int) -> tuple[list[Solve], bool]:
    """Solve the first starts, and tell whether a lone one drew random numbers."""
    config, method, problem = job.config, job.inspection.method, job.inspection.problem
    source = loaded.as_new(problem)
    drawn = source.instances(config.seed, starts)
    if problem:
        probe = source.probe(drawn if problem.varies else drawn[:1], problem.constants)
        problem.verify(probe, loaded.name)
    if len(set(map(type, drawn))) > 1:
        raise InputError(f"{loaded.name} must be a Quadratic in every start, or in none.")
    _warm_up(job, loaded)
    solver = job.solver(fresh=bool(method and method.keeps_state))
    seconds = config.max_seconds if job.has_users_code else None
    with seeded(config.seed) as has_drawn, watchdog.watching(seconds, LATER_CALL):
        return solver.run(drawn, config), solver.is_random or (starts == 1 and has_drawn())


def _warm_up(job: Job, loaded: LoadedProblem) -> None:
    """Take a few untimed steps in each new kind of job, as code is slow when it first runs."""
    config = job.config
    choices = [v for v in config.method.parameters.values() if isinstance(v, str | bool)]
    options = config.stop, config.curves, config.precond, config.problem.kind
    kind = config.method.name, job.method_code.digests, *choices, *options, _form(loaded.sample)
    if kind not in _warm and config.compiled:  # a debugger should stop only in the solve
        _warm.add(kind)
        most = _WARM_UP_STEPS if config.max_iter is None else config.max_iter
        rehearse(job, min(most, _WARM_UP_STEPS), loaded)


def _form(instance: Instance) -> tuple[object, ...]:
    if isinstance(instance, Smooth):
        return type(instance.term), len(instance.box.lower) > 0
    return (type(instance.A),)
