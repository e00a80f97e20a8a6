"""A kernel whose chunks are shared among threads.

These are Python threads that run compiled code without the GIL. Numba's own thread pools abort the
process when it forks or when two threads solve at once.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

from qterm.arrays import Vector
from qterm.jit import specialised
from qterm.kernels.descent import Descent


class Threaded:
    def __init__(self, kernel: Descent, threads: int) -> None:
        chunks = len(kernel.bounds) - 1
        self._kernel = kernel
        self._shares = list(pairwise(chunks * t // threads for t in range(threads + 1)))
        self._pool = ThreadPoolExecutor(threads - 1, "qterm")  # its threads end with this object
        variant = type(kernel.matrix).__name__
        self._step = specialised(Descent.step, variant)
        self._measure = specialised(Descent.measure, variant)
        # Load the code on this thread, whose clock leaves compilation out.
        self._step(kernel, kernel.x, 0, 0)
        self._measure(kernel, kernel.x.reshape(1, -1), 0, 0)

    def advance(self, steps: Vector, sums: Vector) -> None:
        self._share(self._step, steps)
        self._share(self._measure, sums)

    def _share(self, phase: Any, array: Vector) -> None:
        own, *others = self._shares
        running = [self._pool.submit(phase, self._kernel, array, *share) for share in others]
        phase(self._kernel, array, *own)
        for future in running:
            future.result()
