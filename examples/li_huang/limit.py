"""The MG and Dai–Yang methods, which record how near Li and Huang's α̃ has come to 1/λ_n."""

import math

import qterm
from qterm.stepsizes import alpha_tilde


class WatchedMg(qterm.Rule):
    label = "MG"

    largest: float = 1000.0  # λ_n
    distance_to_limit: float = qterm.state(math.nan, record=True)

    def stepsize(self, now: qterm.Step, past: qterm.History) -> float:
        if now.k > 0:  # c3 and c4 are known only a step later
            last = past[-1]
            short = alpha_tilde(last.c0, last.c1, last.c2, last.c3, last.c4)
            self.distance_to_limit = abs(short - 1 / self.largest)
        return self.step(now)

    def step(self, now: qterm.Step) -> float:
        return now.mg


class WatchedDaiYang(WatchedMg):
    label = "Dai–Yang"

    def step(self, now: qterm.Step) -> float:
        return math.sqrt(now.c0 / now.c2)
