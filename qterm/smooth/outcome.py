"""What a minimisation gives back once it has ended: its point, its message and its histories."""

import math
from typing import NamedTuple

import numpy as np

from qterm.method.stepper import Interventions
from qterm.result import Status
from qterm.smooth.ledger import Ledger
from qterm.smooth.monitor import Monitor
from qterm.smooth.stopping import QUANTITIES, RunEnded
from qterm.support.arrays import Vector

_LIMITS = (Status.MAX_ITER, Status.MAX_FEV, Status.MAX_TIME)


class Minimization(NamedTuple):
    """The outcome and the history of one run. Histories begin at x0."""

    x: Vector  # the point that met the tolerance or ended a budget, or else the best one
    f: float  # with a term, f + h
    h: float
    g: Vector
    reason: Status
    message: str
    caveat: str  # why a success may be no minimum. It is part of the message
    obstacle: str  # the flaw of the term that kept a run from ending within its limit, if any
    remaining: float  # the quantity that `Stopping.stop` names, at x
    target: float  # the value of it that means success
    iterations: int
    nfev: int  # calls of the function
    njev: int
    nhev: int
    interventions: Interventions
    ledger: Ledger | None
    function_values: Vector
    gradient_norms: Vector  # the largest entry if the run stops on that, and otherwise the 2-norm
    stepsizes: Vector  # t·α for each step, so one fewer than the other histories
    evaluations: np.typing.NDArray[np.int64]  # the ledger's, or else the larger of nfev and njev
    times: Vector


def conclude(monitor: Monitor, end: RunEnded, interventions: Interventions) -> Minimization:
    """Return the outcome at the last iterate if that is what was asked for, or else at the best."""
    objective, ledger, stopping = monitor.objective, monitor.ledger, monitor.stopping
    if ledger:
        ledger.pause()
    is_used_up, target = end.is_spent and not stopping.has_tolerance, monitor.target
    point = monitor.point if is_used_up or end.reason is Status.CONVERGED else monitor.best
    monitor.release()
    if ledger:  # the lab trusts nothing that the run has computed
        point = objective.afresh(point.x, target / 10)
        if objective.term and point.largest < math.inf:
            objective.apply_term(point)
    remaining = monitor.remaining(point)
    is_met = math.isfinite(point.f) and remaining <= target
    if ledger and end.reason is Status.CONVERGED and not (is_met or is_used_up):
        what = "Evaluated again, x misses the tolerance."
        end = RunEnded(Status.STAGNATED, what, "Is f noisy, or does it keep state?")

    is_cut_off = end.reason in _LIMITS
    obstacle = monitor.term_flaw(point) if is_cut_off and not is_used_up else ""
    advice = obstacle or ("" if is_cut_off and interventions.dominate else end.advice)
    sentences = [end.what, advice, interventions.text]
    if count := objective.overflows:
        sentences.append(f"An OverflowError counted as infinity, in {count} of the calls.")
    if not math.isnan(remaining):
        name = QUANTITIES.get(stopping.stop, stopping.stop)
        sentences.append(f"At x, {name} is {remaining:.3g}; the tolerance is {target:.3g}.")
    totals = ledger.running_totals() if ledger else {}
    return Minimization(
        x=point.x,
        f=point.f + point.h,
        h=point.h,
        g=point.g,
        reason=Status.BUDGET_USED if is_used_up else end.reason,
        message=" ".join(filter(None, sentences)),
        caveat=end.advice if end.reason is Status.CONVERGED else "",
        obstacle=obstacle,
        remaining=remaining,
        target=target,
        iterations=len(monitor.stepsizes),
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=objective.nhev,
        interventions=interventions,
        ledger=ledger,
        function_values=np.array(monitor.values),
        gradient_norms=np.array(monitor.norms),
        stepsizes=np.array(monitor.stepsizes),
        evaluations=np.array(totals.get("evaluations", monitor.evaluations), np.int64),
        times=totals["seconds"] if ledger else np.array(monitor.times) - monitor.began,
    )
