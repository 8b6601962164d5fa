"""Taylor-SOMUA (section 5 of the paper): SOMUA without the inverse MPP search.

A direct analysis in each focal element finds the MPP, and the interval variables are held at their values there. What
is left of the limit state is taken to be normal, so the next optimisation keeps

    mean(d) - beta_k * std >= 0                                                              (equation 6)

with both moments from a first-order Taylor series (equation 5). Where that `std` does not give the index that the
analysis found, it is revised so that it does (equation 7). An objective is the same with its level as the threshold
(equations 8 and 9).

In the paper (published/somua.py), `std` is a constant through a cycle. That misplaces the optimum where it depends on
the design, and the cycles may then diverge. So here it follows the design, as the gradients at the mean and MPP show.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..probability.normal import beta_of, pf_of
from ..problem import Problem, Site
from ..reliability.form import direct_search, nearest_in_box
from ..reliability.inverse import Box, DesignPoint
from ..reliability.plausibility import common_margin
from .base import FEASIBLE, Goal, Solution
from .shifted import Pooled, ShiftedConstraint, with_reserve
from .somua import REACH
from .sora import sora
from .trend import Trend

NORMAL_ENOUGH = FEASIBLE / 4  # the paper's epsilon_0, in standard deviations: well within the tolerance of a target
NEAR_ZERO = 0.05  # an index below which equation 7 is a ratio of two errors, and tends to the Taylor series' value
BEYOND = 1.5  # past the target index, where under 1 % of the target is left, an MPP is not followed further
FAR = 10  # times that index, beyond which the series at the mean will do, if it has the margin there to a tenth
INDEX_TOLERANCE = 0.05  # of a direct analysis. The rest is extrapolated, with an error of second order.


def taylor_somua(problem: Problem, goal: Goal) -> Solution:
    return sora(problem, goal, _with_varying_std)


def mean_site(mpp: DesignPoint) -> Site:
    """Where the series is taken: the origin, with the interval variables as they are at the MPP."""
    return replace(mpp.site, u=0 * mpp.u)


def standard_deviation(problem: Problem, design: Array, mpp: DesignPoint) -> float:
    """By equation 5 if the margin passes for normal, and else by equation 7."""
    at_mean = problem.tangent(design, mean_site(mpp))
    fall = at_mean.margin - mpp.lowest  # the mean less the threshold, or as far toward that as the analysis went
    is_normal = abs(fall - mpp.beta * at_mean.slope) <= NORMAL_ENOUGH * at_mean.slope
    if is_normal or abs(mpp.beta) < NEAR_ZERO:
        return at_mean.slope
    return fall / mpp.beta


@dataclass(frozen=True)
class _Moments:
    """Of a limit state in each focal element, as an analysis leaves them."""

    indices: Array
    stds: Array
    trends: list[Trend]  # of the `stds` over the design
    slopes: Array  # at the MPPs; for a normal margin they are the `stds`
    masses: Array
    target: float

    def shared(self, design: Array, means: Array) -> tuple[Pooled, Array]:
        """Equation 6, with the shares that give all elements the same margin. Also those shares, as indices.

        A revised `std` holds from the mean to the MPP. From there to the share, the margin falls at the MPP's slope.
        """
        factors, by_design = map(np.array, zip(*(trend.at(design) for trend in self.trends)))
        at_mpps = means - self.indices * self.stds * factors
        margin, shares, weights = common_margin(at_mpps, self.indices, self.slopes * factors, self.masses, self.target)
        falls = self.indices * self.stds + (shares - self.indices) * self.slopes
        return Pooled(margin, weights, -(weights * falls) @ by_design), shares

    def __call__(self, design: Array, means: Array) -> Pooled:
        return self.shared(design, means)[0]


def _with_varying_std(
    problem: Problem, design: Array, row: int, beta: float, last: ShiftedConstraint | None
) -> ShiftedConstraint:
    """One constraint for all of a row's focal elements."""
    mpps = _direct_analyses(problem, design, row, beta, last)
    sites = tuple(mean_site(mpp) for mpp in mpps)
    stds = np.array([standard_deviation(problem, design, mpp) for mpp in mpps])
    trends = [Trend.new(problem.space, design, _growth(problem, design, mpp, std)) for mpp, std in zip(mpps, stds)]
    if last and isinstance(last.pool, _Moments):
        trends = [trend.after(earlier) for trend, earlier in zip(trends, last.pool.trends)]
    moments = _Moments(
        indices=np.array([mpp.beta for mpp in mpps]),
        stds=stds,
        trends=trends,
        slopes=np.array([mpp.tangent.slope for mpp in mpps]),
        masses=problem.space.focal.masses,
        target=pf_of(beta),
    )
    here = moments(design, problem.margins(design, sites))
    slope, noise = float(here.weights @ moments.slopes), max(mpp.tangent.noise for mpp in mpps)
    shift = ShiftedConstraint(sites, here.margin, slope, noise, tuple(mpps), moments, lasting=False)
    return with_reserve(problem, design, shift)


def _growth(problem: Problem, design: Array, mpp: DesignPoint, std: float) -> Array:
    """The gradient of log(std): index * std is the margin at the mean less that at the MPP, and so are their slopes."""
    if abs(mpp.beta) < NEAR_ZERO or not std > 0:
        return 0 * design
    at_mean, at_mpp = problem.tangents(design, [mean_site(mpp), mpp.site])
    return np.asarray((at_mean.by_design - at_mpp.by_design) / (mpp.beta * std))


def _direct_analyses(
    problem: Problem, design: Array, row: int, beta: float, last: ShiftedConstraint | None
) -> list[DesignPoint]:
    """The MPP in each focal element. Each search starts at the index that the last cycle's moments expect."""
    focal, threshold = problem.space.focal, 0.0
    starts: list[DesignPoint | None] = [None] * len(focal.masses)
    if last and np.isfinite(means := problem.margins(design, last.sites)).all():
        expected = last.pool(design, means).margin
        if problem.measures.is_objective(row):
            threshold = expected
        if isinstance(last.pool, _Moments) and np.isfinite(expected):
            shares = last.pool.shared(design, means)[1]
            starts = [_moved(mpp, share, expected - threshold) for mpp, share in zip(last.points, shares)]
    return [_mpp(problem, design, row, beta, threshold, *one) for one in zip(focal.boxes, focal.masses, starts)]


def _mpp(
    problem: Problem,
    design: Array,
    row: int,
    beta: float,
    threshold: float,
    box: Box,
    mass: float,
    start: DesignPoint | None,
) -> DesignPoint:
    """In one focal element, as far as it can matter to the target index `beta`."""
    least = float(np.clip(beta_of(pf_of(beta) / mass), -REACH, 0))  # no element can take more than the whole target

    def search(start: DesignPoint | None, most: float) -> DesignPoint:
        return direct_search(problem, design, row, start, (least, most), box, False, threshold, INDEX_TOLERANCE)

    target = max(beta, 0)
    if start and start.beta > FAR * (target + BEYOND) and not problem.is_free(row):
        start = replace(start, ahead=0 * start.ahead)  # the series at the mean, which is paid for, may be enough
    mpp = search(start, target + BEYOND)
    if start and mpp.beta * (problem.margins(design, [mean_site(mpp)])[0] - mpp.lowest) < -mpp.tangent.noise:
        mpp = search(None, target + BEYOND)  # the start lay beyond a nearer crossing, and so gave a negative std
    if not (mpp.trouble or mpp.u.any()) and mpp.ahead.any():  # the series was trusted, so one run tests it
        there = problem.margins(design, [replace(mpp.site, u=mpp.ahead)])[0]
        if not abs(there - mpp.lowest) <= abs(mpp.lowest - threshold) / FAR + mpp.tangent.noise:
            mpp = search(mpp, target + BEYOND)
    if mpp.trouble:  # the model may fail beyond the target
        mpp = search(start, target)
    return nearest_in_box(problem, design, mpp, box, threshold, lambda other: search(other, mpp.beta))


def _moved(mpp: DesignPoint, share: float, excess: float) -> DesignPoint:
    """Along its gradient, to where a margin that has this excess at the index `share` should reach its threshold."""
    slope = mpp.tangent.slope
    if not slope > 0:
        return mpp
    index = share + excess / slope
    direction = mpp.ahead / mpp.beta if mpp.beta else -mpp.tangent.by_u / slope
    return replace(mpp, beta=index, ahead=index * direction)
