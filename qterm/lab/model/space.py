"""A search space, read from a method's `search` key."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qterm.errors import InputError
from qterm.support import shell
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
        return value is not None and self.low <= value <= self.high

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
        if self.values:
            return self.values
        if count >= self.size:
            return list(range(self.low, self.high + 1))
        points = (np.geomspace if self.log else np.linspace)(self.low, self.high, count)
        return list(dict.fromkeys(map(self.rounded, points)))


Space = dict[str, Dimension]


def read_space(search: Mapping[str, object], kinds: Mapping[str, type]) -> Space:
    """Read the space for parameters of these types. A null leaves a parameter fixed."""
    space = {}
    for key, given in search.items():
        if key not in kinds:
            raise InputError(f"method.search.{key} names no parameter of the method.")
        if given is not None:
            space[key] = _dimension(f"method.search.{key}", given, kinds[key])
    return space


def _dimension(name: str, given: object, kind: type) -> Dimension:
    listed = shell.quote(f"{name}.values=[a,b,c]")
    forms = f"Give {name}.low and {name}.high, or {listed}."
    given = {"values": given} if isinstance(given, list) else given
    if not isinstance(given, dict) or set(given) - {"low", "high", "log", "whole", "values"}:
        raise InputError(f"Cannot read {name}={given}. {forms}")
    if (values := given.get("values")) is not None:
        if not (isinstance(values, list) and values):
            raise InputError(f"{name}.values must be a list that is not empty. {forms}")
        typed = (v if str(v).endswith("/L") else _typed(name, v, kind) for v in values)
        return Dimension(values=list(dict.fromkeys(typed)))
    if not {"low", "high"} <= set(given) or kind not in (int, float):
        raise InputError(f"{name} is neither a range of numbers nor a list. {forms}")
    kind = int if given.get("whole") else kind
    low, high = (_typed(name, given[end], kind) for end in ("low", "high"))
    log = _typed(f"{name}.log", given.get("log", False), bool)
    if not -math.inf < low <= high < math.inf:
        raise InputError(f"{name} needs finite ends with low at most high, not {low} and {high}.")
    if log and low <= 0:
        raise InputError(f"{name} has a log scale, so its low end must be positive, not {low}.")
    return Dimension(values=[low]) if low == high else Dimension(low, high, log)


def _typed(name: str, value: object, kind: type) -> Any:
    accepted = {float: (int, float), str: (str, int, float)}.get(kind, (kind,))
    is_whole = kind is int and isinstance(value, float) and value.is_integer()
    if type(value) not in accepted and not is_whole:
        raise InputError(f"{name} takes values of type {kind.__name__}, not {value!r}.")
    return kind(value)


def size(space: Space) -> float:
    return math.prod(dimension.size for dimension in space.values())


def grid(space: Space, budget: int) -> list[Point]:
    """Return the finest even grid within the budget, with every listed value and both ends."""
    counts = {key: int(d.size if d.values else 2) for key, d in space.items()}
    if (least := math.prod(counts.values())) > budget:
        raise InputError(
            f"The coarsest grid over {', '.join(space)} has {least} points, and the default comes "
            f"first. Set tune.trials={least + 1} or more."
        )
    growing = [key for key in space if counts[key] < space[key].size]
    while growing:
        key = min(growing, key=counts.__getitem__)
        if (
            counts[key] < space[key].size
            and math.prod((counts | {key: counts[key] + 1}).values()) <= budget
        ):
            counts[key] += 1
        else:
            growing.remove(key)
    axes = [dimension.spaced(counts[key]) for key, dimension in space.items()]
    return [dict(zip(space, values, strict=True)) for values in itertools.product(*axes)]
