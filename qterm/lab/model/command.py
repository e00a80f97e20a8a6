"""The keys that belong to a whole command, and the command itself."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from qterm.errors import InputError
from qterm.lab.model.config import JobConfig, check_at_least
from qterm.support.parameters import Value

MOST_JOBS = 1_000_000  # their configs alone take gigabytes
SAMPLERS = ("tpe", "random", "grid")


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


@dataclass
class Tuning:
    """How a study searches, and how it judges what it finds."""

    sampler: str = "tpe"
    trials: int = 30
    objective: str | None = None  # by default what a sweep of the same jobs is ranked by
    batch: int = 4  # trials asked for at once; it is not `workers`, which must change no result
    validation_starts: int = 30
    folder: str = "tuned"

    def __post_init__(self) -> None:
        if self.sampler not in SAMPLERS:
            choices = ", ".join(SAMPLERS)
            raise InputError(f"tune.sampler must be one of {choices}, not {self.sampler}.")
        for key, least in (("trials", 1), ("batch", 1), ("validation_starts", 2)):
            check_at_least(f"tune.{key}", value := getattr(self, key), least)
            if value > MOST_JOBS:
                raise InputError(f"tune.{key} must be at most {MOST_JOBS:,}, not {value}.")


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

    def start_job(self, number: int, planned: JobConfig | None = None, /) -> None:
        """Hear that a job starts. One that was left out has no planned config."""

    def end_job(self, number: int, result: JobResult) -> None: ...

    def end_command(self) -> None: ...


@dataclass
class Command:
    """What the user asked for."""

    line: str
    configs: list[JobConfig]  # their types are checked, but not yet their values
    running: Running
    experiment: str | None = None  # the experiment file's name
    tune: Tuning | None = None
    launch: Launcher | None = None  # if the user chose one of Hydra's
    watcher: Watcher | None = None  # if the user asked for Hydra's folders or callbacks
    config_files: list[Path] = field(default_factory=list)  # the user's; no output may replace one


def check_utf8(key: str, value: object) -> None:
    """Refuse a file's name with bytes that are no text, which YAML and the store cannot take."""
    if isinstance(value, str) and not value.isascii() and re.search("[\ud800-\udfff]", value):
        raise InputError(f"{key}={value!a} is not UTF-8 text. Rename the file, or link to it.")
