"""Draws a chart: its panels, with one legend."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis as Ruler
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from qterm.lab.analysis.charts import Axis, Chart, Kind, Line, Panel
from qterm.lab.analysis.curves import MOST_BANDS
from qterm.lab.analysis.samples import Variant
from qterm.lab.analysis.style import HouseStyle
from qterm.lab.analysis.wording import APART, CAVEAT, DASH, UNSOLVED, value_text
from qterm.lab.report.plotting import (
    WIDE,
    Style,
    axis_label,
    figure_size,
    letters_in,
    new_figure,
    place_legend,
    plain_log_ticks,
    power_ticks,
    set_log_ticks,
    typeset,
)
from qterm.support.arrays import Vector

GUIDE: Style = {"color": "0.35", "linewidth": 0.6, "zorder": 1.8}  # under every line
MOST_TURNS = 40  # of a line that is drawn thick, such as the ripples of a method with momentum
MOST_REMARKS = 6  # for more panels, only the caption has them


def draw(chart: Chart, styles: Mapping[Variant, Style], house: HouseStyle) -> Figure:
    """Draw the chart within `in_style(house)`. `styles` has a look for each line's variant."""
    count, width, height = len(chart.panels), *figure_size()
    columns = _columns(chart, width)
    rows = math.ceil(count / columns)
    if count > 1:
        each = 1.2 if chart.kind is Kind.JAGGED else min(1.9, 0.55 * width / columns + 0.3)
        height = each * rows + 0.5
    figure = new_figure(height)
    grid, handles = figure.add_gridspec(rows, columns), dict[Variant, Line2D]()
    for index, panel in enumerate(chart.panels):
        first = figure.axes[0] if index else None
        axes = figure.add_subplot(
            grid[index],
            sharex=first if chart.x.is_shared else None,
            sharey=first if chart.y.is_shared else None,
        )
        axes.set(xscale=chart.x.scale, yscale=chart.y.scale)
        axes.tick_params(
            labelbottom=not chart.x.is_shared or index + columns >= count,
            labelleft=not chart.y.is_shared or index % columns == 0,
        )
        handles |= _draw_panel(axes, chart, panel, styles)
        if count > 1:
            title = typeset(panel.heading.label, share=0.8 / columns)
            axes.set_title(title, fontsize=rcParams["legend.fontsize"], pad=3)
    for index, (axes, panel) in enumerate(zip(figure.axes, chart.panels, strict=True)):
        if not (index and chart.x.is_shared):
            _finish_x(axes, chart, chart.panels if chart.x.is_shared else [panel], width / columns)
        if not (index and chart.y.is_shared):
            _finish_y(axes, chart.y, panel, room=7 if count == 1 else 4)
    _add_labels(figure, chart, house)
    _add_legend(figure, chart, handles)
    return figure


def full_caption(chart: Chart) -> str:
    """Return the caption, with what the marks mean and each line's remarks."""
    notes = [f"{note}." for note in _mark_notes(chart)]
    for heading in chart.legend:
        found = {
            p.heading.label: n.remark for p in chart.panels for n in p.lines if n.heading == heading
        }
        if len(remarks := set(found.values())) > 1:
            notes.append(
                f"{heading.label}: {'; '.join(f'{r} on {on}' for on, r in found.items() if r)}."
            )
        elif any(remarks):
            notes.append(f"{heading.label}: {remarks.pop()}.")
    return " ".join([chart.caption, *notes])


def set_caption(figure: Figure, caption: str) -> None:
    """Write a caption at the top of a figure that stands alone, below any title."""
    text = "\n".join(filter(None, [figure.get_suptitle(), typeset(caption, most=len(caption))]))
    figure.suptitle(text, fontsize=rcParams["font.size"])
    figure.set_figheight(figure.get_figheight() + 0.17 * (text.count("\n") + 1))


def _columns(chart: Chart, width: float) -> int:
    """Choose the columns of panels: the values of their last setting, if those make a grid."""
    count, most = len(chart.panels), 4 if width >= WIDE else 2
    last = len({panel.heading.values[-1:] for panel in chart.panels})
    if 1 < last < count and last <= most and count % last == 0:
        return last
    if width < WIDE:
        return 1 if count <= 3 else 2
    return min(count, 2 if count == 4 or (chart.kind is Kind.JAGGED and count <= 8) else 3)


def _draw_panel(
    axes: Axes, chart: Chart, panel: Panel, styles: Mapping[Variant, Style]
) -> dict[Variant, Line2D]:
    """Draw the lines, and return what stands for each in the legend."""
    floor, handles = _floor(panel, chart.y), {}
    for index, line in enumerate(panel.lines):
        style = styles[line.heading.variant]
        top = panel.ceiling * (1 if chart.kind is Kind.JAGGED else 100)
        y, is_point = line.y.clip(floor, top), ~np.isnan(line.y)
        x = line.x + chart.x.has_names * 0.5 * ((index + 0.5) / len(panel.lines) - 0.5)
        if chart.kind is Kind.POINTS:
            handles[line.heading.variant] = _draw_points(axes, chart, line, x, y, style)
        else:
            every = (0.04 + 0.2 * index / len(panel.lines), 0.2)  # so that markers do not pile up
            own = style | _curve_style(chart, y[is_point], every)
            (handles[line.heading.variant],) = axes.plot(x[is_point], y[is_point], **own)
        if chart.kind is Kind.JAGGED:
            for marker, beyond in (("v", line.y < panel.floor), ("^", line.y > panel.ceiling)):
                if beyond.any():
                    axes.plot(x[beyond], y[beyond], marker, color="black", clip_on=False)
        if line.low is not None and line.high is not None:
            low, high = line.low.clip(floor, top), line.high.clip(floor, top)
            if chart.kind is Kind.POINTS and not line.is_level:
                axes.vlines(x, low, high, color=style["color"], linewidth=0.6)
            elif len(chart.legend) <= MOST_BANDS:
                axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
        for at, marks in line.marks.items():
            is_within = y[at] <= panel.ceiling  # else it has no value to stand beside
            axes.annotate(
                marks,
                (x[at], y[at] if is_within else 0.92),
                (2 + (0 if is_within else 5 * index), 2),
                ("data", "data" if is_within else "axes fraction"),
                "offset points",
                color=style["color"],
                annotation_clip=False,
                in_layout=False,
            )
    for level in panel.guides:
        axes.axhline(level, **GUIDE)
    return handles


def _floor(panel: Panel, axis: Axis) -> float:
    """Return where low values are drawn. On a logarithmic axis, 0 stands just below the rest."""
    if axis.scale != "log" or panel.floor > 0:
        return panel.floor
    rows = [row for line in panel.lines for row in (line.y, line.low) if row is not None]
    return min((row[row > 0].min() for row in rows if (row > 0).any()), default=3) / 3


def _draw_points(
    axes: Axes, chart: Chart, line: Line, x: Vector, y: Vector, style: Style
) -> Line2D:
    shown = dict(style)
    if line.is_level and len(x) > 1:
        shown["marker"] = ""
    elif chart.x.has_names or line.fitted is not None:
        shown["linestyle"] = ""
    [points] = axes.plot(x, y, **shown)
    if line.fitted is None:
        return points
    axes.plot(x, line.fitted, color=style["color"], linestyle=style["linestyle"])
    return Line2D([], [], **style)


def _curve_style(chart: Chart, y: Vector, every: tuple[float, float]) -> Style:
    """Adapt a line's look. One that swings often and widely is thin, and underneath."""
    logs = np.log(y[y > 0])
    turns = np.count_nonzero(np.diff(np.diff(logs) > 0))
    is_jagged = turns > MOST_TURNS and abs(np.diff(logs)).sum() > 5 * np.ptp(logs)
    style: Style = {"drawstyle": "steps-post" if chart.kind is Kind.STAIRS else "default"}
    if not (is_jagged or chart.kind is Kind.JAGGED):
        return style | {"markevery": every}
    style |= {
        "linewidth": 0.5,
        "markevery": tuple(max(1, round(share * len(y))) for share in every),
    }
    if chart.kind is not Kind.JAGGED:
        return style | {"zorder": 1.9}
    style |= {"linestyle": "-", "zorder": 2 + 1 / (len(y) + 1)}  # a shorter one lies on top
    return style | ({"marker": ""} if max(len(panel.lines) for panel in chart.panels) == 1 else {})


def _finish_x(axes: Axes, chart: Chart, panels: list[Panel], width: float) -> None:
    axis, room = chart.x, min(7, max(3, letters_in(width) // 9))
    if axis.has_names:
        names = [value_text(value) for value in axis.values]
        is_tight = len(names) * (max(map(len, names)) + 2) > letters_in(width - 0.6)
        axes.set_xticks(range(len(names)), [typeset(name, 0.3) for name in names])
        axes.set_xlim(-0.5, len(names) - 0.5)
        for own in axes.figure.axes:
            own.tick_params("x", labelrotation=90 * is_tight)
        return
    if chart.kind is not Kind.POINTS:
        has_bands = len(chart.legend) <= MOST_BANDS
        drawn = [n.x if has_bands else n.x[~np.isnan(n.y)] for p in panels for n in p.lines]
        first = min((x[x > 0][0] for x in drawn if (x > 0).any()), default=1)
        last = max(first, *(x.max(initial=0) for x in drawn))
        axes.set_xlim(first if axis.scale == "log" else 0, 1.03 * last)
    if axis.scale == "symlog":  # 0 stands a decade below the least of the other values
        axes.set_xscale("symlog", linthresh=min(filter(None, axis.numbers)))
    axes.set_xlim(*axis.limits)
    are_few = 1 < len(axis.values) <= room and axis.limits == (None, None)
    if axis.scale == "symlog" or (axis.scale == "log" and are_few):
        ticks = axis.numbers[:: math.ceil(len(axis.numbers) / room)]
        are_powers = all(math.log10(value) % 1 == 0 for value in filter(None, ticks))
        set_log_ticks(axes.xaxis, ticks, plain_below=1e3 if are_powers else 1e5)
    else:
        _ticks(axes.xaxis, axis, room)


def _finish_y(axes: Axes, axis: Axis, panel: Panel, room: int) -> None:
    if axes.dataLim.y1 > panel.ceiling:
        lowest = axes.dataLim.y0
        axes.set_ylim(lowest / 2 if axis.scale == "log" else min(0, lowest), panel.ceiling)
    if axis.scale == "log" and not panel.guides and any((n.y <= 0).any() for n in panel.lines):
        axes.set_ylim(bottom=_floor(panel, axis))
    axes.set_ylim(*axis.limits)
    _ticks(axes.yaxis, axis, room)
    if not axis.is_shared and all(np.isnan(line.y).all() for line in panel.lines):
        axes.set_yticks([])


def _ticks(ruler: Ruler, axis: Axis, room: int) -> None:
    low, high = sorted(ruler.get_view_interval())
    if axis.scale == "log":
        is_plain = low >= 0.1 and high < (1e5 if axis.is_count else 300 * low)
        (plain_log_ticks if is_plain else power_ticks)(ruler, room)
    else:
        whole = axis.is_count or (
            bool(axis.values) and all(isinstance(v, int) for v in axis.values)
        )
        ruler.set_major_locator(MaxNLocator(room - 1, steps=[1, 2, 5, 10], integer=whole))
        if 1e3 <= high < 1e7:
            ruler.set_major_formatter("{x:,.10g}")


def _add_labels(figure: Figure, chart: Chart, house: HouseStyle) -> None:
    x_label, y_label = axis_label(chart.x.label, 0.7), axis_label(chart.y.label, 0.6)
    if len(chart.panels) == 1:
        title = chart.title or (chart.panels[0].heading.label if house.titles else "")
        figure.axes[0].set(xlabel=x_label, ylabel=y_label, title=typeset(title, share=0.65))
        return
    columns = figure.axes[0].get_gridspec().ncols  # type: ignore[union-attr]
    if len(chart.panels) > columns:
        figure.supylabel(y_label)
    else:
        figure.axes[0].set_ylabel(y_label)
    bottom, own_label = figure.axes[-columns:], axis_label(chart.x.label, 0.85 / columns)
    if "\n" in own_label and len(chart.panels) % columns == 0:  # one label serves the whole row
        bottom[(columns - 1) // 2].set_xlabel(x_label, x=0.5 if columns % 2 else 1.05)
    else:
        for axes in bottom:  # and not the figure, whose foot the legend takes
            axes.set_xlabel(own_label)
    if chart.title:
        figure.suptitle(typeset(chart.title), fontsize=house.font_size)


def _add_legend(figure: Figure, chart: Chart, handles: Mapping[Variant, Line2D]) -> None:
    lines, labels = [], []
    for heading in (heading for heading in chart.legend if heading.variant in handles):
        remarks = [
            next((line.remark for line in panel.lines if line.heading == heading), "")
            for panel in chart.panels
        ]
        label = heading.label
        if len(set(remarks)) == 1 and remarks[0]:
            label += f" ({remarks[0]})"
        elif any(remarks) and len(remarks) <= MOST_REMARKS:
            label += f" ({' | '.join(_without_repeated_words(remarks))})"
        if label and label not in (panel.heading.label for panel in chart.panels):
            lines.append(handles[heading.variant])
            labels.append(label)
    notes = _mark_notes(chart)
    if lines or notes:
        blanks = [Line2D([], [], linestyle="") for _ in notes]
        place_legend(figure, lines + blanks, labels + notes, is_beside=len(chart.panels) == 1)


def _without_repeated_words(remarks: list[str]) -> list[str]:
    """Shorten "step = 1", "step = 2" to "step = 1", "2"."""
    first = next(filter(None, remarks))
    lead = first.partition(" = ")[0] + " = " if " = " in first else "slope "
    return [(r if r is first else r.removeprefix(lead)) or DASH for r in remarks]


def _mark_notes(chart: Chart) -> list[str]:
    marks = "".join(
        m for panel in chart.panels for line in panel.lines for m in line.marks.values()
    )
    notes = {
        UNSOLVED: f"Some starts {chart.fell_short}",
        APART: "At a higher minimum",
        CAVEAT: "Ended with a caveat",
    }
    return [f"{mark} {note}" for mark, note in notes.items() if mark in marks]
