"""Classes whose parameters are declared as attributes with defaults: rules and problems."""

import dataclasses
import inspect
import math
import numbers
import os
import re
from collections.abc import Collection
from typing import ClassVar, dataclass_transform

import numpy as np

from qterm.errors import InputError

Value = bool | int | float | str | None  # of a parameter or a setting

_KINDS: dict[type, tuple[tuple[type, ...], str]] = {
    bool: ((np.bool_,), "true or false"),
    int: ((numbers.Integral,), "a whole number"),
    float: ((numbers.Real,), "a number"),
    str: ((str, numbers.Real, os.PathLike), "text"),  # psi=1 is a polynomial too
}
_KIND_NAMED = {kind.__name__: kind for kind in _KINDS}  # annotations may be strings


@dataclass_transform()
class Parametrised:
    """Makes each subclass a dataclass, and checks the parameters of each instance.

    Its own names begin with an underscore wherever a user's parameter could be called the same.
    """

    _kinds: ClassVar[dict[str, type]] = {}  # of parameters and of state
    _defaults: ClassVar[dict[str, Value]] = {}

    @classmethod
    def _declare(cls, constants: Collection[str], texts: Collection[str], optional: bool) -> None:
        """Find the parameters. `constants` are none, and `texts` are even with no annotation."""
        own = vars(cls)
        if "__init__" in own:
            raise InputError(
                f"{cls.__name__} must not define __init__. Declare parameters in the class, as "
                "`tau: float = 0.5`, and a rule's state as `count: int = qterm.state(0)`."
            )
        annotations = inspect.get_annotations(cls)
        for key in constants:
            annotations.pop(key, None)
        for key, value in own.items():
            declared = isinstance(value, (int, float, dataclasses.Field)) or key in texts
            if declared and not key.startswith("_"):
                annotations.setdefault(key, cls._kinds.get(key))
        cls.__annotations__ = {key: annotations[key] for key in own if key in annotations}
        cls.__annotations__ |= annotations  # in the order written, whether annotated or not
        dataclasses.dataclass(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._kinds = {field.name: _kind_of(cls, field, optional) for field in fields}
        for field in fields:
            if not field.init and field.name in annotations:
                setattr(cls, field.name, field)  # for an author who adds @dataclass as well
        cls._defaults = {
            field.name: None if field.default is None else cls._kinds[field.name](field.default)
            for field in fields
            if field.init
        }

    def __post_init__(self) -> None:
        self._check_types()
        self.check()

    def _check_types(self, but: Collection[str] = ()) -> None:
        for key, default in self._defaults.items():
            value, kind = getattr(self, key), self._kinds[key]
            if key in but or (value is None and default is None):
                continue
            if type(value) is not kind:
                accepted, words = _KINDS[kind]
                if not isinstance(value, accepted) or isinstance(value, bool):
                    raise InputError(f"{self._called(key)} must be {words}, not {value!r}.")
                setattr(self, key, kind(value))
            if kind is not str:
                self.require(
                    key, abs(getattr(self, key)) < (2**63 if kind is int else math.inf), "finite"
                )

    def _called(self, key: str) -> str:
        """Return the words by which a message names a parameter."""
        return key

    def check(self) -> None:
        """Override this to refuse parameters, with `require` or by raising ValueError."""

    def require(self, key: str, holds: bool, condition: str) -> None:
        """Refuse the parameter `key` unless the condition holds."""
        if not holds:
            raise InputError(f"{self._called(key)} must be {condition}, not {getattr(self, key)}.")

    @classmethod
    def defaults(cls) -> dict[str, Value]:
        """Return the parameters, with their default values."""
        return dict(cls._defaults)


def kinds_of(cls: type[Parametrised]) -> dict[str, type]:
    """Return the type of each parameter, and of each piece of a rule's state."""
    return cls._kinds


def values_of(item: Parametrised) -> dict[str, Value]:
    return {key: getattr(item, key) for key in type(item).defaults()}


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()


def _kind_of(cls: type, field: dataclasses.Field[object], optional: bool) -> type:
    factory = field.default_factory
    default = field.default if factory is dataclasses.MISSING else factory()
    if default is dataclasses.MISSING:
        raise InputError(f"{cls.__name__}.{field.name} needs a default value.")
    if isinstance(default, np.ndarray) and not field.init:
        return np.ndarray
    annotation = getattr(field.type, "__name__", str(field.type))
    if default is None and optional:
        annotation = re.sub(r".*\b(bool|int|float|str)\b.*", r"\1", str(field.type))
    # State with no annotation is a float, so that `state(0)` can hold a stepsize.
    guess = float if type(default) is int and not field.init else type(default)
    for plain in _KINDS:
        if issubclass(_KIND_NAMED.get(annotation, guess), plain) and (
            optional or default is not None
        ):
            return plain
    raise InputError(
        f"{cls.__name__}.{field.name} must be a float, an int or a bool, or else text, not "
        f"{default!r}. State may also be a NumPy array."
    )
