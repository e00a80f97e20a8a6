"""Runs a command's jobs: reuses what the store has, checks the rest, and logs each as it ends."""

import dataclasses
import io
import json
import math
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from qterm.errors import InputError
from qterm.lab.analysis.medians import Points
from qterm.lab.analysis.wording import listed
from qterm.lab.jobs.execution import EndedJob, log_failure
from qterm.lab.jobs.identity import source_digest
from qterm.lab.jobs.job import Job, check_config
from qterm.lab.jobs.outputs import check_outputs, write_vector
from qterm.lab.jobs.planning import Planner
from qterm.lab.model.command import Command
from qterm.lab.model.labels import sweep_name
from qterm.lab.model.measures import SECONDS
from qterm.lab.model.records import Run
from qterm.lab.pools import open_pool
from qterm.lab.pools.callbacks import run_watched
from qterm.lab.store import Entry, StoredRun, layout, open_writer
from qterm.lab.views.pages import pages_or_plain
from qterm.lab.views.sweep import show_sweep
from qterm.method import Unsuited
from qterm.result import Status
from qterm.support import shell
from qterm.support.progress import Progress, count, log, no_progress


@dataclass(frozen=True, kw_only=True)
class EndedSweep:
    """What running a sweep gives back. The store has the rest."""

    id: str
    runs: list[Run]  # in the command's order
    reused: int
    missing: dict[str, str]  # matrix name → why it could not be had
    skipped: dict[str, str]  # job name → why its method does not suit its problem
    store: str  # its path, or its URI without the password
    unlogged: bool  # the store went down, and what it lacks waits on disk
    page: str = ""  # where on a server the MLflow UI shows it

    @property
    def failures(self) -> int:
        return sum(run.failure is not None for run in self.runs)


def run_sweep(command: Command, progress: Progress = no_progress) -> EndedSweep:
    with planned(command) as sweep:
        return sweep.run(progress)


@contextmanager
def planned(command: Command) -> Iterator["PlannedSweep"]:
    """Check and plan a sweep without solving anything. It can be run inside the block."""
    with ExitStack() as store, ExitStack() as pool:
        yield PlannedSweep(command, store, pool)


class PlannedSweep:
    """A sweep whose jobs are known, and either stored or checked against their problems."""

    def __init__(self, command: Command, closing_store: ExitStack, closing_pool: ExitStack) -> None:
        configs = [check_config(config) for config in command.configs]
        outputs = [config.output for config in configs]
        check_outputs(outputs, configs, command)
        self._command, self._closing_pool = command, closing_pool
        self._planner = Planner(command.running.tracking.curves)
        self._writer = closing_store.enter_context(open_writer(command, source_digest()))
        self._store, self._experiment = self._writer.store, self._writer.experiment_id
        self._pool = closing_pool.enter_context(open_pool(command, self._planner))
        self._plan = self._planner.plan(configs)
        self._reused: dict[str, StoredRun] = {}  # by the job's identity, as are the next two
        self._runs: dict[str, Run] = {}
        self._curves: dict[str, Points] = {}
        self._outputs: dict[str, str] = {}  # the identity of the job that writes each file
        for output, job in zip(outputs, self._plan.jobs, strict=True):
            if output and job and self._outputs.setdefault(output, job.identity) != job.identity:
                raise InputError(
                    f"Several jobs would write output={output}. Run one job, or give each its own "
                    f"name, as in {shell.quote('output=x_${method.name}.npy')}."
                )
        self._find_reusable()
        self._plan.check(self._planner.check, done=self._reused)

    @property
    def jobs(self) -> list[Job]:
        return list(self._plan.by_identity().values())

    def recorded(self, wanted: Collection[str] = ()) -> set[str]:
        """Return the keys of the values that its solves give, rehearsing jobs as far as needed."""
        keys = {key for run in self._runs.values() for start in run.starts for key in start.values}
        failures = []
        for steps_for in ((), wanted):  # one step of each job, before any is solved in full
            for job in (job for job in self._todo() if not keys.issuperset(wanted)):
                with suppress(Unsuited):
                    run = self._planner.rehearse(job, set(steps_for) - keys)
                    keys.update(*(start.values for start in run.starts))
                    failures += [f"{job.name} fails: {run.failure}"] if run.failure else []
        if failures and not keys.issuperset(wanted):  # which may be why a value is lacking
            raise InputError(failures[0])
        return keys

    def run(self, progress: Progress = no_progress, unless_stored: bool = False) -> EndedSweep:
        """Solve what the store lacks, and store the sweep.

        With `unless_stored`, it also reuses what was stored since it was planned. If the latest
        sweep of its name then has exactly its jobs, that is returned and nothing is written.
        """
        if unless_stored:
            self._find_reusable()
        sweep_id, page = self._same_sweep() if unless_stored else None, ""
        if sweep_id is None:
            sweep_id = self._solve(progress)
            if not self._writer.unlogged:
                page = pages_or_plain(self._experiment, lambda: self._show(sweep_id))[0]
        for identity in self._reused.keys() & self._outputs.values():
            row = self._reused[identity]
            self._write_outputs(identity, self._store.artifact(row.id, layout.SOLUTION_FILE))
        self._closing_pool.close()
        solved = [run for run in self._runs.values() if run.starts]
        asked = {name for run in solved for name in run.config.curves} - {"f", "error"}
        if lacking := asked.difference(*(s.values for run in solved for s in run.starts)):
            log.warning(f"No job records {listed(sorted(lacking))}, so curves= keeps none of it.")
        return EndedSweep(
            id=sweep_id,
            runs=[self._runs[job.identity] for job in self.jobs],
            reused=len(self._reused),
            missing=self._plan.missing,
            skipped=self._plan.skipped,
            store=self._store.name,
            unlogged=bool(self._writer.unlogged),
            page=page,
        )

    def _todo(self) -> list[Job]:
        return [job for job in self.jobs if job.identity not in self._reused]

    def _find_reusable(self) -> None:
        """Find the latest stored run of each job, or of one whose probe differs by rounding."""
        running, jobs = self._command.running, {job.identity: job for job in self._todo()}
        if not running.resume:
            return
        probed = {job.unprobed: job for job in jobs.values() if job.inspection.probe}
        for row in self._store.find(layout.UNPROBED, probed, self._experiment) if probed else ():
            job = probed[row.tags[layout.UNPROBED]]
            if (probe := job.inspection.probe) and probe.agrees(json.loads(row.tags[layout.PROBE])):
                jobs[row.tags[layout.JOB]] = job
        latest: dict[str, tuple[Job, StoredRun]] = {}
        for row in self._store.finished(jobs, self._experiment):
            job = jobs[row.tags[layout.JOB]]
            latest.setdefault(job.identity, (job, row))
        is_serial = running.workers == 1 and not (running.scheduler or self._command.launch)
        for job, row in latest.values():
            # This command's config knows which parameters to show in a label.
            run = dataclasses.replace(self._store.run(row.id), config=job.config)
            was_cut = any(s.status is Status.MAX_MEMORY for s in run.starts)  # by QTERM_MAX_GB
            wants_own_times = is_serial and job.config.lockstep is False
            if not (was_cut or (wants_own_times and run.in_worker)):
                self._reused[job.identity], self._runs[job.identity] = row, run

    def _same_sweep(self) -> str | None:
        """Return the id of the latest sweep of this name, if it has exactly these stored jobs."""
        if (name := self._command.running.tracking.name) and not self._todo():
            with suppress(InputError):  # there is none
                parent = self._store.parent(name)
                stored = [row.tags[layout.JOB] for row in self._store.jobs(parent)]
                if parent.status == "FINISHED" and stored == self._identities():
                    return parent.id
        return None

    def _identities(self) -> list[str]:
        """Return the identities under which the store has the jobs, or will have them."""
        stored = {identity: row.tags[layout.JOB] for identity, row in self._reused.items()}
        return [stored.get(job.identity, job.identity) for job in self.jobs]

    def _solve(self, progress: Progress) -> str:
        """Run the jobs that are not reused under a new sweep, and return its id."""
        with self._writer.parent(planned := self._entry()) as parent:
            deleted = self._writer.claim(self._reused.values())
            self._reused = {job: row for job, row in self._reused.items() if row.id not in deleted}
            self._runs = {job: self._runs[job] for job in self._reused}
            self._run_jobs(self._todo(), str(parent.id), progress)
            if (ended := self._entry()).artifacts != planned.artifacts:  # a job proved unsuited
                parent.artifacts, parent.metrics = ended.artifacts, ended.metrics
            failures = sum(run.failure is not None for run in self._runs.values())
            parent.metrics |= {"jobs_reused": len(self._reused), "jobs_failed": failures}
            parent.status = "FAILED" if failures else "FINISHED"
        return str(parent.id)

    def _run_jobs(self, todo: list[Job], sweep_id: str, progress: Progress) -> None:
        jobs, seen, unsuited = self._plan.by_identity(), set[str](), {}
        self._tell_what_changed(todo)
        if not all(job.config.compiled for job in todo):
            progress = no_progress  # a debugger needs the terminal
        with progress(len(todo), "jobs") as advance:
            for ended in run_watched(self._command, self._plan, self._pool, todo, self._runs):
                advance()
                if ended.is_unsuited:
                    unsuited[ended.identity] = ended.complaint
                    continue
                self._writer.add(self._job_entry(jobs[ended.identity], ended), sweep_id)
                log_failure(jobs[ended.identity], ended, seen)
                self._runs[ended.identity] = ended.run
                self._curves[ended.identity] = ended.curves.series.get(layout.LEAST_GRADIENT, [])
                if x := ended.curves.artifacts.get(layout.SOLUTION_FILE):
                    self._write_outputs(ended.identity, x)
        self._plan.skip(unsuited)

    def _tell_what_changed(self, todo: list[Job]) -> None:
        """Say so if jobs run again although the store has finished runs of their configs."""
        jobs = {job.config_digest: job for job in todo} if self._command.running.resume else {}
        causes: dict[str, list[str]] = {}
        for row in self._store.find(layout.CONFIG, jobs, self._experiment, "FINISHED"):
            job, stored = jobs[row.tags[layout.CONFIG]], json.loads(row.tags[layout.VERSIONS])
            changed = [name for name in job.versions if stored.get(name) != job.versions[name]]
            is_other = row.tags[layout.JOB] != job.identity and job.inspection.probe
            causes.setdefault(job.identity, changed or ["what your code reads"] * bool(is_other))
        if changed := [name for names in causes.values() for name in names]:
            number = count(sum(map(bool, causes.values())), "stored job")
            log.info(f"Running {number} again, after a change to {listed(changed, most=4)}.")

    def _entry(self) -> Entry:
        """Make the sweep's own run, which lists its jobs."""
        jobs = dict(zip(self._identities(), self.jobs, strict=True))
        content = {
            "command": self._command.line,
            "experiment": self._command.experiment,
            "jobs": list(jobs),
            "changed": {key: names for key in jobs if (names := jobs[key].config.method.changed)},
            "missing": self._plan.missing,
            "skipped": self._plan.skipped,
        }
        return Entry(
            name=layout.as_text(sweep_name(self._command.line)),
            tags={layout.KIND: "sweep"},
            metrics={"jobs": len(self.jobs)},
            artifacts={layout.SWEEP_FILE: layout.to_json(content)},
        )

    def _job_entry(self, job: Job, ended: EndedJob) -> Entry:
        """Make a job's run, with the tags by which a later command can reuse it."""
        # The UI's Duration is the time of the solves, without compiling or building the problem.
        seconds = sum(filter(math.isfinite, map(SECONDS.of, ended.run.starts)))
        entry = layout.job_entry(job.name, job.identity, ended.run, ended.curves.started)
        entry.ended, entry.started = entry.started, entry.started - round(1000 * seconds)
        entry.series |= ended.curves.series
        entry.artifacts |= ended.curves.artifacts
        entry.tags |= {layout.CONFIG: job.config_digest, layout.VERSIONS: json.dumps(job.versions)}
        if probe := job.inspection.probe:
            entry.tags |= {layout.UNPROBED: job.unprobed, layout.PROBE: json.dumps(probe.numbers)}
        codes = {
            "rule.py": job.method_code.method,
            "line_search.py": job.method_code.search,
            "problem.py": self._planner.problem_codes[job.problem_key],
        }
        entry.artifacts |= {name: c.text.encode() for name, c in codes.items() if c and c.text}
        return entry

    def _write_outputs(self, identity: str, x: bytes) -> None:
        for path in (path for path, writer in self._outputs.items() if writer == identity):
            write_vector(path, np.load(io.BytesIO(x)))
            is_whole = all(start.succeeded for start in self._runs[identity].starts)
            log.info(f"Wrote x to {path}{'' if is_whole else ', but not every start converged'}.")

    def _show(self, sweep_id: str) -> list[str]:
        """Save the sweep's views. What the command knows spares a download for each job."""
        children = self._store.find(layout.PARENT, sweep_id, self._experiment)
        # A user may have renamed a reused job since it was found.
        now = self._store.rows([row.id for row in self._reused.values()], self._experiment)
        rows = {job: now[row.id] for job, row in self._reused.items() if row.id in now}
        rows |= {r.tags[layout.JOB]: r for r in children if layout.JOB in r.tags}
        kept = [job for job in self.jobs if job.identity in rows]  # one may be refused
        runs = [dataclasses.replace(self._runs[j.identity], id=rows[j.identity].id) for j in kept]
        curves = {rows[job].id: points for job, points in self._curves.items() if job in rows}
        by_id = {row.id: row for row in rows.values()}
        return show_sweep(self._store, self._store.parent(sweep_id), runs, by_id, curves=curves)
