"""Any store that MLflow's own client reaches: a tracking server or a database."""

import logging
import os
import re
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, ParamSpec, TypeVar

from qterm.errors import InputError
from qterm.lab.store import paths, remote
from qterm.lab.store.entries import (
    DATASET_SOURCE,
    EXPERIMENT_TAGS,
    ID,
    PURGE,
    Entry,
    Refused,
    StoredRun,
    StoreUnavailable,
    deleted_experiment,
    now,
)
from qterm.lab.store.tables import QUIET_MLFLOW, foreign_tables, installed_schema
from qterm.support.progress import log
from qterm.support.text import redact

if TYPE_CHECKING:
    from mlflow.entities import Run
    from mlflow.store.artifact.artifact_repo import ArtifactRepository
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
_IDS_AT_ONCE = 100


class ClientBackend:
    """A store behind MLflow's client. With `create`, an empty database is given its tables."""

    def __init__(self, uri: str, create: bool = False) -> None:
        self._uri = uri
        self._has_no_server = remote.is_database(uri) or uri.startswith("sqlite")
        remote.probe(uri)
        if remote.is_database(uri):
            self._check_tables(create)
        os.environ.update(QUIET_MLFLOW)
        for name, value in _DEFAULTS.items():
            os.environ.setdefault(name, value)
        import mlflow

        logging.getLogger("mlflow").setLevel(logging.CRITICAL)  # its warnings quote the URI
        self._client = self._ask(mlflow.MlflowClient, uri)

    def _check_tables(self, create: bool) -> None:
        if found := self._ask(remote.database_schema, self._uri):
            if not found.covers(installed_schema()):
                raise foreign_tables(redact(self._uri))
        elif create:
            log.info(f"Setting up MLflow's tables in {self._uri}.")
        else:
            raise InputError(f"There is no store in {redact(self._uri)}. Run a sweep there first.")

    def _ask(self, request: Callable[P, T], *args: P.args, **options: P.kwargs) -> T:
        """Make a request, and turn any fault of the store into StoreUnavailable."""
        try:
            return remote.watched(self._uri, partial(request, *args, **options))
        except InputError:
            raise
        except Exception as error:  # each kind of store and artifact repository has its own
            reason, is_page, _ = str(error).partition(" Response body: '<")
            hint = " It sent a web page, so it may be no MLflow server." if is_page else ""
            message = redact(f"Cannot use the store {self._uri} : {reason}{hint}")
            raise (Refused if remote.is_refusal(error) else StoreUnavailable)(
                message[:600]
            ) from None

    def experiment(self, name: str) -> str:
        by_name = self._client.get_experiment_by_name
        if (found := self._ask(by_name, name)) is None:
            try:
                create = self._client.create_experiment
                new = self._ask(create, name, self._new_location(name), EXPERIMENT_TAGS)
                found = self._ask(self._client.get_experiment, new)
            except StoreUnavailable:  # another command may have been first
                if (found := self._ask(by_name, name)) is None:
                    raise
        if found.lifecycle_stage != "active":
            raise deleted_experiment(name)
        folder = paths.local_path(found.artifact_location)
        if folder and not self._uri.startswith("sqlite"):
            paths.say_files_stay_here(name, folder)
        return found.experiment_id

    def _new_location(self, experiment: str) -> str | None:
        """Return a folder for a new experiment's files if MLflow's own, ./mlruns, is taken."""
        root = paths.artifact_root(Path.cwd())
        if self._has_no_server and root.name != paths.USUAL_ARTIFACTS:
            return (root / re.sub(r"\W", "_", experiment)).as_uri()
        return None

    def write(self, experiment_id: str, entry: Entry) -> str:
        from mlflow.entities import Dataset, DatasetInput

        run_id = entry.id
        if run_id is None:
            run = self._ask(
                self._client.create_run, experiment_id, entry.started, entry.tags, entry.name
            )
            run_id = run.info.run_id
        self._log(run_id, entry)
        if entry.datasets:
            datasets = (Dataset(*pair, *DATASET_SOURCE) for pair in entry.datasets.items())
            self._ask(self._client.log_inputs, run_id, [*map(DatasetInput, datasets)])
        if entry.artifacts:
            self._ask(self._upload, run_id, entry.artifacts)
        if entry.status != "RUNNING":
            self._ask(self._client.set_terminated, run_id, entry.status, entry.ended)
        elif entry.id:
            self._ask(self._client.update_run, run_id, entry.status)
        return run_id

    def _log(self, run_id: str, entry: Entry) -> None:
        from mlflow.entities import Metric, Param, RunTag

        self._ask(
            self._client.log_batch,
            run_id,
            [Metric(key, value, entry.ended, step) for key, step, value in entry.points()],
            [Param(*pair) for pair in entry.params.items()],
            [RunTag(*pair) for pair in entry.tags.items()] if entry.id else [],
            synchronous=True,
        )

    def _upload(self, run_id: str, files: Mapping[str, bytes]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for name, content in files.items():
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_bytes(content)
            self._client.log_artifacts(run_id, folder)

    def amend(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            self._log(str(entry.id), entry)
            for key in entry.dropped_tags:
                self._ask(self._client.delete_tag, str(entry.id), key)

    def attach(self, run: StoredRun, name: str, content: bytes) -> None:
        self._ask(self._upload, run.id, {name: content})

    def experiment_name(self, experiment_id: str) -> str:
        return self._ask(self._client.get_experiment, experiment_id).name

    def experiment_tags(self, experiment_id: str) -> dict[str, str]:
        return self._ask(self._client.get_experiment, experiment_id).tags

    def set_experiment_tags(self, experiment_id: str, tags: Mapping[str, str | None]) -> None:
        for key, value in tags.items():
            if value is None:
                self._ask(self._client.delete_experiment_tag, experiment_id, key)
            else:
                self._ask(self._client.set_experiment_tag, experiment_id, key, value)

    def _pages(self, search: Callable[..., "PagedList[T]"], **options: object) -> Iterator[T]:
        token = None
        while True:
            page = self._ask(search, **options, page_token=token)
            yield from page
            if not (token := page.token):
                return

    def find(
        self,
        tag: str,
        values: Collection[str] | None,
        experiment_id: str | None = None,
        status: str | None = None,
        deleted: bool = False,
    ) -> Iterator[StoredRun]:
        from mlflow.entities import ViewType

        experiments = [experiment_id] if experiment_id else []
        experiments = experiments or [
            found.experiment_id for found in self._pages(self._client.search_experiments)
        ]
        view = ViewType.DELETED_ONLY if deleted else ViewType.ACTIVE_ONLY
        search = partial(self._client.search_runs, experiments, run_view_type=view)
        and_status = f" AND attributes.status = '{status}'" if status else ""

        def matching(tests: Iterable[str]) -> list["Run"]:
            pages = (self._pages(search, filter_string=test + and_status) for test in tests)
            return [*chain.from_iterable(pages)]

        wanted, has_tag = sorted(set(values or ())), f"tags.`{tag}` LIKE '%'"
        if values is None:
            runs = matching([has_tag])
        elif tag == ID:
            parts = (wanted[i : i + _IDS_AT_ONCE] for i in range(0, len(wanted), _IDS_AT_ONCE))
            runs = matching(f"attributes.run_id IN ({', '.join(map(repr, p))})" for p in parts)
        else:
            # MLflow cannot search a tag for a list of values. So ask for each, unless one page
            # that is no longer than the list holds all the runs that have the tag.
            most = min(len(wanted), 1000)
            page = self._ask(search, has_tag + and_status, max_results=most) if most > 2 else None
            if page is None or page.token:
                runs = matching(f"tags.`{tag}` = {value!r}" for value in wanted)
            else:
                runs = [run for run in page if run.data.tags[tag] in wanted]
        return iter(sorted(map(_row, runs), key=lambda row: -row.started))

    def export(self, run: StoredRun) -> Entry:
        found = self._ask(self._client.get_run, run.id)
        entry = Entry(started=run.started, ended=found.info.end_time or now())
        for last in found.data.to_proto().metrics:  # only a curve needs a request of its own
            history = partial(self._ask, self._client.get_metric_history, run.id, last.key)
            points = sorted(history(), key=lambda m: m.timestamp) if last.step else [last]
            entry.series[last.key] = [*{point.step: point.value for point in points}.items()]
        used = found.inputs.dataset_inputs if found.inputs else []
        entry.datasets = {item.dataset.name: item.dataset.digest for item in used}
        return entry

    def artifact(self, run_id: str, name: str) -> bytes | None:
        def download() -> bytes:
            with tempfile.TemporaryDirectory() as folder:
                return Path(self._client.download_artifacts(run_id, name, folder)).read_bytes()

        try:
            return self._ask(download)
        except StoreUnavailable:
            if any(name in self.files(run) for run in self.find(ID, [run_id])):
                raise
            return None

    def _repository(self, run: StoredRun) -> "ArtifactRepository":
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        return self._ask(get_artifact_repository, run.location, self._uri)

    def files(self, run: StoredRun, inside: str | None = None) -> dict[str, int]:
        if folder := self.folder(run):
            return paths.files_in(folder)
        sizes: dict[str, int] = {}
        for file in self._ask(self._repository(run).list_artifacts, inside):
            if file.is_dir:
                sizes |= self.files(run, file.path)
            else:  # a file of unknown size must not pass for an empty one
                sizes[file.path] = 1 if file.file_size is None else file.file_size
        return sizes

    def folder(self, run: StoredRun) -> Path | None:
        return paths.local_path(run.location)

    def remove_files(self, run: StoredRun, names: Collection[str]) -> None:
        if folder := self.folder(run):
            self._ask(paths.remove_files, folder, names)
        else:
            for name in names:
                self._ask(self._repository(run).delete_artifacts, name)

    def delete(self, run_id: str) -> None:
        self._ask(self._client.delete_run, run_id)

    def purge(self, run_ids: Collection[str]) -> None:
        if self._has_no_server and run_ids:
            self._ask(remote.execute, self._uri, PURGE, [{"run": run_id} for run_id in run_ids])
        elif run_ids:
            for run in self.find(ID, run_ids):
                self.delete(run.id)

    def close(self) -> None:
        """Do nothing, as MLflow's client holds nothing that must be released."""


def _row(run: "Run") -> StoredRun:
    info, data = run.info, run.data
    return StoredRun(
        *(info.run_id, info.experiment_id, info.run_name, info.status, info.start_time),
        *(data.tags, data.params, data.metrics, info.artifact_uri),
    )
