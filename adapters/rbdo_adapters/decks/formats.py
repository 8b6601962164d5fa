"""Numbers as decks need them."""

import math
import re
import string
from collections.abc import Iterator, Mapping
from typing import Any

DIGITS = 12  # they fit the 20 characters that CalculiX reads of a number
_CONVERSION = re.compile(r"%(?:\((?P<key>[^)]*)\))?(?P<rest>[-+ #0]*(?P<width>\d*)(?:\.\d*)?[a-zA-Z%])")
_BRACE_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")


def format_real(value: float) -> str:
    """Twelve digits, and always a point: without one Fortran may read 40 as 0.040."""
    mantissa, letter, exponent = f"{value + 0.0:.{DIGITS}g}".partition("e")
    return mantissa + ("" if "." in mantissa or not math.isfinite(value) else ".0") + letter + exponent


def _spellings(value: float, letter: str) -> Iterator[str]:
    """Ways to write a real with a point, those with the most digits first."""
    for digits in range(DIGITS, 0, -1):
        mantissa, _, exponent = f"{value:#.{digits - 1}e}".partition("e")
        power = int(exponent)
        if -DIGITS < power < DIGITS:
            plain = f"{value:#.{max(digits - 1 - power, 0)}f}".rstrip("0")
            yield from (plain + "0" * plain.endswith("."), plain, re.sub(r"^(-?)0(?=\.\d)", r"\1", plain))
        yield mantissa.rstrip("0") + (f"{letter}{power}" if letter else f"{power:+}")


def field(value: float, width: int, style: str = "fortran") -> str:
    """The number in exactly `width` characters, with as many digits as fit. Nastran's style drops the E."""
    if style not in ("fortran", "nastran") or width != int(width) or not 0 < width <= 100:
        raise TypeError('field takes a number, a width of 1 to 100, and "fortran" or "nastran"')
    spellings = [f"{value:d}"] if isinstance(value, int) else _spellings(value + 0.0, "E" if style == "fortran" else "")
    for text in spellings:
        if len(text) <= width:
            return text.rjust(int(width))
    raise ValueError(f"{value:g} does not fit a field of {width:g}")


def percent_overflow(form: str, values: Any) -> tuple[str, str] | None:
    """The first conversion of `form % values` that is wider than it says, and what it printed."""
    remaining = iter(values if isinstance(values, tuple) else [values])
    for match in _CONVERSION.finditer("" if re.search(r"%[-+ #0\d.]*\*", form) else form):
        if match["rest"] != "%":
            value = values[match["key"]] if match["key"] and isinstance(values, Mapping) else next(remaining)
            text = f"%{match['rest']}" % (value,)
            if match["width"] and len(text) > int(match["width"]):
                return match[0], text
    return None


def brace_overflow(form: str, values: tuple[Any, ...], named: Mapping[str, Any]) -> tuple[str, str] | None:
    """As `percent_overflow`, for `form.format(...)`."""
    fields = [(name, spec) for _, name, spec, _ in string.Formatter().parse(form) if name is not None]
    known = {str(i): value for i, value in enumerate(values)} | dict(named)
    for position, (name, spec) in enumerate(fields):
        value, width = known.get(name or str(position)), _BRACE_WIDTH.match(spec or "")
        if spec and "{" not in spec and isinstance(value, int | float) and width and width[1]:
            text = format(value, spec)
            if len(text) > int(width[1]):
                return f"{{:{spec}}}", text
    return None
