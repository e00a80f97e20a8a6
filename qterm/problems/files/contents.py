"""What the readers return, and which of a file's arrays is meant. In doubt, the user has to say."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import TypeAlias

import numpy as np
from scipy import sparse

from qterm.errors import InputError
from qterm.support.limits import Unsupported, by

Array: TypeAlias = np.ndarray | sparse.sparray  # of any shape and type
Rows: TypeAlias = np.ndarray | sparse.csr_array


@dataclass(frozen=True)
class LazyArray:
    """One array in a file. It is parsed only if it is wanted."""

    read: Callable[[], Array]
    shape: tuple[int, ...] | None = None  # where that is known without parsing
    main: bool = False  # the format itself says that this is the matrix


Contents = dict[str, LazyArray]


@dataclass(frozen=True)
class Hints:
    """What the caller knows that plain text does not say."""

    decimal: str | None = None  # "point" or "comma"
    length: int | None = None  # set when a vector of this length is wanted
    column: int | None = None  # of several vectors, counted from 1
    label: str = "a file"  # for warnings


@dataclass(frozen=True)
class Samples:
    """Data for a regression: for each sample its features, its target, and its line in the file."""

    features: Rows
    targets: np.ndarray  # numbers, or text as objects
    lines: list[int]


def complex_error() -> Unsupported:
    return Unsupported("its values are complex, and qterm solves real systems only.")


@contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """Turn whatever another library raises on bad bytes into an InputError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"this {kind} is damaged or cut off ({error}).") from error


MOST_LISTED = 12


def the_matrix(found: Contents, variable: str | None) -> Array:
    how = "Name one with variable= (problem.variable=)."
    if variable is not None:
        return _only(found, _called(found, variable), f"array called {variable!r}", how)
    shapes = {name: item.shape for name, item in found.items() if item.shape}
    tables = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    square = [name for name in tables if shapes[name][0] == shapes[name][1]]
    main = [name for name, item in found.items() if item.main]
    return _only(found, main or square or tables or list(found), "matrix", how)


def the_vector(found: Contents, variable: str | None, length: int | None = None) -> Array:
    how = "Name one after a colon, as in data.mat:b."
    if variable is not None:
        return _only(found, _called(found, variable), f"array called {variable!r}", how)
    fitting = [name for name, item in found.items() if math.prod(item.shape or ()) == length]
    return _only(found, fitting or list(found), "vector", how)


def the_companion(found: Contents, names: tuple[str, ...]) -> Array:
    """The array that goes with a matrix under one of these usual names."""
    matches = [match for name in names for match in _called(found, name)]
    return _only(found, matches, f"array called {' or '.join(names)}", "Name one as archive:NAME.")


def _called(found: Contents, wanted: str) -> list[str]:
    """The full name, or else its last part: b for Problem.b, and K for folder/K.mtx."""
    if wanted in found:
        return [wanted]
    return [
        name
        for name in found
        if name.endswith(("." + wanted, "/" + wanted)) or _file_stem(name) == wanted
    ]


def _file_stem(name: str) -> str | None:
    path = PurePosixPath(name)
    return path.stem if path.suffix.lower() in (".mtx", ".txt", ".csv", ".npy", ".rb") else None


def _only(found: Contents, names: list[str], what: str, how: str) -> Array:
    if len(names) == 1:
        return found[names[0]].read()
    listed = sorted(filter(None, names or found))
    described = [
        f"{name} ({by(shape)})" if (shape := found[name].shape) else name
        for name in listed[:MOST_LISTED]
    ]
    listing = ", ".join([*described, "..."] if len(listed) > MOST_LISTED else described)
    if names:
        raise InputError(f"it holds more than one {what}: {listing}. {how}")
    raise InputError(f"it holds no {what}." + (f" It has {listing}. {how}" if listed else ""))
