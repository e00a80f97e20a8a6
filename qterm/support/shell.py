"""Words of a command line, quoted so that the user can paste them into their shell."""

import re
import shlex
import sys
from collections.abc import Iterable

_PLAIN_ON_WINDOWS = re.compile(r"[\w+=:,./\\-]+")


def quote(word: str, platform: str | None = None) -> str:
    """Quote a word for the shell of a value of `sys.platform`, by default this machine's."""
    if (platform or sys.platform) != "win32":
        return shlex.quote(word)
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    # cmd.exe knows only double quotes, and backslashes are escapes only before one.
    escaped = re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '\\"')
    return f'"{escaped}"'


def join(words: Iterable[str], platform: str | None = None) -> str:
    return " ".join(quote(word, platform) for word in words)


def split(line: str) -> list[str]:
    """Split a line into its words. Quotes hold one together, and a backslash is plain text."""
    words = shlex.shlex(line, posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", ""
    try:
        return list(words)
    except ValueError:  # a quote that is never closed is part of its word
        return line.split()
