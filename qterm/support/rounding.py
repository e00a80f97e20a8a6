"""The one estimate of how far rounding may have put a value of f off."""

import math
import sys

EPSILON = math.ulp(1.0)
# Margins, in units of f's last place. Values within the first count as equal in a comparison. A run
# draws no conclusion from a change within the second, as f may be a long sum.
TIE_MARGIN, NOISE_MARGIN = 32, 500


def rounding_of(f: float, first_f: float = 0.0, margin: float = TIE_MARGIN * EPSILON) -> float:
    """Return the largest change in f that rounding explains. It is positive, even where f = 0.

    Args:
        f: The value.
        first_f: f at the start. Where f falls to 0, it sets the level at which x stops changing.
        margin: The relative error of f.
    """
    errors = margin * abs(f), EPSILON**2 * abs(first_f)
    return max(sys.float_info.min, *(error if error < math.inf else 0.0 for error in errors))
