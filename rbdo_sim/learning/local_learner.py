"""Surrogates that hold near one design, the centre, and how they move to another."""

import copy
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..evaluation.network import Network
from ..evaluation.rounds import Outcome
from ..evaluation.wiring import Node
from ..problem import Problem, Site
from ..study.models import BoundModel
from ..surrogates import Surrogate, Warping, local
from ..surrogates.asymptotes import CLEAR_OF_ZERO, Asymptotes, Frame
from .first_runs import star
from .learner import Earlier, Learner
from .move_limits import Centre
from .probe import Probe, Runs
from .stars import slopes_at
from .training import LocalTraining, Training

RETREATS = (1.0, 0.7, 0.4, 0.0)  # shares of an anchor's distance, if the model fails there or another mode is near
SAME_DESIGN = 6.0  # standard deviations of a design variable, within which an earlier run is of this design
NUDGE = 1e-3  # of a response, to see which way it moves a margin

Anchors = Mapping[Node, Sequence[Site]]
Tried = Mapping[Node, tuple[list[Site], Runs]]  # anchors, and their runs at one design


class _Anchor(NamedTuple):
    probe: Probe
    point: Array
    run: Runs


class Snapshot(NamedTuple):
    trainings: dict[BoundModel, Training]
    centre: Centre
    anchors: Anchors
    is_carried: bool


class LocalLearner(Learner):
    """`radius` is the trust region's, and `tested` the last design at which the `anchors` were run.

    It `is_carried` if its slopes by the uncertain variables were taken over from the last centre.
    """

    def __init__(self, truth: Problem, network: Network, design: Array, seed: int) -> None:
        super().__init__(truth, network, design, seed)
        self.centre, self.radius, self.tested = Centre.at(self._space, design), 0.0, design
        self.anchors: Anchors = {}
        self.is_carried = False
        self._probes = {
            node: Probe(node, self._space, network, self.emulator, functools.partial(self._near_a_mode, node))
            for node in self._wiring.nodes
        }

    @property
    def stars(self) -> int:
        """The most that a model was run for at this centre, and at least one."""
        return max(
            [1, *(len(sites) for node, sites in self.anchors.items() if not self._probes[node].port.gives_gradients)]
        )

    def _training(self, model: BoundModel) -> LocalTraining:
        training = self.trainings[model]
        assert isinstance(training, LocalTraining)
        return training

    def begin(self, surrogate: Surrogate, rows: Iterable[int], fixed: bool, earlier: Earlier) -> None:
        """With the slopes by the uncertain variables alone, which show where those by the design are needed."""
        design, point = self.first_design, self._space.means(self.first_design)
        first_runs = functools.cache(lambda: star(self._space, self._wiring.inputs, design, fixed, self.rng))

        def begin_with(node: Node) -> None:
            probe = self._probes[node]
            if node.model not in self.trainings:
                x, y = earlier(probe.port)
                is_useful = self._is_at_first_design(probe, x) & fixed
                self.trainings[node.model] = LocalTraining(
                    probe.port, surrogate, self._warpings(node, first_runs), (x[is_useful], y[is_useful])
                )
                self._training(node.model).start_again(probe.uncertain)
            training, anchor = self._training(node.model), probe.run(point[None])
            runs, hints = probe.scatter_star(design, point, anchor, probe.scattering)
            training.learn_with(Runs.joined([anchor, runs]), hints)
            training.reuse_widely()
            if not len(training.posterior.x):
                probe.port.evaluator.failures.give_up()

        self._network.rounds.side_by_side(begin_with, self._charged_nodes(rows), self.sharing_a_fit)

    def _is_at_first_design(self, probe: Probe, x: Array) -> Array:
        if probe.node.upstream:
            return np.zeros(len(x), bool)
        typical, own = probe.typical_inputs(self.first_design), self._space.means(self.first_design)[None]
        gaps = np.abs(x - probe.predicted_inputs(own)) - SAME_DESIGN * (typical - typical[0]).std(axis=0)
        return np.asarray((gaps[:, probe.moving] <= 0).all(axis=1))

    def _clear_of_modes(self, design: Array, node: Node, site: Site) -> Iterator[Site]:
        for share in RETREATS if site.u is not None else (0.0,):
            nearer = replace(site, u=None if site.u is None else share * site.u)
            own = self._probes[node].predicted_inputs(self.problem.point(design, nearer)[None])
            if not (share and self._near_a_mode(node, own)[0]):
                yield nearer

    def try_out(self, design: Array, anchors: Anchors) -> Tried | None:
        """The anchors' runs at a design, each nearer to the origin if need be. None if a model fails even there."""
        found, is_lost = dict[Node, tuple[list[Site], Runs]](), False

        def try_with(node: Node) -> None:
            nonlocal is_lost
            tries = [list(self._clear_of_modes(design, node, site)) for site in anchors[node]]
            while not is_lost:
                runs = self._probes[node].run(np.array([self.problem.point(design, some[0]) for some in tries]))
                if not runs.failed.any():
                    found[node] = [some[0] for some in tries], runs
                    return
                tries = [some[1:] if has_failed else some for some, has_failed in zip(tries, runs.failed)]
                is_lost |= not all(tries)

        self._network.rounds.side_by_side(try_with, anchors)
        return None if is_lost else {node: found[node] for node in anchors}

    def run_at_centre(self, tried: Tried) -> bool:
        """Learn the runs of these anchors at the centre. False if none is new."""
        known = self.runs

        def run(node: Node) -> None:
            points = np.array([self.problem.point(self.centre.design, site) for site in tried[node][0]])
            self.run_nodes(points[:, self._wiring.inputs], [[node]] * len(points))

        self._network.rounds.side_by_side(run, tried)
        return self.runs > known

    def _harms(self, anchor: _Anchor) -> tuple[Array, Array]:
        """By response: whether its rise lowers the least margin that reads it, as a sign; and where that would fail.

        For one that no margin reads, its own sign and value.
        """
        outputs, y = anchor.probe.node.outputs, anchor.run.y[0]
        every = self.emulator.values(anchor.point[None, self._wiring.inputs], range(self._wiring.width))
        every[0, outputs], harms, least = y, np.sign(y), np.full(len(y), np.inf)
        for row in self.smooth.rows:
            if places := [i for i in row.responses.values() if outputs[0] <= i <= outputs[-1]]:
                nudged, own = np.repeat(every, len(places) + 1, axis=0), np.array(places) - outputs[0]
                nudged[np.arange(len(places)), places] += NUDGE * np.abs(every[0, places]) + 1e-300
                margins = row.margin(np.tile(anchor.point, (len(nudged), 1)), nudged)
                falls = margins[-1] - margins[:-1]
                room = margins[-1] / np.maximum(np.abs(falls), 1e-300)
                is_least = (room < least[own]) & (falls != 0)
                harms[own[is_least]], least[own[is_least]] = np.sign(falls[is_least]), room[is_least]
        return harms, np.where(np.isfinite(least), y + harms * least * NUDGE * np.abs(y), y)

    def _frame(self, anchor: _Anchor) -> tuple[Frame, list[Warping]]:
        """About a model's inputs at its first anchor. A fed input is taken for a size if it keeps its sign."""
        node, moving, own, design = anchor.probe.node, anchor.probe.moving, anchor.run.x[0], self.centre.design
        first, is_direct = self.trainings[node.model].warpings, node.inputs < len(self._wiring.inputs)
        knees, columns = np.max([one.knees for one in first], axis=0), self._wiring.inputs[node.inputs[is_direct]]
        scales = first[0].scales * np.where(knees > 0, np.hypot(own, knees) / np.hypot(first[0].centre, knees), 1)
        scales[is_direct] = Warping.of_variables(self._space, design).scales[columns]
        sizes = np.where(knees > 0, np.hypot(own, knees), scales)
        bends = np.vstack([(knees > 0) & (own > 0), np.zeros(len(own))])
        places, chosen = np.flatnonzero(is_direct)[columns < len(design)], columns[columns < len(design)]
        sizes[places], bends[:, places] = self.centre.scales[chosen], self.centre.bends[:, chosen]
        warpings = Warping(own, scales, knees).choices(np.isin(np.arange(len(own)), moving))
        return Frame(moving, own[moving], sizes[moving], bends[:, moving]), warpings

    def _asymptotes(self, frame: Frame, anchors: Sequence[_Anchor], stars: Sequence[Runs]) -> Asymptotes:
        (harms, limits), probe, found = map(np.array, zip(*map(self._harms, anchors))), anchors[0].probe, []
        for anchor, runs, harm in zip(anchors, stars, harms):
            given = anchor.probe.jacobian(anchor.run)[:, frame.moving]
            found.append(slopes_at(frame, *Runs.joined([anchor.run, runs.take(~runs.failed)]), given, harm))
        typical, (x, y) = probe.typical_inputs(self.centre.design), Runs.joined(anchor.run for anchor in anchors)
        units = np.nanstd(typical - typical[0], axis=0)
        units[frame.moving] = 0
        spreads = np.nanstd(self.trainings[probe.node.model].posterior.mean(typical), axis=0)
        slopes, is_used = map(np.array, zip(*found))
        is_load_effect = (y * harms).max(axis=0) > CLEAR_OF_ZERO * spreads
        is_load_effect |= (limits * harms > np.abs(y) / 10).any(axis=0)
        return Asymptotes(frame, x, y, slopes, is_used, np.where(units > 0, units, np.inf), is_load_effect, spreads)

    def _rebuild(self, anchors: Sequence[_Anchor], may_carry: bool) -> bool:
        """One model's surrogate. True if its slopes by the uncertain variables were carried over, to save runs."""
        probe, design = anchors[0].probe, self.centre.design
        training, (frame, warpings) = self._training(probe.node.model), self._frame(anchors[0])
        stars = [own.design_star(self.centre, point, run, training.posterior.y) for own, point, run in anchors]
        scatters = (stars[0].x != anchors[0].run.x)[:, probe.uncertain].any(axis=1)
        lessons, hints = [*(anchor.run for anchor in anchors), stars[0].take(scatters)], []
        is_dear = len(probe.uncertain) > local.FEW + 2 * len(probe.moving) and not probe.port.gives_gradients
        for own, point, run in anchors if len(probe.uncertain) <= local.FEW else anchors[:1]:
            carried = training.posterior.jacobian(run.x)[0] if may_carry and is_dear else None
            runs, hinted = own.scatter_star(design, point, run, own.scattering[own.scattering >= len(design)], carried)
            lessons.append(runs)
            hints.append(hinted)
        training.start_again(probe.uncertain, warpings, self._asymptotes(frame, anchors, stars))
        training.learn_with(Runs.joined(lessons), Runs.joined(hints))
        return may_carry and is_dear

    def _by_model(self, work: Callable[[list[_Anchor]], Outcome], design: Array, tried: Tried) -> list[Outcome]:
        """The work on each model's anchors, after that on the models that feed it."""
        by_model: dict[BoundModel, list[_Anchor]] = {}
        for node, (sites, runs) in tried.items():
            for i, site in enumerate(sites):
                anchor = _Anchor(self._probes[node], self.problem.point(design, site), runs.take([i]))
                by_model.setdefault(node.model, []).append(anchor)

        def feeders(model: BoundModel) -> set[BoundModel]:
            return {node.model for anchor in by_model[model] for node in anchor.probe.node.upstream}

        return self._network.rounds.side_by_side(lambda model: work(by_model[model]), by_model, feeders)

    def move(self, design: Array, tried: Tried, may_carry: bool) -> None:
        """To a design at which the anchors have been `tried`."""
        self.centre, self.anchors = self.centre.moved_to(design), {node: sites for node, (sites, _) in tried.items()}
        carried = self._by_model(functools.partial(self._rebuild, may_carry=may_carry), design, tried)
        self.is_carried, self.tested, self.moves = any(carried), design, self.moves + 1

    def correct(self, tried: Tried) -> None:
        """Turn the slopes by the design, so that they give the runs of the centre's own anchors at another design."""
        for model in dict.fromkeys(node.model for node in tried):
            self._training(model).correct(Runs.joined(runs for node, (_, runs) in tried.items() if node.model is model))

    def rebase(self, design: Array, tried: Tried) -> None:
        """Fit the scatter anew at a design near the centre, where that takes few runs.

        The anchors test only a few margins there. Under several loads the others' slopes by the design are rough.
        """

        def refit(anchors: list[_Anchor]) -> None:
            if len(anchors[0].probe.uncertain) <= local.FEW:
                runs, hints = zip(*(own.scatter_star(design, at, run, own.scattering) for own, at, run in anchors))
                training = self._training(anchors[0].probe.node.model)
                training.forget_runs()
                training.learn_with(Runs.joined([*(anchor.run for anchor in anchors), *runs]), Runs.joined(hints))

        self._by_model(refit, design, tried)

    def snapshot(self) -> Snapshot:
        trainings = {model: copy.copy(training) for model, training in self.trainings.items()}
        return Snapshot(trainings, self.centre, self.anchors, self.is_carried)

    def restore(self, snapshot: Snapshot) -> None:
        trainings, self.centre, self.anchors, self.is_carried = snapshot
        self.trainings.update(trainings)
        self.tested = self.centre.design
