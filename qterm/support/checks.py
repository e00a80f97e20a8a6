"""The checks of a user's vectors and stopping limits, which every solver and the lab share."""

import math
import numbers
from typing import Any

import numpy as np

from qterm.errors import InputError
from qterm.support.arrays import Explicit, Operator, Vector

ENDLESS = 2**62  # a count that no solve reaches


def as_array(values: Any, name: str) -> np.ndarray:
    """Return a plain NumPy array. Numbers that came as objects, as from pandas, become floats."""
    if hasattr(values, "todense"):  # SciPy's sparse arrays and PyData's
        return np.asarray(values.todense())
    if hasattr(values, "filled") and np.ma.is_masked(values):
        raise InputError(f"{name} must have no masked entry. Fill them, as {name}.filled(0) does.")
    try:
        array = np.asarray(values)
        if array.dtype != object or array.ndim == 0:
            return array
        for value in array.flat:
            if not isinstance(value, (numbers.Number, np.bool_)):
                raise ValueError(f"it holds {value!r}. Fill in or remove such entries.")
        return array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None


def as_vector(values: Any, name: str, n: int | None = None) -> Vector:
    """Return finite doubles in one dimension, which may share the caller's memory.

    Where the length must be n, a row or a column will do too.
    """
    array = np.atleast_1d(as_array(values, name))
    require_real(array, name, is_of_system=n is not None)
    if n is None and (array.ndim != 1 or not array.size):
        raise InputError(
            f"{name} must have one dimension and an entry, but its shape is {array.shape}."
        )
    if n is not None and array.shape not in ((n,), (n, 1), (1, n)):
        raise InputError(f"{name} must have length {n} to match A, but its shape is {array.shape}.")
    vector = np.asarray(array, np.float64).reshape(-1)
    require_finite(vector, name)
    return vector


def as_number(value: Any, name: str) -> float:
    """Return the value of a user's measure, or of what a method records, as a float."""
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise InputError(f"The measure {name} must be one real number, not {value!r:.60}.")
    return float(array.item())


def require_real(array: Explicit | Operator, name: str, is_of_system: bool = True) -> None:
    kind = np.dtype(array.dtype).kind
    if kind == "c":
        advice = (
            " With a real A, solve for the real and imaginary parts of b apart. For a Hermitian A, "
            "solve the real system [[Re A, −Im A], [Im A, Re A]] [Re x, Im x] = [Re b, Im b]."
        )
        raise InputError(
            f"{name} is complex. The methods need real numbers.{advice if is_of_system else ''}"
        )
    if kind not in "biuf":
        raise InputError(f"{name} must hold numbers, not values of type {array.dtype}.")


def require_finite(values: Vector, name: str) -> None:
    if not np.isfinite(values).all():
        wrong = np.flatnonzero(~np.isfinite(values))
        first = f"{name}[{wrong[0]}] is {values[wrong[0]]}, and " * (name != "A")
        raise InputError(
            f"{name} is not finite: {first}it has NaN or infinity in {len(wrong)} of its entries."
        )


def tolerance(name: str, value: object) -> float:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf):
        raise InputError(f"{name} must be a finite number, 0 or more, not {value!r}.")
    return float(value)


def count_limit(name: str, value: object, least: int = 0) -> int | None:
    """Return a limit on iterations or evaluations, which may be given as 1e6. None is no limit."""
    if value is None:
        return None
    if not (isinstance(value, numbers.Real) and least <= float(value) == np.floor(float(value))):
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(min(float(value), ENDLESS))


def time_limit(name: str, value: object) -> float | None:
    """Return a limit in seconds. None is no limit."""
    if value is None:
        return None
    if not (isinstance(value, numbers.Real) and float(value) > 0):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)
