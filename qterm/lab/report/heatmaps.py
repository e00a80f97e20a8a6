"""The cost, or f − f* under a budget, as a function of two swept settings."""

import math
from itertools import combinations

import numpy as np
from matplotlib import rcParams
from matplotlib.colors import LogNorm
from numpy.typing import NDArray

from qterm.lab.analysis.pivot import METHOD, PROBLEM, PROBLEM_NAME, Pivot, Setting, swept_settings
from qterm.lab.analysis.ranking import mean_score
from qterm.lab.analysis.results import Results, in_order
from qterm.lab.analysis.style import HouseStyle
from qterm.lab.analysis.wording import (
    LEAST_F_NOTE,
    UNSOLVED,
    file_name,
    scientific,
    significant,
    symbol,
    value_text,
)
from qterm.lab.report.document import Plot
from qterm.lab.report.plotting import (
    figure_size,
    letters_in,
    new_figure,
    plain_log_ticks,
    power_ticks,
    typeset,
)
from qterm.support.parameters import Value

MOST_MAPS = 6
MOST_TICKS = 12


def heat_maps(results: Results, every: bool, style: HouseStyle) -> list[Plot]:
    families = dict.fromkeys(method.family for method in results.methods)
    parts = [results.where(lambda method, _: method.family == family) for family in families]  # noqa: B023
    are_few = every or len(parts) <= MOST_MAPS // 2
    wanted = [(part, pair) for part in parts for pair in _setting_pairs(part, are_few)]
    plots, taken = [], set[str]()
    for part, (across, up) in wanted if every else wanted[:MOST_MAPS]:
        xs, ys, values = _tiles(part, across, up)
        if min(values.shape) > 1 and np.isfinite(values).any():
            name = file_name(["heatmap", part.methods[0].name, across.name, up.name], taken)
            plots.append(_heat_map(name, part, (across, up), xs, ys, values, style))
    return plots


def _setting_pairs(part: Results, are_few: bool) -> list[tuple[Setting, Setting]]:
    swept = swept_settings(part)
    own = [
        s
        for s in swept
        if len({dict(m.swept).get(s.name) for m in part.methods}) > 1 and s.is_methods
    ]
    if len(own) > 1:
        return list(combinations(own, 2))
    others = [setting for setting in swept if not setting.is_methods]
    others += [PROBLEM_NAME] if own and len({case.name for case in part.cases}) > 1 else []
    return list(combinations(own + others, 2))[:1] if own or are_few else []


def _tiles(
    part: Results, across: Setting, up: Setting
) -> tuple[list[Value], list[Value], NDArray[np.float64]]:
    """Return values[y, x], infinite where a start failed and NaN where a job is lacking."""
    pivot = Pivot(part, [up], [], x=across, pool=[METHOD, PROBLEM])
    cells = {(x, up.of(places[0])): places for (_, _, x), places in pivot.cells.items()}
    cells = {at: places for at, places in cells.items() if None not in at}
    xs, ys = in_order(x for x, _ in cells), in_order(y for _, y in cells)
    values = np.full((len(ys), len(xs)), np.nan)
    for (x, y), places in cells.items():
        samples = [place.sample for place in places]
        if not pivot.lacks_a_problem(places):
            score = mean_score(samples, part.measure)
            values[ys.index(y), xs.index(x)] = (
                score if all(s.complete for s in samples) else math.inf
            )
    return xs, ys, values


def _heat_map(
    name: str,
    part: Results,
    settings: tuple[Setting, Setting],
    xs: list[Value],
    ys: list[Value],
    values: NDArray[np.float64],
    style: HouseStyle,
) -> Plot:
    measure, label = part.measure, part.methods[0].family.label
    namesakes = settings[0].name == settings[1].name
    across, up = (s.key if namesakes and s.is_methods else symbol(s.name) for s in settings)
    figure = new_figure(min(4.6, 1.4 + 0.3 * len(ys)))
    axes = figure.add_subplot(xlabel=typeset(across), ylabel=typeset(up))
    axes.set_title(typeset(label, share=0.65) if style.titles else "")
    most_across = min(MOST_TICKS, letters_in(figure_size()[0] - 1.2) // 6 or 1)
    solved = np.ma.masked_invalid(values)
    most = min(solved.max(), 1e4 * np.ma.median(solved))  # one that diverged takes no colours
    norm = LogNorm(solved.min(), max(most, 1.01 * solved.min()))
    image = axes.imshow(solved, origin="lower", aspect="auto", cmap="viridis_r", norm=norm)
    scale = figure.colorbar(image, label=measure.heading).ax.yaxis
    (plain_log_ticks if measure.is_cost else power_ticks)(scale)
    axes.grid(False)
    for axis, ticks, most in ((axes.xaxis, xs, most_across), (axes.yaxis, ys, MOST_TICKS)):
        places = range(0, len(ticks), math.ceil(len(ticks) / most))
        axis.set_ticks(places, [typeset(value_text(ticks[place]), 0.25) for place in places])
    roomy = len(xs) <= most_across and len(ys) <= 2 * MOST_TICKS
    for (row, column), value in np.ndenumerate(values):
        if math.isinf(value):
            axes.text(column, row, UNSOLVED, ha="center", va="center", in_layout=False)
        elif roomy and not math.isnan(value):
            ring = {"boxstyle": "round", "fill": False, "linewidth": 0.6}
            axes.text(
                column,
                row,
                significant(value) if measure.is_cost else scientific(value, 1),
                ha="center",
                va="center",
                size=rcParams["xtick.labelsize"],
                color="white" if norm(value) > 0.45 else "black",
                bbox=ring if value == solved.min() else None,
            )
    notes = {
        f"{UNSOLVED} Some starts {part.goal.fell_short}.": np.isinf(values).any(),
        "No tile is below the rounding of f.": not measure.is_cost,
        LEAST_F_NOTE: part.uses_least_f,
        "A tile is blank unless all its jobs ran.": np.isnan(values).any(),
    }
    caption = (
        f"Mean {measure.noun} of {label} against {across} and {up}, as a geometric mean over "
        "whatever else was swept."
    )
    return Plot(
        name, " ".join([caption, *(note for note, holds in notes.items() if holds)]), figure
    )
