"""Functions that several test files minimise, and a method that they use."""

import numpy as np

import qterm
from qterm.lab.solvers.judge import checked_term
from qterm.smooth import solver
from qterm.smooth.ledger import Ledger
from qterm.smooth.methods import checked
from qterm.smooth.objective import Objective
from qterm.support.bounds import Box
from qterm.terms import CheckedTerm

CENTRE, WEIGHTS = np.array([1.5, -2, 0.3]), np.array([1, 3, 10])


def bowl(x):
    return (WEIGHTS * (x - CENTRE) ** 2).sum()


def bowl_gradient(x):
    return 2 * WEIGHTS * (x - CENTRE)


class Watched:
    """A function that keeps every point it is called at."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(x.copy())
        return self.function(x, *args)

    def never_repeats(self):
        return len({tuple(x) for x in self.points}) == len(self.points)

    def stays_within(self, lower, upper):
        return bool(np.all((lower <= np.array(self.points)) & (np.array(self.points) <= upper)))


class Quadratic:
    def __init__(self, n=30, kappa=100, seed=0):
        rng = np.random.default_rng(seed)
        q = np.linalg.qr(rng.normal(size=(n, n)))[0]
        A = (q * np.geomspace(1, kappa, n)) @ q.T
        self.A, self.b, self.x0 = (A + A.T) / 2, rng.normal(size=n), np.zeros(n)

    def f(self, x):
        return x @ self.A @ x / 2 - self.b @ x

    def g(self, x):
        return self.A @ x - self.b

    def both(self, x):
        return self.f(x), self.g(x)

    def hessp(self, x, p):
        return self.A @ p


class Fista(qterm.Method):
    name = "my_fista"
    proximal = True

    def iterates(self, oracle, x):
        step, y, t = 1 / oracle.L, x, 1.0
        while True:
            new = oracle.prox(y - step * oracle.gradient(y), step)
            s = (1 + (1 + 4 * t * t) ** 0.5) / 2
            x, y, t = new, new + (t - 1) / s * (new - x), s
            yield x


def fista_by_hand(gradient, x, L, prox=lambda v, step: v):
    before, t, weight = x, 1.0, 0.0
    while True:
        y = x + weight * (x - before)
        before, x = x, prox(y - 1 / L * gradient(y), 1 / L)
        following = (1 + (1 + 4 * t * t) ** 0.5) / 2
        t, weight = following, (t - 1) / following
        yield x


def descend(problem, stopping, method=None, line_search="auto", charged=False, **keys):
    """Run on a `qterm.Smooth` with any way to stop. With `charged`, count as the lab does."""
    term, ledger = checked_term(problem), Ledger(stopping) if charged else None
    objective = Objective(problem.fun, problem.jac, problem.box, term, ledger=ledger)
    chosen = checked(method, line_search)
    return solver.descend(objective, problem.x0, stopping, *chosen, constants=problem, **keys)


def term_value(term, x):
    """Return h(x) as a run sees it, with no memory of what the prox has returned."""
    return CheckedTerm(term, Box(None, len(x)), len(x))(x)
