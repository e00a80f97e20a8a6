"""Opens a store, and reads its sweeps, runs and curves."""

import dataclasses
import os
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self
from zipfile import BadZipFile

from qterm.errors import InputError
from qterm.lab.model.records import Curve, Run, Sweep
from qterm.lab.store import compat, layout
from qterm.lab.store.client import ClientBackend
from qterm.lab.store.embedded import EmbeddedBackend
from qterm.lab.store.entries import ID, Backend, StoredRun
from qterm.lab.store.paths import locate, mlflow_uri
from qterm.lab.store.tables import create_store, installed_schema, upgrade
from qterm.support.text import did_you_mean, redact

KINDS = ("sweep", "study")  # of the runs that stand for whole commands
_JOB_FILES = (layout.RUN_FILE, layout.CURVES_FILE, layout.SOLUTION_FILE)


def open_store(uri: str | os.PathLike[str] | None = None, create: bool = False) -> "Store":
    """Open `uri`, else MLFLOW_TRACKING_URI, else mlflow.db in the current folder.

    `create` is for a command that writes. Without it, no table is made or changed.
    """
    location = locate(uri)
    if isinstance(location, str):
        return Store(ClientBackend(location, create), location)
    if not os.path.exists(location):
        if not create:
            raise InputError(
                f"There is no store at {location}. Run a sweep here first, or set tracking.uri."
            )
        create_store(location)
    return Store(_open_file(location, create), location)


def _open_file(path: Path, to_write: bool) -> Backend:
    embedded = EmbeddedBackend(path)
    with ExitStack() as unless_chosen:
        unless_chosen.callback(embedded.close)
        schema = embedded.schema()
        if schema.revision is None:
            raise InputError(f"{path} is not an MLflow store. Move it away, or use another path.")
        if to_write and not embedded.writable:
            raise InputError(
                f"The store {path} or its folder is read-only. Set tracking.uri=PATH/mlflow.db to "
                "a place that you can write to."
            )
        embedded.follow_move()
        if to_write and not embedded.has_known_tables():
            upgrade(path)
        # Reading needs only the columns that every version of MLflow has.
        if embedded.has_known_tables() or not (to_write or schema.covers(installed_schema())):
            unless_chosen.pop_all()
            return embedded
    return ClientBackend(mlflow_uri(path))


class Store:
    """Reads sweeps, runs and curves from any backend."""

    def __init__(self, backend: Backend, location: Path | str) -> None:
        self.backend = backend
        self.path = location if isinstance(location, Path) else None
        self.name = str(self.path or redact(str(location)))  # it has no password

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.backend.close()

    def find(
        self,
        tag: str,
        values: str | Collection[str] | None = None,
        experiment_id: str | None = None,
        status: str | None = None,
    ) -> Iterator[StoredRun]:
        """Yield the runs that have the tag, with one of the values if given, newest first."""
        values = [values] if isinstance(values, str) else values
        return self.backend.find(tag, values, experiment_id, status)

    def rows(self, run_ids: Collection[str], experiment_id: str) -> dict[str, StoredRun]:
        """Return the runs as they are now, by id. A deleted one is left out."""
        return {row.id: row for row in self.find(ID, run_ids, experiment_id)}

    def children(self, parent: StoredRun) -> list[StoredRun]:
        """Return the runs that qterm stored under a sweep or a study, newest first."""
        rows = self.find(layout.PARENT, parent.id, parent.experiment_id)
        return [row for row in rows if layout.KIND in row.tags]

    def file(self, run_id: str, name: str) -> bytes | None:
        """Return the content of a run's file, or None if it is gone or a crash left it empty."""
        return self.backend.artifact(run_id, name) or None

    def artifact(self, run_id: str, name: str) -> bytes:
        """Return the content of a file that the run must have."""
        if (content := self.file(run_id, name)) is None:
            raise InputError(
                f"{self.name} has no {name} for the run {run_id}. A failed job has no curves, a "
                "local store needs the folder mlruns beside it, and a shared store may have left "
                "the files on the machine that ran the job."
            )
        return content

    def has_files(self, row: StoredRun, *names: str) -> bool:
        sizes = self.backend.files(row)
        return all(sizes.get(name, 0) != 0 for name in names)

    def size(self, parent: StoredRun) -> int:
        """Return the bytes in the files of a command and of the jobs or trials that it ran."""
        if self.path is None and layout.BYTES in parent.tags:
            return int(parent.tags[layout.BYTES])
        rows = [parent, *self.children(parent)]
        return sum(sum(self.backend.files(row).values()) for row in rows)

    def finished(self, identities: Collection[str], experiment_id: str) -> Iterator[StoredRun]:
        """Yield the whole runs of these jobs, newest first."""
        rows = self.find(layout.JOB, identities, experiment_id, "FINISHED")
        return (row for row in rows if self.has_files(row, *_JOB_FILES))

    def surviving(self, run_ids: Collection[str], experiment_id: str) -> list[StoredRun]:
        """Return those of the runs that no `qterm delete` has taken, or is about to take.

        A deletion marks its sweeps, and then spares what the other stored sweeps ask for. So these
        runs are safe for a sweep that is in the store already.
        """
        marked = {row.id for row in self.find(layout.DELETING, None, experiment_id)}
        rows = self.rows(run_ids, experiment_id).values()
        return [row for row in rows if marked.isdisjoint((row.id, row.tags.get(layout.PARENT)))]

    def parents(
        self, kinds: Collection[str] = ("sweep",), half_deleted: bool = False
    ) -> Iterator[StoredRun]:
        """Yield the runs that stand for whole commands, newest first."""
        for row in self.find(layout.COMMAND):
            if row.tags[layout.KIND] in kinds and (half_deleted or layout.DELETING not in row.tags):
                yield row

    def parent(self, name: str | None = None, kinds: Collection[str] = ("sweep",)) -> StoredRun:
        """Return the latest command, the latest of that name, or the one whose id starts so."""
        if name and len(name) == 32 and name.isalnum():  # a whole id, which spares reading all
            for row in self.find(ID, name):
                if row.tags.get(layout.KIND) in kinds and layout.DELETING not in row.tags:
                    return row
        rows = self.parents(kinds)
        if name:
            return self._named(name, list(rows), kinds)
        if (latest := next(rows, None)) is None:
            raise InputError(f"{self.name} holds no {' or '.join(kinds)}.")
        return latest

    def _named(self, name: str, rows: list[StoredRun], kinds: Collection[str]) -> StoredRun:
        found = [row for row in rows if row.name == name][:1]
        found = found or [
            r for r in rows if any(i.startswith(name) for i in (r.id, layout.origin(r)))
        ]
        if not found:
            raise InputError(
                f"{self.name} holds no {' or '.join(kinds)} with the id {name}, or of that name."
                f"{did_you_mean(name, {row.name for row in rows})} qterm list shows them."
            )
        if len(found) > 1:
            raise InputError(f"Several ids start with {name}. Give more of it.")
        return found[0]

    def commands(
        self,
        names: str | Sequence[str] | None,
        kinds: Collection[str] = KINDS,
        half_deleted: bool = False,
    ) -> list[StoredRun]:
        """Return the sweeps or studies that `sweep=A,B` names, or with no names the latest."""
        if not names:
            return [self.parent(None, kinds)]
        rows = list(self.parents(kinds, half_deleted))
        if isinstance(names, str):
            is_one = any(row.name == names for row in rows)  # a name may have a comma
            names = [names] if is_one else [n.strip() for n in names.strip("[]").split(",")]
        if not all(names):
            raise InputError(f"sweep={','.join(names)} lacks an id. Give sweep=A or sweep=A,B.")
        return [*{row.id: row for row in (self._named(n, rows, kinds) for n in names)}.values()]

    def plan(self, parent: StoredRun) -> layout.SweepPlan:
        content = layout.from_json(self.artifact(parent.id, layout.SWEEP_FILE))
        return layout.record_from(layout.SweepPlan, compat.upgraded_plan(content))

    def jobs(self, parent: StoredRun) -> list[StoredRun]:
        """Return a sweep's jobs that have ended, reused ones included, in the command's order."""
        identities = self.plan(parent).jobs
        chosen = {
            row.tags[layout.JOB]: row
            for row in self.children(parent)
            if layout.JOB in row.tags and row.has_ended and self.has_files(row, layout.RUN_FILE)
        }
        reusable = defaultdict(list)
        for row in self.finished(set(identities) - set(chosen), parent.experiment_id):
            reusable[row.tags[layout.JOB]].append(row)

        def distance(row: StoredRun) -> tuple[bool, bool, int]:
            """Prefer the run that the sweep tagged, then the last before it, then the next."""
            later = row.started - parent.started
            return layout.member_tag(parent.id) not in row.tags, later > 0, abs(later)

        chosen |= {job: min(rows, key=distance) for job, rows in reusable.items()}
        return [chosen[job] for job in identities if job in chosen]

    def sweep(self, name: str | None = None) -> Sweep:
        """Return the results of one sweep, without their curves."""
        parent = self.parent(name)
        plan, runs = self.plan(parent), []
        for row in self.jobs(parent):  # what labels a job is the sweep's, as others may reuse it
            run, changed = self.run(row.id), plan.changed.get(row.tags[layout.JOB], ())
            runs.append(dataclasses.replace(run, config=run.config.with_changed(changed)))
        lacking = len(plan.jobs) - len(runs)
        ran_all = parent.has_ended and "jobs_failed" in parent.metrics
        return Sweep(
            id=parent.id,
            command=plan.command,
            runs=runs,
            experiment=plan.experiment,
            missing=plan.missing,
            skipped=plan.skipped,
            unfinished=0 if ran_all else lacking,
            deleted=lacking if ran_all else 0,
        )

    def run(self, run_id: str) -> Run:
        """Return a job's results, without its curves."""
        content = layout.from_json(self.artifact(run_id, layout.RUN_FILE))
        return layout.run_from(run_id, content, lambda: self.curves_if_whole(run_id))

    def curves_if_whole(self, run_id: str) -> list[Curve]:
        """Return a job's curves, or none if it failed or their file is damaged or gone."""
        if stored := self.file(run_id, layout.CURVES_FILE):
            with suppress(BadZipFile, ValueError):
                return layout.read_curves(stored)
        return []

    def curves(self, run_id: str) -> list[Curve]:
        """Return a job's curves, one for each start."""
        return layout.read_curves(self.artifact(run_id, layout.CURVES_FILE))
