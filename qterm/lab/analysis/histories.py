"""The histories of solves, as the report's plots and the UI's charts both draw them."""

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qterm.lab.analysis.samples import instance_keys
from qterm.lab.model.goals import BUDGET
from qterm.lab.model.measures import (
    EVALUATIONS,
    F_GAP,
    ITERATIONS,
    LEAST_F,
    MATVECS,
    MEASURES,
    Measure,
)
from qterm.lab.model.records import Curve, Outcome, Run
from qterm.support.arrays import Vector

History = tuple[Vector, Vector]  # of one solve: what each iterate had cost, and its value

STRIPS = 400  # across a plot; a long curve keeps its least and its greatest value in each


def least_so_far(values: Vector) -> Vector:
    return np.fmin.accumulate(values)


def over_first(values: Vector) -> Vector:
    """Divide by the first value. A solve that starts at a solution, or at no number, stays at 1."""
    return values / values[0] if 0 < values[0] < math.inf else np.ones(len(values))


def held(spent: Vector, values: Vector, budgets: Vector) -> Vector:
    """Return the value of the last iterate that each budget pays for, even beyond the end."""
    return values[np.searchsorted(spent[1:], budgets, side="right")]


def needs_log_axis(ends: Collection[float]) -> bool:
    """Tell whether one slow method would press the others against the edge of a linear axis."""
    return bool(max(ends) > 12 * np.median(list(ends)) or max(ends) > 40 * min(ends))


def peaks(values: Vector, logarithmic: bool = False) -> NDArray[np.int64]:
    """Return the steps that give a curve its outline: its ends, and the extremes of each strip."""
    if len(values) <= 2 * STRIPS:
        return np.arange(len(values))
    spacing = np.geomspace if logarithmic else np.linspace
    edges = np.unique(spacing(1, len(values), STRIPS).round().astype(np.int64))
    strips = list(zip(edges, np.split(values, edges)[1:-1], strict=False))
    extremes = [first + at for first, strip in strips for at in (strip.argmin(), strip.argmax())]
    return np.unique([0, *extremes, len(values) - 1])


def spent(curve: Curve, outcome: Outcome, cost: Measure) -> Vector:
    """Return what each iterate had cost. Where only a total was recorded, it is spread evenly."""
    count, total = len(curve.gradient_norms), cost.of(outcome)
    if cost is ITERATIONS:
        return np.arange(count, dtype=float)
    if cost.terms:
        return np.sum([w * spent(curve, outcome, MEASURES[key]) for w, key in cost.terms], axis=0)
    if cost.key in curve.counts:
        return curve.counts[cost.key]
    recorded = curve.seconds if cost.is_time else curve.evaluations
    if recorded is not None and total:  # a count is left out where it equals the evaluations
        return recorded
    total = MATVECS.of(outcome) if math.isnan(total) else total
    return np.linspace(total / count, total, count)


def _has_bare_f(run: Run, outcome: Outcome) -> bool:
    """Tell whether a curve holds f itself, as f* is not known."""
    is_known = F_GAP.key in outcome.values and LEAST_F not in outcome.values
    return not is_known and (run.config.goal is BUDGET or EVALUATIONS.key in outcome.values)


def less_least_f(
    runs: Sequence[Run], curves: Sequence[list[Curve]]
) -> tuple[list[list[Curve]], bool]:
    """Return the runs' curves with f − f* for a bare f, and whether there was one.

    The least f at any iterate on that instance stands in for f*.
    """
    least = defaultdict[Hashable, float](lambda: math.inf)
    bare = []
    for number, (run, keys) in enumerate(zip(runs, instance_keys(runs), strict=True)):
        solves = zip(curves[number], run.starts, keys, strict=False)
        for index, (curve, start, key) in enumerate(solves):
            if curve.f is not None and _has_bare_f(run, start):
                own = curve.f[np.isfinite(curve.f)].min(initial=math.inf)
                least[key] = min(least[key], own, start.values.get(LEAST_F, math.inf))
                bare.append((number, index, key, curve.f))
    found = [list(own) for own in curves]
    for number, index, key, f in bare:
        found[number][index] = replace(found[number][index], f=f - least[key])
    return found, bool(bare)
