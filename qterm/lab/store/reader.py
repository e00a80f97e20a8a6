"""Finds a store from its URI and reads sweeps and curves from it."""

import dataclasses
import os
import re
from collections.abc import Collection, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self
from urllib.parse import unquote
from zipfile import BadZipFile

from qterm.errors import InputError
from qterm.lab.model.config import Settings
from qterm.lab.model.records import Curve, Run, Sweep
from qterm.lab.store import layout
from qterm.lab.store.client import ClientBackend
from qterm.lab.store.embedded import EmbeddedBackend
from qterm.lab.store.entries import Backend, StoredRun
from qterm.lab.store.paths import mlflow_uri
from qterm.lab.store.tables import create_store, installed_schema, upgrade
from qterm.support.text import redact

DEFAULT_FILE = "mlflow.db"
_JOB_FILES = (layout.RUN_FILE, layout.CURVES_FILE, layout.SOLUTION_FILE)


def locate(uri: str | os.PathLike[str] | None) -> Path | str:
    """The path of a SQLite store, or the URI of any other."""
    uri = os.fspath(uri or os.environ.get("MLFLOW_TRACKING_URI") or DEFAULT_FILE)
    if named := re.fullmatch(r"sqlite(?:\+pysqlite)?:///(.*?)(\?\w+=.*)?", uri):
        is_escaped = not os.path.exists(named[1]) and os.path.exists(unquote(named[1]))
        uri = unquote(named[1]) if is_escaped else named[1]
    elif uri.startswith(("file:", "sqlite:", "sqlite+")):
        raise InputError(
            f"'{redact(uri)}' is not a store that qterm can use. Give a path such as "
            "runs/mlflow.db, sqlite:///PATH or a server's http:// address."
        )
    elif "://" in uri or uri == "databricks":
        return uri
    elif uri.rpartition(":")[2].isdigit() and ":" in uri:
        address = redact(f"http://{uri}")
        raise InputError(f"A tracking server's address starts with http://, as in {address}.")
    path = Path(uri).expanduser().resolve()
    is_folder = os.path.isdir(path) or not (path.suffix or os.path.exists(path))
    return path / DEFAULT_FILE if is_folder else path


def open_store(uri: str | os.PathLike[str] | None = None, create: bool = False) -> "Store":
    """Open `uri`, else MLFLOW_TRACKING_URI, else mlflow.db in the current folder.

    `create` is for a command that writes. Without it, no table is made or changed.
    """
    location = locate(uri)
    if isinstance(location, str):
        return Store(ClientBackend(location, create), redact(location))
    if not os.path.exists(location):
        if not create:
            raise InputError(
                f"There is no store at {location}. Run a sweep here first, or set tracking.uri."
            )
        create_store(location)
    return Store(_open_file(location, create), str(location))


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

    def __init__(self, backend: Backend, name: str) -> None:
        self.backend = backend
        self.name = name  # the path, or the URI without its password

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.backend.close()

    def find(
        self,
        tag: str,
        values: str | Collection[str],
        experiment_id: str | None = None,
        status: str | None = None,
    ) -> Iterator[StoredRun]:
        """The runs whose tag has the value, or one of the values, newest first."""
        values = [values] if isinstance(values, str) else values
        return self.backend.find(tag, values, experiment_id, status)

    def artifact(self, run_id: str, name: str) -> bytes:
        content = self.backend.artifact(run_id, name)
        if content is None:
            raise InputError(
                f"{self.name} has no {name} for the run {run_id}. A failed job has no curves, a "
                "local store needs the folder mlruns beside it, and a shared store may have left "
                "the files on the machine that ran the job."
            )
        return content

    def finished(self, identities: Collection[str], experiment_id: str) -> Iterator[StoredRun]:
        """The whole runs of these jobs, newest first."""
        for row in self.find(layout.JOB, identities, experiment_id, "FINISHED"):
            if all(self.backend.is_whole(row.id, name) for name in _JOB_FILES):
                yield row

    def parents(self, kinds: Collection[str] = ("sweep",)) -> Iterator[StoredRun]:
        """The runs that stand for whole commands, newest first."""
        return (row for row in self.find(layout.KIND, kinds) if layout.COMMAND in row.tags)

    def parent(self, run_id: str | None = None, kinds: Collection[str] = ("sweep",)) -> StoredRun:
        """The latest of `parents`, or the one whose id starts with `run_id`."""
        matches = (row for row in self.parents(kinds) if row.id.startswith(run_id or ""))
        if (found := next(matches, None)) is None:
            with_id = f" with the id {run_id}" if run_id else ""
            raise InputError(f"{self.name} holds no {' or '.join(kinds)}{with_id}.")
        if run_id and next(matches, None):
            raise InputError(f"Several ids start with {run_id}. Give more of it.")
        return found

    def _plan(self, parent: StoredRun) -> Settings:
        return layout.from_json(self.artifact(parent.id, layout.SWEEP_FILE))

    def jobs(self, parent: StoredRun) -> list[StoredRun]:
        """A sweep's jobs that have ended, reused ones included, in the command's order."""
        identities = self._plan(parent)["jobs"]
        chosen = {
            row.tags[layout.JOB]: row
            for row in self.find(layout.PARENT, parent.id, parent.experiment_id)
            if layout.JOB in row.tags
            and row.status in ("FINISHED", "FAILED")
            and self.backend.is_whole(row.id, layout.RUN_FILE)
        }
        # The others were reused. Take the last run before this sweep, else the first after it.
        pending = set(identities) - set(chosen)
        for row in self.finished(frozenset(pending), parent.experiment_id):
            if (job := row.tags[layout.JOB]) in pending:
                chosen[job] = row
                if row.started <= parent.started:
                    pending.remove(job)
        return [chosen[job] for job in identities if job in chosen]

    def sweep(self, sweep_id: str | None = None) -> Sweep:
        parent = self.parent(sweep_id)
        plan, runs = self._plan(parent), []
        for row in self.jobs(parent):  # what labels a job is the sweep's, as others may reuse it
            run, changed = self.run(row.id), plan.get("changed", {}).get(row.tags[layout.JOB], ())
            runs.append(dataclasses.replace(run, config=run.config.with_changed(changed)))
        return Sweep(
            id=parent.id,
            command=plan["command"],
            runs=runs,
            experiment=plan["experiment"],
            missing=plan["missing"],
            skipped=plan.get("skipped", {}),
            unfinished=len(plan["jobs"]) - len(runs),
        )

    def run(self, run_id: str) -> Run:
        """Return a job's results, without its curves."""
        content = layout.from_json(self.artifact(run_id, layout.RUN_FILE))
        return layout.run_from(run_id, content, lambda: self.curves_if_whole(run_id))

    def curves_if_whole(self, run_id: str) -> list[Curve]:
        """Return a job's curves, or none if it failed or their file is damaged or gone."""
        if stored := self.backend.artifact(run_id, layout.CURVES_FILE):
            with suppress(BadZipFile, ValueError):
                return layout.read_curves(stored)
        return []

    def curves(self, run_id: str) -> list[Curve]:
        return layout.read_curves(self.artifact(run_id, layout.CURVES_FILE))
