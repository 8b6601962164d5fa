import math

import pytest
from studies import REFERENCE, black_box, study
from support import assessed, limit, tail

import rbdo_sim


@pytest.mark.parametrize("offset", [2.5, 0, -1.5])
def test_form_is_exact_and_signed_on_linear_normal_problems(offset):
    result = rbdo_sim.analyze(assessed(f"{5 * offset} - 3 * a - 4 * b"))
    assert result.checks["c"].beta == pytest.approx(offset, abs=1e-6) and result.checks["c"].verdict is None
    assert result.importance["c"] == pytest.approx({"a": 0.36, "b": 0.64})
    assert result.design_points["c"] == pytest.approx({"a": 0.6 * offset, "b": 0.8 * offset}, abs=1e-4)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("form", 1e-4), ("sorm", 1e-3), ("mcs", 0.02), ("importance", 0.02), ("subset", 0.03)]
)
def test_correlated_lognormals(method, tolerance):
    random = {"R": {"dist": "lognormal", "mean": 10, "cov": 0.3}, "S": {"dist": "lognormal", "mean": 3, "cov": 0.8}}
    given = assessed("R - S", 0.02, random=random, correlation=[{"between": ["R", "S"], "rho": 0.6}])
    r, s, both = math.log1p(0.09), math.log1p(0.64), math.log1p(0.6 * 0.3 * 0.8)
    exact = (math.log(10 / 3) - r / 2 + s / 2) / math.sqrt(r + s - 2 * both)
    assert rbdo_sim.analyze(given, method=method).checks["c"].beta == pytest.approx(exact, abs=tolerance)


def test_sorm_sees_curvature():
    check = rbdo_sim.analyze(study("assess-curved"), method="sorm").checks["c"]
    assert check.details["curvatures"] == pytest.approx([0.4], abs=1e-3)
    assert check.pf == pytest.approx(REFERENCE["assess-curved"]["pf"], rel=0.02)


@pytest.mark.parametrize("method", ["importance", "subset"])
def test_rare_events_of_a_black_box(method):
    check = rbdo_sim.analyze(black_box("assess-rare"), method=method, precision=0.4).checks["c"]
    assert check.low < tail(5) < check.high


@pytest.mark.parametrize("method", ["mcs", "importance", "subset"])
def test_every_sample_fails_or_none_does(method):
    always, never = (
        rbdo_sim.analyze(assessed(g), method=method, precision=0.2).checks["c"] for g in ("a - 99", "a + 99")
    )
    assert 0.9 < always.pf <= 1 and never.pf == 0 < never.high < 1e-3


def test_no_answer_is_not_passed_off_as_one():
    result = rbdo_sim.analyze(assessed("3 - a + 0 * sqrt(1 - a)"))
    assert result.checks["c"].pf is None and not result.converged and "model fails" in result.warnings[0]
    assert rbdo_sim.analyze(assessed("9 - a^2 - b^2"), method="sorm").checks["c"].pf is None


def test_nan_is_unknown_in_subset_simulation():
    result = rbdo_sim.analyze(
        assessed("a + 1", variables="a", **limit("sqrt(g) <= 2")), method="subset", precision=0.05
    )
    check = result.checks["c"]
    assert check.low < tail(3) < 1.3 * check.low and tail(1) + tail(3) < check.high < 0.2
    assert check.pf == pytest.approx(tail(3), rel=0.2) and "not a number" in result.warnings[0]


def test_a_margin_that_hardly_moves_at_the_means_has_its_exact_index():
    given = assessed("exp(10.5) - exp(3 * a)", model={"formulas": {"g": "exp(10.5) - exp(3 * a)"}, "cost": "expensive"})
    assert rbdo_sim.analyze(given, method="form", surrogate="none").checks["c"].beta == pytest.approx(3.5, abs=1e-3)


def with_a_level(sense="minimize", **more):
    """No limit state, and an objective of 10 with a standard deviation of 5."""
    model, objective = {"formulas": {"f": "10 + 3 * a + 4 * b + shift"}}, {sense: "f", "pf": 0.05}
    given = {"model": model, "objective": objective, "limit_states": {}, "constants": {"shift": 0}}
    return assessed("0", **given | more)


@pytest.mark.parametrize(("sense", "side"), [("minimize", 1), ("maximize", -1)])
@pytest.mark.parametrize("method", ["form", "sorm", "mcs", "importance", "subset"])
def test_an_objectives_level_and_its_probability(method, sense, side):
    result = rbdo_sim.analyze(with_a_level(sense), method=method, precision=0.1)
    assert result.objective == pytest.approx(10 + side * 5 * 1.644854, abs=1e-4)
    assert result.checks["objective"].pf == pytest.approx(0.05, rel=1e-4 if method.endswith("orm") else 0.2)


def test_an_objectives_level_is_its_worst_cases():
    result = rbdo_sim.analyze(with_a_level(cases={"cold": {"shift": -4}, "hot": {"shift": 2}, "mild": {"shift": 0}}))
    assert result.objective == pytest.approx(12 + 5 * 1.644854, abs=1e-4)
    assert result.checks["objective"].details["governing_case"] == "hot"
    assert result.design_points["objective"] == pytest.approx({"a": 0.6 * 1.644854, "b": 0.8 * 1.644854}, abs=1e-3)


def test_an_objective_without_scatter_never_passes_its_level():
    result = rbdo_sim.analyze(with_a_level(model={"formulas": {"f": "10.1 + 0 * a + 0 * b + shift"}}))
    assert result.objective == pytest.approx(10.1) and result.checks["objective"].pf < 1e-12


def test_an_objectives_plausibility():
    """The paper's table 1 has 4.93895 and 0.09994. Its objective has a second design point, which samples count."""
    given, design = study("mixed-numerical"), {"x": -2.68076}
    result = rbdo_sim.analyze(given, design)
    details = result.checks["objective"].details
    assert result.objective == pytest.approx(4.939, abs=2e-3) and details["plausibility"] == pytest.approx(
        0.1, rel=1e-2
    )
    assert details["belief"] < 0.06 and len(details["focal_elements"]) == 2
    sampled = rbdo_sim.analyze(given, design, method="mcs", precision=0.2).checks["objective"]
    assert sampled.low <= 0.17 <= sampled.high < 0.22


def in_a_box(formula, low, high, **more):
    return assessed(formula, epistemic={"z": {"intervals": [[low, high]]}}, **more)


@pytest.mark.parametrize("offset", [-2, 0.5, 3, 7])
def test_belief_and_plausibility_are_exact_on_a_linear_margin(offset):
    details = rbdo_sim.analyze(in_a_box(f"{offset} - a - z", 0, 1)).checks["c"].details
    assert (details["belief"], details["plausibility"]) == pytest.approx((tail(offset), tail(offset - 1)), rel=1e-3)


@pytest.mark.parametrize("cases", [{}, {"cases": {"usual": {"shift": 0}, "mild": {"shift": 20}}}])
def test_a_plausibility_stands_where_the_belief_is_not_found(cases):
    """The best case changes ends at the belief's design point."""
    result = rbdo_sim.analyze(in_a_box("shift + 5.6 - 0.3 * b - z * (a - 0.2)", -1, 2, constants={"shift": 0}, **cases))
    check = result.checks["c"]
    assert check.pf == pytest.approx(tail(6 / math.hypot(2, 0.3)), rel=1e-3)
    assert check.details["belief"] is None and "belief is missing" in check.details["first_order_notes"][0]


@pytest.mark.parametrize("offset", [-0.1, 0.02, 0.1, 0.5])
def test_a_worst_case_inside_the_box_at_a_small_index(offset):
    check = rbdo_sim.analyze(in_a_box(f"{offset} - a + 3 * (z - 0.6)^2", 0, 1), max_calls=1000).checks["c"]
    assert check.beta == pytest.approx(offset, abs=1e-3)
