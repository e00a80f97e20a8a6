"""The histories of solves, as the report's plots and the UI's charts both draw them."""

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np

from qterm.lab.analysis.samples import instance_keys
from qterm.lab.model.measures import F0, F_GAP, ITERATIONS, LEAST_F, MATVECS, SECONDS, Measure
from qterm.lab.model.records import Curve, Outcome, Run
from qterm.support.arrays import Vector


def least_so_far(values: Vector) -> Vector:
    return np.fmin.accumulate(values)


def over_first(values: Vector) -> Vector:
    """A solve that starts at a solution, or at no number, stays at 1."""
    return values / values[0] if 0 < values[0] < math.inf else np.ones(len(values))


def held(spent: Vector, values: Vector, budgets: Vector) -> Vector:
    """The value of the last iterate that each budget pays for. A solve that has ended keeps its."""
    return values[np.searchsorted(spent[1:], budgets, side="right")]


def needs_log_axis(ends: Collection[float]) -> bool:
    """On a linear axis one slow method would press all the others against the edge."""
    return bool(max(ends) > 12 * np.median(list(ends)) or max(ends) > 40 * min(ends))


def spent(curve: Curve, outcome: Outcome, measure: Measure) -> Vector:
    """What each iterate had cost. A rule on Ax = b records only totals, which are spread evenly."""
    count = len(curve.gradient_norms)
    if measure is ITERATIONS:
        return np.arange(count, dtype=float)
    recorded, total = (
        (curve.seconds, SECONDS) if measure is SECONDS else (curve.evaluations, MATVECS)
    )
    if recorded is not None:
        return recorded
    return np.linspace(total.of(outcome) / count, total.of(outcome), count)


def _has_bare_f(run: Run, curve: Curve, outcome: Outcome) -> bool:
    """Whether the curve holds f, as f* is not known. Before 0.3 it always held f − f*."""
    if curve.f is None or (F_GAP.key in outcome.values and LEAST_F not in outcome.values):
        return False
    return run.config.is_budget or (run.config.stop != "f" and curve.f[0] == outcome.values.get(F0))


def less_least_f(
    runs: Sequence[Run], curves: Sequence[list[Curve]]
) -> tuple[list[list[Curve]], bool]:
    """The runs' curves with f − f* for a bare f, and whether there was one.

    The least f at any iterate on that instance stands in for f*.
    """
    least = defaultdict[Hashable, float](lambda: math.inf)
    bare = []
    for number, (run, keys) in enumerate(zip(runs, instance_keys(runs), strict=True)):
        solves = zip(curves[number], run.starts, keys, strict=False)
        for index, (curve, start, key) in enumerate(solves):
            if curve.f is not None and _has_bare_f(run, curve, start):
                own = curve.f[np.isfinite(curve.f)].min(initial=math.inf)
                least[key] = min(least[key], own, start.values.get(LEAST_F, math.inf))
                bare.append((number, index, key, curve.f))
    found = [list(own) for own in curves]
    for number, index, key, f in bare:
        found[number][index] = replace(found[number][index], f=f - least[key])
    return found, bool(bare)
