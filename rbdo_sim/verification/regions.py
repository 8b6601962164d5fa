"""Where an event fails: the search for its regions that suits its kind, and a test of what that left out."""

from dataclasses import replace

import numpy as np

from ..arrays import Margins
from ..evaluation.record import follow_search
from ..probability.normal import FARTHEST, beta_of
from ..problem import Band, FailureEvent, Probability, Quantile, SystemProbability
from ..reliability.cut_sets import about_cut_sets, linearised
from ..reliability.multistart import with_searches
from ..reliability.sampling import CLUSTERS, SCOUTS, WIDE_SEARCH, Mixture, Regions, importance_density
from ..reliability.subset import subset_simulation
from ..reliability.unions import regions_of_each, stand_ins
from ..reliability.wide import covering_also, failures_anywhere
from .events import Events
from .shared_worst_case import SharedWorst
from .worst_case import WorstOf

MANY_ROWS = 50  # beyond which each gets `FEW_SCOUTS`
MOST_ROWS, PILOT = 128, 2_000  # beyond which they are not each searched, and the wide samples that compare them
FEW_SCOUTS = SCOUTS // 2
FAINT = 1e-3  # of the probability sought: less likely modes get no samples of their own
SAME_MOMENTS = 1.0  # in u: by how much two searches of one event may differ in their centres' mean and spread
CUT_SETS_SHARE = 3  # against one for the regions that subset simulation finds, which are only a few of them


def _row_margins(events: Events, event: FailureEvent) -> dict[int, Margins]:
    def margin(row: int) -> Margins:
        alone = replace(event, rows=(row,)) if isinstance(event, Quantile) else Probability("", (row,), 0.0)
        place = events.place.of_row(row) if isinstance(events.place, WorstOf | SharedWorst) else events.place
        return replace(events, place=place).margin_of(alone)

    return {row: margin(row) for row in event.rows}


def _has_cut_sets(event: FailureEvent) -> bool:
    return isinstance(event, SystemProbability) and not event.event.is_series


def _is_over_array(events: Events, event: FailureEvent) -> bool:
    return not events.over_arrays.isdisjoint(event.rows)


def _needs_each_row(events: Events, event: FailureEvent) -> bool:
    """Whether it has elements or cases, or more components than one simulation has clusters."""
    is_long_system = isinstance(event, SystemProbability) and len(event.rows) > CLUSTERS
    return len(event.rows) > 1 and (is_long_system or not events.parts.isdisjoint(event.rows))


def _as_a_whole(
    events: Events, event: FailureEvent, floor: float, rng: np.random.Generator, threshold: float
) -> Regions:
    density, subset = importance_density(events.margin_of(event), events.dimension, floor, rng, threshold)
    return Regions(density, subset.probability, subset.level <= threshold, {})


def _by_cut_sets(events: Events, event: SystemProbability, floor: float, rng: np.random.Generator) -> Regions:
    """A flat component has no unit, and gives the simulation only its sign: its value would hide all the others."""
    radius = max(beta_of(event.target) / np.sqrt(2), 1)  # of each of two components that just reach the target
    margins = _row_margins(events, event)
    components = [linearised(margins[row], events.dimension, radius, rng) for row in event.rows]
    units = {row: component.slope for row, component in zip(event.rows, components)}
    whole = _as_a_whole(events.in_new_units(units), event, floor, rng, 0.0)
    cut_sets = about_cut_sets(event.event, components, floor, rng)
    if not cut_sets:
        return whole._replace(units=units)
    density = Mixture.joined([whole.density, cut_sets.density], [1, CUT_SETS_SHARE])
    is_blind = not whole.fails and not all(units.values())
    return (cut_sets if is_blind else whole)._replace(density=density, units=units)


def _with_modes(found: Regions, events: Events, event: FailureEvent, floor: float) -> Regions:
    """With centres at the design points of the modes that the screen found, which no search need find again."""
    modes = [mode for mode in events.modes if not set(mode.rows).isdisjoint(event.rows)]
    chances = np.array([mode.probability(events.design) for mode in modes])
    if not chances.sum() > FAINT * floor:
        return found
    centres = np.zeros((len(modes), events.dimension))
    for centre, mode in zip(centres, modes):
        index, normal = mode.design_point(events.design)
        centre[: len(normal)] = normal * np.clip(index, -FARTHEST if isinstance(mode, Band) else 0, FARTHEST)
    shares = np.sqrt([found.probability, chances.sum()]) + np.sqrt(floor)
    density = Mixture.joined([found.density, Mixture.about(centres, np.sqrt(chances) + 1e-150)], shares.tolist())
    return found._replace(density=density, fails=found.fails or bool(chances.sum() >= floor))


def regions(
    events: Events,
    event: FailureEvent,
    floor: float,
    rng: np.random.Generator,
    threshold: float = 0.0,
    row_scouts: int = SCOUTS,
) -> Regions:
    """Those with a margin below `threshold`, widened until their probability is `floor`."""
    searched = events if _has_cut_sets(event) or not events.modes else replace(events, modes=())
    found = _with_modes(_searched(searched, event, floor, rng, threshold, row_scouts), events, event, floor)
    return found._replace(density=_as_recorded(found.density))


def _as_recorded(density: Mixture) -> Mixture:
    """Last digits decide the order of regions that are equally likely, and with it every sample."""
    parts = np.column_stack([density.widths, density.shares, density.centres])
    sketch = np.r_[density.shares @ density.centres, np.sqrt(density.shares @ density.centres**2)]
    if (found := follow_search("density", parts, sketch, SAME_MOMENTS)) is parts:
        return density
    parts = found.reshape(-1, parts.shape[1])
    return Mixture(parts[:, 2:].copy(), parts[:, 0].copy(), parts[:, 1].copy())


def _row_by_row(
    events: Events, event: FailureEvent, floor: float, rng: np.random.Generator, threshold: float, scouts: int
) -> Regions | None:
    """Of very many rows, one stands for those that follow it closely, as the neighbours in a mesh do."""
    margins, led = _row_margins(events, event), dict[int, tuple[int, float]]()
    if len(event.rows) > MOST_ROWS and not events.place:
        u = WIDE_SEARCH * rng.standard_normal((PILOT, events.dimension))
        table = events.row_margins(events.split(u)[0], event.rows, None)
        leaders, ratios = stand_ins(table - (events.threshold if isinstance(event, Quantile) else 0.0))
        led = {row: (event.rows[leader], ratio) for row, leader, ratio in zip(event.rows, leaders, ratios.tolist())}
        margins = {row: margins[row] for row, _ in led.values()}
    size = FEW_SCOUTS if len(event.rows) > MANY_ROWS else scouts
    found = regions_of_each(margins, events.dimension, size, floor, rng, threshold)
    if not (found and led):
        return found
    return found._replace(
        units={row: found.units[its] * ratio for row, (its, ratio) in led.items() if its in found.units}
    )


def _searched(
    events: Events,
    event: FailureEvent,
    floor: float,
    rng: np.random.Generator,
    threshold: float,
    row_scouts: int,
) -> Regions:
    """A margin over a random array may have a region for each element, so it is searched further."""
    if isinstance(event, SystemProbability) and _has_cut_sets(event):
        return _by_cut_sets(events, event, floor, rng)
    found = None
    if _needs_each_row(events, event):
        found = _row_by_row(events, event, floor, rng, threshold, row_scouts)
    found = found or _as_a_whole(events, event, floor, rng, threshold)
    if not _is_over_array(events, event):
        return found
    return with_searches(found, events.in_new_units(found.units).margin_of(event), floor, rng, threshold)


def typical_weight(
    events: Events, event: FailureEvent, found: Regions, density: Mixture, floor: float, rng: np.random.Generator
) -> float:
    """Of a failure that is drawn from a density. It is large if that leaves regions out, before any is drawn.

    The samples that a density was fitted to cannot show that, so it takes a simulation of its own. Zero for a kind of
    event whose regions are few, or were each sought.
    """
    if not (_has_cut_sets(event) or _is_over_array(events, event)):
        return 0.0
    margin = events.in_new_units(found.units).margin_of(event)
    subset = subset_simulation(margin, events.dimension, SCOUTS, rng, 0.0, floor)
    points = subset.points if subset.probability else failures_anywhere(margin, events.dimension, rng)  # on a plateau
    return float(density.weights(points).mean()) if len(points) else 0.0


def widely(
    found: Regions, events: Events, event: FailureEvent, floor: float, rng: np.random.Generator
) -> tuple[Regions, float]:
    """With the regions that only wide samples find, and the typical weight of a failure among those samples."""
    failures = failures_anywhere(events.margin_of(event), events.dimension, rng)
    found = found._replace(density=covering_also(found.density, max(found.probability, floor), failures, rng))
    return found, float(found.density.weights(failures).mean()) if len(failures) else 0.0


def density_for_truth(
    events: Events, event: FailureEvent, floor: float, rng: np.random.Generator
) -> tuple[Regions, float]:
    """Of a model that is cheap to search: all its regions, and a typical weight."""
    found, weight = widely(regions(events, event, floor, rng), events, event, floor, rng)
    return found, max(weight, typical_weight(events, event, found, found.density, floor, rng))
