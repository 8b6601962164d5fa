"""Whether a model has noise of its own: a second run of one point shows it."""

import numpy as np

from ..arrays import Array
from ..evaluation.network import Network
from ..evaluation.record import follow_choice
from ..evaluation.wiring import Node
from ..learning import Learner
from ..problem import Problem
from .bench import Bench, Runs

REPEATS = 5  # of a noisy model; they give its standard deviation to a third
ROUNDING = 1e-9  # relative: threads add in another order each time, and that is no noise
MESH_NOISE = 0.08  # in indices: from here on, counting it as the surrogate's error costs thousands of runs
MESH_LINES, MESH_STEPS = 2, np.array([0, 0.07, 0.17, 0.26, 0.37, 0.44, 0.55])  # in u
MESH_SHARE = 0.3  # of the kriging's noise, which the scatter about each line must reach


def find_noise(problem: Problem, network: Network, x: Array, rows: list[int]) -> None:
    """Run each expensive model of the rows at a point once more. From then on, none that differs serves a run twice."""
    nodes = problem.nodes_of(rows)
    y = network.sample(x[:, problem.inputs], nodes)

    def test(node: Node) -> None:
        port, own = network.ports[node.model], network.wiring.own_inputs(node, x[:, problem.inputs], y)
        if np.isfinite(own).all() and not port.evaluator.is_noisy:
            first, second = y[:, node.outputs], port.table(port.runs(own, afresh=True))
            port.evaluator.is_noisy |= bool((np.abs(second - first) > ROUNDING * np.abs(first)).any())

    network.rounds.side_by_side(test, [node for node in nodes if not node.model.cheap and not node.model.is_formulas])


def noise_of(bench: Bench, network: Network, corners: Runs) -> Array:
    """By row, the standard deviation of its margin, at the corner that is nearest to a limit state."""
    nearness = np.nan_to_num(np.abs(corners.margins / bench.slopes).min(axis=1), nan=np.inf)
    nearest = follow_choice("repeated corner", np.argsort(nearness, kind="stable")[:1].tolist(), range(len(nearness)))
    chosen = corners.take(np.array(nearest, int))
    x = bench.x(chosen.u, chosen.z) if np.isfinite(nearness).any() else bench.space.means(bench.design)[None]
    with bench.tolerant():
        find_noise(bench.truth, network, x, bench.rows)
    if not any(network.ports[node.model].evaluator.is_noisy for node in bench.truth.nodes_of(bench.rows)):
        return np.zeros(len(bench.rows))
    margins = bench.true_at(np.repeat(x, REPEATS, axis=0))
    margins = margins[np.isfinite(margins).all(axis=1)]
    return np.asarray((margins - margins[0]).std(axis=0, ddof=1)) if len(margins) > 1 else np.zeros(len(bench.rows))


def noise_of_a_mesh(bench: Bench, learner: Learner, network: Network) -> Array | None:
    """The same for noise that repeats, if the kriging has left much to noise; else None, and no run is made.

    A kink or a jump does that too. Only noise scatters about each of two short lines, wherever they lie.
    """
    rng, space = np.random.default_rng(learner.runs), bench.space
    starts, ways = rng.standard_normal((2, MESH_LINES, space.dimension)) * bench.coordinates()
    x = bench.x(starts, space.focal.centre)
    nuggets = np.array([learner.std(row, x).noise.mean() for row in bench.rows])
    if not (space.dimension and (nuggets > MESH_NOISE * bench.slopes).any()):
        return None
    scatters = []
    for start, way in zip(starts, ways / np.maximum(np.linalg.norm(ways, axis=1, keepdims=True), 1e-300)):
        margins = bench.run(start + np.outer(MESH_STEPS, way), space.focal.centre).margins
        powers = np.vander(MESH_STEPS, 3)
        residuals = margins - powers @ np.linalg.pinv(powers) @ margins
        scatters.append(np.linalg.norm(residuals, axis=0) / np.sqrt(len(MESH_STEPS) - 3))
    is_noisy = np.min(scatters, axis=0) > MESH_SHARE * np.maximum(nuggets, MESH_NOISE * bench.slopes)
    for node in learner.approximated(np.compress(is_noisy, bench.rows).tolist()):
        network.ports[node.model].evaluator.is_noisy = True
    return np.where(is_noisy, np.maximum(nuggets, np.mean(scatters, axis=0)), 0.0)
