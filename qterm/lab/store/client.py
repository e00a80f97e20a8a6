"""Any store that MLflow's own client reaches: a tracking server or a database."""

import logging
import os
import re
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, ParamSpec, TypeVar

from qterm.errors import InputError
from qterm.lab.store import paths, remote
from qterm.lab.store.entries import (
    DATASET_SOURCE,
    Entry,
    Refused,
    StoredRun,
    StoreUnavailable,
    deleted_experiment,
)
from qterm.lab.store.tables import QUIET_MLFLOW, installed_schema, left_alone
from qterm.support.progress import log
from qterm.support.text import redact

if TYPE_CHECKING:
    from mlflow.entities import Run
    from mlflow.store.entities import PagedList

P = ParamSpec("P")
T = TypeVar("T")

# With its own defaults, MLflow retries a dead server in silence for four minutes.
_DEFAULTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "0",
    "MLFLOW_HTTP_REQUEST_BACKOFF_JITTER": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_ARTIFACT_UPLOAD_DOWNLOAD_TIMEOUT": "60",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
_FEW = 8  # MLflow cannot search a tag for a list of values, so for more, read all and choose


class ClientBackend:
    """A store behind MLflow's client. With `create`, an empty database is given its tables."""

    def __init__(self, uri: str, create: bool = False) -> None:
        self._uri = uri
        self._artifact_uris: dict[str, str] = {}  # of the runs found, to save a request each
        self._listed: tuple[str, set[str]] = ("", set())  # the run last asked for, and its files
        remote.probe(uri)
        if remote.is_database(uri):
            self._check_tables(create)
        os.environ.update(QUIET_MLFLOW)
        for name, value in _DEFAULTS.items():
            os.environ.setdefault(name, value)
        import mlflow

        logging.getLogger("mlflow").setLevel(logging.CRITICAL)  # its warnings quote the URI
        with self._guard():
            self._client = self._call(mlflow.MlflowClient, uri)

    def _check_tables(self, create: bool) -> None:
        with self._guard():
            found = self._call(remote.database_schema, self._uri)
        wanted = installed_schema()
        if found.revision or found.tables & (wanted.tables - {"alembic_version"}):
            if not found.covers(wanted):
                raise left_alone(redact(self._uri))
        elif create:
            log.info(f"Setting up MLflow's tables in {self._uri}.")
        else:
            raise InputError(f"There is no store in {redact(self._uri)}. Run a sweep there first.")

    def _call(self, request: Callable[P, T], *args: P.args, **options: P.kwargs) -> T:
        return remote.watched(self._uri, partial(request, *args, **options))

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # each kind of store and artifact repository has its own
            reason, is_page, _ = str(error).partition(" Response body: '<")
            hint = " It sent a web page, so it may be no MLflow server." if is_page else ""
            message = redact(f"Cannot use the store {self._uri} : {reason}{hint}")
            raise (Refused if remote.is_final(error) else StoreUnavailable)(message[:600]) from None

    def experiment(self, name: str) -> str:
        from mlflow.exceptions import MlflowException

        by_name = self._client.get_experiment_by_name
        with self._guard():
            if (found := self._call(by_name, name)) is None:
                try:
                    new = self._call(self._client.create_experiment, name, self._new_location(name))
                    found = self._call(self._client.get_experiment, new)
                except MlflowException:  # another command may have been first
                    if (found := self._call(by_name, name)) is None:
                        raise
        if found.lifecycle_stage != "active":
            raise deleted_experiment(name)
        folder = paths.local_path(found.artifact_location)
        if folder and not self._uri.startswith("sqlite"):
            paths.say_files_stay_here(name, folder)
        return found.experiment_id

    def _new_location(self, experiment: str) -> str | None:
        """Without a server MLflow would choose mlruns in the current folder, whoever owns it."""
        root = paths.artifact_root(Path.cwd())
        has_no_server = remote.is_database(self._uri) or self._uri.startswith("sqlite")
        if has_no_server and root.name != paths.USUAL_ARTIFACTS:
            return (root / re.sub(r"\W", "_", experiment)).as_uri()
        return None

    def write(self, experiment_id: str, entry: Entry) -> str:
        from mlflow.entities import Dataset, DatasetInput

        with self._guard():
            run_id = entry.id
            if run_id is None:
                run = self._call(
                    self._client.create_run, experiment_id, entry.started, entry.tags, entry.name
                )
                run_id = run.info.run_id
            self._log(run_id, entry)
            if entry.datasets:
                datasets = (Dataset(*pair, *DATASET_SOURCE) for pair in entry.datasets.items())
                self._call(self._client.log_inputs, run_id, [*map(DatasetInput, datasets)])
            if entry.artifacts:
                self._upload(run_id, entry.artifacts)
            if entry.status != "RUNNING":
                self._call(self._client.set_terminated, run_id, entry.status, entry.ended)
            elif entry.id:
                self._call(self._client.update_run, run_id, entry.status)
        return run_id

    def _log(self, run_id: str, entry: Entry) -> None:
        from mlflow.entities import Metric, Param, RunTag

        self._call(
            self._client.log_batch,
            run_id,
            [Metric(key, value, entry.ended, step) for key, step, value in entry.points()],
            [Param(*pair) for pair in entry.params.items()],
            [RunTag(*pair) for pair in entry.tags.items()] if entry.id else [],
            synchronous=True,
        )

    def _upload(self, run_id: str, files: Mapping[str, bytes]) -> None:
        with self._guard(), tempfile.TemporaryDirectory() as folder:
            for name, content in files.items():
                Path(folder, name).write_bytes(content)
            self._call(self._client.log_artifacts, run_id, folder)

    def amend(self, entries: Sequence[Entry]) -> None:
        with self._guard():
            for entry in entries:
                self._log(str(entry.id), entry)

    def attach(self, run: StoredRun, name: str, content: bytes) -> None:
        self._upload(run.id, {name: content})

    def experiment_tags(self, experiment_id: str) -> dict[str, str]:
        with self._guard():
            return self._call(self._client.get_experiment, experiment_id).tags

    def set_experiment_tags(self, experiment_id: str, tags: Mapping[str, str | None]) -> None:
        with self._guard():
            for key, value in tags.items():
                if value is None:
                    self._call(self._client.delete_experiment_tag, experiment_id, key)
                else:
                    self._call(self._client.set_experiment_tag, experiment_id, key, value)

    def _pages(self, search: Callable[..., "PagedList[T]"], **options: object) -> Iterator[T]:
        token = None
        while True:
            with self._guard():
                page = self._call(search, **options, page_token=token)
            yield from page
            if not (token := page.token):
                return

    def find(
        self, tag: str, values: Collection[str], experiment_id: str | None, status: str | None
    ) -> Iterator[StoredRun]:
        wanted = set(values)
        if experiment_id is None:
            experiments = [e.experiment_id for e in self._pages(self._client.search_experiments)]
        else:
            experiments = [experiment_id]
        few = len(wanted) <= _FEW and not any("'" in value for value in wanted)
        tests = [f"= '{value}'" for value in wanted] if few else ["LIKE '%'"]
        and_status = f" AND attributes.status = '{status}'" if status else ""
        runs = [
            run
            for test in tests
            for run in self._pages(
                self._client.search_runs,
                experiment_ids=experiments,
                filter_string=f"tags.`{tag}` {test}{and_status}",
            )
            if run.data.tags[tag] in wanted
        ]
        self._artifact_uris |= {run.info.run_id: run.info.artifact_uri for run in runs}
        self._listed = ("", set())
        return iter(sorted(map(_row, runs), key=lambda row: -row.started))

    def artifact(self, run_id: str, name: str) -> bytes | None:
        from mlflow.exceptions import MlflowException

        with self._guard(), tempfile.TemporaryDirectory() as folder:
            try:
                return Path(
                    self._call(self._client.download_artifacts, run_id, name, folder)
                ).read_bytes()
            except (MlflowException, OSError):
                if any(
                    file.path == name for file in self._call(self._client.list_artifacts, run_id)
                ):
                    raise
                return None

    def is_whole(self, run_id: str, artifact: str) -> bool:
        from mlflow.artifacts import list_artifacts

        if self._listed[0] != run_id:
            with self._guard():
                uri = self._artifact_uris[run_id]
                files = self._call(list_artifacts, uri, tracking_uri=self._uri)
            self._listed = run_id, {PurePosixPath(f.path).name for f in files if f.file_size != 0}
        return artifact in self._listed[1]

    def delete(self, run_id: str) -> None:
        with self._guard():
            self._call(self._client.delete_run, run_id)

    def close(self) -> None:
        """MLflow's client holds nothing that must be released."""


def _row(run: "Run") -> StoredRun:
    info, data = run.info, run.data
    return StoredRun(
        *(info.run_id, info.experiment_id, info.run_name, info.status, info.start_time),
        *(data.tags, data.params, data.metrics),
    )
