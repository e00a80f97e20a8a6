"""Each method's colour, the same in a report and in the MLflow UI."""

from collections.abc import Collection, Iterator, Sequence
from itertools import count, product

import numpy as np

from qterm.support.arrays import Vector

# A method's place gives it its dashes, its marker and its usual colour.
_PLACES = (
    *("alg1", "abbmin2", "bb1", "dy", "sl", "sdc", "mgc", "cr", "cg", "abbmin1", "abbbon"),
    *("bbq", "lmsd", "abb", "cbb", "bb2", "alg1_beta", "alg1_gamma", "sd", "mg", "dai_yang"),
    *("leja", "scipy_cg", "silver", "lbfgsb", "lbfgs", "polyak", "fista", "adgd", "sparsa"),
    *("adapgm", "adproxgd", "adam", "gd", "spg", "armijo", "heavy_ball"),
)
_COLOURS = (
    *("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#6A3D9A", "#000000"),
    *("#7F7F7F", "#8C510A", "#999933", "#B2182B", "#332288"),
)


def places_of(names: Sequence[str]) -> list[int]:
    """Return a place for each column of a comparison, from the name of its method.

    A built-in method's first column has its fixed place. The others take those left over.
    """
    fixed = _fixed_places(names)
    spare = (place for place in count() if place not in fixed.values())
    places = {column: fixed[column] if column in fixed else next(spare) for column in _turns(names)}
    return [places[column] for column in range(len(names))]


def colours_of(names: Sequence[str], reserved: Collection[str] = ()) -> list[str]:
    """Return a different colour for each column: its place's, unless that is taken or reserved."""
    colours: dict[int, str] = {}
    for column, place in sorted(_fixed_places(names).items(), key=lambda item: item[1]):
        if (colour := _COLOURS[place % len(_COLOURS)]) not in (*colours.values(), *reserved):
            colours[column] = colour
    spare = (colour for colour in palette() if colour not in (*colours.values(), *reserved))
    given = {column: colours.get(column) or next(spare) for column in _turns(names)}
    return [given[column] for column in range(len(names))]


def palette() -> Iterator[str]:
    """Yield the usual colours, then always the one that looks least like those before it."""
    yield from _COLOURS
    grid = np.array(list(product(range(0, 256, 15), repeat=3)))
    grid = grid[grid @ [0.3, 0.59, 0.11] < 145]  # a lighter line would not show on white

    def distances(colour: str) -> Vector:
        return np.square(grid - list(bytes.fromhex(colour[1:]))) @ [2.0, 4.0, 3.0]

    nearest = np.min([distances(colour) for colour in _COLOURS], axis=0)
    while True:
        yield (colour := "#{:02X}{:02X}{:02X}".format(*grid[nearest.argmax()]))
        nearest = np.minimum(nearest, distances(colour))


def _turns(names: Sequence[str]) -> list[int]:
    """Order the columns with each method's first before its variants, which then never move it."""
    return sorted(range(len(names)), key=lambda column: names.index(names[column]) < column)


def _fixed_places(names: Sequence[str]) -> dict[int, int]:
    return {names.index(name): _PLACES.index(name) for name in names if name in _PLACES}
