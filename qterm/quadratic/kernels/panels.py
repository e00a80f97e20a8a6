"""Symmetric matrices as panels, which suit meshes with several unknowns per node.

A panel is one to six adjacent rows of the upper triangle. Its entries are covered by runs of two or
four adjacent columns. A run has one index, is stored as a dense block, and serves its mirror image
too. A strip is a few panels of one shape that are multiplied side by side, so as to fill a vector.
Each of its windows holds one run from each of them. `paneling.py` chooses them.

A thread may write only to its own chunk, so the entries that link two chunks are stored apart, on
both sides.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import boolean, int64, void
from numba.core import cgutils

from qterm.quadratic.kernels import simd
from qterm.quadratic.kernels.format import BLOCK
from qterm.quadratic.kernels.simd import CACHED_VALUES, WIDTH, load, splat, store
from qterm.support.arrays import Indices, Vector
from qterm.support.jit import POINTER, compiled, inner, operation, with_methods

MOST_ROWS, SHORT, LONG = 6, 2, 4  # a panel's height, and the lengths of runs
# Each shape is a height, the length of a run and the columns of a window. A window is as wide as
# lets a strip's sums stay in the sixteen registers of AVX2.
SHAPES = tuple(
    (height, run, 8 if height <= 2 else 4)
    for height in range(1, MOST_ROWS + 1)
    for run in (SHORT, LONG)
)
_VALUES_AHEAD, _INDICES_AHEAD = 1536, 512


class Part(NamedTuple):
    """Some of a matrix's entries. The strips of one shape in a block of rows form a group."""

    blocks: Indices  # block b has the groups from blocks[b] to blocks[b + 1]
    groups: Indices  # for each, its shape, its count of strips, its first index and its first value
    indices: Indices  # for each strip, its count of windows, its panels' rows and its runs' columns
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
    for shape, strips, index, place in groups[blocks[lo // BLOCK] : blocks[-(-hi // BLOCK)]]:
        _add_group(shape, strips, indices[index:], values[place:], v, z, mask, is_large, mirror)


@operation(void, int64, int64, POINTER, POINTER, POINTER, POINTER, int64, boolean, boolean)
def _add_group(builder, shape, strips, indices, values, v, z, mask, is_large, mirror):  # type: ignore[no-untyped-def]
    """Add the product of one group to z. Each shape gets loops that keep its rows in registers."""
    number, pick = mask.type, functools.partial(simd.picked, builder)
    index, place = (cgutils.alloca_once_value(builder, array) for array in (indices, values))

    def take(cursor: ir.Value, count: int) -> ir.Value:
        """Return the address of the next `count` items, and move past them."""
        address = builder.load(cursor)
        builder.store(builder.gep(address, [number(count)]), cursor)
        return address

    def next_index() -> ir.Value:
        return builder.zext(builder.load(take(index, 1)), number)

    def fetch(array: ir.Value, distances: Iterable[int]) -> None:
        with builder.if_then(is_large):
            for distance in distances:
                simd.fetch(builder, array, distance)

    def add_to_z(at: ir.Value, terms: ir.Value) -> None:
        total = builder.fadd(simd.read(builder, z, at, terms.type.count), terms)
        builder.store(total, simd.element(builder, z, at, terms.type), align=8)

    def add_strip(height: int, run: int, width: int) -> None:
        panels, lanes = range(width // run), range(width)
        # Rows are read and summed in pairs, as shuffles within 128 bits are the cheap ones.
        pairs = [range(height)[r : r + 2] for r in range(0, height, 2)]
        fetch(builder.load(index), [_INDICES_AHEAD])
        count, rows = next_index(), [builder.and_(next_index(), mask) for _ in panels]
        factors = []
        for pair in pairs:
            own = [simd.read(builder, v, builder.add(i, number(pair[0])), len(pair)) for i in rows]
            both = simd.joined(builder, own)
            factors += [pick(both, [r % 2 + i // run * len(pair) for i in lanes]) for r in pair]
        sums = [cgutils.alloca_once_value(builder, factor.type(None)) for factor in factors]
        with simd.short_loop(builder, count):
            window = take(place, height * width)
            fetch(window, range(_VALUES_AHEAD, _VALUES_AHEAD + height * width, WIDTH))
            columns = [builder.and_(next_index(), mask) for _ in panels]
            other = simd.joined(builder, [simd.read(builder, v, j, run) for j in columns])
            image = other.type([-0.0] * width)
            for r, (total, factor) in enumerate(zip(sums, factors, strict=True)):
                entry = simd.read(builder, window, number(r * width), width)
                builder.store(simd.fused(builder, entry, other, builder.load(total)), total)
                image = simd.fused(builder, entry, factor, image)
            with builder.if_then(mirror):
                for i in panels:
                    add_to_z(columns[i], pick(image, lanes[i * run :][:run]))
        for pair in pairs:
            first, last = builder.load(sums[pair[0]]), builder.load(sums[pair[-1]])
            halves = simd.pairwise_sums(builder, first, last)
            for i in panels:
                own_lanes = range(i * run, (i + 1) * run, 2)
                parts = [pick(halves, range(j, j + len(pair))) for j in own_lanes]
                at = builder.add(rows[i], number(pair[0]))
                add_to_z(at, functools.reduce(builder.fadd, parts))

    for case, sizes in enumerate(SHAPES):
        is_case = builder.icmp_signed("==", shape, number(case))
        with builder.if_then(is_case), simd.short_loop(builder, strips):
            add_strip(*sizes)
