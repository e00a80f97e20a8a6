"""How every plot looks."""

import math
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import rcParams
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.ft2font import FT2Font
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedFormatter, FixedLocator, MaxNLocator, NullLocator

from qterm.lab.analysis.colours import colours_of, palette, places_of
from qterm.lab.analysis.samples import Variant
from qterm.lab.analysis.style import DEFAULT_STYLE, HouseStyle
from qterm.lab.analysis.wording import RAISED, code_point, lowered

Style = dict[str, Any]

_FONTS = {"serif": ["STIXGeneral", "DejaVu Serif"], "sans": ["DejaVu Sans"]}  # Matplotlib's own
WIDE = 5.0  # inches; a narrower figure has no room for a legend beside it


@contextmanager
def in_style(house: HouseStyle = DEFAULT_STYLE) -> Iterator[None]:
    """Matplotlib's settings for a style, whatever the user's own are."""
    narrow = house.width < WIDE
    settings = {
        "figure.figsize": (house.width, min(3.1, max(2.1, 0.72 * house.width))),
        "figure.dpi": 300 if narrow else 170,
        "text.hinting": "none",  # so that text measures as it does in a PDF file
        "font.family": _FONTS[house.font],
        "mathtext.fontset": "stix" if house.font == "serif" else "dejavusans",
        **dict.fromkeys(["font.size", "axes.titlesize", "figure.labelsize"], house.font_size),
        **dict.fromkeys(
            ["legend.fontsize", "xtick.labelsize", "ytick.labelsize"], house.small_size
        ),
        "axes.titley": 1.0,  # else every drawing measures the axes again
        "axes.linewidth": 0.6,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "grid.color": "0.9",
        "grid.linewidth": 0.5,
        "lines.linewidth": 1.0 if narrow else 1.3,
        "lines.markersize": 3.5 if narrow else 4.5,
        "legend.frameon": False,
        "legend.handlelength": 2.8,
        "legend.handletextpad": 0.5,
        "legend.columnspacing": 1.0,
        "legend.labelspacing": 0.3,
        "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    }
    with matplotlib.style.context(["default", settings]):
        yield


_DASHES = (
    *((), (5, 1.5), (1, 1.3), (5, 1.3, 1, 1.3), (2.5, 1.5), (9, 2)),
    (4, 1.2, 1, 1.2, 1, 1.2),
)
_MARKERS = "os^vDPX*<>h"
_TICKS_IN_A_DECADE = ((1, 1.2, 1.5, 2, 3, 4, 6, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))


def style_at(place: int, colour: str = "") -> Style:
    """The cycles' lengths are coprime, so 77 styles differ in dashes or marker, as grey needs."""
    return {
        "color": colour or next(islice(palette(), place, None)),
        "linestyle": (0, _DASHES[place % len(_DASHES)]),
        "marker": _MARKERS[place % len(_MARKERS)],
    }


def styles_for(methods: Sequence[Variant]) -> dict[Variant, Style]:
    names = [method.name for method in methods]
    return dict(zip(methods, map(style_at, places_of(names), colours_of(names)), strict=True))


def staggered(index: int, lines: int) -> tuple[float, float]:
    """Where along one of several lines its markers go, so that they do not pile up."""
    return 0.04 + 0.2 * index / lines, 0.2


def figure_size() -> tuple[float, float]:
    """The style's width in inches, and the height that suits one plot."""
    width, height = rcParams["figure.figsize"]
    return width, height


def new_figure(height: float | None = None, width: float | None = None) -> Figure:
    usual_width, usual_height = figure_size()
    return Figure(figsize=(width or usual_width, height or usual_height), layout="constrained")


def letters_in(inches: float) -> int:
    """About how many letters fit."""
    em = 0.47 if rcParams["mathtext.fontset"] == "stix" else 0.58
    return max(8, int(72 * inches / (em * rcParams["font.size"])))


def typeset(text: str, share: float = 0.85) -> str:
    """Plain text for Matplotlib, wrapped to a share of the figure's width.

    A name stays text. A character that the fonts lack appears as its code, as it does in LaTeX.
    """
    fonts = [get_font(findfont(family)) for family in rcParams["font.family"]]
    text = text if len(text) <= 80 else f"{text[:40]}…{text[-39:]}"
    text = "".join(
        c if c.isprintable() and any(f.get_char_index(ord(c)) for f in fonts) else code_point(c)
        for c in text
    )
    lines = textwrap.wrap(text.replace(" = ", "\xa0=\xa0"), letters_in(share * figure_size()[0]))
    lines = [line.replace("\xa0", " ").replace("$", r"\$") for line in lines]
    return "\n".join(_with_exponents(line, fonts[0]) for line in lines)


def _with_exponents(line: str, font: FT2Font) -> str:
    """10⁻⁶ as a formula, unless the rest needs a second font, which a line with one cannot have."""
    raised = re.sub(f"(?<=10)[{RAISED}]+", lambda power: f"$^{{{lowered(power[0])}}}$", line)
    return raised if all(font.get_char_index(ord(c)) for c in raised) else line


def add_legend(figure: Figure, lines: Mapping[Variant, Line2D]) -> None:
    share = 0.4 if figure_size()[0] >= WIDE else 0.7
    place_legend(figure, list(lines.values()), [typeset(method.label, share) for method in lines])


def place_legend(figure: Figure, lines: Sequence[Line2D], labels: Sequence[str]) -> None:
    """Beside a wide plot, and below a narrow one. The figure grows to hold it."""
    width, height = figure.get_size_inches()
    line_height = 1.35 * rcParams["legend.fontsize"] / 72
    if width >= WIDE:
        rows = sum(label.count("\n") + 1 for label in labels)
        figure.set_figheight(max(height, rows * line_height + 0.3))
        figure.legend(lines, labels, loc="outside right center")
        return
    columns = _legend_columns([max(map(len, label.split("\n"))) for label in labels], width)
    rows = math.ceil(len(labels) / columns) * max(label.count("\n") + 1 for label in labels)
    figure.set_figheight(height + rows * line_height)
    figure.legend(lines, labels, loc="outside lower center", ncols=columns, borderpad=0)


def _legend_columns(lengths: list[int], width: float) -> int:
    """The fewest columns that give the fewest rows. A line's sample takes nine letters."""
    for rows in range(1, len(lengths)):
        columns = np.array_split(lengths, math.ceil(len(lengths) / rows))
        if sum(column.max() + 9 for column in columns) <= letters_in(width):
            return len(columns)
    return 1


def power_ticks(axis: Axis, room: int = 7) -> None:
    """Label a logarithmic axis with at most `room` powers of ten, if it spans a few."""
    low, high = sorted(axis.get_view_interval())
    if high < 100 * low:
        plain_log_ticks(axis, room=min(4, room))
        return
    exponents = range(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
    step = math.ceil(len(exponents) / room)
    shown = [exponent for exponent in exponents if exponent % step == 0]
    axis.set_major_locator(FixedLocator([10.0**exponent for exponent in shown]))
    axis.set_major_formatter(FixedFormatter([f"$10^{{{exponent}}}$" for exponent in shown]))
    axis.set_minor_locator(NullLocator())


def plain_log_ticks(axis: Axis, room: int = 9) -> None:
    """Label a logarithmic axis with at most `room` ordinary numbers."""
    if isinstance(axis, XAxis):
        room = min(room, max(4, letters_in(figure_size()[0]) // 9))
    low, high = sorted(axis.get_view_interval())
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    ticks = MaxNLocator(room - 1, steps=[1, 2, 5, 10]).tick_values(low, high)
    if high > 2.5 * low:  # even steps would crowd at one end
        for steps in _TICKS_IN_A_DECADE:
            ticks = [s * 10.0**d for d in decades for s in steps if low <= s * 10.0**d <= high]
            if len(ticks) <= room:
                break
        ticks = ticks[:: math.ceil(len(ticks) / room)]
    axis.set_major_locator(FixedLocator(ticks))
    axis.set_major_formatter("{x:,.7g}")
    axis.set_minor_locator(NullLocator())
