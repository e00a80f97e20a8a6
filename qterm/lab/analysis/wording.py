"""Numbers and settings as a reader wants to see them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from itertools import count, pairwise

MARKS = UNSOLVED, SHARED, APART, CAVEAT = "†", "‡", "§", "!"  # beside figures
LEAST_F_NOTE = "Where f* is not known, the least f found on that instance stands in for it."
DASH = "–"
GREEK = "αβγδεζηθικμνξπρστυφχψω"
SYMBOLS = {unicodedata.name(letter).split()[-1].lower(): letter for letter in GREEK}
RAISED, _DIGITS = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789"


class Formula(str):
    """A label whose first words are set as the mathematics `tex` where a format can do that.

    Anywhere else, as within a sentence, it is just its plain text.
    """

    tex: str
    rest: str

    def __new__(cls, text: str, tex: str = "", rest: str = "") -> "Formula":
        label = super().__new__(cls, text + rest)
        label.tex, label.rest = tex, rest
        return label

    def __add__(self, more: str) -> "Formula":
        return Formula(str(self).removesuffix(self.rest), self.tex, self.rest + more)


def symbol(key: str) -> str:
    return SYMBOLS.get(key, key)


def power(exponent: int) -> str:
    return "10" + str(exponent).translate(str.maketrans(_DIGITS, RAISED))


def lowered(exponent: str) -> str:
    return exponent.translate(str.maketrans(RAISED, _DIGITS))


def code_point(character: str) -> str:
    """Return what stands for a character that a format cannot show."""
    return f"[U+{ord(character):04X}]"


def value_text(value: object) -> str:
    """Write a setting's value so that different values never read the same."""
    if value is None:
        return DASH
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, float) or not math.isfinite(value):
        return str(value)
    if value and not 1e-3 <= abs(value) < 1e3:
        mantissa, exponent = f"{value:.11e}".split("e")
        mantissa = mantissa.rstrip("0").rstrip(".")
        return ("" if mantissa == "1" else f"{mantissa}×") + power(int(exponent))
    return f"{value:.12g}"


def settings_text(settings: Mapping[str, object]) -> str:
    return ", ".join(f"{symbol(key)} = {value_text(value)}" for key, value in settings.items())


def significant(value: float) -> str:
    """Write three significant digits, or all the digits before the point."""
    if not math.isfinite(value):
        return DASH
    return f"{value:.{decimals(value)}f}"


def decimals(value: float) -> int:
    return max(0, 2 - math.floor(math.log10(abs(value)))) if value else 0


def telling_digits(values: Iterable[float], resolution: float = 0.0) -> int:
    """Return the fewest digits, from three, that tell apart values over `resolution` apart."""
    ordered = sorted(filter(math.isfinite, values))
    apart = [(low, high) for low, high in pairwise(ordered) if high - low > resolution]
    return next(n for n in count(3) if all(scientific(a, n) != scientific(b, n) for a, b in apart))


def scientific(value: float, digits: int = 2) -> str:
    if math.isnan(value):
        return DASH
    if math.isinf(value):
        return "∞"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent)}" if value else "0"


def listed(names: Iterable[str], most: int = 8) -> str:
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - most} more" if len(unique) > most else ""
    return ", ".join(unique[:most]) + more


def file_name(parts: Iterable[object], taken: set[str]) -> str:
    """Make a name that is safe in LaTeX and on every file system, and add it to those `taken`."""
    letters = unicodedata.normalize("NFKD", "-".join(map(str, parts)))
    text = "".join(c if c.isascii() else f"u{ord(c):x}" if c.isalpha() else "" for c in letters)
    stem = re.sub(r"[^\w-]+", "-", re.sub(r"(?<=\d)\.(?=\d)", "p", text))[:80].strip("-")
    name, number = stem, 1
    while name.lower() in taken:
        number += 1
        name = f"{stem}-{number}"
    taken.add(name.lower())
    return name


def plain_value(value: object) -> str:
    """Write a setting's value as one would type it, with 10⁴ as 1e4."""
    if value is None or isinstance(value, str):
        return "null" if value is None else value
    text = re.sub(f"^10(?=[{RAISED}])", "1e", value_text(value)).replace("×10", "e")
    return unicodedata.normalize("NFKC", text).replace("−", "-")
