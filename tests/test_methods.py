"""The component methods, against the papers and against properties that any right answer has."""

import itertools
import re

import numpy as np
import pytest
from scipy.special import ndtri
from studies import REFERENCE, black_box, off, study, tables
from support import NORMAL, PLAIN

import rbdo_sim
from rbdo_sim.solvers import optimiser

METHODS = ["sora", "pma", "ria", "mria", "hra", "single-loop", "kkt"]
# The most calls that any method may take: a tenth over what the dearest one does.
CEILINGS = {
    "cantilever-1": 150,
    "cantilever-2": 160,
    "cantilever-3": 190,
    "cantilever-5": 160,
    "engine-components": 80,
    "ten-variables": 250,
    "ten-variables-thesis": 340,
    "three-constraints": 145,
    "two-conics": 90,
    "uniform": 90,
    "wavy": 220,
    "wavy-thesis": 165,
    "welded-beam": 150,
    "welded-beam-thesis": 170,
}


@pytest.mark.parametrize(("name", "method"), list(itertools.product(CEILINGS, METHODS)))
def test_reference_optima(name, method):
    result = rbdo_sim.run(study(name), method=method, **PLAIN)
    assert result.converged and abs(off(name, result)) < 1e-3
    ceiling = CEILINGS[name] * (1.2 if method == "kkt" else 1)  # it pays to check its end points too
    assert result.calls.optimization <= min(ceiling, REFERENCE[name].get("paper_calls", {}).get(method, np.inf))


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
def test_tu_table_2(alpha):
    result = rbdo_sim.run(study("uniform"), alpha=alpha, **PLAIN)
    assert list(result.design.values()) == pytest.approx([4.123, 4.230], abs=2e-3)
    u = {"c1": (-1.278, -1.608), "c2": (-1.478, -1.163)}  # the paper's inverse design points
    for name, point in result.design_points.items():
        shift = np.array(list(point.values())) - list(result.design.values())
        assert ndtri((shift + 1) / 2) == pytest.approx(u[name], abs=0.03)


def test_tu_indices_at_the_start():
    assert [check.beta for check in rbdo_sim.analyze(study("uniform")).checks.values()] == pytest.approx(
        [1.327] * 2, abs=2e-3
    )


@pytest.mark.parametrize(
    ("name", "method"), list(itertools.product(["three-constraints", "two-conics", "wavy"], ["hra", "sora"]))
)
def test_any_start(name, method):
    design = tables(name)["design"]
    axes = [np.linspace(*variable["bounds"], 4) for variable in design.values()]
    runs = [
        rbdo_sim.run(study(name), method=method, start=dict(zip(design, s)), **PLAIN) for s in itertools.product(*axes)
    ]
    assert all(run.converged and abs(off(name, run)) < 2e-3 for run in runs)
    assert np.mean([run.calls.optimization for run in runs]) < REFERENCE[name]["paper_mean_hra_calls"]


def test_hra_records_its_choices():
    choices = rbdo_sim.run(study("wavy"), method="hra", **PLAIN).history
    assert {choice for step in choices for choice in step["choices"].values()} == {"pma", "mria"}


@pytest.mark.parametrize("method", METHODS)
def test_infeasible_names_what_blocks(method):
    result = rbdo_sim.run(study("cantilever-4"), method=method, **PLAIN)
    assert (result.exit_status, result.converged) == (4, False) and result.calls.optimization < 400
    assert result.blocking and all(name in result.reason for name in result.blocking)


@pytest.mark.parametrize("method", ["sora", "pma", "hra", "kkt"])
def test_five_digits_are_enough(method):
    assert abs(off("cantilever-1", rbdo_sim.run(black_box("cantilever-1", 5), method=method, **PLAIN))) < 2e-3


@pytest.mark.parametrize(
    ("factor", "method"), list(itertools.product([1e-9, 1e9], ["sora", "hra", "single-loop", "kkt"]))
)
def test_units_order_and_unused_variables_change_nothing(factor, method):
    given = tables("three-constraints")
    plain = rbdo_sim.run(rbdo_sim.Study(**given), method=method, **PLAIN)
    given["design"] = {
        "x2": given["design"]["x2"],
        "x1": {"bounds": [0, 10 * factor], "start": 5 * factor, "dist": "normal", "std": 0.3 * factor},
        "idle": {"bounds": [0, 1], "dist": "normal", "std": 1},
    }
    given["random"] = {"unused": NORMAL}
    given["model"]["formulas"] = {
        k: f"{factor} * ({re.sub('x1', f'(x1 / {factor})', v)})" for k, v in given["model"]["formulas"].items()
    }
    given["objective"] = {"minimize": f"x1 + x2 * {factor}"}
    scaled = rbdo_sim.run(rbdo_sim.Study(**given), method=method, **PLAIN)
    assert scaled.objective / factor == pytest.approx(plain.objective, rel=1e-5)
    assert scaled.calls.optimization == pytest.approx(plain.calls.optimization, rel=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_a_curvature_learnt_far_away_does_not_end_the_search(method):
    design = {name: {"bounds": [0.05, 500], "start": start} for name, start in [("w", 200), ("t", 0.3)]}
    assert abs(off("cantilever-1", rbdo_sim.run(study("cantilever-1", design=design), method=method, **PLAIN))) < 1e-3


def test_auto_copes_with_a_design_point_that_jumps():
    given = {
        "design": {"d": {"bounds": [0, 10], "start": 1, "dist": "normal", "std": 0.2}, "k": {"bounds": [0.1, 5]}},
        "random": {"a": NORMAL},
        "model": {"formulas": {"error": "abs(d - 5 + a / k)"}},
        "objective": {"minimize": "k + 0.01 * d"},
        "limit_states": {"c": {"safe": "error <= 1.5", "beta": 2}},
    }
    result = rbdo_sim.run(rbdo_sim.Study(**given), **PLAIN)
    assert result.converged and result.design == pytest.approx({"d": 5, "k": (0.75**2 - 0.2**2) ** -0.5}, rel=2e-3)


def one_limit(formula, random=None, bounds=(0, 20)):
    return rbdo_sim.Study(
        design={"d": {"bounds": list(bounds), "start": 15}},
        random=random or {"a": NORMAL, "b": NORMAL},
        model={"formulas": {"g": formula}},
        objective={"minimize": "d"},
        limit_states={"c": {"safe": "g >= 0", "beta": 3}},
    )


@pytest.mark.parametrize("method", METHODS)
def test_no_slope_at_the_mean(method):
    result = rbdo_sim.run(one_limit("d - a * b"), method=method, **PLAIN)
    assert result.converged and result.objective == pytest.approx(4.5, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_limit_state_that_cannot_fail(method):
    bounded = one_limit("d - a", {"a": {"dist": "uniform", "low": 0, "high": 1}}, (5, 20))
    result = rbdo_sim.run(bounded, method=method, **PLAIN)
    assert (result.status, result.objective) == ("verified", 5)


@pytest.mark.parametrize("method", METHODS)
def test_a_nan_region_is_stepped_around_or_named(method):
    around = rbdo_sim.run(one_limit("sqrt(d - 2) - 2 - 0.2 * a"), method=method, **PLAIN)
    assert around.converged and around.objective == pytest.approx(2 + 2.6**2, rel=1e-3)
    walled = rbdo_sim.run(one_limit("d - a + 0 * sqrt(d - 6)"), method=method, **PLAIN)
    assert walled.status == "unverified" and not walled.converged and "model fails" in walled.reason


@pytest.mark.parametrize("method", ["sora", "pma", "kkt"])
def test_an_iteration_limit_is_not_convergence(method, monkeypatch):
    monkeypatch.setattr(optimiser, "MAX_ITERATIONS", 0)
    result = rbdo_sim.run(one_limit("d - a"), method=method, **PLAIN)
    assert result.status == "unverified" and not result.converged and "did not converge" in result.reason


def test_a_variable_that_the_model_does_not_read_costs_no_call():
    inside, outside = tables("cantilever-1"), tables("cantilever-1")
    outside["model"]["formulas"]["margin"] = inside["model"]["formulas"]["margin"].removeprefix("S ")
    outside["limit_states"]["yielding"]["safe"] = "S + margin >= 0"
    first, second = (rbdo_sim.run(rbdo_sim.Study(**given), **PLAIN) for given in (inside, outside))
    assert (
        second.objective == pytest.approx(first.objective, rel=1e-4)
        and second.calls.optimization < first.calls.optimization
    )


def test_compare_charges_each_method_its_own_calls():
    seen = []
    runs = rbdo_sim.compare(black_box("two-conics", seen=seen), ["sora", "pma"], **PLAIN)
    alone = rbdo_sim.run(black_box("two-conics"), method="pma", cache="other.db", **PLAIN)
    assert runs[1].calls.optimization == alone.calls.optimization and runs[1].calls.cached > 0
    assert len(seen) == runs[0].calls.new + runs[1].calls.new
