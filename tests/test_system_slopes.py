"""A system's derivatives by the design and its conditional importances, after each command."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from studies import hidden, study
from support import NORMAL, PLAIN, PLAIN_FLAGS, cli, tail, write

import rbdo_sim
from rbdo_sim.pipeline import optimisation


def pair(fails="p and q", p="x - a - load", q="y - b - load", pf=0.005, **more):
    return {
        "design": {name: {"bounds": [0.1, 9], "start": 3} for name in "xy"},
        "random": dict.fromkeys(["a", "b", "load"], NORMAL),
        "model": {"formulas": {"gp": p, "gq": q}},
        "objective": {"minimize": "x**2 + 2 * y**2"},
        "limit_states": {"p": {"safe": "gp >= 0"}, "q": {"safe": "gq >= 0"}},
        "systems": {"s": {"fails": fails, "pf": pf}},
    } | more


def figures(result, name="s"):
    return result.to_dict()["checks"][name]


def differences(given, design, name="s", variables="xy"):
    def pf(variable, factor):
        return rbdo_sim.analyze(given, design | {variable: design[variable] * factor}).checks[name].pf

    return {variable: (pf(variable, 1.005) - pf(variable, 0.995)) / (0.01 * design[variable]) for variable in variables}


SCATTERING = {name: {"bounds": [1, 9], "dist": "lognormal", "cov": 0.2} for name in "xy"}
TOLERANCES = {"load": NORMAL, "a": NORMAL | {"std": "3 / x"}, "b": NORMAL | {"std": "3 / y"}}


@pytest.mark.parametrize(
    "given",
    [
        pair("p or q"),
        pair("p and not q"),
        pair(design=SCATTERING),
        pair(p="3 - a - load", q="3.5 - b - load", random=TOLERANCES),
        pair(p="3 - 3 * a / x - load", q="3.5 - 3 * b / y - load"),  # held correlations would be a third off
    ],
)
def test_derivatives_match_differences(given):
    given, design = rbdo_sim.Study(**given), {"x": 3.0, "y": 3.4}
    found = figures(rbdo_sim.analyze(given, design))
    assert found["pf_by_design"] == pytest.approx(differences(given, design), rel=0.03)


@pytest.mark.parametrize("given", [pair(), pair(p="3 - a - load", q="3.5 - b - load", random=TOLERANCES)])
def test_run_gives_them_without_a_call(given, monkeypatch):
    given = rbdo_sim.Study(**given)
    result = rbdo_sim.run(given, **PLAIN)
    found, analysed = figures(result), figures(rbdo_sim.analyze(given, result.design))
    for key in ("pf_by_design", "conditional_importance"):
        assert found[key] == pytest.approx(analysed[key], rel=0.02)
    assert "first order" in found["first_order_notes"][0]
    monkeypatch.setattr(optimisation, "with_solved_systems", lambda result, *_: result)
    assert rbdo_sim.run(given, cache="other.db", **PLAIN).calls == result.calls


def test_a_surrogate_gives_them_and_verify_only_those_that_it_has_seen():
    given = pair("p or q", design={"x": {"bounds": [1, 9]}, "y": {"bounds": [1, 9], "dist": "normal", "std": 0.2}})
    result = rbdo_sim.run(hidden(given))
    analysed = figures(rbdo_sim.analyze(rbdo_sim.Study(**given), result.design))
    assert figures(result)["pf_by_design"] == pytest.approx(analysed["pf_by_design"], rel=0.03)
    verified = figures(rbdo_sim.verify(hidden(given), result.design))
    assert verified["pf_by_design"] == pytest.approx({"y": analysed["pf_by_design"]["y"]}, rel=0.03)
    assert verified["first_order_notes"][-1].startswith("No derivative by x: the model was run at this design only")


def test_arrays_cases_catalogues_and_several_systems():
    Path("rows.csv").write_text("name,extra\nthin,0\nthick,1\n")
    given = rbdo_sim.Study(
        design={"x": {"bounds": [0, 9], "size": 2}, "row": {"catalogue": "rows.csv"}},
        random={"a": NORMAL | {"size": 2}},
        cases={"calm": {"wind": 0}, "storm": {"wind": 1}},
        model={"formulas": {"g": "x + row.extra - a - wind"}},
        objective={"minimize": "sum(x)"},
        limit_states={"g": {"safe": "g >= 0"}},
        systems={"any": {"fails": "g", "pf": 0.1}, "both": {"fails": "g[0] and g[1]", "pf": 0.1}},
    )
    result, betas = rbdo_sim.verify(given, {"x": [1.5, 2.0], "row": "thick"}), np.array([1.5, 2.0])
    for name, others in (("any", 1 - tail(betas[::-1])), ("both", tail(betas[::-1]))):
        found = figures(result, name)
        assert found["pf_by_design"] == {"x": pytest.approx(-stats.norm.pdf(betas) * others, rel=0.03)}
        assert "No derivative by row" in found["first_order_notes"][-1]
    assert figures(result, "both")["conditional_importance"]["g[0] in storm"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("p", "reason"),
    [("x**2 - a**2 - b**2 - load**2", "first order misleads"), ("x + 50 - a", "no derivatives")],
)
def test_what_first_order_cannot_know_is_left_out(p, reason):
    found = figures(rbdo_sim.verify(rbdo_sim.Study(**pair("p or q", p, "y + 50 - b")), {"x": 3, "y": 3}))
    assert "pf_by_design" not in found and reason in found["first_order_notes"][-1]


def test_a_budget_that_ends_in_the_derivatives_keeps_the_probability():
    design = {"x": 3.0, "y": 3.0}
    calls = rbdo_sim.analyze(hidden(pair()), design, cache="first.db").calls.new
    found = figures(rbdo_sim.analyze(hidden(pair()), design, cache="second.db", max_calls=calls - 1))
    assert found["pf"] > 0 and "pf_by_design" not in found


def test_the_truss_of_example_2():
    design = dict(zip(["A1", "A2", "A3", "A4", "A5", "A6"], [17.89, 17.89, 13.2, 13.2, 13.2, 13.2]))
    ((name, found),) = [*rbdo_sim.analyze(study("truss"), design).to_dict()["checks"].items()][-1:]
    for variable, slope in differences(study("truss"), design, name, ("A1", "A3")).items():
        assert found["pf_by_design"][variable] == pytest.approx(slope, rel=0.01)


def test_the_terminal_and_the_page_show_them():
    done = cli("run", write(pair()), *PLAIN_FLAGS, "--out", "out")
    for text in (done.stdout, Path("out/report.html").read_text()):
        assert "derivatives by the design, to first order" in text and "Failed, if the system has" in text
