"""The measures that a study can minimise."""

from qterm.lab.model.measures import EVALUATIONS, ITERATIONS, MATVECS, SECONDS, F

OBJECTIVES = {m.key: m for m in (ITERATIONS, MATVECS, SECONDS, EVALUATIONS, F)}
