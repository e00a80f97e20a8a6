"""Plots of one tuning study."""

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from qterm.lab.analysis.penalties import penalised
from qterm.lab.analysis.results import in_order
from qterm.lab.analysis.study import Study, Trial, TrialState, best_of, is_ranked
from qterm.lab.analysis.trial_scale import TrialScale, scale_of
from qterm.lab.analysis.wording import symbol, value_text
from qterm.lab.report.document import Plot
from qterm.lab.report.plotting import (
    WIDE,
    Style,
    figure_size,
    new_figure,
    plain_log_ticks,
    power_ticks,
    typeset,
)
from qterm.support.parameters import Value

MOST_MAPS = 3
_FAR = 1e100  # Matplotlib's axes overflow on a solve that diverged
RINGS = {"default": ("s", 9), "best": ("o", 10)}


def history_plot(study: Study, name: str, style: Style) -> Plot:
    figure = new_figure()
    axes = figure.add_subplot(xlabel="Trial")
    scale, numbers = scale_of(study), [trial.number for trial in study.trials]
    leaders = (best_of(study.trials[:end], study.objective) for end in range(1, len(numbers) + 1))
    heights = [_height(scale, leader) if leader else math.nan for leader in leaders]
    axes.step(numbers, heights, "0.3", where="post", label="best so far")
    _scatter(axes, study, style, lambda trial: trial.number)
    axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10], integer=True))
    _finish([axes], study)
    caption = f"The objective of {study.label}, trial by trial.{_scale_note(scale)}"
    return Plot(f"{name}-history", caption, figure)


def slice_plot(study: Study, name: str, style: Style) -> Plot:
    columns = min(len(study.space), 3 if figure_size()[0] >= WIDE else 1)
    rows = math.ceil(len(study.space) / columns)
    figure = new_figure(0.7 + (2.2 if columns > 1 else 1.5) * rows)
    panels: list[Axes] = []
    for index, key in enumerate(study.space, 1):
        axes = figure.add_subplot(rows, columns, index, sharey=panels[0] if panels else None)
        axes.tick_params(labelleft=index % columns == 1 % columns)
        _scatter(axes, study, style, _placing(study, key))
        _parameter_axis(axes, axes.xaxis, study, key)
        panels.append(axes)
    _finish(panels, study)
    caption = (
        f"The objective of {study.label} against each parameter.{_scale_note(scale_of(study))}"
    )
    return Plot(f"{name}-parameters", caption, figure)


def map_plots(study: Study, name: str) -> list[Plot]:
    pairs = list(combinations(study.space, 2))[:MOST_MAPS]
    return [_map(study, f"{name}-map{number}", *pair) for number, pair in enumerate(pairs, 1)]


def validation_plot(study: Study, name: str, style: Style) -> Plot | None:
    assert study.validation
    pairs = [
        pair
        for default, best in zip(study.validation.default, study.validation.best, strict=True)
        for pair in zip(*(penalised(run, study.objective) for run in (default, best)), strict=False)
    ]
    if not pairs:
        return None
    pairs = np.clip(pairs, -_FAR, _FAR).tolist()
    figure = new_figure()
    scale, ends = "linear" if is_ranked(study.objective) else "log", [np.min(pairs), np.max(pairs)]
    axes = figure.add_subplot(xscale=scale, yscale=scale, box_aspect=1)
    axes.set(xlabel=f"Default parameters ({study.objective.noun})", ylabel="Best parameters")
    axes.plot(ends, ends, color="0.4", linewidth=0.8)
    defaults, bests = zip(*pairs, strict=True)
    axes.plot(defaults, bests, style["marker"], color=style["color"], markersize=3, alpha=0.7)
    for axis in (axes.xaxis, axes.yaxis) if scale == "log" else ():
        _objective_ticks(axis, study, room=5)
    caption = f"{study.label} on {study.unseen}, one mark each. Below the line, tuning wins."
    return Plot(f"{name}-validation", caption, figure)


def _map(study: Study, name: str, across: str, up: str) -> Plot:
    figure = new_figure()
    axes = figure.add_subplot()
    x, y = _placing(study, across), _placing(study, up)
    complete = [trial for trial in study.trials if trial.state is TrialState.COMPLETE]
    complete.sort(key=lambda trial: -(trial.value or 0.0))  # where trials coincide, the best shows
    scale = scale_of(study)
    values = [_height(scale, trial) for trial in complete]
    norm = LogNorm(min(values), max(*values, 1.01 * min(values)))
    looks: Style = {"cmap": "viridis_r", "norm": norm, "edgecolors": "0.3", "linewidths": 0.4}
    dots = axes.scatter([*map(x, complete)], [*map(y, complete)], 40, values, **looks)
    for state, marker, label in (
        (TrialState.CUT, "^", "cut short"),
        (TrialState.FAILED, "x", "failed"),
    ):
        if trials := [trial for trial in study.trials if trial.state == state]:
            places = [*map(x, trials)], [*map(y, trials)]
            axes.plot(*places, marker, color="0.3", fillstyle="none", label=label)
    _rings(axes, study, x, y, grow=2)
    _parameter_axis(axes, axes.xaxis, study, across)
    _parameter_axis(axes, axes.yaxis, study, up)
    beyond = "max" if scale.ceiling < math.inf else "neither"
    _objective_ticks(figure.colorbar(dots, label=_heading(study), extend=beyond).ax.yaxis, study)
    _legend(axes)
    caption = f"The objective of {study.label} over {symbol(across)} and {symbol(up)}."
    return Plot(name, caption, figure)


def _scatter(axes: Axes, study: Study, style: Style, x: Callable[[Trial], float]) -> None:
    kinds: dict[TrialState, Style] = {
        TrialState.COMPLETE: {"marker": style["marker"], "color": style["color"], "label": "trial"},
        TrialState.CUT: {
            "marker": "^",
            "color": "0.3",
            "fillstyle": "none",
            "label": "cut short (at least)",
        },
    }
    scale = scale_of(study)
    height = partial(_height, scale)
    if scale.ceiling < math.inf:
        axes.axhline(scale.ceiling, color="0.6", linewidth=0.6, linestyle=":")
    for state, looks in kinds.items():
        if trials := [trial for trial in study.trials if trial.state == state]:
            values = [*map(height, trials)]
            axes.plot([*map(x, trials)], values, linestyle="", markersize=4, **looks)
    if failed := [x(trial) for trial in study.trials if trial.state is TrialState.FAILED]:
        at_top = axes.get_xaxis_transform()
        axes.plot(failed, [0.98] * len(failed), "x", color="0.3", transform=at_top, label="failed")
    _rings(axes, study, x, height)


def _rings(
    axes: Axes,
    study: Study,
    x: Callable[[Trial], float],
    y: Callable[[Trial], float],
    grow: int = 0,
) -> None:
    default = next((trial for trial in study.trials if trial.number == 0), None)
    for (label, (marker, size)), trial in zip(RINGS.items(), (default, study.best), strict=True):
        if trial and not math.isnan(y(trial)):
            axes.plot(
                x(trial),
                y(trial),
                f"k{marker}",
                fillstyle="none",
                markersize=size + grow,
                label=label,
            )


def _finish(panels: list[Axes], study: Study) -> None:
    panels[0].set(yscale="log", ylabel=_heading(study))
    _objective_ticks(panels[0].yaxis, study)
    _legend(panels[0])


def _height(scale: TrialScale, trial: Trial) -> float:
    return math.nan if trial.value is None else min(scale.height(trial.value), _FAR)


def _heading(study: Study) -> str:
    return study.objective.heading + " above the least trial's" * is_ranked(study.objective)


def _scale_note(scale: TrialScale) -> str:
    note = " Trials on the dotted line are far worse still." if scale.ceiling < math.inf else ""
    return note + ("" if scale.origin is None else " The least is drawn just below the next.")


def _objective_ticks(axis: Axis, study: Study, room: int = 8) -> None:
    (plain_log_ticks if study.objective.is_cost else power_ticks)(axis, room)


def _legend(axes: Axes) -> None:
    entries = axes.get_legend_handles_labels()
    columns = 6 if figure_size()[0] >= WIDE else 2
    axes.figure.legend(*entries, loc="outside upper center", ncols=columns, handlelength=1.5)


def _choices(study: Study, key: str) -> list[Value]:
    """Return the values of a listed parameter, which are set at equal steps. A range has none."""
    values = study.space[key].values
    tried = [trial.parameters[key] for trial in study.trials]
    return in_order([*values, *tried]) if values else []


def _placing(study: Study, key: str) -> Callable[[Trial], float]:
    choices = _choices(study, key)

    def place(trial: Trial) -> float:
        value = trial.parameters[key]  # a default of None or 1/L has no place on a range
        if choices:
            return choices.index(value)
        return value if isinstance(value, int | float) else math.nan

    return place


def _parameter_axis(axes: Axes, axis: Axis, study: Study, key: str) -> None:
    dimension = study.space[key]
    axis.set_label_text(typeset(symbol(key)))
    if choices := _choices(study, key):
        axis.set_ticks(range(len(choices)), [typeset(value_text(value)) for value in choices])
        (axes.set_xlim if axis is axes.xaxis else axes.set_ylim)(-0.5, len(choices) - 0.5)
    elif dimension.log:
        (axes.set_xscale if axis is axes.xaxis else axes.set_yscale)("log")
        power_ticks(axis, room=5)
    elif dimension.whole:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
