"""The loop that every method and every kernel shares.

A lane is the place of one start in the kernel's vectors: there is one, or eight in lockstep. The
loop runs until some lane has an event, which is rare and is left to Python (`attempt.py`). The same
source runs compiled, and from Python around an operator or a rule that cannot be compiled.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qterm.quadratic.kernels.format import Kernel
from qterm.quadratic.kernels.passes import ALPHA, MOMENTS, MOMENTUM, NORM_SQUARED, PSI_MOMENTS
from qterm.quadratic.kernels.simd import WIDTH, load, splat, store, total
from qterm.quadratic.readings import Reader
from qterm.rule.callee import Callee
from qterm.rule.step import Moments
from qterm.support.arrays import Records, Vector, record_dtype
from qterm.support.jit import compiled, inner

# What a lane is doing. Everything above RUNNING is an event.
IDLE, RUNNING, AT_AIM, AT_LIMIT, OVERFLOW, NO_CURVATURE, BAD_STEP = range(7)
OUT_OF_TIME, OUT_OF_MEMORY = 7, 8  # which the driver sets, between calls of the loop
_EMPTY, _HAS_EVENT = -1, -2  # why a lane needs no stepsize
_LEAST_SPIKE = 100.0  # a smaller rise of ‖g‖ spoils no later iterate


@dataclass(kw_only=True)
class Lane:
    """What the loop knows of one start. It runs on records with these fields."""

    state: int = RUNNING
    k: int = -1  # the index of the current gradient
    limit: int  # the last k allowed
    aim: float  # ‖g‖ this small claims convergence
    reading: float = math.inf  # what the solve stops on, if that is not ‖g‖
    reading_aim: float = 0.0
    ceiling: float  # ‖g‖ this large means divergence
    has_psi: bool
    may_stall: bool  # whether a long lack of progress counts as reaching the aim
    spike_noise: float  # the share of a spike that may stay in g as rounding errors
    peak: float = 0.0  # the largest ‖g‖ so far
    halved_to: float = math.inf  # ‖g‖ and k when ‖g‖ had last halved
    halved_at: int = 0
    # x is kept at each halving. A spike can spoil the later ones, so one from before stays too.
    kept_in: int = 1  # or 2: the row of `points` for the latest
    rise: float = 0.0  # the largest ‖g‖ since it last halved
    worst_spike: float = _LEAST_SPIKE  # the largest ratio of a rise to the ‖g‖ before it
    before_spike: int = 0  # the k of the x in the other row


LANE = record_dtype(Lane)


class Buffers(NamedTuple):
    """The arrays that the loop and the kernel share."""

    steps: Vector  # each lane's stepsize and momentum
    sums: Vector  # a row for each chunk
    points: Vector  # rows for the kernel's x, and for the two earlier ones that each lane keeps


def iterate(
    kernel: Kernel,
    rule: Callee,
    lanes: Records,
    trace: Records,
    buffers: Buffers,
    reader: Reader | None,
    count: int,
) -> None:
    """Run `count` iterations, or fewer if a lane has an event. The trace must have the room."""
    steps, sums, points = buffers
    for _ in range(count):
        kernel.advance(steps, sums)
        if reader is not None:  # decided when the loop is compiled
            reader.read(lanes, RUNNING)
        event = False
        for j in range(len(lanes)):
            k = observe(lanes, trace, sums, points, j)
            if k >= 0:
                event |= not accept(lanes, trace, steps, j, rule.stepsize(trace, j, k))
            else:
                event |= k == _HAS_EVENT
        if event:
            return


@compiled
def observe(lanes: Records, trace: Records, sums: Vector, points: Vector, j: int) -> int:
    """Record lane j's new gradient. Return its index if the lane needs a stepsize."""
    lane, lockstep = lanes[j], len(lanes) > 1
    if lane.state != RUNNING:
        return _EMPTY
    lane.k += 1
    now = trace[j, lane.k]
    now.k, now.norm = lane.k, math.sqrt(_sum(sums, NORM_SQUARED, j, lockstep))
    _record_moments(now, sums, MOMENTS, j, lockstep)
    _record_moments(now.psi, sums, PSI_MOMENTS if lane.has_psi else MOMENTS, j, lockstep)
    now.sd, now.mg = now.c0 / now.c1, now.c1 / now.c2
    now.alpha, now.momentum, now.fell_back = math.nan, 0.0, False
    if lane.k == 0:
        now.bb1 = now.bb2 = now.rho = math.nan
    else:
        last = trace[j, lane.k - 1]
        now.bb1, now.bb2, now.rho = last.sd, last.mg, last.mg / last.sd
        if last.momentum == 0:
            _complete_moments(last, now, last.alpha)
            _complete_moments(last.psi, now.psi, last.alpha)

    if now.norm <= lane.aim or _has_stalled(lane, now.norm):
        lane.state = AT_AIM
    elif not (now.norm < lane.ceiling and abs(now.c0 + now.c1 + now.c2) < math.inf):
        lane.state = OVERFLOW
    elif lane.reading <= lane.reading_aim:
        lane.state = AT_AIM
    elif now.c0 <= 0 or now.c1 <= 0:
        lane.state = NO_CURVATURE
    elif lane.k == lane.limit:
        lane.state = AT_LIMIT
    if lane.halved_at == lane.k and lane.k > 0:
        copy_lane(points[0], points[lane.kept_in], j, lockstep)
    return lane.k if lane.state == RUNNING else _HAS_EVENT


@compiled
def accept(lanes: Records, trace: Records, steps: Vector, j: int, alpha: float) -> bool:
    """Hand the rule's stepsize to the kernel, if it can be taken."""
    now = trace[j, lanes[j].k]
    now.alpha = alpha
    if now.k == 0:
        now.momentum = 0.0  # there is no last direction
    if not (0 < alpha < math.inf and abs(now.momentum) < math.inf):
        lanes[j].state = BAD_STEP
        return False
    if len(lanes) > 1:
        steps[ALPHA + j], steps[MOMENTUM + j] = alpha, now.momentum
    else:
        store(steps, ALPHA, splat(alpha))
        store(steps, MOMENTUM, splat(now.momentum))
    return True


@inner
def copy_lane(x: Vector, kept: Vector, j: int, lockstep: bool) -> None:
    for i in range(0, len(x), WIDTH):
        if lockstep:
            kept[i + j] = x[i + j]
        else:
            store(kept, i, load(x, i))


@inner
def _has_stalled(lane: Lane, norm: float) -> bool:
    lane.peak, lane.rise = max(lane.peak, norm), max(lane.rise, norm)
    if norm <= lane.halved_to / 2:
        if lane.rise > lane.worst_spike * lane.halved_to:
            lane.worst_spike, lane.before_spike = lane.rise / lane.halved_to, lane.halved_at
            lane.kept_in = 3 - lane.kept_in
        lane.halved_to, lane.halved_at, lane.rise = norm, lane.k, 0.0
    # A spike leaves rounding errors in g, and no step removes their part in A's null space.
    if not (lane.may_stall or lane.halved_to < lane.spike_noise * lane.peak):
        return False
    patience = 2 * lane.halved_at + 1000
    on_spike = norm > 10 * lane.halved_to  # a poor place to stop, so wait for it to pass
    return bool(lane.k > (2 * patience if on_spike else patience))


@inner
def _sum(sums: Vector, at: int, j: int, lockstep: bool) -> float:
    value = 0.0
    for chunk in range(len(sums)):
        value += sums[chunk, at + j] if lockstep else total(load(sums[chunk], at))
    return value


@inner
def _record_moments(moments: Moments[float], sums: Vector, at: int, j: int, lockstep: bool) -> None:
    moments.c0 = _sum(sums, at, j, lockstep)
    moments.c1 = _sum(sums, at + WIDTH, j, lockstep)
    moments.c2 = _sum(sums, at + 2 * WIDTH, j, lockstep)
    moments.c3 = moments.c4 = math.nan


@inner
def _complete_moments(last: Moments[float], now: Moments[float], a: float) -> None:
    """Find c3 and c4 from g = (I − aA) g_last. The paper misprints the stepsize in c4."""
    last.c3 = (now.c1 - last.c1 + 2 * a * last.c2) / a**2
    last.c4 = (now.c2 - last.c2 + 2 * a * last.c3) / a**2
