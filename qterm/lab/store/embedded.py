"""An MLflow store in a SQLite file, read and written through its tables.

MLflow's client takes seconds to import and several transactions a run. Here a run is one
transaction, so it is also whole or absent after a kill. MLflow itself creates the tables, and
`has_known_tables` sends a store with any other columns to MLflow's client.
"""

import math
import os
import sqlite3
import sys
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from itertools import chain
from pathlib import Path

from qterm.lab.store import paths
from qterm.lab.store.entries import (
    DATASET_SOURCE,
    EXPERIMENT_TAGS,
    ID,
    NAME,
    PURGE,
    Entry,
    Refused,
    Schema,
    StoredRun,
    StoreUnavailable,
    deleted_experiment,
    now,
)
from qterm.support.files import is_writable, replacing

APPLICATION_ID = int.from_bytes(b"qtrm")  # in the header of each SQLite file that qterm creates
_BESIDE = "qterm.artifacts_beside_store"  # tags the experiments that move with their folder
_COLUMNS = {
    "experiments": "experiment_id name artifact_location lifecycle_stage creation_time "
    "last_update_time workspace",
    "experiment_tags": "key value experiment_id",
    "runs": "run_uuid name source_type source_name entry_point_name user_id status start_time "
    "end_time source_version lifecycle_stage artifact_uri experiment_id deleted_time",
    "params": "key value run_uuid",
    "tags": "key value run_uuid",
    "metrics": "key value timestamp run_uuid step is_nan",
    "latest_metrics": "key value timestamp run_uuid step is_nan",
    "datasets": "dataset_uuid experiment_id name digest dataset_source_type dataset_source "
    "dataset_schema dataset_profile",
    "inputs": "input_uuid source_type source_id destination_type destination_id step",
}
_LOCK_SECONDS = 60
_ROWS_AT_ONCE = 64


class EmbeddedBackend:
    """One SQLite file, and the runs' files beside it. Any fault raises StoreUnavailable."""

    def __init__(self, path: Path) -> None:
        self.path, self._artifacts = path, paths.artifact_root(path.parent)
        self.writable = os.access(path, os.W_OK) and is_writable(path.parent)
        # Without `immutable`, SQLite cannot read a write-ahead database in a read-only folder.
        logged = path.with_name(path.name + "-wal").exists()
        mode = "mode=rw" if self.writable else "mode=ro" if logged else "immutable=1"
        with self._guard():
            uri = f"{paths.sqlite_uri(path)}?{mode}"
            self._db = sqlite3.connect(uri, uri=True, timeout=_LOCK_SECONDS, isolation_level=None)
            self._db.execute("PRAGMA synchronous = NORMAL")
            # Each checkpoint waits for the disk, and by default there is one every few runs.
            self._db.execute("PRAGMA wal_autocheckpoint = 16000")
            self._db.execute("PRAGMA cache_size = -32000")  # kB. A run touches every index

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise StoreUnavailable(f"Cannot use the store {self.path}: {error}.") from None

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._guard(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    def _query(self, sql: str, *values: object) -> list[tuple]:
        with self._guard():
            return self._db.execute(sql, values).fetchall()

    def _insert(self, table: str, columns: str, rows: Collection[tuple]) -> None:
        """Insert many rows a statement, since each statement takes turns with other threads."""
        width, values = len(columns.split(",")), [*chain.from_iterable(rows)]
        marks = f"({', '.join('?' * width)})"
        for first in range(0, len(values), _ROWS_AT_ONCE * width):
            part = values[first : first + _ROWS_AT_ONCE * width]
            listed = ", ".join([marks] * (len(part) // width))
            self._db.execute(f"INSERT OR REPLACE INTO {table} ({columns}) VALUES {listed}", part)

    def _columns(self, table: str) -> set[str]:
        return {column[1] for column in self._query(f"PRAGMA table_info({table})")}

    def has_known_tables(self) -> bool:
        return all(self._columns(table) == set(names.split()) for table, names in _COLUMNS.items())

    def schema(self) -> Schema:
        names = self._query("SELECT name FROM sqlite_master WHERE type = 'table'")
        tables = frozenset(name for (name,) in names)
        is_mlflow = tables >= {"alembic_version", "experiments", "runs"}
        revisions = self._query("SELECT * FROM alembic_version") if is_mlflow else []
        return Schema(revisions[0][0] if revisions else None, tables)

    def was_created_by_qterm(self) -> bool:
        if self._query("PRAGMA application_id") == [(APPLICATION_ID,)]:
            return True
        # A store without the id is known by a trace of `create_store` that MLflow never leaves.
        trace = "SELECT 1 FROM experiments WHERE experiment_id = 0 AND creation_time > "
        dated = "creation_time" in self._columns("experiments")
        return dated and bool(self._query(trace + "last_update_time"))

    def back_up(self, path: Path) -> None:
        self._query("VACUUM INTO ?", str(path))

    def close(self) -> None:
        self._db.close()

    def _folder(self, experiment_id: object, run_id: str) -> Path:
        return paths.run_folder(self._artifacts, str(experiment_id), run_id)

    def follow_move(self) -> None:
        """Point MLflow's absolute paths here, if the folder was moved or copied."""
        if not self.writable or "artifact_uri" not in self._columns("runs"):
            return
        experiments = self._query(
            "SELECT experiment_id, artifact_location FROM experiments "
            "JOIN experiment_tags USING (experiment_id) WHERE key = ?",
            _BESIDE,
        )
        for experiment, location in experiments:
            here = (self._artifacts / str(experiment)).as_uri()
            if location == here:
                continue
            with self._transaction():
                runs = self._query("SELECT run_uuid FROM runs WHERE experiment_id = ?", experiment)
                folders = {run_id: self._folder(experiment, run_id) for (run_id,) in runs}
                self._db.executemany(
                    "UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?",
                    [(path.as_uri(), run_id) for run_id, path in folders.items() if path.is_dir()],
                )
                self._query(
                    "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                    here,
                    experiment,
                )

    def experiment(self, name: str) -> str:
        with self._transaction():
            for found, stage in self._query(
                "SELECT experiment_id, lifecycle_stage FROM experiments "
                "WHERE name = ? AND workspace = 'default'",
                name,
            ):
                if stage != "active":
                    raise deleted_experiment(name)
                return str(found)
            [(new,)] = self._query("SELECT COALESCE(MAX(experiment_id), 0) + 1 FROM experiments")
            location = (self._artifacts / str(new)).as_uri()
            self._insert(
                "experiments",
                "experiment_id, name, artifact_location, lifecycle_stage, creation_time, "
                "last_update_time",
                [(new, name, location, "active", now(), now())],
            )
            rows = [(*tag, new) for tag in {_BESIDE: "true", **EXPERIMENT_TAGS}.items()]
            self._insert("experiment_tags", "key, value, experiment_id", rows)
        return str(new)

    def experiment_name(self, experiment_id: str) -> str:
        sql = "SELECT name FROM experiments WHERE experiment_id = ?"
        return self._query(sql, experiment_id)[0][0]

    def write(self, experiment_id: str, entry: Entry) -> str:
        run_id = entry.id or uuid.uuid4().hex
        folder = self._folder(experiment_id, run_id)
        if entry.artifacts or entry.id is None:  # first, so that a stored run always has them
            self._write_files(folder, entry.artifacts, is_new=entry.id is None)
        tags = dict(entry.tags)
        with self._transaction():
            if entry.id is None:
                tags[NAME] = entry.name
                user = tags.get("mlflow.user", "unknown")
                self._query(
                    "INSERT INTO runs (run_uuid, name, user_id, start_time, artifact_uri, "
                    "experiment_id, source_type, source_name, entry_point_name, source_version, "
                    "lifecycle_stage) VALUES (?, ?, ?, ?, ?, ?, 'UNKNOWN', '', '', '', 'active')",
                    *(run_id, entry.name, user, entry.started, folder.as_uri(), experiment_id),
                )
            elif not self._exists(run_id):
                raise Refused(f"The run {run_id} has been deleted from {self.path}.")
            self._query(
                "UPDATE runs SET status = ?, end_time = ? WHERE run_uuid = ?",
                *(entry.status, None if entry.status == "RUNNING" else entry.ended, run_id),
            )
            self._add_rows(run_id, entry, tags)
            for name, digest in entry.datasets.items():
                self._add_input(experiment_id, run_id, name, digest)
        return run_id

    def _exists(self, run_id: str | None) -> bool:
        return bool(self._query("SELECT 1 FROM runs WHERE run_uuid = ?", run_id))

    def _add_rows(self, run_id: str, entry: Entry, tags: dict[str, str]) -> None:
        if entry.id and NAME in tags:
            self._query("UPDATE runs SET name = ? WHERE run_uuid = ?", tags[NAME], run_id)
        for table, pairs in (("tags", tags), ("params", entry.params)):
            self._insert(table, "key, value, run_uuid", [(*p, run_id) for p in pairs.items()])
        points = [_metric_row(*point, entry.ended, run_id) for point in entry.points()]
        latest = {row[0]: row for row in sorted(points, key=lambda row: row[1])}
        columns = "key, step, value, is_nan, timestamp, run_uuid"
        self._insert("metrics", columns, points)
        self._insert("latest_metrics", columns, latest.values())

    def _write_files(self, folder: Path, files: Mapping[str, bytes], is_new: bool = False) -> None:
        """Write a run's files, each whole. Nobody reads a new run's, so those go straight in."""
        with self._guard():
            folder.mkdir(parents=True, exist_ok=True)
            for name, content in files.items():
                if "/" in name:
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with (nullcontext if is_new else replacing)(folder / name) as path:
                    path.write_bytes(content)

    def _add_input(self, experiment_id: str, run_id: str, name: str, digest: str) -> None:
        self._query(
            "INSERT OR IGNORE INTO datasets (dataset_uuid, experiment_id, name, digest, "
            "dataset_source_type, dataset_source) VALUES (?, ?, ?, ?, ?, ?)",
            *(uuid.uuid4().hex, experiment_id, name, digest, *DATASET_SOURCE),
        )
        self._query(
            "INSERT OR IGNORE INTO inputs (input_uuid, source_type, source_id, destination_type, "
            "destination_id) SELECT ?, 'DATASET', dataset_uuid, 'RUN', ? FROM datasets "
            "WHERE experiment_id = ? AND name = ? AND digest = ?",
            *(uuid.uuid4().hex, run_id, experiment_id, name, digest),
        )

    def amend(self, entries: Sequence[Entry]) -> None:
        with self._transaction():
            for entry in (entry for entry in entries if self._exists(entry.id)):
                self._add_rows(str(entry.id), entry, entry.tags)
                for key in entry.dropped_tags:
                    self._query("DELETE FROM tags WHERE key = ? AND run_uuid = ?", key, entry.id)

    def attach(self, run: StoredRun, name: str, content: bytes) -> None:
        folder = self._folder(run.experiment_id, run.id)
        if not (self.writable and folder.is_dir()):
            raise StoreUnavailable(f"{self.path} is read-only, or keeps its files elsewhere.")
        self._write_files(folder, {name: content})

    def experiment_tags(self, experiment_id: str) -> dict[str, str]:
        sql = "SELECT key, value FROM experiment_tags WHERE experiment_id = ?"
        return dict(self._query(sql, experiment_id))

    def set_experiment_tags(self, experiment_id: str, tags: Mapping[str, str | None]) -> None:
        rows = [(key, value, experiment_id) for key, value in tags.items()]
        with self._transaction():
            self._insert("experiment_tags", "key, value, experiment_id", rows)
            self._db.executemany(
                "DELETE FROM experiment_tags WHERE key = ? AND experiment_id = ?",
                [(key, experiment_id) for key, value in tags.items() if value is None],
            )

    def find(
        self,
        tag: str,
        values: Collection[str] | None,
        experiment_id: str | None = None,
        status: str | None = None,
        deleted: bool = False,
    ) -> Iterator[StoredRun]:
        wanted = None if values is None else set(values)
        only = next(iter(wanted)) if wanted and len(wanted) == 1 else None
        ids = "(SELECT run_uuid, ?1 AS key, run_uuid AS value FROM runs)"
        runs = self._query(
            "SELECT value, run_uuid, experiment_id, runs.name, status, start_time, artifact_uri "
            f"FROM {ids if tag == ID else 'tags'} "
            "JOIN runs USING (run_uuid) JOIN experiments USING (experiment_id) "
            "WHERE key = ?1 AND value = COALESCE(?2, value) AND status = COALESCE(?3, status) "
            "AND experiment_id = COALESCE(?4, experiment_id) AND runs.lifecycle_stage = ?5 "
            "AND experiments.lifecycle_stage = 'active' ORDER BY start_time DESC, runs.rowid DESC",
            *(tag, only, status, experiment_id, "deleted" if deleted else "active"),
        )
        for value, run_id, experiment, name, state, started, uri in runs:
            if wanted is not None and value not in wanted:
                continue
            tags, params = (dict(self._of_run(t, "key, value", run_id)) for t in ("tags", "params"))
            latest = self._of_run("latest_metrics", "key, value, is_nan", run_id)
            metrics = {key: math.nan if is_nan else number for key, number, is_nan in latest}
            if tags:  # else it was purged a moment ago
                yield StoredRun(
                    run_id, str(experiment), name, state, started, tags, params, metrics, uri
                )

    def _of_run(self, table: str, columns: str, run_id: str) -> list[tuple]:
        return self._query(f"SELECT {columns} FROM {table} WHERE run_uuid = ?", run_id)

    def export(self, run: StoredRun) -> Entry:
        [(ended,)] = self._of_run("runs", "end_time", run.id)
        entry = Entry(started=run.started, ended=ended or now())
        points = self._of_run("metrics", "timestamp, key, step, value, is_nan", run.id)
        last = {(key, step): math.nan if nan else v for _, key, step, v, nan in sorted(points)}
        for (key, step), value in last.items():
            entry.series.setdefault(key, []).append((step, value))
        used = "datasets JOIN inputs ON source_id = dataset_uuid AND destination_type = 'RUN'"
        sql = f"SELECT name, digest FROM {used} WHERE destination_id = ?"
        entry.datasets = dict(self._query(sql, run.id))
        return entry

    def _folders(self, experiment_id: object, run_id: str, uri: str) -> Iterator[Path]:
        """Yield where a run's files may be: beside the store, and else where MLflow says."""
        yield (beside := self._folder(experiment_id, run_id))
        if uri != beside.as_uri() and (stated := paths.local_path(uri)):
            yield stated

    def artifact(self, run_id: str, name: str) -> bytes | None:
        for experiment, uri in self._of_run("runs", "experiment_id, artifact_uri", run_id):
            for folder in self._folders(experiment, run_id, uri):
                with self._guard(), suppress(FileNotFoundError, NotADirectoryError):
                    return (folder / name).read_bytes()
        return None

    def files(self, run: StoredRun) -> dict[str, int]:
        folders = self._folders(run.experiment_id, run.id, run.location)
        return {name: size for folder in folders for name, size in paths.files_in(folder).items()}

    def folder(self, run: StoredRun) -> Path | None:
        folders = self._folders(run.experiment_id, run.id, run.location)
        return next(filter(os.path.isdir, folders), self._folder(run.experiment_id, run.id))

    def remove_files(self, run: StoredRun, names: Collection[str]) -> None:
        if folder := self.folder(run):
            with self._guard():
                paths.remove_files(folder, names)

    def delete(self, run_id: str) -> None:
        self._query(
            "UPDATE runs SET lifecycle_stage = 'deleted', deleted_time = ? WHERE run_uuid = ?",
            *(now(), run_id),
        )

    def purge(self, run_ids: Collection[str]) -> None:
        with self._transaction():
            for statement in PURGE:
                self._db.executemany(statement, [{"run": run_id} for run_id in run_ids])

    def shrink(self) -> None:
        """Give free pages back to the disk, if they are enough to pay for rewriting the file."""
        [(free,)], [(pages,)] = (self._query(f"PRAGMA {n}_count") for n in ("freelist", "page"))
        if 20 * free > pages:
            self._query("VACUUM")
        self._query("PRAGMA busy_timeout = 2000")  # a reader that stays only delays the saving
        self._query("PRAGMA wal_checkpoint(TRUNCATE)")
        self._query(f"PRAGMA busy_timeout = {1000 * _LOCK_SECONDS}")


def _metric_row(key: str, step: int, value: float, timestamp: int, run_id: str) -> tuple:
    """Return a metric's row. As in MLflow, NaN is a flag and infinity is the largest number."""
    if math.isfinite(value):
        return key, step, value, 0, timestamp, run_id  # sqlite3 is slow to bind a bool
    if math.isnan(value):
        return key, step, 0.0, 1, timestamp, run_id
    return key, step, math.copysign(sys.float_info.max, value), 0, timestamp, run_id
