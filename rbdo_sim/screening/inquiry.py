"""Following up the leads of checks that need the same runs, and the record of what that found."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..probability.scores import Scores
from ..problem import Band, Cliff, Mode
from . import boundary
from .bands import band_at, climb
from .bench import NOISE_SIGMAS, OVERSHOOT, Bench, Point, Runs
from .corners import run_axes_left_out, run_clear_of, run_short_of
from .handover import LESSONS, CanHold, Handover, lessons_of
from .leads import Kind, Lead, Outcome, lead_at, lead_of, misfits, surprises, unmasked
from .ray import Ray
from .steps import OUTERMOST, Step, dips_toward
from .trace import BLUR, Trace, as_mode, needs_a_bend, strays, with_samples

MOST_TRACES = 12  # further leads stay open
FAR_TRACES = 3  # after as many that came to nothing, a corner is only walked in as far as those were
MOST_STRAYS = 2  # of one trace
MOST_HINTS = 8  # that are tried in one set of runs; a model that is merely far from linear gives many
BEYOND_LEAD, BEYOND_CORNER = 1.4, 1.02  # on the ray, to see whether a region goes on outward
ASKEW = 0.25  # in radians: by how much a far plane may be off
AT_A_POLE = 0.8  # of the failures of a trace
BESIDE = 0.05  # in u: crashes that do not reach this far have no probability to speak of


class Inquiry:
    """`is_unsafe` says by place whether a crash is a failure. With `design_moves`, modes follow the design too."""

    def __init__(self, is_unsafe: Sequence[bool], design_moves: bool, rng: np.random.Generator) -> None:
        self._is_unsafe, self._design_moves, self._rng = is_unsafe, design_moves, rng
        self._traces: dict[Trace, list[Mode]] = {}
        self.bands: list[Band] = []
        self.cliffs: list[Cliff] = []  # that the optimiser has met, and that matter at its design
        self.near_a_pole: Callable[[Array], Array] = lambda x: np.zeros(len(x), bool)  # of the surrogate, by point
        self._handover = Handover()
        self.steps: dict[int, Step] = {}  # by place
        self.rivals: dict[int, Array] = {}  # worst cases, by place
        self.lessons: list[Array] = []  # points of runs that the surrogate has yet to learn
        self.shown: list[Point] = []  # where it has looked into the leads of other groups
        self._others: list[Lead] = []  # that gave no mode
        self._side_runs: list[Runs] = []  # that tested a lead, and may show another
        self._strays: list[Point] = []  # where a trace's run failed in some other region, to be followed next
        self._strayed: set[bytes] = set()
        self._far_shares: list[float] = []  # of the way to a corner that was sound, for each trace that came to nothing

    @property
    def modes(self) -> list[Mode]:
        return [*(mode for modes in self._traces.values() for mode in modes), *self.bands, *self.cliffs]

    @property
    def traced(self) -> list[tuple[Trace, list[Mode]]]:
        return [(trace, modes) for trace, modes in self._traces.items() if modes]

    def leads(self, bench: Bench) -> list[Lead]:
        modes = [*self.modes, *(mode for modes in self._handover.taken.values() for mode in modes)]
        steps = (lead_at(bench, step.point, [step.place], "step", "modelled") for step in self.steps.values())
        return [*(lead_of(bench, mode) for mode in modes), *steps, *self._others]

    def forget_corners(self) -> None:
        """For a design that is screened anew. Its modes carry over."""
        self._others, self._far_shares, self.shown = [], [], []

    def _hiding(self, crashes: bool = False, but: Trace | None = None) -> list[Mode]:
        """The modes that hide another's failures, or its `crashes`."""
        own = self._traces.get(but, []) if but else []
        return [mode for mode in self.modes if mode.is_crash == crashes and mode not in own]

    def _keep(self, bench: Bench, trace: Trace) -> list[Mode]:
        return self._record(bench, boundary.refined(trace, bench, self._hiding(trace.is_crash), self._rng), trace.runs)

    def _record(self, bench: Bench, trace: Trace, runs_before: int) -> list[Mode]:
        if trace.runs > runs_before:
            new = {x.tobytes(): x for x in strays(trace, bench) if x.tobytes() not in self._strayed}
            keys = list(new)[:MOST_STRAYS]
            self._strayed.update(keys)
            self._strays += bench.points_of(np.reshape([new[k] for k in keys], (-1, trace.x.shape[1])), OVERSHOOT)
        self._traces[trace] = [] if trace.is_masked else as_mode(trace, bench, self._is_unsafe)
        self.lessons += [trace.x[-LESSONS:]] * (trace.is_masked and not trace.is_jump)
        return self._traces[trace]

    def offer(self, bench: Bench, holds: CanHold, runs: int) -> None:
        """Each trace, to a surrogate that has so many runs."""
        for trace, modes in list(self._traces.items()):
            if self._handover.offer(trace, modes, bench, holds, runs):
                del self._traces[trace]
                self.lessons.append(lessons_of(trace))

    def forget_resonances(self, bench: Bench) -> None:
        """Give up the modes whose failures lie at a pole of the surrogate, which holds those better."""
        for trace in [trace for trace in self._traces if not trace.is_crash]:
            if self.near_a_pole(trace.x[trace.inside]).mean() > AT_A_POLE:
                del self._traces[trace]
        self.bands = [band for band in self.bands if not self.near_a_pole(bench.peak_of(band))[0]]
        self._others = [lead for lead in self._others if lead.kind == "crash" or not self._is_at_a_pole(bench, lead)]

    def _is_at_a_pole(self, bench: Bench, lead: Lead) -> bool:
        return bool(self.near_a_pole(lead.whole_point(bench)[None])[0])

    @property
    def has_failures(self) -> bool:
        """Whether a lead that is no crash has come to something."""
        is_open = any(lead.kind == "failure" and lead.outcome == "open" for lead in self._others)
        return is_open or any(not (mode.is_crash or isinstance(mode, Cliff)) for mode in self.modes)

    def take_back(self, bench: Bench) -> None:
        for trace in self._handover.find_lost(bench):
            self._put_back(bench, trace)

    def _put_back(self, bench: Bench, trace: Trace) -> None:
        self._traces[trace] = self._handover.give_back(trace)
        self._retrace(bench, trace)

    def refutes(self, bench: Bench, runs: Runs) -> bool:
        """Let the samples test the planes of smooth modes. True if one of them is refuted."""
        for trace, modes in self._traces.items():
            if modes and not trace.is_jump:
                self._handover.test(trace, modes[0], bench, runs)
        return any(map(self._handover.is_refuted, self._traces))

    def bends(self, bench: Bench, runs: Runs) -> bool:
        """Let the samples test the planes of jumps, and teach the wedges. True if a plane has been bent."""
        x, is_news = bench.x(runs.u, runs.z), False
        for trace in [trace for trace, modes in self._traces.items() if modes and (trace.is_jump or trace.is_wedge)]:
            others = self._hiding(trace.is_crash, trace)
            is_clear = np.all([np.ones(len(x)), *(mode.distance(x) > BLUR for mode in others)], axis=0)
            if trace.is_wedge:  # one failure of an unknown mode would stretch it
                is_clear &= self._traces[trace][0].distance(x) < BLUR
            tested = with_samples(trace, bench, runs.take(is_clear), others)
            self._traces[tested] = self._traces.pop(trace)
            if needs_a_bend(tested, bench):
                self._retrace(bench, tested)
                is_news = True
        return is_news

    def _retrace(self, bench: Bench, trace: Trace) -> None:
        modes = self._traces.pop(trace)
        if not self._keep(bench, replace(trace)):  # another mode hides it here, and may not elsewhere
            self._traces[next(reversed(self._traces))] = modes

    def refine(self, bench: Bench) -> None:
        """At a design that has moved."""
        for trace, _ in self.traced:
            self._retrace(bench, trace)

    def near_a_mode(self, bench: Bench, runs: Runs) -> Array:
        x = bench.x(runs.u, runs.z)
        return np.any([self.near_a_pole(x), *(mode.is_near(x) for mode in self.modes)], axis=0)

    def _explained(self, bench: Bench, runs: Runs, crashes: bool, are_corners: bool) -> Array:
        """By run and row."""
        x, explained = bench.x(runs.u, runs.z), np.zeros(runs.margins.shape, bool)
        for trace, modes in self._traces.items():
            if trace.is_crash == crashes:
                places = [*trace.places, *(bench.rows.index(row) for mode in modes for row in mode.rows)]
                explained[:, places] |= trace.contains(x)[:, None]
                if modes and not are_corners:
                    explained[:, places] |= (modes[0].distance(x) < BLUR)[:, None]
        for cliff in (cliff for cliff in self.cliffs if cliff.is_crash == crashes):
            places = [place for place, row in enumerate(bench.rows) if row in cliff.rows]
            explained[:, places] |= (cliff.distance(x) < NOISE_SIGMAS * cliff.blur + (0.0 if are_corners else BLUR))[
                :, None
            ]
        if not crashes:
            explained[self.near_a_pole(x)] = True
        for band in () if crashes else self.bands:
            explained[:, bench.union_with(bench.rows.index(band.rows[0]))] |= band.is_near(x)[:, None]
        return explained

    def explains(self, bench: Bench, point: Point, places: Sequence[int], is_crash: bool) -> bool:
        """Whether a known mode of one of these rows holds the point."""
        unrun = Runs(point.u[None], point.z[None], np.zeros((1, len(bench.rows))))
        return bool(self._explained(bench, unrun, is_crash, are_corners=False)[0, places].any())

    def suspects(self, bench: Bench, runs: Runs) -> Array:
        """Which runs fail, with a margin lower than expected by more than the known mode could account for."""
        guessed = bench.guessed(runs.u, runs.z, self.cliffs)
        return np.asarray(((runs.margins < 0) & (guessed - runs.margins > 2 * bench.clear)).any(axis=1))

    def _turns_a_plane(self, bench: Bench, corners: Runs, run: int, place: int) -> bool:
        """A far plane is traced coarsely, so a corner just outside it may be its own. True if it now holds that one."""
        corner = corners.take(np.arange(len(corners.u)) == run)
        x, is_crash = bench.x(corner.u, corner.z), bool(np.isnan(corner.margins[0, place]))
        for trace, modes in list(self._traces.items()):
            is_alike = modes and trace.is_crash == is_crash and place in trace.places
            is_coarse = trace.is_confirmed and not (trace.is_wedge or trace.is_bent)
            if not (is_alike and is_coarse and modes[0].distance(x)[0] < ASKEW * np.linalg.norm(corner.u)):
                continue
            others = self._hiding(is_crash, trace)
            taught = replace(with_samples(trace, bench, corner, others), is_confirmed=False)
            turned = boundary.refined(taught, bench, others, self._rng)
            if not turned.is_masked and turned.contains(x)[0]:
                del self._traces[trace]
                self._record(bench, turned, trace.runs)
                return True
        return False

    def follow(self, bench: Bench, runs: Runs, are_corners: bool = False) -> bool:
        """Every crash and surprise among the runs. True if that gave a new mode."""
        known, hints = len(self.modes), 0
        is_done = np.zeros(runs.margins.shape, bool)
        while True:
            while self._strays:
                self.follow(bench, bench.run(*self._strays.pop()))
            crashes = np.isnan(runs.margins) & ~self._explained(bench, runs, True, are_corners) & ~is_done
            is_open = ~self._explained(bench, runs, False, are_corners) & ~is_done
            plain, hinted = (is_open * score for score in surprises(bench, runs, self._hiding()))
            if are_corners:
                hinted = np.maximum(hinted, misfits(bench, runs, is_open))
            scores = next((s for s in (crashes, plain, hinted * (hints < MOST_HINTS)) if s.any()), None)
            if scores is None:
                return len(self.modes) > known
            run, place = divmod(int(np.argmax(scores)), scores.shape[1])
            point = Point(runs.u[run], runs.z[run])
            if scores is not hinted and are_corners and self._turns_a_plane(bench, runs, run, place):
                is_done[run, place] = True
            elif scores is crashes:
                is_done[run] = True
                self._follow_lead(bench, point, np.flatnonzero(crashes[run]).tolist(), "crash", are_corners)
            elif scores is plain:
                is_done[run, bench.union_with(place)] = True
                self._follow_lead(bench, point, [place], "failure", are_corners)
            else:
                is_done[run], hints = is_done[run] | (hinted[run] > 0), hints + 1
                if (u := unmasked(bench, point, place)) is not None:
                    probe = bench.run(u, point.z)
                    runs, is_done = Runs.joined([runs, probe]), np.vstack([is_done, probe.margins >= 0])

    def follow_corners(self, bench: Bench, corners: Runs) -> Runs:
        """A corner that crashes, or fails in some mode, may hide a nearer mode. So these other runs take its place."""
        self._side_runs = []
        self.follow(bench, corners, are_corners=True)
        stand_ins = [run for run in self._side_runs if not np.isnan(run.margins).any()]
        modes = [mode for mode in self.modes if not isinstance(mode, Band)]
        stand_ins += [run_clear_of(bench, corners, modes), run_short_of(bench, corners, modes)]
        stand_ins.append(run_axes_left_out(bench, Runs.joined([corners, *stand_ins])))
        self.follow(bench, Runs.joined(stand_ins), are_corners=True)
        # One that fails unforeseen, and is in no mode, shows the surrogate to be wrong on the way there.
        _, hinted = surprises(bench, corners, self._hiding())
        is_left = (hinted > 0) & (corners.margins < 0) & ~self._explained(bench, corners, False, are_corners=False)
        if (left := np.flatnonzero(is_left.any(axis=1))[:MOST_HINTS]).size:
            self.lessons.append(bench.x(corners.u[left], corners.z[left]))
        return Runs.joined(stand_ins)

    def _past_a_jump(self, bench: Bench, corners: Runs) -> Array:
        """Which have failed by a loss that would fail at the origin too, in a margin whose jump has been traced."""
        jumps = (trace for trace, modes in self._traces.items() if modes and trace.is_jump and not trace.is_crash)
        losses = bench.guessed(corners.u, corners.z) - corners.margins
        is_lost = (corners.margins < 0) & (losses >= bench.nominal)
        places = [place for trace in jumps for place in trace.places]
        places += [bench.rows.index(row) for cliff in self.cliffs if not cliff.is_crash for row in cliff.rows]
        return np.asarray(is_lost[:, places].any(axis=1))

    def look_for_steps(self, bench: Bench, corners: Runs, stand_ins: Runs) -> None:
        """Among the runs that no mode accounts for. A step that was found at one design is kept for all.

        A mode takes most of the corners that would show a step before it, so their stand-ins are tried all the way out.
        """
        is_known = self.near_a_mode(bench, corners) | self._past_a_jump(bench, corners)
        x = bench.x(stand_ins.u, stand_ins.z)
        is_inside = [mode.is_near(x) if isinstance(mode, Band) else mode.distance(x) < BLUR for mode in self.modes]
        is_lost = np.any([self._past_a_jump(bench, stand_ins), *is_inside], axis=0)
        for runs, outermost in ((stand_ins.take(~is_lost), 1.0), (corners.take(~is_known), OUTERMOST)):
            if len(runs.u):
                steps, rivals = dips_toward(bench, runs, outermost)
                self.steps, self.rivals = self.steps | steps, self.rivals | rivals

    def _found_band(self, ray: Ray) -> bool:
        peak, scores = climb(ray), ray.bench.scores([ray.place], self._design_moves)
        x = ray.bench.x((peak or 0.0) * ray.through.u, ray.through.z)
        is_known = any(band.is_near(x)[0] and band.rows == (ray.bench.rows[ray.place],) for band in self.bands)
        if band := peak and not is_known and band_at(ray, peak, scores, self._rng):
            self.bands.append(band)
        return bool(band)

    def follow_dip(self, bench: Bench, point: Point, place: int) -> bool:
        """A margin that is a little lower than expected, as on the shoulder of a resonance. True for a new mode."""
        ray = Ray(bench, point, place)
        return self._found_band(ray) or self.follow(bench, ray.runs)

    def _note(self, bench: Bench, point: Point, places: Sequence[int], kind: Kind, outcome: Outcome) -> None:
        self._others.append(lead_at(bench, point, places, kind, outcome))

    def _follow_lead(self, bench: Bench, point: Point, places: Sequence[int], kind: Kind, is_corner: bool) -> None:
        place, is_crash, centre = places[0], kind == "crash", bench.space.focal.centre

        def is_sound(u: Array, z: Array = point.z) -> bool:
            self._side_runs.append(bench.run(bench.within_reach(u), z))
            margin = self._side_runs[-1].margins[0, place]
            return not np.isnan(margin) if is_crash else bool(margin >= 0)

        is_noisy = np.broadcast_to(bench.noise, len(bench.rows))[place] > 0
        if is_noisy and not is_crash and is_sound(point.u):  # it was the noise, which the samples count
            return None
        if not is_crash and (wedge := self._handover.wedge_at(bench.x(*point), place)):
            return self._put_back(bench, wedge)
        if is_corner and len(self._far_shares) >= FAR_TRACES:
            share = min(self._far_shares)
            if is_sound(share * point.u, centre + share * (point.z - centre)):
                return self._note(bench, point, places, kind, "walked")
        scores = bench.scores(places if is_crash else bench.union_with(place), self._design_moves)
        if len(self._traces) + len(self.bands) >= MOST_TRACES or not len(scores.columns):
            return self._note(bench, point, places, kind, "open")
        if is_corner:
            if is_crash and is_sound(BEYOND_CORNER * point.u):
                return self._note(bench, point, places, kind, "isolated")
        elif is_sound(BEYOND_LEAD * point.u):
            beside = BESIDE * self._rng.choice([-1, 1], len(point.u)) / np.sqrt(max(len(point.u), 1))
            if is_crash and is_sound(point.u + beside) and is_sound(point.u - beside):
                return self._note(bench, point, places, kind, "isolated")
            if not is_crash and self._found_band(Ray(bench, point, place)):
                return None
            return self._note(bench, point, places, kind, "open")
        intervals, pinned = bench.space.interval_columns, None
        sides = np.where(point.z < centre, -1, 1) * np.isin(intervals, scores.columns)
        is_inside = len(point.u) and not np.allclose(point.z[sides != 0], bench.ends(sides)[sides != 0])
        if is_inside and is_sound(point.u, bench.ends(sides)) and is_sound(point.u, bench.ends(-sides)):
            scores, pinned = Scores(bench.space, bench.design, np.setdiff1d(scores.columns, intervals)), point.z
        trace, sound = boundary.begun(bench, point, place, is_crash, scores, self._hiding(is_crash), pinned)
        modes = self._keep(bench, trace)
        if is_corner and all(lead_of(bench, mode).outcome == "far" for mode in modes):
            self._far_shares.append(sound)
        return None
