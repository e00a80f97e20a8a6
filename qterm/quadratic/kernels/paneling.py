"""Covers a matrix with the panels that make its product cheapest, and stores it in them.

Dynamic programming over the rows gives the heights, as if all runs were short. Each panel then gets
long runs if they cost less. Last, panels of one shape and of like length are grouped in strips.
"""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import int64

from qterm.quadratic.kernels.format import BLOCK
from qterm.quadratic.kernels.panels import LONG, MOST_ROWS, SHAPES, Panels, Part
from qterm.quadratic.kernels.rows import Rows
from qterm.quadratic.kernels.simd import WIDTH, padded, prefetch
from qterm.support.arrays import Indices, aligned_zeros
from qterm.support.jit import compiled, inner, operation

# Time is counted in stored values. Each run and each panel costs some more, and a panel less if it
# shares its strip. A large matrix waits for memory, so there the values count for more.
_VALUES = np.array([height * run for height, run, _ in SHAPES])
_PANEL_COSTS = np.array([{1: 22, 2: 11, 4: 9}[width // run] for _, run, width in SHAPES])
_PRICES, _LARGE_PRICES = np.c_[_VALUES + 3, _PANEL_COSTS], np.c_[_VALUES + 1, _PANEL_COSTS // 4]
_SLICED_COST, _LARGE_SLICED_COST = 2.6, 1.45  # of an entry of the format that is the alternative
_SAMPLE = 16  # one row in this many shows whether the matrix is plainly too scattered
_ROWS_SORTED_TOGETHER = 4 * BLOCK  # in one chunk, which is always multiplied as a whole
_NEVER, _EVEN_BITS = 2**62, 0x5555555555555555
_at = np.uint64  # an unsigned index spares Numba its check for a negative one
_PANELS_AHEAD, _SPREAD = 8, 5


class _Plan(NamedTuple):
    """Where a part's entries are, and the panels that cover them at the least cost.

    A row's columns are bits in words of 64. No run spans two words.
    """

    mirrored: bool
    prices: Indices  # for each shape, the cost of a run and that of a panel
    starts: Indices  # row i has the words from starts[i] to starts[i + 1]
    words: Indices
    bits: Indices
    costs: Indices  # of all the rows from each one on
    shapes: Indices  # of the panel that begins at each row
    counts: Indices  # of its runs, or 0 where none begins


@inner
def _after_run(bits: int, run: int) -> int:
    """Return the bits that a run from the lowest of them leaves."""
    return bits & -((bits & -bits) << run)


@inner
def _count_pairs(bits: int) -> int:
    """Count the runs of two that cover these bits: every other bit of each stretch of ones."""
    from_even = bits & ~(bits + (bits & ~(bits << 1) & _EVEN_BITS))  # a carry clears its stretch
    return int(_count_ones(bits & ~(from_even ^ _EVEN_BITS)))


@operation(int64, int64)
def _count_ones(builder: ir.IRBuilder, bits: ir.Value) -> ir.Value:
    return builder.ctpop(bits)


@inner
def _cost(plan: _Plan, shape: int, count: int) -> int:
    """Return the cost of a panel with this many runs."""
    return int(count * plan.prices[shape, 0] + plan.prices[shape, 1])


@compiled
def _find_words(matrix: Rows, bounds: Indices, stride: int, plan: _Plan) -> None:
    """Note the part's entries, in 64 rows out of each 64·stride."""
    count, mirrored = 0, plan.mirrored
    for chunk in range(len(bounds) - 1):
        lo, hi = bounds[chunk], bounds[chunk + 1]
        for i in range(lo, min(hi, len(matrix.starts) - 1)):
            columns, word, found = matrix.columns[matrix.starts[i] : matrix.starts[i + 1]], -1, 0
            is_wanted = (i >> 6) & (stride - 1) == stride >> 1 and len(columns) > 0
            if is_wanted and (mirrored or columns[0] < lo or columns[-1] >= hi):
                for p in range(len(columns) - 1, -1, -1):
                    j = np.int64(columns[_at(p)])
                    if mirrored and j < i:
                        break
                    if mirrored == (lo <= j < hi):
                        is_new = j >> 6 != word
                        found = found * (1 - is_new) | 1 << (j & 63)
                        word, count = int(j >> 6), count + is_new
                        plan.words[_at(count - 1)], plan.bits[_at(count - 1)] = word, found
            plan.starts[i + 1] = count


@inner
def _continues_node(matrix: Rows, i: int) -> bool:
    """Guess whether row i has the columns of the row before it."""
    last, first, end = matrix.starts[i - 1], matrix.starts[i], matrix.starts[i + 1]
    return 0 < end - first == first - last and matrix.columns[first] == matrix.columns[last]


@compiled
def _choose_heights(matrix: Rows, plan: _Plan, span: int, union: Indices, tally: Indices) -> None:
    """Find the best panel at each row, from the last. None crosses a multiple of `span`.

    `tally` gets the count of short runs that cover a panel's words up to each one.
    """
    _, _, starts, words, bits, costs, shapes, counts = plan
    n = following = len(shapes)  # the next row at which a panel may begin
    for i in range(n - 1, -1, -1):
        room, costs[i] = min(n - i, span - (i & span - 1), MOST_ROWS), _NEVER
        if i & span - 1 and following - i < MOST_ROWS and _continues_node(matrix, i):
            continue
        if starts[i] == starts[following]:
            costs[i], shapes[i], following = costs[following], 2 * (following - i - 1), i
            continue
        best, pairs, first = (_NEVER, 0, 0), 0, starts[i]
        for p in range(first, starts[i + room]):
            before = union[words[p]]
            union[words[p]] = before | bits[p]
            pairs += _count_pairs(before | bits[p]) - _count_pairs(before)
            tally[_at(p - first + 1)] = pairs
        for p in range(first, starts[i + room]):
            union[words[p]] = 0
        for height in range(1, room + 1):
            shape, pairs = 2 * (height - 1), tally[starts[i + height] - first]  # with short runs
            cost = costs[i + height] + _cost(plan, shape, pairs)
            best = (cost, shape, pairs) if cost < best[0] else best
        costs[i], shapes[i], counts[i] = best
        following = i


@compiled
def _choose_runs(plan: _Plan, union: Indices) -> int:
    """Keep the panels that follow from row 0, with long runs where they pay. Return their cost."""
    _, _, starts, words, bits, _, shapes, counts = plan
    row = total = 0
    while row < len(shapes):
        height, count = SHAPES[shapes[row]][0], 0
        for p in range(starts[row], starts[row + height]):
            union[words[p]] |= bits[p]
        for p in range(starts[row], starts[row + height]):
            left, union[words[p]] = union[words[p]], 0
            while left:
                left, count = _after_run(left, LONG), count + 1
        short, long = _cost(plan, shapes[row], counts[row]), _cost(plan, shapes[row] + 1, count)
        if long <= short:
            shapes[row], counts[row] = shapes[row] + 1, count
        counts[row + 1 : row + height] = 0
        row, total = row + height, total + (min(short, long) if count else 0)
    return total


@compiled
def _lay_out(
    plan: _Plan, rows: Indices, sizes: Indices, groups: Indices, layout: Indices
) -> tuple[int, int]:
    """Form groups of these sizes from the panels at these rows. Count the indices and values.

    A row of `layout` gets a panel's first row, its turn in its strip, and that strip's first index
    and first value.
    """
    first = index = place = 0
    for group, size in enumerate(sizes):
        shape = int(np.int64(plan.shapes[rows[first]]))
        height, run, width = SHAPES[shape]
        panels = width // run
        _set_row(groups, group, (shape, -(-size // panels), index, place))
        for leader in range(first, first + size, panels):
            for i in range(leader, min(leader + panels, first + size)):
                _set_row(layout, i, (rows[i], i - leader, index, place))
            index += 1 + (1 + plan.counts[rows[leader]]) * panels
            place += plan.counts[rows[leader]] * height * width
        first += size
    return index, place


@inner
def _set_row(table: Indices, i: int, values: tuple[int, int, int, int]) -> None:
    table[i, 0], table[i, 1], table[i, 2], table[i, 3] = values


@compiled
def _fill(
    matrix: Rows, plan: _Plan, layout: Indices, part: Part, union: Indices, places: Indices
) -> None:
    """Lay the runs of each panel in its strip, and copy its entries into them.

    Each panel lends its indices to pad the later ones of its strip, which have no more runs.
    """
    mirrored, _, starts, words, bits, _, shapes, counts = plan
    for panel, (row, turn, head, first_place) in enumerate(layout):
        coming = layout[min(panel + _PANELS_AHEAD, len(layout) - 1), 0]
        end_row = coming + SHAPES[shapes[coming]][0]
        for p in range(np.int64(matrix.starts[coming]), np.int64(matrix.starts[end_row]), WIDTH):
            prefetch(matrix.columns, p)
            prefetch(matrix.values, p)
        height, run, width = SHAPES[shapes[row]]
        panels, index, at = width // run, head + 1, first_place + turn * run
        if turn == 0:
            part.indices[head] = counts[row]
        for later in range(turn, panels):
            part.indices[index + later] = row
        for p in range(starts[row], starts[row + height]):
            union[words[p]] |= bits[p]
        for p in range(starts[row], starts[row + height]):
            left, union[words[p]] = union[words[p]], 0
            base = 64 * int(np.int64(words[p]))
            while left:
                lowest = _count_ones((left & -left) - 1)
                first = min(base + lowest, base + 64 - run, len(places) - run)
                index += panels
                for j in (0, 1, run - 2, run - 1):
                    places[_at(first + j)] = at + j
                for later in range(turn, panels):
                    part.indices[_at(index + later)] = first
                left, at = _after_run(left, run), at + height * width
        for i in range(row, row + height):
            start, end = np.int64(matrix.starts[i]), np.int64(matrix.starts[i + 1])
            for p in range(end - 1, start - 1, -1):
                j = matrix.columns[_at(p)]
                if mirrored and j < i:
                    break
                if places[j] >= first_place:
                    # The mirror image adds the other half of a diagonal entry.
                    value = matrix.values[_at(p)] * (0.5 if i == j else 1.0)
                    part.values[_at(places[j] + (i - row) * width)] = value


def _planned(matrix: Rows, bounds: Indices, mirrored: bool, stride: int = 1) -> tuple[_Plan, int]:
    """Return the plan of a part, and its cost."""
    n = len(matrix.starts) - 1
    words, bits = np.empty_like(matrix.columns), np.empty(len(matrix.columns), np.int64)
    costs, shapes, counts = np.zeros(n + 1, np.int64), np.zeros(n, np.uint8), np.zeros(n, np.uint32)
    span, prices = (BLOCK, _LARGE_PRICES) if len(bounds) > 2 else (2**32, _PRICES)
    starts = np.zeros(n + 1, np.uint64)
    plan = _Plan(mirrored, prices, starts, words, bits, costs, shapes, counts)
    union = np.zeros(n // 64 + 1, np.int64)
    _find_words(matrix, bounds, stride, plan)
    _choose_heights(matrix, plan, span, union, np.zeros(MOST_ROWS * len(union) + 1, np.int64))
    return plan, _choose_runs(plan, union)


def _part_of(matrix: Rows, plan: _Plan, block_rows: int) -> Part:
    n, rows = len(plan.counts), np.flatnonzero(plan.counts)
    # Neighbours add to the same entries of z, so each would wait for the last if they came in turn.
    rows = np.concatenate([rows[first::_SPREAD] for first in range(_SPREAD)])
    keys = rows // block_rows * len(SHAPES) + plan.shapes[rows]
    # Like counts waste little in a strip, and let the processor foresee where each loop ends.
    order = np.argsort((keys << 32) - plan.counts[rows], kind="stable")
    sizes = np.bincount(keys)
    blocks, panels = np.flatnonzero(sizes) // len(SHAPES), sizes[sizes > 0]
    groups, layout = np.empty((len(blocks), 4), np.int64), np.empty((len(rows), 4), np.int64)
    indices, values = _lay_out(plan, rows[order], panels, groups, layout)
    blocks = np.searchsorted(blocks * block_rows, np.arange(0, n + 2 * BLOCK, BLOCK))
    part = Part(blocks, groups, np.empty(indices, np.uint32), aligned_zeros(values))
    _fill(matrix, plan, layout, part, np.zeros(n // 64 + 1, np.int64), np.full(padded(n), -1))
    return part


def panels_of(matrix: Rows, bounds: Indices, force: bool = False) -> Panels | None:
    """Store a matrix as panels, or return None if they do not suit it and are not forced."""
    sliced = _SLICED_COST if len(bounds) == 2 else _LARGE_SLICED_COST
    most = np.inf if force else sliced * len(matrix.values)
    if _SAMPLE * _planned(matrix, bounds, True, _SAMPLE)[1] > most:
        return None
    plans = [_planned(matrix, bounds, mirrored) for mirrored in (True, False)[: len(bounds) - 1]]
    if sum(cost for _, cost in plans) > most:
        return None
    block_rows = BLOCK if len(bounds) > 2 else _ROWS_SORTED_TOGETHER
    inside, *crossing = (_part_of(matrix, plan, block_rows) for plan, _ in plans)
    return Panels(inside, crossing[0] if crossing else inside._replace(blocks=0 * inside.blocks))
