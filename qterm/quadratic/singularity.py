"""Looks for proof that a semidefinite matrix is singular, to working precision."""

import numpy as np
import scipy.sparse

from qterm.quadratic.solver import solve

_ROUNDING = 2e-15  # of vᵀAv/vᵀv, where A has a unit diagonal
_MOST_WORK = 1e10  # entries times iterations: some seconds
_MOST_ITERATIONS = 100_000


def is_singular(A: scipy.sparse.csr_array) -> bool:
    """Look for a null vector. One of a huge matrix can be missed, but none is made up.

    Rows are scaled to a unit diagonal first, so that a penalty or a choice of units does not count.
    """
    diagonal = A.diagonal()
    if not diagonal.all():
        return True
    # Graph Laplacians and Neumann problems show at once: the constants of a connected part.
    part = scipy.sparse.csgraph.connected_components(A, directed=False)[1]
    energies = np.bincount(part, A @ np.ones(len(part)))
    if (energies <= _ROUNDING * np.bincount(part, diagonal)).any():
        return True
    # Solving Av = 0 removes all of a random start but its part in the null space.
    scales = scipy.sparse.diags_array(diagonal**-0.5)
    scaled = scales @ A @ scales
    start = np.random.default_rng(0).standard_normal(len(diagonal))
    limit = int(min(_MOST_WORK / A.nnz, _MOST_ITERATIONS))
    result = solve(scaled, np.zeros_like(start), start, method="cg", rtol=1e-12, maxiter=limit)
    v = result.x
    return result.status == "not_positive_definite" or bool(v @ (scaled @ v) < _ROUNDING * (v @ v))
