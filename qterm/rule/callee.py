"""How compiled code calls a rule, and shows it the last gradients."""

import sys
from typing import NamedTuple, Protocol

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from qterm.support.arrays import Indices, Records, Vector
from qterm.support.jit import compiled, with_methods

RAISED = -sys.float_info.max  # stands for the stepsize of a rule that raised an exception


class Callee(Protocol):
    """A rule as the loop calls it, whether it is compiled or not."""

    def stepsize(self, trace: Records, j: int, k: int) -> float:
        """Return the stepsize for the k-th record of lane j."""


@with_methods
class RuleAtAddress(NamedTuple):
    """A compiled rule, known by its address alone, so that one compiled loop serves all rules."""

    address: int
    states: NDArray[np.uint8]  # a row of bytes per lane
    recorded: Indices  # the bytes of a state that are recorded
    log: NDArray[np.uint8]  # lanes × steps × those bytes
    address_ahead: int = 0  # of `stepsize_ahead`

    @compiled
    def stepsize(self, trace: Records, j: int, k: int) -> float:
        alpha: float = _call(self.address, (self.states[j], trace[j, k], trace[j][:k]))  # type: ignore[call-arg]
        for i in range(len(self.recorded)):
            self.log[j, k, i] = self.states[j, self.recorded[i]]
        return alpha

    def stepsize_ahead(self, trace: Records, j: int, k: int, i: int) -> float:
        return _call(self.address_ahead, (self.states[j], trace[j, k], trace[j][:k], i))  # type: ignore[call-arg]


@intrinsic
def _call(typing, address, arguments):  # type: ignore[no-untyped-def]
    """Call by Numba's own convention, which reports an exception. C's would print each one."""

    def generate(context, builder, signature, args):  # type: ignore[no-untyped-def]
        kinds, values = [types.voidptr, *arguments[1:]], cgutils.unpack_tuple(builder, args[1])
        values[0] = context.make_array(arguments[0])(context, builder, values[0]).data
        kind = context.call_conv.get_function_type(types.float64, kinds)
        step, exception = (cgutils.alloca_once(builder, out.pointee) for out in kind.args[:2])
        flat = context.get_arg_packer(kinds).as_arguments(builder, values)
        status = builder.call(
            builder.inttoptr(args[0], kind.as_pointer()), [step, exception, *flat]
        )
        raised = context.get_constant(types.float64, RAISED)
        return builder.select(cgutils.is_null(builder, status), builder.load(step), raised)

    return types.float64(types.int64, arguments), generate


# A matrix in compiled code is nine words: two owners, its size, an item's bytes, its address, its
# shape and its strides. Written into a compiled rule's record, they make that field an array.
VIEW_WORDS = 9
_SIZE, _ITEM, _ADDRESS, _ROWS, _COLUMNS, _ROW_STRIDE, _COLUMN_STRIDE = range(2, VIEW_WORDS)


@with_methods
class RecentGradients(NamedTuple):
    """A ring of m gradients for each lane, held twice over so that the last m lie side by side."""

    rings: Vector  # lanes × 2m × n
    weights: Vector  # by which each gradient is multiplied
    states: NDArray[np.int64]  # each lane's rule, as words
    view_at: int  # where the nine stand in it

    @compiled
    def add(self, g: Vector, j: int, k: int) -> None:
        """Take in lane j's k-th gradient, from a vector in which the lanes are interleaved."""
        lanes, rows, n = self.rings.shape
        ring, view, m = self.rings[j], self.states[j, self.view_at :], rows // 2
        first, second = ring[k % m], ring[k % m + m]
        for i in range(n):
            first[i] = second[i] = self.weights[i] * g[i * lanes + j]
        count = min(k + 1, m)
        view[_ADDRESS] = ring[(k + 1 - count) % m].ctypes.data
        view[_ROWS], view[_COLUMNS], view[_SIZE] = count, n, count * n
        view[_ROW_STRIDE], view[_COLUMN_STRIDE], view[_ITEM] = 8 * n, 8, 8


NO_GRADIENTS = RecentGradients(np.zeros((0, 0, 0)), np.zeros(0), np.zeros((0, 0), np.int64), 0)


def last_gradients(recent: RecentGradients, j: int, k: int) -> Vector:
    """Return what `add` shows to a compiled rule, for a rule that runs as Python."""
    m = recent.rings.shape[1] // 2
    count = min(k + 1, m)
    rows = recent.rings[j, (k + 1 - count) % m :][:count]
    rows.flags.writeable = False
    return rows
