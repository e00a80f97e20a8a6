"""What a solve is asked for: to meet a tolerance, or to get as far as a budget allows."""

from dataclasses import dataclass, replace

from qterm.lab.model.measures import F_GAP, REACHED_AFTER, Measure


@dataclass(frozen=True)
class Goal:
    """A goal knows what its solves are ranked by, and the words for how they ended."""

    succeeded: str
    fell_short: str
    at_the_end: Measure | None = None  # what is compared if the cost is given
    digits_of_f: int = 7
    when: str = ""  # says in a caption at what point f − f* is taken
    curve: str = "least"  # a plot shows the least value so far over the first, or the "raw" values

    def measure(self, cost: Measure) -> Measure:
        """Return what methods are ranked by, where their effort is counted in `cost`."""
        return self.at_the_end or cost

    def ranks_by(self, measure: Measure) -> bool:
        """Tell whether a lower value of the measure makes a method the better one."""
        return measure is F_GAP or (measure.is_cost and self.at_the_end is None)

    def tie_break(self, cost: Measure) -> Measure:
        """Return what orders methods that tie. Under a budget, it is when they got there."""
        return replace(REACHED_AFTER, otherwise=cost.key) if self.at_the_end else cost


TOLERANCE = Goal("converged", "did not converge")
BUDGET = Goal(
    "finished",
    "ended before their budget did",
    at_the_end=F_GAP,
    digits_of_f=12,
    when=" at the end of the budget",
    curve="raw",
)
GOALS = (TOLERANCE, BUDGET)
