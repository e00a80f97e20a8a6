"""The operators of a solve: A, the preconditioner M and the polynomial ψ."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse

from qterm.errors import InputError
from qterm.quadratic.inputs import as_matrix, require_sound_diagonal
from qterm.quadratic.kernels.diagonal import Diagonal
from qterm.quadratic.kernels.external import External
from qterm.quadratic.kernels.psi_moments import DiagonalPsi, PolynomialPsi
from qterm.quadratic.kernels.simd import aligned_copy
from qterm.quadratic.kernels.storage import Storage, store_diagonal, store_operator
from qterm.quadratic.matrix import Matrix, MatrixLike, Prepared, diagonal_of
from qterm.rule import psi
from qterm.support.arrays import Apply, Vector


class System:
    """A, M and ψ, checked against each other."""

    def __init__(
        self, A: Matrix, M: MatrixLike | None, psi_text: str, shows_gradients: bool = False
    ) -> None:
        self.A, self.matrix, self.n = A, A.storage, A.n
        self.preconditioner = None if M is None else _store_preconditioner(M, A)
        terms = psi.parse(psi_text)
        self.has_psi = set(terms) != {0}
        self.psi = self._psi_kernel(terms, psi_text) if self.has_psi else DiagonalPsi(np.zeros(0))
        self.products_per_step = 1 + getattr(self.psi, "products", 0)
        self.is_explicit = isinstance(self.psi, DiagonalPsi) and not any(
            part and part.is_external for part in (self.matrix, self.preconditioner)
        )
        if shows_gradients or not self.is_explicit:  # the caller's code gets the kernel's vectors
            self.matrix = A.storage_in_given_order

    def scales(self) -> tuple[float, float]:
        """Return the factors by which the kernel's A and M differ from the caller's."""
        return self.matrix.scale, self.preconditioner.scale if self.preconditioner else 1.0

    def settle_scales(self, v: Vector) -> int:
        """Make the first product, from which an operator learns its scale. Count those with A."""
        for part in (self.preconditioner, self.matrix):
            if part and part.is_external:
                part.format.multiply(v, np.empty(self.n), 0, self.n)
        return int(self.matrix.is_external)

    def preconditioner_roots(self) -> Vector | None:
        """Return the diagonal of √M as the kernel scales it, unless M is an operator."""
        M = self.preconditioner
        if M is None:
            return np.ones(self.n)
        return np.sqrt(M.format.entries[: self.n]) if isinstance(M.format, Diagonal) else None

    def precondition(self, v: Vector) -> Vector:
        M = self.preconditioner
        if M and isinstance(M.format, Diagonal):
            return M.format.entries[: self.n] / M.scale * v
        return M.format.apply(v) if M and isinstance(M.format, External) else v

    def eigenvalues(self) -> Vector | None:
        """Return those of MA, in the order of the rows, if both matrices are diagonal."""
        M, diagonal = self.preconditioner, self.A.eigenvalues
        if diagonal is None or (M and M.is_external):
            return None
        return self.precondition(diagonal)

    def _psi_kernel(self, terms: Mapping[float, float], text: str) -> DiagonalPsi | PolynomialPsi:
        if (eigenvalues := self.eigenvalues()) is not None:
            return _diagonal_psi(terms, eigenvalues, text)
        if any(power != int(power) for power in terms):
            raise InputError(f"psi={text} has a fractional power, which needs a diagonal problem.")
        divide = self._inverse(text) if min(terms) < 0 else None
        return PolynomialPsi(terms, self.n, self.A.product, self.precondition, divide, self.scales)

    def _inverse(self, text: str) -> Apply:
        need = f"psi={text} has a negative power, which needs a factorisation of A"
        if self.matrix.is_external or self.preconditioner:
            raise InputError(f"{need}. That rules out a LinearOperator and a preconditioner.")
        try:
            columns = scipy.sparse.csc_array(self.A.entries)
            return scipy.sparse.linalg.splu(columns, "MMD_AT_PLUS_A").solve
        except RuntimeError:
            raise InputError(f"{need}, and A is singular.") from None


def _store_preconditioner(M: MatrixLike, A: Matrix) -> Storage:
    n = A.n
    if isinstance(M, (str, Prepared)):
        raise InputError("M must be a matrix or a LinearOperator, such as qterm.jacobi(A).")
    if hasattr(M, "solve") and isinstance(M, scipy.sparse.linalg.SuperLU):
        raise InputError("M is a factorisation. Pass LinearOperator(A.shape, M.solve).")
    if getattr(M, "shape", None) == (n,):
        raise InputError("M is a vector. If it is a diagonal, pass scipy.sparse.diags_array(M).")
    M = as_matrix(M, "M")
    if M.shape[0] != n:
        raise InputError(f"M has {M.shape[0]} rows, but A has {n}.")
    # MA must be of ordinary size, which M alone is not if A's diagonal spans many decades.
    weights = 1.0 if A.diagonal is None else A.diagonal * A.storage.scale
    diagonal = diagonal_of(M)
    if diagonal is None:
        return store_operator(External(scipy.sparse.linalg.aslinearoperator(M), "M", weights))
    require_sound_diagonal(diagonal, "M")
    if not diagonal.all():
        raise InputError("M is not positive definite: it has a zero on its diagonal.")
    return store_diagonal(diagonal, (diagonal * weights).max())


def _diagonal_psi(terms: Mapping[float, float], eigenvalues: Vector, text: str) -> DiagonalPsi:
    """Evaluate ψ, with no weight on the null space, where a consistent system has no gradient."""
    values, live = np.zeros_like(eigenvalues), eigenvalues > 0
    with np.errstate(all="ignore"):
        values[live] = sum(c * eigenvalues[live] ** power for power, c in terms.items())
    if not ((values[live] > 0) & (values[live] < np.inf)).all():
        raise InputError(f"psi={text} must be positive and finite at every eigenvalue of A.")
    return DiagonalPsi(aligned_copy((values / (values.max() or 1.0)) ** 2))
