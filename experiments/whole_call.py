"""Times `qterm.solve` for speed.py, in a process of its own, so that it can be any version's.

    PYTHONPATH=CHECKOUT python whole_call.py SYSTEM.npz ITERATIONS

It answers each line of input with the processor's seconds for an iteration of a whole call.
"""

import sys
import time

import numpy as np
from scipy.sparse import csr_array

import qterm


def main(path: str, iterations: int) -> None:
    system = dict(np.load(path))
    A, b = csr_array((system["data"], system["indices"], system["indptr"])), system["b"]
    x0 = np.random.default_rng(1).uniform(-10, 10, len(b))
    qterm.solve(A, b, x0, maxiter=1)  # which compiles
    print("ready", flush=True)
    for _ in sys.stdin:
        began = time.process_time()
        result = qterm.solve(A, b, x0, method=qterm.methods.Alg1(tau=0.1), maxiter=iterations)
        print((time.process_time() - began) / result.iterations, flush=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
