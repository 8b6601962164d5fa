"""A classifier for a convex region: a few planes, all of which a run must pass to be inside.

A run is inside with the product of one logistic function for each plane. The penalty favours planes of few variables,
and variables that other planes use too. Fits to reweighted runs make a committee, which disagrees where runs are few.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from ..arrays import Array
from ..evaluation.record import follow_search, sketch_of

FACETS, MEMBERS = 5, 5
BY_WEIGHT, BY_VARIABLE = 0.05, 1.0  # the penalty's slopes at zero, beside a loss of about one for a misjudged run
LEVELLING = 2.0  # a variable's weight beyond which its penalty grows only as the logarithm, so that planes get sharp
ROUNDING = 0.1  # of the penalty's kink at zero
REWEIGHTING = 0.5  # the standard deviation of the logarithm of each run's and variable's weight, in one member's fit
ITERATIONS = 60  # each fit goes on from the last
FAINTEST = 1.0  # a plane with smaller weights hardly separates anything


def _loss(flat: Array, features: Array, inside: Array, by_run: Array, by_variable: Array) -> tuple[float, Array]:
    """With its gradient."""
    coefficients = flat.reshape(FACETS, -1)
    logits, weights = features @ coefficients.T, coefficients[:, :-1]
    if_inside = np.logaddexp(0, -logits).sum(axis=1) + 1e-12
    chance_outside = -np.expm1(-if_inside)
    losses = np.where(inside, if_inside, -np.log(chance_outside))
    slopes = by_run * np.where(inside, 1, 1 - 1 / chance_outside)
    gradient = -(slopes[:, None] * expit(-logits)).T @ features
    each, together = np.hypot(weights, ROUNDING), np.sqrt((weights**2).sum(axis=0) + ROUNDING**2)
    penalties = BY_WEIGHT * each.sum(axis=0) + BY_VARIABLE * LEVELLING * np.log1p(together / LEVELLING)
    gradient[:, :-1] += by_variable * weights * (BY_WEIGHT / each + BY_VARIABLE / together / (1 + together / LEVELLING))
    return float(by_run @ losses + by_variable @ penalties), gradient.ravel()


def _start(centre: Array, rng: np.random.Generator) -> Array:
    """Soft planes that lean toward the runs inside, and hold their centre."""
    weights = rng.standard_normal((FACETS, len(centre))) / np.sqrt(len(centre))
    weights += centre / max(2 * float(np.linalg.norm(centre)), 1e-9)
    return np.column_stack([weights, weights @ centre - 1])


def committee(t: Array, inside: Array, earlier: Sequence[Array], rng: np.random.Generator) -> list[Array]:
    """The best first. Each has a row for each plane: the weights, and then the offset that `weights @ t` must pass.

    One fit starts afresh each time, since planes that have settled on the wrong facets do not find their way back.
    """
    features = np.column_stack([t, -np.ones(len(t))])
    fresh = [_start(t[inside].mean(axis=0), rng) for _ in range(max(MEMBERS - len(earlier), 1))]
    fits = []
    for start in (*earlier, *fresh):
        by_run, by_variable = (rng.lognormal(0, REWEIGHTING, count) for count in t.shape)
        arguments, options = (features, inside, by_run, by_variable), {"maxiter": ITERATIONS}
        fits.append(minimize(_loss, start.ravel(), arguments, "L-BFGS-B", jac=True, options=options).x)
    fits.sort(key=lambda flat: _loss(flat, features, inside, *map(np.ones, t.shape))[0])
    found = follow_search("facets", np.ravel(fits[:MEMBERS]), sketch_of(np.column_stack([t, inside])))
    return list(found.reshape(-1, FACETS, features.shape[1]))


def telling(coefficients: Array) -> Array:
    """The planes of a member that separate runs."""
    lengths = np.linalg.norm(coefficients[:, :-1], axis=1)
    return np.asarray(coefficients[lengths >= min(FAINTEST, lengths.max())])
