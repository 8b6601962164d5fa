"""A margin that drops without failing keeps the cheap estimator out, and is sampled for."""

import numpy as np
import pytest
from hazards import Hazard
from studies import Opaque
from support import assessed, tail

import rbdo_sim
from rbdo_sim.report.caveats import lead_grid
from rbdo_sim.verification.rivals import Judged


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


def test_a_step_is_found_whose_corners_lie_past_a_jump():
    result = verified(lambda b, c: 1.5 * (b + c > 3.2) + 12 * (b + c > 5.4), 3.3)
    step, jump = tail(3.2 / np.sqrt(2)), tail(5.4 / np.sqrt(2))
    check, pf = result.checks["c"], (1 - step) * tail(3.3) + (step - jump) * tail(1.8) + jump
    assert "step" in kinds(result) and 0 < check.low < pf < check.high < 5 * pf


def test_a_corner_between_the_planes_of_a_round_jump_is_no_step():
    hazard = Hazard("resultant", 3, seed=2, over=0.65, target=1e-2)
    result = rbdo_sim.verify(hazard.study(), seed=2, max_calls=1500)
    assert result.status == "verified" and kinds(result) == {"failure"}
    assert result.checks["c"].low < hazard.pf() < result.checks["c"].high


def boxed(extra, seen, variables, seed, **options):
    """With an interval variable z, and the result's exact plausibility of failure."""
    model = {"python": Opaque(lambda a, b, z, **_: {"g": float(seen - a + extra(b, z))}), "version": 1}
    study = assessed("", variables=variables, model=model, epistemic={"z": {"intervals": [[0, 1]]}})
    b, z = np.linspace(-7, 7, 2801), np.linspace(0, 1, 201)[:, None]
    pf = np.average(tail(seen + extra(b, z).min(axis=0)), weights=np.exp(-(b**2) / 2))
    return rbdo_sim.verify(study, seed=seed, **options), pf


@pytest.mark.parametrize(
    ("extra", "seen", "variables", "seed"),
    [
        pytest.param(lambda b, z: 0.25 * z - 1.1 * ((b > 1.9) & (z > 0.6)), 3.1, "abcd", 1, id="at the better end"),
        pytest.param(lambda b, z: 0.2 * z - 1.0 * (b + z > 2.7), 3.12, "abcd", 1, id="sooner at that end"),
        pytest.param(lambda b, z: 0.2 * z - 1.0 * ((b > 1.6) & (abs(z - 0.5) < 0.2)), 3.2, "ab", 4, id="in between"),
    ],
)
def test_a_step_that_needs_an_interval_variable_is_sampled_there(extra, seen, variables, seed):
    result, pf = boxed(extra, seen, variables, seed, max_calls=2500)
    check = result.checks["c"]
    assert pf > 1.25e-3 and "step" in kinds(result)
    assert check.verdict != "met" and check.low < pf < check.high


def test_a_smooth_model_with_an_interval_variable_has_no_step():
    result, pf = boxed(lambda b, z: 0.25 * z - 0.1 * b * z, 3.3, "abcd", 0)
    assert result.status == "verified" and pf < result.checks["c"].high
    assert not kinds(result) and result.calls.new < 130


def test_the_edge_of_a_step_is_sought_only_where_it_decides():
    asked = []

    def margins_at(some, z):
        asked.extend(some)
        return (rooms[some] + 0.4 * z[:, 0] - 1.0 * (z[:, 0] > 0.6))[None]

    rooms, usual = np.array([-0.1, 0.5, 0.7, 0.8, 2.5]), np.zeros((5, 1))
    found = Judged(margins_at, usual, rooms[None], np.ones(1)).at_rival(usual + 1, usual)
    assert (np.min(found, axis=0)[0] < 0).tolist() == [True, True, True, False, False]
    assert np.bincount(asked, minlength=5)[[0, 1, 4]].tolist() == [0, 1, 1]
