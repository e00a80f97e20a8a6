"""What `method=` and `problem=` can choose: a file in conf/, a user's class or a saved method."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from qterm.errors import InputError
from qterm.lab.jobs.job import method_digest
from qterm.lab.jobs.user_code import is_from_python, load_class, names_a_file
from qterm.lab.model.config import OWN_KEYS, MethodConfig, Settings
from qterm.method import Method
from qterm.methods import ALL, METHODS
from qterm.problems.base import Problem
from qterm.rule import Rule
from qterm.smooth.line_search import LINE_SEARCHES, LineSearch
from qterm.support.parameters import kinds_of
from qterm.support.progress import log
from qterm.support.text import did_you_mean

_PACKAGE = Path(__file__).resolve().parents[2]
# An editable install also copies conf/ into site-packages, where a checkout must not read it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
CODE_LINE = "# Tuned on the code "  # in a saved method, before its digest


def names_a_class(choice: object) -> bool:
    """Return whether a choice is a user's class, in a file or from Python."""
    return names_a_file(choice) or is_from_python(choice)


def names_a_saved_method(choice: object) -> bool:
    return str(choice).endswith((".yaml", ".yml")) and (
        Path(str(choice)).expanduser().exists() or Path(str(choice)).stem not in ALL
    )


def needs_no_conf(group: str, choice: str) -> bool:
    """Return whether a choice has no file in conf/, so that `option_of` must make its config."""
    is_saved = group == "method" and names_a_saved_method(choice)
    return is_saved or (group in OWN_KEYS and names_a_class(choice))


def option_of(group: str, reference: str, seen: dict[str, str]) -> tuple[str, Settings]:
    """Return the name of such a choice, and the config that stands in for its YAML file.

    `seen` has the references of the command's other methods by their names, and gains this one.
    """
    if not names_a_class(reference):
        return "saved", saved_method(reference)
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
    own = {key: literal(value) for key, value in (names | {"file": reference}).items()}
    return name, own | chosen.defaults() | own


def saved_method(file: str) -> Settings:
    """Read a method with its parameters from a file, such as a tuning study saves."""
    saved = read_yaml(Path(file).expanduser(), "method file")
    if "file" in saved:
        saved = {"name": literal(load_class(str(saved["file"]), Rule, Method).name)} | saved
    elif str(saved.get("name")) not in ALL:
        raise InputError(f"{file} must name a method, in a line such as 'name: alg1'.")
    tuned_on = re.search(CODE_LINE + r"(\w+)", Path(file).expanduser().read_text("utf-8"))
    if tuned_on and tuned_on[1] != method_digest(MethodConfig.from_dict(saved)):
        log.warning(f"The code of {saved['name']} has changed since {file} was tuned.")
    return saved


def no_option(group: str, choice: str, known: Collection[str], hint: str) -> InputError:
    options = did_you_mean(choice, known) or f" The choices are {', '.join(known)}."
    return InputError(f"There is no {group} '{choice}'.{options}{hint}")


def read_yaml(path: Path, what: str = "config file") -> Settings:
    """Return a file's keys, with their interpolations unresolved."""
    try:
        content = OmegaConf.to_container(OmegaConf.load(path))
    except (OSError, UnicodeError, YAMLError, OmegaConfBaseException) as error:
        reason = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise InputError(f"Cannot read the {what} {path}: {reason}.") from None
    return cast(Settings, content) if isinstance(content, dict) else {}


def keys_of_search(choice: object) -> dict[str, type]:
    """Return the keys under `method.` that a line search brings, with their types."""
    is_users = names_a_class(choice)
    search = load_class(str(choice), LineSearch) if is_users else LINE_SEARCHES.get(str(choice))
    return {f"line_search_{k}": kinds_of(search)[k] for k in search.defaults()} if search else {}


def literal(value: object) -> object:
    """Escape a text, so that a config takes no part of it for an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
