"""An author's style file: what a journal asks of figures and tables."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TypeVar

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qterm.errors import InputError

Item = TypeVar("Item")

POINTS = 72.27  # TeX's, in an inch
_UNITS = {"in": 1.0, "cm": 2.54, "mm": 25.4, "pt": POINTS}
_NARROWEST, _WIDEST = 2.2, 12.0  # inches


@dataclass(frozen=True, kw_only=True)
class HouseStyle:
    """The keys of a style file, with their defaults. Lengths are in inches."""

    width: float = 6.4  # of every figure
    text_width: float = 345 / POINTS  # the widest table; LaTeX's narrowest standard page
    font: str = "serif"
    font_size: int = 9
    titles: bool = True
    rename: Mapping[str, str] = field(default_factory=dict)
    order: Sequence[str] = ()
    leave_out: Sequence[str] = ()
    spread: bool = True
    totals: bool = False
    # Of the plots of convergence. What is not set depends on whether the solves had a budget.
    curve: Sequence[str] = ()  # least, raw or both
    against: Sequence[str] = ()  # iterations, evaluations, time or several
    x_scale: str | None = None
    y_scale: str | None = None
    relative: bool | None = None  # to the first value

    @property
    def small_size(self) -> int:
        """Of ticks, legends and tables."""
        return max(8, self.font_size - 1)

    def arranged(self, items: Sequence[Item], named: Callable[[str], list[Item]]) -> list[Item]:
        """The methods to show, in order. `named` finds those of a name, or raises InputError."""
        left_out = [item for name in self.leave_out for item in named(name)]
        first = [item for name in self.order for item in named(name)]
        kept = [item for item in [*first, *items] if item not in left_out]
        if items and not kept:
            raise InputError("The style's leave_out leaves no method.")
        return [item for place, item in enumerate(kept) if item not in kept[:place]]


DEFAULT_STYLE = HouseStyle()


def read_style(path: str | Path | None) -> HouseStyle:
    if path is None:
        return DEFAULT_STYLE
    try:  # unlike PyYAML, OmegaConf refuses a key that is given twice
        given = OmegaConf.to_container(OmegaConf.load(Path(path).expanduser()))
    except (OSError, UnicodeError, yaml.YAMLError, OmegaConfBaseException) as error:
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise InputError(f"Cannot read the style {path}: {reason}.") from None
    keys = [key.name for key in fields(HouseStyle)]
    if not isinstance(given, dict):
        raise InputError(f"The style {path} must hold lines such as 'width: 8.5cm'.")
    if unknown := [key for key in given if key not in keys]:
        raise InputError(f"The style {path} has no key {unknown[0]!r}. Use {', '.join(keys)}.")
    return _checked(_Keys(str(path), {str(key): value for key, value in given.items()}))


@dataclass(frozen=True)
class _Keys:
    """What a style file holds, with a check for each type of value."""

    path: str
    given: Mapping[str, object]

    def refusal(self, key: str, wanted: str) -> InputError:
        return InputError(f"In {self.path}, {key} must be {wanted}, not {self.given[key]!r}.")

    def length(self, key: str, default: float) -> float:
        if key not in self.given:
            return default
        found = re.fullmatch(r"(\d+\.?\d*) ?(in|cm|mm|pt)", str(self.given[key]))
        if not found:
            raise self.refusal(key, "a length in in, cm, mm or pt, such as 8.5cm")
        if not _NARROWEST <= (inches := float(found[1]) / _UNITS[found[2]]) <= _WIDEST:
            raise self.refusal(key, f"from {_NARROWEST:g}in to {_WIDEST:g}in")
        return inches

    def choice(self, key: str, default: Item, choices: Sequence[Item]) -> Item:
        if key not in self.given:
            return default
        if (value := self.given[key]) not in choices:
            raise self.refusal(key, " or ".join(str(choice).lower() for choice in choices))
        return next(choice for choice in choices if choice == value)

    def several(self, key: str, choices: Sequence[str]) -> Sequence[str]:
        value = self.given.get(key, [])
        chosen = value if isinstance(value, list) else [value]
        if not all(item in choices for item in chosen):
            raise self.refusal(key, f"{' or '.join(choices)}, or a list of them")
        return tuple(dict.fromkeys(map(str, chosen)))

    def names(self, key: str) -> list[str]:
        names = self.given.get(key) or []
        if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
            raise self.refusal(key, "a list of methods, such as [bb1, 'alg1,tau=0.1']")
        return names

    def labels(self, key: str) -> dict[str, str]:
        labels = self.given.get(key) or {}
        if not (
            isinstance(labels, dict) and all(isinstance(v, str) and v for v in labels.values())
        ):
            raise self.refusal(key, "methods with their labels, such as {alg1: Ours}")
        return {str(name): label for name, label in labels.items()}


def _checked(keys: _Keys) -> HouseStyle:
    default = DEFAULT_STYLE
    return HouseStyle(
        width=keys.length("width", default.width),
        text_width=keys.length("text_width", default.text_width),
        font=keys.choice("font", default.font, ["serif", "sans"]),
        font_size=keys.choice("font_size", default.font_size, [8, 9, 10]),
        titles=keys.choice("titles", default.titles, [True, False]),
        rename=keys.labels("rename"),
        order=keys.names("order"),
        leave_out=keys.names("leave_out"),
        spread=keys.choice("spread", default.spread, [True, False]),
        totals=keys.choice("totals", default.totals, [True, False]),
        curve=keys.several("curve", ["least", "raw"]),
        against=keys.several("against", ["iterations", "evaluations", "time"]),
        x_scale=keys.choice("x_scale", default.x_scale, ["linear", "log"]),
        y_scale=keys.choice("y_scale", default.y_scale, ["linear", "log"]),
        relative=keys.choice("relative", default.relative, [True, False]),
    )
