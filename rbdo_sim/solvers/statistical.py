"""Design for an objective with statistics in it: expected cost, the greatest index, or a mean and a scatter.

Each statistic is taken from samples that are held while the design moves, so that the objective follows it smoothly.
The targets are met as in `quantile`.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..probability.normal import FARTHEST, pf_of
from ..problem import Problem
from ..problem.statistical import Values
from ..reliability.design_points import design_points
from .base import Goal, Iterate, Solution, SolverState
from .optimiser import Evaluation, optimise
from .quantile import ADRIFT, NEARLY, STALE, Quantiles, Samples, quantiles_at, sampled_index

WINDOW = np.linspace(-0.3, 0.3, 25)  # of indices about that of the samples, over which a line is fitted to quantiles
INDICES = (-2.0, 7.0)  # between which samples are drawn; beyond them that line goes on
OFF_INDEX = 0.15  # by which an index may leave that of its samples
ABOVE_COUNT = 0.5  # the most by which that line may put an index above a count of the same samples
REDRAWS = 5  # to find the index at a design; each is a Newton step
LONGEST_FALL = 1.5  # of an index in one cycle. A probability is a wall that no slope gives warning of
MAX_CYCLES = 15
GAIN = 2e-5  # of the objective. Near its optimum it is flat, so this places the design to about half a per cent
NUDGE = 1e-3  # of a step
HELD_AT = 0.5  # the index that keeps a search off the plateau where failure is certain


class StatisticalDraws(NamedTuple):
    """`at` draws the samples of the events that have these indices, and `moments` gives a function of the design."""

    at: Callable[[Array, Mapping[str, float]], Sequence[Samples]]
    moments: Callable[[Array], Callable[[Array], tuple[Array, Array]]]
    key: Callable[[], Hashable]


@dataclass(frozen=True)
class StatisticalState(SolverState):
    """The `priced` samples are drawn for their `indices`. `values` are those at the solution."""

    targeted: Sequence[Samples]
    priced: Sequence[Samples]
    indices: Mapping[str, float]
    moments: Callable[[Array], tuple[Array, Array]]
    drawn_at: Array
    key: Hashable
    values: Values | None = None


def _index(samples: Samples, design: Array, near: float) -> float:
    """Where a line through the margin's quantiles crosses zero. Unlike a count of failures, it always has a slope."""
    margins = samples.margins(design)
    held = samples._replace(margins=lambda _: margins)
    quantiles, counted = quantiles_at(held, design, near + WINDOW), sampled_index(held, design)
    slope = -float(quantiles @ WINDOW / (WINDOW @ WINDOW))
    if not slope > 1e-12 * np.abs(quantiles).max():
        return counted
    line = near + float(quantiles.mean()) / slope
    # Far from its samples the line may follow one steep way to fail, and overlook that all the others have failed.
    return min(line, max(counted + ABOVE_COUNT, near - 2 * LONGEST_FALL)) if near > 0 and counted < near else line


def values_at(problem: Problem, state: StatisticalState, design: Array) -> Values:
    objective = problem.measures.statistical
    assert objective
    rows, nominal = objective.moment_rows, objective.nominal_rows
    means, stds = state.moments(design) if rows else ((), ())
    at_means = problem.sample_at(problem.space.means(design)[None], nominal)[:, 0] if nominal else ()
    indices = {one.event.name: _index(one, design, state.indices[one.event.name]) for one in state.priced}
    return Values(dict(zip(nominal, at_means)), dict(zip(rows, means)), dict(zip(rows, stds)), indices)


class _Program(Quantiles):
    """After the margins of `Quantiles`: the objective's in each case, and those of the indices over their floors."""

    def __init__(self, problem: Problem, goal: Goal, state: StatisticalState) -> None:
        assert problem.measures.statistical
        self._objective, self._state = problem.measures.statistical, state
        self._floors = {name: index - LONGEST_FALL for name, index in state.indices.items() if index > INDICES[0]}
        if not goal.may_fail:
            self._floors = {name: max(index - LONGEST_FALL, HELD_AT) for name, index in state.indices.items()}
        own = [problem.measures.objective.name] * len(self._objective.cases)
        super().__init__(problem, goal, state.targeted, [*own, *self._floors])
        self.keys = list(enumerate(self.keys))
        self.objective[: len(self.means)] = False  # the objective that is taken at the means is only a constant
        self._is_constant = np.array([problem.measures.is_objective(site.row) for site in self.means])

    def _own(self, values: Values) -> Array:
        return np.r_[
            self._objective.margins(values)[:, 0],
            [values.indices[name] - floor for name, floor in self._floors.items()],
        ]

    def sampled(self, x: Array) -> tuple[Array, Array]:
        (margins, tolerances), self._latest = super().sampled(x), values_at(self.problem, self._state, x)
        own = np.r_[np.zeros(len(self._objective.cases)), np.full(len(self._floors), NEARLY)]
        return np.r_[margins, self._own(self._latest)], np.r_[tolerances, own]

    def rises(self, x: Array, down: Array, up: Array) -> Array:
        """By the chain rule, since a probability bends far more over a step than its index does."""
        before, after = (values_at(self.problem, self._state, end) for end in (down, up))

        def nudged(share: float) -> Array:
            parts: Iterable[tuple[Any, ...]] = zip(self._latest, before, after)
            return self._own(Values(*({k: at[k] + share * (b[k] - a[k]) for k in at} for at, a, b in parts)))

        targeted = super().sampled(up)[0] - super().sampled(down)[0]
        return np.r_[targeted, (nudged(NUDGE) - nudged(-NUDGE)) / (2 * NUDGE)]

    def evaluate(self, x: Array) -> Evaluation:
        found = super().evaluate(x)
        return replace(found, margins=found.margins + np.pad(self._is_constant, (0, len(self.keys) - len(self.means))))

    def objective_hessians(self, x: Array, is_separable: bool) -> None:
        return None


def _within(index: float) -> float:
    return float(np.clip(index, *INDICES))


def drawn_at(
    draws: StatisticalDraws, problem: Problem, goal: Goal, design: Array, guesses: Mapping[str, float]
) -> StatisticalState:
    """The samples of an event that is priced must be drawn for its index, which they then tell."""
    priced = problem.measures.priced
    indices, samples = {name: _within(guesses[name]) for name in priced}, dict[str, Samples]()
    wanted = dict(indices)
    for _ in range(REDRAWS):
        indices |= wanted
        samples |= {one.event.name: one for one in draws.at(design, wanted)}
        found = {name: _within(_index(samples[name], design, indices[name])) for name in wanted}
        if not (wanted := {name: index for name, index in found.items() if abs(index - indices[name]) > OFF_INDEX}):
            break
    targeted = draws.at(design, {name: beta for name, beta in goal.betas.items() if name not in priced})
    return StatisticalState({}, targeted, list(samples.values()), indices, draws.moments(design), design, draws.key())


def prospects(problem: Problem, goal: Goal, state: StatisticalState, designs: Array) -> list[tuple[int, float]]:
    """Of each design, by samples that were drawn at another: the margins that it misses, and its cost."""
    program, found = _Program(problem, goal, state), []
    for design in designs:
        margins = program.evaluate(design).margins
        cost = float(np.nan_to_num(-program.objective_margin(margins), nan=np.inf))
        found.append((int(np.sum(~(margins[~program.objective] >= 0))), cost))
    return found


def _without_a_slope(state: StatisticalState, design: Array) -> list[str]:
    """The events whose margins take so few values that no sample shows which way is safer."""
    return [one.event.name for one in state.priced if len(np.unique(one.margins(design))) <= 2]


def on_statistics(draws: StatisticalDraws, problem: Problem, goal: Goal) -> Solution:
    """Its design points are first-order, and decide nothing."""

    def moved(state: StatisticalState, design: Array) -> float:
        return float((np.abs(design - state.drawn_at) / problem.space.scales(design)[: len(design)]).max())

    def is_stale(state: StatisticalState, design: Array, values: Values) -> bool:
        is_off = any(abs(_within(values.indices[name]) - index) > OFF_INDEX for name, index in state.indices.items())
        return is_off or moved(state, design) > STALE

    design, warm = np.clip(goal.start, goal.lower, goal.upper), goal.warm_state
    state = warm if isinstance(warm, StatisticalState) else None
    if not state or state.key != draws.key() or moved(state, design) > STALE:
        state = drawn_at(draws, problem, goal, design, state.indices if state else goal.betas)
    for cycle in range(MAX_CYCLES):
        program = _Program(problem, goal, state)
        optimum = optimise(program, design, goal.lower, goal.upper, state.curvatures, GAIN)
        design, objective = optimum.x, program.objective_margin(optimum.margins)
        values = values_at(problem, state, design)
        is_settled = not (np.isfinite(objective) and is_stale(state, design, values))
        goal.report(Iterate(design, objective, is_safe=is_settled and not optimum.trouble))
        if is_settled or cycle + 1 == MAX_CYCLES:
            break
        state = drawn_at(draws, problem, goal, design, values.indices)
    trouble, blocking = optimum.trouble, program.blocking(optimum)
    indices = {one.event.name: sampled_index(one, design) for one in state.targeted}
    if blocking and all(name in indices and indices[name] > goal.betas[name] - NEARLY for name in blocking):
        blocking, trouble = (), None
    if not trouble and moved(state, design) > ADRIFT:
        trouble = f"the cycles did not settle in {MAX_CYCLES}"
    if not trouble and (goal.lower < goal.upper).any() and (flat := _without_a_slope(state, design)):
        trouble = (
            f"the margin of {flat[0]} does not change with the random variables, as that of a flag does not. "
            'A flag is learnt by a classifier if its model has cost = "expensive"'
        )
    indices |= {name: float(np.clip(index, -FARTHEST, FARTHEST)) for name, index in values.indices.items()}
    reach = {name: pf_of(max(index, 0.0)) for name, index in indices.items() if name in state.indices}
    points = {row: tuple(some) for row, some in design_points(problem.with_targets(reach), design).items()}
    return Solution(design, objective, trouble, blocking, points, indices, state=replace(state, values=values))
