"""The keys under `method.` that choose a line search, the first step and the mask."""

from collections.abc import Collection, Mapping

from qterm.errors import InputError
from qterm.method import Method
from qterm.method.stepper import LineSearchMethod
from qterm.rule import Rule
from qterm.smooth.line_search import LINE_SEARCHES, LineSearch, line_search_for
from qterm.support.parameters import Value, kinds_of, values_of

LINE_SEARCH, FIRST_STEP, MASK = "line_search", "first_step", "mask"


def _keys_of(*searches: type[LineSearch]) -> dict[str, type]:
    return {f"{LINE_SEARCH}_{key}": kinds_of(s)[key] for s in searches for key in s.defaults()}


LINE_SEARCH_KEYS = {LINE_SEARCH: str, **_keys_of(*LINE_SEARCHES.values()), FIRST_STEP: float}


def line_search_keys(
    method: type[Rule | Method], *users_searches: type[LineSearch]
) -> dict[str, type]:
    """Return the keys that a method takes, with their types. Its own parameters come first."""
    if not issubclass(method, Rule | LineSearchMethod):
        return {}
    keys = LINE_SEARCH_KEYS | _keys_of(*users_searches)
    keys |= {MASK: bool} if issubclass(method, Rule) else {}
    return {key: kind for key, kind in keys.items() if key not in method.defaults()}


def chosen_line_search(
    default: LineSearch, given: Mapping[str, Value], users_search: type[LineSearch] | None
) -> LineSearch:
    """Build the line search from the keys that are set, ignoring those of other searches."""
    name = str(given.get(LINE_SEARCH, default.name))
    if (search := users_search or LINE_SEARCHES.get(name)) is None:
        raise InputError(
            f"method.{LINE_SEARCH} must be one of {', '.join(LINE_SEARCHES)} or a Python file, not "
            f"{name}."
        )
    values = values_of(default) if search is type(default) else search.defaults()
    values = {key: given.get(f"{LINE_SEARCH}_{key}", value) for key, value in values.items()}
    return line_search_for(search, **values)


def as_keys(search: LineSearch, keys: Collection[str]) -> dict[str, Value]:
    """Return the values that a line search gives to these keys."""
    values = {f"{LINE_SEARCH}_{key}": value for key, value in values_of(search).items()}
    return {key: v for key, v in {LINE_SEARCH: search.name, **values}.items() if key in keys}
