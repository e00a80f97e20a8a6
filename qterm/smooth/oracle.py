"""The `Oracle` that a method is given."""

import math
from functools import cached_property, lru_cache
from typing import Literal, Protocol

import numpy as np

from qterm.method import Unsuited
from qterm.smooth.ledger import GRADIENT, VALUE, Ledger
from qterm.smooth.monitor import Monitor
from qterm.smooth.passes import passes
from qterm.support.arrays import Vector, norm
from qterm.support.checks import as_number
from qterm.support.jit import off_the_clock

# A line search may go back to an earlier trial, and with few variables rounding leads back to many.
# More entries would crowd the method's own vectors out of the cache.
_LEAST_KEPT, _MOST_KEPT, _KEPT_ENTRIES = 3, 1000, 2**12
_MOST_FREE_CALLS = 10_000  # in a row. No limit would end a loop that asks for nothing new
_MEANINGS = {
    "L": "L, the gradient's Lipschitz constant",
    "mu": "mu, the constant of strong convexity",
    "minimum": "minimum, the least f",
}


class Constants(Protocol):
    """What is known of a function. Each may be None, and may be computed when it is read."""

    @property
    def L(self) -> float | None: ...
    @property
    def mu(self) -> float | None: ...
    @property
    def minimum(self) -> float | None: ...


def unknown(user: str, constant: str) -> Unsuited:
    """Return the refusal of a method that needs a constant which the problem lacks."""
    return Unsuited(
        f"{user} needs {_MEANINGS[constant]}, which is not known. Give {constant}= to "
        "qterm.minimize or qterm.Smooth."
    )


@lru_cache
def _full(n: int, value: float) -> Vector:
    """Return a read-only vector of one value, which takes no memory."""
    return np.broadcast_to(value, n)


class CountingOracle:
    """Answers a method from the monitor's objective, in arrays that nothing else refers to.

    In `minimize`, whatever is still known is used again. In the lab, whatever the ledger charges
    for is evaluated anew, so that it takes its time too.

    Attributes:
        raised: The last exception of the user's function or term, and so not the method's.
    """

    def __init__(
        self, monitor: Monitor, name: str, constants: Constants, rng: np.random.Generator | None
    ) -> None:
        self._monitor, self._objective, self._name = monitor, monitor.objective, name
        self._constants, self._rng = constants, rng
        self._ledger = monitor.ledger
        self._key, self._n = passes().key, len(monitor.point.x)
        self._gradients: dict[int, Vector] = {}  # by the points' keys
        self._kept = min(max(_KEPT_ENTRIES // self._n, _LEAST_KEPT), _MOST_KEPT)
        self._calls, self._work = 0, -1
        self.raised: BaseException | None = None

    @cached_property
    def rng(self) -> np.random.Generator:
        return self._rng or np.random.default_rng(0)

    @cached_property
    def lower(self) -> Vector:
        return self._side(self._objective.box.lower, -math.inf)

    @cached_property
    def upper(self) -> Vector:
        return self._side(self._objective.box.upper, math.inf)

    def _side(self, entries: Vector, missing: float) -> Vector:
        """Return a read-only view of these entries, or of the value that stands for none."""
        return np.frombuffer(entries.data.toreadonly()) if len(entries) else _full(self._n, missing)

    @cached_property
    def l1(self) -> Vector | None:
        term = self._objective.term
        if term is None:
            return _full(self._n, 0.0)
        return None if term.l1 is None else self._side(term.l1, 0.0)

    @cached_property
    def L(self) -> float:
        return self._constant("L")

    @cached_property
    def mu(self) -> float:
        return self._constant("mu")

    @cached_property
    def minimum(self) -> float:
        return self._constant("minimum")

    def knows(self, constant: Literal["L", "mu", "minimum"]) -> bool:
        with off_the_clock:  # the problem may have to compute it
            return getattr(self._constants, constant) is not None

    def _constant(self, name: Literal["L", "mu", "minimum"]) -> float:
        if not self.knows(name):
            raise unknown(self._name, name)
        return float(getattr(self._constants, name))

    def value(self, x: Vector) -> float:
        return self._evaluate(x, VALUE)[0]

    def gradient(self, x: Vector) -> Vector:
        return self._evaluate(x, GRADIENT)[1].copy()

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        f, g = self._evaluate(x, VALUE | GRADIENT)
        return f, g.copy()

    def hessp(self, x: Vector, p: Vector) -> Vector:
        objective, x, p = self._objective, self._own(x), self._own(p)
        try:
            if self._ledger:
                self._ledger.ask_product()
            if objective.has_hessp:
                return objective.hessp(x, p).copy()
            if not p.any():
                return p
            g = self._evaluate(x, GRADIENT, is_asked=False)[1]
            h = objective.epsilon ** (1 / 3 if objective.differences else 1 / 2)
            h *= max(1.0, norm(x)) / norm(p)
            if (objective.box.project(x + h * p) != x + h * p).any():
                h = -h
            near = x + h * p
            return (objective.gradient(near, self._key(near)) - g) / h
        except BaseException as error:
            self.raised = error
            raise

    def prox(self, v: Vector, step: float) -> Vector:
        if self._ledger:
            self._ledger.check_time()
            self._ledger.prox_calls += 1
        try:
            return self._objective.prox(v, step)
        except Exception as error:
            self.raised = error if np.shape(v) == (self._n,) and self.l1 is None else None
            raise

    def term(self, x: Vector) -> float:
        if (term := self._objective.term) is not None:
            x = self._own(x)
            try:
                return term(x)
            except Exception as error:
                self.raised = error
                raise
        box = self._objective.box
        return math.inf if len(box.lower) and (box.project(x) != x).any() else 0.0

    def record(self, **values: float) -> None:
        numbers = {name: as_number(value, name) for name, value in values.items()}
        if self._ledger:
            self._ledger.recording |= numbers

    def known_gradient(self, key: int) -> Vector | None:
        """Return the gradient at a recent point, which must not be changed."""
        if key == self._monitor.point.key and not self._ledger:
            return self._monitor.point.g
        return self._gradients.get(key)

    def forget_gradients(self) -> None:
        self._gradients.clear()

    def _require_work(self) -> None:
        """End the run if no call or iterate has been new since this was last asked."""
        work = self._objective.nfev + self._objective.njev + len(self._monitor.stepsizes)
        if work == self._work:
            what = f"{self._name} keeps asking for values that it has had, and gives no iterate."
            raise self._monitor.no_progress(what)
        self._calls, self._work = 0, work

    def _own(self, x: Vector) -> Vector:
        x = np.array(x, np.float64)
        if x.shape != (self._n,):
            raise ValueError(f"the oracle takes vectors of shape ({self._n},), not {x.shape}")
        return x

    def _evaluate(self, x: Vector, parts: int, is_asked: bool = True) -> tuple[float, Vector]:
        """Return f and the gradient. A part that is not wanted is a placeholder."""
        objective, monitor, x = self._objective, self._monitor, self._own(x)
        f, key = math.nan, self._key(x)
        self._calls += 1
        try:
            if self._calls == _MOST_FREE_CALLS:
                self._require_work()
            if self._ledger:
                g = self._charge(self._ledger, key, parts if is_asked else 0)
            elif key == monitor.point.key or key == monitor.last.key:
                g = monitor.point.g if key == monitor.point.key else monitor.last.g
            else:
                g = self._gradients.get(key)
            if parts & VALUE:
                is_needed_again = parts & GRADIENT and g is None and not objective.together
                f = objective.value(x.copy() if is_needed_again else x, key)
                if not math.isfinite(f):
                    monitor.non_finite = f
                    if g is None and not objective.together:  # x is outside jac's domain too
                        return f, np.full(self._n, math.nan)
            if g is None and (parts & GRADIENT or objective.holds_gradient(key)):
                if len(self._gradients) == self._kept:
                    del self._gradients[next(iter(self._gradients))]
                g = self._gradients[key] = objective.gradient(x, key).copy()
        except BaseException as error:
            self.raised = error
            raise
        return f, x if g is None else g

    def _charge(self, ledger: Ledger, key: int, parts: int) -> Vector | None:
        """Pay for these parts at a point, and return the gradient there if it is still known."""
        if ledger.ask(key, parts):
            present = self._monitor.point.key
            self._objective.forget_all_but(present)
            self._gradients = {k: g for k, g in self._gradients.items() if k == present}
        return self._gradients.get(key)
