"""MLflow runs as plain data, and what qterm asks of a place that keeps them."""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from qterm.errors import InputError

NAME = "mlflow.runName"  # MLflow keeps this tag and a run's name equal
DATASET_SOURCE = ("code", '{"tags": {}}')  # its type and its text: a problem is no file or URL

Points = list[tuple[int, float]]  # a metric's steps and values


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
        """Whether an MLflow that wants that schema would open this one and leave it as it is."""
        return self.revision == wanted.revision and self.tables >= wanted.tables


def now() -> int:
    """The time in MLflow's unit, milliseconds since 1970."""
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

    def points(self) -> Iterator[tuple[str, int, float]]:
        """Every metric value as (key, step, value), in types that MLflow stores faithfully."""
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


class Backend(Protocol):
    """Every method may raise StoreUnavailable. Deleted runs are never seen."""

    def experiment(self, name: str) -> str:
        """The id of the experiment, which is created if need be."""

    def write(self, experiment_id: str, entry: Entry) -> str:
        """Store the entry and return its run's id. The status is the last thing to be set."""

    def amend(self, entries: Sequence[Entry]) -> None:
        """Add their tags, params and metrics to stored runs, whose status and times stay."""

    def attach(self, run: StoredRun, name: str, content: bytes) -> None:
        """Add a file to a stored run, and change nothing else."""

    def experiment_tags(self, experiment_id: str) -> dict[str, str]: ...

    def set_experiment_tags(self, experiment_id: str, tags: Mapping[str, str | None]) -> None:
        """None removes a tag."""

    def find(
        self, tag: str, values: Collection[str], experiment_id: str | None, status: str | None
    ) -> Iterator[StoredRun]:
        """The runs whose tag has one of the values, newest first."""

    def artifact(self, run_id: str, name: str) -> bytes | None:
        """The artifact's content, or None if the run has no such artifact."""

    def is_whole(self, run_id: str, artifact: str) -> bool:
        """False if the artifact is known to be gone. It must be cheap."""

    def delete(self, run_id: str) -> None: ...

    def close(self) -> None: ...


def deleted_experiment(name: str) -> Refused:
    return Refused(
        f"The MLflow experiment '{name}' was deleted, and MLflow does not let its name be used "
        "again. Restore it with `mlflow experiments restore`, or set tracking.experiment to "
        "another name."
    )
