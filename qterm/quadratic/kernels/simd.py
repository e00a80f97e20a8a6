"""Eight doubles as one value in compiled code.

These are LLVM's portable vector operations, with no instruction set named: LLVM splits them into
whatever registers the processor has. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from qterm.support.arrays import Vector, aligned_zeros
from qterm.support.jit import POINTER, operation

WIDTH = 8
CACHED_VALUES = 500_000  # beyond this, the hardware's own prefetching falls behind
_CACHE_WAY = 8192  # doubles this far apart share a set of a usual L2 cache
_STAGGER = 137 * WIDTH
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT = ir.IntType(32)


class _Pack(types.Type):
    """Numba's type for eight doubles."""

    def __init__(self) -> None:
        super().__init__(name="Pack")


_pack = _Pack()


@register_model(_Pack)
class _PackModel(models.PrimitiveModel):
    """Tells Numba that a pack is one LLVM vector."""

    def __init__(self, manager: object, numba_type: _Pack) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def padded(n: int) -> int:
    """Return the least multiple of the vector width that holds n."""
    return -(-n // WIDTH) * WIDTH


def staggered(n: int) -> int:
    """Return a length of n or more at which rows that are read side by side share no cache set."""
    return padded(n) if n < 8 * _CACHE_WAY else n + (_STAGGER - n) % _CACHE_WAY


def aligned_copy(values: Vector) -> Vector:
    """Return an aligned copy, with zeros up to a multiple of the vector width."""
    copy = aligned_zeros(padded(len(values)))
    copy[: len(values)] = values
    return copy


def element(builder: IRBuilder, array: Value, index: Value, kind: ir.Type | None = None) -> Value:
    """Return the address of array[index], as that of a value of this kind."""
    address = builder.gep(array, [index], inbounds=True)
    return builder.bitcast(address, kind.as_pointer()) if kind else address


@contextmanager
def short_loop(builder: IRBuilder, count: Value) -> Iterator[Value]:
    """Emit a loop of one or more turns, which is not unrolled, as that would add to its cost."""
    before, body, done = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    turn = builder.phi(count.type)
    turn.add_incoming(count.type(0), before)
    yield turn
    following = builder.add(turn, count.type(1))
    turn.add_incoming(following, builder.block)
    hint = ir.MDValue(builder.module, [], str(len(builder.module.metadata)))  # it must name itself
    hint.operands = hint, builder.module.add_metadata(["llvm.loop.unroll.disable"])
    branch = builder.cbranch(builder.icmp_signed("!=", following, count), body, done)
    branch.set_metadata("llvm.loop", hint)
    builder.position_at_end(done)


def read(builder: IRBuilder, array: Value, index: Value, count: int) -> Value:
    """Return array[index : index + count] as one vector."""
    kind = ir.VectorType(ir.DoubleType(), count)
    return builder.load(element(builder, array, index, kind), align=8, typ=kind)


def picked(builder: IRBuilder, first: Value, picks: Sequence[int], second: Value = None) -> Value:
    """Return these elements of a vector, which a second one may continue."""
    mask = ir.VectorType(_INT, len(picks))([*picks])
    return builder.shuffle_vector(first, second or first, mask)


def joined(builder: IRBuilder, vectors: list[Value]) -> Value:
    """Return 1, 2 or 4 vectors of one length as one."""
    while len(vectors) > 1:
        both, pairs = (
            range(2 * vectors[0].type.count),
            zip(vectors[::2], vectors[1::2], strict=True),
        )
        vectors = [picked(builder, a, both, b) for a, b in pairs]
    return vectors[0]


def fused(builder: IRBuilder, a: Value, b: Value, c: Value) -> Value:
    name, kind = f"llvm.fmuladd.v{a.type.count}f64", ir.FunctionType(a.type, [a.type] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a, b, c])


def pairwise_sums(builder: IRBuilder, a: Value, b: Value) -> Value:
    """Return (a₀ + a₁, b₀ + b₁, a₂ + a₃, b₂ + b₃, …)."""
    count = a.type.count
    evens = [i - i % 2 + i % 2 * count for i in range(count)]
    return builder.fadd(picked(builder, a, evens, b), picked(builder, a, [i + 1 for i in evens], b))


@operation(_pack, POINTER, types.int64)
def load(builder: IRBuilder, array: Value, index: Value) -> Value:
    """Return array[index : index + 8]."""
    return read(builder, array, index, WIDTH)


@operation(types.void, POINTER, types.int64, _pack)
def store(builder: IRBuilder, array: Value, index: Value, values: Value) -> None:
    """Write the values to array[index : index + 8]."""
    builder.store(values, element(builder, array, index, _VECTOR), align=8)


@operation(types.void, POINTER, types.int64, _pack)
def stream(builder: IRBuilder, array: Value, index: Value, values: Value) -> None:
    """Write to an aligned place and past the cache, which spares reading the line first."""
    write = builder.store(values, element(builder, array, index, _VECTOR), align=64)
    write.set_metadata("nontemporal", builder.module.add_metadata([_INT(1)]))


@operation(types.void)
def end_streams(builder: IRBuilder) -> None:
    """Wait until other threads can see what was streamed."""
    builder.fence("seq_cst")


@operation(types.void, POINTER, types.int64)
def prefetch(builder: IRBuilder, array: Value, index: Value) -> None:
    """Hint that array[index] will be read soon. The index may lie beyond the end."""
    fetch(builder, builder.gep(array, [index]), 0)


def fetch(builder: IRBuilder, array: Value, index: int) -> None:
    address = builder.bitcast(builder.gep(array, [_INT(index)]), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [address, _INT(0), _INT(2), _INT(1)])  # read, into L2, data


@operation(_pack, types.float64)
def splat(builder: IRBuilder, value: Value) -> Value:
    """Return eight copies of one number."""
    one = builder.insert_element(_VECTOR(ir.Undefined), value, _INT(0))
    return picked(builder, one, [0] * WIDTH)


@operation(types.float64, _pack, types.int64)
def lane_of(builder: IRBuilder, values: Value, lane: Value) -> Value:
    """Return one of the eight values."""
    return builder.extract_element(values, lane)


@operation(_pack, _pack, types.int64, types.float64)
def with_lane(builder: IRBuilder, values: Value, lane: Value, value: Value) -> Value:
    """Return a copy of the eight values with one of them replaced."""
    return builder.insert_element(values, value, lane)


@operation(_pack, _pack, _pack, _pack)
def fma(builder: IRBuilder, a: Value, b: Value, c: Value) -> Value:
    """Return a·b + c, in one instruction where the processor has it."""
    return fused(builder, a, b, c)


@operation(_pack, _pack, _pack)
def larger(builder: IRBuilder, a: Value, b: Value) -> Value:
    """Return max(a, |b|) in each lane."""
    for candidate in (b, builder.fneg(b)):
        a = builder.select(builder.fcmp_ordered(">", candidate, a), candidate, a)
    return a


@operation(types.float64, _pack)
def total(builder: IRBuilder, sums: Value) -> Value:
    """Sum the eight values, always in the same order."""
    for distance in (4, 2, 1):
        partners = [lane ^ distance for lane in range(WIDTH)]
        sums = builder.fadd(sums, picked(builder, sums, partners))
    return builder.extract_element(sums, _INT(0))


@operation(types.boolean, _pack, _pack)
def equal(builder: IRBuilder, a: Value, b: Value) -> Value:
    """Tell whether the two are equal in every lane."""
    bits = builder.bitcast(builder.fcmp_ordered("==", a, b), ir.IntType(WIDTH))
    return builder.icmp_unsigned("==", bits, bits.type(2**WIDTH - 1))


def _define(symbol: Callable[..., object], instruction: Callable[..., Value]) -> None:
    apply = operation(_pack, _pack, _pack)(lambda builder, a, b: instruction(builder, a, b))

    @overload(symbol)
    def choose(a, b):  # type: ignore[no-untyped-def]
        return (lambda a, b: apply(a, b)) if a == b == _pack else None


_define(operator.add, IRBuilder.fadd)
_define(operator.mul, IRBuilder.fmul)
