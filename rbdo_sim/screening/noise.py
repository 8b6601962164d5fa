"""Whether a model has noise of its own: a second run of one point shows it."""

import numpy as np

from ..arrays import Array
from ..evaluation.network import Network
from ..problem import Problem
from .bench import Bench, Runs

REPEATS = 5  # of a noisy model; they give its standard deviation to a third
ROUNDING = 1e-9  # relative: threads add in another order each time, and that is no noise


def find_noise(problem: Problem, network: Network, x: Array, rows: list[int]) -> None:
    """Run each expensive model of the rows at a point once more. From then on, none that differs serves a run twice."""
    nodes = problem.nodes_of(rows)
    y = network.sample(x[:, problem.inputs], nodes)
    for node in (node for node in nodes if not node.model.cheap and not node.model.is_formulas):
        port, own = network.ports[node.model], network.wiring.own_inputs(node, x[:, problem.inputs], y)
        if np.isfinite(own).all() and not port.evaluator.is_noisy:
            first, second = y[:, node.outputs], port.table(port.runs(own, afresh=True))
            port.evaluator.is_noisy = bool((np.abs(second - first) > ROUNDING * np.abs(first)).any())


def noise_of(bench: Bench, network: Network, corners: Runs) -> Array:
    """By row, the standard deviation of its margin, at the corner that is nearest to a limit state."""
    nearness = np.nan_to_num(np.abs(corners.margins / bench.slopes).min(axis=1), nan=np.inf)
    chosen = corners.take(np.argsort(nearness, kind="stable")[:1])
    x = bench.x(chosen.u, chosen.z) if np.isfinite(nearness).any() else bench.space.means(bench.design)[None]
    with bench.tolerant():
        find_noise(bench.truth, network, x, bench.rows)
    if not any(network.ports[node.model].evaluator.is_noisy for node in bench.truth.nodes_of(bench.rows)):
        return np.zeros(len(bench.rows))
    margins = bench.true_at(np.repeat(x, REPEATS, axis=0))
    margins = margins[np.isfinite(margins).all(axis=1)]
    return np.asarray((margins - margins[0]).std(axis=0, ddof=1)) if len(margins) > 1 else np.zeros(len(bench.rows))
