"""Short names that tell the jobs of a sweep, and sweeps, apart."""

from collections.abc import Collection, Sequence

import numpy as np

from qterm.lab.model.config import JOB_KEYS, JobConfig
from qterm.support import shell

_CHOICES = ("experiment", "method", "problem", "method.name", "problem.name")
_SAY_NOTHING_OF_RESULTS = ("-", "tracking.", "hydra", "workers=", "scheduler=", "resume=")


def varying_keys(configs: Sequence[JobConfig]) -> list[str]:
    """Return the keys that differ between jobs of one method, or between problems of one name."""
    seen: dict[tuple[str, str | None], object] = {}
    varying: dict[str, None] = {}
    for config in configs:
        owners = {"method": config.method.name, "problem": config.problem.name}
        for key, value in ({"method.file": None} | config.flat()).items():
            if seen.setdefault((key, owners.get(key.partition(".")[0])), value) != value:
                varying[key] = None
    return list(varying)


def changed_keys(*configs: JobConfig) -> list[str]:
    """Return the keys of the methods' parameters that the command set away from their defaults."""
    methods = (config.method for config in configs)
    keys = (f"method.{key}" for m in methods for key in m.changed if key in m.parameters)
    return list(dict.fromkeys(keys))


def describe(config: JobConfig, keys: Sequence[str]) -> list[str]:
    """Return the job's changed parameters and these keys in short, such as `tau=0.1`."""
    flat, shown = config.flat(), dict.fromkeys([*keys, *changed_keys(config)])
    return [f"{_short(key, flat)}={setting_text(flat[key])}" for key in shown if key in flat]


def _short(key: str, others: Collection[str]) -> str:
    """Return a key without its group, unless it could then be taken for another."""
    owner, _, name = key.partition(".")
    if owner not in ("method", "problem"):
        return key.removesuffix(".name")
    namesakes = {name, f"{'problem' if owner == 'method' else 'method'}.{name}"}
    return key if name in JOB_KEYS or not namesakes.isdisjoint(others) else name


def setting_text(value: object) -> str:
    """Write a value as one would type it, such as 0.25 or 1e-9. No two values read the same."""
    if not isinstance(value, float):
        return str(value)
    plain = np.format_float_positional(value, trim="-")
    scientific = np.format_float_scientific(value, trim="-", exp_digits=1).replace("+", "")
    return plain if 1e-3 <= abs(value) < 1e4 else min(scientific, plain, key=len)


def job_name(config: JobConfig, keys: Sequence[str]) -> str:
    return " ".join([config.method.name, config.problem.name, *describe(config, keys)])


def sweep_name(command_line: str) -> str:
    """Return a command's settings in short, such as `alg1,bb1 set3 kappa=1e5`."""
    words = shell.split(command_line)[1:]
    kept = [word.partition("=") for word in words if not word.startswith(_SAY_NOTHING_OF_RESULTS)]
    keys = [key.lstrip("+") for key, _, _ in kept]
    named = (
        value if bare in _CHOICES else f"{_short(bare, keys) if '.' in bare else key}{sign}{value}"
        for bare, (key, sign, value) in zip(keys, kept, strict=True)
    )
    return " ".join(named) or "defaults"
