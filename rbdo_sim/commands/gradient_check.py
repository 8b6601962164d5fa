"""A model's own gradients against differences of its responses.

The rise over a step is the step times the mean of the slopes at its ends, give or take half their difference. So the
steps that `check` takes anyway serve, and only an input that looks wrong there gets a finer one.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..evaluation.differences import rounding_of
from ..evaluation.network import Port
from ..evaluation.steps import Steps

TOLERANCE = 0.01  # relative: a solver loses nothing by this, and gradients may be printed with three digits
NEGLIGIBLE = 1e-3  # of the most that a step changes a response: lesser effects are measured against this
FINER = 20  # times shorter than the first step
NOISE_BAND = 6  # standard deviations of a response, since a rise has two runs' noise and that is roughly known
PRECISION = 1e-12  # relative, of a response that is printed in full
MOST_NAMED = 5


class _Comparison(NamedTuple):
    """By element of the responses and of the inputs. `blur` is how far off the differences may be by digits and noise,
    and `bend` by the curvature."""

    given: Array
    differenced: Array
    blur: Array
    bend: Array

    @property
    def gap(self) -> Array:
        return np.abs(self.given - self.differenced)


def _coarseness(port: Port, point: Array, move: Array) -> float:
    """The share of a move by which a deck's format may falsify it."""
    if not port.model.adapter.rereads:
        return 0.0
    return next((2 * share for share in (1e-4, 1e-3, 1e-2, 0.1) if port.tells_apart(point, share * move)), np.inf)


def _compared(port: Port, base: Array, steps: Array, noise: Array) -> _Comparison:
    """NaN for an input whose step is zero, or fails."""
    taken = np.flatnonzero(steps)
    moves = np.diag(steps)[taken]
    y, start = port.values(np.vstack([base, base + moves])), port.jacobians(base[None])[0]
    unsure = (rounding_of(y) + PRECISION) * np.abs(y[0]) + NOISE_BAND * noise
    found = _Comparison(*np.full((4, *start.shape), np.nan))
    for i, move, values in zip(taken, moves, y[1:]):
        end, slope = port.jacobians((base + move)[None])[0, :, i], (values - y[0]) / steps[i]
        found.given[:, i], found.bend[:, i] = (start[:, i] + end) / 2, np.abs(end - start[:, i]) / 2
        found.differenced[:, i] = slope
        found.blur[:, i] = unsure / abs(steps[i]) + _coarseness(port, base, move) * np.abs(found.given[:, i])
    return found


def _base(port: Port, steps: Steps) -> Array:
    """The start; or a point beside it, if its run was stored before there were gradients."""
    if np.isnan(port.jacobians(steps.start[None])).all():
        return steps.start + steps.sizes * steps.is_smooth / (2 * FINER + 1)
    return steps.start


def _judged(port: Port, base: Array, steps: Steps, noise: Array) -> tuple[_Comparison, Array, Array]:
    """The comparison at the step that tells most, its relative disagreement, and where that is an error."""
    sizes = steps.sizes - (base - steps.start)
    coarse = _compared(port, base, sizes, noise)
    largest = np.nan_to_num(np.abs(coarse.differenced * sizes)).max(axis=1, keepdims=True)
    floor = NEGLIGIBLE * largest / np.abs(sizes)

    def size(one: _Comparison) -> Array:
        return np.maximum(np.maximum(np.abs(one.given), np.abs(one.differenced)), floor)

    is_suspect = coarse.gap > TOLERANCE * size(coarse) + coarse.blur
    fine = _compared(port, base, sizes * (is_suspect.any(axis=0) & steps.is_smooth) / FINER, noise)
    best = _Comparison(*np.where(fine.blur < coarse.gap / 2, fine, coarse))
    is_wrong = is_suspect & (best.gap > TOLERANCE * size(best) + best.blur + best.bend)
    return best, np.where(best.gap == 0, 0, best.gap / size(best)), is_wrong


def _places(names: list[str]) -> dict[str, list[int]]:
    """Of each array's elements, or of a number."""
    places: dict[str, list[int]] = {}
    for i, name in enumerate(names):
        places.setdefault(name.partition("[")[0], []).append(i)
    return places


def compare_gradients(port: Port, steps: Steps, noises: Mapping[str, float]) -> dict[str, dict[str, dict[str, Any]]]:
    """By response and input, the element that disagrees most, and how many are `not_given`."""
    base, responses = _base(port, steps), _places(port.names)
    is_absent = np.isnan(port.jacobians(base[None])[0])
    if is_absent.all():
        return {}
    noise = np.nan_to_num([noises.get(name.partition("[")[0], 0.0) for name in port.names])
    best, disagreement, is_wrong = _judged(port, base, steps, noise)
    # What the digits can account for must not hide a smaller disagreement that they cannot.
    rank = np.nan_to_num(disagreement, nan=-1) + 10 * is_wrong + 3 * (best.gap > best.blur)
    found: dict[str, dict[str, dict[str, Any]]] = {response: {} for response in responses}
    for response, rows in responses.items():
        for name, columns in _places(port.inputs.names).items():
            block = np.ix_(rows, columns)
            i, j = divmod(int(rank[block].argmax()), len(columns))
            worst = rows[i], columns[j]
            found[response][name] = {
                "element": f"{port.names[worst[0]]} by {port.inputs.names[worst[1]]}",
                "given": _known(best.given[worst]),
                "differenced": _known(best.differenced[worst]),
                "disagreement": _known(disagreement[worst]),
                "wrong": bool(is_wrong[worst]),
                "not_given": int(is_absent[block].sum()),
            }
    return found


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def gradient_warnings(port: Port, found: Mapping[str, Mapping[str, Mapping[str, Any]]]) -> Iterator[str]:
    entries = [entry for by_input in found.values() for entry in by_input.values()]
    wrong = sorted((entry for entry in entries if entry["wrong"]), key=lambda entry: -entry["disagreement"])
    if not entries:
        yield f"The {port.model.title} has gradients = true, but gave none that can be used."
    if wrong:
        cases = "; ".join(
            f"{one['element']} is given as {one['given']:.4g}, where differences give {one['differenced']:.4g}"
            for one in wrong[:MOST_NAMED]
        )
        more = f"; and {len(wrong) - MOST_NAMED} more" if len(wrong) > MOST_NAMED else ""
        yield (
            f"The gradients of the {port.model.title} are wrong: {cases}{more}. They would mislead the optimiser: "
            "mend them, or leave them out to have them differenced."
        )
