"""A rule that asks for the last gradients as vectors.

qterm method=bb1,examples/secant_rule.py problem=set3 method.m=2,3,4
"""

import qterm
from qterm.stepsizes import or_else


class LongSecant(qterm.Rule):
    """s·s/s·y, where s and y span the last m gradients. With m = 2 it is BB1."""

    m: int = 3
    recent = qterm.gradients("m")

    def stepsize(self, now: qterm.Step, past: qterm.History) -> float:
        if now.k == 0:
            return now.sd
        g = self.recent  # g[-1] is the present gradient, and g[-2] the one of past[-1]
        s, y = -past[-1].alpha * g[-2], g[-1] - g[0]
        for back in range(2, len(g)):
            s -= past[-back].alpha * g[-back - 1]
        return or_else(now, (s @ s) / (s @ y), now.bb1)

    def check(self) -> None:
        self.require("m", self.m >= 2, "at least 2")
