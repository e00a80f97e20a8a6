"""The Laurent polynomial ψ, written as text such as `I`, `A**-1` or `1 + 0.5*A**2`."""

import functools
import math
import re
from collections.abc import Mapping

from qterm.errors import InputError

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TERM = re.compile(
    rf"\s*(?P<sign>[-+])?\s*(?P<coefficient>{_NUMBER})?"
    rf"(?:\s*(?(coefficient)\*?)\s*(?P<base>I|A(?:\s*(?:\*\*|\^)\s*(?P<power>[-+]?{_NUMBER}))?))?\s*"
)


@functools.cache
def parse(text: str) -> Mapping[float, float]:
    """Return ψ's coefficients by power."""
    terms: dict[float, float] = {}
    position = 0
    while position < len(text):
        term = _TERM.match(text, position)
        if not (term and (term["coefficient"] or term["base"]) and (term["sign"] or not terms)):
            raise InputError(
                f"psi={text!r} cannot be read from {text[position:]!r} on. "
                "Write a sum of powers of A, such as I, A**-1 or 1+0.5*A**2."
            )
        power = float(term["power"] or (term["base"] == "A"))
        coefficient = float((term["sign"] or "") + (term["coefficient"] or "1"))
        terms[power] = terms.get(power, 0.0) + coefficient
        position = term.end()
    if not any(terms.values()) or not all(map(math.isfinite, [*terms, *terms.values()])):
        raise InputError(f"psi={text!r} must be finite and not zero.")
    return {power: coefficient for power, coefficient in terms.items() if coefficient}
