"""Several optima."""

import numpy as np
import pytest
from landscapes import ISOLATOR, normal
from studies import hidden
from support import BAR, cli, write

import rbdo_sim
from rbdo_sim.pipeline import rough
from rbdo_sim.solvers import Solution

BRACKET = {
    "design": {"h": {"bounds": [20, 90], "start": 80}},
    "random": {"k": normal(0.8, 0.01), "F": normal(1000, 100)},
    "model": {"formulas": {"f": "k * h", "tip": "1000 * F / h^3"}},
    "objective": {"minimize": "h"},
    "limit_states": {"stiff": {"safe": "tip <= 20", "beta": 3}, "apart": {"safe": "abs(f - 48) >= 5", "beta": 3}},
}
SOFT, STIFF = (1300e3 / 20) ** (1 / 3), 53 / 0.77
QUICK = {"correct": False, "precision": 0.5}


def test_a_cheap_model_is_searched_globally_unless_a_method_is_named():
    result = rbdo_sim.run(rbdo_sim.Study(**BRACKET), precision=0.1)
    search = result.details["search"]
    assert result.status == "verified" and result.design["h"] == pytest.approx(SOFT, rel=0.01)
    assert search["kind"] == "global" and [one["objective"] for one in search["optima"]] == pytest.approx([STIFF], 0.01)
    for options in ({"method": "sora"}, {"search": "local"}):
        local = rbdo_sim.run(rbdo_sim.Study(**BRACKET), **options, **QUICK)
        assert local.details["search"] == {"kind": "local", "optima": []} and local.design["h"] > 60


def test_a_local_result_says_so_and_names_what_its_surrogate_suspects():
    expensive = BRACKET | {"model": BRACKET["model"] | {"cost": "expensive"}}
    shown = " ".join(cli("run", write(expensive), "--precision", 0.5).stdout.split())
    suspected = rbdo_sim.load_result("results/study").details["search"]["suspected"]
    assert suspected["design"]["h"] == pytest.approx(SOFT, rel=0.03)
    assert "The search was local" in shown and "suspects a better design near h = 4" in shown


def test_an_expensive_model_is_explored_in_few_runs_and_replays():
    result = rbdo_sim.run(ISOLATOR.study(), search="global", precision=0.3)
    assert result.status == "verified" and result.objective < 1.03 * ISOLATOR.best and result.calls.new < 250
    assert result.details["search"]["optima"][0]["objective"] > 10
    assert rbdo_sim.run(ISOLATOR.study(), search="global", precision=0.3).calls.new == 0


def test_one_valley_gives_no_other_optimum_and_no_suspicion():
    assert rbdo_sim.run(rbdo_sim.Study(**BAR), **QUICK).details["search"] == {"kind": "global", "optima": []}
    assert rbdo_sim.run(hidden(BAR), **QUICK).details["search"] == {"kind": "local", "optima": []}


def test_listed_sizes_are_searched_globally_too():
    design = {"h": {"values": list(range(20, 91, 5)), "start": 80}}
    assert rbdo_sim.run(rbdo_sim.Study(**BRACKET | {"design": design}), **QUICK).design == {"h": 45}


@pytest.mark.parametrize("correct", [True, False])
def test_a_search_that_ends_infeasible_goes_back_to_its_safe_start(monkeypatch, correct):
    def astray(context, solver, start, cautious):
        lost = Solution(np.array([1.0]), -1.0, "no feasible design was found", ("c",), indices={"c": -5.0})
        return rough.replace(solve(context, solver, start, cautious), solution=lost)

    solve = rough.solve
    monkeypatch.setattr(rough, "solve", astray)
    monkeypatch.setattr(rough, "MOST_VARIABLES", 0)
    result = rbdo_sim.run(rbdo_sim.Study(**BAR), search="local", correct=correct, precision=0.3)
    assert result.status == "unverified" and "that seemed safe" in result.reason
    assert result.design["a"] > 2.46 and result.checks["c"].verdict != "missed"
