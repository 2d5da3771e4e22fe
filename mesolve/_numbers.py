"""Print numbers that may lie beyond the range of doubles."""

import math


def power_of_ten(log10: float, digits: int = 4) -> str:
    """10^log10 to the given significant digits, such as 3.946e+512."""
    if not math.isfinite(log10):
        return "nan" if math.isnan(log10) else "inf" if log10 > 0 else "0"
    if abs(log10) < 15:
        return f"{10**log10:.{digits}g}"
    exponent = math.floor(log10)
    mantissa, _, carry = f"{10 ** (log10 - exponent):.{digits - 1}e}".partition("e")
    return f"{mantissa}e{exponent + int(carry):+03d}"
