"""A sparse regression that outliers cannot spoil: Huber's loss plus an L1 term."""

import numpy as np
from sklearn import datasets

import qterm


class HuberLasso(qterm.Problem):
    """Predicts the target of one of scikit-learn's data sets. A third of its rows are held out."""

    name: str = "diabetes"
    weight: float = 1e-3  # of the L1 term
    width: float = 0.5  # beyond it, a residual's loss grows linearly

    def instance(self, rng: np.random.Generator) -> qterm.Smooth:
        X, y = getattr(datasets, f"load_{self.name}")(return_X_y=True)
        X, y = (X - X.mean(axis=0)) / X.std(axis=0), (y - y.mean()) / y.std()
        held_out = rng.permutation(len(y)) < len(y) / 3
        A, b = X[~held_out], y[~held_out]

        def loss(w: np.ndarray) -> float:
            size = abs(A @ w - b)
            inner = np.minimum(size, self.width)
            return np.mean(inner * (size - inner / 2))

        def gradient(w: np.ndarray) -> np.ndarray:
            return A.T @ np.clip(A @ w - b, -self.width, self.width) / len(b)

        def test_error(w: np.ndarray) -> float:
            return np.mean(abs(X[held_out] @ w - y[held_out]))

        term, start = qterm.L1(self.weight), np.zeros(X.shape[1])
        return qterm.Smooth(
            loss,
            start,
            jac=gradient,
            term=term,
            L=np.linalg.norm(A, 2) ** 2 / len(b),
            minimum=qterm.minimize(loss, start, jac=gradient, term=term, gtol=1e-10).fun,
            measures={"test_error": test_error},
        )
