"""How jobs and sweeps become MLflow runs. docs/reference/tracking.md describes the format."""

import io
import json
import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import yaml

from qterm.errors import InputError
from qterm.lab.analysis.medians import Points
from qterm.lab.analysis.samples import job_metrics
from qterm.lab.model.config import JobConfig, Settings, flatten, keys_of
from qterm.lab.model.records import Curve, Outcome, Run, last_line
from qterm.lab.store import compat
from qterm.lab.store.entries import NAME, Entry, StoredRun
from qterm.result import Status
from qterm.support.arrays import Vector
from qterm.support.text import redact

FORMAT_VERSION = 1

Record = TypeVar("Record")

FORMAT = "qterm.format"
KIND = "qterm.kind"
JOB = "qterm.job"
UNPROBED = "qterm.unprobed"
PROBE = "qterm.probe"
CONFIG = "qterm.config"
VERSIONS = "qterm.versions"
TOKEN = "qterm.token"
OWNER = "qterm.owner"
COMMAND = "qterm.command"
SECONDS_SHARED = "qterm.seconds_shared"
CAVEAT = "qterm.caveat"
VERDICT = "qterm.verdict"
DELETING = "qterm.deleting"  # marks a sweep or a study whose deletion has begun
COPY_OF = "qterm.copy_of"  # the id that a copied run had in its first store
BYTES = "qterm.bytes"  # the size of a command's files, which a server is slow to add up
MEMBER = "qterm.sweep."  # with a sweep's short id, it marks the runs that the sweep shows
PARENT = "mlflow.parentRunId"
COLOUR = "mlflow.runColor"
NOTE = "mlflow.note.content"
# A user can edit these in the UI, so each has a second tag with what qterm last gave it.
_AS_GIVEN = {NAME: "qterm.given.name", NOTE: "qterm.given.note", COLOUR: "qterm.given.colour"}

RUN_FILE = "run.json"
SWEEP_FILE = "sweep.json"
STUDY_FILE = "study.json"
CURVES_FILE = "curves.npz"
SOLUTION_FILE = "solution.npy"
REPORT_FILE = "report.html"
_OWN_FILES = re.compile(
    r"(run|sweep|study|trial|validation)\.json|(config|best)\.yaml|curves\.npz|solution\.npy"
    r"|(rule|problem|line_search)\.py|traceback\.txt|report(-[0-9a-f+]+)?\.html|\..*\.part"
)

_YAML = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
_GRADIENT = "gradient_norm"
LEAST_GRADIENT = "log10_least_gradient"
EVERY_START = f"log10_{_GRADIENT}/start_0"  # a job has this metric if it has those of all starts
_POINTS_OF_FIRST_START, _POINTS_OF_ALL_STARTS = 128, 640  # each point costs a database row
_LONGEST_VALUE = 6000  # MLflow's limit on a param


@dataclass(frozen=True)
class SweepPlan:
    """What a sweep set out to run, as its sweep.json has it."""

    command: str
    experiment: str | None
    jobs: list[str]  # their identities, in the command's order
    changed: dict[str, list[str]]  # a job's identity → the parameters that its label shows
    missing: dict[str, str]
    skipped: dict[str, str]


def member_tag(parent_id: str) -> str:
    """Return the tag of a sweep's runs. A reused job has one parent, and a tag for each sweep."""
    return MEMBER + parent_id[:8]


def origin(row: StoredRun) -> str:
    """Return the id that a run shares with all its copies."""
    return row.tags.get(COPY_OF, row.id)


def given_tags(tag: str, value: str, row: StoredRun | None = None) -> dict[str, str]:
    """Return the tags that give a run a name, a note or a colour, unless its user gave it one."""
    if row and (row.tags.get(tag) != row.tags.get(_AS_GIVEN[tag]) or row.tags.get(tag) == value):
        return {}
    return {tag: value, _AS_GIVEN[tag]: value}


def note_of(row: StoredRun) -> str:
    """Return a run's description, unless that is only a study's verdict."""
    return "" if row.tags.get(NOTE) == row.tags.get(VERDICT) else row.tags.get(NOTE, "")


def users_tags(row: StoredRun) -> dict[str, str]:
    """Return the tags that a user gave to a run, which include its name and its note."""
    tags = {k: v for k, v in row.tags.items() if not k.startswith(("qterm.", "mlflow."))}
    name = row.tags.get(_AS_GIVEN[NAME])
    if row.name != name if name else compat.looks_renamed(row):
        tags[NAME] = row.name
    return tags | ({NOTE: note} if (note := note_of(row)) else {})


def is_own_file(name: str) -> bool:
    """Say whether qterm gives runs a file of this name. Any other file is a user's."""
    return bool(_OWN_FILES.fullmatch(name))


def as_params(config: Mapping[str, object]) -> dict[str, str]:
    """Return the config as MLflow params, without the characters for which MLflow fails all."""
    return {as_key(key): as_text(value) for key, value in flatten(config).items()}


def as_key(name: str) -> str:
    return re.sub(r"[^\w.\- ]", "_", name)[:250]


def as_dataset(name: str, problem_id: str) -> dict[str, str]:
    """Return a problem as the UI's Dataset column shows it."""
    return {as_text(name)[:500] or "problem": problem_id[:8] or "0"}


def as_text(value: object) -> str:
    """Return text that a database takes: short, in UTF-8 and without a password."""
    return redact(str(value))[:_LONGEST_VALUE]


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
    """Return what run.json holds."""
    content = {key: value for key, value in vars(run).items() if key != "id"}
    starts = [  # JSON has no NaN or infinity
        start.as_dict() | {k: str(v) for k, v in start.values.items() if not math.isfinite(v)}
        for start in run.starts
    ]
    return content | {"config": run.config.as_dict(), "starts": starts}


def job_entry(name: str, identity: str, run: Run, started: int) -> Entry:
    """Return the entry of one job, without its curves."""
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
        entry.metrics = job_metrics(run)
        if caveat := next((s.caveat for s in run.starts if s.converged and s.caveat), None):
            entry.tags[CAVEAT] = as_text(caveat)
    else:
        entry.status = "FAILED"
        entry.tags["qterm.error"] = as_text(last_line(run.failure))
        entry.artifacts["traceback.txt"] = redact(run.failure).encode()
    return entry


def run_from(
    run_id: str, content: Settings, read_curves: Callable[[], Sequence[Curve]] = tuple
) -> Run:
    """Return the run that `run_content` described. Only an old one may need its curves."""
    content = compat.upgraded_run(content, read_curves)
    config, starts = JobConfig.from_dict(content["config"]), [*map(_outcome, content["starts"])]
    return record_from(Run, content | {"id": run_id, "config": config, "starts": starts})


def _outcome(content: Settings) -> Outcome:
    values = {k: v for k, v in content.items() if k not in ("status", "message")}
    numbers = {k: float(v) if isinstance(v, str) else v for k, v in values.items()}
    return Outcome(Status(content["status"]), numbers, content["message"])


def record_from(record: type[Record], content: Settings) -> Record:
    """Build the record from the fields that it has, as a later release may have added others."""
    return record(**{key: content[key] for key in keys_of(record) if key in content})


def add_curves(
    entry: Entry, curves: Sequence[Curve], solution: Vector, every_start: bool = True
) -> None:
    """Add the curves and the first x as files, and as metrics the first start's curves or all."""
    arrays: dict[str, Any] = {}
    for start, curve in enumerate(curves):
        for field, content in vars(curve).items():
            if isinstance(content, Mapping):
                arrays |= {f"{field}.{key}_{start}": values for key, values in content.items()}
            elif content is not None:
                arrays[f"{field}_{start}"] = content
    archive, vector = io.BytesIO(), io.BytesIO()
    np.savez(archive, **arrays)
    np.save(vector, solution)
    entry.artifacts |= {CURVES_FILE: archive.getvalue(), SOLUTION_FILE: vector.getvalue()}
    entry.series = _curve_metrics(curves[0], _POINTS_OF_FIRST_START)
    entry.series |= metrics_of_every_start(curves) if every_start else {}


def read_curves(data: bytes) -> list[Curve]:
    """Return the curves in a file that `add_curves` wrote, one for each start."""
    starts: dict[int, Settings] = defaultdict(dict)
    with np.load(io.BytesIO(data)) as arrays:
        for name in arrays.files:
            stem, _, start = name.rpartition("_")
            field, _, key = stem.partition(".")
            if key:
                starts[int(start)].setdefault(field, {})[key] = arrays[name]
            elif field == "spectrum":
                starts[int(start)][field] = tuple(arrays[name].tolist())
            elif start.isdecimal():
                starts[int(start)][field] = arrays[name]
    return [record_from(Curve, starts[start]) for start in sorted(starts)]


def metrics_of_every_start(curves: Sequence[Curve]) -> dict[str, Points]:
    """Return each start's curves as metrics. The gradient's is only there as its logarithm."""
    points = int(np.clip(_POINTS_OF_ALL_STARTS // len(curves), 16, 64))
    return {
        f"{name}/start_{start}": series
        for start, curve in enumerate(curves)
        for name, series in _curve_metrics(curve, points).items()
        if name != _GRADIENT
    }


def _curve_metrics(curve: Curve, points: int) -> dict[str, Points]:
    """Return each history at up to so many iterates, under a name that no measure has."""
    columns = () if curve.components is None else curve.components.T
    further = {"evaluations": curve.evaluations, "seconds": curve.seconds, "f": curve.f}
    further |= {"error": curve.error, **curve.measures}
    histories = {_GRADIENT: curve.gradient_norms}
    histories |= {f"{key}_curve": values for key, values in further.items() if values is not None}
    histories |= {f"components_curve_{i}": column for i, column in enumerate(columns, 1)}
    metrics = {}
    for name, values in histories.items():
        steps = np.linspace(0, len(values) - 1, min(points, len(values))).round().astype(int)
        steps = steps[np.isfinite(values[steps])]
        metrics[name] = list(zip(steps.tolist(), values[steps].astype(float).tolist(), strict=True))
        # The UI labels every tick of a logarithmic axis below 1e-7 as 0.
        metrics[f"log10_{name}"] = [(k, math.log10(abs(v))) for k, v in metrics[name] if v]
    return metrics
