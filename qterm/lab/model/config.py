"""A job's config, which holds all that decides its results."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from qterm.errors import InputError
from qterm.lab.model.goals import BUDGET, TOLERANCE, Goal
from qterm.quadratic import stopping
from qterm.support.checks import time_limit, tolerance
from qterm.support.parameters import Value

Settings = dict[str, Any]  # nested and unchecked, as YAML or JSON gives them

# The keys under `method.` and `problem.` that are qterm's own, and so are no class's parameters.
OWN_KEYS = {"method": ("name", "file", "search"), "problem": ("kind", "file")}
TEST_KEYS = ("stop", "tol", "atol")
LIST_KEYS = ("curves", "components")
OUTPUT_SUFFIXES = (".npy", ".mtx", ".txt")
DEFAULT_EVALUATIONS = 100_000


@dataclass(frozen=True, kw_only=True)
class Limits:
    """When a solve stops, and what it records on the way."""

    stop: str = "gradient"  # what must fall to max(tol × its first value, atol)
    tol: float = 1e-6
    atol: float = 0.0
    max_iter: int | None = None
    max_evaluations: int | None = None  # for solvers that evaluate f
    max_seconds: float | None = None  # for each start
    curves: tuple[str, ...] = ()  # f, error, or the names of a user's measures and records
    components: tuple[int, ...] = ()  # of g, by the rank of their eigenvalues: 1 to n, or −n to −1

    def __post_init__(self) -> None:
        for key in LIST_KEYS:
            object.__setattr__(self, key, tuple(getattr(self, key)))

    @property
    def evaluation_limit(self) -> int:
        return self.max_evaluations or DEFAULT_EVALUATIONS

    @property
    def goal(self) -> Goal:
        """Return the solve's aim: a limit with no tolerance is a budget, to be used up."""
        limits = (self.max_iter, self.max_evaluations, self.max_seconds)
        has_limit = any(limit is not None for limit in limits)
        return BUDGET if self.tol == self.atol == 0 and has_limit else TOLERANCE

    def check(self) -> None:
        """Refuse limits that suit no job. Only a solver can know the names in stop and curves."""
        tolerance("atol", self.atol)
        time_limit("max_seconds", self.max_seconds)
        stopping.ranks(self.components)
        if not (0 < self.tol < math.inf or self.tol == 0 < self.atol or self.goal is BUDGET):
            raise InputError(
                f"tol must be positive and finite, not {self.tol}. It may be 0 with an atol, or "
                "with max_iter or max_evaluations as a budget."
            )
        if self.tol >= 1:  # most likely a lost minus sign
            raise InputError(
                f"tol must be below 1, as in tol=1e-6. Every start meets {self.tol:g} with no step."
            )
        check_at_least("max_iter", self.max_iter, 0)
        check_at_least("max_evaluations", self.max_evaluations, 1)


@dataclass(frozen=True, kw_only=True)
class Solving(Limits):
    """The keys of a job that are not its method's or its problem's."""

    starts: int = 10
    seed: int = 0
    compiled: bool = True
    lockstep: bool | None = None

    def check(self) -> None:
        super().check()
        check_at_least("starts", self.starts, 1)
        check_at_least("seed", self.seed, 0)


@dataclass(frozen=True)
class MethodConfig:
    """A method with the values of its parameters."""

    name: str
    parameters: Mapping[str, Value]
    file: str | None = None  # where a user's rule is, as FILE.py or FILE.py:Class
    # The parameters that the command set away from their defaults. Labels show them.
    changed: tuple[str, ...] = field(default=(), compare=False, repr=False)
    # The ranges that a study searches, by parameter, as they were written.
    search: Mapping[str, object] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def from_dict(cls, given: Settings) -> Self:
        parameters = {key: value for key, value in given.items() if key not in OWN_KEYS["method"]}
        file, search = given.get("file") or None, given.get("search") or {}
        return cls(given.get("name", ""), parameters, file, search=search)

    def as_dict(self) -> dict[str, Value]:
        return {"name": self.name, **({"file": self.file} if self.file else {}), **self.parameters}


@dataclass(frozen=True)
class ProblemConfig:
    """A problem with the values of its parameters."""

    kind: str  # which class
    name: str  # which of that kind, such as set1 or bcsstk14
    parameters: Mapping[str, Value]
    file: str | None = None  # where a user's problem is, as for a rule

    @classmethod
    def from_dict(cls, given: Settings) -> Self:
        parameters = {k: v for k, v in given.items() if k not in ("name", *OWN_KEYS["problem"])}
        return cls(given.get("kind", ""), given.get("name") or "", parameters, given.get("file"))

    def as_dict(self) -> dict[str, Value]:
        file = {"file": self.file} if self.file else {}
        return {"kind": self.kind, "name": self.name, **file, **self.parameters}


@dataclass(frozen=True, kw_only=True)
class JobConfig(Solving):
    """One method on one problem, with the limits and the starts."""

    method: MethodConfig
    problem: ProblemConfig
    precond: str = "none"
    added: Mapping[str, object] = field(default_factory=dict)  # the keys that were given with +
    has_default_test: bool = field(default=False, compare=False)  # no stop, tol or atol was set
    output: str | None = field(default=None, compare=False, repr=False)  # the solution's file

    @classmethod
    def from_dict(cls, given: Settings) -> Self:
        """Read a config. A key that it lacks, as an earlier release's may, gets its default."""
        own = [*keys_of(Solving), "method", "problem", "precond", "output"]
        precond = dict(given.get("precond") or {"name": "none"})
        return cls(
            method=MethodConfig.from_dict(given["method"]),
            problem=ProblemConfig.from_dict(given["problem"]),
            precond=precond.pop("name", ""),
            added={k: v for k, v in given.items() if k not in own}
            | {f"precond.{key}": value for key, value in precond.items()},
            has_default_test=given.keys().isdisjoint(TEST_KEYS),
            output=given.get("output"),
            **{key: given[key] for key in keys_of(Solving) if key in given},
        )

    def check(self) -> None:
        super().check()
        if self.precond not in ("none", "jacobi"):
            raise InputError("precond must be none or jacobi.")

    def with_test(self, is_smooth: bool) -> Self:
        """Return the job with the test that suits its problem, unless the user chose one.

        A function's first gradient can be so large that a relative test holds far from a minimum.
        """
        if not (self.has_default_test and is_smooth):
            return self
        return dataclasses.replace(self, stop="gradient_max", tol=0.0, atol=1e-6)

    def as_dict(self) -> Settings:
        """Return the settings that decide the job's results, nested as in a config file."""
        return {
            "method": self.method.as_dict(),
            "problem": self.problem.as_dict(),
            "precond": {"name": self.precond},
            **{key: getattr(self, key) for key in keys_of(Solving)},
            **{key: list(getattr(self, key)) for key in LIST_KEYS},
            **self.added,
        }

    def flat(self) -> dict[str, Value]:
        """Return the settings by their dotted keys, as a command line has them."""
        return flatten(self.as_dict())

    def with_changed(self, keys: Iterable[str]) -> Self:
        """Return the same job, labelled with these parameters of its method."""
        method = dataclasses.replace(self.method, changed=tuple(keys))
        return dataclasses.replace(self, method=method)

    def with_parameters(self, values: Mapping[str, Value]) -> Self:
        """Return the same job with other values of its method's parameters."""
        method = dataclasses.replace(self.method, parameters={**self.method.parameters, **values})
        return dataclasses.replace(self, method=method)


def flatten(settings: Mapping[str, object], prefix: str = "") -> dict[str, Value]:
    """Return nested settings by their dotted keys. A list becomes its text."""
    flat: dict[str, Value] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value if isinstance(value, Value) else str(value)
    return flat


def keys_of(schema: type) -> list[str]:
    return [field.name for field in dataclasses.fields(schema)]


def check_at_least(key: str, value: int | None, least: int) -> None:
    if value is not None and value < least:
        raise InputError(f"{key} must be at least {least}, not {value}.")


JOB_KEYS = {"method", "problem", "precond", *keys_of(Solving)}
