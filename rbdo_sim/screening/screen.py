"""The screen of a study: its corners, the noise of its models, and every lead, whichever phase gave it."""

import contextlib
import functools
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..evaluation.failures import tolerating_failures
from ..evaluation.network import Network
from ..evaluation.wiring import Node
from ..learning import Learner
from ..probability.normal import pf_of
from ..probability.scores import Scores
from ..problem import Band, Cliff, FailureEvent, Mode, Probability, Problem, rows_of
from .bench import Bench, Guess, Point, Runs
from .corners import Points, chance_of_a_miss, corners_of, expected_corners, faces_of, inside_the_box
from .crashes import Crashes
from .handover import can_hold
from .inquiry import Inquiry
from .leads import FAR, Lead, Reach
from .noise import find_noise, noise_of, noise_of_a_mesh
from .scans import scan_points
from .sharing import Samples, foretold, read_samples, show, sightings
from .sphere import PointsFor, sphere_points, sphere_radius

MOVED = 0.1  # of a design variable's scale, beyond which the corners are run again
BUMP, OUTLIER = 0.01, 4.0  # a residual is climbed from this size in indices, and this many times the median
DROWNED = 0.1  # in indices: in more noise than this, no climb would find its way
FORESEEN = 0.2  # in indices: an error at a corner that would no more than double a probability
MESH_TESTS = 2  # for noise that a second run of a point does not show
CLIMBS = 3  # at one design, of which the last is kept for the samples

Group = tuple[FailureEvent, ...]


class Screen:
    """`groups` are the checks that need expensive runs, in sets that need the same. Only its record grows."""

    def __init__(
        self, problem: Problem, network: Network, groups: Sequence[Group], design_moves: bool, seed: int, batch: int
    ) -> None:
        self._problem, self._network, self._seed, self._batch = problem, network, seed, batch
        self._inquiries: dict[Group, Inquiry] = {}
        for i, group in enumerate(groups):
            is_unsafe = [problem.crash_is_failure(row) for row in rows_of(group)]
            self._inquiries[group] = Inquiry(is_unsafe, design_moves, np.random.default_rng([seed, 8, i]))
        self._benches: dict[Group, Bench] = {}
        self._noise: dict[Group, Array] = {}
        self._corners: dict[Group, Runs] = {}
        self._climbs, self._tests_of_mesh = dict.fromkeys(groups, 0), dict.fromkeys(groups, 0)
        self._screened: list[Array] = []  # the designs at which corners were run
        self._is_void = False
        self._designs: dict[bytes, Array] = {}  # and all at which leads were followed
        self._accepted: set[Scores] = set()  # each mode has its own
        self._crashes = Crashes(network)
        self._unshared: list[tuple[Group, Samples]] = []  # that the other groups have yet to read

    @property
    def modes(self) -> list[Mode]:
        return [mode for inquiry in self._inquiries.values() for mode in inquiry.modes]

    def steering(self) -> list[Mode]:
        """Those that a design is made against: that have mattered at some design, and whose meaning is known.

        A band counts, from its near edge, only if it misses a target by itself.
        """
        modes = []
        for group, inquiry in self._inquiries.items():
            target = min(event.target for event in group)
            for mode in (mode for mode in inquiry.modes if not mode.is_unknown):
                designs = self._designs.values()
                if isinstance(mode, Cliff) or max(map(mode.probability, designs)) > (
                    target if isinstance(mode, Band) else FAR * target
                ):
                    modes.append(mode.from_its_edge() if isinstance(mode, Band) else mode)
        return modes

    def adopt(self, learner: Learner, design: Array) -> None:
        """Its poles, and the cliffs that matter at this design. The corners of a far cliff are leads."""
        cliffs = learner.cliffs.modes
        for group, inquiry in self._inquiries.items():
            rows, least = set(rows_of(group)), FAR * min(event.target for event in group)
            own = (cliff for cliff in cliffs if rows & set(cliff.rows) and cliff.probability(design) > least)
            inquiry.cliffs, inquiry.near_a_pole = [cliff.for_rows(rows) for cliff in own], learner.near_a_pole

    @property
    def noise(self) -> dict[int, float]:
        """The standard deviation of each margin that has noise of its own."""
        pairs = (zip(rows_of(group), noise.tolist()) for group, noise in self._noise.items())
        return {row: std for some in pairs for row, std in some if std > 0}

    def know_noise(self, stds: Mapping[int, float]) -> None:
        """By row, from more runs than the screen would repeat."""
        for group in (group for group in self._inquiries if stds.keys() & rows_of(group)):
            self._noise[group] = np.array([stds.get(row, 0.0) for row in rows_of(group)])

    @property
    def steps(self) -> dict[int, float]:
        """By how much each margin drops that has a step."""
        pairs = ((bench, self._inquiries[group].steps) for group, bench in self._benches.items())
        return {bench.rows[place]: step.size for bench, steps in pairs for place, step in steps.items()}

    @property
    def rivals(self) -> dict[int, Array]:
        """By row, values of the interval variables at which its samples are run too."""
        pairs = ((bench, self._inquiries[group].rivals) for group, bench in self._benches.items())
        return {bench.rows[place]: rival for bench, rivals in pairs for place, rival in rivals.items()}

    def leads(self) -> list[Lead]:
        return [lead for group, bench in self._benches.items() for lead in self._inquiries[group].leads(bench)]

    def reaches(self) -> list[Reach]:
        found = []
        for group, corners in self._corners.items():
            bench, failed = self._benches[group], int(np.isnan(corners.margins).any(axis=1).sum())
            names = tuple(event.name for event in group)
            found.append(Reach(names, len(corners.u), failed, bench.radius, chance_of_a_miss(bench)))
        return found

    def cleared(self, design: Array) -> dict[str, float]:
        """The checks that every corner passed, or failed as expected; each with the probability of what lies beyond.

        What the surrogate says that a margin has lost since the design moved is taken off it.
        """
        found: dict[str, float] = {}
        for group, corners in self._corners.items() if self.covers(design) else ():
            bench = self._benches[group]
            then, now = (replace(bench, design=at).guessed(corners.u, corners.z) for at in (self._screened[-1], design))
            is_expected = np.abs(then - corners.margins) < FORESEEN * bench.slopes
            holds = dict(zip(bench.rows, (is_expected | (corners.margins > np.maximum(then - now, 0))).all(axis=0)))
            events = (event for event in group if isinstance(event, Probability))
            found |= {event.name: pf_of(bench.radius) for event in events if all(holds[row] for row in event.rows)}
        return found

    def expected_runs(self) -> dict[FailureEvent, int]:
        """By the first check of each group that has yet to be screened, if there is no lead."""
        pending = (group for group in self._inquiries if group not in self._corners)
        return {group[0]: expected_corners(self._problem, rows_of(group)) + 1 for group in pending}

    def test_for_noise(self, design: Array) -> None:
        """Of the models that no corners were run for. Samples that give one deck must not share a noisy run."""
        test = functools.partial(find_noise, self._problem, self._network, self._problem.space.means(design)[None])
        self._network.rounds.side_by_side(test, [rows_of(one) for one in self._inquiries if one not in self._corners])

    def tolerant(self) -> contextlib.AbstractContextManager[None]:
        return tolerating_failures(*self._network.ports)

    def tolerant_of_far_crashes(self) -> contextlib.AbstractContextManager[None]:
        """Aimed runs go to crashes that are too rare to matter. That must not end a study either."""
        crashes = [lead for lead in self.leads() if lead.kind == "crash"]
        pf = sum(1.0 if lead.outcome == "open" else lead.pf or 0.0 for lead in crashes)
        are_rare = crashes and pf < min(event.target for group in self._inquiries for event in group)
        return self.tolerant() if are_rare else contextlib.nullcontext()

    def _at(self, guess: Guess, design: Array, threshold: float) -> Iterator[tuple[Group, Bench, Inquiry]]:
        self._designs[design.tobytes()] = design
        for group, inquiry in self._inquiries.items():
            noise = self._noise.get(group, 0.0)
            bench = Bench(self._problem, guess, design, group, threshold, self.tolerant, noise, self._batch)
            self._benches[group] = bench
            yield group, bench, inquiry

    def covers(self, design: Array) -> bool:
        """Whether the last corners were run near enough to this design to speak for it."""
        if not self._screened or self._is_void:
            return False
        space, last = self._problem.space, self._screened[-1]
        allowed, scattering = MOVED * space.scales(last)[: len(last)], space.uncertain[space.uncertain < len(last)]
        allowed[scattering] = np.minimum(allowed[scattering], space.stds(last)[: len(scattering)])
        return bool((np.abs(design - last) <= allowed).all())

    def void(self) -> None:
        """The surrogate has given up the runs that it had from the screen, so that must be made again."""
        self._is_void = True

    def _for_a_solver(self) -> list[Mode]:
        return [mode for mode in self.steering() if mode.scores not in self._accepted]

    def accept_modes(self, learner: Learner, design: Array, blocking: Collection[str]) -> bool:
        """Keep from the solver those of the `blocking` checks that leave room under the target. True if there are any.

        No design may move such a mode as far as the working target. It still counts in the probability by which that
        is corrected, so the other ways to fail make up for it.
        """
        accepted = {
            mode.scores
            for mode in self._for_a_solver()
            if not isinstance(mode, Cliff)
            for event in itertools.chain(*self._inquiries)
            if event.name in blocking and set(event.rows) & set(mode.rows) and mode.probability(design) < event.target
        }
        self._accepted |= accepted
        learner.take_in(self.modes, self._for_a_solver())
        return bool(accepted)

    def teach(self, learner: Learner) -> None:
        """Give the surrogate the modes, and in their place the runs of those that it can hold itself."""
        learner.take_in(self.modes, self._for_a_solver())
        for group, bench in self._benches.items():
            inquiry = self._inquiries[group]
            trainings = [learner.trainings[node.model] for node in learner.approximated(bench.rows)]
            if inquiry.has_failures and any(training.seek_poles() for training in trainings):
                inquiry.forget_resonances(bench)
            inquiry.offer(bench, functools.partial(can_hold, learner, bench), learner.runs)
            learner.take_in(self.modes, self._for_a_solver())
            while inquiry.lessons:
                x = inquiry.lessons.pop()
                with self.tolerant():
                    learner.run(x[:, self._problem.inputs], [bench.rows] * len(x))
            inquiry.take_back(bench)
            learner.take_in(self.modes, self._for_a_solver())

    def _outer_points(self, bench: Bench) -> tuple[Points, Points, Points]:
        """The next corners and faces, and some of the corners again inside the box. No run decides them."""
        corners = corners_of(bench, [self._seed, 7, len(self._screened)])
        return corners, faces_of(bench, [self._seed, 9, len(self._screened)]), inside_the_box(bench, corners)

    def _send_with_corners(self, learner: Learner, node: Node, x: Array, design: Array, threshold: float) -> None:
        """Run a model at these points and at all its outer ones in one round. Each is judged in its turn, later.

        A noisy model would be run afresh then.
        """
        nodes = self._network.wiring.with_upstream([node])
        if any(self._network.ports[one.model].evaluator.is_noisy for one in nodes):
            return
        benches = (bench for _, bench, _ in self._at(learner.smooth, design, threshold))
        own = (bench for bench in benches if node in self._problem.nodes_of(bench.rows))
        outer = [bench.x(*points) for bench in own for points in self._outer_points(bench) if len(points.u)]
        self._network.values(np.vstack([x, *outer])[:, self._problem.inputs], nodes)

    def run_with(self, learner: Learner, design: Array, threshold: float, rng: np.random.Generator) -> None:
        """As `run`, after runs on a sphere. Those of them that surprise are followed up before they are learnt."""
        for training in learner.trainings.values():
            training.expect_other_modes()
        held: list[tuple[Node, Array]] = []
        suspects: dict[Group, list[Point]] = {}
        events = [event for group in self._inquiries for event in group]
        rows, radius = rows_of(events), sphere_radius(min(e.target for e in events))

        def look(points_for: PointsFor, node: Node) -> None:
            for u, z in points_for(node):
                x, is_held = learner.smooth.space.points(design, u, z), np.zeros(len(u), bool)
                if self._batch > 1:
                    self._send_with_corners(learner, node, x, design, threshold)
                for group, bench, inquiry in self._at(learner.smooth, design, threshold):
                    runs = Runs(u, z, learner.tried_out(node, x, bench.rows) - bench.levels)
                    is_suspect = inquiry.suspects(bench, runs)
                    suspects.setdefault(group, []).extend(runs.take(is_suspect).points())
                    is_held |= is_suspect
                learner.run_nodes(x[~is_held][:, self._problem.inputs], [[node]] * int((~is_held).sum()))
                held.append((node, x[is_held][:, self._problem.inputs]))

        with self.tolerant():
            if not self.covers(design):
                on_the_sphere = sphere_points(learner, design, radius, rng, self._batch)
                for points_for in (on_the_sphere, scan_points(learner, design, rows)):
                    self._network.rounds.side_by_side(functools.partial(look, points_for), learner.approximated(rows))
            self.run(learner.smooth, design, threshold, suspects)
            self.teach(learner)
            for node, x in held:
                learner.run_nodes(x, [[node]] * len(x))

    def _run_corners(self, group: Group) -> None:
        bench, inquiry = self._benches[group], self._inquiries[group]
        inquiry.forget_corners()
        at_corners, *others = self._outer_points(bench)
        corners = bench.run(*at_corners)
        self._corners[group], self._climbs[group] = corners, 0
        if group not in self._noise:
            self._noise[group] = noise_of(bench, self._network, corners)
            bench = self._benches[group] = replace(bench, noise=self._noise[group])
        faces, inside = (bench.run(*points) for points in others)
        stand_ins = inquiry.follow_corners(bench, Runs.joined([corners, faces, inside]))
        inquiry.look_for_steps(bench, Runs.joined([corners, inside]), stand_ins)

    def _follow_up(self, group: Group, points: Iterable[Point]) -> None:
        bench = self._benches[group]
        for point in points:
            self._inquiries[group].follow(bench, bench.run(*point))

    def share_leads(self, learner: Learner | None = None) -> list[FailureEvent]:
        """Among the groups that need the same model. Gives the checks of those that it has shown a new mode."""
        groups = self._benches if len(self._benches) > 1 else {}
        seen = {group: list(sightings(bench, self._inquiries[group])) for group, bench in groups.items()}
        unshared, self._unshared = self._unshared, []

        def show_to(group: Group) -> Group:
            bench, inquiry = groups[group], self._inquiries[group]
            news = [show(some, bench, inquiry) for other, some in seen.items() if other != group]
            news += [read_samples(samples, bench, inquiry) for other, samples in unshared if other != group]
            if learner:
                shared = bench.truth.paid_nodes_of(
                    [row for other in groups if other != group for row in groups[other].rows]
                )
                news.append(show(list(foretold(learner, shared, bench, inquiry)), bench, inquiry))
            return group if any(news) else ()

        return list(itertools.chain(*self._network.rounds.side_by_side(show_to, groups)))

    def run(
        self, guess: Guess, design: Array, threshold: float, suspects: Mapping[Group, Sequence[Point]] | None = None
    ) -> None:
        """Corners, if the design is far from the last; and the known modes and the crashes so far, as seen from it."""
        is_new = not self.covers(design)

        def screen(group: Group) -> None:
            self._inquiries[group].refine(self._benches[group])
            earlier = [*(suspects or {}).get(group, ()), *self._crashes.nearest(self._benches[group])]
            if is_new:
                self._run_corners(group)
            self._follow_up(group, earlier)

        self._network.rounds.side_by_side(screen, (group for group, _, _ in self._at(guess, design, threshold)))
        self.share_leads()
        self._screened += [design] * is_new
        self._is_void = False
        self._crashes.pass_all()

    def look_into_fit(self, learner: Learner, design: Array, threshold: float) -> None:
        """At the runs that the surrogate has learnt: those that crashed, and those that the others do not explain."""
        for group, bench, inquiry in self._at(learner.smooth, design, threshold):
            self._follow_up(group, self._crashes.nearest(bench))
            if not np.any(bench.noise) and self._tests_of_mesh[group] < MESH_TESTS:
                found = noise_of_a_mesh(bench, learner, self._network)
                self._tests_of_mesh[group] += found is not None
                if found is not None and found.any():
                    self._noise[group] = found
                    bench = self._benches[group] = replace(bench, noise=found)
            x, residuals = learner.left_out(bench.rows)
            points = bench.points_of(x)
            residuals[(bench.moves_to(x) > MOVED) | learner.near_a_pole(x)] = np.nan
            for run, place in _bumps(bench, residuals)[: max(CLIMBS - 1 - self._climbs[group], 0)]:
                self._climbs[group] += 1
                with learner.without(x[run]):
                    if inquiry.follow_dip(replace(bench), points[run], place):
                        break
        self.share_leads()
        self.teach(learner)
        self._crashes.pass_all()

    def look_into_samples(
        self, can_learn: bool, rows: Sequence[int], u: Array, z: Array | None, margins: Mapping[int, Array]
    ) -> bool:
        """True if they led to a new mode, bent one, or refuted one that the surrogate `can_learn` instead.

        `margins` are the true ones of the group's `rows`, and of any others that its runs give.
        """
        # A system may hold the rows of a check that needs fewer models, and so is of another group.
        holders = ((group, bench) for group, bench in self._benches.items() if set(rows) <= set(bench.rows))
        group, bench = min(holders, key=lambda pair: len(self._problem.paid_nodes_of(pair[1].rows)))
        inquiry, z = self._inquiries[group], np.zeros((len(u), 0)) if z is None else z
        samples = Samples(u, z, margins)
        self._unshared.append((group, samples))
        runs = samples.as_runs(bench, inquiry.modes)
        is_news = (can_learn and inquiry.refutes(bench, runs)) or inquiry.bends(bench, runs)
        is_news = is_news or inquiry.follow(bench, runs)
        residuals = bench.guessed(u, z, inquiry.modes) - runs.margins
        residuals[inquiry.near_a_mode(bench, runs)] = np.nan
        if not is_news and self._climbs[group] < CLIMBS and (bumps := _bumps(bench, residuals)):
            self._climbs[group] += 1
            run, place = bumps[0]
            is_news = inquiry.follow_dip(bench, Point(u[run], z[run]), place)
        self._crashes.pass_all()
        return is_news


def _bumps(bench: Bench, residuals: Array) -> list[tuple[int, int]]:
    """The runs whose margins are lower than expected by much more than is usual, the worst first, each with its row."""
    sizes = np.nan_to_num(residuals / bench.slopes)
    usual = [np.median(np.abs(size[size != 0])) if size.any() else 0.0 for size in sizes.T]
    least = np.maximum(np.maximum(BUMP, OUTLIER * np.array(usual)), 4 * bench.noise / bench.slopes)
    sizes = np.where((sizes > least) & np.isfinite(bench.nominal) & (bench.noise < DROWNED * bench.slopes), sizes, 0)
    worst = np.argsort(-sizes.max(axis=1, initial=0), kind="stable")
    return [(int(run), int(np.argmax(sizes[run]))) for run in worst if sizes[run].any()]
