"""The interface of a stepsize rule."""

import inspect
from typing import ClassVar, Literal, dataclass_transform

from qterm.errors import InputError
from qterm.rule import psi
from qterm.rule.code import code_of
from qterm.rule.requests import requests_of
from qterm.rule.step import History, Step
from qterm.support.parameters import Parametrised, kinds_of, snake_case


@dataclass_transform()
class Rule(Parametrised):
    """A stepsize rule. Subclass it, declare parameters and state, and write `stepsize`.

    A parameter is an annotated attribute with a default: a float, an int or a bool. It is an
    argument of the class, and the key `method.NAME` of a sweep. `check` may refuse its value.
    `qterm.state` declares what the rule keeps between iterations. `stepsize` gets a `Step` and
    a `History`, and returns the α of x ← x − αg.

    >>> class Alternate(Rule):
    ...     period: int = 2
    ...     def stepsize(self, now, past):
    ...         return now.sd if now.k % self.period == 0 else now.bb1

    A rule that knows its next stepsizes may also write `stepsize_ahead(self, now, past, i)`, which
    gives α_{k+i} or else NaN. On a large matrix those steps then share one pass over it.

    Two facts matter on functions. Each is declared as `NAME: ClassVar[bool] = True`, and inherited.
    A `delayed` rule is shown the moments in `past` one iteration late, which saves the product that
    c3 and c4 would take. One that `uses_momentum` is refused there before it runs.
    """

    name: ClassVar[str]  # for configs; the class's name in snake case unless it is set
    label: ClassVar[str]  # for tables and plots
    source: ClassVar[str] = ""  # where it was published

    def __init_subclass__(cls) -> None:
        own = vars(cls)
        if inspect.isfunction(own.get("stepsize")):
            try:
                inspect.signature(own["stepsize"]).bind("self", "now", "past")
            except TypeError:
                raise InputError(f"{cls.__name__}.stepsize must take (self, now, past).") from None
        if "name" not in own:
            cls.name = snake_case(cls.__name__)
        if "label" not in own:
            cls.label = cls.__name__
        cls._declare(constants=("name", "label", "source"), texts=("psi",), optional=False)
        requests_of(cls)  # refuses wrong ones

    def __post_init__(self) -> None:
        super().__post_init__()
        psi.parse(getattr(self, "psi", "I"))

    def _called(self, key: str) -> str:
        return f"{self.name}: {key}"

    def stepsize(self, now: Step, past: History) -> float:
        """Return α_k, from the record of this iteration and those of all earlier ones."""
        raise NotImplementedError

    def on_backtrack(self) -> None:
        """React when a line search on a function has shortened the rule's last step."""

    @classmethod
    def fingerprint(cls) -> str:
        """Return a digest of the rule's code, and of the helpers and constants that it uses."""
        return code_of(cls).digest


def declares(rule: Rule, fact: Literal["delayed", "uses_momentum"]) -> bool:
    """Tell whether the rule's class declares a fact. A parameter of that name does not count."""
    return fact not in kinds_of(type(rule)) and getattr(rule, fact, False) is True
