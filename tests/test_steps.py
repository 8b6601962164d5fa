"""A margin that drops without failing keeps the cheap estimator out, and is sampled for."""

import numpy as np
import pytest
from studies import Opaque
from support import assessed, tail

import rbdo_sim
from rbdo_sim.report.caveats import lead_grid


def verified(drop, seen, seed=0):
    model = {"python": Opaque(lambda a, b, c, d, e, f: {"g": seen - a - drop(b, c)}), "version": 1}
    return rbdo_sim.verify(assessed("", variables="abcdef", model=model), seed=seed, max_calls=600)


def kinds(result):
    return {lead["kind"] for lead in result.details.get("leads", [])}


@pytest.mark.parametrize("seed", [0, 2])
def test_a_step_that_few_samples_reach_is_counted(seed):
    result = verified(lambda b, c: 1.1 * (min(b, c) > 0.9), 3.2, seed)
    check, pf = result.checks["c"], tail(3.2) + tail(0.9) ** 2 * (tail(2.1) - tail(3.2))
    assert pf > 1.2e-3 and check.verdict != "met" and check.low < pf < check.high
    assert "the margin drops suddenly" in [row[1] for row in lead_grid(result)[0].rows]


def test_a_design_with_room_for_a_step_is_verified():
    result = verified(lambda b, c: 0.8 * (min(b, c) > 1.4), 3.5)
    assert result.status == "verified" and kinds(result) == {"step"}
    assert result.checks["c"].details["estimator"] == "stratified"


def test_a_smooth_fall_is_no_step():
    result = verified(lambda b, c: 0.004 * np.maximum(b, 0) ** 2 * c**2, 3.6)
    assert result.status == "verified" and "step" not in kinds(result)
