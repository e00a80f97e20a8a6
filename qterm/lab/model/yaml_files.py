"""Reads the YAML files of configs, methods, styles and papers."""

from os import PathLike
from typing import Any, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from qterm.errors import InputError
from qterm.support.files import user_path


def read_yaml(path: str | PathLike[str], what: str = "the config file") -> dict[str, Any]:
    """Return a file's keys, with their interpolations unresolved."""
    try:  # unlike PyYAML, OmegaConf refuses a key that is given twice, and reads 1e-9 as a number
        content = OmegaConf.to_container(OmegaConf.load(user_path(path)))
    except (OSError, UnicodeError, TypeError, YAMLError, OmegaConfBaseException) as error:
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise InputError(f"Cannot read {what} {path}: {reason}.") from None
    if not isinstance(content, dict):
        raise InputError(f"Cannot read {what} {path}: it must hold lines such as 'key: value'.")
    return cast(dict[str, Any], content)
