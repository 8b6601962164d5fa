"""`analyze` of a system with interval variables: belief and plausibility, by sampling its components' planes."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..pipeline.system_figures import component_figures, with_exact_slopes, with_notes
from ..probability.evidence import FocalElements
from ..probability.normal import FARTHEST, beta_of, pf_of
from ..problem import Problem, SystemProbability
from ..reliability.box_knots import belied_row, system_planes
from ..reliability.box_planes import BoxPlanes, SystemPlanes, senses_of
from ..reliability.plausibility import Evidence
from ..reliability.system_plausibility import Plausibility
from ..reliability.system_slopes import FirstOrder
from ..result import Check
from ..verification.events import Events
from ..verification.regions import regions
from ..verification.worst_case import best_case, placed
from .approximations import answer, evidence

SAMPLES, FEWEST = 100_000, 5_000  # shared out among the boxes by their masses, which gives about 1 %; and for one box
AGREES = 0.15  # the share by which the plausibility behind the derivatives may differ from the answer

TOO_COARSE = "There are no importances or derivatives, since the worst place is too narrow for those that give them."


@dataclass(frozen=True)
class _Indices:
    """A sampler of one box's `planes`, which are by row, in indices."""

    planes: Mapping[int, BoxPlanes]

    def sample(self, design: Array, u: Array, rows: Sequence[int], z: Array | None = None) -> Array:
        assert z is not None
        return np.array([self.planes[row].indices(u, np.broadcast_to(z, (len(u), z.shape[-1]))) for row in rows])


def _probability(events: Events, count: int, rng: np.random.Generator) -> float:
    """No less than that of the farthest index, as for a limit state."""
    floor = pf_of(FARTHEST)
    u, weights, _ = regions(events, events.members[0], floor, rng).density.draw(count, rng)
    fails = events(u)[0] < 0
    chance = float(np.mean(weights * fails))
    return max(chance if chance < 0.5 else 1 - float(np.mean(weights * ~fails)), floor)


def _in_box(problem: Problem, design: Array, planes: SystemPlanes, box: int) -> tuple[float, float]:
    """The probabilities that the system fails all over the box, and that it does somewhere."""
    space, focal, rng = copy.copy(problem.space), problem.space.focal, np.random.default_rng(box)
    space.focal = FocalElements(focal.lower[[box]], focal.upper[[box]], np.ones(1))
    sampler = _Indices(dict(zip(planes.system.rows, planes.planes[box])))
    (worst,) = placed(Events(sampler, space, design, (planes.system,), units=dict.fromkeys(sampler.planes, 1.0)), True)
    count = max(round(SAMPLES * focal.masses[box]), FEWEST)
    certain, possible = (_probability(events, count, rng) for events in (best_case(worst), worst))
    return min(certain, possible), possible


def _first_order(problem: Problem, pf: float, choices: Sequence[SystemPlanes]) -> FirstOrder | None:
    """On the first of these planes whose fixed places give the plausibility `pf` too."""
    for planes in choices:
        found = Plausibility(planes, problem.space.focal).first_order()
        if abs(found.pf - pf) <= AGREES * pf + pf_of(FARTHEST):
            return found
    return None


def _unanswered(problem: Problem, system: SystemProbability, row: int, trouble: str) -> Check:
    advice = "use verify, or --method mcs if the model is cheap"
    return answer(system.target, None, trouble=f"its component {problem.rows[row].label} {trouble}; {advice}")


def _checks(
    problem: Problem, design: Array, system: SystemProbability, parts: Mapping[int, Evidence]
) -> Iterator[Check]:
    starts = {
        row: parts[row].best if sense < 0 else parts[row].worst for row, sense in zip(system.rows, senses_of(system))
    }
    if lost := [point for some in starts.values() for point in some if point.trouble]:
        yield _unanswered(problem, system, lost[0].site.row, "has no design point")
        return
    reach = (-FARTHEST, FARTHEST)
    planes = system_planes(problem, design, system, reach, starts, everywhere=True)
    if failed := [point for point in planes.points if not point.tangent.finite]:
        yield _unanswered(problem, system, failed[0].site.row, "has a design point at which the model fails")
        return
    certain, possible = np.array([_in_box(problem, design, planes, box) for box in range(len(planes.boxes))]).T
    pf = float(problem.space.focal.masses @ possible)
    if (row := belied_row(problem, design, planes, beta_of(min(pf, 0.5)))) is not None:
        yield _unanswered(problem, system, row, "does not follow its tangent planes across the intervals")
        return
    check = evidence(problem, Evidence(certain, possible, [], [], None), system.target)
    # The lines that components contest are fewer, but miss a worst place that moves with the random variables.
    found = _first_order(problem, pf, [system_planes(problem, design, system, reach, starts), planes])
    if not found:
        yield with_notes(check, TOO_COARSE)
        return
    if found.pf > 0:
        check = with_notes(check, **component_figures(system, found.importance, found.by_beta))
    yield check
    if len(design):
        yield with_exact_slopes(check, problem, design, found)


def systems(problem: Problem, design: Array, parts: Mapping[int, Evidence]) -> Iterator[tuple[str, Check]]:
    """From each row's evidence. Each check comes by its name, and then again with its derivatives."""
    for system in problem.measures.systems:
        yield from ((system.name, check) for check in _checks(problem, design, system, parts))
