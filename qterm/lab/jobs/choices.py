"""What `method=` and `problem=` can choose: a file in conf/, a user's class or a saved method."""

from collections.abc import Collection
from pathlib import Path

from qterm.errors import InputError
from qterm.lab.jobs.saved_methods import names_a_saved_method, read_method
from qterm.lab.jobs.schema import escaped
from qterm.lab.jobs.user_code import load_class, names_a_class
from qterm.lab.model.config import OWN_KEYS, Settings
from qterm.method import Method
from qterm.methods import METHODS
from qterm.problems.base import Problem
from qterm.rule import Rule
from qterm.support.text import did_you_mean

_PACKAGE = Path(__file__).resolve().parents[2]
# An editable install also copies conf/ into site-packages, where a checkout must not read it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def needs_no_conf(group: str, choice: str) -> bool:
    """Return whether a choice has no file in conf/, so that `option_of` must make its config."""
    is_saved = group == "method" and names_a_saved_method(choice)
    return is_saved or (group in OWN_KEYS and names_a_class(choice))


def option_of(group: str, reference: str, seen: dict[str, str]) -> tuple[str, Settings]:
    """Return the name of such a choice, and the config that stands in for its YAML file.

    `seen` has the references of the command's other methods by their names, and gains this one.
    """
    if not names_a_class(reference):
        return "saved", read_method(reference)
    if group == "method":
        chosen = load_class(reference, Rule, Method)
        first = load_class(seen.setdefault(chosen.name, reference), Rule, Method)
        if chosen.name in METHODS or first is not chosen:
            raise InputError(
                f"The class in {reference} is named '{chosen.name}', and so is another method. "
                "Rename it, so that their results can be told apart."
            )
        name, names, reserved = chosen.name, {"name": chosen.name}, set()
    else:
        chosen = load_class(reference, Problem)
        name, reserved = chosen.kind, {"inputs", "draw"}
        names = {"kind": name, "name": chosen.name or name}
    if taken := {*reserved, *OWN_KEYS[group]} & set(chosen.defaults()):
        raise InputError(
            f"Rename the parameter '{min(taken)}' in {reference}: qterm uses that key."
        )
    own = {key: escaped(value) for key, value in (names | {"file": reference}).items()}
    return name, own | chosen.defaults() | own


def no_option(group: str, choice: str, known: Collection[str], hint: str) -> InputError:
    options = did_you_mean(choice, known) or f" The choices are {', '.join(known)}."
    return InputError(f"There is no {group} '{choice}'.{options}{hint}")
