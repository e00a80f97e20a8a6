"""The built-in rules and methods.

`ALL` has the class of each by its name. `METHODS` has the rules alone, which `solve` takes.
"""

import copy
from collections.abc import Mapping

from qterm.errors import InputError
from qterm.method import Method
from qterm.method.stepper import LineSearchMethod
from qterm.methods.adaptive import ABB, BBQ, ABBbon, ABBmin1, ABBmin2
from qterm.methods.adgd import AdaPGM, AdGD, AdProxGD
from qterm.methods.alg1 import Alg1, Alg1Beta, Alg1Gamma
from qterm.methods.barzilai_borwein import BB1, BB2, CBB
from qterm.methods.classical import MG, SD, DaiYang
from qterm.methods.conjugate import CG, CR
from qterm.methods.gradient_descent import GD, Armijo, Polyak, Silver
from qterm.methods.lbfgs import LBFGS
from qterm.methods.leja import Leja
from qterm.methods.lmsd import LMSD
from qterm.methods.momentum import FISTA, Adam, HeavyBall
from qterm.methods.scipy_solvers import LBFGSB, ScipyCG
from qterm.methods.sparsa import SpaRSA
from qterm.methods.spg import SPG
from qterm.methods.yuan import DY, MGC, SDC, SL
from qterm.rule import Rule
from qterm.support.text import did_you_mean

__all__ = [
    "ABB",
    "ALL",
    "BB1",
    "BB2",
    "BBQ",
    "CBB",
    "CG",
    "CR",
    "DY",
    "FISTA",
    "GD",
    "LBFGS",
    "LBFGSB",
    "LMSD",
    "METHODS",
    "MG",
    "MGC",
    "SD",
    "SDC",
    "SL",
    "SPG",
    "ABBbon",
    "ABBmin1",
    "ABBmin2",
    "AdGD",
    "AdProxGD",
    "AdaPGM",
    "Adam",
    "Alg1",
    "Alg1Beta",
    "Alg1Gamma",
    "Armijo",
    "DaiYang",
    "HeavyBall",
    "Leja",
    "Polyak",
    "ScipyCG",
    "Silver",
    "SpaRSA",
]

_RULES: list[type[Rule]] = [
    *(Alg1, Alg1Beta, Alg1Gamma),
    *(ABB, ABBmin1, ABBbon, ABBmin2, BBQ),
    *(BB1, BB2, CBB),
    *(SD, MG, DaiYang),
    *(CG, CR),
    Leja,
    LMSD,
    *(DY, SL, SDC, MGC),
]
_METHODS: list[type[Method]] = [
    LBFGS,
    SPG,
    *(LBFGSB, ScipyCG),
    *(GD, Armijo, Silver, Polyak),
    *(FISTA, HeavyBall, Adam),
    *(AdGD, AdProxGD, AdaPGM),
    SpaRSA,
]
METHODS: dict[str, type[Rule]] = {rule.name: rule for rule in _RULES}
ALL: dict[str, type[Rule | Method]] = {**METHODS, **{method.name: method for method in _METHODS}}


def method_for(choice: object, known: Mapping[str, type[Rule | Method]] = ALL) -> Rule | Method:
    """Return a new, checked rule or method, from a name, a class or an object."""
    if isinstance(choice, str):
        if choice not in ALL:
            hint = did_you_mean(choice, known)
            raise InputError(f"Unknown method {choice!r}.{hint} There are {', '.join(known)}.")
        choice = ALL[choice]
    if isinstance(choice, type) and issubclass(choice, Rule | Method):
        method = choice()
    elif isinstance(choice, Rule | Method):
        method = copy.copy(choice)
        method.__post_init__()  # its parameters may have been assigned since it was made
    else:
        raise InputError(
            f"method must be a name or a subclass of qterm.Rule or qterm.Method, not {choice!r}."
        )
    if isinstance(method, Rule):
        if type(method).stepsize is Rule.stepsize:
            raise InputError(f"{type(method).__name__} needs a method stepsize(self, now, past).")
    elif not isinstance(method, LineSearchMethod) and (
        type(method).iterates is Method.iterates and type(method).run is Method.run
    ):
        raise InputError(
            f"{type(method).__name__} needs a method iterates(self, oracle, x), or "
            "run(self, oracle, x, report)."
        )
    return method


def rule_for(choice: object) -> Rule:
    """Return a new, checked rule, and refuse a `Method`."""
    rule = method_for(choice, METHODS)
    if isinstance(rule, Method):
        raise InputError(
            f"{rule.name} is a qterm.Method, and solve takes only stepsize rules. Give it to "
            "qterm.minimize with f = x·Ax/2 − b·x, or to qterm.lab.run with a qterm.Quadratic."
        )
    return rule
