"""The optimiser under every solver: a trust region over quadratic models, one for each margin.

SLSQP alone spends model calls on line searches, stops at a NaN, and cannot tell noise from progress. So it is given
only the models, whose curvatures are learnt from the gradients that the true margins cost anyway.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array
from .subproblem import Quadratics, best_step

GAIN_TOLERANCE = 1e-5  # of the objective: a hundredth of the accuracy promised
EXACT = 1e-8  # how closely a deterministic constraint is met, as a share of its change over the variables' scales
SHORTEST = 1e-6  # a step, as a share of the scales
MAX_ITERATIONS = 150


@dataclass(frozen=True)
class Sounding:
    """Margins at a point, and how far each may be off. Unless `settled`, asking again there gives better ones."""

    margins: Array
    tolerances: Array
    settled: bool = True


class Landscape(Protocol):
    """Margins to keep positive, except those with the row 0, whose least is to be raised."""

    rows: Sequence[int]
    keys: Sequence[Hashable]  # under which each margin's curvature is remembered

    def sound(self, x: Array) -> Sounding: ...

    def accept(self, x: Array) -> Array:
        """The Jacobian at the point last sounded, which becomes the current one."""

    def scales(self, x: Array) -> Array: ...

    def objective_hessian(self, x: Array) -> Array | None:
        """If it costs no run."""


@dataclass(frozen=True)
class Optimum:
    x: Array
    margins: Array
    trouble: str | None = None
    blocking: tuple[int, ...] = ()  # rows


def _learnt(hessian: Array, step: Array, change: Array) -> Array:
    """The symmetric rank-one update, or Powell's where that would be ill-conditioned."""
    miss, length = change - hessian @ step, step @ step
    if abs(miss @ step) > 0.1 * np.sqrt(length * (miss @ miss)):
        return hessian + np.outer(miss, miss) / (miss @ step)
    return np.asarray(
        hessian + (np.outer(miss, step) + np.outer(step, miss) - np.outer(step, step) * (miss @ step) / length) / length
    )


def optimise(
    land: Landscape,
    start: Array,
    lower: Array,
    upper: Array,
    curvatures: dict[Hashable, Array],
    tolerance: float = GAIN_TOLERANCE,
    radius: float = 0.5,
) -> Optimum:
    """`curvatures` is read and updated, so that a later search of a like landscape starts from them."""
    x, objective = np.clip(start, lower, upper), np.array(land.rows) == 0
    here = land.sound(x)
    jacobian = land.accept(x) if np.isfinite(here.margins).all() else None
    if jacobian is None or not np.isfinite(jacobian).all():
        return Optimum(x, here.margins, "the model fails at the start, or at a design point of it")
    hessians = np.array([curvatures.get(key, np.zeros((len(x), len(x)))) for key in land.keys])
    steepest, penalty, failures, moved = 0.0, 1.0, 0, True
    for _ in range(MAX_ITERATIONS):
        scales = land.scales(x)
        if moved and (exact := land.objective_hessian(x)) is not None:
            hessians[objective] = exact
        # Each constraint in units of distance, and the objective in units of its steepness.
        units = np.linalg.norm(jacobian * scales * (upper > lower), axis=1)
        steepest = max(steepest, units[objective].max())
        units[objective] = max(units[objective].max(), 0.01 * steepest)
        units = np.maximum(units, 1e-6 * np.abs(here.margins) * ~objective + 1e-200)
        base = here.margins[objective].min() * objective
        models = Quadratics(
            (here.margins - base) / units,
            jacobian * scales / units[:, None],
            hessians * np.outer(scales, scales) / units[:, None, None],
            objective,
        )
        step, price = best_step(
            models, np.maximum((lower - x) / scales, -radius), np.minimum((upper - x) / scales, radius)
        )
        length, violation, allowed = (
            np.abs(step).max(initial=0),
            models.violation(models.values),
            here.tolerances / units + EXACT,
        )
        gain, relief = models.level(models(step)), violation - models.violation(models(step))
        feasible = (models.values >= -allowed)[~objective].all()
        enough = tolerance * np.clip(np.abs(base / units).max(), 0.01, 1) + allowed[objective].max() / 4
        inside = length < 0.99 * radius or radius >= 0.5
        if radius < SHORTEST or (inside and (gain <= enough if feasible else relief <= 1e-3 * violation)):
            if here.settled:
                curvatures.update(zip(land.keys, hessians))
                worst = ~objective & (models.values < -np.maximum(allowed, violation / 2))
                blocking = tuple(dict.fromkeys(np.array(land.rows)[worst].tolist())) if not feasible else ()
                if failures and radius < 1e-3:
                    return Optimum(
                        x, here.margins, "the model fails just beyond this design, so the search cannot go on"
                    )
                return Optimum(x, here.margins, None if feasible else "no feasible design was found", blocking)
            ratio, radius = -1.0, max(radius, 1e-3)
        else:
            penalty = max(0.5 * penalty, 2 * price, 1.0, -2 * gain / relief if relief > 0 else 0)
            trial = np.clip(x + step * scales, lower, upper)
            there = land.sound(trial)
            found = (there.margins - base) / units
            # What lies within its tolerance is no violation, or noise would refuse good steps.
            eased = found + np.minimum(allowed, np.maximum(-found, 0)) * ~objective
            ratio = (models.level(found) + penalty * (violation - models.violation(eased))) / max(
                gain + penalty * relief, 1e-300
            )
            slopes = land.accept(trial) if ratio > 0.02 and np.isfinite(found).all() else None
            if slopes is not None and np.isfinite(slopes).all():
                if length > 1e-4:  # over a shorter step the change of a gradient is mostly its error
                    for i, change in enumerate((slopes - jacobian) * scales):
                        hessians[i] = _learnt(hessians[i] * np.outer(scales, scales), step, change) / np.outer(
                            scales, scales
                        )
                x, here, jacobian, moved, failures = trial, there, slopes, True, max(failures - 1, 0)
                radius = min(max(radius, 2 * length), 4.0) if ratio > 0.7 else radius if ratio > 0.25 else length / 2
                continue
            failed = slopes is not None or not np.isfinite(found).all()
            failures += 3 * failed
            if not failed and length > 1e-4 and here.settled:  # the miss tells the curvature along the step
                bend = 2 * (found - models(step)) * units / (step @ step) ** 2
                hessians += bend[:, None, None] * np.outer(step / scales, step / scales)
            radius = length * (0.4 if here.settled or failed else 0.8)
        moved = False
        if not here.settled:
            here = land.sound(x)
            jacobian = land.accept(x)
            if not np.isfinite(here.margins.sum() + jacobian.sum()):
                return Optimum(x, here.margins, "the model fails near a design point")
    return Optimum(x, here.margins, f"the optimiser did not converge in {MAX_ITERATIONS} iterations")
