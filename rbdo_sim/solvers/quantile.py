"""Sampling-based design, for where first order misleads: each check's quantile must be a safe margin.

This is the formulation of Moustapha, Sudret, Bourinet and Guillaume (2016), with weighted samples. They are held while
the design moves, so that the quantiles follow it smoothly, and are drawn again where it comes to rest.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..probability.normal import FARTHEST, beta_of, pf_of
from ..problem import FailureEvent, Problem, Quantile
from ..reliability.design_points import design_points
from .base import Goal, Iterate, Solution, SolverState
from .nominal import AtMeans
from .optimiser import Evaluation, optimise

LEVELS = np.linspace(-0.06, 0.06, 9)  # about a target index: the quantiles whose mean has no steps
STEP = 0.005  # of the scales, for differences; enough for many samples to change places
TOLERANCE = 0.004  # of an index, which is less than the samples can tell
NEARLY = 0.02  # by which the steps between samples may keep a search from its index
GAIN = 2e-4  # of the objective, likewise
STALE = 0.02  # of the scales: a move after which few of the samples may lie where it fails
ADRIFT = 0.1  # and one that the scatter of the samples does not explain
MAX_CYCLES = 6
WILD = 1e50  # beyond which a margin stands for a crash, and has no size


class Samples(NamedTuple):
    """`margins` gives theirs at a design. The `weights` sum to about one."""

    event: FailureEvent
    margins: Callable[[Array], Array]
    weights: Array


class Draws(NamedTuple):
    """`at` draws each check's samples about a design. They are outdated once `key` changes."""

    at: Callable[[Array, Goal], Sequence[Samples]]
    key: Callable[[], Hashable]


@dataclass(frozen=True)
class SampledState(SolverState):
    samples: Sequence[Samples]
    drawn_at: Array
    key: Hashable


def quantiles_at(samples: Samples, design: Array, betas: Array) -> Array:
    """Of its margin, at these indices."""
    margins = samples.margins(design)
    tame = margins[np.abs(margins) < WILD]
    reach = np.abs(tame).max(initial=1.0)
    order = np.argsort(margins, kind="stable")
    weights = samples.weights[order]
    return np.interp([*map(pf_of, betas)], np.cumsum(weights) - weights / 2, np.clip(margins[order], -reach, reach))


def _quantile(samples: Samples, design: Array, beta: float) -> tuple[float, float]:
    """And its change for a unit of the index."""
    values = quantiles_at(samples, design, beta + LEVELS)
    return float(values.mean()), float((values[0] - values[-1]) / np.ptp(LEVELS))


class Quantiles(AtMeans):
    """A subclass may add `more` margins to those that are `sampled`."""

    def __init__(self, problem: Problem, goal: Goal, samples: Sequence[Samples], more: Sequence[str] = ()) -> None:
        names = [*(one.event.name for one in samples), *more]
        super().__init__(problem, goal, (), names, names)
        self._samples, self._count = samples, len(names)

    def sampled(self, x: Array) -> tuple[Array, Array]:
        """Margins, and how far each may be off."""
        found = [_quantile(one, x, self.goal.betas[one.event.name]) for one in self._samples]
        quantiles, slopes = np.reshape(found, (-1, 2)).T
        return quantiles, TOLERANCE * slopes

    def rises(self, x: Array, down: Array, up: Array) -> Array:
        """Of the sampled margins, over a step that passes through x."""
        return np.asarray(self.sampled(up)[0] - self.sampled(down)[0])

    def evaluate(self, x: Array) -> Evaluation:
        margins, tolerances = self.sampled(x)
        return Evaluation(np.r_[self.mean_margins(x), margins], np.r_[self.noise, tolerances])

    def accept(self, x: Array) -> Array:
        space, slopes = self.problem.space, np.zeros((self._count, len(x)))
        in_tables = {column for catalogue in space.catalogues for column in catalogue.columns}
        for i in np.flatnonzero(space.upper > space.lower):
            if i in in_tables and self.goal.lower[i] == self.goal.upper[i]:  # a step would lead to no row
                continue
            step = STEP * self.scales(x) * (np.arange(len(x)) == i)
            up, down = np.minimum(x + step, space.upper), np.maximum(x - step, space.lower)
            slopes[:, i] = self.rises(x, down, up) / (up - down)[i]
        return np.vstack([self.mean_jacobian(x), slopes])


def sampled_index(samples: Samples, design: Array) -> float:
    return float(np.clip(beta_of(min(float(samples.weights @ (samples.margins(design) < 0)), 1)), -FARTHEST, FARTHEST))


def sampled_quantiles(draws: Draws, problem: Problem, goal: Goal) -> Solution:
    """Its indices are sampled ones. Its design points are first-order, and decide nothing."""

    def is_stale(state: SampledState, design: Array, farthest: float = STALE) -> bool:
        moves = np.abs(design - state.drawn_at) / problem.space.scales(design)[: len(design)]
        return state.key != draws.key() or moves.max() > farthest

    def drawn_at(design: Array) -> SampledState:
        return SampledState({}, draws.at(design, goal), design, draws.key())

    design, warm = np.clip(goal.start, goal.lower, goal.upper), goal.warm_state
    state = warm if isinstance(warm, SampledState) else drawn_at(design)
    for _ in range(MAX_CYCLES):
        if is_stale(state, design):
            state = drawn_at(design)
        program = Quantiles(problem, goal, state.samples)
        optimum = optimise(program, design, goal.lower, goal.upper, state.curvatures, GAIN)
        design, objective = optimum.x, program.objective_margin(optimum.margins)
        goal.report(Iterate(design, objective, is_safe=not (optimum.trouble or is_stale(state, design))))
        if not is_stale(state, design):
            break
    trouble = optimum.trouble or (
        f"the cycles did not settle in {MAX_CYCLES}" if is_stale(state, design, ADRIFT) else None
    )
    indices = {
        one.event.name: sampled_index(one, design) for one in state.samples if not isinstance(one.event, Quantile)
    }
    points = {row: tuple(some) for row, some in design_points(problem, design).items()}
    blocking = program.blocking(optimum)
    if blocking and all(name in indices and indices[name] > goal.betas[name] - NEARLY for name in blocking):
        blocking, trouble = (), None
    return Solution(design, objective, trouble, blocking, points, indices, state=state)
