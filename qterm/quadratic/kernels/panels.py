"""Symmetric matrices as panels, which suit meshes with several unknowns per node.

A panel is a few adjacent rows of the upper triangle. Its entries are covered by windows of adjacent
columns, with one index each. A window is stored as a dense block, and serves its mirror image too.
A thread may write only to its own chunk, so the entries that link two chunks are stored apart, on
both sides.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import boolean, int64, void
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros

from qterm.quadratic.kernels import simd
from qterm.quadratic.kernels.format import BLOCK
from qterm.quadratic.kernels.rows import Rows
from qterm.quadratic.kernels.simd import CACHED_VALUES, WIDTH, load, padded, splat, store
from qterm.support.arrays import Indices, Vector, aligned_zeros
from qterm.support.jit import POINTER, compiled, inner, operation, with_methods

_SHAPES = ((1, 4), (2, 4), (3, 4), (4, 4), (5, 4), (6, 4), (2, 2))  # a window's rows and columns
# Time is counted in stored values. These are the further costs of a window, of a panel, and of an
# entry of the sliced rows that the matrix would otherwise get. Large matrices gain less by panels.
_WINDOW_COST, _PANEL_COST, _SLICED_COST, _LARGE_SLICED_COST = 3, 16, 2.6, 2.1
_SAMPLE = 16  # one row in this many shows whether the matrix is plainly too scattered
_MOST_ROWS, _NEVER = 6, 2**62
_at = np.uint64  # an unsigned index spares Numba its check for a negative one
_VALUES_AHEAD, _INDICES_AHEAD = 1536, 512


class Part(NamedTuple):
    """Some of a matrix's entries. The panels of one shape in a block of rows form a group."""

    blocks: Indices  # block b has the groups from blocks[b] to blocks[b + 1]
    groups: Indices  # for each, its shape, its count of panels, its first index and its first value
    indices: Indices  # a panel's first row, its count of windows, and their first columns
    values: Vector


@with_methods
class Panels(NamedTuple):
    """The entries inside the chunks, which serve twice, and those that cross between chunks."""

    mirrored: Part
    crossing: Part

    @compiled
    def multiply(self, v: Vector, z: Vector, lo: int, hi: int) -> None:
        for i in range(lo, hi, WIDTH):
            store(z, i, splat(0.0))
        _add_part(self.mirrored, v, z, -1, lo, hi, True)
        _add_part(self.crossing, v, z, -1, lo, hi, False)

    @compiled
    def begin_block(self, v: Vector, z: Vector, mask: int, lo: int, hi: int) -> None:
        """Complete z on a block of a `Wavefront`, and add the mirror images to the rows below."""
        _add_part(self.mirrored, v, z, mask, lo, hi, True)
        _add_part(self.crossing, v, z, mask, lo, hi, False)

    def product_at(self, v: Vector, z: Vector, mask: int, i: int) -> Any:
        product = load(z, i & mask)
        store(z, i & mask, splat(0.0))
        return product

    def prefetch_rows(self, i: int) -> None:
        pass  # the product does it


@inner
def _add_part(part: Part, v: Vector, z: Vector, mask: int, lo: int, hi: int, mirror: bool) -> None:
    blocks, groups, indices, values = part
    is_large = len(values) > CACHED_VALUES or not mirror
    for shape, panels, index, place in groups[blocks[lo // BLOCK] : blocks[-(-hi // BLOCK)]]:
        _add_group(shape, panels, indices[index:], values[place:], v, z, mask, is_large, mirror)


@operation(void, int64, int64, POINTER, POINTER, POINTER, POINTER, int64, boolean, boolean)
def _add_group(builder, shape, panels, indices, values, v, z, mask, is_large, mirror):  # type: ignore[no-untyped-def]
    """Add the product of one group to z. Each shape gets loops that keep its rows in registers."""
    number, pick = mask.type, functools.partial(simd.picked, builder)
    index, place = (cgutils.alloca_once_value(builder, array) for array in (indices, values))

    def index_at(array: ir.Value, at: ir.Value) -> ir.Value:
        return builder.zext(builder.load(simd.element(builder, array, at)), number)

    def fetch(array: ir.Value, distances: Iterable[int]) -> None:
        with builder.if_then(is_large):
            for distance in distances:
                simd.fetch(builder, builder.gep(array, [number(distance)]))

    def add_to_z(at: ir.Value, terms: ir.Value) -> None:
        total = builder.fadd(simd.read(builder, z, at, terms.type.count), terms)
        builder.store(total, simd.element(builder, z, at, terms.type), align=8)

    def add_panel(height: int, width: int) -> None:
        depth, size = 1 if height % 2 else 2, height * width  # `depth` rows share a vector
        head, entries, lanes = builder.load(index), builder.load(place), range(depth * width)
        row, count = builder.and_(index_at(head, number(0)), mask), index_at(head, number(1))
        columns, own = builder.gep(head, [number(2)]), simd.read(builder, v, row, height)
        own = [pick(own, [r + i // width for i in lanes]) for r in range(0, height, depth)]
        sums = [cgutils.alloca_once_value(builder, factor.type(None)) for factor in own]
        fetch(head, [_INDICES_AHEAD])
        with simd.short_loop(builder, count) as w:
            window = simd.element(builder, entries, builder.mul(w, number(size)))
            fetch(window, range(_VALUES_AHEAD, _VALUES_AHEAD + size, WIDTH))
            column = builder.and_(index_at(columns, w), mask)
            other = pick(simd.read(builder, v, column, width), [*range(width)] * depth)
            image = other.type([-0.0] * len(lanes))
            for r, (total, factor) in enumerate(zip(sums, own, strict=True)):
                entry = simd.read(builder, window, number(r * len(lanes)), len(lanes))
                builder.store(simd.fused(builder, entry, other, builder.load(total)), total)
                image = simd.fused(builder, entry, factor, image)
            with builder.if_then(mirror):
                rows = (pick(image, lanes[i : i + width]) for i in lanes[::width])
                add_to_z(column, functools.reduce(builder.fadd, rows))
        totals = simd.totals(builder, [builder.load(total) for total in sums], width)
        add_to_z(row, pick(totals, range(height)))
        builder.store(builder.gep(columns, [count]), index)
        builder.store(builder.gep(entries, [builder.mul(count, number(size))]), place)

    for case, (height, width) in enumerate(_SHAPES):
        is_case = builder.icmp_signed("==", shape, number(case))
        with builder.if_then(is_case), simd.short_loop(builder, panels):
            add_panel(height, width)


class _Plan(NamedTuple):
    """Where a part's entries are, and the panels that cover them at the least cost.

    A row's columns are bits in words of 64. No window spans two words.
    """

    mirrored: bool
    starts: Indices  # row i has the words from starts[i] to starts[i + 1]
    words: Indices
    bits: Indices
    costs: Indices  # of all the rows from each one on
    shapes: Indices  # of the panel that begins at each row
    counts: Indices  # of its windows, or 0 where none begins


@inner
def _after_window(bits: int, width: int) -> int:
    """Return the bits that a window from the lowest of them leaves."""
    return bits & -((bits & -bits) << width)


@compiled
def _find_words(matrix: Rows, bounds: Indices, stride: int, plan: _Plan) -> None:
    """Note the part's entries, in one run of 64 rows out of each `stride` such runs."""
    count, mirrored = 0, plan.mirrored
    for chunk in range(len(bounds) - 1):
        lo, hi = bounds[chunk], bounds[chunk + 1]
        for i in range(lo, min(hi, len(matrix.starts) - 1)):
            columns, word, found = matrix.columns[matrix.starts[i] : matrix.starts[i + 1]], -1, 0
            is_wanted = (i >> 6) & (stride - 1) == stride >> 1 and len(columns) > 0
            if is_wanted and (mirrored or columns[0] < lo or columns[-1] >= hi):
                for p in range(len(columns)):
                    j = np.int64(columns[p])
                    if i <= j < hi if mirrored else j < lo or j >= hi:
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


@inner
def _count_windows(plan: _Plan, i: int, height: int, width: int, scratch: Indices) -> None:
    """Merge these rows word by word, and put the count of windows after each in scratch[2]."""
    words = plan.words[plan.starts[i] : plan.starts[i + height]]
    bits, count = plan.bits[plan.starts[i] :], 0
    for p in range(len(words)):
        scratch[0, words[p]] = scratch[1, words[p]] = 0
    for p in range(len(words)):
        scratch[0, words[p]] = left = scratch[0, words[p]] | bits[p]
        windows = 0
        while left:
            for _ in range(3):  # as a branch for each window would often be mispredicted
                left, windows = _after_window(left, width), windows + (left != 0)
        count += windows - scratch[1, words[p]]
        scratch[1, words[p]], scratch[2, p + 1] = windows, count


@compiled
def _choose(matrix: Rows, plan: _Plan, span: int, scratch: Indices) -> None:
    """Choose the panels, from the last row to the first. None crosses a multiple of `span`."""
    _, starts, _, _, costs, shapes, counts = plan
    n = following = len(shapes)  # the next row at which a panel may begin
    for i in range(n - 1, -1, -1):
        room, costs[i] = min(n - i, span - (i & span - 1), _MOST_ROWS), _NEVER
        if i & span - 1 and following - i < _MOST_ROWS and _continues_node(matrix, i):
            continue
        if starts[i] == starts[following]:
            costs[i], shapes[i], following = costs[following], following - i - 1, i
            continue
        _count_windows(plan, i, room, 4, scratch)
        best = _NEVER, 0, 0
        for shape in range(room + (following == i + 2)):
            if shape == room:  # narrow windows are for nodes with two unknowns
                _count_windows(plan, i, 2, 2, scratch)
                shape = len(_SHAPES) - 1
            height, width = _SHAPES[shape]
            count = scratch[2, starts[i + height] - starts[i]]
            cost = costs[i + height] + count * (height * width + _WINDOW_COST) + _PANEL_COST
            best = (cost, shape, count) if cost < best[0] else best
        costs[i], shapes[i], counts[i] = best
        following = i
    i = 0
    while i < n:
        for covered in range(i + 1, i + _SHAPES[shapes[i]][0]):
            counts[covered] = 0
        i += _SHAPES[shapes[i]][0]


@compiled
def _fill(
    matrix: Rows, plan: _Plan, rows: Indices, part: Part, union: Indices, places: Indices
) -> None:
    """Lay the windows of the panels at these rows, and copy their entries into them."""
    mirrored, starts, words, bits, _, shapes, counts = plan
    index = group = at = 0
    for row in rows:
        if group < len(part.groups) and index == part.groups[group, 2]:
            at, group = part.groups[group, 3], group + 1
        (height, width), first_place = _SHAPES[shapes[row]], at
        part.indices[index], part.indices[index + 1], index = row, counts[row], index + 2
        for p in range(starts[row], starts[row + height]):
            union[words[p]] |= bits[p]
        for p in range(starts[row], starts[row + height]):
            left, union[words[p]] = union[words[p]], 0
            base = 64 * int(np.int64(words[p]))
            end = min(base + 64, len(places))
            while left:
                lowest: int = trailing_zeros(left)  # type: ignore[call-arg]
                first = min(base + lowest, end - width)
                for j in (0, 1, width - 2, width - 1):
                    places[_at(first + j)] = at + j
                part.indices[_at(index)] = first
                left, index, at = _after_window(left, width), index + 1, at + height * width
        for i in range(row, row + height):
            for p in range(matrix.starts[i], matrix.starts[i + 1]):
                j = matrix.columns[p]
                if (j >= i or not mirrored) and places[j] >= first_place:
                    # The mirror image adds the other half of a diagonal entry.
                    value = matrix.values[p] * (0.5 if i == j else 1.0)
                    part.values[_at(places[j] + (i - row) * width)] = value


def _planned(matrix: Rows, bounds: Indices, mirrored: bool, stride: int = 1) -> _Plan:
    n = len(matrix.starts) - 1
    words, bits = np.empty_like(matrix.columns), np.empty(len(matrix.columns), np.int64)
    costs, shapes, counts = np.zeros(n + 1, np.int64), np.zeros(n, np.uint8), np.zeros(n, np.uint32)
    plan = _Plan(mirrored, np.zeros(n + 1, np.uint64), words, bits, costs, shapes, counts)
    _find_words(matrix, bounds, stride, plan)
    scratch = np.zeros((3, _MOST_ROWS * (n // 64 + 2)), np.int64)
    _choose(matrix, plan, BLOCK if len(bounds) > 2 else 2**32, scratch)
    return plan


def _part_of(matrix: Rows, plan: _Plan) -> Part:
    n, rows = len(plan.counts), np.flatnonzero(plan.counts)
    keys = rows // BLOCK * len(_SHAPES) + plan.shapes[rows]
    rows = rows[np.argsort(keys << 32 | plan.counts[rows], kind="stable")]  # for branch prediction
    keys, firsts, panels = np.unique(np.sort(keys), return_index=True, return_counts=True)
    blocks, shapes = np.divmod(keys, len(_SHAPES))
    windows = np.add.reduceat(plan.counts[rows], firsts, dtype=np.int64)
    indices = np.append(0, np.cumsum(windows + 2 * panels))
    # Each group begins on a cache line, so that no load straddles two.
    places = np.append(0, np.cumsum(padded(windows * np.prod(_SHAPES, axis=1)[shapes])))
    part = Part(
        blocks=np.searchsorted(blocks, np.arange(n // BLOCK + 2)),
        groups=np.column_stack([shapes, panels, indices[:-1], places[:-1]]),
        indices=np.empty(indices[-1], np.uint32),
        values=aligned_zeros(places[-1]),
    )
    _fill(matrix, plan, rows, part, np.zeros(n // 64 + 1, np.int64), np.full(padded(n), -1))
    return part


def panels_of(matrix: Rows, bounds: Indices, force: bool = False) -> Panels | None:
    """Return None if the matrix does not suit this format, unless it is forced."""
    sliced = _SLICED_COST if len(bounds) == 2 else _LARGE_SLICED_COST
    most = np.inf if force else sliced * len(matrix.values)
    if _SAMPLE * _planned(matrix, bounds, True, _SAMPLE).costs[0] > 1.1 * most:
        return None
    plans = [_planned(matrix, bounds, mirrored) for mirrored in (True, False)[: len(bounds) - 1]]
    if sum(plan.costs[0] for plan in plans) > most:
        return None
    inside, *crossing = (_part_of(matrix, plan) for plan in plans)
    return Panels(inside, crossing[0] if crossing else inside._replace(blocks=0 * inside.blocks))
