"""How jobs and sweeps become MLflow runs. docs/reference/tracking.md describes the format."""

import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import yaml
from numpy.typing import NDArray

from qterm.errors import InputError
from qterm.lab.model.config import KEYS_SINCE_0_2, JobConfig, Settings, flatten, keys_of
from qterm.lab.model.measures import job_metrics
from qterm.lab.model.records import Curve, Outcome, Run, last_line
from qterm.lab.store.entries import Entry
from qterm.result import Status
from qterm.support.text import redact

FORMAT_VERSION = 1

Record = TypeVar("Record")

FORMAT = "qterm.format"
KIND = "qterm.kind"
JOB = "qterm.job"
UNPROBED = "qterm.unprobed"
PROBE = "qterm.probe"
TOKEN = "qterm.token"
OWNER = "qterm.owner"
COMMAND = "qterm.command"
SECONDS_SHARED = "qterm.seconds_shared"
CAVEAT = "qterm.caveat"
PARENT = "mlflow.parentRunId"
COLOUR = "mlflow.runColor"

RUN_FILE = "run.json"
SWEEP_FILE = "sweep.json"
CURVES_FILE = "curves.npz"
SOLUTION_FILE = "solution.npy"
REPORT_FILE = "report.html"

_YAML = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
_CURVE_POINTS = 128  # enough to draw, and each point costs a database row
_LONGEST_VALUE = 6000  # MLflow's limit on a param


def as_params(config: Mapping[str, object]) -> dict[str, str]:
    """The config as MLflow params. One character that MLflow dislikes would fail them all."""
    return {
        re.sub(r"[^\w.\- ]", "_", key)[:250]: as_text(value)
        for key, value in flatten(config).items()
    }


def as_dataset(name: str, problem_id: str) -> dict[str, str]:
    """A problem, for the UI's Dataset column."""
    return {as_text(name)[:500] or "problem": problem_id[:8] or "0"}


def as_text(value: object) -> str:
    """A file's name may hold bytes that are not UTF-8, which no database takes."""
    return redact(str(value)).encode(errors="backslashreplace").decode()[:_LONGEST_VALUE]


def to_json(content: Mapping[str, object]) -> bytes:
    return redact(json.dumps({"format": FORMAT_VERSION, **content})).encode()


def from_json(data: bytes) -> Settings:
    content = json.loads(data)
    if content["format"] > FORMAT_VERSION:
        raise InputError(
            f"This was stored in format {content['format']} by a later qterm, and this one reads "
            f"up to format {FORMAT_VERSION}. Upgrade qterm."
        )
    return content


def run_content(run: Run) -> Settings:
    content = {key: value for key, value in vars(run).items() if key != "id"}
    starts = [  # JSON has no NaN or infinity
        start.as_dict() | {k: str(v) for k, v in start.values.items() if not math.isfinite(v)}
        for start in run.starts
    ]
    return content | {"config": run.config.as_dict(), "starts": starts}


def job_entry(name: str, identity: str, run: Run, started: int) -> Entry:
    """The run of one job, without its curves."""
    config = run.config.as_dict()
    entry = Entry(
        name=name,
        started=started,
        tags={KIND: "job", JOB: identity, SECONDS_SHARED: str(run.seconds_shared).lower()},
        params=as_params(config),
        datasets=as_dataset(run.config.problem.name, run.problem_id),
        artifacts={
            RUN_FILE: to_json(run_content(run)),
            "config.yaml": redact(yaml.dump(config, Dumper=_YAML, sort_keys=False)).encode(),
        },
    )
    if run.failure is None:
        entry.metrics = job_metrics(run.starts)
        if caveat := next((s.message for s in run.starts if s.converged and s.message), None):
            entry.tags[CAVEAT] = as_text(caveat)
    else:
        entry.status = "FAILED"
        entry.tags["qterm.error"] = as_text(last_line(run.failure))
        entry.artifacts["traceback.txt"] = redact(run.failure).encode()
    return entry


def read_run(run_id: str, data: bytes) -> Run:
    return run_from(run_id, from_json(data))


def run_from(run_id: str, content: Settings) -> Run:
    settings = content["config"]
    if "problem_id" not in content:  # stored by 0.1.0
        settings = {f"+{k}" if k in KEYS_SINCE_0_2 else k: v for k, v in settings.items()}
    config = JobConfig.from_dict(settings)
    problem = config.problem.parameters
    as_in_0_1 = {"one_start": bool(problem.get("rhs")) and problem.get("x0") != "random"}
    read = {"id": run_id, "config": config, "starts": [*map(_outcome, content["starts"])]}
    return known(Run, as_in_0_1 | content | read)


def _outcome(content: Settings) -> Outcome:
    values = {k: v for k, v in content.items() if k not in ("status", "message")}
    numbers = {k: float(v) if isinstance(v, str) else v for k, v in values.items()}
    return Outcome(Status(content["status"]), numbers, content["message"])


def known(record: type[Record], content: Settings) -> Record:
    """A later release may add fields without raising the format's version."""
    return record(**{key: value for key, value in content.items() if key in keys_of(record)})


def add_curves(entry: Entry, curves: Sequence[Curve], solution: NDArray[np.float64]) -> None:
    arrays: dict[str, Any] = {}
    for start, curve in enumerate(curves):
        arrays |= {f"{key}_{start}": v for key, v in vars(curve).items() if v is not None}
    archive, vector = io.BytesIO(), io.BytesIO()
    np.savez(archive, **arrays)
    np.save(vector, solution)
    entry.artifacts |= {CURVES_FILE: archive.getvalue(), SOLUTION_FILE: vector.getvalue()}

    entry.series = {}
    for name, values in _series(curves[0]).items():
        steps = np.unique(np.linspace(0, len(values) - 1, _CURVE_POINTS).round().astype(int))
        steps = steps[np.isfinite(values[steps])]
        points = list(zip(steps.tolist(), values[steps].astype(float).tolist(), strict=True))
        entry.series[name] = points
        # The UI labels every tick of a logarithmic axis below 1e-7 as 0.
        entry.series[f"log10_{name}"] = [(k, math.log10(abs(v))) for k, v in points if v]


def _series(curve: Curve) -> dict[str, NDArray[np.float64]]:
    """Each history in a curve, under a name that no measure has."""
    series = {"gradient_norm": curve.gradient_norms}
    for key, values in vars(curve).items():
        if key in ("gradient_norms", "stepsizes") or not isinstance(values, np.ndarray):
            continue
        if values.ndim == 1:
            series[f"{key}_curve"] = values
        else:
            series |= {f"{key}_curve_{i}": column for i, column in enumerate(values.T, 1)}
    return series


def read_curves(data: bytes) -> list[Curve]:
    with np.load(io.BytesIO(data)) as arrays:
        names = set(arrays.files)
        curves = []
        for start in range(sum(name.startswith("gradient_norms_") for name in names)):
            found = {k: arrays[f"{k}_{start}"] for k in keys_of(Curve) if f"{k}_{start}" in names}
            if "spectrum" in found:
                found["spectrum"] = tuple(found["spectrum"].tolist())
            curves.append(Curve(**found))
        return curves
