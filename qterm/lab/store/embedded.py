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
    NAME,
    Entry,
    Schema,
    StoredRun,
    StoreUnavailable,
    deleted_experiment,
    now,
)
from qterm.support.files import replacing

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
        self.writable = os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)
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
        """Many rows to a statement, since each statement must take turns with other threads."""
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
        """MLflow keeps absolute paths. Point them here, if the folder was moved or copied."""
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
            tags = {_BESIDE: "true", "mlflow.experimentKind": "custom_model_development"}
            rows = [(key, value, new) for key, value in tags.items()]
            self._insert("experiment_tags", "key, value, experiment_id", rows)
        return str(new)

    def write(self, experiment_id: str, entry: Entry) -> str:
        run_id = entry.id or uuid.uuid4().hex
        folder = self._folder(experiment_id, run_id)
        # First, so that a stored run always has them.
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
            self._query(
                "UPDATE runs SET status = ?, end_time = ? WHERE run_uuid = ?",
                *(entry.status, None if entry.status == "RUNNING" else entry.ended, run_id),
            )
            self._add_rows(run_id, entry, tags)
            for name, digest in entry.datasets.items():
                self._add_input(experiment_id, run_id, name, digest)
        return run_id

    def _add_rows(self, run_id: str, entry: Entry, tags: dict[str, str]) -> None:
        for table, pairs in (("tags", tags), ("params", entry.params)):
            self._insert(table, "key, value, run_uuid", [(*p, run_id) for p in pairs.items()])
        points = [_metric_row(*point, entry.ended, run_id) for point in entry.points()]
        latest = {row[0]: row for row in sorted(points, key=lambda row: row[1])}
        columns = "key, step, value, is_nan, timestamp, run_uuid"
        self._insert("metrics", columns, points)
        self._insert("latest_metrics", columns, latest.values())

    def _write_files(self, folder: Path, files: Mapping[str, bytes], is_new: bool = False) -> None:
        """Nobody reads a new run's files before its rows exist, so they can be written in place."""
        with self._guard():
            folder.mkdir(parents=True, exist_ok=True)
            for name, content in files.items():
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
            for entry in entries:
                self._add_rows(str(entry.id), entry, entry.tags)
                if name := entry.tags.get(NAME):
                    self._query("UPDATE runs SET name = ? WHERE run_uuid = ?", name, entry.id)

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
        self, tag: str, values: Collection[str], experiment_id: str | None, status: str | None
    ) -> Iterator[StoredRun]:
        wanted = set(values)
        runs = self._query(
            "SELECT value, run_uuid, experiment_id, runs.name, status, start_time FROM tags "
            "JOIN runs USING (run_uuid) JOIN experiments USING (experiment_id) "
            "WHERE key = ? AND value = COALESCE(?, value) AND status = COALESCE(?, status) "
            "AND experiment_id = COALESCE(?, experiment_id) AND runs.lifecycle_stage = 'active' "
            "AND experiments.lifecycle_stage = 'active' ORDER BY start_time DESC, runs.rowid DESC",
            *(tag, next(iter(wanted)) if len(wanted) == 1 else None, status, experiment_id),
        )
        for value, run_id, experiment, name, state, started in runs:
            if value not in wanted:
                continue
            tags, params = (
                dict(self._query(f"SELECT key, value FROM {table} WHERE run_uuid = ?", run_id))
                for table in ("tags", "params")
            )
            latest = self._query(
                "SELECT key, value, is_nan FROM latest_metrics WHERE run_uuid = ?", run_id
            )
            metrics = {key: math.nan if is_nan else number for key, number, is_nan in latest}
            yield StoredRun(run_id, str(experiment), name, state, started, tags, params, metrics)

    def _locate(self, run_id: str, name: str) -> Path | None:
        for experiment, uri in self._query(
            "SELECT experiment_id, artifact_uri FROM runs WHERE run_uuid = ?", run_id
        ):
            for folder in filter(None, (self._folder(experiment, run_id), paths.local_path(uri))):
                with suppress(OSError):
                    if (folder / name).stat().st_size:
                        return folder / name
        return None

    def artifact(self, run_id: str, name: str) -> bytes | None:
        path = self._locate(run_id, name)
        with self._guard():
            return path.read_bytes() if path else None

    def is_whole(self, run_id: str, artifact: str) -> bool:
        return self._locate(run_id, artifact) is not None

    def delete(self, run_id: str) -> None:
        self._query(
            "UPDATE runs SET lifecycle_stage = 'deleted', deleted_time = ? WHERE run_uuid = ?",
            *(now(), run_id),
        )


def _metric_row(key: str, step: int, value: float, timestamp: int, run_id: str) -> tuple:
    """As MLflow does, keep NaN as a flag and infinity as the largest number."""
    if math.isfinite(value):
        return key, step, value, 0, timestamp, run_id  # sqlite3 is slow to bind a bool
    if math.isnan(value):
        return key, step, 0.0, 1, timestamp, run_id
    return key, step, math.copysign(sys.float_info.max, value), 0, timestamp, run_id
