"""`sensitivity`: the figures are right, their intervals hold the truth, and what is not sure says so."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from sensitivities import MODELS
from support import BAR, NORMAL, cli, executed, scripted, write

import rbdo_sim
from rbdo_sim import Study, StudyError


def study(variables="ab", cost="cheap", more=None, **formulas):
    given = {"random": dict.fromkeys(variables, NORMAL), "model": {"formulas": formulas, "cost": cost}}
    return Study(**given | (more or {}))


def figures(given, name="y", **options):
    return rbdo_sim.sensitivity(given, **options).details["responses"][name]


def assert_holds(entry, **truths):
    """Each truth, or each of a table of them, lies in its interval. One and a half times it, for there are many."""
    for key, truth in truths.items():
        for name, value in truth.items() if isinstance(truth, dict) else [(None, truth)]:
            found, (low, high) = (entry[k] if name is None else entry[k][name] for k in (key, f"{key}_interval"))
            assert abs(found - value) <= 1.5 * max(found - low, high - found) + 1e-9, (key, name, found, low, high)
            assert high - low < 0.25 * (1 if key.startswith("sobol") else entry["std"])


ISHIGAMI = {
    "mean": 3.5,
    "std": 3.72083,
    "sobol_first": {"a": 0.31391, "b": 0.44241, "c": 0},
    "sobol_total": {"a": 0.55759, "b": 0.44241, "c": 0.24368},
}


@pytest.mark.parametrize("cost", ["cheap", "expensive"])
def test_ishigami(cost):
    result = rbdo_sim.sensitivity(MODELS["ishigami"].study(cost), seed=1)
    assert result.status == "analyzed" and (cost == "cheap" or result.calls.new <= 250)
    assert_holds(result.details["responses"]["y"], **ISHIGAMI)


def test_a_kink_far_out_in_one_tail_is_not_overlooked():
    result = rbdo_sim.sensitivity(study("abc", "expensive", y="a + b + 20 * max(c - 2.8, 0)"), max_calls=32)
    assert result.status == "unverified"


def test_a_simulator_is_run_seldom_and_never_twice_whatever_the_jobs():
    path = scripted()
    first = json.loads(cli("sensitivity", path, "--design", "a=4", "--json", "--jobs", 2).stdout)
    assert first["status"] == "analyzed" and executed(path) == first["calls"]["new"] == 32
    assert_holds(first["details"]["responses"]["h"], mean=9, sobol_first={"a": 0.5}, quantiles={"0.95": 9.6979})
    assert_holds(first["details"]["margins"]["c"], mean=16.09 * 5 / 20 - 1)
    second = rbdo_sim.sensitivity(path, {"a": 4})
    assert executed(path) == 32 and second.to_dict()["details"] == first["details"]
    assert "Sobol indices of h" in (path.parent / "results/study/sensitivity/report.html").read_text()
    assert {"histograms", "sobol"} <= rbdo_sim.figures(second).keys()


def test_earlier_runs_count_unless_it_starts_cold():
    bar = Study(**BAR | {"model": BAR["model"] | {"cost": "expensive"}})
    rbdo_sim.verify(bar)
    warm, cold = rbdo_sim.sensitivity(bar), rbdo_sim.sensitivity(bar, cold=True)
    assert (
        warm.calls.reused and warm.calls.verification == 24 and (cold.calls.reused, cold.calls.verification) == (0, 32)
    )
    assert_holds(warm.details["responses"]["stress"], mean=100 / 3, std=10 / 3)


def test_a_poor_surrogate_gives_no_indices_and_a_larger_budget_repeats_no_run():
    wavy = study(cost="expensive", y="sin(9 * a) * cos(7 * b)")
    result = rbdo_sim.sensitivity(wavy, max_calls=30)
    y = result.details["responses"]["y"]
    assert (result.status, result.exit_status, result.calls.new) == ("unverified", 3, 30)
    assert "unexplained" in result.reason and "budget of 30" in result.reason
    assert not y["sure"] and y["sobol_first"] is y["quantiles"] is None and y["std"] == pytest.approx(0.5, abs=0.2)
    assert rbdo_sim.sensitivity(wavy, max_calls=40).calls.new <= 10
    assert "not sure" in rbdo_sim.write_html(result, "out").read_text()


@pytest.mark.parametrize(("cost", "budget"), [("cheap", 100), ("cheap", 1000), ("expensive", 3), ("expensive", 10)])
def test_a_small_budget_is_kept_and_named(cost, budget):
    result = rbdo_sim.sensitivity(study(cost=cost, y="a * b"), max_calls=budget)
    assert result.status == "unverified" and "--max-calls" in result.reason and result.calls.new <= budget


def test_correlated_variables_have_their_own_indices_and_a_group():
    tied = study("abc", more={"correlation": [{"between": ["a", "b"], "rho": 0.5}]}, y="a + b + c")
    result = rbdo_sim.sensitivity(tied)
    y = result.details["responses"]["y"]
    assert_holds(y, std=2, sobol_first={"a": 9 / 16, "c": 1 / 4}, sobol_total={"a": 3 / 16, "c": 1 / 4})
    assert_holds(y["groups"], sobol_first={"a + b": 3 / 4}, sobol_total={"a + b": 3 / 4})
    assert "a, b are correlated" in rbdo_sim.write_html(result, "out").read_text()


def test_arrays_cases_scattering_designs_and_responses_that_nothing_uses():
    given = {
        "design": {"d": {"bounds": [1, 9], "dist": "normal", "std": 1}},
        "random": {"A": NORMAL | {"size": 2}, "long": NORMAL | {"size": 64}, "p": NORMAL, "idle": NORMAL},
        "cases": {"hot": {"k": 2}, "cold": {"k": 1}},
        "model": {"formulas": {"s": "k * A + d", "spare": "p + 8 * mean(long)", "fixed": "3"}},
        "limit_states": {"c": {"safe": "s[0] <= 30", "pf": 0.01}},
    }
    result = rbdo_sim.sensitivity(Study(**given), {"d": 2}, precision=0.04)
    found = result.details["responses"]
    assert_holds(found["s[1] in hot"], mean=2, sobol_first={"A[0]": 0, "A[1]": 0.8, "d": 0.2, "idle": 0})
    assert_holds(found["s[0] in cold"]["groups"], sobol_total={"A": 0.5})
    assert_holds(found["spare in hot"], sobol_total={"long": 0.5, "p": 0.5})
    assert (found["fixed in hot"]["std"], found["fixed in hot"]["sobol_total"]["p"]) == (0, 0)
    assert_holds(result.details["margins"]["c"], mean=28 - 1 / math.sqrt(2 * math.pi))
    assert [warning.split()[0] for warning in result.warnings] == ["idle"]


def test_each_model_of_a_chain_is_run_only_as_long_as_it_is_needed():
    models = {
        "easy": {"formulas": {"e": "a + b"}, "cost": "expensive"},
        "hard": {"formulas": {"f": "sin(5 * a)"}, "cost": "expensive"},
        "after": {"formulas": {"y": "2 * f + b"}, "cost": "expensive"},
    }
    result = rbdo_sim.sensitivity(
        Study(random=dict.fromkeys("ab", NORMAL), models=models), max_calls=200, precision=0.08
    )
    assert result.calls.by_model["easy"].new == 32 < result.calls.by_model["hard"].new and not result.warnings
    assert_holds(result.details["responses"]["y"], std=math.sqrt(3), sobol_first={"a": 2 / 3, "b": 1 / 3})


def test_an_interval_variable_is_spread_evenly_with_a_warning():
    z = {"intervals": [[0, 2], [2, 6]], "masses": [1 / 3, 2 / 3]}
    result = rbdo_sim.sensitivity(study("a", more={"epistemic": {"z": z}}, y="a + z"))
    assert_holds(result.details["responses"]["y"], mean=3, sobol_first={"z": 0.75})
    assert "spread evenly" in result.warnings[0]


def test_a_count_is_run_once_at_each_value():
    counted = Study(random={"n": {"dist": "poisson", "mean": 2}}, model={"formulas": {"y": "n^2"}, "cost": "expensive"})
    result = rbdo_sim.sensitivity(counted)
    assert result.status == "analyzed" and result.calls.new < 12
    assert_holds(result.details["responses"]["y"], mean=6, std=math.sqrt(58))


def noisy(a, seed):
    return {"y": a + np.random.default_rng(seed).normal()}


def test_a_seed_gets_the_share_of_the_noise():
    y = figures(Study(random={"a": NORMAL}, model={"python": noisy, "seed": "seed"}), precision=0.15)
    assert y["sure"]
    assert_holds(y, sobol_first={"a": 0.5, "seed": 0.5})


def collapsing(a, b):
    if a > 1.6:
        raise RuntimeError("it buckled")
    return a + 2 * b


def test_crashes_are_left_out_and_the_figures_are_not_sure():
    result = rbdo_sim.sensitivity(Study(random=dict.fromkeys("ab", NORMAL), model=collapsing))
    y = result.details["responses"]["value"]
    assert result.status == "unverified" and "it fails" in result.reason and "it buckled" in result.warnings[-1]
    assert y["failed_share"] == pytest.approx(0.055, abs=0.04) and y["mean"] == pytest.approx(-0.117, abs=0.08)


def test_one_response_that_is_no_number_or_has_no_variance_spoils_no_other():
    result = rbdo_sim.sensitivity(study(root="sqrt(a)", ratio="a / b", y="a + b"), max_calls=100_000)
    root, ratio, y = (result.details["responses"][name] for name in ("root", "ratio", "y"))
    assert result.status == "unverified" and y["sure"] and not root["sure"] and not ratio["sure"]
    assert root["failed_share"] == pytest.approx(0.5, abs=0.01) and root["sobol_first"] is None
    assert ratio["std"] is None and ratio["quantiles"]["0.75"] == pytest.approx(1, abs=0.02)
    assert sum(y["histogram"]["shares"]) == pytest.approx(1, abs=0.003)
    assert "could not be drawn" not in rbdo_sim.write_html(result, "out").read_text()


def test_the_precision_of_a_probability_is_not_taken_for_that_of_an_index():
    path = write(BAR | {"options": {"precision": 0.3}})
    result = rbdo_sim.sensitivity(path)
    assert result.details["precision"] == 0.03 and result.problem["repeat"] == "rbdo-sim sensitivity study.toml"
    assert rbdo_sim.sensitivity(path, precision=0.3).problem["repeat"].endswith("--precision 0.3")


def test_a_study_without_scatter_is_refused():
    with pytest.raises(StudyError, match="is uncertain"):
        rbdo_sim.sensitivity(Study(design={"d": {"bounds": [1, 2]}}, model={"formulas": {"y": "d"}}))
    assert not Path("rbdo-cache.db").exists()


def test_a_kink_that_takes_several_variables_at_once_is_not_overlooked():
    found = figures(study("abcd", "expensive", y="a + b + c + d + 20 * max(a - b + c - d - 4, 0)"), max_calls=56)
    assert not found["sure"]


def test_an_earlier_run_that_refutes_the_fit_counts_against_it():
    def model(a, b):
        return {"y": a + b + 50 * (abs(a - 0.7) + abs(b) < 0.02)}

    given = {"model": model, "design": {"a": {"bounds": [-1, 1], "start": 0.7, "dist": "normal", "std": 1}}}
    given |= {"random": {"b": NORMAL}}
    assert figures(Study(**given), design={"a": 0}, max_calls=40)["sure"]
    rbdo_sim.check(Study(**given))
    assert not figures(Study(**given), design={"a": 0}, max_calls=40, seed=1)["sure"]


def test_a_count_that_no_sample_would_change_is_stepped():
    random = {"k": {"dist": "binomial", "n": 1, "p": 0.0005}, "a": NORMAL}
    assert figures(study("", "expensive", {"random": random}, y="30 * k + a"))["sobol_total"]["k"] > 0.25


def test_an_input_without_a_variance_leaves_only_quantiles():
    found = figures(study("", more={"random": {"a": {"dist": "normal", "data": [1, 2, 4]}}}, y="a"), max_calls=100_000)
    assert not found["sure"] and found["std"] is None and found["quantiles"]["0.5"] == pytest.approx(7 / 3, rel=0.01)
