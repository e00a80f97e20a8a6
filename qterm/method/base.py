"""The interface of a method: a whole iteration, or a call of an outside solver."""

import inspect
import re
from collections.abc import Iterator
from typing import ClassVar, Literal, Protocol, TypeAlias, dataclass_transform

import numpy as np

from qterm.errors import InputError
from qterm.support.arrays import Vector
from qterm.support.parameters import Parametrised, kinds_of, snake_case

Iterates: TypeAlias = Iterator[Vector | tuple[Vector, float]]

_OVER_L = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*/\s*L\s*")


class Unsuited(InputError):
    """The method cannot run on this problem. A sweep skips the job, and gives the reason."""


class Oracle(Protocol):
    """What a `Method` may ask about its problem, which is to minimise f + h.

    f is smooth. h is the problem's term, or the indicator of its bounds, or zero. Every call is
    counted, but it is free to ask again for what was given at the last point or at the present
    iterate. A method may keep or overwrite any array that it passes or gets.

    Attributes:
        lower, upper: The bounds on each variable, infinite where there are none. Read-only.
        l1: The weights w if the term is `L1`, Σ wᵢ·|xᵢ|. They are 0 without a term, and None with
            any other. Read-only.
        L: A Lipschitz constant of the gradient.
        mu: The constant of strong convexity.
        minimum: The least f + h. To read one of these three where it is not known skips the job
            in a sweep, and is an `InputError` in `minimize`. `knows` tells beforehand.
        rng: A generator, seeded by the job's seed and the start.

    >>> def gradient_step(oracle, x):
    ...     return oracle.prox(x - oracle.gradient(x) / oracle.L, 1 / oracle.L)
    """

    @property
    def lower(self) -> Vector: ...
    @property
    def upper(self) -> Vector: ...
    @property
    def l1(self) -> Vector | None: ...
    @property
    def L(self) -> float: ...
    @property
    def mu(self) -> float: ...
    @property
    def minimum(self) -> float: ...
    @property
    def rng(self) -> np.random.Generator: ...

    def knows(self, constant: Literal["L", "mu", "minimum"]) -> bool:
        """Tell whether the problem has this constant."""

    def value(self, x: Vector) -> float:
        """Return f(x)."""

    def gradient(self, x: Vector) -> Vector:
        """Return the gradient of f at x."""

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        """Return both, for one evaluation. Where f is not finite, the gradient may be NaN."""

    def hessp(self, x: Vector, p: Vector) -> Vector:
        """Return the Hessian at x times p: the problem's own, or a difference of gradients."""

    def prox(self, v: Vector, step: float) -> Vector:
        """Return the x that minimises step·h(x) + ‖x − v‖²/2. With bounds, that projects v."""

    def term(self, x: Vector) -> float:
        """Return h(x), which is infinite outside the bounds or the term's set."""

    def record(self, **values: float) -> None:
        """Note numbers by name, which the lab stores as measures. They belong to the next iterate.

        A value stands until it is recorded again. `minimize` keeps none of them.
        """


class Report(Protocol):
    """Takes each iterate of `Method.run`, with its stepsize if any, and raises to end the run."""

    def __call__(self, x: Vector, stepsize: float = ...) -> None: ...


@dataclass_transform()
class Method(Parametrised):
    """A whole iteration. Subclass it, declare parameters as a rule does, and write `iterates`.

    qterm counts its evaluations, tests each iterate and ends the run. It never changes a step.

    >>> class Descent(Method):
    ...     proximal = True
    ...     step: float = 0.1
    ...     def iterates(self, oracle, x):
    ...         while True:
    ...             x = oracle.prox(x - self.step * oracle.gradient(x), self.step)
    ...             yield x

    For a solver that owns its loop, write `run` instead. A float parameter may be given as text
    such as `"1.9/L"`, which becomes a number for each function that the method runs on.

    Attributes:
        name: For configs. It is the class's name in snake case unless it is set.
        label: For tables and plots.
        source: Where it was published.
        proximal: Whether it applies `oracle.prox`, and so suits bounds and terms.
        takes_bounds: Whether it keeps within `oracle.lower` and `oracle.upper` by other means.
    """

    name: ClassVar[str]
    label: ClassVar[str]
    source: ClassVar[str] = ""
    proximal: ClassVar[bool] = False
    takes_bounds: ClassVar[bool] = False
    _scales_variables: ClassVar[bool] = False  # each by a factor of its own

    def __init_subclass__(cls) -> None:
        own = vars(cls)
        for key, arguments in (("iterates", "self, oracle, x"), ("run", "self, oracle, x, report")):
            if inspect.isfunction(own.get(key)):
                try:
                    inspect.signature(own[key]).bind(*arguments.split())
                except TypeError:
                    raise InputError(f"{cls.__name__}.{key} must take ({arguments}).") from None
        if inspect.isgeneratorfunction(own.get("run")):
            raise InputError(f"{cls.__name__}.run must call report. To yield, write iterates.")
        if "name" not in own:
            cls.name = snake_case(cls.__name__)
        if "label" not in own:
            cls.label = cls.__name__
        flags = {"proximal", "takes_bounds"} & own.keys()  # which are no parameters
        cls.__annotations__ = inspect.get_annotations(cls) | dict.fromkeys(flags, ClassVar[bool])
        cls._declare(constants=("name", "label", "source"), texts=(), optional=True)

    def __post_init__(self) -> None:
        if texts := steps_over_L(self):
            self._check_types(but=texts)  # `check` must wait until they are numbers
        else:
            super().__post_init__()

    def _called(self, key: str) -> str:
        return f"{self.name}: {key}"

    def iterates(self, oracle: Oracle, x: Vector) -> Iterates:
        """Yield each iterate after the start x, or (iterate, stepsize) for the plots.

        It need never end. If it gives up, it may return a sentence that says why.
        """
        raise NotImplementedError

    def run(self, oracle: Oracle, x: Vector, report: Report) -> str | None:
        """Minimise from x, and call `report` with each iterate. Turn off the solver's own tests.

        If the solver gives up, this may return a sentence that says why.
        """
        iterates = self.iterates(oracle, x)
        if not isinstance(iterates, Iterator):
            raise InputError(f"{type(self).__name__}.iterates must yield its iterates.")
        while True:
            try:
                iterate = next(iterates)
            except StopIteration as end:
                return end.value
            if isinstance(iterate, tuple) and len(iterate) == 2 and hasattr(iterate[0], "__len__"):
                report(*iterate)
            else:
                report(iterate)  # type: ignore[arg-type]


def over_L(value: object) -> float | None:
    """Return the number of a text such as "1.9/L", or None for any other value."""
    found = isinstance(value, str) and _OVER_L.fullmatch(value)
    return float(found[1]) if found else None


def steps_over_L(method: Method) -> dict[str, str]:
    """Return the float parameters that are given in units of 1/L."""
    texts = {key: value for key, value in vars(method).items() if type(value) is str}
    kinds = kinds_of(type(method))
    return {
        k: text for k, text in texts.items() if kinds.get(k) is float and over_L(text) is not None
    }
