"""The cycles of iMPP-SOMUA and Taylor-SOMUA as their paper has them (sections 4.2 and 5.2).

The two differ only in how a focal element's limit state becomes a deterministic constraint.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from ...arrays import Array
from ...probability.normal import FARTHEST, beta_of, pf_of
from ...problem import Problem
from ...reliability.form import direct_search, nearest_in_box, reliability_index
from ...reliability.inverse import Box, DesignPoint, inverse_search
from ...reliability.plausibility import common_margin
from ..base import FEASIBLE, Curvatures, Goal, Iterate, Solution, least_indices, target_rows, troubles
from ..optimiser import EXACT, INFEASIBLE, optimise
from ..shifted import Pooled, Shifted, ShiftedConstraint, at_the_means, with_reserve
from ..somua import focal_points
from ..sora import STALLED, confirmed_blocking, slack_of
from ..taylor_somua import mean_site, standard_deviation

MAX_CYCLES = 100  # subtraction corrects a share by only its element's mass times the error in each
SETTLED = 1e-4  # a relative change of the optimum: a tenth of the accuracy promised. The paper gives no figure.
AT_TARGET = 0.01  # of an index, which is 3 % of a plausibility at 3: by how much a binding one may exceed its target


@dataclass(frozen=True)
class Analysis:
    """Of one limit state in one focal element: the MPP at the worst case in its box, and its index."""

    box: Box
    mpp: DesignPoint
    index: float


Analyses = Mapping[int, Sequence[Analysis]]  # by row
Transform = Callable[[Problem, Array, Analysis, float], ShiftedConstraint]  # the last is the share, as an index


def somua(problem: Problem, goal: Goal) -> Solution:
    return _cycles(problem, goal, _at_inverse_mpp)


def taylor_somua(problem: Problem, goal: Goal) -> Solution:
    return _cycles(problem, goal, _with_constant_std)


def _at_inverse_mpp(problem: Problem, design: Array, element: Analysis, share: float) -> ShiftedConstraint:
    """The paper's equation 4: an element's limit state, held at the inverse MPP for its share of the target."""
    row = element.mpp.site.row
    start = element.mpp if element.mpp.u.any() else None
    point = inverse_search(problem, design, row, share, start, element.box, slack=slack_of(problem, row))
    return ShiftedConstraint((point.site,), point.tangent.margin, point.tangent.slope, point.tangent.noise, (point,))


def _with_constant_std(problem: Problem, design: Array, element: Analysis, share: float) -> ShiftedConstraint:
    """Equation 9, for one focal element."""
    mpp, std = element.mpp, standard_deviation(problem, design, element.mpp)

    def pool(design: Array, means: Array) -> Pooled:
        return Pooled(float(means[0] - share * std), np.ones(1))

    return ShiftedConstraint((mean_site(mpp),), slope=std, noise=mpp.tangent.noise, pool=pool)


def _cycles(problem: Problem, goal: Goal, transform: Transform) -> Solution:
    betas, design, level = target_rows(problem, goal), goal.start, np.nan
    shifts, analyses = at_the_means(problem, goal), dict[int, list[Analysis]]()
    curvatures: Curvatures = {}
    for cycle in range(MAX_CYCLES):
        # Steps 1 and 2: deterministic optimisation, at first with no uncertainty.
        program = Shifted(problem, goal, shifts)
        optimum = optimise(program, design, goal.lower, goal.upper, curvatures)
        moved = np.abs((optimum.x - design) / program.scales(design)).max(initial=0)
        design, last_level, level = optimum.x, level, program.objective_margin(optimum.margins)
        if cycle == 0:
            first_level = level
        if optimum.trouble and not optimum.blocking:
            return Solution(design, level, optimum.trouble)

        # Step 3: the plausibility of each failure. The objective fails where it is worse than the optimum's.
        analyses = {row: _analysed(problem, design, row, betas[row], level, analyses.get(row)) for row in betas}
        missed = [row for row, beta in betas.items() if not _is_met(problem, analyses[row], beta)]
        goal.report(Iterate(design, level, is_safe=not (missed or optimum.trouble)))
        solution = _solution(problem, design, level, analyses)
        if solution.trouble:
            return solution
        if optimum.blocking and cycle and moved < STALLED:
            return _blocked(problem, goal, solution)

        # Step 5: converged, if every target is met and the optimum has stopped changing. An optimum near zero is
        # measured against how far it has come. Slow shares also change it little, so what binds must be at its target.
        is_settled = abs(level - last_level) <= SETTLED * max(abs(level), abs(first_level - level))
        held = program.margins_by_row(optimum.margins)
        too_safe = [
            row for row in betas if _binds_short(problem, analyses[row], betas[row], shifts[row], min(held[row]), level)
        ]
        if is_settled and not (missed or too_safe or optimum.trouble):
            return solution

        # Step 4: share each target among the focal elements, and make a deterministic constraint of each share. An
        # element that may fail for certain has none.
        shifts = {}
        for row, beta in betas.items():
            shares = shares_by_subtraction(_indices(analyses[row]), problem.space.focal.masses, pf_of(beta))
            shifted = (
                transform(problem, design, one, share) for one, share in zip(analyses[row], shares) if share > -FARTHEST
            )
            shifts[row] = [with_reserve(problem, design, shift) for shift in shifted]
        points = {row: tuple(point for shift in some for point in shift.points) for row, some in shifts.items()}
        if trouble := troubles(problem, points):
            return replace(solution, trouble=trouble)
    trouble = f"the optimum still changed after {MAX_CYCLES} cycles"
    if off_target := [*missed, *too_safe]:
        row = off_target[0]
        trouble = (
            f"{problem.rows[row].label}: its index is {_whole_index(problem, analyses[row]):.3f} and not "
            f"{betas[row]:.3f} after {MAX_CYCLES} cycles, since the shares by subtraction have not settled. Try "
            "without --as-published"
        )
    return replace(solution, trouble=trouble)


def shares_by_subtraction(indices: Array, masses: Array, target: float) -> Array:
    """Each element's plausibility less the whole one's excess over the target, as an index.

    An element that has less than the excess keeps what it has. The paper is silent on that, though it happens in the
    first cycle of its first test.
    """
    plausibilities = ndtr(-indices)
    shares = plausibilities - (masses @ plausibilities - target)
    shares = np.where(shares > 0, shares, plausibilities)
    return np.asarray(np.clip(-ndtri(np.minimum(shares, 1)), -FARTHEST, FARTHEST))


def _threshold(problem: Problem, row: int, level: float) -> float:
    return level if problem.measures.is_objective(row) else 0.0


def _analysed(
    problem: Problem, design: Array, row: int, beta: float, level: float, last: Sequence[Analysis] | None
) -> list[Analysis]:
    threshold, analyses = _threshold(problem, row, level), []
    for k, box in enumerate(problem.space.focal.boxes):
        search = functools.partial(direct_search, problem, design, row, box=box, threshold=threshold)
        mpp = nearest_in_box(problem, design, search(last[k].mpp if last else None), box, threshold, search)
        if mpp.trouble and problem.space.focal.masses[k] / 2 > pf_of(beta):
            # If the origin fails, this element alone misses the target, and its series will do for the next shares.
            at_origin = search(reach=(0.0, 0.0))
            if at_origin.lowest < threshold:
                mpp = at_origin
        analyses.append(Analysis(box, mpp, reliability_index(mpp, threshold)))
    return analyses


def _indices(analyses: Sequence[Analysis]) -> Array:
    return np.array([analysis.index for analysis in analyses])


def _whole_index(problem: Problem, analyses: Sequence[Analysis]) -> float:
    """Of the plausibility over all focal elements: equation 3."""
    return beta_of(problem.space.focal.masses @ ndtr(-_indices(analyses)))


def _is_met(problem: Problem, analyses: Sequence[Analysis], beta: float) -> bool:
    """To within the usual tolerance, and what the rounding of the responses may do to an index."""
    tangents = [analysis.mpp.tangent for analysis in analyses]
    noise = max((tangent.noise / tangent.slope for tangent in tangents if tangent.slope > 0), default=0.0)
    return _whole_index(problem, analyses) >= beta - FEASIBLE - 2 * noise


def _binds_short(
    problem: Problem,
    analyses: Sequence[Analysis],
    beta: float,
    shifts: Sequence[ShiftedConstraint],
    held: float,
    level: float,
) -> bool:
    """Whether a row holds the optimum back, by its least deterministic margin `held`, with plausibility to spare."""
    mpps = [analysis.mpp for analysis in analyses]
    margins, betas, slopes = np.array([(mpp.lowest, mpp.beta, mpp.tangent.slope) for mpp in mpps]).T
    at_target, _, weights = common_margin(margins, betas, slopes, problem.space.focal.masses, pf_of(beta))
    threshold = _threshold(problem, mpps[0].site.row, level)
    rounding = max(shift.noise + shift.reserve for shift in shifts) + EXACT * abs(threshold)
    return bool(held <= threshold + AT_TARGET * weights @ slopes + 3 * rounding < at_target)


def _solution(problem: Problem, design: Array, level: float, analyses: Analyses) -> Solution:
    points = {row: tuple(analysis.mpp for analysis in some) for row, some in analyses.items()}
    indices = least_indices(problem, {row: _whole_index(problem, some) for row, some in analyses.items()})
    return Solution(design, level, troubles(problem, points), points=points, indices=indices)


def _blocked(problem: Problem, goal: Goal, solution: Solution) -> Solution:
    if blocking := confirmed_blocking(problem, goal, focal_points):
        return replace(solution, trouble=INFEASIBLE, blocking=blocking)
    trouble = (
        "the focal elements' deterministic constraints show no way to a feasible design, since their shares and their "
        "scatter do not follow the design. Try without --as-published"
    )
    return replace(solution, trouble=trouble)
