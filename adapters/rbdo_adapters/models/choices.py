"""Design variables that are rows of a table. A model's inputs are a row's numbers, under names such as `beam.A`."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import NoSuchRow, SetupError, suggest
from ..reading.sheets import Sheet
from ..rows import Row
from ..values import Size

NAME = "name"  # every row's own, whatever the first column's heading


def identity(numbers: Iterable[float]) -> tuple[float, ...]:
    """By which rows are told apart: the digits that a deck gets."""
    return tuple(float(f"{number:.12g}") for number in numbers)


@dataclass(frozen=True, eq=False)
class Choice:
    """One row of the `sheet`, or an array of `size` rows. `file` is for messages."""

    name: str
    file: str
    sheet: Sheet
    size: Size

    @cached_property
    def inputs(self) -> dict[str, str]:
        """The columns of numbers, by their full names."""
        return {f"{self.name}.{column}": column for column in (*self.sheet.numbers, *self.sheet.faults)}

    @cached_property
    def texts(self) -> dict[str, tuple[str, ...]]:
        names = dict.fromkeys((NAME, self.sheet.key), self.sheet.labels) | self.sheet.texts
        return {name: cells for name, cells in names.items() if name not in self.inputs.values()}

    def require_column(self, column: str) -> None:
        known = [*self.inputs.values(), *self.texts]
        if column not in known:
            raise SetupError(f"{self.name} has no column {column!r} in {self.file}.{suggest(column, known)}")


def require_number(name: str, choices: Mapping[str, Choice]) -> None:
    """Of a name in an expression: if it is a catalogue's, or has a point, it must be a column of numbers."""
    owner, point, column = name.partition(".")
    if point and owner not in choices:
        raise SetupError(f"{name} reads a column, but {owner} has no catalogue.{suggest(owner, choices)}")
    if owner not in choices or name in choices[owner].inputs:
        return
    if not point:
        example = next(iter(choices[owner].inputs), f"{owner}.A")
        raise SetupError(f"{name} is a row of a catalogue. Read one of its columns, as in {example}")
    choices[owner].require_column(column)
    raise SetupError(f"{name} is a text, which only a template or a Python model can read")


class View:
    """What one model reads of a choice: some columns; or if it `sees_texts`, all of the row."""

    def __init__(self, choice: Choice, columns: Collection[str] | None) -> None:
        for column in columns or ():
            choice.require_column(column)
        self.choice, self.sees_texts = choice, columns is None or any(column in choice.texts for column in columns)
        read = choice.inputs.values() if self.sees_texts else columns or ()
        self.inputs = {name: column for name, column in choice.inputs.items() if column in read}

    @cached_property
    def _places(self) -> dict[tuple[float, ...], int]:
        columns = [self.choice.sheet.numbers[column] for column in self.inputs.values()]
        places = range(len(self.choice.sheet.labels))
        return {identity(column[i] for column in columns): i for i in reversed(places)}

    def _place(self, numbers: Sequence[float]) -> int:
        if (place := self._places.get(identity(numbers))) is None:
            given = ", ".join(f"{name} = {number:g}" for name, number in zip(self.inputs, numbers))
            raise NoSuchRow(f"no row of {self.choice.file} has {given}")
        return place

    def places(self, values: Mapping[str, Any]) -> Any:
        """The index of the row that the inputs' values are: one, or an array in the shape of each input."""
        if not self.inputs:
            return np.zeros(self.choice.size or (), int)
        numbers = np.stack([np.asarray(values[name], float) for name in self.inputs], axis=-1)
        flat = numbers.reshape(-1, len(self.inputs))
        if numbers.ndim > 1 and len(numbers) > 1 and (numbers == numbers[0]).all():  # as in samples of one design
            first = self.places({name: values[name][0] for name in self.inputs})
            return np.broadcast_to(first, numbers.shape[:-1])
        return np.reshape([self._place(one) for one in flat.tolist()], numbers.shape[:-1])

    def texts(self, values: Mapping[str, Any]) -> list[tuple[str, Any]]:
        """Those that the model sees at one point."""
        places = self.places(values)
        return [(name, np.take(cells, places).tolist()) for name, cells in sorted(self.choice.texts.items())]

    def row(self, values: Mapping[str, Any]) -> Row:
        """From the inputs as the model would get them one by one. Texts come as arrays if those do."""
        columns = {column: values[name] for name, column in self.inputs.items()}
        if not self.sees_texts:
            return Row("", columns, self.choice.size)
        places, has_arrays = self.places(values), any(isinstance(one, np.ndarray) for one in columns.values())

        def chosen(cells: Sequence[str]) -> Any:
            found = np.take(cells, places)
            return found if has_arrays else found.tolist()

        texts = {name: chosen(cells) for name, cells in self.choice.texts.items()}
        return Row(chosen(self.choice.sheet.labels), texts | columns, self.choice.size)


def with_rows(values: Mapping[str, Any], views: Sequence[View]) -> dict[str, Any]:
    """With a row in place of its columns."""
    taken = {name for view in views for name in view.inputs}
    others = {name: value for name, value in values.items() if name not in taken}
    return others | {view.choice.name: view.row(values) for view in views}
