"""Cliffs, where a limit state fails without warning: a flag goes up, a response jumps, or a crash counts as unsafe.

Kriging is kept from what lies beyond, and a classifier of the runs gives the solvers a margin to work with.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Array
from ..evaluation.wiring import Node
from ..probability.scores import Scores
from ..problem import Cliff, Problem
from ..study.models import BoundModel
from ..surrogates.classifier import SOFTNESS, Frame, Region, classify, classify_in_noise
from .emulator import Emulator
from .jumps import is_level, jumps
from .stars import typical_points
from .training import Training

GROWTH = 1.2  # of the runs, after which a further region is tried
FLATTEST = 20.0  # a margin that hardly slopes is taken to be used up at this index, so that its cliff shows from afar
STILL = 0.02  # in an input's own scale: stands for its scatter where nothing scatters

Kind = Literal["crash", "flag", "jump"]
ByRun = Callable[[Node, Array], Array]  # from a node's inputs to something for each run


class Question(NamedTuple):
    """Whether a run of the node fails these rows, in this way."""

    node: Node
    rows: tuple[int, ...]
    kind: Kind


class Edge(NamedTuple):
    """A cliff, and the standard deviation of its depth at whole points."""

    mode: Cliff
    std: Callable[[Array], Array]


@dataclass
class _Answer:
    regions: list[Region] = field(default_factory=list)
    edges: list[Edge] = field(default_factory=list)
    runs: int = 0  # to which it was fitted
    split_at: int = 0  # and when a further region was last tried


class Cliffs:
    """Of the models that are watched. `points_of` gives whole points for a node's inputs."""

    def __init__(self, smooth: Problem, emulator: Emulator, points_of: ByRun) -> None:
        self._problem, self._emulator, self._points_of = smooth, emulator, points_of
        self._trainings: dict[BoundModel, Training] = {}
        self._answers: dict[Question, _Answer] = {}
        self._jumping: dict[Question, Array] = {}  # with the recorded runs that fail

    @property
    def edges(self) -> list[Edge]:
        return [edge for answer in self._answers.values() for edge in answer.edges]

    @property
    def modes(self) -> list[Cliff]:
        return [edge.mode for edge in self.edges]

    @property
    def met(self) -> list[Question]:
        return [question for question, answer in self._answers.items() if answer.edges]

    def watch(self, model: BoundModel, training: Training) -> None:
        self._trainings[model], training.tame = training, functools.partial(self._tamed, model)

    def _rows(self, node: Node) -> list[int]:
        """Of the limit states that need it."""
        rows = enumerate(self._problem.rows)
        return [i for i, row in rows if row.is_limit_state and node in self._problem.nodes_of([i])]

    @functools.cached_property
    def _readers(self) -> list[tuple[Node, int]]:
        """The limit states that read the responses of just one node."""
        problem = self._problem
        pairs = ((node, row) for node in problem.wiring.nodes for row in self._rows(node))
        return [(node, row) for node, row in pairs if np.isin(problem.responses_of([row]), node.outputs).all()]

    def _tamed(self, model: BoundModel, x: Array, y: Array) -> Array:
        """With a flag always at its least safe level that passes, and as if the model had crashed beyond a jump."""
        problem, worked, tamed = self._problem, np.isfinite(y).all(axis=1), y.copy()
        self._jumping = {
            question: fails for question, fails in self._jumping.items() if question.node.model is not model
        }
        t, responses = self._trainings[model].metric(x)[worked], np.zeros((len(y), problem.wiring.width))
        points = functools.cache(lambda node: self._points_of(node, x))
        for node, row in ((node, row) for node, row in self._readers if node.model is model):
            responses[:, node.outputs] = y
            margins, read = (
                problem.rows[row].margin(points(node), responses),
                problem.responses_of([row]) - node.outputs[0],
            )
            if not jumps(t, y[worked][:, read], margins[worked], self._trainings[model].port.evaluator.is_noisy):
                continue
            is_flag = not problem.rows[row].variables and is_level(margins[worked & (margins >= 0)])
            self._jumping[Question(node, (row,), "flag" if is_flag else "jump")] = margins < 0
            if is_flag:
                tamed[np.ix_(worked, read)] = y[np.argmin(np.where(worked & (margins >= 0), margins, np.inf)), read]
            else:
                tamed[margins < 0] = np.nan
        tamed[np.isnan(tamed).any(axis=1)] = np.nan
        return tamed if np.isfinite(tamed).any() else y

    def _questions(self) -> Iterator[tuple[Question, Array, Array]]:
        """Each with the inputs of the runs that tell of it, and which of those fail."""
        for node in (node for node in self._problem.wiring.nodes if node.model in self._trainings):
            training = self._trainings[node.model]
            crashes = np.asarray(np.isnan(training.runs_y).any(axis=1))
            if node.model.spec.on_failure == "unsafe" and crashes.any() and (rows := self._rows(node)):
                yield Question(node, tuple(rows), "crash"), training.runs_x, crashes
            for question, fails in self._jumping.items():
                if question.node is node:
                    yield question, training.runs_x[~crashes], fails[: len(crashes)][~crashes]

    def fit(self, design: Array, is_near_a_mode: ByRun, rng: np.random.Generator) -> None:
        """Failures that the screen has traced begin no cliff."""
        answers = {}
        for question, x, fails in self._questions():
            last, training = self._answers.get(question, _Answer()), self._trainings[question.node.model]
            if last.runs == len(x) or (not last.edges and is_near_a_mode(question.node, x[fails]).all()):
                answers[question] = last
                continue
            warped = functools.partial(self._warped, question.node)
            may_split = len(x) >= GROWTH * last.split_at
            t, frame = training.warpings[-1](x), self._frame(question.node, design)
            if training.port.evaluator.is_noisy:
                regions = classify_in_noise(t, fails, frame)
            else:
                regions = classify(t, fails, frame, last.regions, may_split, rng)
            edges = [self._edge(question, design, region, warped) for region in regions]
            answers[question] = _Answer(regions, edges, len(x), len(x) if may_split else last.split_at)
        self._answers = answers
        for model, training in self._trainings.items():
            training.has_cliffs = any(question.node.model is model for question in self.met)

    def _warped(self, node: Node, x: Array) -> Array:
        own = self._emulator.own_inputs(node, x[:, self._problem.inputs])
        return self._trainings[node.model].warpings[-1](own)

    def _frame(self, node: Node, design: Array) -> Frame:
        problem = self._problem
        t = self._warped(node, np.vstack([problem.space.means(design), typical_points(problem.space, design)]))
        stds = np.nanstd(t[1:], axis=0)
        return Frame(t[0], stds if stds.max() > 1e-9 else np.full(len(stds), STILL), problem.design_inputs(node))

    def _edge(self, question: Question, design: Array, region: Region, warped: Callable[[Array], Array]) -> Edge:
        problem, space, rows = self._problem, self._problem.space, question.rows

        def depth(x: Array) -> Array:
            return region.depth(warped(x))

        means, (low, high) = space.means(design), (space.focal.lower.min(axis=0), space.focal.upper.max(axis=0))
        moved = np.tile(means, (len(low) + 1, 1))
        moved[np.arange(len(low)), space.interval_columns] = high
        by_z = depth(moved)[:-1] - depth(moved)[-1]
        margins = problem.sample_at(np.vstack([means, typical_points(space, design)]), rows)
        slopes = np.fmax(margins[:, 1:].std(axis=1), np.abs(margins[:, 0]) / FLATTEST)
        scores = Scores(space, design, np.r_[space.uncertain, space.interval_columns])
        cliff = Cliff(
            scores,
            np.zeros(0),
            0.0,
            rows,
            tuple(np.where(slopes > 0, slopes, 1.0).tolist()),
            is_crash=question.kind == "crash",
            depth=depth,
            blur=region.blur if region.blur > SOFTNESS else 0.0,
            z=np.where(by_z > 0, high, low),
        )
        normal = np.r_[cliff.design_point(design)[1], by_z]
        return Edge(replace(cliff, normal=normal), lambda x: region.std(warped(x)))
