"""A search space gives each parameter that a study varies its range or its values."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qterm.support.parameters import Value

Point = dict[str, Value]  # the searched parameters of one trial


@dataclass(frozen=True)
class Dimension:
    """A range from `low` to `high`, of whole numbers if those are, or else a list of `values`."""

    low: Any = None
    high: Any = None
    log: bool = False
    values: list[Value] | None = None

    @property
    def whole(self) -> bool:
        return isinstance(self.low, int)

    @property
    def size(self) -> float:
        if self.values:
            return len(self.values)
        return self.high - self.low + 1 if self.whole else math.inf

    def __contains__(self, value: Value) -> bool:
        if self.values:
            return value in self.values
        return isinstance(value, int | float) and self.low <= value <= self.high

    def __str__(self) -> str:
        if self.values:
            return f"among {', '.join(map(str, self.values))}"
        return f"from {self.low} to {self.high}{' (log scale)' if self.log else ''}"

    def rounded(self, value: Any) -> Value:
        """Round to about a thousandth of the range, so that what ran can be printed whole."""
        if self.values:
            return value
        if self.whole:
            return round(value)
        scale = min(self.high - self.low, value if self.log else math.inf)
        short = round(float(value), 3 - math.ceil(math.log10(scale)))
        return min(max(short, self.low), self.high)

    def spaced(self, count: int) -> list[Value]:
        """Return all listed values, or up to `count` evenly spaced ones from end to end."""
        if self.values:
            return self.values
        if count >= self.size:
            return list(range(self.low, self.high + 1))
        points = (np.geomspace if self.log else np.linspace)(self.low, self.high, count)
        return list(dict.fromkeys(map(self.rounded, points)))


Space = dict[str, Dimension]
