"""The interface through which the lab runs any method on any problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from qterm.lab.model.config import Limits
from qterm.lab.model.records import Curve, Outcome
from qterm.problems.base import Instance
from qterm.support.arrays import Vector
from qterm.support.parameters import Value


@dataclass(frozen=True)
class Solve:
    """All that a solver gives back for one start. Tables need only the outcome."""

    outcome: Outcome
    curve: Curve
    x: Vector
    seconds_shared: bool = False  # its time is a share of one that several starts took together


class Solver(Protocol):
    """A method with its parameters, ready to run.

    The lab asks `unsuited` about each problem before anything is solved, and then calls `run` once
    for each job, perhaps in another process.
    """

    name: str  # in configs
    label: str  # in tables and plots
    parameters: Mapping[str, Value]  # every one, with its default if the config has none

    @property
    def is_random(self) -> bool:
        """Tell whether a solve has drawn from a generator that this solver gave it."""

    def unsuited(self, instance: Instance) -> str | None:
        """Say why it cannot run on this problem, if so. The sweep then skips the job.

        It raises InputError if the instance itself is wrong, so that no method could solve it.
        """

    def run(self, instances: Sequence[Instance], limits: Limits) -> list[Solve]:
        """Solve each instance. It reports every measure that it can, judged from x.

        It raises `Unsuited` for what shows only in a run, such as a need for an unknown L.
        """
