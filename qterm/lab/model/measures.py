"""What a solve cost or reached. A measure is declared here once, and is then stored, shown,
plotted and tuned.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import chain
from statistics import fmean, median
from typing import TYPE_CHECKING

import numpy as np

from qterm.errors import InputError
from qterm.support.rounding import rounding_of

if TYPE_CHECKING:
    from qterm.lab.model.records import Outcome


class Shown(Enum):
    """When summaries, reports and the UI's tables show a measure without being asked to."""

    ALWAYS = auto()
    UNLESS_ZERO = auto()
    ON_REQUEST = auto()


def mean(values: Sequence[float]) -> float:
    """Return the mean, also of values that have overflowed."""
    try:
        return fmean(values)
    except (OverflowError, ValueError):
        return sum(values) / len(values)


@dataclass(frozen=True)
class Measure:
    """One number that solvers report for each solve, under `key` in `Outcome.values`."""

    key: str  # also the name of the metric
    heading: str  # in tables and on axes
    combine: Callable[[Sequence[float]], float] = mean  # a job's metric, from those of its starts
    form: str = "#.4g"
    shown: Shown = Shown.ALWAYS
    note: str = ""  # what a reader must know where it is shown
    is_cost: bool = False  # it only grows during a solve
    is_time: bool = False
    has_floor: bool = False  # in a ratio, a 0 counts as the least that can be told from 0
    terms: tuple[tuple[float, str], ...] = ()  # the weights and keys of a sum of costs
    otherwise: str = ""  # the key that stands in where `key` is lacking

    def of(self, outcome: "Outcome") -> float:
        """Return its value in one solve, or NaN if the solver did not report it."""
        return self.among(outcome.values)

    def among(self, values: Mapping[str, float]) -> float:
        """Return its value among those of a solve, or among the metrics of a job."""
        if self.terms:
            return sum(weight * values.get(key, math.nan) for weight, key in self.terms)
        return values.get(self.key, values.get(self.otherwise, math.nan))

    def text(self, value: float) -> str:
        """Write a value for a table."""
        return f"{value:{self.form}}".removesuffix(".")

    def typical(self, values: Sequence[float]) -> float:
        """Combine starts for a table. Times take the median, as one interruption moves a mean."""
        return float((median if self.is_time else self.combine)(values))

    @property
    def average(self) -> str:
        """Return the word for the average that `typical` takes."""
        return "median" if self.is_time else "mean" if self.combine is mean else "worst"

    @property
    def keys(self) -> list[str]:
        """Return the keys of the values that the measure is computed from."""
        return [key for _, key in self.terms] or [self.key]

    @property
    def noun(self) -> str:
        """Return the heading as it is written within a sentence."""
        return self.key if self.heading == self.key else self.heading[0].lower() + self.heading[1:]


MEASURES: dict[str, Measure] = {}  # in the order in which they are shown


def _declared(measure: Measure) -> Measure:
    return MEASURES.setdefault(measure.key, measure)


def _cost(key: str, heading: str, is_time: bool = False, has_floor: bool = True) -> Measure:
    """Declare a cost. Tables show the one that a sweep is ranked by, and the others on request."""
    cost = Measure(key, heading, form=".1f", shown=Shown.ON_REQUEST, is_cost=True, is_time=is_time)
    return _declared(replace(cost, has_floor=has_floor))


ITERATIONS = _cost("iterations", "Iterations")
EVALUATIONS = _cost("evaluations", "Evaluations")  # the points that the method asked about
MATVECS = _cost("matvecs", "Products with A")
F_CALLS = _cost("f_calls", "Calls of f", has_floor=False)  # a method may have no use for these
GRADIENT_CALLS = _cost("gradient_calls", "Calls of the gradient", has_floor=False)
PROX_CALLS = _cost("prox_calls", "Calls of the prox", has_floor=False)
HESSP_CALLS = _cost("hessp_calls", "Products with the Hessian", has_floor=False)
SECONDS = _cost("seconds", "Time", is_time=True)
CPU_SECONDS = _cost("cpu_seconds", "Processor time", is_time=True)
REACHED_AFTER = _declared(  # under a budget, when f first came within rounding of its last value
    Measure("reached_after", "Evaluations to the last f", shown=Shown.ON_REQUEST)
)
RESIDUAL = _declared(Measure("residual", "Residual", np.max, ".1e"))  # ‖g‖/‖g₀‖, from x itself
ERROR = _declared(Measure("error", "Error in x", np.nanmax, ".1e"))  # ‖x − x*‖/‖x₀ − x*‖
F = _declared(Measure("f", "f", np.max, ".8g"))  # at the x that is returned
F_GAP = _declared(Measure("f_gap", "f − f*", shown=Shown.ON_REQUEST, has_floor=True))
FALLBACKS = _declared(Measure("fallbacks", "Fall-backs", shown=Shown.ON_REQUEST))
RESTARTS = _declared(
    Measure(
        "restarts",
        "Restarts",
        form=".1f",
        shown=Shown.UNLESS_ZERO,
        note="qterm restarts a rule, which then forgets its earlier steps, where f shows no "
        "curvature or the rule gives no usable step.",
    )
)
MASKED_STEPS = _declared(
    Measure(
        "masked_steps",
        "Masked steps",
        form=".1f",
        shown=Shown.UNLESS_ZERO,
        note="At a masked step, the rule sees no change in the gradient where x is held at a bound "
        "or by the prox, so BB2 is BoxBB2. method.mask=false gives the textbook formula.",
    )
)
EVALUATIONS_OR_PRODUCTS = replace(
    EVALUATIONS, heading="Evaluations or products", otherwise=MATVECS.key
)
COSTS = (EVALUATIONS, MATVECS, ITERATIONS)  # what a sweep is ranked by, the most telling first

# An outcome may hold these values too. They only serve to compare solves, and are no measures.
F0 = "f0"  # f at the start
GRADIENT = "gradient"  # the projected gradient's norm at x
DISTANCE = "distance"  # ‖x − x₀‖
# With a term or bounds, G = x − p is only an ε-subgradient at x, for p = prox(x − g, 1).
SUBGRADIENT_ERROR = "subgradient_error"  # ε = h(x) − h(p) + g·G − G·G
LEAST_F = "least_f"  # never stored: what a comparison took for an f* that is not known
_EVIDENCE = (F0, GRADIENT, DISTANCE, SUBGRADIENT_ERROR, LEAST_F)

# The other columns of the results, and the names of curves and stopping tests.
_OTHER_NAMES = frozenset(
    "run_id sweep start status message converged failed remark seconds_shared objective "  # noqa: SIM905
    "method problem precond stop tol atol max_iter max_evaluations max_seconds curves components "
    "starts seed compiled lockstep stepsize gradient_max gradient_norm".split()
)
_TERM = re.compile(r"\s*(?:((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*\*\s*)?([A-Za-z_]\w*)\s*(\+|$)")


def check_own_names(names: Iterable[str]) -> None:
    """Refuse a name for a user's measure that qterm's own results have, in either case."""
    for name in names:
        stem = name.lower().removeprefix("log10_").removesuffix("_std").removesuffix("_curve")
        if stem in MEASURES or stem in _EVIDENCE or stem in _OTHER_NAMES:
            raise InputError(f"The name {name} is taken by qterm's results. Give yours another.")


def measure_named(key: str) -> Measure:
    """Return the measure with this key. One that is not declared here is a user's own."""
    return MEASURES.get(key) or Measure(key, key)


def measures_in(outcomes: Iterable["Outcome"]) -> list[Measure]:
    """Return the measures that any of these solves has, qterm's first."""
    keys = dict.fromkeys(chain.from_iterable(outcome.values for outcome in outcomes))
    own = [key for key in keys if key not in MEASURES and key not in _EVIDENCE]
    return [measure_named(key) for key in (*MEASURES, *own) if key in keys]


def cost_named(text: str) -> Measure:
    """Return the measure of this name, or a weighted sum such as gradient_calls+10*prox_calls."""
    if text.isidentifier():
        return measure_named(text)
    found = list(_TERM.finditer(text))
    if not found or "".join(term[0] for term in found) != text or found[-1][3]:
        raise InputError(
            f"{text!r} is neither a measure nor a sum of counts, such as f_calls+10*prox_calls."
        )
    counts = [key for key, cost in MEASURES.items() if cost.is_cost and not cost.is_time]
    terms = tuple((float(term[1] or 1), term[2]) for term in found)
    for weight, key in terms:
        if key not in counts:
            raise InputError(
                f"{key} is no count, so {text} cannot add it: {', '.join(counts)} are."
            )
        if not 0 < weight < math.inf:
            raise InputError(f"The weights in {text} must be positive and finite.")
    words = [("" if w == 1 else f"{w:g} × ") + MEASURES[key].noun for w, key in terms]
    heading = " + ".join(words)
    key = "".join(text.split())
    return Measure(key, heading[0].upper() + heading[1:], form=".1f", is_cost=True, terms=terms)


def cost_among(keys: Sequence[Collection[str]]) -> Measure:
    """Return the most telling cost that is among the keys of every result.

    Only rules on Ax = b count no evaluations. They compare with each other by iterations, and
    with other methods by products, as those may take several in an iteration.
    """
    if any(EVALUATIONS.key in found for found in keys):
        return next((c for c in COSTS if all(c.key in found for found in keys)), ITERATIONS)
    return ITERATIONS


def ranking_cost(keys: Sequence[Collection[str]]) -> Measure:
    """Return what a sweep is ranked by. Beside functions, a product counts as an evaluation."""
    cost = cost_among(keys)
    has_method_on_system = any(EVALUATIONS.key in found and MATVECS.key in found for found in keys)
    return EVALUATIONS_OR_PRODUCTS if cost is ITERATIONS and has_method_on_system else cost


def rounding_of_f(outcome: "Outcome") -> float:
    """Return the least f − f* that can be told from zero."""
    return rounding_of(outcome.values.get(F.key, 0.0), outcome.values.get(F0, 0.0))


def gap_or_rounding(outcome: "Outcome") -> float:
    """Return f − f*, but no less than its rounding, so that it has a logarithm."""
    return max(F_GAP.of(outcome), rounding_of_f(outcome))
