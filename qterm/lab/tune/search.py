"""Reads a method's search space from its key `search`, and lays a grid over it."""

import itertools
import math
from collections.abc import Mapping

from qterm.errors import InputError
from qterm.lab.jobs.job import make_solver, method_code_of
from qterm.lab.jobs.schema import converted, keys_of_search
from qterm.lab.model.config import JobConfig
from qterm.lab.model.space import Dimension, Point, Space
from qterm.lab.solvers.methods import FIRST_STEP, LINE_SEARCH, LINE_SEARCH_KEYS
from qterm.methods import ALL
from qterm.smooth.methods import DEFAULT_LINE_SEARCH
from qterm.support import shell
from qterm.support.parameters import kinds_of
from qterm.support.progress import log


def with_line_search(config: JobConfig) -> JobConfig:
    """Give a rule the default line search if the study searches over the keys of one."""
    given = config.method.parameters
    unset = [k for k, space in config.method.search.items() if space and given.get(k) is None]
    if given.get(LINE_SEARCH, "") is None and not LINE_SEARCH_KEYS.keys().isdisjoint(unset):
        return config.with_parameters({LINE_SEARCH: DEFAULT_LINE_SEARCH.name})
    return config


def space_of(config: JobConfig) -> Space:
    """Return the search space of a job's method, and refuse ends that a built-in one refuses."""
    code, parameters = method_code_of(config.method), config.method.parameters
    method = code.method.load() if code.method else ALL[config.method.name]
    kinds = {key: kinds_of(method)[key] for key in method.defaults()}
    search = dict(config.method.search)
    if LINE_SEARCH in parameters and LINE_SEARCH not in kinds:
        kinds |= {LINE_SEARCH: str, FIRST_STEP: float, **keys_of_search(parameters[LINE_SEARCH])}
        for key in [key for key in search if key.startswith(LINE_SEARCH) and key not in kinds]:
            if search.pop(key) is not None:
                log.warning(f"{parameters[LINE_SEARCH]} has no {key}, so that is not searched.")
    space = read_space(search, kinds)
    # A user's class may tie its parameters together, so only a trial can tell what it refuses.
    if not code.classes:
        for key, dimension in space.items():
            for value in dimension.spaced(2):
                try:
                    make_solver(config.with_parameters({key: value}), code)
                except InputError as error:
                    raise InputError(f"method.search.{key} goes too far. {error}") from None
    return space


def read_space(search: Mapping[str, object], kinds: Mapping[str, type]) -> Space:
    """Read the space for parameters of these types. A null leaves a parameter fixed."""
    space = {}
    for key, given in search.items():
        if key not in kinds:
            raise InputError(f"method.search.{key} names no parameter of the method.")
        if given is not None:
            space[key] = _dimension(f"method.search.{key}", given, kinds[key])
    return space


def _dimension(name: str, given: object, kind: type) -> Dimension:
    listed = shell.quote(f"{name}.values=[a,b,c]")
    forms = f"Give {name}.low and {name}.high, or {listed}."
    given = {"values": given} if isinstance(given, list) else given
    if not isinstance(given, dict) or set(given) - {"low", "high", "log", "whole", "values"}:
        raise InputError(f"Cannot read {name}={given}. {forms}")
    if (values := given.get("values")) is not None:
        if not (isinstance(values, list) and values):
            raise InputError(f"{name}.values must be a list that is not empty. {forms}")
        return Dimension(values=list(dict.fromkeys(converted(name, v, kind) for v in values)))
    if not {"low", "high"} <= set(given) or kind not in (int, float):
        raise InputError(f"{name} is neither a range of numbers nor a list. {forms}")
    kind = int if given.get("whole") else kind
    low, high = (converted(f"{name}.{end}", given[end], kind) for end in ("low", "high"))
    if isinstance(low, str) or isinstance(high, str):
        raise InputError(f"{name} takes multiples of 1/L only as a list, such as [1/L,1.5/L].")
    log = converted(f"{name}.log", given.get("log", False), bool)
    if not -math.inf < low <= high < math.inf:
        raise InputError(f"{name} needs finite ends with low at most high, not {low} and {high}.")
    if log and low <= 0:
        raise InputError(f"{name} has a log scale, so its low end must be positive, not {low}.")
    return Dimension(values=[low]) if low == high else Dimension(low, high, log)


def size(space: Space) -> float:
    return math.prod(dimension.size for dimension in space.values())


def grid(space: Space, budget: int) -> list[Point]:
    """Return the finest even grid within the budget, with every listed value and both ends."""
    counts = {key: int(d.size if d.values else 2) for key, d in space.items()}
    if (least := math.prod(counts.values())) > budget:
        raise InputError(
            f"The coarsest grid over {', '.join(space)} has {least} points, and the default comes "
            f"first. Set tune.trials={least + 1} or more."
        )
    growing = [key for key in space if counts[key] < space[key].size]
    while growing:
        key = min(growing, key=counts.__getitem__)
        if (
            counts[key] < space[key].size
            and math.prod((counts | {key: counts[key] + 1}).values()) <= budget
        ):
            counts[key] += 1
        else:
            growing.remove(key)
    axes = [dimension.spaced(counts[key]) for key, dimension in space.items()]
    return [dict(zip(space, values, strict=True)) for values in itertools.product(*axes)]
