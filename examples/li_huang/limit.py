"""Li and Huang's Figure 1: MG and Dai–Yang record how near α̃ has come to 1/λ_n."""

import math

import numpy as np

import qterm
from qterm.stepsizes import alpha_tilde

N = 1000  # the size, and also λ_n


class RandomDiagonal(qterm.Problem):
    """The eigenvalues are 1, N, and random numbers between. The start is (1, ..., 1)."""

    def instance(self, rng: np.random.Generator) -> qterm.Quadratic:
        eigenvalues = np.r_[1, rng.uniform(1, N, N - 2), N]
        return qterm.Quadratic(eigenvalues, b=np.zeros(N), x0=np.ones(N))


class WatchedMg(qterm.Rule):
    label = "MG"

    distance_to_limit: float = qterm.state(math.nan, record=True)

    def stepsize(self, now: qterm.Step, past: qterm.History) -> float:
        if now.k > 0:  # c3 and c4 are known only a step later
            last = past[-1]
            short = alpha_tilde(last.c0, last.c1, last.c2, last.c3, last.c4)
            self.distance_to_limit = abs(short - 1 / N)
        return self.step(now)

    def step(self, now: qterm.Step) -> float:
        return now.mg


class WatchedDaiYang(WatchedMg):
    label = "Dai–Yang"

    def step(self, now: qterm.Step) -> float:
        return math.sqrt(now.c0 / now.c2)
