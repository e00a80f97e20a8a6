"""The interface of a stepsize rule. Built-in rules and users' rules are written the same way."""

import dataclasses
import inspect
import math
import numbers
import re
from typing import Any, ClassVar, dataclass_transform

import numpy as np

from qterm import psi
from qterm.errors import InputError
from qterm.rule_code import RuleCode

_KINDS: dict[type, tuple[Any, str]] = {
    bool: ((bool, np.bool_), "true or false"),
    int: (numbers.Integral, "a whole number"),
    float: (numbers.Real, "a number"),
    str: (str, "text"),
}
_KIND_NAMED = {kind.__name__: kind for kind in _KINDS}  # annotations may be strings


def state(initial: Any, *, init: bool = False) -> Any:
    """Declare a value that a rule keeps between iterations: a number or an array of fixed size.

    Every start begins with its own copy of `initial`.
    """
    return dataclasses.field(
        default_factory=lambda: np.array(initial) if np.ndim(initial) else initial,
        init=init,
        repr=False,
        compare=False,
    )


@dataclass_transform(field_specifiers=(state,))
class Rule:
    """A stepsize rule. Subclass it, declare parameters and state, and write `stepsize`.

    >>> class Alternate(Rule):
    ...     period: int = 2
    ...     def stepsize(self, now, past):
    ...         return now.sd if now.k % self.period == 0 else now.bb1
    """

    name: ClassVar[str]  # for configs; the class's name in snake case unless it is set
    label: ClassVar[str]  # for tables and plots
    source: ClassVar[str] = ""  # where it was published
    _kinds: ClassVar[dict[str, type]] = {}  # of parameters and of state

    def __init_subclass__(cls) -> None:
        own = vars(cls)
        if "name" not in own:
            cls.name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()
        if "label" not in own:
            cls.label = cls.__name__
        annotations = inspect.get_annotations(cls)
        for key in ("name", "label", "source"):
            annotations.pop(key, None)
        for key, value in own.items():
            declared = isinstance(value, (int, float, dataclasses.Field)) or key == "psi"
            if declared and not key.startswith("_"):
                annotations.setdefault(key, cls._kinds.get(key))
        cls.__annotations__ = annotations
        dataclasses.dataclass(cls)
        cls._kinds = {field.name: _kind_of(cls, field) for field in _fields(cls)}

    def __post_init__(self) -> None:
        for key in self.defaults():
            value, kind = getattr(self, key), self._kinds[key]
            accepted, words = _KINDS[kind]
            if key == "psi" and isinstance(value, numbers.Real):
                value = str(value)
            if not isinstance(value, accepted) or (kind is not bool and isinstance(value, bool)):
                raise InputError(f"{self.name}: {key} must be {words}, not {value!r}.")
            if kind is not str and not abs(value) < (2**63 if kind is int else math.inf):
                raise InputError(f"{self.name}: {key} must be finite, not {value!r}.")
            setattr(self, key, kind(value))
        psi.parse(getattr(self, "psi", "I"))
        self.check()

    def check(self) -> None:
        """Override this to refuse parameters, with `require` or by raising ValueError."""

    def require(self, key: str, holds: bool, condition: str) -> None:
        """Refuse the parameter `key` unless the condition holds."""
        if not holds:
            raise InputError(f"{self.name}: {key} must be {condition}, not {getattr(self, key)}.")

    def stepsize(self, now: Any, past: Any) -> float:
        """α_k, from the record of this iteration and those of all earlier ones."""
        raise NotImplementedError

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """The parameters, with their default values."""
        return {
            field.name: cls._kinds[field.name](field.default)
            for field in _fields(cls)
            if field.init
        }

    @classmethod
    def fingerprint(cls) -> str:
        """A digest of the rule's code, and of the helpers and constants that it uses."""
        return RuleCode(cls).digest


def _fields(cls: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(cls)


def _kind_of(cls: type, field: dataclasses.Field[Any]) -> type:
    factory = field.default_factory
    default = field.default if factory is dataclasses.MISSING else factory()
    if default is dataclasses.MISSING:
        raise InputError(f"{cls.__name__}.{field.name} needs a default value.")
    if isinstance(default, np.ndarray) and not field.init:
        return np.ndarray
    # State with no annotation is a float, so that `state(0)` can hold a stepsize.
    guess = float if type(default) is int and not field.init else type(default)
    kind = _KIND_NAMED.get(getattr(field.type, "__name__", field.type), guess)
    for plain in _KINDS:
        if issubclass(kind, plain):
            return plain
    raise InputError(
        f"{cls.__name__}.{field.name} must be a float, an int or a bool, not {default!r}. "
        "State may also be a NumPy array."
    )
