"""A kernel whose chunks are shared among threads.

These are Python threads that run compiled code without the GIL, because Numba's own thread pools
abort the process when it forks or when two threads solve at once. They meet at barriers without
going to sleep, since waking a thread can take as long as its share of an iteration.
"""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from qterm.quadratic.kernels.conjugate import Conjugate
from qterm.quadratic.kernels.descent import GradientKernel
from qterm.quadratic.kernels.simd import element
from qterm.quadratic.kernels.wavefront import Wavefront
from qterm.support.arrays import Indices, Vector
from qterm.support.jit import POINTER, compiled, operation, specialised, with_methods

_LINE = 8  # each counter has a cache line of its own
_STOP = 0  # thread t's count of barriers stands at _LINE·(t + 1)


@with_methods
class Threaded(NamedTuple):
    """A kernel, and what its threads need to share out each step and to wait for each other."""

    kernel: GradientKernel | Conjugate | Wavefront
    shares: Indices  # thread t takes the chunks from shares[t] to shares[t + 1]
    counters: Indices
    give_way: int  # the address of the system's function that lets another thread run

    def advance(self, steps: Vector, sums: Vector) -> None:
        self.take_part(0, steps, sums)

    def take_part(self, thread: int, steps: Vector, sums: Vector) -> bool:
        """Do this thread's share of one step. Return False if the threads were told to stop."""
        first, end = self.shares[thread], self.shares[thread + 1]
        if not _meet(self.counters, thread, self.give_way):
            return False
        for phase in range(self.kernel.phase_count()):
            self.kernel.run_phase(phase, steps, sums, first, end)
            _meet(self.counters, thread, self.give_way)
        return True


def share(kernel: GradientKernel | Conjugate | Wavefront, threads: int) -> Threaded:
    if sys.platform == "win32":
        give_way = ctypes.windll.kernel32.SwitchToThread
    else:
        give_way = ctypes.CDLL(None).sched_yield
    shares = np.arange(threads + 1) * (len(kernel.bounds) - 1) // threads
    counters = np.zeros(_LINE * (threads + 1), np.int64)
    return Threaded(kernel, shares, counters, ctypes.cast(give_way, ctypes.c_void_p).value or 0)


@contextmanager
def helpers_for(team: Threaded, steps: Vector, sums: Vector) -> Iterator[None]:
    """Run the other threads, for as long as this one calls `advance`."""
    serve = specialised(_serve, team)
    team.counters[_STOP] = 1
    serve(team, 1, steps, sums)  # returns at once, but compiles here, where an error is seen
    team.counters[:] = 0
    started = []
    try:
        for thread in range(1, len(team.shares) - 1):
            helper = threading.Thread(target=serve, args=(team, thread, steps, sums), daemon=True)
            helper.start()
            started.append(helper)
        yield
    finally:
        team.counters[_STOP] = 1
        for helper in started:
            helper.join()


def _serve(team: Threaded, thread: int, steps: Vector, sums: Vector) -> None:
    while team.take_part(thread, steps, sums):
        pass


@compiled
def _meet(counters: Indices, thread: int, give_way: int) -> bool:
    """Wait until every thread has come this far. Return False if they were told to stop."""
    count = counters[_LINE * (thread + 1)] + 1
    _publish(counters, _LINE * (thread + 1), count)
    for other in range(_LINE, len(counters), _LINE):
        while _look(counters, other) < count:
            if _look(counters, _STOP):
                return False
            _call(give_way)
    return True


@operation(types.void, POINTER, types.int64, types.int64)
def _publish(builder: ir.IRBuilder, array: ir.Value, index: ir.Value, value: ir.Value) -> None:
    """Store a value, and make this thread's earlier writes visible to whoever looks at it."""
    builder.store_atomic(value, element(builder, array, index), "release", 8)


@operation(types.int64, POINTER, types.int64)
def _look(builder: ir.IRBuilder, array: ir.Value, index: ir.Value) -> ir.Value:
    return builder.load_atomic(element(builder, array, index), "acquire", 8)


@operation(types.void, types.int64)
def _call(builder: ir.IRBuilder, address: ir.Value) -> None:
    builder.call(builder.inttoptr(address, ir.FunctionType(ir.IntType(32), []).as_pointer()), [])
