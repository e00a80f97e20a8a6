"""The problems that qterm builds: the paper's spectra, a Laplacian and a stiffness matrix."""

import itertools
import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import bsr_array, csr_array

from qterm.problems.base import Problem, Traits, random_point
from qterm.problems.instances import Quadratic
from qterm.support.limits import check_shape, naming

SETS = ("set1", "set2", "set3", "set4", "set5")
ROWS_AT_A_TIME = 1 << 14
UNKNOWNS = 6
RADIUS, LENGTH, ANGLE, THICKNESS, POISSON_RATIO = 1.0, math.pi / 2, math.pi / 2, 0.01, 0.3
CORNERS = ((0, 0), (1, 0), (1, 1), (0, 1))  # (along the axis, around it)


class Spectrum(Problem):
    """A set of the paper's Table 1: (x − x*)ᵀV(x − x*), so A = 2V. Each start draws its V.

    Args:
        name: "set1" to "set5".
        n: The number of unknowns.
        kappa: V's largest entry, which is the condition number in sets 1 to 4.
        rhs, x0: Those of any `Problem`. By default x* and x0 are drawn from [−10, 10].

    >>> Spectrum(name="set3", n=50).draw(np.random.default_rng(0)).A.shape
    (50, 50)
    """

    _traits = Traits(is_smooth=False, generates_matrix=True)
    _draws_x0 = True

    name: str = "set1"
    n: int = 1000
    kappa: float = 1e4

    def check(self) -> None:
        self.require("name", self.name in SETS, f"one of {', '.join(SETS)}")
        self.require("kappa", self.kappa >= 1, "at least 1")
        _check_size(self, self.n, entries_per_row=1)

    def instance(self, rng: np.random.Generator) -> Quadratic:
        solution, x0 = random_point(rng, self.n), random_point(rng, self.n)
        diagonal = 2 * spectrum(self.name, self.n, self.kappa, rng)
        return Quadratic(diagonal, diagonal * solution, x0, solution if diagonal[0] > 0 else None)


class Poisson(Problem):
    """The Laplacian on a square or a cube. n is rounded to a whole grid.

    Args:
        dim: 2 for the 5-point stencil, or 3 for the 7-point one.
        n: The number of unknowns.
        name, rhs, x0: Those of any `Problem`. By default x* and x0 are drawn from [−10, 10].

    >>> Poisson(dim=3, n=1000).matrix.nnz
    6400
    """

    _traits = Traits(is_smooth=False, generates_matrix=True)
    _draws_x0 = True

    name: str = "poisson"
    dim: int = 2
    n: int = 10_000

    def check(self) -> None:
        self.require("dim", self.dim in (2, 3), "2 or 3")
        _check_size(self, self.n, entries_per_row=2 * self.dim + 1)

    @cached_property
    def matrix(self) -> csr_array:
        return poisson(self.n, self.dim)

    def instance(self, rng: np.random.Generator) -> Quadratic:
        return with_random_solution(self.matrix, rng)


class Structural(Problem):
    """A cylindrical shell with six unknowns per node. n is rounded to a whole mesh.

    Args:
        n: The number of unknowns of its finite-element stiffness matrix.
        name, rhs, x0: Those of any `Problem`. By default x* and x0 are drawn from [−10, 10].

    >>> Structural(n=600).matrix.shape
    (600, 600)
    """

    _traits = Traits(is_smooth=False, generates_matrix=True)
    _draws_x0 = True

    name: str = "structural"
    n: int = 90_000

    def check(self) -> None:
        _check_size(self, self.n, entries_per_row=54)

    @cached_property
    def matrix(self) -> csr_array:
        return shell(self.n)

    def instance(self, rng: np.random.Generator) -> Quadratic:
        return with_random_solution(self.matrix, rng)


def with_random_solution(A: csr_array, rng: np.random.Generator) -> Quadratic:
    solution, x0 = random_point(rng, A.shape[1]), random_point(rng, A.shape[1])
    return Quadratic(A, A @ solution, x0, solution)


def _check_size(problem: Problem, n: int, entries_per_row: int) -> None:
    problem.require("n", n >= 1, "at least 1")
    with naming("problem.n"):
        check_shape((n, n), entries_per_row * n)


def spectrum(name: str, n: int, kappa: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """Return the diagonal v_1, ..., v_n of V. Sets 4 and 5 draw nothing."""
    if n == 1:
        return np.array([float(kappa)])
    if name in ("set4", "set5"):
        fraction = np.arange(n - 1, -1, -1) / (n - 1)
        return kappa**fraction if name == "set4" else kappa / 2 * (np.cos(fraction * np.pi) + 1)
    v = rng.random(n)
    begin = 0
    for end, low, high in _bands(name, n, kappa):
        v[begin:end] = low + (high - low) * v[begin:end]
        begin = end
    v[0], v[-1] = 1.0, kappa
    return v


def _bands(name: str, n: int, kappa: float) -> list[tuple[int, float, float]]:
    """Return each band's last index j, and the interval that its values are drawn from."""
    if kappa >= 200:
        low, high = 100.0, kappa / 2
    else:  # the paper's bands would overlap or leave [1, κ]
        high = (1 + kappa) / 2
        low = math.sqrt(high)
    if name == "set1":
        return [(n, 1.0, kappa)]
    if name == "set2":
        return [(n // 5, 1.0, low), (n, high, kappa)]
    return [(n // 5, 1.0, low), (4 * n // 5, low, high), (n, high, kappa)]


def poisson(n: int, dim: int) -> csr_array:
    """Return the 5-point or 7-point matrix on the grid whose number of points is nearest to n."""
    side = max(1, round(n ** (1 / dim)))
    n = side**dim
    nnz = (2 * dim + 1) * n - 2 * dim * side ** (dim - 1)
    index = np.int32 if nnz < 2**31 else np.int64
    data, indices, indptr = np.empty(nnz), np.empty(nnz, index), np.zeros(n + 1, index)

    strides = side ** np.arange(dim)
    offsets = np.concatenate([-strides[::-1], [0], strides])
    stencil = np.where(offsets == 0, 2.0 * dim, -1.0)
    # Filling the CSR arrays in place keeps the peak memory at the matrix itself.
    for first in range(0, n, ROWS_AT_A_TIME):
        rows = np.arange(first, min(first + ROWS_AT_A_TIME, n))[:, None]
        point = rows // strides % side
        inside = np.hstack([point[:, ::-1] > 0, np.ones_like(rows, bool), point < side - 1])
        ends = indptr[first] + np.cumsum(inside.sum(axis=1))
        indptr[first + 1 : first + 1 + len(rows)] = ends
        filled = slice(indptr[first], ends[-1])
        indices[filled] = (rows + offsets)[inside]
        data[filled] = np.broadcast_to(stencil, inside.shape)[inside]
    return csr_array((data, indices, indptr), shape=(n, n))


def shell(n: int) -> csr_array:
    """Return a shell's stiffness matrix on the nearly square mesh with about n unknowns.

    A quarter of a cylinder is clamped along one curved edge and meshed with flat four-node
    elements: a plane-stress membrane, a Reissner–Mindlin plate with assumed shear strains, and a
    penalty that ties the rotation about the normal to the membrane's own.
    """
    around = max(2, round(math.sqrt(n / UNKNOWNS)))
    along = max(1, round(n / UNKNOWNS / around))
    blocks = _assemble(along, around)[1:]  # ring 0 is clamped

    i, j, di, dj = np.ogrid[:along, :around, -1:2, -1:2]
    inside = (i + di >= 0) & (i + di < along) & (j + dj >= 0) & (j + dj < around)
    neighbours = ((i + di) * around + j + dj)[inside].astype(np.int32)
    indptr = np.append(0, np.cumsum(inside.sum(axis=(2, 3)))).astype(np.int32)
    size = UNKNOWNS * along * around
    matrix = bsr_array((blocks[inside], neighbours, indptr), shape=(size, size)).tocsr()
    matrix.eliminate_zeros()
    return matrix


def _assemble(along: int, around: int) -> NDArray[np.float64]:
    """Return each node's 6 × 6 blocks with the 3 × 3 nodes about it."""
    step = ANGLE / (around - 1)
    local = _element(LENGTH / along, 2 * RADIUS * math.sin(step / 2))
    strips = np.array([_turned(local, (j + 0.5) * step) for j in range(around - 1)])
    strips = strips.reshape(-1, 4, UNKNOWNS, 4, UNKNOWNS)
    # In a uniform material, neighbouring elements would cancel entries down to rounding noise.
    modulus = np.outer(np.linspace(2, 1, along), np.linspace(1, 2, around - 1))[..., None, None]

    blocks = np.zeros((along + 1, around, 3, 3, UNKNOWNS, UNKNOWNS))
    for (a, (ai, aj)), (b, (bi, bj)) in itertools.product(enumerate(CORNERS), repeat=2):
        nodes = blocks[ai : ai + along, aj : aj + around - 1]
        nodes[:, :, 1 + bi - ai, 1 + bj - aj] += modulus * strips[:, a, :, b, :]
    return blocks


def _turned(local: NDArray[np.float64], angle: float) -> NDArray[np.float64]:
    """Return an element's matrix in global axes, where the first is the cylinder's."""
    cos, sin = math.cos(angle), math.sin(angle)
    to_local = np.kron(np.eye(8), [[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
    turned = to_local.T @ local @ to_local
    return (turned + turned.T) / 2


def _element(width: float, height: float) -> NDArray[np.float64]:
    """Return the 24 × 24 matrix of a rectangle of unit modulus, by 2 × 2 Gauss quadrature."""
    nu = POISSON_RATIO
    plane = np.array([[1, nu, 0], [nu, 1, 0], [0, 0, (1 - nu) / 2]]) / (1 - nu**2)
    shear = THICKNESS / (2 + 2 * nu)
    sx, sy = 2.0 * np.array(CORNERS).T - 1
    u, v, w, rx, ry, rz = np.eye(UNKNOWNS)

    stiffness = np.zeros((4 * UNKNOWNS, 4 * UNKNOWNS))
    for x, y in itertools.product((-(3**-0.5), 3**-0.5), repeat=2):
        fx, fy = (1 + sx * x) / 2, (1 + sy * y) / 2
        dx, dy = sx / width * fy, sy / height * fx
        of = np.kron  # of(shape functions, unknown) is a row that evaluates that field
        membrane = np.array([of(dx, u), of(dy, v), of(dy, u) + of(dx, v)])
        bending = np.array([of(dx, ry), -of(dy, rx), of(dy, ry) - of(dx, rx)])
        # Sampling each shear strain on a midline keeps a thin plate from locking.
        sliding = np.array([of(dx, w) + of(fy / 2, ry), of(dy, w) - of(fx / 2, rx)])
        drilling = of(fx * fy, rz) - (of(dx, v) - of(dy, u)) / 2
        stiffness += THICKNESS * membrane.T @ plane @ membrane
        stiffness += THICKNESS**3 / 12 * bending.T @ plane @ bending
        stiffness += 5 / 6 * shear * sliding.T @ sliding
        stiffness += 0.1 * shear * np.outer(drilling, drilling)
    return stiffness * width * height / 4
