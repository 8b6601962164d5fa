"""A row of a catalogue, as a Python function or a template gets it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .errors import suggest


def _element(column: Any, index: int | slice) -> Any:
    """Of an array's column. With many points, those are the first axis."""
    if not isinstance(column, np.ndarray):
        return type(column)(column[index]) if isinstance(index, slice) else column[index]
    return column[index].item() if column.ndim == 1 and not isinstance(index, slice) else column[..., index]


class Row:
    """Its columns are attributes and items, so it has no public method that could hide one.

    An array of `size` choices has an array for each column, and gives a row for each index.
    """

    def __init__(self, label: Any, columns: Mapping[str, Any], size: int | None) -> None:
        self._label, self._columns, self._size = label, dict(columns), size

    def _absent(self, name: str) -> str:
        return f"the catalogue has no column {name!r}.{suggest(name, self._columns)}"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._columns:
            raise AttributeError(self._absent(name))
        return self._columns[name]

    def __getitem__(self, key: str | int | slice) -> Any:
        if isinstance(key, str):
            if key not in self._columns:
                raise KeyError(self._absent(key))
            return self._columns[key]
        chosen = range(len(self))[key]
        columns = {name: _element(column, key) for name, column in self._columns.items()}
        return Row(_element(self._label, key), columns, len(chosen) if isinstance(chosen, range) else None)

    def __len__(self) -> int:
        if self._size is None:
            raise TypeError("it is one row of a catalogue, and no array: read a column by its name")
        return self._size

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Row"]:
        return map(self.__getitem__, range(len(self)))

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __dir__(self) -> list[str]:
        return list(self._columns)

    def __eq__(self, other: object) -> bool:
        """A row equals its name, or `beam == "S100"` would be false without a word."""
        return bool(np.array_equal(self._label, other._label if isinstance(other, Row) else np.asarray(other)))

    def __hash__(self) -> int:
        return hash(str(self))

    def __str__(self) -> str:
        return self._label if isinstance(self._label, str) else " ".join(np.ravel(self._label))

    def __repr__(self) -> str:
        return f"Row({', '.join(f'{name}={value!r}' for name, value in self._columns.items())})"
