"""Upgrades what an earlier release stored, so that the rest of qterm meets only today's records."""

from collections.abc import Callable, Sequence

from qterm.lab.model.config import ProblemConfig, Settings
from qterm.lab.model.measures import F0, F_GAP, F
from qterm.lab.model.records import Curve
from qterm.lab.store.entries import StoredRun
from qterm.result import Status

_WORKERS_FAULTS = ("Its worker died", "The launcher ended", "Dask could", "A worker")
# The keys that each kind of problem has gained since 0.2, at the values that older runs imply.
_LATER_PROBLEM_KEYS: dict[str, Settings] = {
    "function": {"minimum": None},
    "cutest": {"minimum": None},
    "logistic": {"l1": 0.0, "intercept": False}
    | dict.fromkeys(("target", "decimal", "header", "drop", "minimum")),
    "least_squares": {"drop": None},
}
# A command for 0.1.0 may add keys of these names with +. There they had no effect.
_KEYS_SINCE_0_2 = ("stop", "atol", "max_evaluations", "max_seconds", "curves", "components")


def upgraded_run(content: Settings, read_curves: Callable[[], Sequence[Curve]]) -> Settings:
    """Return the content of a job's run.json as this release would have written it."""
    config, starts = content["config"], content["starts"]
    problem = config["problem"]
    if "problem_id" not in content:  # 0.1
        config = {f"+{k}" if k in _KEYS_SINCE_0_2 else k: v for k, v in config.items()}
        problem = problem | {key: problem.get(key) for key in ("rhs", "x0")}
        content = {
            "one_start": bool(problem.get("rhs")) and problem.get("x0") != "random"
        } | content
    if "lost" not in content and "f" in config.get("curves", ()) and (curves := read_curves()):
        starts = [*map(_with_gap, starts, curves)]  # 0.2
    later = _LATER_PROBLEM_KEYS.get(problem.get("kind"), {})
    problem = problem | {key: value for key, value in later.items() if key not in problem}
    return with_lost(content) | {"config": config | {"problem": problem}, "starts": starts}


def _with_gap(start: Settings, curve: Curve) -> Settings:
    """Add the last f − f*, which shows that the curve's f has had f* taken from it."""
    if curve.f is None or not len(curve.f):
        return start
    gap = curve.f[-1]
    if start["status"] != Status.CONVERGED and F0 in start:  # it may have returned an earlier x
        gap = float(start[F.key]) - float(start[F0]) + curve.f[0]
    return {F_GAP.key: float(gap)} | start


def upgraded_plan(content: Settings) -> Settings:
    """Return the content of a sweep's sweep.json as this release would have written it."""
    return {"skipped": {}, "changed": {}} | content


def upgraded_view(content: Settings) -> Settings:
    """Return a saved view with its time and its command. Before 0.4 it did not name the latter."""
    return {"createdAt": 0, "command": None} | content


def with_lost(content: Settings) -> Settings:
    """Add `lost` to a run or a trial. Before 0.3 only the failure's first words told it."""
    return {"lost": (content.get("failure") or "").startswith(_WORKERS_FAULTS)} | content


def looks_renamed(row: StoredRun) -> bool:
    """Tell by its form whether a run was renamed, as qterm's own name was not kept before 0.4."""
    method = row.params.get("method.name", "")
    return not row.name.startswith((method, f"trial {row.params.get('trial')} {method}"))


def digested_settings(problem: ProblemConfig) -> Settings:
    """Return what goes into a problem's digest, which cannot be upgraded once it is stored.

    A later key counts only away from its old value, so that a problem keeps the digest it had.
    """
    later = _LATER_PROBLEM_KEYS.get(problem.kind, {}).items()
    return {key: value for key, value in problem.as_dict().items() if (key, value) not in later}
