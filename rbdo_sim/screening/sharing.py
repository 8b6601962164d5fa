"""Showing one group of checks where another has seen a model fail that both need.

Each group has its own corners and samples, and may never meet a region that the other's have met.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..evaluation.wiring import Node
from ..learning import Learner
from ..problem import Mode, rows_of
from .bench import OVERSHOOT, Bench, Point, Runs
from .inquiry import Inquiry
from .leads import FAINT, surprises

NEAREST = 2  # of a region's failed runs, beside the first: at that one the other checks may be expected to fail anyway
SAME = 1e-6  # in u: far more than the way to the variables and back loses


class Sighting(NamedTuple):
    """A whole point at which these rows fail unexpectedly, and the probability of its region; 1 if that is open."""

    x: Array
    rows: Sequence[int]
    is_crash: bool
    pf: float


class Samples(NamedTuple):
    """Points, and by row the true margins that their runs gave."""

    u: Array
    z: Array
    margins: Mapping[int, Array]

    def as_runs(self, bench: Bench, modes: Sequence[Mode]) -> Runs:
        """The rows that were not sampled are as expected."""
        table = bench.guessed(self.u, self.z, modes)
        for place, row in enumerate(bench.rows):
            if row in self.margins:
                table[:, place] = self.margins[row] - bench.levels[place]
        return Runs(self.u, self.z, table)


def sightings(bench: Bench, inquiry: Inquiry) -> Iterator[Sighting]:
    for trace, modes in inquiry.traced:
        inside = trace.x[trace.inside]
        order = np.lexsort(([point.u @ point.u for point in bench.points_of(inside)], bench.moves_to(inside) > 0))
        for run in dict.fromkeys([0, *order[:NEAREST].tolist()]) if len(inside) else ():
            yield Sighting(inside[run], modes[0].rows, trace.is_crash, modes[0].probability(bench.design))
    for band in inquiry.bands:
        yield Sighting(bench.peak_of(band)[0], band.rows, False, band.probability(bench.design))
    for lead in (lead for lead in inquiry.leads(bench) if lead.outcome == "open"):
        rows = rows_of([event for event in bench.events if event.name in lead.checks])
        yield Sighting(lead.whole_point(bench), rows, lead.kind == "crash", 1.0)


def read_samples(samples: Samples, bench: Bench, inquiry: Inquiry) -> bool:
    """Follow up the plain failures of this group's rows in another group's runs. True for a new mode."""
    if samples.margins.keys().isdisjoint(bench.rows):
        return False
    runs = samples.as_runs(bench, inquiry.modes)
    failing = np.flatnonzero(surprises(bench, runs, inquiry.modes)[0].any(axis=1))
    return bool(len(failing)) and inquiry.follow(bench, runs.take(failing))


def foretold(learner: Learner, shared: Collection[Node], bench: Bench, inquiry: Inquiry) -> Iterator[Sighting]:
    """Where a shared model's runs would plainly fail a row that needs other models too, if those are as predicted."""
    for node in (node for node in learner.approximated(bench.rows) if node in shared and not node.upstream):
        needs = (bench.truth.paid_nodes_of([row]) for row in bench.rows)
        if not (places := [place for place, nodes in enumerate(needs) if {node} < nodes]):
            continue
        rows = [bench.rows[place] for place in places]
        x, margins = learner.given_runs_of(node, rows)
        is_plain = (margins < bench.levels[places]) & (bench.guessed_at(x, inquiry.modes) >= bench.clear)[:, places]
        failing = x[is_plain.any(axis=1) & (bench.moves_to(x) == 0)]
        distances = [point.u @ point.u for point in bench.points_of(failing)] if len(failing) else []
        yield from (Sighting(failing[run], rows, False, 1.0) for run in np.argsort(distances, kind="stable")[:NEAREST])


def _is_among(point: Point, others: Sequence[Point]) -> bool:
    return any(np.allclose(point.u, other.u, 0, SAME) and np.allclose(point.z, other.z, SAME, 0) for other in others)


def show(seen: Sequence[Sighting], bench: Bench, inquiry: Inquiry) -> bool:
    """Follow up those that could matter to this group, and that it has not looked into. True for a new mode."""
    is_news = False
    for sighting in seen:
        nodes = bench.truth.paid_nodes_of(sighting.rows)
        places = [place for place, row in enumerate(bench.rows) if nodes & bench.truth.paid_nodes_of([row])]
        if not places or sighting.pf < FAINT * bench.target_of(places):
            continue
        own = [one.x for one in sightings(bench, inquiry) if nodes & bench.truth.paid_nodes_of(one.rows)]
        point, *known = bench.points_of(np.array([sighting.x, *own]), OVERSHOOT)
        if not (
            _is_among(point, [*known, *inquiry.shown]) or inquiry.explains(bench, point, places, sighting.is_crash)
        ):
            inquiry.shown.append(point)
            is_news |= inquiry.follow(bench, bench.run(*point))
    return is_news
