"""Solvers: each runs some methods on one class of problem, for the lab."""

from qterm.errors import InputError
from qterm.lab.model.config import JobConfig
from qterm.lab.solvers.base import Solve, Solver
from qterm.lab.solvers.methods import LINE_SEARCH, line_search_keys
from qterm.lab.solvers.quadratic import QuadraticSolver
from qterm.method import Method
from qterm.methods import ALL, method_for
from qterm.rule import Rule
from qterm.smooth import LineSearch

__all__ = ["Solve", "Solver", "solver_for"]


def solver_for(
    config: JobConfig,
    users_method: type[Rule | Method] | None = None,
    is_smooth: bool = False,
    users_search: type[LineSearch] | None = None,
) -> Solver:
    """Return a job's solver. A rule has two, and either will do until an instance is known."""
    name, given = config.method.name, config.method.parameters
    if (kind := users_method or ALL.get(name)) is None:
        raise InputError(f"There is no method named {name}. Choose one with method=NAME.")
    own, for_search = kind.defaults(), line_search_keys(kind)
    others = {key: value for key, value in given.items() if key not in own}
    for key in others.keys() - for_search.keys():
        # In a sweep over line searches, a job has the keys of the users' other ones too.
        if not (for_search and key.startswith(f"{LINE_SEARCH}_")):
            raise InputError(f"method.{key} is no key of {name}.")
    method = method_for(kind(**{key: value for key, value in given.items() if key in own}))
    search = {key: value for key, value in others.items() if value is not None}
    if isinstance(method, Rule) and not (search or is_smooth):
        return QuadraticSolver(method, config)
    from qterm.lab.solvers.smooth import SmoothSolver  # which rules on Ax = b need not wait for

    return SmoothSolver(method, config, search, users_search)
