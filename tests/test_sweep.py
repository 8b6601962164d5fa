"""`sweep` over constants."""

from pathlib import Path

import numpy as np
import pytest
from support import BAR, LOAD, PLAIN, PLAIN_FLAGS, cli, executed, limit, scripted, write

import rbdo_sim
from rbdo_sim import Study, StudyError

LIMITED = BAR | {"constants": {"limit": 50}} | limit("stress <= limit", beta=3)
QUICK = PLAIN | {"search": "local"}


def objectives(results):
    return [result.objective for result in results]


def test_each_value_gets_its_own_optimum_and_the_curve_is_drawn():
    cli("sweep", write(LIMITED), "--set", "limit=65,40", "--set", "limit=50", "--search", "local", *PLAIN_FLAGS)
    runs = rbdo_sim.load_result("results/study/sweep")
    assert [run.details["set"] for run in runs] == [{"limit": 65}, {"limit": 40}, {"limit": 50}]
    assert objectives(runs) == pytest.approx([2, 130 / 40, 130 / 50], rel=1e-3)
    axes = rbdo_sim.figures(runs)["trade_off"].axes[0]
    assert axes.get_xlabel() == "limit" and list(axes.lines[-1].get_xdata()) == [40, 50, 65]
    assert "limit = 40" in Path("results/study/sweep/report.html").read_text()


def test_constants_and_targets_make_every_combination_and_expressions_follow():
    study = Study(**LIMITED | {"constants": {"fy": 100, "limit": "fy / 2"}})
    runs = rbdo_sim.sweep(study, [2, 3], set={"fy": np.array([80, 100])}, **QUICK)
    assert objectives(runs) == pytest.approx([120 / 40, 120 / 50, 130 / 40, 130 / 50], rel=1e-3)
    assert {"index 2", "index 3"} <= {line.get_label() for line in rbdo_sim.figures(runs)["trade_off"].axes[0].lines}


def bolted(a, load, bolts, grade, shares):
    assert isinstance(bolts, int) and isinstance(grade, str)
    return {"stress": load * max(shares) / a / bolts / {"8.8": 1, "high": 2}[grade]}


BOLTED = BAR | {
    "design": {"a": {"bounds": [0.1, 10]}},
    "constants": {"bolts": {"integer": 1}, "grade": {"text": "8.8"}, "shares": [1, 1]},
    "model": {"python": bolted, "vectorized": True},
    **limit("stress <= 50", beta=3),
}


@pytest.mark.parametrize("values", ["bolts=1,2", "grade=8.8,high", "shares=[1,0.2],0.5"])
def test_a_constant_keeps_its_kind(values):
    runs = rbdo_sim.sweep(Study(**BOLTED), set=values, **QUICK)
    assert objectives(runs) == pytest.approx([2.6, 1.3], rel=1e-3)
    assert "trade_off" in rbdo_sim.figures(runs)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ("bolt=1,2", "no such constant. Did you mean 'bolts'"),
        ("load=1,2", "it is a variable"),
        ("bolts=1,2.5", "it is an integer, and cannot be 2.5"),
        ("bolts=1,nan", "set.bolts: must be a finite number"),
        ("bolts=1,1", "given twice"),
        ("bolts=", "give its values"),
        ("bolts", "must look like"),
        ("bolts=1,grade=high", "a --set of its own"),
        ("shares=[1,2,3]", "an array of 2"),
        ("spare=1,2", "changes nothing"),
        ("root=4,-1", "With root = -1: constants.derived"),
        ({"bolts": 2}, "a list of values"),
        ({"bolts": range(1, 300)}, "at most 200"),
        (None, "sweep needs"),
    ],
)
def test_a_wrong_value_is_refused_before_any_run(values, message):
    more = {"spare": 1, "root": 4, "derived": "sqrt(root)"}
    with pytest.raises(StudyError, match=message):
        rbdo_sim.sweep(Study(**BOLTED | {"constants": BOLTED["constants"] | more}), set=values)
    assert not Path("rbdo-cache.db").exists()


def test_one_index_is_no_list_of_them():
    with pytest.raises(StudyError, match="give a list of indices"):
        rbdo_sim.sweep(Study(**LIMITED), 3)


def test_a_distribution_follows_the_constant():
    study = Study(**LIMITED | {"constants": {"limit": 50, "sd": 1}, "random": {"load": LOAD | {"std": "sd"}}})
    assert objectives(rbdo_sim.sweep(study, set={"sd": [5, 10]}, **QUICK)) == pytest.approx([2.3, 2.6], rel=1e-3)


def test_cases_that_set_the_constant_keep_it():
    (run,) = rbdo_sim.sweep(Study(**LIMITED, cases={"hot": {"limit": 40}, "cold": {}}), set={"limit": [60]}, **QUICK)
    assert run.objective == pytest.approx(130 / 40, rel=1e-3)
    assert any("does not reach limit in hot" in warning for warning in run.warnings)
    with pytest.raises(StudyError, match="every case sets its own limit"):
        rbdo_sim.sweep(Study(**LIMITED, cases={"hot": {"limit": 40}}), set={"limit": [60]})


def test_a_model_that_does_not_read_the_constant_keeps_its_runs():
    study = Study(**LIMITED | {"model": BAR["model"] | {"cost": "expensive"}})
    first, second = rbdo_sim.sweep(study, set={"limit": [50, 52]}, pause=True)
    assert second.calls.reused and second.calls.new < first.calls.new


def test_a_value_that_a_template_cannot_take_costs_no_run():
    path = scripted()
    path.write_text("constants = { k = 1 }\n" + path.read_text())
    (path.parent / "deck.tmpl").write_text("{{ a / k }} {{ b }}\n")
    done = cli("sweep", path, "--set", "k=1,0")
    assert done.exit_code == 2 and "With k = 0" in done.stderr and not executed(path)


def test_a_value_at_which_the_model_fails_stops_no_other():
    given = LIMITED | {"constants": {"limit": 50, "n": 1}, "model": {"formulas": {"stress": "load / a / n"}}}
    failed, good = rbdo_sim.sweep(Study(**given), set={"n": [0, 1]}, **QUICK)
    assert failed.status == "model-failed" and good.objective == pytest.approx(2.6, rel=1e-3)


def test_a_thousands_mark_and_a_constant_that_no_case_keeps_are_refused():
    with pytest.raises(StudyError, match="thousands mark"):
        rbdo_sim.sweep(Study(**LIMITED), set="limit=1,000")
    given = LIMITED | {"constants": {"k": 1, "limit": "50 * k"}, "cases": {"p": {"limit": 40}, "q": {"limit": 50}}}
    with pytest.raises(StudyError, match="changes nothing"):
        rbdo_sim.sweep(Study(**given), set={"k": [1, 2]})
