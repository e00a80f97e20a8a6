"""MLflow runs as plain data, and what qterm asks of a place that keeps them."""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from qterm.errors import InputError
from qterm.lab.analysis.medians import Points

ID = "id"  # stands for a tag, to find runs by their ids
NAME = "mlflow.runName"  # MLflow keeps this tag and a run's name equal
DATASET_SOURCE = ("code", '{"tags": {}}')  # its type and its text: a problem is no file or URL
EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}  # not GenAI traces
# MLflow's client only hides a deleted run. These statements remove it, in any SQL database.
PURGE = (
    *(f"DELETE FROM {t} WHERE run_uuid = :run" for t in ("metrics", "latest_metrics", "params")),
    "DELETE FROM inputs WHERE destination_type = 'RUN' AND destination_id = :run",
    *(f"DELETE FROM {t} WHERE run_uuid = :run" for t in ("tags", "runs")),
)


class StoreUnavailable(InputError):
    """The store does not answer or refuses a write."""


class Refused(StoreUnavailable):
    """Asking again would not help, though the store may take other results."""


@dataclass(frozen=True)
class Schema:
    """A database's tables, and MLflow's name for their version, if it has one."""

    revision: str | None
    tables: frozenset[str]

    def covers(self, wanted: "Schema") -> bool:
        """Say whether an MLflow that wants that schema would leave this one as it is."""
        return self.revision == wanted.revision and self.tables >= wanted.tables


def now() -> int:
    """Return the time in MLflow's unit, milliseconds since 1970."""
    return int(time.time() * 1000)


@dataclass
class Entry:
    """A new run, or with `id` an addition to a stored one."""

    name: str = ""
    status: str = "FINISHED"
    tags: dict[str, str] = field(default_factory=dict)
    params: dict[str, str] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    series: dict[str, Points] = field(default_factory=dict)
    artifacts: dict[str, bytes] = field(default_factory=dict)
    started: int = field(default_factory=now)
    ended: int = field(default_factory=now)
    id: str | None = None
    datasets: dict[str, str] = field(default_factory=dict)  # a problem's name → its digest
    dropped_tags: Sequence[str] = ()  # only for `Backend.amend`

    def points(self) -> Iterator[tuple[str, int, float]]:
        """Yield every metric value as (key, step, value), in types that MLflow stores well."""
        for key, value in self.metrics.items():
            yield key, 0, float(value)
        for key, points in self.series.items():
            for step, value in points:
                yield key, int(step), float(value)


@dataclass(frozen=True)
class StoredRun:
    """A stored run, without its artifacts and with the last value of each metric."""

    id: str
    experiment_id: str
    name: str
    status: str
    started: int
    tags: dict[str, str]
    params: dict[str, str]
    metrics: dict[str, float]
    location: str  # of its files, as the URI that MLflow keeps

    @property
    def has_ended(self) -> bool:
        """Say whether it got to its end, and was neither stopped nor left half written."""
        return self.status in ("FINISHED", "FAILED")


class Backend(Protocol):
    """A place that keeps MLflow runs. Every method may raise StoreUnavailable."""

    def experiment(self, name: str) -> str:
        """Return the id of the experiment, which is created if need be."""

    def experiment_name(self, experiment_id: str) -> str: ...

    def experiment_tags(self, experiment_id: str) -> dict[str, str]: ...

    def set_experiment_tags(self, experiment_id: str, tags: Mapping[str, str | None]) -> None:
        """Set the tags, and remove those whose value is None."""

    def write(self, experiment_id: str, entry: Entry) -> str:
        """Store the entry and return its run's id. The status is the last thing to be set."""

    def amend(self, entries: Sequence[Entry]) -> None:
        """Add their tags, params and metrics to stored runs, whose status and times stay."""

    def attach(self, run: StoredRun, name: str, content: bytes) -> None:
        """Add a file to a stored run, and change nothing else."""

    def find(
        self,
        tag: str,
        values: Collection[str] | None,
        experiment_id: str | None = None,
        status: str | None = None,
        deleted: bool = False,
    ) -> Iterator[StoredRun]:
        """Yield the runs whose tag has one of the values, or any value for None, newest first."""

    def export(self, run: StoredRun) -> Entry:
        """Return the run's times, metrics at every step, and datasets."""

    def artifact(self, run_id: str, name: str) -> bytes | None:
        """Return the content of a run's file, or None if it has no such file."""

    def files(self, run: StoredRun) -> dict[str, int]:
        """Return the size of each of a run's files, by its path in the run's folder."""

    def folder(self, run: StoredRun) -> Path | None:
        """Return the folder of a run's files, or None if they are not on a disk of this machine."""

    def remove_files(self, run: StoredRun, names: Collection[str]) -> None: ...

    def delete(self, run_id: str) -> None:
        """Hide the run, as MLflow does when a user deletes it."""

    def purge(self, run_ids: Collection[str]) -> None:
        """Remove the runs' rows. A tracking server can only hide them."""

    def close(self) -> None: ...


def deleted_experiment(name: str) -> Refused:
    return Refused(
        f"The MLflow experiment '{name}' was deleted, and MLflow does not let its name be used "
        "again. Restore it with `mlflow experiments restore`, or set tracking.experiment to "
        "another name."
    )
