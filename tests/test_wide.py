"""Studies of many limit states, elements or random variables."""

import numpy as np
import pytest
from scipy import stats
from structures import gumbel, many_elements, many_limit_states, many_random_variables, normal
from studies import fresh

import rbdo_sim
from rbdo_sim.reliability.unions import stand_ins


def test_of_many_limit_states_each_is_met_and_the_far_ones_end_early():
    given = many_limit_states(60, sizes=3)
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**given), precision=0.1)
    rng, count = np.random.default_rng(1), 500_000
    values = {"P": rng.normal(1, 0.1, count), "Q": gumbel(1, 0.2).rvs(count, rng), **result.design}
    strengths = rng.normal(1, 0.05, count)
    exact = [np.mean(eval(text, values) > strengths) for text in given["model"]["formulas"].values()]
    assert result.status == "verified" and 0.7e-3 < max(exact) < 1e-3
    assert [check.pf for check in result.checks.values()] == pytest.approx(exact, abs=2e-4)
    assert len({check.samples for check in result.checks.values()}) > 1


def test_many_random_variables_are_still_sampled_plainly_and_corrected_at_once():
    given = many_random_variables(200)
    given["limit_states"]["c"]["pf"] = 0.02
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**given))
    weights, room = (1 + np.arange(200) / 200).round(3) / 200, result.design["b"] * result.design["h"] ** 2
    assert 0.018 < stats.norm.sf(room, weights.sum(), 0.3 * np.linalg.norm(weights)) < 0.02
    assert result.status == "verified" and result.checks["c"].sampling == "mcs"
    assert sum(step["phase"] == "correct" for step in result.history) <= 2


def test_a_formula_that_is_not_a_number_spoils_only_its_own_check():
    formulas = {f"g{i}": f"{3 + i} - a" for i in range(50)} | {"g0": "sqrt(a + 1)"}
    states = {f"c{i}": {"safe": f"g{i} >= 0", "pf": 0.01} for i in range(50)}
    study = rbdo_sim.Study(random={"a": normal(0, 1)}, model={"formulas": formulas}, limit_states=states)
    checks = fresh(rbdo_sim.verify, study).checks
    assert [check.verdict for check in checks.values()] == ["undecided"] + ["met"] * 49


def test_a_row_is_stood_for_only_by_one_that_is_no_safer_and_alike_in_the_tails():
    a, b = 2.5 * np.random.default_rng(0).standard_normal((2, 2000))
    margins = np.array([8 - 2 * a, 3 - a, 3 - b, np.minimum(4 - a, 20 * (6 - b)), 1 + 0 * a])
    leaders, ratios = stand_ins(margins)
    assert leaders.tolist() == [1, 1, 2, 3, 4] and ratios == pytest.approx([2, 1, 1, 1, 1])


def test_a_rare_failure_of_hundreds_of_elements_counts_each_region():
    turns = np.r_[np.linspace(0, 0.02, 100), np.linspace(np.pi, np.pi + 0.02, 100)]
    study = rbdo_sim.Study(
        random={"a": normal(0, 1), "b": normal(0, 1)},
        constants={"turn": turns.tolist()},
        model={"formulas": {"g": "5 - a * cos(turn) - b * sin(turn)"}},
        limit_states={"c": {"safe": "g >= 0", "pf": 5e-7}},
    )
    check = fresh(rbdo_sim.verify, study, precision=0.05).checks["c"]
    exact = 2 * (stats.norm.sf(5) + 0.02 / (2 * np.pi) * np.exp(-12.5))
    assert check.verdict == "missed" and check.pf == pytest.approx(exact, rel=0.07)


def summed(formula, P):
    return rbdo_sim.Study(
        design={"A": {"bounds": [50, 900]}},
        random={"P": P},
        constants={"w": [1, 0.5]},
        model={"formulas": {"energy": formula}},
        objective={"minimize": "A"},
        limit_states={"c": {"safe": "energy <= 1", "pf": 0.1}},
    )


def test_a_sum_of_many_squares_is_designed_for_beyond_an_index_of_eight():
    result = fresh(rbdo_sim.run, summed("w * sum(P^2) / A", normal(0, 1, size=75)), precision=0.1)
    assert result.status == "verified" and 0.07 < stats.chi2.sf(result.design["A"], 75) < 0.1


def test_a_budget_that_ends_the_correction_leaves_its_latest_design_and_not_its_cheapest():
    study = summed("sum(P) / A", {"dist": "exponential", "mean": 1, "size": 75})
    whole = fresh(rbdo_sim.run, study, precision=0.1, pause=True)
    last = [step for step in whole.history if step["phase"] == "correct"][-1]
    spent = fresh(rbdo_sim.run, study, precision=0.1, max_calls=last["calls"] + 1000)
    assert "budget" in spent.reason and spent.design == last["design"]


def test_formulas_give_the_same_whether_or_not_the_points_share_a_design():
    model = rbdo_sim.Study(**many_elements(5))._define().models[0].adapter
    rng = np.random.default_rng(0)
    columns = {"d": np.tile([1.0, 2, 3, 4], (100, 1)), "P": rng.random(100), "Q": np.ones(100)}
    shared = model.evaluate(columns, ("u",))["u"]
    columns["d"][50] = 5
    mixed = model.evaluate(columns, ("u",))["u"]
    assert np.delete(mixed, 50, axis=0) == pytest.approx(np.delete(shared, 50, axis=0), rel=1e-14)
    assert mixed[50] == pytest.approx(columns["P"][50] * (1 - np.arange(5) / 5) / 25)
