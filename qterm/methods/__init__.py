"""The built-in methods. Each is a `Rule`, written as a user would write one."""

import copy
import difflib

from qterm.errors import InputError
from qterm.methods.adaptive import ABB, BBQ, ABBbon, ABBmin1, ABBmin2
from qterm.methods.alg1 import Alg1, Alg1Beta, Alg1Gamma
from qterm.methods.barzilai_borwein import BB1, BB2, CBB
from qterm.methods.classical import MG, SD, DaiYang
from qterm.methods.conjugate import CG, CR
from qterm.methods.lmsd import LMSD
from qterm.methods.yuan import DY, MGC, SDC, SL
from qterm.rule import Rule

__all__ = [
    "ABB",
    "BB1",
    "BB2",
    "BBQ",
    "CBB",
    "CG",
    "CR",
    "DY",
    "LMSD",
    "METHODS",
    "MG",
    "MGC",
    "SD",
    "SDC",
    "SL",
    "ABBbon",
    "ABBmin1",
    "ABBmin2",
    "Alg1",
    "Alg1Beta",
    "Alg1Gamma",
    "DaiYang",
]

METHODS: dict[str, type[Rule]] = {
    method.name: method
    for family in (
        (Alg1, BB1, DY, SL, SDC, MGC, ABBmin2),
        (Alg1Beta, Alg1Gamma, SD, MG, DaiYang, BB2),
        (ABB, ABBmin1, ABBbon, BBQ, CBB, LMSD, CG, CR),
    )
    for method in family
}


def rule_for(method: object) -> Rule:
    """A checked rule of its own, from a name, a rule or a rule's class."""
    if isinstance(method, str):
        if method not in METHODS:
            near = difflib.get_close_matches(method.lower(), METHODS)
            hint = f"Did you mean {' or '.join(near)}? " if near else ""
            raise InputError(f"Unknown method {method!r}. {hint}There are {', '.join(METHODS)}.")
        method = METHODS[method]
    if isinstance(method, type) and issubclass(method, Rule):
        method = method()
    elif isinstance(method, Rule):
        method = copy.copy(method)
        method.__post_init__()  # its parameters may have been assigned since it was made
    else:
        raise InputError(f"method must be a name or a subclass of qterm.Rule, not {method!r}.")
    if type(method).stepsize is Rule.stepsize:
        raise InputError(f"{type(method).__name__} needs a method stepsize(self, now, past).")
    return method
