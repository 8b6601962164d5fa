"""Objectives with statistics in them, against their closed forms."""

from pathlib import Path

import numpy as np
import objectives
import pytest
from support import BAR, LOAD, NORMAL, assessed, tail

import rbdo_sim
from rbdo_sim.verification.moments import Moments

UNTARGETED = {"limit_states": {"c": {"safe": "stress <= 50"}}}
DEAR = {"model": BAR["model"] | {"cost": "expensive"}}


def study(objective, **more):
    return rbdo_sim.Study(**BAR | UNTARGETED | {"objective": {"minimize": objective}} | more)


def moments(objective, **more):
    return study(objective, **{"limit_states": {}} | more)


def holds(result, exact):
    found = result.details["measured_objective"]
    return result.status == "verified" and found["low"] <= exact <= found["high"] and result.objective == found["value"]


@pytest.mark.parametrize("name", ["tie from an unsafe start", "two valleys", "on target with least scatter"])
def test_the_best_design_is_found_and_measured(name):
    question = objectives.QUESTIONS[name]
    result, exact = objectives.solved(question, "expensive", 0)
    assert holds(result, exact) and result.calls.new < 200
    assert exact == pytest.approx(objectives.best(question), rel=2e-3)
    assert all(check.target is None and check.verdict is None for check in result.checks.values())


def test_a_priced_limit_state_keeps_its_target_and_a_replay_is_free():
    priced = study("a + 5 * pf(c)", **DEAR, limit_states=BAR["limit_states"])
    result = rbdo_sim.run(priced, out="out")
    pf = tail(5 * result.design["a"] - 10)
    assert list(result.checks) == ["c"] and result.checks["c"].verdict == "met" and 0.007 < pf < 0.01
    assert holds(result, result.design["a"] + 5 * pf) and "pf(c)" in Path("out/report.html").read_text()
    again = rbdo_sim.run(priced)
    assert (again.calls.new, again.objective) == (0, result.objective)


def test_verify_measures_every_kind_of_term():
    text = "beta(c) + 100 * pf(either) + expected(stress) + std(stress^2) / 100 + stress * k"
    more = {"systems": {"either": {"fails": "c"}}, "constants": {"k": 2}}
    result = rbdo_sim.verify(study(text, **DEAR, **more), {"a": 2.5})
    assert holds(result, 2.5 + 100 * tail(2.5) + 40 + np.sqrt(4 * 40**2 * 16 + 2 * 16**2) / 100 + 80)
    assert result.details["measured_objective"]["terms"]["expected(stress)"]["value"] == pytest.approx(40, rel=1e-3)


def test_arrays_take_their_moments_by_element_and_cases_the_worst():
    tables = {
        "random": {"load": {"size": 2, "dist": "normal", "mean": [100, 90], "std": [1, 10]}},
        "cases": {"calm": {"gust": 1}, "storm": {"gust": 2}},
        "model": {"formulas": {"stress": "gust * load / a"}},
    }
    result = rbdo_sim.run(moments("10 * a + max(expected(stress) + 3 * std(stress))", **tables))
    assert result.design["a"] == pytest.approx(24**0.5, rel=0.01)
    assert result.objective == pytest.approx(20 * 24**0.5, rel=2e-3)
    assert result.details["objective"] == {"governing_case": "storm"}


@pytest.mark.parametrize("is_catalogue", [False, True])
def test_listed_sizes(is_catalogue):
    Path("bars.csv").write_text("name,A\n" + "".join(f"B{size},{size}\n" for size in range(1, 10)))
    design, area = ({"catalogue": "bars.csv"}, "a.A") if is_catalogue else ({"values": list(range(1, 10))}, "a")
    tables = {"design": {"a": design}, "model": {"formulas": {"stress": f"load / {area}"}}}
    result = rbdo_sim.run(moments(f"10 * {area} + expected(stress) + 3 * std(stress)", **tables))
    assert result.status == "verified" and result.design["a"] in (4, "B4")


@pytest.mark.parametrize(
    ("formula", "random", "words"),
    [("sqrt(load - 90)", LOAD, "samples failed"), ("load", {"dist": "cauchy"}, "variance may be infinite")],
)
def test_a_moment_that_does_not_exist_is_not_verified(formula, random, words):
    result = rbdo_sim.verify(moments("std(y)", model={"formulas": {"y": formula}}, random={"load": random}))
    assert result.status == "unverified" and words in result.reason


@pytest.mark.parametrize(("size", "spread"), [(None, 1 + 1 / 5), (4, 1 / 4 + 1 / 5)])
def test_a_fit_to_few_tests_has_moments_with_the_predictive_variance(size, spread):
    logs = np.log([95, 100, 108, 99, 90])
    load = {"dist": "lognormal", "data": np.exp(logs)} | ({"size": size} if size else {})
    model = {"formulas": {"y": "exp(mean(log(load)))" if size else "load"}}
    result = rbdo_sim.verify(moments("expected(y) + std(y)", random={"load": load}, model=model))
    variance = logs.var(ddof=1) * spread * 4 / 2
    assert result.status == "verified"
    assert result.objective == pytest.approx(np.exp(logs.mean() + variance / 2) * (1 + np.expm1(variance) ** 0.5), 1e-3)


def test_a_long_tail_is_run_where_its_variance_lies():
    random = {"load": {"dist": "lognormal", "mean": 100, "cov": 2}, "idle": NORMAL}
    model = {"formulas": {"stress": "load / a + 0 * idle"}, "cost": "expensive"}
    result = rbdo_sim.run(moments("a + std(stress) / 30", random=random, model=model))
    assert holds(result, result.design["a"] + 200 / 30 / result.design["a"])


def test_a_start_where_failure_is_certain_is_left():
    result = rbdo_sim.run(study("a + 1000 * pf(c)", **DEAR), start={"a": 1}, precision=0.3)
    assert result.status == "verified" and result.design["a"] == pytest.approx(2.779, rel=0.01)


def test_a_spent_budget_leaves_the_objective_unknown():
    result = rbdo_sim.run(moments("a + std(stress)", **DEAR), max_calls=40)
    assert (result.status, result.objective) == ("unverified", None) and "budget" in result.reason


def test_the_interval_of_a_mean_covers_though_the_surrogate_misses_a_kink():
    class Response:
        def __init__(self, kink):
            self.sample = lambda design, u, rows: (u[:, 0] + kink * np.maximum(u[:, 1] - 1.5, 0))[None]

    space = assessed("a + b")._define().space
    begun = Moments.begun(Response(3), Response(0), space, np.zeros(0), [0], np.random.default_rng(0))
    exact, covered = 3 * (np.exp(-(1.5**2) / 2) / np.sqrt(2 * np.pi) - 1.5 * tail(1.5)), 0
    for rng in map(np.random.default_rng, range(100)):
        found = begun.with_units(60, 1, rng)
        covered += abs(found.estimate()[0][0] - exact) < 2 * found.resampled(rng)[0].std()
    assert covered >= 95


@pytest.mark.parametrize(
    ("objective", "more", "words"),
    [
        ("pf(cc)", {}, "Did you mean 'c'"),
        ("pf(stress > 50)", {}, "takes the name of a limit state"),
        ("pf(c) + std(expected(stress))", {}, "cannot stand inside"),
        ("pf(c) + std(stres)", {}, "Did you mean 'stress'"),
        ("pf(c)", {"constraints": {"k": "std(stress) <= 3"}}, "only in the objective"),
        ("pf(c) + std(v)", {"random": {"load": LOAD, "v": NORMAL | {"size": 2}}}, "Make one number of it"),
        ("pf(c) + std(stress * z)", {"epistemic": {"z": {"intervals": [[1, 2]]}}}, "interval variable z"),
        ("pf(c)", DEAR | {"options": {"surrogate": "none"}}, "need kriging"),
    ],
)
def test_a_wrong_statistic_is_named(objective, more, words):
    with pytest.raises(rbdo_sim.StudyError, match=words):
        rbdo_sim.run(study(objective, **more))


@pytest.mark.parametrize(
    ("objective", "warns"),
    [("a + 1e5 * (stress > 50)", True), ("a + expected(1e5 * (stress > 50))", True), ("a + 3 * (a > 2)", False)],
)
def test_a_comparison_in_the_objective_points_to_pf(objective, warns):
    result = rbdo_sim.check(study(objective, limit_states=BAR["limit_states"]))
    assert any("pf(NAME)" in warning for warning in result.warnings) == warns
