"""Reads the key=value settings of the commands that do not go through Hydra."""

import argparse
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from qterm.errors import InputError

STORE = ("URI", "the store (default: MLFLOW_TRACKING_URI, else mlflow.db)")


class Options(argparse.ArgumentParser):
    """A command's flags, and its settings, which are written as key=value."""

    def __init__(
        self, command: str, description: str, settings: Mapping[str, tuple[str, str]] | None = None
    ) -> None:
        """Make a parser. `settings` gives each key its placeholder and its line of help."""
        self._settings = dict(settings or {})
        self._forms = [f"{key}={value}" for key, (value, _) in self._settings.items()]
        lines = [
            f"  {form:<19} {text}"
            for form, (_, text) in zip(self._forms, self._settings.values(), strict=True)
        ]
        super().__init__(
            prog=f"qterm {command}",
            usage="%(prog)s [OPTION] [KEY=VALUE ...]" if lines else None,
            description=description,
            epilog="\n".join(["settings:", *lines]) if lines else None,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        for key in self._settings:
            self.add_argument(f"--{key}", help=argparse.SUPPRESS)

    def read(self, argv: Sequence[str]) -> dict[str, Any]:
        known, rest = self.parse_known_args([self._as_option(word) for word in argv])
        if rest:
            takes = f" Its settings are {', '.join(self._forms)}." if self._forms else ""
            raise InputError(
                f"{self.prog} does not take {rest[0]!r}.{takes} See {self.prog} --help."
            )
        return vars(known)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.capitalize()}. See {self.prog} --help.")

    def _as_option(self, word: str) -> str:
        """Turn key=value into --key=value, and take off Hydra's quotes as a run would."""
        key, equals, value = word.partition("=")
        if not (equals and key in self._settings):
            return word
        quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
        return f"--{key}={value[1:-1] if quoted else value}"


def whole_number(key: str, text: str, least: int, most: int | None = None) -> int:
    """Read a whole number, which may have an exponent, and check its range."""
    bounds = f"at least {least}" if most is None else f"from {least} to {most}"
    try:
        number = float(text)
    except ValueError:
        number = float("nan")
    if not number.is_integer():
        raise InputError(f"{key} must be a whole number, not {text!r}.")
    if number < least or (most is not None and number > most):
        raise InputError(f"{key} must be {bounds}, not {text}.")
    return int(text) if text.isdecimal() else int(number)
