"""Which traced modes the surrogate takes over, since it follows bends, and which it has to give back."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..arrays import Array
from ..learning import Learner
from ..probability.scores import Scores
from ..problem import Mode
from .bench import Bench, Runs
from .leads import lost_points
from .trace import Trace

LESSONS = 30  # the last runs of a trace, which lie nearest to its boundary
REFUTED, FEWEST_SAFE = 0.3, 8  # the share and the number of safe samples beyond a plane that refute it
OFFERED = 2.0  # in u, past the corners: a smooth mode up to there is offered to the surrogate,
GROWTH = 1.25  # and again whenever that has this many times the runs
HELD = (0.05, 0.7)  # in indices: an error of the surrogate that is always small enough, and one that never is
WITNESSES = 4  # runs in a mode that the surrogate has lost

CanHold = Callable[[Array, Sequence[int]], bool]


def lessons_of(trace: Trace) -> Array:
    return trace.x[2:][-LESSONS:]


def can_hold(learner: Learner, bench: Bench, x: Array, rows: Sequence[int]) -> bool:
    """Whether the surrogate, with these runs too, predicts each from the others about as well as before."""
    slopes = bench.slopes[[bench.rows.index(row) for row in rows]]
    if any(node.upstream for node in learner.approximated(rows)):  # its runs are not kept as whole points
        return False
    with bench.tolerant():
        both = learner.left_out(rows)[1], learner.left_out_with(x, rows)
    before, after = (
        np.quantile(np.abs(np.nan_to_num(found / slopes)), 0.9) if len(found) else np.inf for found in both
    )
    return bool(after <= np.clip(1.5 * before, *HELD))


class Handover:
    """`taken` are the traces that the surrogate has taken over, with the modes that they gave."""

    def __init__(self) -> None:
        self.taken: dict[Trace, list[Mode]] = {}
        self._offered: dict[Scores, float] = {}  # each trace has its own; the surrogate's runs at that time
        self._tests: dict[Scores, tuple[int, int]] = {}  # of its plane: the safe samples beyond it, and all those
        self._gone: set[Trace] = set()  # whose planes belong to an earlier design

    def test(self, trace: Trace, mode: Mode, bench: Bench, runs: Runs) -> None:
        """Count the samples that are safe beyond its plane."""
        beyond = runs.margins[mode.distance(bench.x(runs.u, runs.z)) < 0][:, trace.places]
        safe, count = self._tests.get(trace.scores, (0, 0))
        self._tests[trace.scores] = safe + int((beyond > 0).all(axis=1).sum()), count + len(beyond)

    def is_refuted(self, trace: Trace) -> bool:
        safe, beyond = self._tests.get(trace.scores, (0, 0))
        return safe >= FEWEST_SAFE and safe > REFUTED * beyond

    def offer(self, trace: Trace, modes: list[Mode], bench: Bench, holds: CanHold, runs: int) -> bool:
        """True if it is taken: because the surrogate, which has so many `runs`, holds it, or its plane is refuted."""
        is_near = any(mode.design_point(bench.design)[0] < bench.radius + OFFERED for mode in modes)
        is_new = is_near and not trace.is_jump and runs >= GROWTH * self._offered.get(trace.scores, 0)
        if is_new:
            self._offered[trace.scores] = runs
        if self.is_refuted(trace) or (is_new and holds(lessons_of(trace), modes[0].rows)):
            self.taken[trace] = modes
        return trace in self.taken

    def find_lost(self, bench: Bench) -> Iterator[Trace]:
        """Those that the surrogate has lost sight of, if runs show them to be there still."""
        for trace, modes in list(self.taken.items()):
            if trace in self._gone or (x := lost_points(bench, modes[0], trace.places, WITNESSES)) is None:
                continue
            if (bench.true_at(x)[:, trace.places] >= 0).all():
                self._gone.add(trace)
            else:
                yield trace

    def wedge_at(self, x: Array, place: int) -> Trace | None:
        wedges = (trace for trace in self.taken if trace.is_wedge and place in trace.places)
        return next((trace for trace in wedges if trace.contains(x)[0]), None)

    def give_back(self, trace: Trace) -> list[Mode]:
        """More runs may teach the surrogate a smooth boundary, but not the edges of a wedge."""
        self._tests.pop(trace.scores, None)
        if trace.is_wedge:
            self._offered[trace.scores] = np.inf
        return self.taken.pop(trace)
