"""Problems in memory, and the instances that starts draw from them."""

import copy
from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qterm.lab.jobs.job import make_problem, paths_of
from qterm.lab.jobs.probes import Behaviour, Probe
from qterm.lab.jobs.user_code import UserClass, blaming
from qterm.lab.jobs.watchdog import watchdog
from qterm.lab.model.config import JobConfig, ProblemConfig
from qterm.problems.base import Inputs, Problem
from qterm.problems.instances import Instance, Quadratic, Smooth
from qterm.support.generators import seeded
from qterm.support.limits import check_bytes, naming

_CACHED_NUMBERS = 20_000_000
_LEAST_SIZE = 20_000  # which bounds the count of cached problems
_DRAWS_COMPARED = 8  # a problem with few different instances may repeat one by chance
_BYTES_PER_START, _BYTES_PER_UNKNOWN = 4000, 32  # at the least: a short curve, and four vectors

_last_drawn: dict[tuple["LoadedProblem", int, int], list[Instance]] = {}


class ProblemSource(NamedTuple):
    """What any process can build a problem from."""

    config: ProblemConfig
    code: UserClass[Problem] | None
    inputs: Inputs


class LoadedProblem:
    """A problem with its files, shared by all the jobs that a process runs on it."""

    def __init__(self, source: ProblemSource, fresh: bool = False) -> None:
        self.source, self.name, self._paths = source, source.config.name, paths_of(source.code)
        self._base_size = _LEAST_SIZE + sum(len(f.data) for f in source.inputs.values()) // 8
        self.size = self._base_size  # about how many numbers it holds
        self._fresh, self._uses_rng = fresh, False

    @cached_property
    def problem(self) -> Problem:
        problem = make_problem(self.source.config, self.source.code, self._fresh)
        problem.inputs = self.source.inputs
        return problem

    def draw(self, seed: int, start: int) -> Instance:
        """Build the instance of one start. That may take any time, as may finding its constants."""
        problem, rng = self.problem, np.random.default_rng((seed, start))
        unused = rng.bit_generator.state
        with (
            seeded(hash((seed, start))) if self._paths else nullcontext(),
            blaming(self._paths, f"Cannot make an instance of {self.name}"),
            watchdog.watching(None),
        ):
            instance = problem.draw(rng)
        self._uses_rng |= rng.bit_generator.state != unused
        self.size = self._base_size + instance.size
        for name, find in lazy_constants(instance).items():
            instance = copy.copy(instance)
            setattr(instance, name, watchdog.watching(None)(find))
        return instance

    def instances(self, seed: int, count: int) -> list[Instance]:
        """Draw the first starts. The next job shares them, unless a solve may alter them."""
        drawn = _last_drawn.get((self, seed, count))
        _last_drawn.clear()
        drawn = drawn or [self.draw(seed, start) for start in range(count)]
        if not self._paths or all(map(_is_plain_data, drawn)):
            _last_drawn[self, seed, count] = drawn
        return drawn

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Seed the calls of an instance's function outside a solve, and explain their errors."""
        with (
            seeded(0) if self._paths else nullcontext(),
            blaming(self._paths, f"Cannot evaluate {self.name}"),
            naming(self.name),
        ):
            yield

    def probe(self, instances: Sequence[Instance], constants: Set[str] = frozenset()) -> Probe:
        """Evaluate these instances, and the constants that are named, into one probe."""
        with self.evaluating():
            return Probe.of(
                (*instance.probe(), *(getattr(instance, c) or 0 for c in sorted(constants)))
                for instance in instances
            )

    @cached_property
    def sample(self) -> Instance:
        """Return one instance, for the checks that come before any solve."""
        return self.draw(0, 0)

    @cached_property
    def first_probe(self) -> Probe:
        return self.probe([self.sample])

    @cached_property
    def starts_differ(self) -> bool:
        """Return whether the first few starts draw different instances."""
        first = self.first_probe
        starts = range(1, _DRAWS_COMPARED if self._uses_rng else 2)
        return any(self.probe([self.draw(0, start)]) != first for start in starts)

    def as_new(self, behaviour: Behaviour | None) -> "LoadedProblem":
        """Return itself, or a fresh copy if whatever ran before has changed it."""
        is_used_up = behaviour and behaviour.keeps_state and behaviour.is_repeatable
        return LoadedProblem(self.source, fresh=True) if is_used_up else self


def lazy_constants(instance: Instance) -> dict[str, Callable[[], float | None]]:
    """Return the user's own functions that find an instance's minimum, L or mu, by name."""
    given = instance._finders if isinstance(instance, Smooth) else {}
    return {name: f for name, f in given.items() if not str(f.__module__).startswith("qterm.")}


def _is_plain_data(instance: Instance) -> bool:
    """Tell whether it holds no function, which might keep a generator or a counter."""
    return isinstance(instance, Quadratic) and not hasattr(instance.A, "matvec")


def check_starts(config: JobConfig, unknowns: int, key: str, starts: int) -> None:
    """Refuse more starts than fit in memory, since a job holds them all at once."""
    each = _BYTES_PER_START + _BYTES_PER_UNKNOWN * unknowns
    check_bytes(starts * each, f"{key}={starts} on {config.problem.name}")


class ProblemCache(dict[str, LoadedProblem]):
    """The problems used last, by their keys: as many as fit, and always the very last.

    A problem grows when it is first drawn from, and the libraries' caches weigh an item only once.
    """

    def load(self, key: str, fetch: Callable[[], ProblemSource]) -> LoadedProblem:
        """Return the problem with this key, and call `fetch` only if it is not in memory."""
        is_new = key not in self
        loaded = self[key] = LoadedProblem(fetch()) if is_new else self.pop(key)
        while is_new and len(self) > 1 and sum(p.size for p in self.values()) > _CACHED_NUMBERS:
            del self[next(iter(self))]
        return loaded
