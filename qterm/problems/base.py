"""The interface of a problem. Built-in problems and users' problems are written the same way."""

import copy
import inspect
import os
import re
import traceback
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar, dataclass_transform

import numpy as np

from qterm.errors import InputError
from qterm.problems.files.data_file import DataFile
from qterm.problems.instances import Instance, Quadratic, Smooth
from qterm.support.arrays import Vector
from qterm.support.checks import as_vector
from qterm.support.files import user_path
from qterm.support.parameters import Parametrised, kinds_of, snake_case

Inputs = Mapping[str, DataFile]  # the files that a problem reads, by the parameter that names each

_WORDS = {"rhs": ("ones", "random"), "x0": ("zero", "0", "ones", "random")}  # by the key they suit
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_ARCHIVE = "archive"  # the matrix's own file
_USUAL_NAMES = {"rhs": ("b", "rhs"), "x0": ("guess", "x0")}  # of the arrays in that file


@dataclass(frozen=True)
class Traits:
    """What a class of problems declares, so that the lab knows it without building one."""

    is_smooth: bool | None = None  # None where only an instance can tell
    needs_name: bool = False  # `name` chooses the problem, unless it has a `path` and that is set
    reads_matrix: bool = False  # from a file or a collection, so vectors in files may fit it
    generates_matrix: bool = False


@dataclass_transform()
@dataclass
class Problem(Parametrised):
    """A problem for the lab. Subclass it, declare its parameters, and write `instance`.

    A parameter is an attribute with a default: a number, a bool or text. It becomes the key
    `problem.NAME`. `instance` returns a `Quadratic` or a `Smooth`, and `check` may refuse values.

    Args:
        name: Its label in tables and plots. By default the class's name in snake case.
        x0: "zero", "ones", "random", a number or a file, in place of the instance's start.
        rhs: "ones", "random", a number or a file, in place of the b of Ax = b.
        minimum: f* of a smooth problem, in place of the instance's.

    A class may give those names a meaning of its own. It does so for `minimum` by declaring it,
    and for x0 or rhs by listing them, as in `class Mine(Problem, own_keys=["x0"])`. Without that
    list, an x0 or rhs that the class declares is its own if it is not text, or if the class reads
    it.

    >>> class Linear(Problem):
    ...     n: int = 100
    ...     def instance(self, rng):
    ...         return Quadratic(np.arange(1.0, self.n + 1), rng.normal(size=self.n))
    """

    kind: ClassVar[str]  # for configs; the class's name in snake case unless it is set
    _traits: ClassVar[Traits] = Traits()
    _has_minimum_key: ClassVar[bool] = False  # qterm's, and not a namesake of the class's own
    _draws_x0: ClassVar[bool] = False  # whether its own start is the one that x0=random asks for
    _listed_keys: ClassVar[tuple[str, ...] | None] = None  # what `own_keys` gave
    _own_keys: ClassVar[frozenset[str]] = frozenset()  # of x0 and rhs; an object may add to them
    _undecided_keys: ClassVar[frozenset[str]] = frozenset()  # its own only if it reads them

    name: str = field(default="", kw_only=True)  # for tables and plots; `kind` by default
    rhs: str | None = field(default=None, kw_only=True)
    x0: str | None = field(default=None, kw_only=True)

    def __init_subclass__(cls, own_keys: Collection[str] | None = None) -> None:
        if "kind" not in vars(cls):
            cls.kind = snake_case(cls.__name__)
        if inspect.isfunction(vars(cls).get("instance")):
            try:
                inspect.signature(cls.instance).bind("self", "rng")
            except TypeError:
                raise InputError(f"{cls.__name__}.instance must take (self, rng).") from None
        if own_keys is not None:
            cls._listed_keys = (own_keys,) if isinstance(own_keys, str) else tuple(own_keys)
            if set(cls._listed_keys) - set(_WORDS):
                raise InputError(f"own_keys may list only x0 and rhs, not {own_keys!r}.")
        _add_minimum(cls)
        cls._declare(constants=("kind",), texts=("name",), optional=True)
        _sort_keys(cls)

    def __post_init__(self) -> None:
        vars(self)["_given_minimum"] = self._given_minimum  # before `check` can assign a namesake
        super().__post_init__()
        if self._undecided_keys:
            with self._watching_reads():  # again, apart from the reads that checked each type
                self.check()
        self.name = self.name or self.kind

    def _called(self, key: str) -> str:
        return f"problem.{key}"

    @property
    def family(self) -> str:
        """Return the name that near copies share, so that they count as one in an interval."""
        return self.name

    def instance(self, rng: np.random.Generator) -> Instance:
        """Return the instance of one start. Draw every random number from `rng`."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator) -> Instance:
        """Return what a job solves: `instance`, with what `rhs`, `x0` and `minimum` ask for."""
        minimum = self._given_minimum
        with self._watching_reads():
            instance = self.instance(rng)
        if not isinstance(instance, Instance):
            code = type(self).instance.__code__
            raise InputError(
                f"{code.co_filename}, line {code.co_firstlineno}: instance must return a "
                f"qterm.Quadratic or a qterm.Smooth, not {type(instance).__name__}."
            )
        if any(self._may_be_read_later(key, instance) for key in self._given_vectors()):
            with self._watching_reads():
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
        """Return where `read_inputs` may look, and for what, so that no output is put there."""
        return {path: f"problem.{key}" for key, path in self._vector_files().items()}

    def read_inputs(self) -> Inputs:
        """Read or download the problem's files. Their content is part of a job's identity."""
        return {key: DataFile.read(path) for key, path in self._vector_files().items()}

    @cached_property
    def inputs(self) -> Inputs:
        """Return the problem's files. A worker is given them, and so needs no disk."""
        return self.read_inputs()

    @cached_property
    def _given_minimum(self) -> float | None:
        return vars(self).get("minimum") if self._has_minimum_key else None

    @contextmanager
    def _watching_reads(self) -> Iterator[None]:
        """Take an undecided key for the class's own if it is read meanwhile."""
        read = vars(self)["_keys_read"] = set[str]()
        yield
        vars(self)["_own_keys"] = self._own_keys | (read & self._undecided_keys)

    def _may_be_read_later(self, key: str, instance: Instance) -> bool:
        """Return whether an undecided key is likely meant for the function or the operator."""
        is_vector = key in self.inputs or getattr(self, key) in _WORDS[key]
        suits = is_vector and not (key == "rhs" and isinstance(instance, Smooth))
        return key in self._undecided_keys and not suits

    def _given_vectors(self) -> dict[str, str]:
        given = {key: getattr(self, key) for key in _WORDS if key not in self._own_keys}
        return {key: str(where) for key, where in given.items() if where not in (None, "")}

    def _vector_files(self) -> dict[str, Path]:
        files = {key: _file_of(key, where) for key, where in self._given_vectors().items()}
        # Until an instance is drawn, an undecided key that names no file may be the class's own.
        return {
            key: path
            for key, path in files.items()
            if path and (key not in self._undecided_keys or os.path.isfile(user_path(path)))
        }

    def _vector(self, key: str, n: int, rng: np.random.Generator) -> Vector:
        """Return the vector of length n that the key x0 or rhs asks for."""
        where, read = str(getattr(self, key)), vars(self).setdefault("_read_vectors", {})
        if key in self.inputs or not _is_made(key, where):
            if (key, n) not in read:
                read[key, n] = self._read_vector(key, n)
            return read[key, n]
        if where == "random":
            return random_point(rng, n)
        return as_vector(np.full(n, float({"zero": 0, "ones": 1}.get(where, where))), key)

    def _layout_of(self, key: str) -> tuple[int | None, str | None]:
        """Return the column and the decimal mark with which x0 or rhs is read, if they are set."""
        return None, None

    def _read_vector(self, key: str, n: int) -> Vector:
        """Read x0 or rhs from its own file, or from the matrix's."""
        where, layout = getattr(self, key), self._layout_of(key)
        if file := self.inputs.get(key):
            _, colon, array = where.rpartition(":")
            # A worker lacks the file, so only the label shows where its name ends.
            is_named = colon and not file.label.endswith(f":{Path(array)}")
            return file.vector(n, array if is_named else None, *layout)
        if path := _file_of(key, where):
            raise InputError(f"problem.{key}: there is no file {path}.")
        if "matrix" not in self.inputs:
            raise InputError(f"problem.{key}={where} needs a problem that is read from a file.")
        names = where.partition(":")[2] or _USUAL_NAMES[key]
        return self.inputs["matrix"].vector(n, names, *layout)


def random_point(rng: np.random.Generator, n: int) -> Vector:
    """Draw a point as the paper draws x* and x0."""
    return rng.uniform(-10, 10, n)


def is_word(key: str, where: str) -> bool:
    """Return whether x0 or rhs is given by a word or a number. Most give way to a file so named."""
    is_never_a_file = key == "x0" and where in ("zero", "0", "random")
    return is_never_a_file or (_is_made(key, where) and not os.path.isfile(where))


def _is_made(key: str, where: str) -> bool:
    return where in _WORDS[key] or bool(_NUMBER.fullmatch(where))


def _file_of(key: str, where: str) -> Path | None:
    """Return the file that x0 or rhs names, without a closing colon and an array's name."""
    if is_word(key, where) or where.partition(":")[0] == _ARCHIVE:
        return None
    file = where.rpartition(":")[0]
    return Path(file if user_path(file).is_file() else where)


def traits_of(problem: type[Problem]) -> Traits:
    """Return a class's traits. One that makes its own instances may make them of either type."""
    declaring = next(c for c in problem.__mro__ if "_traits" in vars(c))
    is_alike = all(getattr(problem, m) is getattr(declaring, m) for m in ("instance", "draw"))
    return problem._traits if is_alike else replace(problem._traits, is_smooth=None)


def _sort_keys(problem: type[Problem]) -> None:
    """Decide whether x0 and rhs are a class's own, as far as its declarations tell."""
    if problem._listed_keys is not None:
        problem._own_keys, problem._undecided_keys = frozenset(problem._listed_keys), frozenset()
        return
    classes = problem.__mro__[: problem.__mro__.index(Problem)]
    declared = frozenset(key for key in _WORDS if any(key in vars(c) for c in classes))
    problem._own_keys = frozenset(key for key in declared if kinds_of(problem)[key] is not str)
    problem._undecided_keys = declared - problem._own_keys
    if problem._undecided_keys:
        problem.__getattribute__ = _note_read  # type: ignore[method-assign, assignment]


def _note_read(problem: Problem, key: str) -> object:
    """Get an attribute, and note a read of x0 or rhs unless the problem is only being printed."""
    if key in _WORDS:
        callers = {
            frame.f_code.co_name for frame, _ in traceback.walk_stack(inspect.currentframe())
        }
        if not callers & {"__repr__", "__str__", "__format__", "pprint", "pformat"}:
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
