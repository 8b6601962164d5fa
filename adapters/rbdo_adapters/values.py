"""What a name may stand for: a number, an array of numbers, or a text."""

from collections.abc import Mapping

Value = float | list[float]  # of an input or a response
Constant = float | int | str | tuple[float, ...]
Size = int | None  # the number of an array's elements; None for a single number

MOST_ELEMENTS = 2_000  # each may get a surrogate and a design point of its own


def size_of(value: Value | Constant) -> Size:
    return len(value) if isinstance(value, list | tuple) else None


def element_names(name: str, size: Size) -> list[str]:
    return [name] if size is None else [f"{name}[{i}]" for i in range(size)]


def elements_of(value: Value) -> list[float]:
    return value if isinstance(value, list) else [value]


def flattened(values: Mapping[str, Value]) -> dict[str, float]:
    """With a name for each element of an array."""
    pairs = (zip(element_names(name, size_of(value)), elements_of(value)) for name, value in values.items())
    return {name: number for some in pairs for name, number in some}


def described(size: Size) -> str:
    return "a single number" if size is None else f"an array of {size:,}"
