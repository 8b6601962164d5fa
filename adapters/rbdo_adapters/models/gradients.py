"""The derivatives that a model gives of its responses, as it gave them. Only the study knows the shapes that fit."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .returned import UNNAMED, unmasked

Block = NDArray[np.float64]  # shaped as the response and then the input
_STORED = np.dtype("<f8")


@dataclass(frozen=True)
class Gradients:
    """`blocks` are by response and input, with NaN for what is not finite. `faults` say what could not be taken."""

    blocks: dict[tuple[str, str], Block] = field(default_factory=dict)
    faults: tuple[str, ...] = ()

    def pack(self) -> bytes:
        """A line of JSON with the names and shapes, and then the numbers."""
        header = {"blocks": [[*names, block.shape] for names, block in self.blocks.items()], "faults": self.faults}
        numbers = (block.astype(_STORED).tobytes() for block in self.blocks.values())
        return b"".join([json.dumps(header).encode(), b"\n", *numbers])

    @classmethod
    def unpack(cls, packed: bytes) -> "Gradients":
        line, _, body = packed.partition(b"\n")
        blocks, start = {}, 0
        try:
            header, numbers = json.loads(line), np.frombuffer(body, _STORED)
            for response, name, shape in header["blocks"]:
                end = start + int(np.prod(shape))
                blocks[response, name], start = numbers[start:end].reshape(shape), end
            return cls(blocks, tuple(header["faults"]))
        except (ValueError, KeyError, TypeError):
            return cls(faults=("those of a stored run are damaged",))


def _block(given: Any) -> Block:
    """A copy, since a function may fill the same array at its next call."""
    array = np.asarray(given.toarray() if hasattr(given, "toarray") else unmasked(given))
    if np.iscomplexobj(array):
        array = np.where(array.imag == 0, array.real, np.nan)
    block = np.array(array, float)
    block[~np.isfinite(block)] = np.nan
    return block


def _by_input(given: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    """The columns of a catalogue's row may stand in a dict of their own."""
    for name, entry in given.items():
        if isinstance(entry, Mapping):
            yield from ((f"{name}.{column}", one) for column, one in entry.items())
        elif entry is not None:
            yield str(name), entry


def gradients_in(given: Any, unnamed: bool = False) -> Gradients:
    """From `given[response][input]`. For a response that is `unnamed`, `given[input]` will do."""
    if given is None or (isinstance(given, Mapping) and not given):
        return Gradients(faults=("it gave none",))
    if not isinstance(given, Mapping):
        return Gradients(faults=(f"they must be given by response and then by input, not as {type(given).__name__}",))
    if unnamed and not all(isinstance(entry, Mapping) for entry in given.values()):
        given = {UNNAMED: given}
    blocks, faults = {}, []
    for response, by_input in given.items():
        if not isinstance(by_input, Mapping | None):
            faults.append(f"those of {response} must be given by the name of each input")
            continue
        for name, entry in _by_input(by_input or {}):
            try:
                blocks[str(response), name] = _block(entry)
            except (TypeError, ValueError, OverflowError):
                faults.append(f"that of {response or 'the response'} by {name} is no number or regular array of them")
    return Gradients(blocks, tuple(faults))
