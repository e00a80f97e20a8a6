"""SciPy's minimisers, with their own stopping tests turned off."""

import numpy as np

from qterm.method import Method, Oracle, Report
from qterm.support.arrays import Vector
from qterm.support.jit import off_the_clock

_NO_LIMIT = 2**31 - 1


class LBFGSB(Method):
    """SciPy's L-BFGS-B, the limited-memory BFGS method with bounds.

    Args:
        maxcor: The number of steps that it keeps.

    >>> qterm.minimize(lambda x: (x @ x, 2 * x), [3.0], jac=True, method=LBFGSB(20)).success
    True
    """

    name = "lbfgsb"
    label = "L-BFGS-B"
    source = "Byrd, Lu, Nocedal and Zhu (1995), by scipy.optimize.minimize"
    takes_bounds = True

    maxcor: int = 10

    def check(self) -> None:
        self.require("maxcor", 1 <= self.maxcor <= 1000, "from 1 to 1000")

    def run(self, oracle: Oracle, x: Vector, report: Report) -> str:
        return _minimize(
            oracle, x, report, "L-BFGS-B", maxcor=self.maxcor, ftol=0, maxfun=_NO_LIMIT
        )


class ScipyCG(Method):
    """SciPy's nonlinear conjugate gradients, which takes no bounds.

    >>> qterm.minimize(lambda x: (x @ x, 2 * x), [3.0], jac=True, method=ScipyCG()).success
    True
    """

    label = "Nonlinear CG"
    source = "Polak and Ribière (1969), by scipy.optimize.minimize"

    def run(self, oracle: Oracle, x: Vector, report: Report) -> str:
        return _minimize(oracle, x, report, "CG")


@np.errstate(all="ignore")
def _minimize(oracle: Oracle, x: Vector, report: Report, method: str, **options: float) -> str:
    with off_the_clock:  # it is slow to import
        from scipy import optimize

    bounded = np.isfinite(oracle.lower).any() or np.isfinite(oracle.upper).any()

    def inside(x: Vector) -> Vector:  # rounding can leave the bounds
        return x.clip(oracle.lower, oracle.upper) if bounded else x

    result = optimize.minimize(
        lambda x: oracle.value_and_gradient(inside(x)),
        x,
        jac=True,
        bounds=optimize.Bounds(oracle.lower, oracle.upper) if bounded else None,
        method=method,
        options={"gtol": 0, "maxiter": _NO_LIMIT, **options},
        callback=lambda x: report(inside(x)),
    )
    return f"SciPy gave up, with the message '{result.message.rstrip('.: ')}'."
