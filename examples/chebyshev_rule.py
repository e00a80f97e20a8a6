"""A rule that reads bounds on the spectrum.

qterm method=alg1,examples/chebyshev_rule.py problem=set3,poisson
"""

import math

import qterm


class Chebyshev(qterm.Rule):
    """Cycles of 2^depth steps, whose reciprocals are the Chebyshev points of the spectrum."""

    source = "Young 1953, in the stable order of Lebedev and Finogenov 1971"

    depth: int = 8
    spectrum = qterm.spectrum_bounds()

    def stepsize(self, now: qterm.Step, past: qterm.History) -> float:
        odd = 1  # in their plain order, the long steps would blow up the rounding errors
        for level in range(self.depth):
            if (now.k >> (self.depth - 1 - level)) & 1:
                odd = (4 << level) - odd
        low, high = self.spectrum
        return 2 / (high + low + (high - low) * math.cos(math.pi * odd / (2 << self.depth)))

    def check(self) -> None:
        self.require("depth", 0 <= self.depth <= 30, "from 0 to 30")
