"""Composes the defaults of a sweep's jobs from the config files, far faster than Hydra would.

Hydra's time goes into reading files, merging them and making its own node `hydra`. Here it only
chooses the files. Each is read once, and they are merged as plain dicts. That takes Hydra's private
code, which is why Hydra is pinned below 1.4. A test holds the configs equal to its own.
"""

import copy
import os
import re
from collections.abc import Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Self, cast

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.defaults_list import Overrides as Chosen
from hydra._internal.defaults_list import _create_defaults_list
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.default_element import ConfigDefault, GroupDefault
from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from qterm.errors import InputError
from qterm.lab.cli.hydra.overrides import is_input, parse, quote
from qterm.lab.jobs import choices, schema
from qterm.lab.jobs.expansion import Defaults, Overrides, Setting
from qterm.lab.jobs.user_code import names_a_class
from qterm.lab.model.config import Settings, flatten

BASIC_SWEEPER = "hydra._internal.core_plugins.basic_sweeper.BasicSweeper"
SWEEPERS = "Use Hydra's default sweeper. To search for parameters with Optuna, use tune=tpe."
# What users' copies of an earlier release's conf/ name in their defaults.
_FORMER_FILES: dict[str, Settings] = {
    "schema/config": {},
    "schema/tune": {"sampler": "tpe"},
    "hydra/sweeper/qterm": {"_target_": BASIC_SWEEPER, "params": None},
    **{
        f"schema/{group}/{name}": {key: name}
        for group, key in schema.NAMING_KEYS.items()
        for name in schema.BUILT_IN[group]
    },
}
_FORMER_HEADERS: Settings = {f"schema/{g}": {"package": g} for g in ("method", "problem", "tune")}
_FORMER_HEADERS["schema/config"] = {"package": "_global_", "keys": "qterm"}
_HINTS = {
    "method": " For a rule or a method of your own, give its file: method=my_rule.py.",
    "problem": " For a matrix, use problem.name={0} or problem.path={0}, and for a problem of "
    "your own, its .py file.",
    "experiment": " For one of your own in conf/experiment/, add --config-dir conf.",
    "hydra/launcher": " Others need their plugin, such as hydra-joblib-launcher.",
}


class Repository(ConfigRepository):
    """The config files, and the options that have none: users' classes and saved methods."""

    def __init__(self, search_path: ConfigSearchPath) -> None:
        super().__init__(search_path)
        self.files: set[Path] = set()  # those that the command has read
        self._options = dict(_FORMER_FILES)  # by their paths in the config
        self._names: dict[tuple[str, str], str] = {}  # of those options, by group and file
        self._methods: dict[str, str] = {}

    def __deepcopy__(self, memo: object) -> Self:
        """Share the added options with the copies through which Hydra reads."""
        return copy.copy(self)

    def option_for(self, group: str, choice: str, folders: Sequence[Path] = ()) -> str:
        """Return the option that a choice means. A file is looked for here, then in `folders`."""
        if not choices.needs_no_conf(group, choice) or (folders and choice.endswith(".yaml")):
            return choice
        file = next(filter(is_input, [choice, *(str(f / choice) for f in folders)]), choice)
        if (group, file) not in self._names:
            name, option = choices.option_of(group, file, self._methods)
            if not names_a_class(file):
                self.files.add(Path(file))
            name = re.sub(r"[^\w.+-]|\.yaml$", "-", name)  # to Hydra it is a path
            while self.config_exists(f"{group}/{name}"):
                name += "_"
            self._names[group, file], self._options[f"{group}/{name}"] = name, option
        return self._names[group, file]

    def config_exists(self, config_path: str) -> bool:
        return config_path in self._options or super().config_exists(config_path)

    def _find_object_source(
        self, config_path: str, object_type: ObjectType | None
    ) -> ConfigSource | None:
        """Find a user's option before qterm's of that name, which a later release may add."""
        found = super()._find_object_source(config_path, object_type)
        is_option = config_path.startswith(("method/", "problem/", "experiment/"))
        if not (found and is_option and found.path == str(choices.CONF)):
            return found
        others = (source for source in self.sources[:-1] if source is not found)
        return next((source for source in others if source.is_config(config_path)), found)

    def load_config(self, config_path: str) -> ConfigResult | None:
        """Load an option, and turn each user's file that its defaults name into an option too."""
        if config_path.startswith("experiment/by_") and not self.config_exists(config_path):
            config_path = re.sub("_(?=_|$)", "", config_path)  # a namesake's option ends in _
        if (option := self._options.get(config_path)) is not None:
            header = _FORMER_HEADERS.get("/".join(config_path.split("/")[:2]), {"package": None})
            return ConfigResult("qterm", "structured://", OmegaConf.create(option), header, [])
        loaded = super().load_config(config_path)
        if loaded and loaded.path.startswith("file://"):
            root = Path(loaded.path.removeprefix("file://"))
            self.files.add(file := root / f"{config_path.removesuffix('.yaml')}.yaml")
            for entry in loaded.defaults_list or ():
                if isinstance(entry, ConfigDefault) and entry.path == config_path == file.stem:
                    raise InputError(f"{file} names itself in its defaults. Rename the file.")
                if isinstance(entry, GroupDefault) and isinstance(entry.value, str):
                    group = str(entry.group).lstrip("/")
                    entry.value = self.option_for(group, entry.value, [file.parent, root])
        return loaded


class Composer:
    """Composes the config files of one command line, for any choice of options."""

    def __init__(self, folders: dict[str, Path], config_name: str, fixed: Sequence[str]) -> None:
        """Search these folders in order, with `fixed` as the overrides of Hydra's own config."""
        main, *others = (f"file://{os.path.abspath(folder)}" for folder in folders.values())
        search_path = create_config_search_path(main)
        for provider, folder in zip(list(folders)[1:], others, strict=True):
            if folder != main:  # the last entry must stay the schemas
                search_path.append(provider, folder)
                search_path.get_path().insert(-1, search_path.get_path().pop())
        loader = ConfigLoaderImpl(search_path)
        self.repository = loader.repository = Repository(search_path)
        self.hydra, self.config_name, self.fixed = Hydra("qterm", loader), config_name, list(fixed)
        _, self._files = loader._parse_overrides_and_create_caching_repo(config_name, self.fixed)
        for question in ("config_exists", "group_exists"):  # Hydra asks the disk each time
            setattr(self._files, question, cache(getattr(self._files, question)))
        self.is_group = self._files.group_exists
        self._defaults, self._whole = cache(self._compose), cache(self._compose_whole)
        self.hydra_settings: dict[str, object] = {}  # what the files so far set in Hydra's config

    def compose(self, chosen: Overrides) -> Defaults:
        return self._defaults(self.for_hydra(chosen))

    def whole(self, chosen: Overrides) -> DictConfig:
        """Return Hydra's own composition, which has the node `hydra` and is slow to make."""
        return self._whole(self.for_hydra(chosen))

    def for_hydra(self, chosen: Overrides) -> tuple[str, ...]:
        """Return the overrides that make these choices, with an option in place of each file."""
        # A stored config has its problem written out, so a path or a name implies no other.
        return tuple(self._override_for(c) for c in chosen if c.text or c.key in self._groups)

    def check_option(self, group: str, option: str) -> None:
        if group == "hydra/sweeper" and option not in ("basic", "qterm"):
            raise InputError(SWEEPERS)
        if not self._files.config_exists(f"{group}/{option}"):
            known = self._files.get_group_options(group)
            raise choices.no_option(group, option, known, _HINTS.get(group, "").format(option))

    @cached_property
    def _groups(self) -> set[str]:
        """Return the groups in the main config's defaults."""
        chosen = Chosen(self._files, [])
        _create_defaults_list(self._files, self.config_name, chosen, False, skip_missing=True)
        return set(chosen.known_choices)

    def _override_for(self, choice: Setting) -> str:
        key, value, _, text = choice
        group = key.lstrip("~").partition("@")[0]
        if key.startswith("~") or isinstance(value, list):
            if group in schema.CLASS_GROUPS:
                raise InputError(f"A job has one {group}. To compare several, write {group}=a,b.")
            return text
        option = self.repository.option_for(group, "null" if value is None else str(value))
        self.check_option(group, option)
        is_added = text.startswith("+") and key not in self._groups
        return f"{'+' * is_added}{key}={quote(option)}"

    def _compose_whole(self, groups: tuple[str, ...]) -> DictConfig:
        return self.hydra.compose_config(self.config_name, [*self.fixed, *groups], RunMode.MULTIRUN)

    def _compose(self, groups: tuple[str, ...]) -> Defaults:
        """Merge the files that Hydra chooses for these overrides of groups."""
        chosen = Chosen(self._files, list(map(parse, groups)))
        files, _ = _create_defaults_list(self._files, self.config_name, chosen, False, False)
        for key in [key for key in chosen.override_metadata if key.startswith("hydra/")]:
            del chosen.override_metadata[key]
            self.hydra_settings[key] = chosen.override_choices[key]
        chosen.ensure_overrides_used()
        chosen.ensure_deletions_used()
        config: Settings = {}
        for_all, is_strict = list[str](), False
        for file in files:
            loaded = cast(ConfigResult, self._files.load_config(str(file.config_path)))
            content = schema.nested(file.package or "", OmegaConf.to_container(loaded.config))
            config = schema.merged(config, content)
            # A file that begins with `# @keys qterm` lists all the keys, and only gives defaults.
            is_strict |= (lists_keys := loaded.header.get("keys") == "qterm")
            for_all += [] if file.package or lists_keys else flatten(content)
        self.hydra_settings |= flatten(config.pop("hydra", None) or {}, "hydra.")
        for key in config if is_strict else ():
            schema.check_key(key, dict.fromkeys(schema.ROOT_KEYS), ", which a config file sets")
        return Defaults.of(config, for_all)
