"""Plain Monte Carlo, in blocks, so that memory stays bounded and the result does not depend on the threads."""

import contextvars
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..arrays import Array
from .events import Events
from .intervals import EARLY, Bounds, Estimate, Measurement, StoppingRule, binomial_bounds, plain_samples_needed

BLOCK_NUMBERS = 2**17  # of a block's points, so that its arrays stay in the processor's cache
FEW_EVENTS = 12
FIRST_LOOK = 200_000
MOST_SAMPLES = 2_000_000_000


def expected_samples(rule: StoppingRule, pf: float) -> int:
    """Until the precision is reached, or the target is clearly met."""
    precise = plain_samples_needed(min(max(pf, rule.target / 2), 0.9), rule.precision, rule.risk)
    if pf >= rule.target or rule.to_precision:
        return precise
    tail, gap = -math.log(EARLY * rule.risk), rule.target - pf
    return min(precise, math.ceil(1.2 * tail / gap + 2 * tail * pf / gap**2))


def count_failures(events: Events, samples: int, seed: Sequence[int], parallel: bool) -> Array:
    """By event: how many samples fail, and how many runs do."""
    size = max(BLOCK_NUMBERS // max(events.dimension, len(events.rows) // 16), 4096) if parallel else 4096
    blocks = math.ceil(samples / size)

    def count(block: int) -> Array:
        rng = np.random.Generator(np.random.SFC64([*seed, block]))
        margins = events(rng.standard_normal((events.dimension, min(size, samples - block * size))).T)
        return np.array([[np.count_nonzero(row < 0), np.count_nonzero(np.isnan(row))] for row in margins])

    if not parallel or blocks == 1:
        return sum(map(count, range(blocks)), np.zeros((len(events.members), 2), int))
    threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool, context = ThreadPoolExecutor(threads), contextvars.copy_context()  # which says if a crash ends the study
    try:
        total = np.zeros((len(events.members), 2), int)
        for first in range(0, blocks, 512):  # so that the queue of blocks stays short
            some = range(first, min(first + 512, blocks))
            total += sum(pool.map(lambda block: context.copy().run(count, block), some))
        return total
    finally:
        pool.shutdown(cancel_futures=True)


def _estimate(failures: int, unknown: int, samples: int) -> Estimate:
    def bounds(risk: float) -> Bounds:
        low, known_high = binomial_bounds(failures, samples, risk)
        return Bounds(low, binomial_bounds(failures + unknown, samples, risk)[1], known_high)

    return Estimate(failures / samples, bounds, "mcs", samples, unknown, (failures + unknown, samples))


def sample_plainly(
    events: Events, rules: Sequence[StoppingRule], seed: Sequence[int], affordable: Callable[[], float], parallel: bool
) -> list[Measurement]:
    """Every sample serves every event, so a few go on until the last is done. Empty if nothing was affordable.

    Of many, each ends by its own rule, since to judge them all is then most of a sample's cost.
    """
    counts, samples, measured = np.zeros((len(rules), 2), int), 0, dict[int, Measurement]()
    pending = list(range(len(rules)))
    wanted = max(min(expected_samples(rule, 0.0), expected_samples(rule, 0.5)) for rule in rules)
    if parallel:  # samples are nearly free, and an estimate from a handful of failures would mislead
        wanted = max(wanted, *(min(expected_samples(s, s.target), FIRST_LOOK) for s in rules))
    for look in range(200):
        more = int(min(max(wanted - samples, 16), MOST_SAMPLES - samples, affordable()))
        if more < 1:
            break
        counts[pending] += count_failures(
            events.only(*(events.members[i] for i in pending)), more, [*seed, look], parallel
        )
        samples += more
        for i in pending:
            estimate = _estimate(int(counts[i, 0]), int(counts[i, 1]), samples)
            measured[i] = Measurement(estimate, (measured[i].rule if i in measured else rules[i]).after(estimate))
        shortfalls = {i: measured[i].rule.shortfall(measured[i].estimate) for i in pending}
        if max(shortfalls.values()) <= 1 or any(rule.clearly_missed(estimate) for estimate, rule in measured.values()):
            break
        wanted = math.ceil(samples * min(1.03 * max(shortfalls.values()) ** 2, 3.0))
        pending = [i for i in pending if shortfalls[i] > 1 or len(rules) <= FEW_EVENTS]
    return list(measured.values())
