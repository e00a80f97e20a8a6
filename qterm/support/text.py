"""Text that users see: suggestions for a misspelt name, plain symbols, and no passwords."""

import difflib
import re
from collections.abc import Iterable

_PASSWORD = re.compile(
    r"""(?P<user>://[^/:\s]*:)(?!\d+/)\S*(?=@)|(?P<key>[?&;](?:password|pwd)=)[^&;\s'"\\]*"""
)
_PLAIN = str.maketrans({"−": "-", "‖": "||", "·": "*", "ᵀ": "'", "≤": "<=", "≥": ">=", "₁": "_1"})


def in_ascii(message: str) -> str:
    """Spell a message's mathematical symbols so that it can be printed to a pipe on Windows."""
    return message if message.isascii() else message.translate(_PLAIN)


def redact(text: str) -> str:
    """Make a text fit to store or print: hide each URI's password, and escape undecodable bytes."""
    text = text.encode(errors="backslashreplace").decode()
    if "://" not in text and "password=" not in text and "pwd=" not in text:
        return text
    return _PASSWORD.sub(lambda match: (match["user"] or match["key"]) + "***", text)


def without_login(uri: str) -> str:
    """Return a URI without its user and password, which is the same whoever logs in."""
    return re.sub(r"://.*@", "://", uri)


def did_you_mean(name: str, known: Iterable[str], most: int = 3) -> str:
    """Return a sentence such as " Did you mean bb1 or bb2?", with its leading space, or nothing."""
    spelt = {word.lower(): word for word in known}
    near = difflib.get_close_matches(name.lower(), spelt, most)
    return f" Did you mean {' or '.join(spelt[word] for word in near)}?" if near else ""
