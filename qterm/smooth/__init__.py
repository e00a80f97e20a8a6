"""Gradient methods on smooth functions, with or without bounds."""

from typing import TYPE_CHECKING

from qterm.smooth.line_search import GLL, LineSearch, NoSearch, ZhangHager

if TYPE_CHECKING:
    from qterm.smooth.scipy_adapter import scipy_method
    from qterm.smooth.solver import minimize
else:

    def __getattr__(name: str) -> object:
        """Load the solver at its first use, as a sweep on Ax = b needs only the line searches."""
        if name not in __all__:
            raise AttributeError(f"module 'qterm.smooth' has no attribute {name!r}")
        from qterm.smooth import scipy_adapter, solver

        globals().update(minimize=solver.minimize, scipy_method=scipy_adapter.scipy_method)
        return globals()[name]


__all__ = ["GLL", "LineSearch", "NoSearch", "ZhangHager", "minimize", "scipy_method"]
