"""Solving Ax = b from one start or from many."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from qterm.errors import InputError
from qterm.quadratic.attempt import Attempt
from qterm.quadratic.driver import Callback, Driver, PreparedRule
from qterm.quadratic.kernels.simd import WIDTH
from qterm.quadratic.ledger import Ledger
from qterm.quadratic.matrix import MatrixLike
from qterm.quadratic.readings import Start
from qterm.quadratic.stopping import NONE_ASKED, Stop, Stopping
from qterm.quadratic.system import System
from qterm.result import Result
from qterm.rule import Rule
from qterm.support.arrays import Vector
from qterm.support.checks import as_array, as_vector
from qterm.support.jit import clock, cpu_clock

_LEAST_STARTS_FOR_LANES = 5  # eight lanes cost as much as four or five single solves
_LEAST_ITERATIONS_FOR_LANES = 50  # which repay converting the matrix and filling the lanes


def solve(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    method: str | Rule | type[Rule] = "alg1",
    rtol: float = 1e-6,
    atol: float = 0.0,
    relative_to: Literal["g0", "b"] = "g0",
    maxiter: int | None = None,
    stop: Stop = "gradient",
    max_seconds: float | None = None,
    curves: Iterable[str] = NONE_ASKED,
    components: Iterable[int] = NONE_ASKED,
    solution: ArrayLike | None = None,
    M: MatrixLike | None = None,
    callback: Callback | None = None,
    compiled: bool = True,
) -> Result:
    """Solve Ax = b for a symmetric positive definite A, until ‖g‖ ≤ max(rtol·‖g0‖, atol).

    Args:
        A: A SciPy sparse matrix, a dense array, a LinearOperator, or the result of `prepare`.
        b: The right-hand side.
        x0: The start; zero by default. "Mb" starts from M b, as in SciPy.
        method: A method's name, or a rule such as `Alg1(tau=0.1)`.
        rtol, atol: The tolerances on the gradient g = Ax − b, or on what `stop` names.
        relative_to: "b" stops at max(rtol·‖b‖, atol), as SciPy does. With "g0", a gradient that
            is at rounding level and within rtol·‖b‖ has converged too.
        maxiter: The most iterations; 200,000 by default.
        stop: What must fall to max(rtol·its first value, atol): "gradient" is ‖g‖, "gradient_max"
            is max|g_i|, "f" is f − f* and "error" is ‖x − x*‖.
        max_seconds: The most time for the solve, without compilation.
        curves: Which of "f" and "error" to record at each step.
        components: For a diagonal A, the eigenvectors along which to record g. They count from 1
            for the least eigenvalue, or from −1 for the greatest.
        solution: x*, which "f" and "error" need unless A is diagonal.
        M: A preconditioner that approximates A⁻¹, in any form that SciPy's `cg` takes.
        callback: Called with x after each iteration. It ends the solve by returning True or by
            raising StopIteration.
        compiled: False runs the rule as plain Python, for a debugger.

    Returns:
        A `Result`. Its status is judged from x itself, and not from the updated gradient.

    Raises:
        InputError: For input that is wrong before the solve starts. Whatever goes wrong later is
            told in the result's `status` and `message`.

    >>> result = qterm.solve([[4, 1], [1, 3]], [6, 7], method="bb1", rtol=1e-10)
    >>> result.converged, result.x.round(6).tolist()
    (True, [1.0, 2.0])
    """
    began = clocks()
    stopping = Stopping(stop, rtol, atol, relative_to, maxiter, max_seconds, curves, components)
    prepared = PreparedRule(method, compiled)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r}.")
    system = prepared.system(A, M)
    b = as_vector(b, "b", system.n)
    if isinstance(x0, str) and x0 == "Mb":
        x0 = system.precondition(b)
    x0 = np.zeros(system.n) if x0 is None else as_vector(x0, "x0", system.n)
    _check_use(solution, stopping)
    known = None if solution is None else as_vector(solution, "solution", system.n)
    start = Start(b, x0, known, measures={})
    [(result, _)] = solve_starts(system, [start], prepared, stopping, began, False, callback)
    return result


def solve_many(
    A: MatrixLike,
    b: ArrayLike,
    starts: ArrayLike,
    *,
    method: str | Rule | type[Rule] = "alg1",
    rtol: float = 1e-6,
    atol: float = 0.0,
    relative_to: Literal["g0", "b"] = "g0",
    maxiter: int | None = None,
    stop: Stop = "gradient",
    max_seconds: float | None = None,
    curves: Iterable[str] = NONE_ASKED,
    components: Iterable[int] = NONE_ASKED,
    solution: ArrayLike | None = None,
    M: MatrixLike | None = None,
    compiled: bool = True,
    lockstep: bool | None = None,
) -> list[Result]:
    """Solve Ax = b from several starts, and return a `Result` for each, in order.

    Args:
        A: A symmetric positive definite matrix: sparse, dense, a LinearOperator or `Prepared`.
        b: One right-hand side, or one for each start: shape (n,) or (count, n).
        starts: Shape (count, n).
        method: A method's name, or a rule. Each start has its own copy of the rule's state.
        rtol, atol: A start ends when what `stop` names is at most max(rtol·its first value, atol).
        relative_to: "b" takes its value at x = 0 in place of the first.
        maxiter: The most iterations of each start; 200,000 by default.
        stop: "gradient" is ‖g‖, "gradient_max" is max|g_i|, "f" is f − f* and "error" is ‖x − x*‖.
        max_seconds: For each start, as its `seconds` count them.
        curves: Which of "f" and "error" to record at each step.
        components: For a diagonal A, the ranks of the eigenvectors along which to record g.
        solution: x*, shaped as `b` may be. "f" and "error" need it unless A is diagonal.
        M: A preconditioner that approximates A⁻¹.
        compiled: False runs the rule as plain Python, for a debugger.
        lockstep: Whether eight starts at a time share each product with A, and its time. By
            default they do where that is faster, and a few left over run alone. It needs explicit
            matrices: A not a LinearOperator, M diagonal and ψ = I.

    >>> results = qterm.solve_many([[4, 1], [1, 3]], [6, 7], starts=[[0, 0], [5, -5]])
    >>> [result.converged for result in results]
    [True, True]
    """
    began = clocks()
    stopping = Stopping(stop, rtol, atol, relative_to, maxiter, max_seconds, curves, components)
    prepared = PreparedRule(method, compiled)
    system = prepared.system(A, M)
    _check_use(solution, stopping)
    points = as_array(starts, "starts")
    if points.ndim != 2 or points.shape[1] != system.n:
        raise InputError(f"starts must have shape (count, {system.n}), not {points.shape}.")
    x0s = _for_each_start(points, "starts", *points.shape)
    sides = _for_each_start(b, "b", *points.shape)
    known: Sequence[Vector | None] = [None] * len(points)
    if solution is not None:
        known = _for_each_start(solution, "solution", *points.shape)
    checked = [Start(sides[i], x0s[i], known[i], measures={}) for i in range(len(points))]
    solved = solve_starts(system, checked, prepared, stopping, began, lockstep)
    return [result for result, _ in solved]


def clocks() -> Vector:
    """Return the wall's seconds and the processor's."""
    return np.array([clock(), cpu_clock()])


def solve_starts(
    system: System,
    starts: Sequence[Start],
    prepared: PreparedRule,
    stopping: Stopping,
    began: Vector,
    lockstep: bool | None = None,
    callback: Callback | None = None,
) -> list[tuple[Result, Ledger]]:
    """Solve from each checked start. Each is charged its share of the `clocks` since `began`."""
    products = prepared.give_bounds(system, stopping, began[0])
    setting_up = (clocks() - began) / max(len(starts), 1)

    def run(group: Sequence[Start], shared: bool) -> list[tuple[Result, Ledger]]:
        if not group:
            return []
        attempts: list[Attempt] = []
        before = clocks()
        driver = Driver(system, prepared, stopping, WIDTH if shared else 1, callback)
        ready = clocks()
        preparing = setting_up + (ready - before) / len(group)

        def begin() -> Iterator[Attempt]:
            for start in group:
                attempts.append(Attempt(system, stopping, prepared.rule, start, products))
                attempts[-1].seconds = preparing[0]
                yield attempts[-1]

        ends = [ready, *(clocks() for _ in driver.run(begin()))]
        times = [end - last for last, end in pairwise(ends)]
        if shared:
            each = (ends[-1] - ready) / sum(attempt.matvecs + 1 for attempt in attempts)
            times = [each * (attempt.matvecs + 1) for attempt in attempts]
        return [
            (attempt.result(preparing + spent, shared), attempt.ledger)
            for attempt, spent in zip(attempts, times, strict=True)
        ]

    count, can_share = len(starts), system.is_explicit and not system.has_psi
    if lockstep is not None or not (can_share and system.matrix.gains_from_lanes):
        return run(starts, shared=bool(lockstep and can_share))
    # Starts that would leave most lanes idle run alone. They go first, and show how long one takes.
    first_alone = count - count % WIDTH if count % WIDTH < _LEAST_STARTS_FOR_LANES else count
    last = run(starts[first_alone:], shared=False)
    longest = max((result.iterations for result, _ in last), default=stopping.maxiter)
    longest = stopping.max_products if longest is None else longest
    is_short = longest is not None and longest < _LEAST_ITERATIONS_FOR_LANES
    return run(starts[:first_alone], shared=not is_short) + last


def _check_use(solution: object, stopping: Stopping) -> None:
    if solution is not None and not stopping.needs_solution:
        raise InputError('solution serves only stop= or curves= with "f" or "error".')


def _for_each_start(values: ArrayLike, name: str, count: int, n: int) -> list[Vector]:
    array = as_array(values, name)
    if array.shape == (count, n):
        return [as_vector(row, f"{name}[{i}]", n) for i, row in enumerate(array)]
    if array.size != n:
        raise InputError(f"{name} must have shape ({n},) or {count, n}, not {array.shape}.")
    return [as_vector(array, name, n)] * count
