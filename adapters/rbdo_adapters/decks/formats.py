"""Numbers as decks need them."""

import math


def format_real(value: float) -> str:
    """Twelve digits fit the 20 characters that CalculiX reads; without a point Fortran may read 40 as 0.040."""
    mantissa, letter, exponent = f"{value + 0.0:.12g}".partition("e")
    return mantissa + ("" if "." in mantissa or not math.isfinite(value) else ".0") + letter + exponent
