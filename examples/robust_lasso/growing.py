"""A proximal gradient method whose step grows until a trial fails, and is then halved."""

import qterm


class GrowingStep(qterm.Method):
    proximal = True
    label = "Growing step"

    growth: float = 1.5

    def iterates(self, oracle, x):
        step, halvings = 1 / oracle.L, 0
        while True:
            f, g = oracle.value(x), oracle.gradient(x)
            while True:
                move = oracle.prox(x - step * g, step) - x
                if oracle.value(x + move) <= f + g @ move + move @ move / (2 * step):
                    break
                step, halvings = step / 2, halvings + 1
            oracle.record(halvings=halvings)
            x = x + move
            yield x, step
            step *= self.growth
