"""The interface of a problem. Built-in problems and users' problems are written the same way."""

import copy
import inspect
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, dataclass_transform

import numpy as np

from qterm.errors import InputError
from qterm.problems import vectors
from qterm.problems.files.data_file import DataFile
from qterm.problems.instances import Instance, Quadratic, Smooth
from qterm.support.arrays import Vector
from qterm.support.parameters import Parametrised, Value, kinds_of, snake_case

Inputs = Mapping[str, DataFile]  # the files that a problem reads, by the parameter that names each
_VECTOR_KEYS = ("rhs", "x0")


@dataclass(frozen=True)
class Traits:
    """What a class of problems declares, so that the lab knows it without building one."""

    is_smooth: bool | None = None  # None where only an instance can tell
    needs_name: bool = False  # `name` chooses the problem, unless it has a `path` and that is set
    reads_matrix: bool = False  # from a file or a collection, so vectors in files may fit it
    generates_matrix: bool = False
    selecting: tuple[str, ...] = ()  # the parameters that choose several problems: see members_of


@dataclass_transform()
@dataclass
class Problem(Parametrised):
    """A problem for the lab. Subclass it, declare its parameters, and write `instance`.

    A parameter is an attribute with a default: a number, a bool or text. It becomes the key
    `problem.NAME`. `instance` returns a `Quadratic` or a `Smooth`, and `check` may refuse values.

    Args:
        name: Its label in tables and plots. By default the class's name in snake case.
        x0: "zero", "ones", "random" or a file, in place of the instance's start.
        rhs: "ones", "random" or a file, in place of the b of Ax = b.
        minimum: f* of a smooth problem, in place of the instance's.

    A class that declares `minimum`, or declares `x0` or `rhs` and reads it in `check` or
    `instance`, gives that name its own meaning.

    >>> class Linear(Problem):
    ...     n: int = 100
    ...     def instance(self, rng):
    ...         return Quadratic(np.arange(1.0, self.n + 1), rng.normal(size=self.n))
    """

    kind: ClassVar[str]  # for configs; the class's name in snake case unless it is set
    _traits: ClassVar[Traits] = Traits()
    _has_minimum_key: ClassVar[bool] = False  # qterm's, and not a namesake of the class's own
    _draws_x0: ClassVar[bool] = False  # whether its own start is the one that x0=random asks for

    name: str = field(default="", kw_only=True)  # for tables and plots; `kind` by default
    rhs: str | None = field(default=None, kw_only=True)  # in place of b: ones, random or a file
    x0: str | None = field(default=None, kw_only=True)  # in place of the start; zero too

    def __init_subclass__(cls) -> None:
        if "kind" not in vars(cls):
            cls.kind = snake_case(cls.__name__)
        if inspect.isfunction(vars(cls).get("instance")):
            try:
                inspect.signature(cls.instance).bind("self", "rng")
            except TypeError:
                raise InputError(f"{cls.__name__}.instance must take (self, rng).") from None
        _add_minimum(cls)
        cls._declare(constants=("kind",), texts=("name",), optional=True)
        if _undecided(cls):
            cls.__getattribute__ = _noting_reads  # type: ignore[method-assign, assignment]

    def __post_init__(self) -> None:
        vars(self)["_given_minimum"] = self._given_minimum  # before `check` can assign a namesake
        super().__post_init__()
        if _undecided(type(self)):
            with self._watching():  # again, apart from the reads that checked each type
                self.check()
        self.name = self.name or self.kind

    def _called(self, key: str) -> str:
        return f"problem.{key}"

    def _members(self) -> list[str]:
        """The names of the problems that its selecting parameters choose."""
        return [self.name]

    @property
    def family(self) -> str:
        """Near copies of a problem share it, and count as one when problems are resampled."""
        return self.name

    def instance(self, rng: np.random.Generator) -> Instance:
        """The instance of one start. All its chance must come from `rng`."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator) -> Instance:
        """What a job solves: `instance`, with what `rhs`, `x0` and `minimum` ask for."""
        minimum = self._given_minimum
        with self._watching():
            instance = self.instance(rng)
        if not isinstance(instance, Instance):
            code = type(self).instance.__code__
            raise InputError(
                f"{code.co_filename}, line {code.co_firstlineno}: instance must return a "
                f"qterm.Quadratic or a qterm.Smooth, not {type(instance).__name__}."
            )
        if any(self._cannot_apply(key, instance) for key in self._given_vectors()):
            with self._watching():  # its function or its operator may be what reads it
                instance.probe()
        given = self._given_vectors()
        instance = copy.copy(instance) if given or minimum is not None else instance
        if minimum is not None:
            if isinstance(instance, Quadratic):
                raise InputError(f"problem.minimum is for functions, and {self.name} is Ax = b.")
            instance.minimum = float(minimum)
        if "rhs" in given:
            if isinstance(instance, Smooth):
                raise InputError(f"problem.rhs is the b of Ax = b, and {self.name} is a function.")
            instance.b, instance.solution = self._vector("rhs", len(instance.b), rng), None
        if "x0" in given and not (self._draws_x0 and self.x0 == "random"):
            instance.x0 = self._vector("x0", len(instance.x0), rng)
        elif self._draws_x0 and given.keys() == {"rhs"}:
            # The tolerance is relative to the first gradient, which a random start would inflate.
            instance.x0 = np.zeros_like(instance.x0)
        return instance

    def input_paths(self) -> dict[Path, str]:
        """Where `read_inputs` may look, and for what, so that no output replaces a file there."""
        return {path: f"problem.{key}" for key, path in self._vector_files().items()}

    def read_inputs(self) -> Inputs:
        """Read or download its files. Their content is part of a job's identity."""
        return {key: DataFile.read(path) for key, path in self._vector_files().items()}

    @cached_property
    def inputs(self) -> Inputs:
        """Its files. A worker is given them, and so needs no disk."""
        return self.read_inputs()

    @cached_property
    def _given_minimum(self) -> float | None:
        return vars(self).get("minimum") if self._has_minimum_key else None

    @cached_property
    def _own_keys(self) -> set[str]:
        """Those of x0 and rhs to which the class gives a meaning, as far as has been seen."""
        return _redeclared(type(self)) - _undecided(type(self))

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """An x0 or rhs that the class declares, and reads meanwhile, is its own from then on."""
        read = vars(self)["_keys_read"] = set[str]()
        yield
        self._own_keys.update(read & _undecided(type(self)))

    def _cannot_apply(self, key: str, instance: Instance) -> bool:
        """Whether a redeclared x0 or rhs makes sense only as the class's own."""
        if key not in _undecided(type(self)):
            return False
        is_vector = key in self.inputs or vectors.is_word(key, getattr(self, key))
        return not is_vector or (key == "rhs" and isinstance(instance, Smooth))

    def _given_vectors(self) -> dict[str, str]:
        given = {key: getattr(self, key) for key in _VECTOR_KEYS if key not in self._own_keys}
        return {key: where for key, where in given.items() if where}

    def _vector_files(self) -> dict[str, Path]:
        files = {key: vectors.file_of(key, where) for key, where in self._given_vectors().items()}
        # Until an instance is drawn, a redeclared key that names no file may be the class's own.
        undecided = _undecided(type(self))
        return {
            key: path
            for key, path in files.items()
            if path and (key not in undecided or os.path.isfile(path.expanduser()))
        }

    def _vector(self, key: str, n: int, rng: np.random.Generator) -> Vector:
        if (key, n) not in self._vectors:
            self._vectors[key, n] = self._read_vector(key, n)
        read = self._vectors[key, n]
        return vectors.made(getattr(self, key), n, rng) if read is None else read

    @cached_property
    def _vectors(self) -> dict[tuple[str, int], Vector | None]:
        return {}

    def _read_vector(self, key: str, n: int) -> Vector | None:
        return vectors.read(key, getattr(self, key), n, self.inputs)


def traits_of(problem: type[Problem]) -> Traits:
    """A subclass that makes its own instances may make them of either type."""
    declaring = next(c for c in problem.__mro__ if "_traits" in vars(c))
    is_alike = all(getattr(problem, m) is getattr(declaring, m) for m in ("instance", "draw"))
    return problem._traits if is_alike else replace(problem._traits, is_smooth=None)


def members_of(problem: type[Problem], settings: Mapping[str, Value]) -> list[dict[str, Value]]:
    """For each problem that the settings choose, the values that make them choose it alone."""
    if not (selecting := problem._traits.selecting):
        return [{}]
    given = {key: settings[key] for key in problem.defaults() if settings.get(key) is not None}
    names = problem(**given)._members()  # type: ignore[arg-type]
    return [dict.fromkeys(selecting) | {"name": name} for name in names]


def _redeclared(problem: type[Problem]) -> set[str]:
    """Which of x0 and rhs a subclass declares: to give a default, or a meaning of its own."""
    classes = problem.__mro__[: problem.__mro__.index(Problem)]
    return {key for key in _VECTOR_KEYS if any(key in vars(c) for c in classes)}


def _undecided(problem: type[Problem]) -> set[str]:
    """As text, a redeclared key is the class's own only if the class reads it."""
    return {key for key in _redeclared(problem) if kinds_of(problem)[key] is str}


def _noting_reads(problem: Problem, key: str) -> Any:
    if key in _VECTOR_KEYS:
        vars(problem).setdefault("_keys_read", set()).add(key)
    return object.__getattribute__(problem, key)


def _add_minimum(problem: type[Problem]) -> None:
    """Declare the key `minimum`, unless the class has a use for that name or is always Ax = b.

    As a field of Problem, it would hide a subclass's method and reorder its arguments.
    """
    annotations = inspect.get_annotations(problem)
    owner = next((c for c in problem.__mro__ if "minimum" in vars(c)), None)
    if "minimum" in annotations or (owner and not vars(owner).get("_has_minimum_key")):
        problem._has_minimum_key = False
        is_method = hasattr(inspect.getattr_static(problem, "minimum", None), "__get__")
        if is_method and "minimum" not in annotations:  # which removes an inherited key
            problem.__annotations__ = annotations | {"minimum": ClassVar}
    elif owner is None and traits_of(problem).is_smooth is not False:
        problem._has_minimum_key = True
        problem.__annotations__ = annotations | {"minimum": float | None}
        problem.minimum = field(default=None, kw_only=True)  # type: ignore[attr-defined]
