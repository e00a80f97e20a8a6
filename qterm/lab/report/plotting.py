"""How every plot looks."""

import io
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import count, islice
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import rc_context, rcParams
from matplotlib.axis import Axis, XAxis
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.ft2font import FT2Font
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedFormatter, FixedLocator, MaxNLocator, NullLocator

from qterm.lab.analysis.colours import colours_of, palette, places_of
from qterm.lab.analysis.samples import Variant
from qterm.lab.analysis.style import DEFAULT_STYLE, HouseStyle, Look, is_formula
from qterm.lab.analysis.wording import RAISED, Formula, code_point, lowered

Style = dict[str, Any]

_FONTS = {"serif": ["STIXGeneral", "DejaVu Serif"], "sans": ["DejaVu Sans"]}  # Matplotlib's own
WIDE = 5.0  # inches; a narrower figure has no room for a legend beside it


class StyledFigure(Figure):
    """A figure that keeps its fonts when a user saves it, and that shows in a notebook."""

    def __init__(self, size: tuple[float, float]) -> None:
        super().__init__(figsize=size, layout="constrained")
        ours = _settings(DEFAULT_STYLE).keys()
        self._settings: Any = {key: value for key, value in dict.items(rcParams) if key in ours}

    def draw(self, renderer: RendererBase) -> None:
        with rc_context(self._settings):
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with rc_context(self._settings):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=130)
        return image.getvalue()


def in_style(house: HouseStyle = DEFAULT_STYLE) -> AbstractContextManager[None]:
    """Apply a style's settings to Matplotlib, whatever the user's own are."""
    return matplotlib.style.context(["default", _settings(house)])


def _settings(house: HouseStyle) -> dict[str, Any]:
    narrow = house.width < WIDE
    return {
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
        "svg.hashsalt": "qterm",  # so that the same figure gives the same bytes
    }


_DASHES = (
    *((), (5, 1.5), (1, 1.3), (5, 1.3, 1, 1.3), (2.5, 1.5), (9, 2)),
    (4, 1.2, 1, 1.2, 1, 1.2),
)
_MARKERS = "os^vDPX*<>h"
_TICKS_IN_A_DECADE = ((1, 1.2, 1.5, 2, 3, 4, 6, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))


def style_at(place: int, colour: str = "") -> Style:
    """Return a look. The cycles' lengths are coprime, so 77 differ in grey, by dashes or marker."""
    return {
        "color": colour or next(islice(palette(), place, None)),
        "linestyle": (0, _DASHES[place % len(_DASHES)]),
        "marker": _MARKERS[place % len(_MARKERS)],
    }


def styles_for(
    groups: Sequence[Sequence[Variant]], chosen: Mapping[Variant | str, Look] | None = None
) -> dict[Variant, Style]:
    """Give each variant one look, which differs from those of the others in any of its groups.

    Variants of one method that never meet all have that method's look. `chosen` holds what a
    style asks for, by a variant or by a method's name.
    """
    numbers: dict[Variant, int] = {}  # among the variants of one method
    for variant in (
        variant for group in sorted(groups, key=len, reverse=True) for variant in group
    ):
        rivals = (other for group in groups if variant in group for other in group)
        taken = {numbers.get(other) for other in rivals if other.name == variant.name}
        numbers.setdefault(variant, next(number for number in count() if number not in taken))
    columns = list(dict.fromkeys((v.name, numbers[v]) for group in groups for v in group))
    columns.sort(key=lambda column: column[1] > 0)
    names, chosen = [name for name, _ in columns], chosen or {}
    pinned = [to_hex(look["color"]).upper() for look in chosen.values() if "color" in look]
    colours = colours_of(names, reserved=pinned)
    looks = dict(zip(columns, map(style_at, places_of(names), colours), strict=True))
    return {
        variant: looks[variant.name, numbers[variant]]
        | chosen.get(variant.name, {})
        | chosen.get(variant, {})
        for group in groups
        for variant in group
    }


def figure_size() -> tuple[float, float]:
    """Return the style's width in inches, and the height that suits one plot."""
    width, height = rcParams["figure.figsize"]
    return width, height


def new_figure(height: float | None = None, width: float | None = None) -> Figure:
    usual_width, usual_height = figure_size()
    return StyledFigure((width or usual_width, height or usual_height))


def letters_in(inches: float) -> int:
    """Estimate how many letters fit in a line."""
    em = 0.47 if rcParams["mathtext.fontset"] == "stix" else 0.58
    return max(8, int(72 * inches / (em * rcParams["font.size"])))


def axis_label(text: str, share: float) -> str:
    """Prepare a label in which mathematics may stand between dollar signs, if it can be read."""
    parts = re.split(r"(?<!\\)\$", text)
    if len(parts) == 1 or len(parts) % 2 == 0 or not all(map(is_formula, parts[1::2])):
        return typeset(text.replace(r"\$", "$"), share)
    return text


def typeset(text: str, share: float = 0.85, most: int = 120) -> str:
    """Prepare plain text for Matplotlib, wrapped to a share of the figure's width.

    A name stays text. A character that the fonts lack appears as its code, as it does in LaTeX.
    """
    if isinstance(text, Formula):
        return f"${text.tex}${' ' * text.rest.startswith(' ')}{typeset(text.rest.lstrip(), share)}"
    fonts = [get_font(findfont(family)) for family in rcParams["font.family"]]
    text = text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    text = "".join(
        c if c.isprintable() and any(f.get_char_index(ord(c)) for f in fonts) else code_point(c)
        for c in text
    )
    lines = textwrap.wrap(
        re.sub(" ([=±]) ", "\xa0\\1\xa0", text), letters_in(share * figure_size()[0])
    )
    lines = [line.replace("\xa0", " ").replace("$", r"\$") for line in lines]
    return "\n".join(_with_exponents(line, fonts[0]) for line in lines)


def _with_exponents(line: str, font: FT2Font) -> str:
    """Set 10⁻⁶ as a formula, unless the rest needs a second font, which a formula rules out."""
    raised = re.sub(f"(?<=10)[{RAISED}]+", lambda power: f"$^{{{lowered(power[0])}}}$", line)
    return raised if all(font.get_char_index(ord(c)) for c in raised) else line


def place_legend(
    figure: Figure, lines: Sequence[Line2D], texts: Sequence[str], is_beside: bool = True
) -> None:
    """Put the legend beside a wide plot, and below any other. The figure grows to hold it."""
    width, height = figure.get_size_inches()
    line_height = 1.35 * rcParams["legend.fontsize"] / 72
    is_beside &= width >= WIDE
    labels = [typeset(text, 0.4 if is_beside else 0.75) for text in texts]
    if is_beside:
        rows = sum(label.count("\n") + 1 for label in labels)
        figure.set_figheight(max(height, rows * line_height + 0.3))
        figure.legend(lines, labels, loc="outside right center")
        return
    columns = _legend_columns([max(map(len, label.split("\n"))) for label in labels], width)
    rows = math.ceil(len(labels) / columns) * max(label.count("\n") + 1 for label in labels)
    figure.set_figheight(height + rows * line_height)
    figure.legend(lines, labels, loc="outside lower center", ncols=columns, borderpad=0)


def _legend_columns(lengths: list[int], width: float) -> int:
    """Return the fewest columns that give the fewest rows. A line takes nine letters."""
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
    set_log_ticks(axis, [10.0**exponent for exponent in exponents if exponent % step == 0], 0)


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
    set_log_ticks(axis, list(ticks), plain_below=1e7)


def set_log_ticks(axis: Axis, ticks: Sequence[float], plain_below: float) -> None:
    """Write the ticks as ordinary numbers if all are moderate, and else all with powers of ten."""

    def with_power(tick: float) -> str:
        if not tick:
            return "0"
        factor, exponent = f"{tick:.6e}".split("e")
        return f"${float(factor):.7g}{{\\times}}10^{{{int(exponent)}}}$".replace("$1{\\times}", "$")

    are_plain = all(1e-3 <= tick < plain_below for tick in filter(None, ticks))
    axis.set_major_locator(FixedLocator(ticks))
    axis.set_major_formatter("{x:,.7g}" if are_plain else FixedFormatter([*map(with_power, ticks)]))
    axis.set_minor_locator(NullLocator())


def figure_files(figure: Figure, stem: str, endings: Sequence[str]) -> dict[str, bytes]:
    """Return the figure's files by their names. They hold no date, so they are always the same."""
    layout, files = figure.get_layout_engine(), {}
    FigureCanvasAgg(figure)
    if layout:
        layout.execute(figure)
    figure.set_layout_engine(None)  # or else each file would be laid out anew, and drawn twice
    for ending in endings:
        form, file = ending.lower(), io.BytesIO()
        figure.savefig(
            file, format=form, metadata={"CreationDate" if form == "pdf" else "Date": None}
        )
        files[f"{stem}.{ending}"] = file.getvalue()
    figure.set_layout_engine(layout)
    return files
