"""The terms of an objective with statistics, on whatever is free to sample; and the runs that test them."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..learning import Learner
from ..learning.noisy import weights_near
from ..problem.statistical import Statistical, Values
from ..verification.events import Sampler
from ..verification.moments import quasi_random, reaching_out, telling_samples, weighted_moments
from .context import Context

SAMPLES, CHEAP_SAMPLES = 2**13, 2**14  # quasi-random, which is far more than the optimum needs of a smooth response
MOST_FAILED = 0.01  # of the samples; with more, a design has no moments
IN_NOISE = 100  # runs near a design, which give the size of a noise to 7 %
FORESEEN_STD, FORESEEN_COST = 0.02, 1e-3  # errors that need no more runs: of a term's std, or of the objective


def _moments(sampler: Sampler, u: Array, weights: Array, rows: Sequence[int], design: Array) -> tuple[Array, Array]:
    values = sampler.sample(design, u, rows)
    means, stds = weighted_moments(values, weights)
    return np.where(np.average(~np.isfinite(values), 1, weights) > MOST_FAILED, np.nan, means), stds


def moments_near(context: Context, design: Array) -> Callable[[Array], tuple[Array, Array]]:
    """The means and standard deviations of the objective's rows, by design. A model's own noise is as it is here."""
    objective, learner, noisy = context.measures.statistical, context.learner, context.noisy(design)
    assert objective
    dimension = context.problem.space.dimension + (noisy.dimension if noisy else 0)
    u = quasi_random(
        dimension, SAMPLES if learner else CHEAP_SAMPLES, np.random.default_rng([context.options.seed, 13])
    )
    sampler = noisy or (learner.smooth if learner else context.problem)
    return functools.partial(_moments, sampler, *reaching_out(u, context.problem.space, design), objective.moment_rows)


def _matters(objective: Statistical, values: Values, errors: dict[int, float]) -> bool:
    """Whether predictions that are so far off could change the objective noticeably, if all erred to one side."""
    margin, change = objective.margin(values), 0.0
    for field in ("nominal", "expected", "std"):
        own = getattr(values, field)
        for row in (row for row in own if errors.get(row, 0.0) > FORESEEN_STD * values.std.get(row, 0.0)):
            change += abs(objective.margin(values._replace(**{field: {**own, row: own[row] + errors[row]}})) - margin)
    return not change <= FORESEEN_COST * abs(margin)


def _runs_in_noise(learner: Learner, rows: Sequence[int], design: Array) -> float | None:
    """Those near a design, if these rows need a model with noise of its own."""
    noisy = (node for node in learner.approximated(rows) if learner.trainings[node.model].port.evaluator.is_noisy)
    return min((float(weights_near(learner, node, design).sum()) for node in noisy), default=None)


def try_terms(learner: Learner, design: Array, values: Values, spread: float) -> bool:
    """Run samples at this design, and at others about `spread` of its scales away. True if they were unforeseen."""
    problem, rng, objective = learner.smooth, learner.rng, learner.smooth.measures.statistical
    assert objective
    space, needs = problem.space, False
    for rows, scatters in ((objective.moment_rows, True), (objective.nominal_rows, False)):
        if not (rows := [row for row in rows if learner.approximates(row)]) or not (scatters or spread):
            continue
        count = max(len(node.inputs) for node in learner.approximated(rows)) + 2 if scatters else len(design) + 1
        known = _runs_in_noise(learner, rows, design) if scatters else None
        if known is not None and known >= IN_NOISE:
            continue
        count = count if known is None else max(count, IN_NOISE // 4)
        moves = spread * (np.arange(count)[:, None] % 3 > 0) * rng.standard_normal((count, len(design)))
        designs = np.clip(
            design + moves * space.scales(design)[: len(design)] / np.sqrt(len(design)), space.lower, space.upper
        )
        u, weights = telling_samples(problem, space, design, rows, count, rng)
        x = np.vstack([space.points(one, at[None]) if scatters else space.means(one) for one, at in zip(designs, u)])
        guessed = problem.sample_at(x, rows)
        learner.run(x[:, problem.inputs], [rows] * count)
        errors = np.sqrt(np.average(np.nan_to_num(problem.sample_at(x, rows) - guessed) ** 2, 1, weights))
        needs |= known is not None or _matters(objective, values, dict(zip(rows, errors.tolist())))
    return needs
