"""Where the slopes by the design are measured: at the few design points that speak for all that bind."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..evaluation.record import follow_choice
from ..evaluation.wiring import Node
from ..problem import Site
from .local_learner import Anchors
from .review import Review, Support
from .stars import typical_points

SERVED = 1.2  # standard deviations of a response, within which its slopes at an anchor are scaled well enough,
SIMILAR = 0.15  # or this share of its value
UNSERVED = 0.1  # of the cost that the margins account for, which may rest on slopes from afar
UNWITNESSED = 0.002  # and which may go untested
MOST, MOST_EVER = 3, 8  # anchors at first; and with gradients, after poor steps, or as mere witnesses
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


def _covering(gaps: Array, weights: Array, chosen: list[int], most: int, unserved: float) -> list[int]:
    """With more sites: each time the one that serves the most weight of what is left."""
    left = weights * (gaps[chosen] > 1).all(axis=0)
    while len(chosen) < most and (not chosen or left.sum() > unserved * weights.sum()):
        chosen = [*chosen, int(np.argmax(np.maximum(1 - gaps**2, 0) @ left))]
        left = left * (gaps[chosen[-1]] > 1)
    return chosen


def anchors_for(review: Review, weights: Array, more: int) -> tuple[Anchors, Anchors]:
    """With up to `more` than usual. Also those with further design points, which test a step at a run each."""
    learner, anchors, witnesses = review.learner, {}, {}
    for node in learner.approximated(range(len(review.problem.rows))):
        own = [i for i, one in enumerate(review.supports) if node in review.problem.nodes_of([one.site.row])]
        if not own:
            anchors[node] = witnesses[node] = [Site(0)]
            continue
        sites = [review.supports[i].site for i in own]
        gaps = gaps_between(review, node, sites, [review.supports[i] for i in own])
        most, unserved = min(MOST + more, MOST_EVER), UNSERVED / (1 + more) ** 2
        if learner.trainings[node.model].port.gives_gradients:  # an anchor then costs one run
            most, unserved = MOST_EVER, unserved / 10
        # Like members tie, and so do the ways to share a price among them. Any of the sites would serve.
        every = range(len(sites))
        chosen = follow_choice("anchors", _covering(gaps, weights[own], [], most, unserved), every)
        further = follow_choice("witnesses", _covering(gaps, weights[own], chosen, MOST_EVER, UNWITNESSED), every)
        anchors[node], witnesses[node] = [sites[i] for i in chosen], [sites[i] for i in further]
    return anchors, witnesses
