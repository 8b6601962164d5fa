"""The gradients that a model gives itself: how they come, how they are kept, and what is made of bad ones."""

import contextlib
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from projects import files, opened
from rbdo_cache import Run, Store
from support import BAR, DATA, cli, edit, write

import rbdo_sim

PAIR = {
    "design": {"A": {"size": 2, "bounds": [1, 10], "start": 2}},
    "random": {"P": {"dist": "normal", "mean": 100, "std": 10}},
    "objective": {"minimize": "sum(A)"},
    "limit_states": {"c": {"safe": "s <= 80", "pf": 0.01}},
}
X = np.array([[2.0, 4.0, 100.0], [5.0, 1.0, 50.0]])
EXACT = np.array([[[-25, 0, 0.5], [0, -6.25, 0.25]], [[-2, 0, 0.2], [0, -50, 1]]])

FUNCTIONS = """import numpy as np
def plain(A, P):
    return {"s": P / A}, {"s": {"A": np.diag(-P / A**2), "P": 1 / A}}
def unnamed(A, P):
    return P / A, {"A": np.diag(-P / A**2), "P": 1 / A}
def batch(A, P):
    return {"s": P[:, None] / A}, {"s": {"A": np.eye(2) * (-P[:, None] / A**2)[:, :, None], "P": 1 / A}}
"""
SOLVER = """import json, sys
a, b, P = map(float, sys.argv[1:])
s, gradients = [P / a, P / b], {"s": {"A": [[-P / a**2, 0], [0, -P / b**2]], "P": [1 / a, 1 / b]}}
print("solving")
"""
COMMAND = {"command": "python3 -S solver.py {{A[0]}} {{A[1]}} {{P}}"}
DRIVER = r"""#!/bin/sh
awk '$2 == "A_0" {a = $1} $2 == "A_1" {b = $1} $2 == "P" {p = $1} /ASV_1/ {asv = $1}
END { print p / a, "s"; print p / b, "t"
      if (asv == 3) { print "[", -p / a^2, 0, 1 / a, "]"; print "[", 0, -p / b^2, 1 / b, "]"
                      print "[[ 1 2 ]]" } }' $1 > $2
"""
DAKOTA = PAIR | {"limit_states": {"c": {"safe": "max(s, t) <= 80", "pf": 0.01}}}
DRIVEN = {"dakota_driver": "driver.sh", "inputs": ["A", "P"], "responses": ["s", "t"]}


def jacobians(model, tables=PAIR, gradients=True, **options):
    """At X, with the responses there, the executions that the Jacobians added, and the warnings."""
    with opened(tables | {"model": model | {"gradients": gradients}}, **options) as context:
        (port,) = context.network.ports.values()
        values, before = port.values(X), context.ledger.calls()
        found, after = port.jacobians(X), context.ledger.calls()
        assert port.gives_gradients == gradients and after == before
        return found, values, after.new, " ".join(context.network.simulators.cautions)


@pytest.mark.parametrize(
    "model",
    [
        {"python": "model.py:plain"},
        {"python": "model.py:unnamed", "cost": "cheap"},
        {"python": "model.py:batch", "vectorized": True},
        {"python": "model.py:batch", "vectorized": True, "cost": "expensive"},
    ],
)
def test_a_function_gives_them_with_its_run(model):
    files({"model.py": FUNCTIONS})
    found, _, _, warnings = jacobians(model)
    assert np.allclose(found, EXACT) and not warnings


@pytest.mark.parametrize(
    ("ending", "readers"),
    [
        ('print(json.dumps({"s": s, "gradients": gradients}, indent=1))', {}),
        ('print(json.dumps({"s": s})); print(json.dumps({"gradients": gradients}))', {}),
        ('print(json.dumps({"t": s})); print(json.dumps({"gradients": gradients}))', {"json": "t", "reduce": "each"}),
    ],
)
def test_a_command_prints_them_as_json_and_they_are_stored(ending, readers):
    files({"solver.py": SOLVER + ending})
    model = COMMAND | ({"responses": {"s": readers}} if readers else {})
    assert np.allclose(jacobians(model)[0], EXACT)
    again, _, new, warnings = jacobians(model)
    assert np.allclose(again, EXACT) and (new, warnings) == (0, "")


def test_a_driver_is_asked_by_its_protocol_and_switching_loses_no_run():
    files({"driver.sh": DRIVER})
    assert np.allclose(jacobians(DRIVEN, DAKOTA)[0], EXACT)
    assert jacobians(DRIVEN, DAKOTA, gradients=False)[2] == 0
    assert np.allclose(jacobians(DRIVEN, DAKOTA)[0], EXACT)
    assert jacobians(DRIVEN, DAKOTA, gradients=False, cache="other.db")[2] == 2
    found, _, new, warnings = jacobians(DRIVEN, DAKOTA, cache="other.db")
    assert np.isnan(found).all() and (new, warnings) == (0, "")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [(", 1 / b,", ",", "bracket 2 of the results file has 2 numbers"), ("== 3", "== 7", "0 in")],
)
def test_a_drivers_bad_brackets_cost_no_response(old, new, words):
    files({"driver.sh": DRIVER.replace(old, new)})
    found, values, _, warnings = jacobians(DRIVEN, DAKOTA)
    assert np.isnan(found).all() and values.tolist() == [[50, 25], [10, 50]] and words in warnings


@pytest.mark.parametrize(
    ("given", "known", "words"),
    [
        (lambda A: {"s": {"P": 1 / A}}, 2, ""),
        (lambda A: {"s": {"P": [np.inf, None], "A": 0}, "mass": {"rho": 1}}, 4, ""),
        (lambda A: {"s": {"P": 1 / A, "A": -A}}, 2, "s by A must have the shape (2, 2), and has (2,)"),
        (lambda A: {"s": {"p": 1 / A, "A": np.eye(2)}}, 4, "'p' is no input, and there is none by P"),
        (lambda A: {"S": {"P": 1 / A}}, 0, "'S' is no response in use"),
        (lambda A: {"s": {"P": [1, [2, 3]]}}, 0, "s by P is no number"),
        (lambda A: {"s": A}, 0, "by the name of each input"),
        (lambda A: [1, 2], 0, "not as list"),
        (lambda A: None, 0, "it gave none"),
    ],
)
def test_what_is_left_out_or_wrong_is_not_given(given, known, words):
    found, values, _, warnings = jacobians({"python": lambda A, P: ({"s": P / A}, given(A))})
    assert np.isfinite(found[0]).sum() == known and values.tolist() == [[50, 25], [10, 50]]
    assert words in warnings and bool(words) == bool(warnings)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_failed_run_has_none(vectorized):
    def model(A, P):
        assert np.all(P > 60)
        return {"s": (P / A.T).T}, {"s": {"P": 1 / A}}

    found = jacobians({"python": model, "vectorized": vectorized})[0]
    assert found[0, :, 2].tolist() == [0.5, 0.25] and np.isnan(found[1]).all()


def test_runs_that_a_study_starts_from_are_not_asked_for():
    files({"driver.sh": DRIVER, "runs.csv": "A[0],A[1],P,s,t\n3,3,90,30,30\n"})
    jacobians(DRIVEN, DAKOTA)
    tables = DAKOTA | {"model": DRIVEN | {"gradients": True}}
    assert cli("cache", "import", write(tables), "runs.csv").exit_code == 0
    with opened(tables) as context:
        (port,) = context.network.ports.values()
        found = port.jacobians(port.arrays_of(port.evaluator.starting_set("study", "former"))[0])
        assert np.allclose(found[:2], EXACT) and np.isnan(found[2]).all() and not port.evaluator.account.asked


def test_the_key_is_needed_for_a_pair_and_refused_for_formulas():
    files({"model.py": FUNCTIONS})
    result = rbdo_sim.check(rbdo_sim.Study(**PAIR, model={"python": "model.py:plain"}))
    assert result.status == "model-failed" and "set gradients = true" in result.reason
    with pytest.raises(rbdo_sim.StudyError, match="does not go with formulas"):
        rbdo_sim.Study(**BAR | {"model": BAR["model"] | {"gradients": True}})


def test_they_wait_beside_a_locked_cache_and_go_with_a_pruned_run(monkeypatch):
    monkeypatch.setattr("rbdo_cache.store.PATIENCE_SECONDS", 0.01)
    store = Store(Path("c.db"))
    model = store.add_model("f", "label", {})
    with contextlib.closing(sqlite3.connect("c.db")) as viewer:
        viewer.execute("BEGIN IMMEDIATE")
        store.put(model, [Run("k", {}, {}, "ok", gradients=b"\0\xff")])
        assert store.gradients(model, "k") == b"\0\xff"
    assert Store(Path("c.db")).gradients(model, "k") == b"\0\xff"
    cli("cache", "prune", "c.db", "--model", model, "--yes")
    assert store.query("SELECT * FROM gradients") == []


def test_a_cache_of_format_2_keeps_its_runs_when_gradients_are_turned_on():
    shutil.copytree(DATA / "format-2", "old")
    edit("old/study.toml", "[model]", "[model]\ngradients = true")
    result = rbdo_sim.verify("old/study.toml", cache="old/cache.db", max_calls=1)
    assert result.calls.new == 0 and result.responses == {"g": 5.25}


def upstream(A, P):
    return {"s": P / A}, {"s": {"A": np.diag(-P / A**2), "P": 1 / A}}


def downstream(s, P):
    return {"t": s @ s + P}, {"t": {"s": 2 * s, "P": 1}}


@pytest.mark.parametrize(
    ("first", "second", "runs"),
    [
        ({"python": upstream, "gradients": True}, {"python": downstream, "gradients": True}, (1, 1)),
        ({"python": lambda A, P: {"s": P / A}}, {"python": downstream, "gradients": True}, (4, 1)),
        ({"python": upstream, "gradients": True}, {"python": lambda s, P: {"t": s @ s + P}}, (1, 4)),
        ({"python": upstream, "gradients": True}, {"formulas": {"t": "sum(s * s) + P"}}, (1, 4)),
        ({"formulas": {"s": "P / A"}}, {"python": downstream, "gradients": True}, (5, 1)),
        (
            {"python": lambda A, P: ({"s": P / A}, {"s": {"A": np.diag(-P / A**2)}}), "gradients": True},
            {"python": lambda s, P: ({"t": s @ s + P}, {"t": {"s": 2 * s}}), "gradients": True},
            (2, 2),
        ),
    ],
)
def test_the_chain_rule_differences_only_what_is_not_given(first, second, runs):
    models = {"first": first | {"responses": ["s"]} if "python" in first else first, "second": second}
    with opened(PAIR | {"models": models, "limit_states": {"c": {"safe": "t <= 9000", "pf": 0.01}}}) as context:
        source, t = context.problem.source, context.network.wiring.column(None, "t")
        order = context.network.wiring.inputs
        slopes = source.gradients(X[:1, order], [np.arange(3)], np.array([2, 4, 40.0])[order], [t])[0, t]
        assert slopes == pytest.approx(np.array([-2500, -312.5, 63.5])[order], rel=6e-3)
        asked = [account.asked for account in context.ledger.accounts.values()]
        assert all(count <= most for count, most in zip(asked, runs))
        assert source.gradients(X[:1, order], [np.array([2])], np.ones(3), [t])[0, t, :2].tolist() == [0, 0]


def test_form_needs_far_fewer_runs_for_the_same_answer():
    def results(gradients):
        def model(x):
            value = 9 - x.sum() - 0.05 * x @ x
            return (value, {"x": -1 - 0.1 * x}) if gradients else value

        tables = {"random": {"x": {"dist": "normal", "mean": 0, "std": 1, "size": 10}}}
        tables |= {
            "model": {"python": model, "gradients": gradients},
            "limit_states": {"c": {"safe": "g >= 0", "pf": 0.1}},
        }
        return rbdo_sim.analyze(rbdo_sim.Study(**tables), method="form", surrogate="none")

    given, differenced = results(True), results(False)
    assert given.checks["c"].beta == pytest.approx(differenced.checks["c"].beta, rel=1e-3)
    assert given.calls.new < differenced.calls.new / 5


def checked(by_a, digits=17, waves=0):
    def model(a, load):
        stress = load / a**3 + np.sin(waves * a)
        gradients = {"a": by_a * -3 * load / a**4 + waves * np.cos(waves * a), "load": 1 / a**3}
        return {"stress": float(f"{stress:.{digits}g}")}, {"stress": gradients}

    return rbdo_sim.check(rbdo_sim.Study(**BAR | {"model": {"python": model, "gradients": True}}))


@pytest.mark.parametrize("quirk", [{}, {"digits": 3}, {"digits": 5}, {"waves": 40}])
def test_check_accepts_right_gradients_despite_digits_and_curvature(quirk):
    result = checked(1, **quirk)
    assert "gradients" not in " ".join(result.warnings)
    assert not any(one["wrong"] for one in result.details["gradients"]["stress"].values())


@pytest.mark.parametrize(("factor", "digits"), [(1.05, 17), (-1, 17), (0, 17), (2, 3)])
def test_check_names_a_wrong_gradient(factor, digits):
    result = checked(factor, digits)
    by_input = result.details["gradients"]["stress"]
    assert by_input["a"]["wrong"] and not by_input["load"]["wrong"]
    assert "are wrong: stress by a is given as" in " ".join(result.warnings)


def test_check_shows_the_worst_element_even_after_runs_without_gradients():
    files({"solver.py": SOLVER + 'gradients["s"]["A"][1][0] = 3; print(json.dumps({"s": s, "gradients": gradients}))'})
    assert "against differences" not in cli("check", write(PAIR | {"model": COMMAND})).stdout
    shown = cli("check", write(PAIR | {"model": COMMAND | {"gradients": True}})).stdout
    assert "against differences" in shown and "s[1] by A[0] is given as 3" in " ".join(shown.split())


def test_format_3_still_serves_its_gradients():
    shutil.copytree(DATA / "format-3", "old")
    result = rbdo_sim.check("old/study.toml", cache="old/cache.db")
    assert result.calls.cached == 7 and result.details["gradients"]["g"]["b"]["given"] == 1.25 and not result.warnings
