"""Where design points lie, and the partial factors that they imply."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtri
from support import BAR, LOAD, PLAIN, cli, tail, write

import rbdo_sim

K = ndtri(0.95)


def normal(mean, std, p=None, **more):
    return {"dist": "normal", "mean": mean, "std": std} | ({"characteristic": p} if p else {}) | more


def study(margin, random, **more):
    states = {"c": {"safe": "g >= 0", "beta": 3}}
    return rbdo_sim.Study(**{"random": random, "model": {"formulas": {"g": margin}}, "limit_states": states} | more)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("command", ["analyze", "verify"])
def test_the_textbook_factors_whatever_the_sign_of_the_load(command, sign):
    random = {"R": normal(250, 30, 0.05), "S": normal(100 * sign, 40, 0.5 + 0.45 * sign)}
    result = getattr(rbdo_sim, command)(study(f"R - {sign} * S", random), precision=0.5)
    expected = {"R": (250 - 30 * K) / (250 - 0.6 * 3 * 30), "S": (100 + 0.8 * 3 * 40) / (100 + 40 * K)}
    assert result.details["partial_factors"] == {"c": pytest.approx(expected, rel=1e-3)}
    point = result.details["points"]["c"]
    assert point["roles"] == {"R": "resistance", "S": "load"}
    assert (point["state"], point["distance"]) == ("limit", pytest.approx(3, abs=1e-3))


def test_a_weight_is_a_load_in_one_limit_state_and_a_resistance_in_another():
    states = {"crushing": {"safe": "g <= 130", "beta": 3}, "uplift": {"safe": "g >= 70", "beta": 3}}
    found = rbdo_sim.analyze(study("W", {"W": normal(100, 10, 0.5)}, limit_states=states)).details["partial_factors"]
    assert found == {"crushing": {"W": pytest.approx(1.3)}, "uplift": {"W": pytest.approx(1 / 0.7)}}


def test_a_weak_load_that_follows_the_resistance_down_is_still_a_load():
    random = {"R": normal(200, 30, 0.05), "S": normal(100, 5, 0.95), "idle": normal(50, 5, 0.95)}
    correlation = [{"between": ["R", "S", "idle"], "rho": 0.8}]
    result = rbdo_sim.analyze(study("R - S + 0 * idle", random, correlation=correlation))
    value = result.design_points["c"]["S"]
    assert value < 100 and result.details["points"]["c"]["roles"] == {"R": "resistance", "S": "load"}
    assert result.details["partial_factors"]["c"]["S"] == pytest.approx(value / (100 + 5 * K))


def test_perfectly_correlated_variables_have_no_factor():
    random = {"R": normal(200, 30, 0.05), "S": normal(100, 5, 0.95), "T": normal(10, 5, 0.95)}
    result = rbdo_sim.analyze(study("R - S - T", random, correlation=[{"between": ["R", "S"], "rho": 1}]))
    assert list(result.details["partial_factors"]["c"]) == ["T"]


def test_no_factor_for_a_characteristic_value_of_zero_or_of_the_other_sign():
    random = {"a": normal(0, 1, 0.5), "b": normal(0, 1, 0.05), "d": normal(0, 1, 0.95)}
    assert list(rbdo_sim.analyze(study("5 - a - b - d", random)).details["partial_factors"]["c"]) == ["d"]


def test_only_the_governing_element_of_an_array_has_a_factor():
    result = rbdo_sim.analyze(study("130 - S", {"S": normal([80, 100, 90], 10, 0.95, size=3)}), out="out")
    assert result.details["partial_factors"] == {"c": {"S[1]": pytest.approx(130 / (100 + 10 * K))}}
    assert "c, element 1" in Path("out/report.html").read_text()


def test_after_run_a_limit_state_with_room_has_its_point_at_the_target_and_says_so():
    states = BAR["limit_states"] | {"far": {"safe": "stress <= 5000", "beta": 3}}
    given = BAR | {"random": {"load": LOAD | {"characteristic": 0.95}}, "limit_states": states}
    result = rbdo_sim.run(rbdo_sim.Study(**given), out="out", **PLAIN)
    points, factors = result.details["points"], result.details["partial_factors"]
    assert (points["c"]["state"], tail(points["c"]["distance"])) == ("limit", pytest.approx(0.01))
    assert (points["far"]["state"], points["far"]["distance"]) == ("safe", pytest.approx(3))
    assert factors["far"]["load"] == pytest.approx(130 / (100 + 10 * K))
    assert "at index 3.00. It is still safe" in Path("out/report.html").read_text()


def test_a_limit_state_that_is_also_a_component_has_its_point_on_the_limit():
    states = BAR["limit_states"] | {"d": {"safe": "load <= 140"}}
    given = BAR | {"limit_states": states, "systems": {"both": {"fails": "c and d", "beta": 3}}}
    point = rbdo_sim.run(rbdo_sim.Study(**given), **PLAIN).details["points"]["c"]
    assert (point["state"], tail(point["distance"])) == ("limit", pytest.approx(0.01, rel=0.01))


def test_the_terminal_gives_the_factors():
    path = write(BAR | {"random": {"load": LOAD | {"characteristic": 0.5}}})
    assert "load = 150 (100%, factor 1.500)" in cli("analyze", path).stdout


def test_after_verify_a_search_stops_past_the_target():
    result = rbdo_sim.verify(study("170 - S", {"S": normal(100, 10, 0.95)}), precision=0.5)
    point = result.details["points"]["c"]
    assert (point["state"], point["distance"]) == ("safe", pytest.approx(4.5))
    assert result.design_points["c"]["S"] == pytest.approx(145)


def test_a_design_variable_has_its_characteristic_value_at_the_design():
    design = {"t": {"bounds": [1, 100], "dist": "normal", "cov": 0.1, "characteristic": 0.05}}
    result = rbdo_sim.analyze(study("t - 7", {}, design=design), {"t": 10})
    assert np.isclose(result.details["partial_factors"]["c"]["t"], (10 - K) / 7)
