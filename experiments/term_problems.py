"""The problems of terms_table.py: eleven with an ℓ₁ term, and eight with other terms."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression
from scipy.special import expit, log_softmax
from sklearn import datasets
from sklearn.preprocessing import PolynomialFeatures, scale

import qterm
from qterm.support.arrays import Vector

Matrix = NDArray[np.float64]
Function = Callable[[Vector], tuple[float, Vector]]  # returns a value and its gradient
Prox = Callable[[Vector, float], Vector]


class Composite(NamedTuple):
    """The problem is to minimise fun + term from x0. A lasso also has its X and y."""

    fun: Function
    x0: Vector
    term: "qterm.L1 | Term"
    data: tuple[Matrix, Vector] | None = None


class Term:
    """A term from its prox and its value. Without a value, it is the indicator of a set."""

    def __init__(self, prox: Prox, value: Callable[[Vector], float] | None = None) -> None:
        self.prox, self._value = prox, value

    def __call__(self, x: Vector) -> float | bool:
        return self._value(x) if self._value else np.allclose(self.prox(x, 1.0), x, 0, 1e-9)


def fit(X: Matrix, loss: Function) -> Function:
    """Return the mean loss of the predictions Xw. `loss` gives its sum and its derivatives."""

    def fun(w: Vector) -> tuple[float, Vector]:
        total, slopes = loss(X @ w.reshape(X.shape[1], -1).squeeze())
        return total / X.shape[0], (X.T @ slopes).ravel() / X.shape[0]

    return fun


def squares(y: Vector) -> Function:
    return lambda z: (float(np.vdot(z - y, z - y)) / 2, z - y)


def logistic(labels: Vector) -> Function:
    return lambda z: (np.logaddexp(0, z).sum() - z @ labels, expit(z) - labels)


def softmax(labels: NDArray[np.int64]) -> Function:
    targets = np.eye(labels.max() + 1)[labels]

    def loss(z: Vector) -> tuple[float, Vector]:
        logs = log_softmax(z, axis=1)
        return -float(np.vdot(logs, targets)), np.exp(logs) - targets

    return loss


def huber(y: Vector) -> Function:
    def loss(z: Vector) -> tuple[float, Vector]:
        slopes = np.clip(z - y, -1, 1)
        return float(slopes @ (z - y - slopes / 2)), slopes

    return loss


def sparse_fit(fun: Function, n: int, share: float) -> Composite:
    """Add ℓ₁, with this share of the least weight at which 0 is the solution."""
    return Composite(fun, np.zeros(n), qterm.L1(share * abs(fun(np.zeros(n))[1]).max()))


def lasso(X: Matrix, y: Vector, share: float) -> Composite:
    return sparse_fit(fit(X, squares(y)), X.shape[1], share)._replace(data=(X, y))


def spikes(rng: Generator, n: int, count: int) -> Vector:
    return rng.permutation(np.append(rng.normal(size=count), np.zeros(n - count)))


def factor_data(rng: Generator, m: int, n: int, strength: float) -> tuple[Matrix, Vector]:
    """Return features that share five hidden factors, and noisy responses to twenty of them."""
    X = rng.normal(size=(m, n)) + strength * rng.normal(size=(m, 5)) @ rng.normal(size=(5, n))
    return X, X @ spikes(rng, n, 20) + 0.5 * rng.normal(size=m)


def l1_problems() -> dict[str, Composite]:
    rng, problems = np.random.default_rng(1), {}
    X, y = datasets.load_diabetes(return_X_y=True)
    X = scale(PolynomialFeatures(include_bias=False).fit_transform(scale(X)))
    problems["Lasso, diabetes with products"] = lasso(X, scale(y), 3e-3)
    problems["Lasso, 300 × 1,500"] = lasso(*factor_data(rng, 300, 1500, 0.3), 0.01)
    problems["Lasso, 2,000 × 200"] = lasso(*factor_data(rng, 2000, 200, 1.0), 1e-3)
    blur = np.exp(-(np.subtract.outer(np.arange(300), np.arange(300)) ** 2) / 8)
    signal = blur @ spikes(rng, 300, 15) + 0.02 * rng.normal(size=300)
    problems["Lasso, deconvolution"] = lasso(blur, signal, 0.01)

    seen = rng.random(4096) < 0.25
    samples = scipy.fft.dct(spikes(rng, 4096, 150), norm="ortho") + 0.005 * rng.normal(size=4096)

    def sensing(x: Vector) -> tuple[float, Vector]:
        r = seen * (scipy.fft.dct(x, norm="ortho") - samples)
        return r @ r / 2, scipy.fft.idct(r, norm="ortho")

    problems["Compressed sensing"] = sparse_fit(sensing, 4096, 5e-3)
    X, y = factor_data(rng, 400, 300, 0.5)
    y = y + 20 * spikes(rng, 400, 30)
    problems["Huber regression"] = sparse_fit(fit(X, huber(y)), 300, 0.02)
    words = scipy.sparse.csr_array(rng.random((2000, 3000)) < 3 / np.arange(5, 3005), dtype=float)
    labels = rng.random(2000) < expit(words @ (3 * spikes(rng, 3000, 600)))
    problems["Logistic, word counts"] = sparse_fit(fit(words, logistic(labels)), 3000, 0.01)
    X, y = datasets.load_breast_cancer(return_X_y=True)
    problems["Logistic, cancer over its means"] = sparse_fit(
        fit(X / X.mean(axis=0), logistic(y)), 30, 0.01
    )
    X, y = datasets.load_digits(return_X_y=True)
    problems["Softmax, digits"] = sparse_fit(fit(X[:600] / 16, softmax(y[:600])), 640, 0.03)
    X, y = datasets.load_iris(return_X_y=True)
    problems["Softmax, iris"] = sparse_fit(fit(X, softmax(y)), 12, 0.01)
    problems["Lasso, 300 × 3,000, uncorrelated"] = lasso(*factor_data(rng, 300, 3000, 0.0), 0.2)
    return problems


def row_norms(weight: float, columns: int) -> Term:
    def prox(v: Vector, step: float) -> Vector:
        V = v.reshape(-1, columns)
        lengths = np.linalg.norm(V, axis=1, keepdims=True)
        return (V - V * (step * weight / np.maximum(lengths, step * weight))).ravel()

    return Term(prox, lambda x: weight * np.linalg.norm(x.reshape(-1, columns), axis=1).sum())


def elastic_net(l1: float, l2: float) -> Term:
    return Term(
        lambda v, step: (v - v.clip(-step * l1, step * l1)) / (1 + step * l2),
        lambda x: l1 * abs(x).sum() + l2 * x @ x / 2,
    )


def sorted_l1(weights: Vector) -> Term:
    def prox(v: Vector, step: float) -> Vector:
        order, x = np.argsort(-abs(v)), np.empty(len(v))
        x[order] = isotonic_regression(abs(v)[order] - step * weights, increasing=False).x
        return np.sign(v) * x.clip(0)

    return Term(prox, lambda x: float(weights @ np.sort(abs(x))[::-1]))


def nuclear_norm(weight: float, columns: int) -> Term:
    def prox(v: Vector, step: float) -> Vector:
        U, values, Vt = np.linalg.svd(v.reshape(-1, columns), full_matrices=False)
        return ((U * (values - step * weight).clip(0)) @ Vt).ravel()

    return Term(prox, lambda x: weight * np.linalg.norm(x.reshape(-1, columns), "nuc"))


def onto_simplex(v: Vector, step: float) -> Vector:
    excess = np.cumsum(-np.sort(-v)) - 1
    return (v - max(excess / np.arange(1, len(v) + 1))).clip(0)


def other_problems() -> dict[str, Composite]:
    rng, problems = np.random.default_rng(2), {}

    def add(name: str, fun: Function, n: int, term: Term) -> None:
        problems[name] = Composite(fun, term.prox(np.zeros(n), 1.0), term)

    X, y = datasets.load_digits(return_X_y=True)
    digits = fit(X[:600] / 16, softmax(y[:600]))
    add("Group lasso, digits", digits, 640, row_norms(5e-3, 10))
    add("Nuclear norm, digits", digits, 640, nuclear_norm(0.02, 10))
    X, _ = factor_data(rng, 100, 200, 0.5)
    Y = X[:, :10] @ rng.normal(size=(10, 4)) + rng.normal(size=(100, 4))
    add("Multi-task lasso", fit(X, squares(Y)), 800, row_norms(0.1, 4))
    X, y = factor_data(rng, 150, 500, 0.5)
    add("Elastic net", fit(X, squares(y)), 500, elastic_net(0.05, 0.01))
    add("Sorted ℓ₁", fit(X, squares(y)), 500, sorted_l1(np.linspace(0.15, 0.03, 500)))
    X = rng.random((200, 120)) ** 2
    y = X @ onto_simplex(rng.random(120) / 2, 1.0) + 0.01 * rng.normal(size=200)
    add("Simplex, unmixing", fit(X, squares(y)), 120, Term(onto_simplex))
    X, y = datasets.load_breast_cancer(return_X_y=True)
    ball = Term(lambda v, step: v / max(1.0, math.sqrt(v @ v) / 5))
    add("Ball, logistic", fit(scale(X), logistic(y)), 30, ball)
    blur = np.exp(-abs(np.subtract.outer(np.arange(150), np.arange(150))) / 3)
    y = blur @ np.cumsum(abs(spikes(rng, 150, 8))) + 0.3 * rng.normal(size=150)
    monotone = Term(lambda v, step: isotonic_regression(v).x)
    add("Monotone deblurring", fit(blur, squares(y)), 150, monotone)
    return problems
