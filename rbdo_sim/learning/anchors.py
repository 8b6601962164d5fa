"""Where the slopes by the design are measured: at the few design points that speak for all that bind."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..evaluation.wiring import Node
from ..problem import Site
from .review import Review, Support
from .stars import typical_points

SERVED = 1.2  # standard deviations of a response, within which its slopes at an anchor are scaled well enough,
SIMILAR = 0.15  # or this share of its value
UNSERVED = 0.1  # of the cost that the margins account for, which may rest on slopes from afar
MOST, MOST_WITH_GRADIENTS = 3, 6
NEAR = 1.0  # in indices: a margin with no more to spare may come to bind


def weights_of(review: Review, prices: Array) -> Array:
    """Each support's share in the design: by its price, and a little for being near to binding."""
    supports = review.supports
    shares = prices * [support.steepness for support in supports]
    spares = np.array([support.spare / (support.tangent.slope or support.steepness or np.inf) for support in supports])
    is_limit = [not review.problem.measures.is_objective(support.site.row) for support in supports]
    nearness = np.exp(-(spares - spares[is_limit].min(initial=spares.max())) / NEAR)
    return np.asarray(shares / (shares.sum() or 1) + UNSERVED / 2 * nearness / nearness.sum())


def gaps_between(review: Review, node: Node, sites: Sequence[Site], supports: Sequence[Support]) -> Array:
    """By site and support: how far the support's responses there are from its own, where 1 is as far as may be."""
    problem, design = review.problem, review.solution.design
    points = [*(problem.point(design, site) for site in sites), *typical_points(problem.space, design)]
    x = np.vstack([np.array(points)[:, problem.inputs], [support.inputs for support in supports]])
    at_sites, typical, own = np.split(problem.source.values(x, node.outputs.tolist()), [len(sites), len(points)])
    allowed, gaps = np.maximum(SERVED * np.nanstd(typical, axis=0), SIMILAR * np.abs(own)) + 1e-300, []
    outputs = set(node.outputs.tolist())
    for i, support in enumerate(supports):
        read = [column for column in problem.responses_of([support.site.row]) if column in outputs]
        read = read or sorted(outputs)  # it feeds the model that is read
        gaps.append(np.sqrt(np.mean(((at_sites[:, read] - own[i, read]) / allowed[i, read]) ** 2, axis=1)))
    return np.nan_to_num(np.array(gaps).T, nan=np.inf)


def anchors_for(review: Review, weights: Array) -> dict[Node, list[Site]]:
    """Each is the design point that serves the most weight of those that are left."""
    learner, anchors = review.learner, {}
    for node in learner.approximated(range(len(review.problem.rows))):
        own = [i for i, one in enumerate(review.supports) if node in review.problem.nodes_of([one.site.row])]
        if not own:
            anchors[node] = [Site(0)]
            continue
        supports, left, chosen = [review.supports[i] for i in own], weights[own], list[int]()
        gaps = gaps_between(review, node, [support.site for support in supports], supports)
        most = MOST_WITH_GRADIENTS if learner.trainings[node.model].port.gives_gradients else MOST
        while len(chosen) < most and (not chosen or left.sum() > UNSERVED * weights[own].sum()):
            chosen.append(int(np.argmax(np.maximum(1 - gaps**2, 0) @ left)))
            left = left * (gaps[chosen[-1]] > 1)
        anchors[node] = [supports[i].site for i in chosen]
    return anchors
