"""What a rule declares beside its parameters: state, gradients, and bounds on the spectrum.

Each has a name of the author's choice. The solver fills in the last two.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qterm.errors import InputError
from qterm.support.arrays import Vector
from qterm.support.parameters import Parametrised, kinds_of


def state(default: ArrayLike, *, record: bool = False) -> Any:
    """Declare a value that a rule keeps between iterations.

    Args:
        default: A number, or an array of fixed size. Every start begins with its own copy, and
            returns to it when the rule starts afresh.
        record: Whether to record this number after each step, as a measure of the solve. It is
            then kept when the rule starts afresh, so that a counter counts the whole solve.

    >>> class Shortest(qterm.Rule):
    ...     least: float = state(1e300)
    ...     def stepsize(self, now, past):
    ...         self.least = min(self.least, now.sd)
    ...         return self.least
    """
    if record and np.asarray(default).dtype.kind not in ("" if np.ndim(default) else "biuf"):
        raise InputError(f"Only a number can be recorded, not {default!r:.60}.")
    return _field(np.array(default).copy if np.ndim(default) else lambda: default, record=record)


def gradients(count: int | str) -> Vector:
    """Declare a read-only array whose rows are the last `count` gradients, oldest first.

    The last row is the present gradient, and there are k + 1 rows until there are `count`.
    With a diagonal M the rows are √M·g, so that the square of the last one is `now.c0`.

    Args:
        count: A whole number, or the name of a parameter of the rule that is one.

    >>> class FromVectors(qterm.Rule):
    ...     g = qterm.gradients(2)
    ...     def stepsize(self, now, past):
    ...         if now.k == 0:
    ...             return now.sd
    ...         return past[-1].alpha * past[-1].c0 / (self.g[0] @ (self.g[0] - self.g[1]))
    """
    return _field(lambda: np.zeros((0, 0)), gradients=count)


def spectrum_bounds() -> Vector:
    """Declare the pair (low, high), between which lie all the positive eigenvalues of A, or of MA.

    They are exact for a diagonal problem. Otherwise they cost products, which count in `matvecs`.

    >>> class Richardson(qterm.Rule):
    ...     bounds = qterm.spectrum_bounds()
    ...     def stepsize(self, now, past):
    ...         return 2 / (self.bounds[0] + self.bounds[1])
    """
    return _field(lambda: np.full(2, np.nan), spectrum=True)


def _field(default: Callable[[], object], **asked: int | str) -> Any:
    return dataclasses.field(
        default_factory=default, init=False, repr=False, compare=False, metadata=asked
    )


class Requests(NamedTuple):
    """The names under which a rule asks for each thing, or "" where it does not."""

    spectrum: str
    gradients: str
    memory: int | str  # how many gradients, as it was declared
    recorded: tuple[str, ...]  # the state that has record=True


def requests_of(cls: type) -> Requests:
    """Read what a rule's class declares, and refuse what is wrong."""
    return _read_requests(cls)  # mypy does not take a subscripted `type` for hashable


@functools.cache
def _read_requests(cls: type) -> Requests:
    fields = dataclasses.fields(cls)
    spectrum = [field.name for field in fields if "spectrum" in field.metadata]
    counts = {f.name: f.metadata["gradients"] for f in fields if "gradients" in f.metadata}
    if len(spectrum) > 1 or len(counts) > 1:
        raise InputError(f"{cls.__name__} may declare gradients and spectrum_bounds once each.")
    name, count = next(iter(counts.items()), ("", 0))
    if not (type(count) is int or (isinstance(count, str) and kinds_of(cls).get(count) is int)):
        raise InputError(
            f"{cls.__name__}.{name}: gradients takes a whole number, or the name of a parameter "
            f"that is one, not {count!r}."
        )
    recorded = tuple(field.name for field in fields if field.metadata.get("record"))
    return Requests(spectrum[0] if spectrum else "", name, count, recorded)


def gradient_count(rule: Parametrised, requests: Requests) -> int:
    """Return how many gradients the rule asks for, with its present parameters."""
    count = getattr(rule, requests.memory) if isinstance(requests.memory, str) else requests.memory
    if requests.gradients and count < 1:
        raise InputError(f"{type(rule).__name__} must ask for at least 1 gradient, not {count}.")
    return count
