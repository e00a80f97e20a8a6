"""Rules and lbfgs with a term, the stopping test, and terms that misbehave."""

import numpy as np
import pyproximal
import pytest
from scipy.special import expit
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression, MultiTaskLasso

import qterm
from qterm.methods import BB2, METHODS, SpaRSA
from qterm.smooth import GLL
from qterm.smooth.methods import unsuited

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

M, N = 40, 12
RNG = np.random.default_rng(7)
X = RNG.normal(size=(M, N)) + 0.7 * RNG.normal(size=(M, 1))
Y = X[:, :4] @ [3.0, -2.0, 1.0, 2.0] + RNG.normal(size=M)
L = np.linalg.norm(X, 2) ** 2 / M
RULES = [name for name, rule in METHODS.items() if not unsuited(rule(), has_bounds=True)]


def squares(w):
    r = X @ w - Y
    return r @ r / (2 * M), X.T @ r / M


def solve(term, method=None, fun=squares, n=N, **options):
    options |= {"L": L} if method in ("gd", "fista") and "L" not in options else {}
    return qterm.minimize(fun, np.zeros(n), jac=True, term=term, method=method, **options)


def fitted(model, X=X, y=Y):
    return model.set_params(fit_intercept=False, tol=1e-13, max_iter=10**5).fit(X, y).coef_


LASSO = fitted(Lasso(0.2))


class Net:
    """The elastic net's penalty, as a user would write it."""

    def __init__(self, l1=0.2, l2=0.0):
        self.l1, self.l2 = l1, l2

    def __call__(self, w):
        return self.l1 * np.abs(w).sum() + self.l2 * w @ w / 2

    def prox(self, v, step):
        return np.sign(v) * np.maximum(np.abs(v) - step * self.l1, 0) / (1 + step * self.l2)


def assert_solution(result, right):
    assert result.success, result.message
    assert result.x == pytest.approx(right, abs=2e-5)
    assert np.array_equal(result.x == 0, right == 0)


@pytest.mark.parametrize("method", [*RULES, "spg", "lbfgs"])
def test_a_solution_is_scikit_learns(method):
    assert_solution(solve(qterm.L1(0.2), method), LASSO)
    assert_solution(solve(Net(0.2, 0.2), method), fitted(ElasticNet(0.4)))
    positive = solve(qterm.L1(0.2), method, bounds=[(0, None)] * N)
    assert_solution(positive, fitted(Lasso(0.2, positive=True)))


@pytest.mark.parametrize("rule", ["sd", "lmsd", "alg1"])
@pytest.mark.parametrize("search", ["zhang_hager", GLL(memory=1, shrink=0.5), "none"])
def test_each_line_search_takes_a_term_and_hessp(rule, search):
    result = solve(Net(), rule, line_search=search, hessp=lambda w, p: X.T @ (X @ p) / M)
    assert_solution(result, LASSO)
    if isinstance(search, GLL):
        assert (np.diff(result.function_values) <= 1e-12).all()


@pytest.mark.parametrize("method", [None, "lbfgs"])
def test_the_multi_task_lasso_is_scikit_learns(method):
    targets = np.column_stack([Y, X[:, 0] - X[:, 5]])

    def fun(w):
        R = X @ w.reshape(2, N).T - targets
        return np.vdot(R, R) / (2 * M), (R.T @ X).ravel() / M

    result = solve(pyproximal.L21(2, 0.3), method, fun, 2 * N)
    assert_solution(result, fitted(MultiTaskLasso(0.3), y=targets).ravel())


def test_sparse_logistic_regression_with_a_free_intercept_is_scikit_learns():
    rows, labels = np.column_stack([X, np.ones(M)]), Y > 2

    def fun(w):
        z = rows @ w
        return np.logaddexp(0, z).sum() - z @ labels, rows.T @ (expit(z) - labels)

    model = LogisticRegression(l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**5, random_state=0)
    model.fit(X, labels)
    result = solve(qterm.L1([1.0] * N + [0.0]), fun=fun, n=N + 1)
    assert_solution(result, np.r_[model.coef_[0], model.intercept_])


@pytest.mark.parametrize("seed", range(20))
def test_lbfgs_meets_the_optimality_conditions_of_l1_within_any_bounds(seed):
    rng = np.random.default_rng(seed)
    sides = np.sort(rng.choice([-2.0, -0.5, 0.0, 0.5, 2.0], size=(N, 2)))
    sides[rng.random((N, 2)) < 0.3] = np.nan
    lower, upper = np.nan_to_num(sides[:, 0], nan=-np.inf), np.nan_to_num(sides[:, 1], nan=np.inf)
    weights = rng.choice([0.0, 0.1, 1.0], size=N)
    x0, bounds = 3 * rng.normal(size=N), np.column_stack([lower, upper])
    result = qterm.minimize(squares, x0, jac=True, term=qterm.L1(weights), bounds=bounds)
    x, g = result.x, squares(result.x)[1]
    assert result.success and (lower <= x).all() and (x <= upper).all()
    assert (g + np.where(x >= 0, weights, -weights))[x < upper].min(initial=0) > -2e-6
    assert (g + np.where(x > 0, weights, -weights))[x > lower].max(initial=0) < 2e-6


def test_the_defaults_take_fewer_evaluations_than_sparsa():
    rows = np.cumsum(np.random.default_rng(0).normal(size=(M, 60)), axis=1) / 4

    def fun(w):
        r = rows @ w - Y
        return r @ r / (2 * M), rows.T @ r / M

    def count(term, method):
        return solve(term, method, fun, 60).nfev

    assert count(qterm.L1(0.05), None) == count(qterm.L1(0.05), "lbfgs")
    assert count(qterm.L1(0.05), None) < 0.2 * (slow := count(Net(0.05), SpaRSA()))
    assert count(Net(0.05), None) < 0.8 * slow and count(Net(0.05), "lbfgs") < 0.3 * slow


@pytest.mark.parametrize("mask", [True, False])
@pytest.mark.parametrize("kind", ["term", "bounds"])
def test_bb2_is_its_formula_with_the_mask_and_without(mask, kind):
    prox = Net(0.5).prox if kind == "term" else lambda v, step: v.clip(0)
    x, step, steps = np.zeros(N), 0.1, []
    for _ in range(8):
        steps.append(step)
        s = prox(x - step * squares(x)[1], step) - x
        y = X.T @ (X @ s) / M * ((s != 0) | (not mask))
        x, step = x + s, s @ y / (y @ y)
    given = {"term": Net(0.5)} if kind == "term" else {"term": None, "bounds": [(0, None)] * N}
    result = solve(method=BB2(), line_search=None, first_step=0.1, mask=mask, maxiter=8, **given)
    assert result.stepsizes == pytest.approx(steps, rel=1e-9)


class Count:
    """A price for each entry that is not zero, which is not convex."""

    def __call__(self, w):
        return 0.1 * np.count_nonzero(w)

    def prox(self, v, step):
        return v * (v * v > 0.2 * step)


class Sphere:
    def __call__(self, w):
        return np.linalg.norm(w) == 1

    def prox(self, v, step):
        return v / np.linalg.norm(v)


class InUnits:
    """The same term, of x = unit·w."""

    def __init__(self, term, unit):
        self.term, self.unit = term, unit

    def __call__(self, x):
        return self.term(x / self.unit)

    def prox(self, v, step):
        return self.unit * self.term.prox(v / self.unit, step / self.unit**2)


@pytest.mark.parametrize("unit", [2.0**-24, 2.0**24])
@pytest.mark.parametrize("term", [qterm.L1(0.2), Net(), Count(), pyproximal.EuclideanBall(0, 1.0)])
def test_the_test_does_not_depend_on_the_units_of_x(term, unit):
    def fun(x):
        f, g = squares(x / unit)
        return f, g / unit

    scaled = qterm.L1(0.2 / unit) if isinstance(term, qterm.L1) else InUnits(term, unit)
    plain, other = solve(term, "gd"), solve(scaled, "gd", fun, L=L / unit**2, gtol=1e-6 / unit)
    assert plain.success and other.success and plain.nit == other.nit > 0
    assert other.gradient_norms[1:] * unit == pytest.approx(plain.gradient_norms[1:], rel=1e-6)


@pytest.mark.parametrize("method", [None, "lbfgs", "gd", "sparsa", "alg1"])
@pytest.mark.parametrize("term", [Count(), pyproximal.L0Ball(3)])
def test_hard_thresholding_ends_at_the_best_fit_on_its_support(term, method):
    result = solve(term, method)
    support = result.x != 0
    assert result.success and 0 < support.sum() < N
    assert result.x[support] == pytest.approx(np.linalg.lstsq(X[:, support], Y)[0], abs=1e-4)


@pytest.mark.parametrize("method", [None, "lbfgs", "armijo"])
def test_the_sphere_gives_the_least_eigenvalue(method):
    A = X.T @ X
    result = qterm.minimize(
        lambda w: (w @ A @ w, 2 * A @ w), np.ones(N), jac=True, term=Sphere(), method=method
    )
    assert result.success and result.fun == pytest.approx(np.linalg.eigvalsh(A)[0])


@pytest.mark.parametrize("term", [qterm.L1(0.2), Net()])
def test_a_start_where_f_alone_is_flat_is_no_solution(term):
    result = qterm.minimize(lambda w: (w @ w / 2 - w.sum(), w - 1), [1.0, 1.0], jac=True, term=term)
    assert result.success and result.x == pytest.approx([0.8, 0.8])
    result = qterm.minimize(lambda w: (np.exp(-w[0]), -np.exp(-w)), [400.0], jac=True, term=term)
    assert result.success and result.x == pytest.approx(np.log(5), abs=1e-4)


@pytest.mark.parametrize("method", [None, "sparsa", "abbbon"])
@pytest.mark.parametrize("kind", [qterm.L1, Net])
def test_a_lasso_on_features_in_millions_is_solved(kind, method):
    def fun(w):
        f, g = squares(1e6 * w)
        return f, 1e6 * g

    result = solve(kind(2e5), method, fun, gtol=1e-2)
    assert result.success and 1e6 * result.x == pytest.approx(LASSO, abs=1e-6)


@pytest.mark.parametrize("kind", [qterm.L1, Net])
def test_a_weight_below_the_tolerance_gets_a_warning(kind):
    def fun(w):
        r = X[:6] @ w - Y[:6]
        return r @ r / 2, X[:6].T @ r

    with pytest.warns(RuntimeWarning, match="far from a minimum"):
        solve(kind(1e-8), fun=fun)


class Untidy(Net):
    """It spoils its arguments, returns one array each time, and counts its calls."""

    def __init__(self):
        super().__init__()
        self.out, self.calls = np.empty(N), 0

    def __call__(self, w):
        value, w[:] = np.array([super().__call__(w)]), np.nan
        return value

    def prox(self, v, step):
        self.out[:], v[:], self.calls = super().prox(v, step), np.nan, self.calls + 1
        return self.out


@pytest.mark.parametrize("method", [None, "lbfgs", "fista", "sparsa", "adapgm"])
def test_a_term_may_do_as_it_likes_with_arrays(method):
    assert np.array_equal(solve(Untidy(), method).x, solve(Net(), method).x)


@pytest.mark.slow
def test_a_term_may_be_written_in_jax():
    jax = pytest.importorskip("jax")

    class Ball:
        def __call__(self, w):
            return jax.numpy.linalg.norm(w) <= 1

        def prox(self, v, step):
            return v / jax.numpy.maximum(1, jax.numpy.linalg.norm(v))

    with jax.enable_x64():
        assert solve(Ball()).x == pytest.approx(solve(pyproximal.EuclideanBall(0, 1.0)).x, abs=1e-6)


class Altered(Net):
    """Its value is multiplied by a factor, and its prox goes through a function."""

    def __init__(self, factor=1.0, spoil=np.asarray):
        super().__init__()
        self.factor, self.spoil = factor, spoil

    def __call__(self, w):
        return self.factor * super().__call__(w)

    def prox(self, v, step):
        return self.spoil(super().prox(v, step))


@pytest.mark.parametrize("method", [None, "lbfgs", "sparsa", "gd"])
@pytest.mark.parametrize(
    "term",
    [
        *(Altered(factor) for factor in (0.0, 0.5, 1.2, 10.0)),
        Altered(spoil=lambda x: x + 1e-3 * np.sin(1e7 * x)),
        Altered(spoil=np.float32),
    ],
)
def test_a_prox_that_is_not_the_values_is_named_soon(term, method, recwarn):
    result = solve(term, method, gtol=1e-9, maxfev=30_000)
    assert result.status != 1 and "term.prox" in result.message and "xtol" not in result.message


@pytest.mark.parametrize("method", [None, "lbfgs", "sparsa"])
@pytest.mark.parametrize("term", [Net(), Count(), pyproximal.L21(3, 0.3), pyproximal.Box(-1, 1)])
def test_a_sound_term_is_never_blamed(term, method):
    assert "prox" not in solve(term, method, gtol=0, maxiter=450).message
    assert "prox" not in solve(term, method, maxiter=3).message
    wrong = solve(term, method, lambda w: (squares(w)[0], squares(w)[1] + 1))
    assert "prox" not in wrong.message


@pytest.mark.parametrize(
    "term", [pyproximal.L1(lambda k: 0.2 + 0.99**k), pyproximal.L0Ball(lambda k: max(9 - k, 3))]
)
def test_a_term_with_a_schedule_is_refused(term):
    with pytest.raises(qterm.InputError, match="changes as its prox is called"):
        solve(term)


def test_a_term_that_changes_later_is_named():
    with pytest.warns(RuntimeWarning, match="changes as its prox is called"):
        solve(pyproximal.L1(lambda k: 1.0 if k < 20 else 0.2))


@pytest.mark.parametrize("other", [pyproximal.Box(-1, 1), pyproximal.L1(5.0)])
def test_an_indicator_that_counts_as_one_is_refused(other):
    with pytest.raises(qterm.InputError, match="True counts as 1"):
        solve(pyproximal.VStack([pyproximal.Box(-100, 100), other], nn=[6, 6]))


def test_an_indicator_may_be_zero_everywhere_or_infinite_outside():
    class Lazy(Sphere):
        def __call__(self, w):
            return 0.0

    class Strict(Sphere):
        def __call__(self, w):
            return 0.0 if np.linalg.norm(w) == 1 else np.inf

    ends = [qterm.minimize(squares, np.eye(N)[0], jac=True, term=t) for t in (Lazy(), Strict())]
    assert all(end.success for end in ends) and np.array_equal(ends[0].x, ends[1].x)


@pytest.mark.parametrize("term", [Altered(np.nan), Altered(spoil=lambda x: x * np.nan)])
def test_a_term_that_is_not_finite_is_named(term):
    assert "term's value or its prox is not finite" in solve(term).message


class Made:
    def __init__(self, value, prox):
        self.value, self.prox = value, prox

    def __call__(self, w):
        return self.value(w)


@pytest.mark.parametrize("method", [None, "lbfgs", "fista"])
@pytest.mark.parametrize(
    "term",
    [
        Made(Net(), lambda v, step: v),
        Made(lambda w: w @ w <= 1, lambda v, step: v / max(1, np.linalg.norm(v) / 2)),
        Made(lambda w: w @ w <= 4, lambda v, step: v / max(1, np.linalg.norm(v))),
        Made(lambda w: abs(w).max() <= 0.5, lambda v, step: v.clip(-1, 1)),
    ],
)
def test_a_prox_that_does_nothing_or_has_another_set_is_named(term, method, recwarn):
    assert "term.prox" in solve(term, method, maxfev=400).message


@pytest.mark.parametrize("method", [None, "lbfgs", "fista"])
def test_a_barrier_that_is_nan_outside_its_domain_is_a_term(method):
    @np.errstate(all="ignore")
    def value(w):
        return -0.1 * np.log(w).sum()

    result = solve(Made(value, lambda v, step: (v + np.sqrt(v * v + 0.4 * step)) / 2), method)
    assert result.success and result.jac == pytest.approx(0.1 / result.x, abs=1e-3)


@pytest.mark.parametrize("method", [None, "lbfgs", "fista"])
def test_an_inexact_projection_is_named_at_a_limit_and_its_result_is_finite(method):
    result = solve(pyproximal.L1Ball(N, 3.0, xtol=1e-2), method, maxfev=150)
    assert "term.prox" in result.message and "Raise" not in result.message
    assert result.fun == squares(result.x)[0]


class NonNegative:
    def __call__(self, x):
        return bool((x >= 0).all())

    def prox(self, x, step):
        return np.maximum(x, 0)


@pytest.mark.parametrize("method", [None, "sparsa", "lbfgs"])
def test_one_huge_variable_hides_no_other(method):
    centre, curvatures = np.array([1e6, 0.5, 0.2]), np.array([1, 0.1, 0.03])

    def f(x):
        return curvatures @ (x - centre) ** 2 / 2, curvatures * (x - centre)

    result = qterm.minimize(f, np.ones(3), jac=True, term=NonNegative(), method=method)
    assert result.success and result.x == pytest.approx(centre, abs=5e-3)


def test_a_whole_number_may_be_assigned_as_the_weight():
    term, centre = qterm.L1(1.0), np.array([5.0, 1, -3])
    term.weight = np.array([2, 2, 2])
    result = qterm.minimize(
        lambda x: ((x - centre) @ (x - centre) / 2, x - centre), np.zeros(3), jac=True, term=term
    )
    assert result.success and result.x == pytest.approx([3, 0, -1], abs=1e-5)
