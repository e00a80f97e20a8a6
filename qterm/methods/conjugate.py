"""Conjugate directions.

`cg` and `cr` run in their classical forms, as the exact step along a direction that their kernel
forms. A subclass that changes `stepsize` needs the moments of g, and builds on the formulas here.
These are the Chronopoulos–Gear forms: the same iterates but for rounding, to which they are far
more sensitive on a badly scaled matrix.
"""

from typing import ClassVar

from qterm.methods.classical import MG, SD
from qterm.rule import History, Rule, Step
from qterm.stepsizes import or_else


def _conjugate_step(now: Step, exact: float, beta: float, last_alpha: float) -> float:
    """Return the step with momentum β, or the exact step where rounding leaves no curvature."""
    alpha = or_else(now, 1 / (1 / exact - beta / last_alpha), exact)
    now.momentum = 0.0 if now.fell_back else beta
    return alpha


class CG(Rule):
    """Conjugate gradients: the least f that any method can reach with as many products.

    >>> qterm.solve([[4, 1], [1, 3]], [6, 7], method=CG()).converged
    True
    """

    source = "Hestenes and Stiefel 1952"
    uses_momentum: ClassVar[bool] = True

    def stepsize(self, now: Step, past: History) -> float:
        if now.k == 0:
            return now.sd
        return _conjugate_step(now, now.sd, now.c0 / past[-1].c0, past[-1].alpha)


class CR(Rule):
    """Conjugate residuals: the least ‖g‖ that any method can reach with as many products.

    >>> qterm.solve([[4, 1], [1, 3]], [6, 7], method=CR()).converged
    True
    """

    source = "Stiefel 1955"
    uses_momentum: ClassVar[bool] = True

    def stepsize(self, now: Step, past: History) -> float:
        if now.k == 0:
            return now.mg
        return _conjugate_step(now, now.mg, now.c1 / past[-1].c1, past[-1].alpha)


def exact_step_for(rule: Rule) -> Rule | None:
    """Return the rule to run along conjugate directions, if this one is an unchanged CG or CR."""
    return {CG.stepsize: SD(), CR.stepsize: MG()}.get(type(rule).stepsize)
