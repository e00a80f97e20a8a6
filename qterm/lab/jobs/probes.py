"""What inspecting a user's code finds, above all its probe: a few numbers that show what it does.

No digest of code sees the environment, a folder of data or a worker's disk. So a user's problem is
also known by its values, and a user's method by its first steps on a small problem.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qterm.errors import InputError

_REUSE = 1e-11  # a doubt before reuse costs only another run
_WORKER = 1e-7  # and one in a worker, which may round differently, costs the job
_SINGLE_PRECISION = 1e-4


class CodeDiffers(InputError):
    """A user's code is not the same here as where the job was planned."""


@dataclass(frozen=True)
class Probe:
    """The size of each kind of value, and its component along a fixed direction."""

    numbers: tuple[tuple[float, float], ...] = ()
    is_single: bool = False  # some value came in single precision

    @classmethod
    def of(cls, samples: Iterable[Sequence[ArrayLike]]) -> Self:
        """Sum up samples that each have the same kinds of value, such as x0, f and g."""
        sums: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(2))
        is_single, offset = False, 0
        for sample in samples:
            for kind, given in enumerate(map(np.ravel, sample)):
                is_single |= given.dtype.kind == "f" and given.dtype.itemsize < 8
                values = np.arcsinh(np.nan_to_num(given.astype(float)))  # a huge one hides no other
                direction = np.cos(np.arange(offset, offset := offset + len(values)))
                sums[kind] += np.abs(values).sum(), (values * direction).sum()
        return cls(tuple((float(size), float(along)) for size, along in sums.values()), is_single)

    def agrees(self, numbers: Sequence[Sequence[float]], tolerance: float = _REUSE) -> bool:
        """Tell whether those numbers differ from its own by rounding alone."""
        return len(numbers) == len(self.numbers) and all(
            max(abs(size - other[0]), abs(along - other[1])) <= tolerance * size
            for (size, along), other in zip(self.numbers, numbers, strict=True)
        )


@dataclass(frozen=True)
class Behaviour:
    """What a user's problem or method was seen to do."""

    probe: Probe
    varies: bool = False  # two starts may differ through it
    constants: frozenset[str] = frozenset()  # of minimum, L and mu: those that it finds, or reads
    keeps_state: bool = False  # a second use differs from the first, so each job takes a fresh copy
    is_repeatable: bool = True  # at least fresh copies agree
    needs_own_problem: bool = False  # a method failed on the small problem

    @cached_property
    def signature(self) -> list[str] | str:
        """Return the behaviour's part of an identity. Probes that agree mostly round alike."""
        if not self.is_repeatable:
            return uuid.uuid4().hex
        return [f"{size:.11e} {size + along / 2:.11e}" for size, along in self.probe.numbers]

    def verify(self, found: Probe, name: str) -> None:
        """Raise CodeDiffers unless a probe that was taken later, or elsewhere, agrees."""
        tolerance = _SINGLE_PRECISION if found.is_single else _WORKER
        if self.is_repeatable and not self.probe.agrees(found.numbers, tolerance):
            raise CodeDiffers(
                f"{name} is not the same as when the command began. Either what it reads has "
                "changed since, or a worker has other files, variables or settings than it."
            )


@dataclass(frozen=True, kw_only=True)
class Inspection:
    """All that planning learns by running a job's code. Built-in code is taken at its word."""

    is_smooth: bool = False  # the problem is a function, and not Ax = b
    problem_id: str  # a digest of the problem's key, and of what it was seen to be
    method: Behaviour | None = None
    problem: Behaviour | None = None  # its probe covers the job's own instances
    failure: str = ""  # a worker died while it built the problem

    @property
    def behaviours(self) -> list[Behaviour]:
        return [seen for seen in (self.method, self.problem) if seen]

    @property
    def probe(self) -> Probe | None:
        """Return both probes as one, unless there is none or one of them never repeats."""
        if self.behaviours and all(seen.is_repeatable for seen in self.behaviours):
            return Probe(tuple(pair for seen in self.behaviours for pair in seen.probe.numbers))
        return None
