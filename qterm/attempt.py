"""One start, from x0 to its Result: the stopping logic.

The engine updates the gradient by g ← g − αAg, which drifts from Ax − b. So each of its events is
judged on the gradient recomputed from x. If a claim of convergence proves false, the engine and the
rule begin a new leg from that gradient.
"""

from dataclasses import dataclass

import numpy as np

from qterm import engine
from qterm.arrays import Records, Vector, norm, scale_for
from qterm.curvature import find_negative_curvature
from qterm.errors import InputError
from qterm.result import Result, Status
from qterm.rule import Rule
from qterm.rule_runner import describe_bad_step
from qterm.system import System

_EPS = float(np.finfo(np.float64).eps)
DEFAULT_MAXITER = 200_000
_DIVERGENCE = 1e60  # far above the spikes of nonmonotone methods, and far below overflow
_LATER_LEG = 1e-2  # the reduction after which a leg that follows a false claim is checked
_MOST_FRUITLESS_LEGS = 3
_CAUSED_BY_NOISE = (engine.AT_FLOOR, engine.NO_CURVATURE, engine.OVERFLOW)


@dataclass(frozen=True)
class Stopping:
    rtol: float
    atol: float
    maxiter: int | None


class Attempt:
    def __init__(self, system: System, b: Vector, x0: Vector, stopping: Stopping, rule: Rule):
        self._system, self._b, self._stopping, self._rule = system, b, stopping, rule
        self.x = x0
        self.iterations = self.matvecs = self.fallbacks = 0
        self.outcome: tuple[Status, str] | None = None
        self._norms: list[Vector] = []
        self._stepsizes: list[Vector] = []
        self._fruitless_legs = 0.0
        self._recompute_gradient()
        if not np.isfinite(self._norm):
            raise InputError("The first gradient, A x0 − b, has NaN or infinity. Check A and x0.")
        self._first_norm = self._norm
        self._target = max(stopping.rtol * self._norm, stopping.atol)
        self._floor = max(self._target, 16 * _EPS * self._norm)
        self._rounding_level = 100 * _EPS * (norm(b) + self._norm)
        # No tolerance at all, with a limit, asks for that many iterations.
        fixed_count = self._target == 0 and stopping.maxiter is not None
        self._out_of_reach = self._target < _EPS * norm(b) and not fixed_count
        self._best: tuple[float, Vector] | None = None  # of the ends of earlier legs
        if self._norm <= self._target:
            self._end(Status.CONVERGED)

    def begin_leg(self, gradient: Vector) -> tuple[float, ...]:
        """Put the recomputed gradient into an empty lane, and return the lane's record."""
        self._scale = scale_for(self._norm)
        np.multiply(self._gradient, self._scale, out=gradient)
        del self._gradient
        maxiter = self._stopping.maxiter
        limit = (DEFAULT_MAXITER if maxiter is None else maxiter) - self.iterations
        may_stall = self._out_of_reach or (self.iterations and self._norm <= self._rounding_level)
        floor, ceiling = self._floor * self._scale, self._norm * self._scale * _DIVERGENCE
        return (
            engine.RUNNING,
            -1,
            limit,
            floor,
            ceiling,
            self._system.has_psi,
            may_stall,
            0.0,
            np.inf,
            0,
        )

    def iterate_with(self, correction: Vector) -> Vector:
        return self.x + correction * (self._system.scales()[0] / self._scale)

    def end_leg(self, event: int, leg: Records, correction: Vector, gradient: Vector) -> None:
        """Take in a leg that ended with this event. Set `outcome` unless another must follow."""
        self._record(leg)
        leg_start, x = self._norm, self.iterate_with(correction)
        if np.isfinite(x).all():
            self.x = x
        self._recompute_gradient()
        at_rounding_level = min(leg_start, self._norm) <= self._rounding_level
        if not self._norm < leg_start / 2:
            # A spike leaves its rounding errors in x. That says little about what can be reached.
            spiked = self._norm < 100 * _EPS * leg["norm"].max() / self._scale
            self._fruitless_legs += 0.1 if spiked and not at_rounding_level else 1

        if self._norm <= self._target:
            self._end(Status.CONVERGED)
        elif event == engine.RUNNING:
            self._end(Status.STOPPED, "The callback asked for it.")
        elif event == engine.AT_FLOOR and self._fruitless_legs < _MOST_FRUITLESS_LEGS:
            # Aim lower after each miss, so that noise of the size of the target cannot hide it.
            self._floor = max(
                self._target / 2 ** int(self._fruitless_legs), _LATER_LEG * self._norm
            )
            if self._best is None or self._norm < self._best[0]:
                self._best = self._norm, self.x
        elif at_rounding_level and event in _CAUSED_BY_NOISE:
            self._end(Status.STAGNATED, "Rounding errors put the tolerance out of reach. Raise it.")
        else:
            self._end(*self._explain(event, leg, correction, gradient))

    def _record(self, leg: Records) -> None:
        a_scale, m_scale = self._system.scales()
        steps = leg[:-1]
        self._norms.append(steps["norm"] / self._scale)
        self._norms[-1][:1] = self._norm  # the same but for the last bit
        self._stepsizes.append(steps["alpha"] * a_scale * m_scale)
        self.iterations += len(steps)
        self.matvecs += len(leg) * self._system.products_per_step
        self.fallbacks += int(np.count_nonzero(steps["fell_back"]))

    def _multiply(self, v: Vector) -> Vector:
        self.matvecs += 1
        return self._system.A @ v

    def _recompute_gradient(self) -> None:
        self._gradient = self._multiply(self.x) - self._b if self.x.any() else -self._b
        self._norm = norm(self._gradient)

    def _explain(
        self, event: int, leg: Records, correction: Vector, gradient: Vector
    ) -> tuple[Status, str]:
        use_other = "Use a solver for general systems, such as MINRES, or check the matrix."
        if event == engine.NO_CURVATURE and leg[-1]["c0"] <= 0:
            return Status.NOT_POSITIVE_DEFINITE, "gᵀMg ≤ 0, so M is not positive definite."
        if event == engine.NO_CURVATURE:
            return Status.NOT_POSITIVE_DEFINITE, (
                f"gᵀAg ≤ 0, so A is indefinite, or singular with b outside its range. {use_other}"
            )
        if find_negative_curvature(self._multiply, [correction, gradient]):
            return (
                Status.NOT_POSITIVE_DEFINITE,
                f"vᵀAv < 0 for some v: A is indefinite. {use_other}",
            )
        if event == engine.AT_FLOOR:
            return Status.STAGNATED, (
                "Rounding errors put the tolerance out of reach. Raise it, or use a preconditioner "
                "or a more cautious method. If A is singular, check that b is in its range."
            )
        if event == engine.BAD_STEP:
            return Status.NON_FINITE, describe_bad_step(self._rule, leg, self.iterations)
        if event == engine.OVERFLOW:
            return Status.NON_FINITE, (
                "The gradient grew without bound or became NaN. Check that A and M are symmetric "
                "positive definite and that b is in A's range, or choose a more cautious method."
            )
        return Status.MAX_ITER, (
            "Raise the iteration limit or use a preconditioner. If the residual no longer falls, "
            "A may be singular with b outside its range."
        )

    def _residual(self) -> float:
        return self._norm / self._first_norm if self._first_norm else 0.0

    def _end(self, status: Status, advice: str = "") -> None:
        del self._gradient
        if self._best and not self._norm <= self._best[0]:
            self._norm, self.x = self._best
        verb = {Status.CONVERGED: "Converged", Status.STAGNATED: "Stagnated"}.get(status, "Stopped")
        facts = f"{verb} after {self.iterations} iterations at residual {self._residual():.2e}."
        self.outcome = status, f"{facts} {advice}".rstrip()

    def result(self, seconds: float, shared: bool) -> Result:
        assert self.outcome is not None
        return Result(
            x=self.x,
            status=self.outcome[0],
            message=self.outcome[1],
            iterations=self.iterations,
            matvecs=self.matvecs,
            seconds=seconds,
            seconds_shared=shared,
            residual=self._residual(),
            fallbacks=self.fallbacks,
            gradient_norms=np.concatenate([*self._norms, [self._norm]]),
            stepsizes=np.concatenate([*self._stepsizes, []]),
        )
