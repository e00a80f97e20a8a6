"""The keys under `tune.`."""

from dataclasses import dataclass

from qterm.errors import InputError
from qterm.lab.model.command import MOST_JOBS
from qterm.lab.model.config import check_at_least
from qterm.lab.model.measures import EVALUATIONS, ITERATIONS, MATVECS, SECONDS, F

SAMPLERS = ("tpe", "random", "grid")
OBJECTIVES = {m.key: m for m in (ITERATIONS, MATVECS, SECONDS, EVALUATIONS, F)}


@dataclass
class Tuning:
    """How a study searches, and how it judges what it finds."""

    sampler: str = "tpe"
    trials: int = 30
    objective: str = "iterations"  # unless it is set, what a sweep of the same jobs is ranked by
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
