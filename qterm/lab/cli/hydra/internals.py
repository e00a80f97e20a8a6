"""Every use of Hydra's private code, which is why Hydra is pinned below 1.4.

Hydra's public interface composes one config at a time, reading every file anew, and leaves the
command line to a decorator. A test holds qterm's configs equal to those of that interface.
"""

import copy
import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple, Self, cast

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.defaults_list import Overrides, _create_defaults_list
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.default_element import GroupDefault
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.types import Override
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf

from qterm.lab.cli.hydra.overrides import is_input
from qterm.lab.jobs import choices, user_code
from qterm.lab.jobs.schema import CLASS_GROUPS
from qterm.lab.model.config import Settings

__all__ = ["Callbacks", "ConfigFiles", "Hydra", "get_overrides_dirname", "start"]

BASIC_SWEEPER = "hydra._internal.core_plugins.basic_sweeper.BasicSweeper"


class Repository(ConfigRepository):
    """The config files, and the options that have none: users' classes and saved methods."""

    def __init__(self, search_path: ConfigSearchPath) -> None:
        super().__init__(search_path)
        self.files: set[Path] = set()  # those that the command has read
        self._options: dict[str, Settings] = {}  # by their paths in the config
        self._names: dict[tuple[str, str], str] = {}  # of those options, by group and file
        self._methods: dict[str, str] = {}

    def __deepcopy__(self, memo: object) -> Self:
        """Hydra reads through copies, which must share the options that any of them adds."""
        return copy.copy(self)

    def option_for(self, group: str, choice: str, folders: Sequence[Path] = ()) -> str:
        """Return the option that a choice means. A file is looked for here, then in `folders`."""
        is_saved = group == "method" and not folders and choices.names_a_saved_method(choice)
        if not (is_saved or (group in CLASS_GROUPS and user_code.names_a_file(choice))):
            return choice
        file = next(filter(is_input, [choice, *(str(f / choice) for f in folders)]), choice)
        if (group, file) not in self._names:
            if is_saved:
                name, option = "saved", choices.saved_method(file)
                self.files.add(Path(file))
            else:
                name, option = choices.users_option(group, file, self._methods)
            name = re.sub(r"[^\w.+-]|\.yaml$", "-", name)  # to Hydra it is a path
            while self.config_exists(f"{group}/{name}"):
                name += "_"
            self._names[group, file], self._options[f"{group}/{name}"] = name, option
        return self._names[group, file]

    def _without_file(self, path: str) -> ConfigResult | None:
        """Return an added option, or one that the config files of earlier releases name."""
        header: dict[str, str | None] = {"package": None}
        option = self._options.get(path)
        if found := re.fullmatch(r"schema/(config|tune|method|problem)/?(.*)", path):
            group, name = found.groups()
            header = (
                {"package": "_global_", "keys": "qterm"}
                if group == "config"
                else {"package": group}
            )
            option = {{"method": "name", "problem": "kind"}.get(group, "sampler"): name or "tpe"}
            option = {} if group == "config" else option
        elif path == "problem/spectrum":
            option = {"kind": "spectrum"}
        elif path == "hydra/sweeper/qterm":
            option = {"_target_": BASIC_SWEEPER, "params": None}
        if option is None:
            return None
        return ConfigResult("qterm", "structured://", OmegaConf.create(option), header, [])

    def config_exists(self, config_path: str) -> bool:
        return super().config_exists(config_path) or bool(self._without_file(config_path))

    def _find_object_source(
        self, config_path: str, object_type: ObjectType | None
    ) -> ConfigSource | None:
        """A user's option comes before qterm's of that name, which a later release may add."""
        found = super()._find_object_source(config_path, object_type)
        is_option = config_path.startswith(("method/", "problem/", "experiment/"))
        if not (found and is_option and found.path == str(choices.CONF)):
            return found
        others = (source for source in self.sources[:-1] if source is not found)
        return next((source for source in others if source.is_config(config_path)), found)

    def load_config(self, config_path: str) -> ConfigResult | None:
        if config_path.startswith("experiment/by_") and not self.config_exists(config_path):
            config_path = re.sub("_(?=_|$)", "", config_path)  # a namesake's option ends in _
        loaded = super().load_config(config_path) or self._without_file(config_path)
        if loaded and loaded.path.startswith("file://"):
            root = Path(loaded.path.removeprefix("file://"))
            self.files.add(file := root / f"{config_path.removesuffix('.yaml')}.yaml")
            for entry in loaded.defaults_list or ():
                if isinstance(entry, GroupDefault) and isinstance(entry.value, str):
                    group = str(entry.group).lstrip("/")
                    entry.value = self.option_for(group, entry.value, [file.parent, root])
        return loaded


def start(main: str, others: dict[str, str]) -> Hydra:
    """Return Hydra on the main config folder and then the others, which are given by provider."""
    search_path = create_config_search_path(f"file://{main}")
    for provider, folder in others.items():  # before the last entry, which must stay the schemas
        search_path.append(provider, f"file://{folder}")
        search_path.get_path().insert(-1, search_path.get_path().pop())
    loader = ConfigLoaderImpl(search_path)
    loader.repository = Repository(search_path)
    return Hydra("qterm", loader)


class ConfigFile(NamedTuple):
    """One file of a composition."""

    path: str
    package: str  # the key that its content goes under, which is empty for the root
    content: Settings
    lists_all_keys: bool  # it begins with `# @keys qterm`, as qterm's own config.yaml does


class ConfigFiles:
    """Finds the files that make up a config, and reads each of them once."""

    def __init__(self, hydra: Hydra, config_name: str, fixed: list[str]) -> None:
        loader, self._config_name = cast(ConfigLoaderImpl, hydra.config_loader), config_name
        self.repository = cast(Repository, loader.repository)
        _, self.cached = loader._parse_overrides_and_create_caching_repo(config_name, fixed)
        for question in ("config_exists", "group_exists"):  # Hydra asks the disk each time
            setattr(self.cached, question, cache(getattr(self.cached, question)))
        self._read = cache(self._read_file)
        self.hydra_choices: dict[str, object] = {}  # those in the files composed so far

    def default_groups(self) -> set[str]:
        chosen = Overrides(self.cached, [])
        _create_defaults_list(
            self.cached, self._config_name, chosen, prepend_hydra=False, skip_missing=True
        )
        return set(chosen.known_choices)

    def chosen_by(self, overrides: Sequence[Override]) -> Iterator[ConfigFile]:
        """Yield the files for these options of groups, in the order that Hydra merges them."""
        chosen = Overrides(self.cached, list(overrides))
        files, _ = _create_defaults_list(
            self.cached, self._config_name, chosen, prepend_hydra=False, skip_missing=False
        )
        for key in [key for key in chosen.override_metadata if key.startswith("hydra/")]:
            del chosen.override_metadata[key]
            self.hydra_choices[key] = chosen.override_choices[key]
        chosen.ensure_overrides_used()
        chosen.ensure_deletions_used()
        return (self._read(str(file.config_path), file.package or "") for file in files)

    def _read_file(self, path: str, package: str) -> ConfigFile:
        loaded = cast(ConfigResult, self.cached.load_config(path))
        content = cast(Settings, OmegaConf.to_container(loaded.config))
        return ConfigFile(path, package, content, loaded.header.get("keys") == "qterm")
