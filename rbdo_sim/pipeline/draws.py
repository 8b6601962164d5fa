"""The weighted samples, of a surrogate or of a cheap model, whose quantiles a design is solved on."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..probability.normal import pf_of
from ..problem import Quantile
from ..reliability.sampling import Mixture, weighted_quantile
from ..solvers import Solver, sampling_solver, statistical_solver
from ..solvers.quantile import Draws, Samples
from ..solvers.statistical import StatisticalDraws
from ..verification.events import Events
from ..verification.regions import regions, widely
from .context import Context
from .guides import sampled_events
from .terms import moments_near

SAMPLES, CHEAP_SAMPLES = 8_000, 60_000  # for each check: they give its probability to about 3 %, and to 1 %
THINNING, MOST_NUMBERS = 10, 10_000_000  # times as many are drawn, of no more coordinates in all
LOW = 2.5  # times the aim: the probability of the margins that may decide the quantile


def each_alone(context: Context, design: Array) -> list[Events]:
    """Crashes whose meaning is unknown move no design."""
    groups = (replace(events, unknown_is_safe=True) for events in sampled_events(context, design))
    return [events.only(event) for events in groups for event in events.members]


def _samples(context: Context, design: Array, betas: Mapping[str, float]) -> list[Samples]:
    """Of the events that have these indices."""
    found = []
    for alone in (one for one in (each_alone(context, design) if betas else ()) if one.members[0].name in betas):
        (event,), rng = alone.members, np.random.default_rng([context.options.seed, 11])
        aim = pf_of(betas[event.name])
        if event.name in context.measures.priced:
            aim = min(aim, 1 / (LOW + 0.5))  # the samples of a likelier failure lie all about the origin
        located = regions(alone, event, aim, rng, -np.inf)
        if not isinstance(event, Quantile):
            located, _ = widely(located, alone, event, aim, rng)
        count = SAMPLES if event in context.verifier.paid else CHEAP_SAMPLES
        u, weights = thinned(alone, located.density, aim, count, rng)
        found.append(Samples(event, functools.partial(_margins, alone, u), weights))
    return found


def thinned(events: Events, density: Mixture, aim: float, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Points and weights. Half are kept for their low margins, since a narrow region holds few of a density's."""
    drawn = min(THINNING * count, max(MOST_NUMBERS // events.dimension, count))
    u, weights, _ = density.draw(drawn, rng)
    margins, weights = events(u)[0], weights / drawn
    low = weights * (margins <= weighted_quantile(margins, weights, LOW * aim))
    chances = np.minimum(count / 2 * (low / low.sum() + 1 / drawn), 1)
    is_kept = np.diff(np.floor(np.cumsum(chances)), prepend=0) > 0
    return u[is_kept], (weights / chances)[is_kept]


def _margins(events: Events, u: Array, design: Array) -> Array:
    return np.asarray(events.at(design)(u)[0])


def _key(context: Context) -> tuple[int, ...]:
    return context.learner.runs if context.learner else 0, len(context.screen.modes)


def statistical_draws(context: Context) -> StatisticalDraws:
    at, moments = functools.partial(_samples, context), functools.partial(moments_near, context)
    return StatisticalDraws(at, moments, functools.partial(_key, context))


def solver_on_samples(context: Context) -> Solver:
    if context.measures.statistical:
        return statistical_solver(context.definition, statistical_draws(context))
    draws = Draws(lambda design, goal: _samples(context, design, goal.betas), functools.partial(_key, context))
    return sampling_solver(context.definition, draws)
