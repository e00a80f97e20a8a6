"""What the lab charges a rule or a method: the calls that it asks for, and its time."""

import math
from array import array

import numpy as np

from qterm.result import Status
from qterm.smooth.stopping import RunEnded, Stopping, out_of_evaluations
from qterm.support.arrays import Vector
from qterm.support.jit import clock, cpu_clock

VALUE, GRADIENT = 1, 2  # the parts that can be asked for at a point, as bits
TOTALS = (
    *("evaluations", "f_calls", "gradient_calls", "prox_calls", "hessp_calls"),
    *("seconds", "cpu_seconds"),
)


class Ledger:
    """Counts and times one run, and ends it at its limits. The clocks stand still at first.

    The counts follow from what is asked for, and never from how the function is called or cached.
    It is free to ask again for what was given at the last point, or at the present iterate.

    Attributes:
        evaluations: The points that were asked about, and the products with the Hessian.
        recording: The latest of each value that was recorded. The next iterate takes them.
        recorded: Each of those values at every iterate, with NaN before the first.
    """

    def __init__(self, stopping: Stopping) -> None:
        self._stopping = stopping
        self.evaluations = self.f_calls = self.gradient_calls = 0
        self.prox_calls = self.hessp_calls = 0
        self.seconds = self.cpu_seconds = 0.0
        self.recording: dict[str, float] = {}
        self.recorded: dict[str, array[float]] = {}
        self._history = array("d")
        self._resumed_at: tuple[float, float] | None = None
        # Points are known by their keys. These hold the parts that each was asked for.
        self._asked: dict[int, int] = {}  # since the present iterate
        self._free: dict[int, int] = {}
        self._present = self._last = -1

    def ask(self, key: int, parts: int) -> bool:
        """Charge for these parts at a point, and tell whether that was a new evaluation."""
        if is_new := key not in self._free:
            self.add_evaluation()
            self._free = {k: had for k, had in self._free.items() if k == self._present} | {key: 0}
        unpaid = parts & ~self._free[key]
        self.f_calls += bool(unpaid & VALUE)
        self.gradient_calls += bool(unpaid & GRADIENT)
        self._free[key] |= parts
        self._asked[key], self._last = self._asked.get(key, 0) | parts, key
        return is_new

    def ask_product(self) -> None:
        """Charge for a product with the Hessian."""
        self.add_evaluation()
        self.hessp_calls += 1

    def add_evaluation(self) -> None:
        if self.evaluations + 1 > self._stopping.maxfev:
            raise out_of_evaluations(self.evaluations)
        if self.evaluations:
            self.check_time()
        self.evaluations += 1

    def check_time(self) -> None:
        if (limit := self._stopping.seconds) < math.inf:
            running = clock() - self._resumed_at[0] if self._resumed_at else 0.0
            if self.seconds + running > limit:
                what = f"Reached the limit of {limit:g} seconds."
                raise RunEnded(Status.MAX_TIME, what, "Raise it, or go on from x.", is_spent=True)

    def resume(self) -> None:
        if not self._resumed_at:
            cpu_seconds = cpu_clock()  # first, as it is the slower clock to read
            self._resumed_at = clock(), cpu_seconds

    def pause(self) -> None:
        if self._resumed_at:
            self.seconds += clock() - self._resumed_at[0]
            self.cpu_seconds += cpu_clock() - self._resumed_at[1]
            self._resumed_at = None

    def note_iterate(self, key: int) -> None:
        """Add the totals and the recorded values to the history, at a new present iterate."""
        for name, value in self.recording.items():
            if name not in self.recorded:
                self.recorded[name] = array("d", [math.nan]) * (len(self._history) // len(TOTALS))
            self.recorded[name].append(value)
        self._history.extend([getattr(self, name) for name in TOTALS])
        if self._last != self._present:
            self._free.pop(self._present, None)
        if key in self._asked:
            self._free[key] = self._asked[key]
        self._present, self._asked = key, dict(self._free)

    def totals(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in TOTALS}

    def running_totals(self) -> dict[str, Vector]:
        """Return each total at every iterate."""
        return dict(zip(TOTALS, np.reshape(self._history, (-1, len(TOTALS))).T.copy(), strict=True))
