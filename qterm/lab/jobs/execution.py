"""Runs one job. This is all that a worker does, so it needs neither Hydra nor a store."""

import copy
import dataclasses
import json
import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from qterm.errors import InputError
from qterm.lab.jobs.examination import examine_method
from qterm.lab.jobs.faults import users_traceback
from qterm.lab.jobs.identity import source_digest
from qterm.lab.jobs.instances import Load, LoadedProblem, check_starts, instances
from qterm.lab.jobs.job import Job, paths_of
from qterm.lab.jobs.probes import Differs
from qterm.lab.jobs.watchdog import LATER_CALL, watchdog
from qterm.lab.model.measures import SECONDS
from qterm.lab.model.records import Run, last_line
from qterm.lab.solvers import Solve
from qterm.lab.store import layout
from qterm.lab.store.entries import Entry, now
from qterm.lab.store.series import LEAST_GRADIENT, median_curve
from qterm.method import Unsuited
from qterm.problems.base import Instance
from qterm.problems.instances import Smooth
from qterm.support.generators import seeded
from qterm.support.progress import log, warnings_to
from qterm.version import __version__

_warm: set[object] = set()
_verified: set[object] = set()


@dataclass
class EndedJob:
    """What a worker sends back for a job."""

    identity: str
    run: Run
    entry: Entry  # the same, with the curves, ready for the store
    complaint: str = ""  # what to tell the user about a failure
    notes: list[str] = field(default_factory=list)  # warnings that nobody has shown yet
    is_unsuited: bool = False  # it failed since its method needs what its problem lacks
    is_misplaced: bool = False  # it failed since this process cannot make the user's very classes


def _empty_run(job: Job) -> Run:
    return Run(
        config=job.config,
        one_start=job.one_start,
        problem_id=job.problem_id,
        family=job.family,
        unknowns=job.unknowns,
    )


def failed(job: Job, failure: str, complaint: str = "", *, lost: bool = True) -> EndedJob:
    """It is `lost` unless its own code raised."""
    run = dataclasses.replace(_empty_run(job), failure=failure, lost=lost)
    entry = layout.job_entry(job.name, job.identity, run, now())
    return EndedJob(job.identity, run, entry, complaint or failure)


def pass_on_trouble(job: Job, ended: EndedJob, seen: set[str]) -> None:
    """Log a job's warnings, and its failure: in full only the first time that it is seen."""
    for text in ended.notes:
        log.warning(text)
    if complaint := ended.complaint.strip():
        log.warning(
            f"{job.name} failed: {last_line(complaint) if complaint in seen else complaint}"
        )
        seen.add(complaint)


def execute(job: Job, load: Load, *, in_worker: bool) -> EndedJob:
    if job.failure:
        return failed(job, job.failure)
    started, loaded = now(), None
    try:
        loaded = load(job)
        if watchdog.is_in_worker:
            _verify_method(job, load)
        label, solves, is_random = _solve(job, loaded)
        if job.one_start and is_random:  # which only a solve can show
            check_starts(job.config, job.unknowns, "starts", job.config.starts)
            job = dataclasses.replace(job, one_start=False)
            label, solves, _ = _solve(job, loaded)
    except Unsuited as reason:
        return dataclasses.replace(failed(job, str(reason), lost=False), is_unsuited=True)
    except (Exception, SystemExit) as error:
        is_plain = isinstance(error, InputError | MemoryError)
        paths = paths_of(*job.method_code.classes, loaded.source.code if loaded else None)
        complaint = str(error) if is_plain else users_traceback(error, paths)
        lost = isinstance(error, Differs) or loaded is None
        ended = failed(job, traceback.format_exc(), complaint, lost=lost)
        return dataclasses.replace(ended, is_misplaced=lost)
    run = dataclasses.replace(
        _empty_run(job),
        starts=[solve.outcome for solve in solves],
        seconds_shared=any(solve.seconds_shared for solve in solves),
        method_label=label,
        in_worker=in_worker,
    )
    entry = layout.job_entry(job.name, job.identity, run, started)
    # The UI's Duration is then the time of the solves, without compiling or building the problem.
    if math.isfinite(seconds := sum(map(SECONDS.of, run.starts))):
        entry.started = max(started, entry.ended - round(1000 * seconds))
    if job.is_repeatable:
        entry.tags |= {layout.UNPROBED: job.unprobed, layout.PROBE: json.dumps(job.probe.numbers)}
    if job.keep_curves:
        curves = [solve.curve for solve in solves]
        layout.add_curves(entry, curves, solves[0].x)
        entry.series[LEAST_GRADIENT] = median_curve(curves, job.config.tol)
        codes = {
            "rule.py": job.method_code.method,
            "line_search.py": job.method_code.search,
            "problem.py": loaded.source.code,
        }
        entry.artifacts |= {name: c.text.encode() for name, c in codes.items() if c and c.text}
    return EndedJob(job.identity, run, entry)


def _verify_method(job: Job, load: Load) -> None:
    planned, key = job.method_behaviour, (job.method_code.digests, job.method_behaviour)
    if planned and planned.is_repeatable and key not in _verified:
        planned.verify(examine_method(job, load).probe, job.config.method.name)
        _verified.add(key)


def _solve(job: Job, loaded: LoadedProblem) -> tuple[str, list[Solve], bool]:
    """The method's label, its solves, and whether they drew random numbers."""
    config = job.config
    # A first call costs as much as ten small solves, so it takes no step and is not timed.
    if (kind := (config.method.name, job.method_code.digests, config.problem.kind)) not in _warm:
        with seeded(config.seed), loaded.evaluating():
            job.solver(loaded.sample).run([loaded.sample], dataclasses.replace(config, max_iter=0))
        _warm.add(kind)
    drawn = instances(job, loaded, 1 if job.one_start else config.starts)
    if len(set(map(type, drawn))) > 1:
        raise InputError(f"{config.problem.name} must be a Quadratic in every start, or in none.")
    keeps_state = bool(job.method_behaviour and job.method_behaviour.keeps_state)
    solver, seconds = job.solver(drawn[0], fresh=keeps_state), loaded.max_seconds
    if seconds is not None and job.is_smooth:
        drawn = list(map(_feeding_the_watchdog, drawn))
    elif seconds is not None:  # the tests of iterates take as long again, off the method's clock
        seconds *= 2 * len(drawn)
    with seeded(config.seed) as has_drawn, watchdog.watching(seconds, LATER_CALL):
        solves = solver.run(drawn, config)
        return solver.label, solves, solver.is_random or (job.one_start and has_drawn())


def _feeding_the_watchdog(instance: Instance) -> Instance:
    assert isinstance(instance, Smooth)
    fun: Callable[..., Any] = instance.fun

    def fed(*arguments: object) -> object:
        watchdog.feed()
        return fun(*arguments)

    _ = instance.minimum, instance.L, instance.mu  # finding one may take long, and is no hang
    instance = copy.copy(instance)
    instance.fun = fed
    return instance


def execute_remotely(job: Job, run: Callable[[], EndedJob]) -> EndedJob:
    """For a worker whose output the user does not see, and which has an install of its own."""
    if job.version != __version__:
        return failed(job, f"A worker has qterm {__version__}, and the command {job.version}.")
    if job.source != source_digest():
        return failed(job, "A worker's qterm differs from the command's. Install the same on both.")
    notes: list[str] = []
    with warnings_to(notes.append):
        ended = run()
    ended.notes = notes
    return ended
