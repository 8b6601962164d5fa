"""The checks of a design on whatever stands in for the true models, and the runs that sharpen it."""

from dataclasses import replace

from ..arrays import Array
from ..problem import FailureEvent, rows_of
from ..verification import survey
from ..verification.events import Events
from ..verification.noise import Noisiness
from ..verification.planes import Planes
from ..verification.verifier import Group
from .context import Context


def groups_of(
    context: Context, design: Array, threshold: float, planes: Planes | None, to_verify: bool = False
) -> list[Group]:
    """With the modes that a design is made against, or `to_verify` it with all."""
    modes = context.screen.modes if to_verify else context.screen.steering()
    surrogate = context.learner.smooth if context.learner else planes
    screen = context.screen
    groups = context.verifier.groups(design, threshold, surrogate, modes, screen.noise, screen.steps, screen.rivals)
    if not (context.learner and context.learner.resonant):
        return groups
    near = context.learner.near_a_pole
    return [replace(group, surrogate=replace(group.surrogate, near_a_pole=near)) for group in groups]


def sampled_events(context: Context, design: Array) -> list[Events]:
    """With every mode whose meaning is known, and with the models' own noise in further coordinates."""
    groups, noisy = groups_of(context, design, 0.0, None, to_verify=True), context.noisy(design)
    return [
        replace(group.surrogate.with_known_modes(), sampler=noisy, noises=noisy.dimension)
        if noisy and not group.direct
        else group.surrogate.with_known_modes()
        for group in groups
    ]


def noisiness(context: Context, design: Array) -> dict[FailureEvent, Noisiness]:
    """Of each check. The screen is told what the surrogate's runs show of the noise."""
    if context.verifier.paid and (noisy := context.noisy(design)):
        context.screen.know_noise(noisy.stds(design, rows_of(context.verifier.paid)))
    guides = (group.surrogate for group in groups_of(context, design, 0.0, None))
    return {
        event: Noisiness.of(guide, event, context.verifier.only_counts) for guide in guides for event in guide.members
    }


def sharpen(context: Context, design: Array, threshold: float) -> None:
    """Run the model where the surrogate would misjudge samples."""
    verifier = context.verifier
    if context.learner and verifier.paid:
        surrogates = [group.surrogate for group in groups_of(context, design, threshold, None) if not group.direct]
        with context.screen.tolerant_of_far_crashes():
            precision = verifier.precisions[verifier.paid[0].name]
            survey.sharpen(context.learner, surrogates, precision, context.screening_rng, context.options.batch)
        context.screen.look_into_fit(context.learner, design, threshold)
