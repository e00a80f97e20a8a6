"""Which rules and methods suit a smooth function, in what form, and the defaults."""

from typing import TypeAlias

from qterm.errors import InputError
from qterm.method import Method, Unsuited
from qterm.method.stepper import LineSearchMethod, Stepper
from qterm.methods import LBFGS, LMSD, ABBbon, method_for
from qterm.rule import Rule, psi
from qterm.rule.base import declares
from qterm.rule.requests import requests_of
from qterm.smooth.line_search import GLL, LineSearch, NoSearch, line_search_for
from qterm.smooth.lmsd import LMSDStepper
from qterm.smooth.monitor import Monitor
from qterm.smooth.rules import MOMENTUM, DelayedStepper, RuleStepper
from qterm.terms import L1, Term

Choice: TypeAlias = str | Rule | Method | type[Rule | Method] | None
Search: TypeAlias = str | LineSearch | type[LineSearch] | None

_DEFAULT_METHOD = LBFGS()
DEFAULT_RULE = ABBbon(m=2)  # the best rule on the design half of CUTEst
DEFAULT_LINE_SEARCH = GLL()


def unsuited(method: Rule | Method, has_bounds: bool = False, has_term: bool = False) -> str | None:
    """Say why a method cannot minimise such a function, or return None if it can."""
    if isinstance(method, Method) and method.proximal:
        return None
    if isinstance(method, Method):
        if has_term and not isinstance(method, LineSearchMethod):
            return f"{method.name} takes no term: that needs a qterm.Method with proximal = True."
        if has_bounds and not method.takes_bounds:
            return f"{method.name} takes no bounds: it declares neither proximal nor takes_bounds."
        return None
    if declares(method, "uses_momentum"):
        reason = MOMENTUM
    elif psi.parse(getattr(method, "psi", "I")) != {0: 1}:
        reason = "its ψ(A) needs powers of a fixed matrix. Only psi=I carries over"
    elif requests_of(type(method)).spectrum:
        reason = "it reads bounds on the spectrum, and a Hessian that changes has no fixed ones"
    else:
        return None
    return f"{method.name} cannot minimise a smooth function: {reason}."


def default_line_search(method: type[Rule | Method]) -> LineSearch | None:
    """Return the default line search, or None for a method that takes its steps itself."""
    if issubclass(method, LineSearchMethod):
        return GLL(memory=method.default_memory)
    return DEFAULT_LINE_SEARCH if issubclass(method, Rule) else None


def default_method(
    line_search: Search, first_step: object, term: Term | None, mask: bool = True
) -> Rule | Method:
    """Return the default. A rule's setting gets a rule, and so does any term but L1."""
    is_for_rule = not _is_auto(line_search) or first_step is not None or not mask
    return (
        DEFAULT_RULE if is_for_rule or not (term is None or type(term) is L1) else _DEFAULT_METHOD
    )


def _is_auto(line_search: Search) -> bool:
    return isinstance(line_search, str) and line_search == "auto"


def checked(choice: Choice, line_search: Search) -> tuple[Rule | Method, LineSearch | None]:
    """Return the rule or method, and its line search if it takes one, each a copy of its own."""
    method = method_for(default_method(line_search, None, None) if choice is None else choice)
    if reason := unsuited(method):
        raise Unsuited(reason)
    default = default_line_search(type(method))
    if _is_auto(line_search):
        return method, default and line_search_for(default)
    search = line_search_for(line_search)
    if default is None and not isinstance(search, NoSearch):
        raise InputError(f"{method.name} runs as it is written, and takes no line_search.")
    return method, default and search


def stepper_for(method: Rule | Method, monitor: Monitor) -> Stepper:
    """Return what chooses the stepsizes of a rule, or of a method that takes a line search."""
    if isinstance(method, LineSearchMethod):
        return method.stepper()
    assert isinstance(method, Rule)
    if isinstance(method, LMSD) and type(method).stepsize is LMSD.stepsize:
        return LMSDStepper(method.m, monitor)
    return (DelayedStepper if declares(method, "delayed") else RuleStepper)(method, monitor)
