"""An author's style: what a journal asks of figures and tables, and how each method looks."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from os import PathLike
from typing import TypeAlias, TypeVar

from qterm.errors import InputError
from qterm.lab.model.yaml_files import read_yaml

Item = TypeVar("Item")
StyleSource: TypeAlias = str | PathLike[str] | Mapping[str, object] | None  # a file, or its keys
Look = dict[str, str]  # Matplotlib's color, marker and linestyle

POINTS = 72.27  # TeX's, in an inch
_UNITS = {"in": 1.0, "cm": 2.54, "mm": 25.4, "pt": POINTS}
_NARROWEST, _WIDEST = 2.2, 12.0  # inches
_DASHES = ("solid", "dashed", "dotted", "dashdot")


@dataclass(frozen=True, kw_only=True)
class HouseStyle:
    """The keys of a style, with their defaults. Lengths are in inches."""

    width: float = 6.4  # of every figure
    text_width: float = 345 / POINTS  # the widest table; LaTeX's narrowest standard page
    font: str = "serif"
    font_size: int = 9
    titles: bool = True
    rename: Mapping[str, str] = field(default_factory=dict)
    math: Mapping[str, str] = field(default_factory=dict)
    looks: Mapping[str, Look] = field(default_factory=dict)
    order: Sequence[str] = ()
    leave_out: Sequence[str] = ()
    spread: bool = True
    totals: bool = False
    # These choose the plots of convergence. What is not set depends on the solves' goal.
    curve: Sequence[str] = ()  # least, raw or both
    against: Sequence[str] = ()  # iterations, evaluations, time or several
    x_scale: str | None = None
    y_scale: str | None = None
    relative: bool | None = None  # to the first value
    is_shared: bool = False  # by several sweeps, so it may name methods that one of them lacks

    @property
    def small_size(self) -> int:
        """Return the size of the type in ticks, legends and tables."""
        return max(8, self.font_size - 1)

    @property
    def names(self) -> list[str]:
        """Return the names of the methods that the style speaks of."""
        return [*self.rename, *self.math, *self.looks, *self.order, *self.leave_out]

    def arranged(self, items: Sequence[Item], named: Callable[[str], list[Item]]) -> list[Item]:
        """Return the methods to show, in order. `named` finds those of a name."""
        left_out = [item for name in self.leave_out for item in named(name)]
        first = [item for name in self.order for item in named(name)]
        kept = [item for item in [*first, *items] if item not in left_out]
        if items and not kept:
            raise InputError("The style's leave_out leaves no method.")
        return [item for place, item in enumerate(kept) if item not in kept[:place]]


DEFAULT_STYLE = HouseStyle()


def read_style(source: StyleSource) -> HouseStyle:
    if not source:
        return DEFAULT_STYLE
    given = source if isinstance(source, Mapping) else read_yaml(source, "the style")
    return HouseStyle(**read_keys(given, _READERS, "The style"))  # type: ignore[arg-type]


Reader = Callable[[object], object]  # returns the value, or raises ValueError with what it must be


def read_keys(given: object, readers: Mapping[str, Reader], owner: str) -> dict[str, object]:
    """Check what a user wrote, with a reader for each key. One that is None counts as not given."""
    if not isinstance(given, Mapping):
        raise InputError(f"{owner} must hold lines such as '{next(iter(readers))}: ...'.")
    values: dict[str, object] = {}
    for key, value in given.items():
        if key not in readers:
            raise InputError(f"{owner} has no key {key!r}: its keys are {', '.join(readers)}.")
        try:
            values |= {} if value is None else {key: readers[key](value)}
        except InputError:
            raise
        except ValueError as wanted:
            raise InputError(f"{owner}'s {key} must be {wanted}, not {value!r}.") from None
    return values


def choice(*choices: object) -> Reader:
    """Return a reader that takes one of these values, or its text."""
    by_text = {str(option).lower(): option for option in choices}

    def read(value: object) -> object:
        if str(value).lower() not in by_text:
            raise ValueError(" or ".join(by_text))
        return by_text[str(value).lower()]

    return read


def text(value: object) -> str:
    if isinstance(value, Mapping | list | tuple | bool):
        raise ValueError("text")
    return str(value)


@cache
def is_formula(tex: str) -> bool:
    """Tell whether Matplotlib reads this as mathematics, with nothing that only TeX would obey."""
    from matplotlib.mathtext import MathTextParser

    if not (tex.isascii() and tex.isprintable()) or re.search(r"[%#&$]|\^\^|\\\\", tex):
        return False
    try:  # within \text it would let any command pass
        MathTextParser("path").parse("$" + re.sub(r"\\text\b", r"\\mathrm", tex) + "$")
    except (ValueError, RecursionError):
        return False
    return True


def _length(value: object) -> float:
    if not (found := re.fullmatch(r"(\d+\.?\d*) ?(in|cm|mm|pt)", str(value))):
        raise ValueError("a length in in, cm, mm or pt, such as 8.5cm")
    if not _NARROWEST <= (inches := float(found[1]) / _UNITS[found[2]]) <= _WIDEST:
        raise ValueError(f"from {_NARROWEST:g}in to {_WIDEST:g}in")
    return inches


def _several(*choices: str) -> Reader:
    one = choice(*choices)
    return lambda v: tuple(dict.fromkeys(map(one, v if isinstance(v, list | tuple) else [v])))


def _names(value: object) -> list[str]:
    if not (isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)):
        raise ValueError("a list of methods, such as [bb1, 'alg1,tau=0.1']")
    return list(value)


def _by_method(read: Reader, example: str) -> Reader:
    def read_all(given: object) -> object:
        if not isinstance(given, Mapping) or not all(given.values()):
            raise ValueError(f"methods with their values, such as {{alg1: {example}}}")
        return {str(name): read(value) for name, value in given.items()}

    return read_all


def _formula(value: object) -> str:
    if not is_formula(tex := text(value).strip().removeprefix("$").removesuffix("$")):
        raise ValueError(r"TeX that Matplotlib's mathtext reads, such as '\tilde\alpha_k'")
    return tex


def _look(given: object) -> Look:
    from matplotlib.colors import is_color_like
    from matplotlib.markers import MarkerStyle

    def colour(value: object) -> object:
        if not (isinstance(value, str) and is_color_like(value)):
            raise ValueError("a colour that Matplotlib knows, such as black or '#0072B2'")
        return value

    def marker(value: object) -> object:
        if not (isinstance(value, str) and value in MarkerStyle.markers):
            raise ValueError("a marker that Matplotlib knows, such as o, s, ^ or none")
        return value

    readers = {"color": colour, "marker": marker, "dashes": choice(*_DASHES)}
    look = read_keys(given, readers, "A look")
    return {key.replace("dashes", "linestyle"): str(value) for key, value in look.items()}


FLAG, SCALE = choice(True, False), choice("linear", "log")
_READERS: dict[str, Reader] = {
    "width": _length,
    "text_width": _length,
    "font": choice("serif", "sans"),
    "font_size": choice(8, 9, 10),
    "titles": FLAG,
    "rename": _by_method(text, "Ours"),
    "math": _by_method(_formula, r"'\tilde\alpha_k'"),
    "looks": _by_method(_look, "{color: black}"),
    "order": _names,
    "leave_out": _names,
    "spread": FLAG,
    "totals": FLAG,
    "curve": _several("least", "raw"),
    "against": _several("iterations", "evaluations", "time"),
    "x_scale": SCALE,
    "y_scale": SCALE,
    "relative": FLAG,
}
