"""Runs a command's jobs: reuses what the store has, checks the rest, and logs each as it ends."""

import dataclasses
import io
import json
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np

from qterm.errors import InputError
from qterm.lab.jobs.execution import pass_on_trouble
from qterm.lab.jobs.identity import source_digest
from qterm.lab.jobs.job import Job, check_config
from qterm.lab.jobs.outputs import check_outputs
from qterm.lab.jobs.planning import Plan, Planner
from qterm.lab.jobs.summary import JobSummary
from qterm.lab.model.command import Command
from qterm.lab.model.labels import sweep_name
from qterm.lab.model.records import Run
from qterm.lab.pools import open_pool
from qterm.lab.pools.callbacks import run_watched
from qterm.lab.store import Entry, StoredRun, Writer, layout, open_writer
from qterm.lab.store.series import LEAST_GRADIENT, Points
from qterm.lab.store.views import View
from qterm.lab.views.pages import pages_or_plain
from qterm.lab.views.sweep import show_sweep
from qterm.problems.files.output import write_vector
from qterm.result import Status
from qterm.support import shell
from qterm.support.progress import Progress, log, no_progress


@dataclass(frozen=True, kw_only=True)
class EndedSweep:
    """What running a sweep gives back. The store has the rest."""

    id: str
    jobs: list[tuple[Job, JobSummary]]  # in the command's order
    reused: int
    missing: dict[str, str]  # matrix name → why it could not be had
    skipped: dict[str, str]  # job name → why its method does not suit its problem
    store: str  # its path, or its URI without the password
    unlogged: bool  # the store went down, and what it lacks waits on disk
    page: str = ""  # where on a server the MLflow UI shows it

    @property
    def failures(self) -> int:
        return sum(summary.failed for _, summary in self.jobs)


def run_sweep(command: Command, progress: Progress = no_progress) -> EndedSweep:
    configs = [check_config(config) for config in command.configs]
    outputs = [config.output for config in configs]
    check_outputs(outputs, configs, command)
    planner = Planner()
    with open_writer(command, source_digest()) as writer, ExitStack() as running:
        pool = running.enter_context(open_pool(command, planner))
        plan = planner.plan(configs)
        reused = _reusable(writer, plan, command) if command.running.resume else {}
        writers = _writers_of(outputs, plan)
        planner.check_plan(plan, done=reused)
        jobs = plan.by_identity()
        summaries = {job: summary for job, (_, summary) in reused.items()}
        for identity in reused.keys() & writers.values():
            solution = writer.store.artifact(reused[identity][0].id, layout.SOLUTION_FILE)
            _write_outputs(writers, identity, solution, summaries[identity])
        todo = [job for identity, job in jobs.items() if identity not in reused]
        if not all(job.config.compiled for job in todo):
            progress = no_progress  # a debugger needs the terminal
        seen, unsuited, curves = set[str](), {}, {}
        parent = running.enter_context(writer.parent(_parent(command, plan)))
        advance = running.enter_context(progress(len(todo), "jobs"))
        for ended in run_watched(command, plan, pool, todo, summaries):
            advance()
            if ended.is_unsuited:
                unsuited[ended.identity] = ended.complaint
                continue
            writer.add(ended.entry, parent.id)
            pass_on_trouble(jobs[ended.identity], ended, seen)
            summaries[ended.identity] = JobSummary.of(ended.run)
            curves[ended.identity] = ended.entry.series.get(LEAST_GRADIENT, [])
            if x := ended.entry.artifacts.get(layout.SOLUTION_FILE):
                _write_outputs(writers, ended.identity, x, summaries[ended.identity])
        if unsuited:
            plan.skip(unsuited)
            jobs, again = plan.by_identity(), _parent(command, plan)
            parent.artifacts, parent.metrics = again.artifacts, again.metrics
        failures = sum(summary.failed for summary in summaries.values())
        parent.metrics |= {"jobs_reused": len(reused), "jobs_failed": failures}
        parent.status = "FAILED" if failures else "FINISHED"
        running.close()
        rows = {identity: stored for identity, (stored, _) in reused.items()}
        show = partial(_show, writer, str(parent.id), jobs, rows, curves)
        page = "" if writer.unlogged else pages_or_plain(writer.experiment_id, show)[0]
    return EndedSweep(
        id=str(parent.id),
        jobs=[(job, summaries[identity]) for identity, job in jobs.items()],
        reused=len(reused),
        missing=plan.missing,
        skipped=plan.skipped,
        store=writer.store.name,
        unlogged=bool(writer.unlogged),
        page=page,
    )


def _show(
    writer: Writer,
    sweep_id: str,
    jobs: dict[str, Job],
    reused: dict[str, StoredRun],
    curves: dict[str, Points],
) -> list[View]:
    """Save the sweep's views. What the command knows spares a download for each job."""
    children = writer.store.find(layout.PARENT, sweep_id, writer.experiment_id)
    rows = reused | {row.tags[layout.JOB]: row for row in children if layout.JOB in row.tags}
    runs = [
        Run(id=rows[identity].id, config=job.config, problem_id=job.problem_id)
        for identity, job in jobs.items()
        if identity in rows  # the store may have refused one
    ]
    by_id = {row.id: row for row in rows.values()}
    known = {rows[identity].id: points for identity, points in curves.items() if identity in rows}
    return show_sweep(writer.store, writer.store.parent(sweep_id), runs, by_id, curves=known)


def _parent(command: Command, plan: Plan) -> Entry:
    identities = list(plan.by_identity())
    content = {
        "command": command.line,
        "experiment": command.experiment,
        "jobs": identities,
        "changed": {j.identity: keys for j in plan.jobs if j and (keys := j.config.method.changed)},
        "missing": plan.missing,
        "skipped": plan.skipped,
    }
    return Entry(
        name=layout.as_text(sweep_name(command.line)),
        tags={layout.KIND: "sweep"},
        metrics={"jobs": len(identities)},
        artifacts={layout.SWEEP_FILE: layout.to_json(content)},
    )


def _reusable(
    writer: Writer, plan: Plan, command: Command
) -> dict[str, tuple[StoredRun, JobSummary]]:
    """The latest stored run of each job that has one, by identity."""
    _adopt_identities(writer, plan)
    jobs, latest = plan.by_identity(), dict[str, StoredRun]()
    for stored in writer.store.finished(jobs, writer.experiment_id):
        latest.setdefault(stored.tags[layout.JOB], stored)
    serial = command.running.workers == 1 and not (command.running.scheduler or command.launch)
    reusable = {}
    for identity, stored in latest.items():
        wants_own_times = serial and jobs[identity].config.lockstep is False
        needs_starts = wants_own_times or jobs[identity].config.is_budget
        if stored.metrics["converged"] == 1 and not needs_starts:
            reusable[identity] = stored, JobSummary.of_stored(stored)
            continue
        run = writer.store.run(stored.id)
        was_cut = any(start.status is Status.MAX_MEMORY for start in run.starts)  # by QTERM_MAX_GB
        if not (was_cut or (wants_own_times and run.in_worker)):
            reusable[identity] = stored, JobSummary.of(run)
    return reusable


def _adopt_identities(writer: Writer, plan: Plan) -> None:
    """A job takes the identity of a stored one whose probe differs from its own by rounding."""
    jobs = {job.unprobed: job for job in plan.jobs if job and job.is_repeatable}
    adopted: dict[str, str] = {}
    for row in writer.store.find(layout.UNPROBED, jobs, writer.experiment_id) if jobs else ():
        job = jobs[row.tags[layout.UNPROBED]]
        if job.probe.agrees(json.loads(row.tags[layout.PROBE])):
            adopted.setdefault(job.identity, row.tags[layout.JOB])
    plan.jobs = [
        job and dataclasses.replace(job, identity=adopted.get(job.identity, job.identity))
        for job in plan.jobs
    ]


def _writers_of(outputs: Sequence[str | None], plan: Plan) -> dict[str, str]:
    """The identity of the job that writes each output."""
    writers: dict[str, str] = {}
    for output, job in zip(outputs, plan.jobs, strict=True):
        if output and job and writers.setdefault(output, job.identity) != job.identity:
            raise InputError(
                f"Several jobs would write output={output}. Run one job, or give each its own "
                f"name, as in {shell.quote('output=x_${method.name}.npy')}."
            )
    return writers


def _write_outputs(writers: dict[str, str], identity: str, x: bytes, summary: JobSummary) -> None:
    for path, writer in writers.items():
        if writer == identity:
            write_vector(path, np.load(io.BytesIO(x)))
            caveat = ", but not every start converged" if summary.trouble else ""
            log.info(f"Wrote x to {path}{caveat}.")
