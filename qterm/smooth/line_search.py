"""Line searches, which decide how much of a rule's step is taken."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, dataclass_transform

from qterm.errors import InputError
from qterm.rule import state
from qterm.support.parameters import Parametrised, Value, snake_case


class TrialPoint(NamedTuple):
    """A trial point x + t·d that was rejected.

    Attributes:
        t: The fraction of the step d that was tried.
        rise: f(x + t·d) − f(x). It may be infinite or NaN.
        slope: g·d, which is negative.
        suggested: The next t that the method would try, by interpolation.
    """

    t: float
    rise: float
    slope: float
    suggested: float


@dataclass_transform()
@dataclasses.dataclass
class LineSearch(Parametrised):
    """Accepts x + t·d when f there is at most `reference(...)` + decrease·t·g·d, from t = 1 down.

    Subclass it, declare parameters as a rule does, and write `reference`. Every run works on
    a copy, which may keep what it likes in `self`.

    >>> class Average(LineSearch):
    ...     memory: int = 10
    ...     def reference(self, values):
    ...         recent = values[-self.memory :]
    ...         return sum(recent) / len(recent)
    """

    name: ClassVar[str] = "line_search"  # for configs; the class's name in snake case by default
    decrease: float = dataclasses.field(default=1e-4, kw_only=True)

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = snake_case(cls.__name__)
        cls._declare(constants=("name",), texts=(), optional=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("decrease", 0 <= self.decrease < 0.5, "at least 0 and below 0.5")

    def _called(self, key: str) -> str:
        return f"{self.name}: {key}"

    def reference(self, values: Sequence[float]) -> float:
        """Return the value to beat, from f at every iterate so far. Each iterate makes one call.

        The present f, `values[-1]`, stands in for anything less.
        """
        raise NotImplementedError

    def shorten(self, trial: TrialPoint) -> float:
        """Return the next t, between 0 and `trial.t`."""
        return trial.suggested


class _Shrinking(LineSearch):
    """A search that multiplies a rejected t by `shrink`, or interpolates if that is 0."""

    shrink: float = dataclasses.field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("shrink", 0 <= self.shrink < 1, "between 0 and 1, or 0 to interpolate")

    def shorten(self, trial: TrialPoint) -> float:
        return self.shrink * trial.t or trial.suggested


class GLL(_Shrinking):
    """Grippo, Lampariello and Lucidi (1986): beat the largest of the last `memory` values of f.

    Args:
        memory: With 1 it is Armijo's monotone search.
        decrease: A trial must beat that value by `decrease`·t·|g·d|.
        shrink: The factor for a rejected t, such as 0.5. The default, 0, interpolates.

    >>> GLL(memory=10, shrink=0.5).reference([3.0, 5.0, 4.0])
    5.0
    """

    memory: int = 30

    def check(self) -> None:
        self.require("memory", self.memory >= 1, "at least 1")

    def reference(self, values: Sequence[float]) -> float:
        return max(values[-self.memory :])


class ZhangHager(_Shrinking):
    """Zhang and Hager (2004): beat the mean of all values of f, whose weights fade by η a step.

    Args:
        eta: η, from 0 to 1. With 0 it is Armijo's monotone search.
        decrease, shrink: They mean what they do in `GLL`.

    >>> ZhangHager(eta=0.5).reference([3.0])
    3.0
    """

    eta: float = 0.85

    def check(self) -> None:
        self.require("eta", 0 <= self.eta <= 1, "from 0 to 1")

    def reference(self, values: Sequence[float]) -> float:
        if len(values) == 1:
            self._weight, self._mean = 1.0, values[0]
        else:
            faded = self.eta * self._weight
            self._weight = faded + 1
            self._mean = (faded * self._mean + values[-1]) / self._weight
        return self._mean


class NoSearch(LineSearch):
    """Takes every step whole, unless f or its gradient is not finite there.

    >>> NoSearch().reference([3.0, 5.0])
    inf
    """

    name = "none"

    decrease: float = state(0.0)  # no parameter here

    def reference(self, values: Sequence[float]) -> float:
        return math.inf


LINE_SEARCHES: dict[str, type[LineSearch]] = {
    search.name: search for search in (GLL, ZhangHager, NoSearch)
}


def line_search_for(choice: object, **parameters: Value) -> LineSearch:
    """Return a checked copy of a line search, given by its name, its class or an object."""
    if choice is None:
        choice = NoSearch
    elif isinstance(choice, str) and choice in LINE_SEARCHES:
        choice = LINE_SEARCHES[choice]
    if isinstance(choice, type) and issubclass(choice, LineSearch):
        choice = choice()
    if not isinstance(choice, LineSearch):
        raise InputError(
            f"line_search must be one of {', '.join(LINE_SEARCHES)} or a subclass of "
            f"qterm.LineSearch, not {choice!r}."
        )
    if type(choice).reference is LineSearch.reference:
        raise InputError(f"{type(choice).__name__} needs a method reference(self, values).")
    search = copy.deepcopy(choice)
    for key, value in parameters.items():
        if key not in search.defaults():
            known = ", ".join(search.defaults()) or "none"
            raise InputError(
                f"The line search {search.name} has no parameter {key}. It has {known}."
            )
        setattr(search, key, value)
    search.__post_init__()  # its parameters may have been assigned since it was made
    return search
