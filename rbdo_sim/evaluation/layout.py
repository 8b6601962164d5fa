"""Named numbers and arrays, laid end to end in a vector."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from rbdo_adapters.values import Size, Value, element_names, elements_of, size_of

from ..arrays import Array


@dataclass(frozen=True)
class Layout:
    sizes: Mapping[str, Size]

    @cached_property
    def names(self) -> list[str]:
        """Of the numbers and elements."""
        return [element for name, size in self.sizes.items() for element in element_names(name, size)]

    @cached_property
    def _places(self) -> dict[str, int | slice]:
        places: dict[str, int | slice] = {}
        start = 0
        for name, size in self.sizes.items():
            places[name] = start if size is None else slice(start, start + size)
            start += size or 1
        return places

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each stands. A number's slice has one place."""
        return {name: slice(at, at + 1) if isinstance(at, int) else at for name, at in self._places.items()}

    @property
    def has_arrays(self) -> bool:
        return any(self.sizes.values())

    def fits(self, values: Mapping[str, Value]) -> bool:
        return all(name in values and size_of(values[name]) == size for name, size in self.sizes.items())

    def vector(self, values: Mapping[str, Value]) -> list[float]:
        return [number for name in self.sizes for number in elements_of(values[name])]

    def point(self, vector: Array) -> dict[str, Value]:
        numbers = vector.tolist()
        return {name: numbers[place] for name, place in self._places.items()}

    def columns(self, x: Array) -> dict[str, Array]:
        """Of many points, one a row."""
        return {name: x[:, place] for name, place in self._places.items()}
