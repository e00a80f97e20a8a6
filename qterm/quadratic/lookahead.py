"""The engine's loop for a `Wavefront`, which takes the steps that a rule knows ahead in one pass.

After the pass, each of its steps is recorded and put to the rule as in `engine.iterate`. If one of
them is an event, or the rule then chooses another stepsize than it named, the pass is taken again
up to there. So a rule's foresight changes the time of a solve, and nothing else.
"""

import math
from typing import NamedTuple

from qterm.quadratic.engine import RUNNING, accept, copy_lane, observe
from qterm.quadratic.kernels.format import Kernel
from qterm.quadratic.kernels.wavefront import COUNT, FROM, MOST, ONLY_X, SIDE, TO
from qterm.rule.callee import RuleAtAddress
from qterm.support.arrays import Indices, Records, Vector
from qterm.support.jit import inner

KEPT = 2 * SIDE - 1  # this plus a lane's `kept_in` is a row of `vectors`


class PassBuffers(NamedTuple):
    """The arrays that this loop and its kernel share."""

    steps: Vector  # the stepsizes of a pass
    sums: Vector  # a row for each step and chunk
    vectors: Vector  # the kernel's two sides, then the two earlier x that the lane keeps
    orders: Indices
    chosen: Vector  # where `accept` puts a stepsize
    no_points: Vector  # empty, since `observe` cannot copy an x from the middle of a pass


def iterate(
    kernel: Kernel,
    rule: RuleAtAddress,
    lanes: Records,
    trace: Records,
    buffers: PassBuffers,
    monitor: None,
    count: int,
) -> None:
    """As `engine.iterate`, for one lane and no monitor. The last pass may run beyond `count`."""
    steps, sums, vectors, orders, chosen, no_points = buffers
    lane, chunks = lanes[0], len(sums) // len(steps)
    end = lane.k + count
    while lane.k < end and lane.state == RUNNING:
        planned = _plan(rule, trace, lane.k, min(orders[MOST], lane.limit - lane.k), steps)
        other_side = SIDE - orders[FROM]
        _take(kernel, buffers, planned, other_side, False)
        for taken in range(1, planned + 1):
            k = observe(lanes, trace, sums[(taken - 1) * chunks : taken * chunks], no_points, 0)
            if k >= 0:
                accept(lanes, trace, chosen, 0, rule.stepsize(trace, 0, k))
            if lane.halved_at == lane.k and lane.k > 0:
                if taken < planned:
                    _take(kernel, buffers, taken, KEPT + lane.kept_in, True)
                else:
                    copy_lane(vectors[other_side], vectors[KEPT + lane.kept_in], 0, False)
            if taken < planned and (lane.state != RUNNING or chosen[0] != steps[taken]):
                _take(kernel, buffers, taken, other_side, False)
                if lane.state == RUNNING:
                    orders[MOST] = 1  # such a rule would waste a pass again and again
                break
        orders[FROM] = other_side


@inner
def _plan(rule: RuleAtAddress, trace: Records, k: int, most: int, steps: Vector) -> int:
    """Put α_k and the stepsizes known to follow it into `steps`, and count them."""
    if k < 0:
        steps[0] = 0.0  # which only measures the first gradient
        return 1
    steps[0] = trace[0, k].alpha
    for i in range(1, most):
        steps[i] = rule.stepsize_ahead(trace, 0, k, i)
        if not 0 < steps[i] < math.inf:
            return i
    return most


@inner
def _take(kernel: Kernel, buffers: PassBuffers, count: int, to: int, only_x: bool) -> None:
    buffers.orders[COUNT], buffers.orders[TO], buffers.orders[ONLY_X] = count, to, only_x
    kernel.advance(buffers.steps, buffers.sums)
