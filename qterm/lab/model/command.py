"""The keys that belong to a whole command, and the command itself."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from qterm.errors import InputError
from qterm.lab.model.config import JobConfig, Settings, check_at_least, flatten, keys_of
from qterm.support.parameters import Value

MOST_JOBS = 1_000_000  # their configs alone take gigabytes


@dataclass
class Tracking:
    """Where the results are stored, and under what name."""

    uri: str | None = None
    experiment: str = "qterm"
    name: str | None = None  # of the sweep or the study
    note: str | None = None
    curves: str = "all"  # or "first": the starts whose curves also become MLflow metrics

    def __post_init__(self) -> None:
        for key, text in (("experiment", self.experiment), ("name", self.name)):
            if text is not None and not 0 < len(text.strip()) <= 250:
                raise InputError(f"tracking.{key} must have 1 to 250 characters.")
        if self.curves not in ("all", "first"):
            raise InputError(f"tracking.curves must be all or first, not {self.curves}.")


@dataclass
class Running:
    """Where a command's jobs run and where their results go. It changes no result."""

    workers: int | None = None
    scheduler: str | None = None
    resume: bool = True
    tracking: Tracking = field(default_factory=Tracking)

    def __post_init__(self) -> None:
        check_at_least("workers", self.workers, 1)


class Launcher(Protocol):
    """Starts copies of a task, and returns when all have ended. It can be pickled."""

    @property
    def is_submitit(self) -> bool: ...

    def __call__(self, task: Callable[[object], None], count: int, folder: Path) -> None: ...


JobResult = Mapping[str, Value] | Exception  # a job's metrics, or why it has none


class Watcher(Protocol):
    """Hears as a command and its jobs start and end. A job's number is its config's index."""

    one_at_a_time: bool  # it would have each job end before the next starts

    def start_command(self) -> None: ...

    def start_job(self, number: int, config: JobConfig | None = None) -> None:
        """`config` is the job's as planned, unless it was left out."""

    def end_job(self, number: int, result: JobResult) -> None: ...

    def end_command(self) -> None: ...


@dataclass
class Command:
    """What the user asked for."""

    line: str
    configs: list[Settings]  # of each job, resolved but unchecked, without the keys of Running
    running: Running
    experiment: str | None = None  # the experiment file's name
    tune: Settings | None = None
    launch: Launcher | None = None  # if the user chose one of Hydra's
    watcher: Watcher | None = None  # if the user asked for Hydra's folders or callbacks
    config_files: list[Path] = field(default_factory=list)  # the user's; no output may replace one


def check_utf8(key: str, value: object) -> None:
    """A file's name may hold bytes that are no text, which neither YAML nor the store can take."""
    if isinstance(value, str) and not value.isascii() and re.search("[\ud800-\udfff]", value):
        raise InputError(f"{key}={value!a} is not UTF-8 text. Rename the file, or link to it.")


def split_off_shared(configs: list[Settings]) -> tuple[Running, Settings | None]:
    """Take the keys that belong to the whole command out of the jobs' configs."""
    keys = [*keys_of(Running), "tune"]
    first = {key: configs[0][key] for key in keys if key in configs[0]}
    for config in configs:
        for key, value in flatten(config).items():
            check_utf8(key, value)
        for key in keys:
            if config.pop(key, None) != first.get(key):
                raise InputError(f"{key} belongs to the whole command, so it cannot be swept.")
    tune = first.pop("tune", None)
    if not isinstance(tune, dict | None):
        raise InputError(f"There is no tune '{tune}'.")
    tracking = first.pop("tracking", {})
    if unknown := set(tracking) - set(keys_of(Tracking)):
        raise InputError(f"There is no key tracking.{unknown.pop()}.")
    return Running(**first, tracking=Tracking(**tracking)), tune
