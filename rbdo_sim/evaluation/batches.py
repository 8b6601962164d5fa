"""Many points in one call of a vectorised model."""

import contextlib
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from rbdo_adapters.errors import NoSuchRow, RunFailed, Unavailable
from rbdo_adapters.models.gradients import Gradients
from rbdo_adapters.values import size_of

from ..arrays import Array
from ..errors import ModelFailed, StudyError
from ..study.models import BoundModel

Columns = Mapping[str, Array]  # by name: a number for each point, or for an array a row for each point


class Piece(NamedTuple):
    """The gradients of one call. Of the `given` points, the first `asked` are no padding."""

    gradients: Gradients
    given: int
    asked: int


def _joined(halves: Sequence[tuple[Columns, int]], name: str) -> Array:
    shape = next((part[name].shape[1:] for part, _ in halves if name in part), ())
    return np.concatenate([part.get(name, np.full((count, *shape), np.nan)) for part, count in halves])


class Batches:
    def __init__(self, model: BoundModel, jobs: int) -> None:
        self._model, self._adapter = model, model.adapter
        self._alone = contextlib.nullcontext() if self._adapter.thread_safe or jobs > 1 else threading.Lock()
        self._constant_sizes = {size_of(value) for value in self._adapter.constants.values()} - {None}

    def evaluate(
        self,
        columns: Columns,
        count: int,
        names: tuple[str, ...],
        example: Mapping[str, Any],
        pieces: list[Piece] | None = None,
    ) -> tuple[dict[str, Array], str | None]:
        """The responses, and an error if there was one. `example` are those of an earlier run, if there is one.

        If a function raises on a batch, the halves are tried, so that one bad point fails alone.
        The gradients are added to `pieces`, if that is given, in the order of the points.
        """
        sizes = self._constant_sizes | {column.shape[1] for column in columns.values() if column.ndim > 1}
        given = count
        while given in sizes - {1} and not self._model.is_formulas:
            given += 1  # with as many points as elements, a function could confuse the two without an error
        padded = columns if given == count else {k: v[np.arange(given) % count] for k, v in columns.items()}
        try:
            with self._alone:
                if pieces is None:
                    returned = self._adapter.evaluate(padded, names)
                else:
                    returned, gradients = self._adapter.evaluate_with_gradients(padded, names)
                    pieces.append(Piece(gradients, given, count))
        except Unavailable as error:
            raise ModelFailed(str(error)) from None
        except NoSuchRow as error:
            raise StudyError(f"{self._model.key}: {error}") from None
        except RunFailed as failure:
            if count == 1:
                if pieces is not None:
                    pieces.append(Piece(Gradients(), 1, 1))
                return {}, str(failure)
            halves, errors = [], []
            for part in np.array_split(np.arange(count), 2):
                half = {name: column[part] for name, column in columns.items()}
                found, error_ = self.evaluate(half, len(part), names, example, pieces)
                halves.append((found, len(part)))
                errors.append(error_)
            if sizes and not any(errors):
                raise StudyError(
                    f"{self._model.key}: it works on single points, but not on several: {failure}. With vectorized = "
                    "true, an array has the shape (points, elements) and a number (points,). Pair them with x[:, None]"
                ) from None
            return {name: _joined(halves, name) for name in names}, str(failure)
        shaped = {name: self._shaped(value, given, example.get(name)) for name, value in returned.items()}
        for name in (name for name in names if name in shaped and shaped[name] is None):
            if isinstance(returned[name], np.ndarray) and returned[name].ndim > 1:
                raise StudyError(
                    f"{self._model.key}: {name} has the shape {returned[name].shape} for {given} points. With "
                    "vectorized = true, an array has the shape (points, elements) and a number (points,)"
                )
        return {name: value[:count] for name, value in shaped.items() if value is not None}, None

    def _shaped(self, value: Any, count: int, example: Any) -> Array | None:
        """None if it is not a number, or a row of numbers, for each point."""
        try:
            real = np.where(np.imag(value) == 0, np.real(value), np.nan) if np.iscomplexobj(value) else value
            array = np.asarray(real, float)
            # One answer for many points is a constant, or else a function has summed them up by mistake.
            is_shared = array.ndim == 0 or (array.ndim == 2 and len(array) == 1)
            if (
                is_shared
                and count > 1
                and not self._model.is_formulas
                and np.ravel(example).tolist() != array.ravel().tolist()
            ):
                return None
            return np.broadcast_to(array, (count, *array.shape[1:2]))
        except (TypeError, ValueError):
            return None
