"""Composes the defaults of a sweep's jobs from the config files, far faster than Hydra would.

Hydra's time goes into reading files, merging them and making its own node `hydra`. Here it only
chooses the files. Each is read once, and they are merged as plain dicts.
"""

import re
from collections.abc import Sequence
from functools import cache

from hydra.types import RunMode
from omegaconf import DictConfig

from qterm.errors import InputError
from qterm.lab.cli.hydra.internals import ConfigFiles, Hydra
from qterm.lab.cli.hydra.overrides import parse, quote
from qterm.lab.jobs import schema
from qterm.lab.jobs.expansion import Defaults, Overrides, Setting, nearest_keys
from qterm.lab.model.config import Settings, flatten
from qterm.support.text import did_you_mean

SWEEPERS = "Use Hydra's default sweeper. To search for parameters with Optuna, use tune=tpe."
_HINTS = {
    "method": " For a rule or a method of your own, give its file: method=my_rule.py.",
    "problem": " For a matrix, use problem.name={0} or problem.path={0}, and for a problem of "
    "your own, its .py file.",
    "experiment": " For one of your own in conf/experiment/, add --config-dir conf.",
    "hydra/launcher": " Others need their plugin, such as hydra-joblib-launcher.",
}


class Composer:
    """Composes the config files of one command line, for any choice of options."""

    def __init__(self, hydra: Hydra, config_name: str, fixed: Sequence[str]) -> None:
        """`fixed` are the overrides of Hydra's own config."""
        self.hydra, self.config_name, self.fixed = hydra, config_name, list(fixed)
        self.files = ConfigFiles(hydra, config_name, self.fixed)
        self.is_group = self.files.cached.group_exists
        self._default_groups = cache(self.files.default_groups)
        self._defaults, self._whole = cache(self._compose), cache(self._compose_whole)
        self._hydra_values: dict[str, object] = {}

    def compose(self, choices: Overrides) -> Defaults:
        return self._defaults(self.for_hydra(choices))

    def whole(self, choices: Overrides) -> DictConfig:
        """Return Hydra's own composition, which has the node `hydra` and is slow to make."""
        return self._whole(self.for_hydra(choices))

    def hydra_settings(self) -> dict[str, object]:
        """Return what the overrides and the jobs' files set in Hydra's own config."""
        typed = {parse(override).key_or_group: parse(override).value() for override in self.fixed}
        return self.files.hydra_choices | self._hydra_values | typed

    def for_hydra(self, choices: Overrides) -> tuple[str, ...]:
        """Return the overrides that make these choices, with an option in place of each file."""
        # A stored config has its problem written out, so a path or a name implies no other.
        made = (c for c in choices if c.text or c.key in self._default_groups())
        return tuple(map(self._override_for, made))

    def _override_for(self, choice: Setting) -> str:
        key, value, _, text = choice
        if key.startswith("~") or isinstance(value, list):
            if key.lstrip("~") in schema.CLASS_GROUPS:
                group = key.lstrip("~")
                raise InputError(f"A job has one {group}. To compare several, write {group}=a,b.")
            return text
        group = key.partition("@")[0]
        option = self.files.repository.option_for(group, "null" if value is None else str(value))
        self.check_option(group, option)
        is_added = text.startswith("+") and key not in self._default_groups()
        return f"{'+' * is_added}{key}={quote(option)}"

    def check_option(self, group: str, option: str) -> None:
        if group == "hydra/sweeper" and option not in ("basic", "qterm"):
            raise InputError(SWEEPERS)
        if not self.files.cached.config_exists(f"{group}/{option}"):
            known = self.files.cached.get_group_options(group)
            options = did_you_mean(option, known) or f" The choices are {', '.join(known)}."
            hint = _HINTS.get(group, "").format(option)
            raise InputError(f"There is no {group} '{option}'.{options}{hint}")

    def _compose_whole(self, groups: tuple[str, ...]) -> DictConfig:
        return self.hydra.compose_config(self.config_name, [*self.fixed, *groups], RunMode.MULTIRUN)

    def _compose(self, groups: tuple[str, ...]) -> Defaults:
        config: Settings = {}
        for_all: set[str] = set()
        files = list(self.files.chosen_by([parse(override) for override in groups]))
        for file in files:
            config = schema.merged(config, schema.nested(file.package, file.content))
            if not (file.package or file.lists_all_keys):
                for_all.update(flatten(file.content))
        self._hydra_values |= flatten(config.pop("hydra", None) or {}, "hydra.")
        unknown = [key for key in config if key not in schema.ROOT_KEYS]
        if unknown and any(file.lists_all_keys for file in files):
            known = schema.completed({k: v for k, v in config.items() if k not in unknown})
            key = str(unknown[0])
            raise InputError(
                f"A config file sets {key}, which is no key.{nearest_keys(key, known)}"
            )
        return Defaults(schema.completed(config), for_all)


def explained(error: Exception) -> InputError:
    """Return Hydra's or OmegaConf's error, without the lines on their insides."""
    message = "\n".join(str(e) for e in (error, error.__cause__) if e and str(e))
    if "find 'hydra/sweeper/" in message:
        return InputError(SWEEPERS)
    message = re.sub(r"\n +(full_key:|\w+_type=).*", "", message)
    return InputError(message.partition("\nConfig search path")[0].strip())
