"""A test of a model's own gradients in a few runs, since a study that trusts wrong ones ends anywhere.

All inputs move at once. The rise should be the move times the mean of the slopes at its ends, give or take half their
difference. `check` takes a run for each input, and names the one that is wrong.
"""

import numpy as np

from ..arrays import Array
from .differences import rounding_of
from .failures import tolerating_failures
from .network import Port
from .steps import Steps

MOVES = 2  # of random shares of the steps, so that errors which cancel in one show in the other
TOLERANCE = 0.1  # of the rises by each input, added in squares: what would mislead a search
NEGLIGIBLE = 1e-3  # of the largest rise in a response's array
RESOLVED = 0.02  # the share of a step that a deck's format must show


def wrong_gradients(port: Port, steps: Steps) -> Array:
    """A mask of the port's names."""
    start, first = steps.start, port.jacobians(steps.start[None])[0]
    is_given = np.isfinite(first).all(axis=1, where=np.isfinite(first).any(axis=0))
    is_moved = np.isfinite(first).any(axis=0) & (steps.sizes != 0)
    for i in np.flatnonzero(is_moved) if port.model.adapter.rereads else ():
        is_moved[i] = (
            port.tells_apart(start, RESOLVED * steps.sizes * (np.arange(len(start)) == i)) or not steps.is_smooth[i]
        )
    if not (is_moved.any() and is_given.any()):
        return np.zeros(len(first), bool)
    shares = np.random.default_rng(0).random((MOVES, len(start)))
    moves = steps.sizes * is_moved * np.where(steps.is_smooth, shares, shares > 0.5)
    y = port.values(np.vstack([start, start + moves]))
    before, after = (
        np.where(is_moved, slopes, 0) * moves[:, None] for slopes in (first, port.jacobians(start + moves))
    )
    rises, parts = y[1:] - y[0], (before + after) / 2
    sizes = np.fmax(np.linalg.norm(parts, axis=2), np.abs(rises) / np.sqrt(is_moved.sum()))
    arrays = np.array([name.partition("[")[0] for name in port.names])
    floors = {name: NEGLIGIBLE * np.nan_to_num(np.abs(rises[:, arrays == name])).max() for name in set(arrays)}
    blur = (2 * rounding_of(y) + 1e-10) * np.abs(y[0]) + [floors[name] for name in arrays]
    allowed = TOLERANCE * sizes + np.abs(after - before).sum(axis=2) / 2 + blur
    return np.asarray((np.abs(rises - parts.sum(axis=2)) > allowed).any(axis=0))


def vet_gradients(port: Port, steps: Steps) -> None:
    """Those of a response that fails the test are given up, with a warning."""
    with tolerating_failures(port.model):
        wrong = dict.fromkeys(name.partition("[")[0] for name in np.compress(wrong_gradients(port, steps), port.names))
    if wrong:
        port.distrust([name.partition("[")[0] in wrong for name in port.names])
        port.evaluator.caution(
            f"{port.model.key}.gradients: those of {', '.join(wrong)} do not match how the runs change, so differences "
            "are used instead. rbdo-sim check shows by which input."
        )
