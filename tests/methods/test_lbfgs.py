"""L-BFGS against dense matrices, exact solutions and functions that trap a line search."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der

import qterm
from qterm import Status
from qterm.methods import LBFGS
from qterm.methods.lbfgs.inverse_hessian import inverse_hessian


def solve(fun, x0, memory=None, **options):
    return qterm.minimize(fun, x0, jac=True, method=LBFGS(memory=memory), **options)


def valley(x):
    return rosen(x), rosen_der(x)


def quadratic(n, condition, seed=0):
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A, b = Q * np.geomspace(1, condition, n) @ Q.T, rng.normal(size=n)
    return A, b, lambda x: (x @ A @ x / 2 - b @ x, A @ x - b)


def dense_direction(g, D, pairs, free):
    """−Hg, with H built as a matrix by the BFGS formula."""
    pairs = [(s, y * free) for s, y, first_sy in pairs if s @ y > first_sy / 4]
    H = np.diag(D * free)
    if pairs:
        s, y = pairs[-1]
        H *= s @ y / (y @ H @ y)
    for s, y in pairs:
        V = np.eye(len(g)) - np.outer(y, s) / (s @ y)
        H = V.T @ H @ V + np.outer(s, s) / (s @ y)
    return -H @ g


@pytest.mark.parametrize("memory", [1, 3, 100])
@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, np.inf), (-0.6, 0.7)])
def test_every_step_is_that_of_dense_bfgs_matrices(memory, lower, upper):
    n = 11
    points = [np.clip(np.random.default_rng(1).uniform(-1, 1, n), lower, upper)]
    bounds = [(lower, upper)] * n
    result = solve(valley, points[0], memory, bounds=bounds, maxiter=15, callback=points.append)
    D, pairs, conjugated = None, [], 0
    for x, new, t in zip(points[:-1], points[1:], result.stepsizes, strict=True):
        (f, g), (new_f, new_g) = valley(x), valley(new)
        free = ~((x == lower) & (g >= 0) | (x == upper) & (g <= 0))
        D = np.full(n, 1 / np.abs(g[free]).max()) if D is None else D
        pairs = [(s * free, y, first_sy) for s, y, first_sy in pairs]
        d = dense_direction(g, D, pairs[-memory:], free)
        assert new == pytest.approx(np.clip(x + t * d, lower, upper), abs=1e-9)
        s, y = new - x, new_g - g
        assert new_f <= f + 1e-4 * g @ s
        if s @ y <= 0:
            continue
        cubic = np.linalg.solve([[1, 1], [3, 2]], [new_f - f - g @ s, s @ y])
        y *= np.clip(cubic @ [6, 2] / (s @ y), 1 / 3, 3)
        if pairs and memory > 1 and pairs[-1][0] @ pairs[-1][1] > pairs[-1][2] / 4:
            u, v, _ = pairs[-1]
            c = s @ v / (u @ v)
            symmetric = (s @ v - u @ y) ** 2 < 0.01 * (s @ y) * (u @ v)
            if symmetric and (s - c * u) @ (y - c * v) > 1e-4 * s @ y:
                s, y, conjugated = s - c * u, y - c * v, conjugated + 1
        pairs.append((s, y, s @ y))
        y = y * free
        B = np.diag(y @ (D * y) / (s @ y) / D)
        D = 1 / np.diag(B + np.outer(y, y) / (s @ y) - np.outer(B @ s, B @ s) / (s @ B @ s))
    assert len(points) == 16
    assert conjugated or memory == 1


def test_a_step_that_crosses_a_bound_ends_at_the_least_f_on_that_bound():
    A = np.array([[1, 0.999], [0.999, 1]])  # a narrow valley, which the bound cuts across
    x, (H, _) = np.array([1.0, -1]), inverse_hessian(2, 2, is_bounded=True)
    H.lower[:], H.upper[:] = [0.5, -9], 9
    H.set_direction(x, A @ x, 1.0)
    for s in np.linalg.eigh(A)[1].T:  # conjugate pairs, which make H the inverse of A
        H.add_pair(x, x + s, A @ x, A @ (x + s), 1.0)
    H.set_direction(x, A @ x, 1.0)
    assert x + H.d == pytest.approx([0.5, -0.5 * 0.999])


def test_a_quadratic_takes_about_n_evaluations_as_with_exact_line_searches():
    A, b, fun = quadratic(40, 1e5)
    result = solve(fun, np.zeros(40))
    assert result.x == pytest.approx(np.linalg.solve(A, b), abs=1e-6)
    assert result.nfev <= 50


@pytest.mark.parametrize("seed", range(8))
def test_least_squares_in_a_box_ends_at_the_exact_solution(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.uniform(size=(40, 25)), 3 * rng.normal(size=40)
    lower = rng.choice([-np.inf, -0.3, 0], 25)
    upper = rng.choice([np.inf, 0.5, 1e-3], 25)

    def fun(x):
        assert ((lower <= x) & (x <= upper)).all()
        return (A @ x - b) @ (A @ x - b) / 2, A.T @ (A @ x - b)

    result = solve(fun, np.ones(25), bounds=scipy.optimize.Bounds(lower, upper), gtol=1e-10)
    exact = scipy.optimize.lsq_linear(A, b, (lower, upper), method="bvls", tol=1e-14)
    assert result.success
    assert result.x == pytest.approx(exact.x, abs=1e-8)


@pytest.mark.parametrize("power", [-900, -100, 100, 900])
def test_the_units_of_f_change_no_step(power):
    unit, x0 = 2.0**power, np.full(6, -1.0)
    plain = solve(valley, x0)
    scaled = solve(lambda x: (unit * rosen(x), unit * rosen_der(x)), x0, gtol=1e-6 * unit)
    assert plain.success
    assert (scaled.x == plain.x).all()
    assert scaled.nfev == plain.nfev


@pytest.mark.parametrize("unit", [1e-100, 1e-12, 1e12, 1e100])
@pytest.mark.parametrize("x0", [0.0, -1.0])
@pytest.mark.parametrize("bounded", [False, True])
@np.errstate(all="ignore")
def test_tiny_and_huge_variables(unit, x0, bounded):
    result = solve(
        lambda x: (rosen(x / unit), rosen_der(x / unit) / unit),
        np.full(3, x0 * unit),
        bounds=[(-2 * unit, 2 * unit)] * 3 if bounded else None,
        gtol=1e-7 * min(unit, 1 / unit) if bounded else 1e-7 / unit,
    )
    assert result.x / unit == pytest.approx(1, abs=1e-6)
    assert result.nfev < 400  # 166 of them to grow from 1 to 1e100


def test_a_concave_function_goes_straight_to_the_corner_of_its_box():
    w = np.geomspace(1, 1e6, 30)
    result = solve(lambda x: (-w @ x**2, -2 * w * x), np.full(30, 0.5), bounds=[(0, 10)] * 30)
    assert (result.x == 10).all()
    assert result.nfev == 3


@pytest.mark.parametrize("count", [1e4, 1e12])
@pytest.mark.parametrize("x0", [-60, 0, 100])
@pytest.mark.parametrize("bounds", [None, [(-1e4, 1e4)]])
def test_no_trial_is_so_far_that_exp_overflows(count, x0, bounds):
    def loss(x):
        return math.exp(x[0]) / count - x[0], [math.exp(x[0]) / count - 1]

    result = solve(loss, [x0], bounds=bounds)
    assert result.x[0] == pytest.approx(math.log(count), abs=1e-5)


@pytest.mark.parametrize("outside", [(math.nan, 1.0), (math.inf, 1.0), (-1.0, math.nan)])
def test_a_trial_outside_the_domain_shortens_the_step(outside):
    w = np.array([1e3, 1e6])

    def barrier(x):
        return (w @ x - np.log(x).sum(), w - 1 / x) if x.min() > 0 else (outside[0], w * outside[1])

    result = solve(barrier, [0.5, 0.5], gtol=1e-5)
    assert result.success
    assert result.x == pytest.approx(1 / w)


def test_a_step_of_one_whole_period_is_not_taken_for_rounding():
    result = solve(lambda x: (2 + np.sin(2 * np.pi * x), 2 * np.pi * np.cos(2 * np.pi * x)), [0.0])
    assert result.x == pytest.approx(-0.25)


@pytest.mark.parametrize("spoil", [lambda f: f + 1e12, lambda f: f + 1e6 - 1e6, np.float32])
def test_the_slopes_lead_on_where_rounding_hides_the_fall_of_f(spoil):
    A, b, fun = quadratic(20, 1e3)
    result = solve(lambda x: (spoil(fun(x)[0]), fun(x)[1]), np.zeros(20), memory=5, gtol=1e-9)
    assert result.success
    assert result.x == pytest.approx(np.linalg.solve(A, b), abs=1e-8)


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-3])
def test_it_ends_soon_when_the_tolerance_is_out_of_reach(noise):
    A, b, fun = quadratic(20, 100)
    rng = np.random.default_rng(0)

    def noisy(x):
        f, g = fun(x)
        return f + noise * rng.normal(), g + noise * rng.normal(size=20)

    result = solve(noisy, np.zeros(20), gtol=1e-30)
    assert result.reason is Status.STAGNATED
    assert result.nfev < 400
    assert result.x == pytest.approx(np.linalg.solve(A, b), abs=1e-12 + 3 * math.sqrt(noise))


@pytest.mark.parametrize(
    ("fun", "reason"),
    [
        (lambda x: (x.sum(), np.ones(2)), Status.UNBOUNDED),
        (lambda x: (-x @ x, -2 * x), Status.UNBOUNDED),
        (lambda x: (x @ x, -2 * x), Status.BAD_GRADIENT),
        (lambda x: (rosen(x), rosen_der(x)[::-1]), Status.BAD_GRADIENT),
        (lambda x: (x.sum() if x.min() > 0 else math.nan, np.ones(2)), Status.STAGNATED),
    ],
)
def test_a_hopeless_function_gets_its_reason(fun, reason):
    result = solve(fun, [1.5, 0.7])
    assert result.reason is reason
    assert result.nfev < 500


def test_a_run_repeats_to_the_last_bit_wherever_its_arrays_lie():
    ends, padding = set(), []
    for size in range(1, 9):
        padding.append(np.empty(67 + size))
        ends.add(solve(valley, np.zeros(67), bounds=[(None, 0.9)] * 67, maxiter=60).x.tobytes())
    assert len(ends) == 1


def test_a_method_that_wraps_it_may_keep_its_iterates():
    kept, seen = [], []

    class Keeping(qterm.Method):
        def iterates(self, oracle, x):
            for new, step in LBFGS().iterates(oracle, x):
                kept.append(new)
                yield new, step

    qterm.minimize(valley, [-1.2, 1], jac=True, method=Keeping, maxiter=5, callback=seen.append)
    assert len(kept) == 5 and np.array_equal(kept, seen)


def test_many_variables_take_less_memory_than_in_lbfgsb():
    w = np.geomspace(1, 1e4, 20_000)

    def peak(method):
        tracemalloc.start()
        try:
            scipy.optimize.minimize(
                lambda x: (w @ x**2, 2 * w * x),
                np.ones(len(w)),
                jac=True,
                method=method,
                options={"maxiter": 12},
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    solve(valley, [0, 0])  # so that loading the compiled code is not measured
    assert peak(qterm.scipy_method("lbfgs")) < peak("L-BFGS-B")


def test_the_memory_must_hold_a_pair():
    with pytest.raises(qterm.InputError, match="memory must be from 1 to 1000, not 0"):
        LBFGS(memory=0)


def test_a_start_with_entries_of_unlike_sizes_costs_no_more():
    data = 100 * np.sin(np.arange(2000) / 20) + np.random.default_rng(0).normal(0, 10, 2000)

    def smoothing(u):
        jumps = np.diff(u)
        return (u - data) @ (u - data) + jumps @ jumps, 2 * (u - data - np.diff(np.r_[0, jumps, 0]))

    from_data, from_zero = solve(smoothing, data), solve(smoothing, 0 * data)
    assert from_data.success and from_data.nfev <= from_zero.nfev
