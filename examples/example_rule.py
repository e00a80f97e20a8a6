"""A worked example: a stepsize rule of your own, from Python and from the command line.

python examples/example_rule.py
qterm -m method=alg1,examples/example_rule.py problem=set2,set3 tol=1e-9
"""

import qterm
from qterm.stepsizes import alpha_tilde, or_else


class PeriodicShort(qterm.Rule):
    """BB1, but every cycle ends with α̃, which is taken `repeats` times."""

    period: int = 12
    repeats: int = 5
    short: float = qterm.state(0.0)

    def stepsize(self, now: qterm.Step, past: qterm.History) -> float:
        if now.k == 0:
            return now.sd
        left, last = self.period - now.k % self.period, past[-1]
        if left == self.repeats:
            step = alpha_tilde(last.c0, last.c1, last.c2, last.c3, last.c4)
            self.short = or_else(now, step, now.bb2)
        return self.short if left <= self.repeats else now.bb1

    def check(self) -> None:
        self.require("repeats", 0 < self.repeats < self.period, "above 0 and below the period")


if __name__ == "__main__":
    import numpy as np
    import scipy.sparse

    A = scipy.sparse.diags_array(np.geomspace(1, 1e5, 1000))
    starts = np.random.default_rng(0).uniform(-10, 10, (20, 1000))
    for rule in (qterm.methods.BB1(), qterm.methods.Alg1(), PeriodicShort()):
        results = qterm.solve_many(A, np.zeros(1000), starts, method=rule, rtol=1e-9)
        mean = np.mean([result.iterations for result in results])
        print(f"{rule.label:14} {mean:7.1f} iterations, {sum(r.converged for r in results)} of 20")
