"""Any store that MLflow's own client reaches: a tracking server or a database."""

import logging
import os
import tempfile
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qterm.errors import InputError
from qterm.lab.passwords import redact
from qterm.lab.store.creation import QUIET_MLFLOW
from qterm.lab.store.entries import Entry, Row, StoreUnavailable, deleted_experiment

# With its own defaults, MLflow retries a dead server in silence for four minutes.
_DEFAULTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "0",
    "MLFLOW_HTTP_REQUEST_BACKOFF_JITTER": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_ARTIFACT_UPLOAD_DOWNLOAD_TIMEOUT": "60",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
_PROBE_SECONDS = 2.0
_FEW = 8  # MLflow cannot search a tag for a list of values, so for more, read all and choose


def _probe(uri: str) -> None:
    """Any answer short of a server error will do, as the client may hold the credentials."""
    import requests

    reason = [f"no answer in {_PROBE_SECONDS:g} s"]

    def ask() -> None:
        try:
            code = requests.get(f"{uri.rstrip('/')}/health", timeout=2 * _PROBE_SECONDS).status_code
            reason[0] = f"it answers with status {code}" if code >= 500 else ""
        except requests.exceptions.SSLError:
            reason[0] = ""  # it is up, and MLflow has its own settings for certificates
        except (requests.RequestException, ValueError):
            reason[0] = "no connection"

    asking = threading.Thread(target=ask, daemon=True)  # no time-out covers a name's look-up
    asking.start()
    asking.join(_PROBE_SECONDS)
    if reason[0]:
        raise StoreUnavailable(
            f"The tracking server {redact(uri)} is down ({reason[0]}). Start it, or set "
            "tracking.uri=mlflow.db to use a local store."
        )


class ClientBackend:
    def __init__(self, uri: str) -> None:
        self._uri = uri
        if uri.startswith(("http://", "https://")):
            _probe(uri)
        os.environ.update(QUIET_MLFLOW)
        for name, value in _DEFAULTS.items():
            os.environ.setdefault(name, value)
        import mlflow

        logging.getLogger("mlflow").setLevel(logging.CRITICAL)  # its warnings quote the URI
        with self._guard():
            self._client = mlflow.MlflowClient(uri)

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
            raise StoreUnavailable(message[:600]) from None

    def experiment(self, name: str) -> str:
        from mlflow.exceptions import MlflowException

        with self._guard():
            found = self._client.get_experiment_by_name(name)
            if found is None:
                try:
                    return self._client.create_experiment(name)
                except MlflowException:  # another command may have been first
                    found = self._client.get_experiment_by_name(name)
                    if found is None:
                        raise
        if found.lifecycle_stage != "active":
            raise deleted_experiment(name)
        return found.experiment_id

    def write(self, experiment_id: str, entry: Entry) -> str:
        from mlflow.entities import Metric, Param, RunTag

        with self._guard():
            run_id = entry.id
            if run_id is None:
                run = self._client.create_run(experiment_id, entry.started, entry.tags, entry.name)
                run_id = run.info.run_id
            self._client.log_batch(
                run_id,
                [Metric(key, value, entry.ended, step) for key, step, value in entry.points()],
                [Param(*pair) for pair in entry.params.items()],
                [RunTag(*pair) for pair in entry.tags.items()] if entry.id else [],
                synchronous=True,
            )
            if entry.artifacts:
                with tempfile.TemporaryDirectory() as folder:
                    for name, content in entry.artifacts.items():
                        Path(folder, name).write_bytes(content)
                    self._client.log_artifacts(run_id, folder)
            if entry.status != "RUNNING":
                self._client.set_terminated(run_id, entry.status, entry.ended)
            elif entry.id:
                self._client.update_run(run_id, entry.status)
        return run_id

    def _pages(self, search: Any, **options: Any) -> Iterator[Any]:
        token = None
        while True:
            with self._guard():
                page = search(**options, page_token=token)
            yield from page
            if not (token := page.token):
                return

    def find(
        self, tag: str, values: Collection[str], experiment_id: str | None, status: str | None
    ) -> Iterator[Row]:
        wanted = set(values)
        if experiment_id is None:
            experiments = [e.experiment_id for e in self._pages(self._client.search_experiments)]
        else:
            experiments = [experiment_id]
        few = len(wanted) <= _FEW and not any("'" in value for value in wanted)
        tests = [f"= '{value}'" for value in wanted] if few else ["LIKE '%'"]
        and_status = f" AND attributes.status = '{status}'" if status else ""
        rows = [
            _row(run)
            for test in tests
            for run in self._pages(
                self._client.search_runs,
                experiment_ids=experiments,
                filter_string=f"tags.`{tag}` {test}{and_status}",
            )
            if run.data.tags[tag] in wanted
        ]
        return iter(sorted(rows, key=lambda row: -row.started))

    def artifact(self, run_id: str, name: str) -> bytes | None:
        from mlflow.exceptions import MlflowException

        with self._guard(), tempfile.TemporaryDirectory() as folder:
            try:
                return Path(self._client.download_artifacts(run_id, name, folder)).read_bytes()
            except (MlflowException, OSError):
                if any(file.path == name for file in self._client.list_artifacts(run_id)):
                    raise
                return None

    def is_whole(self, run_id: str, artifact: str) -> bool:
        return True

    def delete(self, run_id: str) -> None:
        with self._guard():
            self._client.delete_run(run_id)

    def close(self) -> None:
        """MLflow's client holds nothing that must be released."""


def _row(run: Any) -> Row:
    info, data = run.info, run.data
    return Row(
        *(info.run_id, info.experiment_id, info.run_name, info.status, info.start_time),
        *(data.tags, data.params, data.metrics),
    )
