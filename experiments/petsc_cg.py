"""Times PETSc's CG for speed.py, in a Python of its own: petsc4py is tied to one NumPy version.

Each line of input names a saved problem and an iteration count. Each line of output gives the
seconds per iteration, without set-up, and the name of the fastest format.
"""

import math
import sys
import time

import numpy as np
from petsc4py import PETSc

FORMATS = [("seqaij", 1), ("seqsell", 1), ("seqsbaij", 1)]  # each with its block size
FORMATS += [(layout, block) for layout in ("seqbaij", "seqsbaij") for block in (2, 3, 4, 6)]


def seconds_per_iteration(path: str, iterations: int, layout: str, block: int) -> float:
    saved = np.load(path)
    n = len(saved["b"])
    if n % block:
        return math.inf
    rows = saved["indptr"].astype(PETSc.IntType), saved["indices"].astype(PETSc.IntType)
    matrix = PETSc.Mat().createAIJ((n, n), bsize=block, csr=(*rows, saved["data"]))
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix = matrix.convert(layout)
    solver = PETSc.KSP().create()
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType("none")
    solver.setTolerances(rtol=0, atol=0, divtol=1e300, max_it=iterations)
    solver.setUp()
    b = PETSc.Vec().createWithArray(saved["b"])
    x = b.duplicate()
    began = time.perf_counter()
    solver.solve(b, x)
    return (time.perf_counter() - began) / int(solver.getIterationNumber())


if __name__ == "__main__":
    print("ready", flush=True)
    for line in sys.stdin:
        path, count = line.rsplit(maxsplit=1)
        times = {f"{k}/{b}": seconds_per_iteration(path, int(count), k, b) for k, b in FORMATS}
        print(*min(zip(times.values(), times, strict=True)), flush=True)
