"""A model's own gradients, laid out as matrices."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from rbdo_adapters.errors import suggest
from rbdo_adapters.models.gradients import Gradients
from rbdo_adapters.models.returned import UNNAMED

from ..arrays import Array
from .layout import Layout

REMEMBERED = 4_000_000  # numbers, which is 32 MB


def _without_ones(shape: Sequence[int]) -> list[int]:
    return [length for length in shape if length != 1]


def _misnamed(gradients: Gradients, inputs: Layout, outputs: Layout) -> Iterator[str]:
    """A model may give more than the study needs, so a strange name counts only where a needed one is absent."""
    given: dict[str, list[str]] = {}
    for response, name in gradients.blocks:
        given.setdefault(response, []).append(name)
    absent = [response for response in outputs.sizes if response not in given and UNNAMED not in given]
    for response, names in given.items():
        if response in outputs.sizes or response == UNNAMED:
            lacking = [name for name in inputs.sizes if name not in names]
            for name in (name for name in names if lacking and name not in inputs.sizes):
                yield f"{name!r} is no input, and there is none by {lacking[0]}.{suggest(name, lacking)}"
        elif absent:
            yield f"{response!r} is no response in use, and there are none of {absent[0]}.{suggest(response, absent)}"


def jacobians_of(
    gradients: Gradients, inputs: Layout, outputs: Layout, points: int, complain: Callable[[str], None]
) -> Array:
    """By point, element of the outputs and element of the inputs, with NaN for what is not given or does not fit.

    A block without an axis for the points holds at all of them. A single zero stands for any shape.
    """
    matrices = np.full((points, len(outputs.names), len(inputs.names)), np.nan)
    for fault in (*gradients.faults, *_misnamed(gradients, inputs, outputs)):
        complain(fault)
    for response, rows in outputs.slices.items():
        for name, columns in inputs.slices.items():
            block = gradients.blocks.get((response, name), gradients.blocks.get((UNNAMED, name)))
            if block is None:
                continue
            height, width = outputs.sizes[response], inputs.sizes[name]
            shape = tuple(filter(None, (height, width)))
            if _without_ones(block.shape) in (_without_ones(shape), _without_ones((points, *shape))):
                matrices[:, rows, columns] = block.reshape(-1, height or 1, width or 1)
            elif block.ndim == 0 and block == 0:
                matrices[:, rows, columns] = 0
            elif points == 1:
                complain(f"that of {response} by {name} must have the shape {shape}, and has {block.shape}")
            else:
                wanted = ", ".join(map(str, ("points", *shape)))
                complain(f"that of {response} by {name} must have the shape ({wanted}), with the points first")
    return matrices


class Recent:
    """The responses and Jacobians at the latest points of a model whose runs are not stored."""

    def __init__(self) -> None:
        self._known: dict[bytes, tuple[Array, Array]] = {}

    def at(self, x: Array, evaluate: Callable[[Array], tuple[Array, Array]]) -> list[tuple[Array, Array]]:
        keys = [point.tobytes() for point in x]
        new = {key: i for i, key in enumerate(keys) if key not in self._known}
        if new:
            self._known |= zip(new, zip(*evaluate(x[list(new.values())])))
        found = [self._known[key] for key in keys]
        while found and len(self._known) > max(REMEMBERED // (found[0][1].size + 100), 1):  # 100 for an entry itself
            self._known = dict(list(self._known.items())[len(self._known) // 2 :])
        return found
