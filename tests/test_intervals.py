"""Interval variables: belief, plausibility and SOMUA."""

import numpy as np
import pytest
from studies import REFERENCE, black_box, hidden, off, study
from support import NORMAL, PLAIN, assessed, limit, tail

import rbdo_sim
from rbdo_sim.reliability.plausibility import common_margin
from rbdo_sim.verification.line_search import lowest_along

TWO = {"z": {"intervals": [[-1, 1], [1, 2]], "masses": [0.3, 0.7]}}
# g = 2 + (z - 0.3)^2 - a: the first box is worst inside, and best at a corner.
PLAUSIBILITY, BELIEF = 0.3 * tail(2) + 0.7 * tail(2.49), 0.3 * tail(3.69) + 0.7 * tail(4.89)


def inside(cost, **more):
    return assessed(
        "", 0.008, "a", epistemic=TWO, model={"formulas": {"g": "2 + (z - 0.3)^2 - a"}, "cost": cost}, **more
    )


@pytest.mark.parametrize("cost", ["cheap", "expensive"])
def test_first_order_finds_a_worst_case_inside_the_box(cost):
    check = rbdo_sim.analyze(inside(cost)).checks["c"]
    assert (check.pf, check.details["belief"]) == pytest.approx((PLAUSIBILITY, BELIEF), rel=2e-3)
    assert check.details["focal_elements"][0]["share"] == pytest.approx(0.3 * tail(2) / PLAUSIBILITY, rel=2e-3)


@pytest.mark.parametrize(("cost", "surrogate"), [("cheap", "none"), ("expensive", "kriging"), ("expensive", "none")])
def test_sampling_finds_it_too(cost, surrogate):
    check = rbdo_sim.verify(inside(cost), surrogate=surrogate, precision=0.1).checks["c"]
    assert check.low < PLAUSIBILITY < check.high and check.verdict == "missed"
    assert (surrogate == "none" and cost == "expensive") or check.details["belief"] == pytest.approx(BELIEF, rel=0.2)


def test_no_share_of_the_target_is_negative():
    masses = np.array([0.5, 0.5])
    _, indices, weights = common_margin(np.array([-2.0, 3.0]), np.full(2, 2.0), np.ones(2), masses, 0.01)
    assert (
        masses @ tail(indices) == pytest.approx(0.01)
        and (tail(indices) > 0).all()
        and weights.sum() == pytest.approx(1)
    )


@pytest.mark.parametrize("name", ["mixed-numerical", "mixed-speed-reducer"])
@pytest.mark.parametrize("method", ["somua", "taylor-somua"])
def test_reference_optima(name, method):
    result = rbdo_sim.run(study(name), method=method, **PLAIN)
    assert result.converged and abs(off(name, result)) < 1e-3
    assert result.calls.optimization < min(400, REFERENCE[name]["paper_calls"][method])


@pytest.mark.parametrize(("make", "slack"), [(study, 0.02), (black_box, 0.08)])
def test_the_second_design_point_of_the_objective_is_found(make, slack):
    result = rbdo_sim.run(make("mixed-numerical"))
    assert result.status == "verified" and 0 < off("mixed-numerical", result, "true") < slack
    assert 0 < result.checks["objective"].details["belief"] < result.checks["objective"].pf


def test_intervals_without_any_random_variable():
    given = {"design": {"d": {"bounds": [0, 9]}}, "objective": {"minimize": "d"}, "epistemic": TWO}
    result = rbdo_sim.run(assessed("d - z", 0.1, "", **given))
    assert result.status == "verified" and result.objective == pytest.approx(2, abs=0.01)


def test_other_methods_say_what_to_use():
    with pytest.raises(rbdo_sim.StudyError, match="Use somua, taylor-somua"):
        rbdo_sim.run(study("mixed-numerical"), method="hra")


@pytest.mark.parametrize(("cost", "surrogate"), [("cheap", "none"), ("expensive", "none"), ("expensive", "kriging")])
def test_the_worst_case_in_the_corner_opposite_to_the_slopes(cost, surrogate):
    box = {"y": {"intervals": [[-1, 3]]}, "z": {"intervals": [[-1.5, 1]]}}  # the slopes at the centre lead to 1.5
    model = {"formulas": {"g": "5.5 - a - y * z"}, "cost": cost}
    result = rbdo_sim.verify(assessed("", variables="a", model=model, epistemic=box), surrogate=surrogate)
    check = result.checks["c"]
    assert check.verdict == "missed" and check.low < tail(2.5) < check.high
    assert any("worst case" in assumption for assumption in check.details["assumptions"])


def test_the_worst_case_at_either_end():
    model = {"formulas": {"g": "4 - abs(a + z + 0.001)"}, "cost": "expensive"}
    given = assessed("", 0.2, "a", model=model, epistemic={"z": {"intervals": [[-3, 3]]}})
    check = rbdo_sim.verify(given, surrogate="none", sampling="mcs").checks["c"]
    assert check.verdict == "missed" and check.low < 2 * tail(1) < check.high


def test_a_jump_at_one_end_of_an_interval_and_far_in_the_tail():
    formula = "5.5 - a - 0.1 * z - where((z < 0.2) and (b > 4.3), 100, 0)"
    check = rbdo_sim.verify(assessed(formula, 1e-6, epistemic={"z": {"intervals": [[0, 1]]}}), precision=0.1).checks[
        "c"
    ]
    assert check.verdict == "missed" and check.low < tail(4.3) < check.high


def test_the_line_search_resolves_a_sharp_peak_wherever_it_lies():
    peaks = np.linspace(0, 1, 101)
    for width in (0.3, 0.05, 0.005):
        found = lowest_along(lambda place, some, width=width: -1 / np.hypot(1, (place - peaks[some]) / width), 101)
        assert found == pytest.approx(peaks, abs=width / 30)


@pytest.mark.parametrize(
    ("cost", "surrogate", "damping"),
    [
        ("cheap", "none", 0.1),
        ("expensive", "kriging", 0.1),
        ("expensive", "kriging", 0.02),
        ("expensive", "none", 0.03),
    ],
)
def test_a_resonance_inside_an_interval_is_taken_at_its_peak(cost, surrogate, damping):
    share_of_peak = f"{2 * damping * (1 - damping**2) ** 0.5} / sqrt((1 - w^2)^2 + ({2 * damping} * w)^2)"
    model = {"formulas": {"g": f"exp(0.29) - exp(0.1 * a) * {share_of_peak}"}, "cost": cost}
    given = assessed("", 1e-3, "a", epistemic={"w": {"intervals": [[0.3, 2]]}}, model=model)
    check = rbdo_sim.verify(given, surrogate=surrogate, precision=0.15).checks["c"]
    assert check.verdict == "missed" and check.low < tail(2.9) < check.high


def test_a_hump_that_two_runs_show_is_not_taken_for_noise():
    model = {"formulas": {"q": "(a + b) / sqrt(2) + 0.2 * y + exp(-((z - 0.37) / 0.2)^2)"}, "cost": "expensive"}
    epistemic = {"z": {"intervals": [[-1, 1]]}, "y": {"intervals": [[0, 1]]}}
    given = assessed("", epistemic=epistemic, model=model, **limit("q <= 4.3", pf=tail(3.1) / 1.3))
    check = rbdo_sim.verify(given).checks["c"]
    assert check.low < tail(3.1) < check.high


def test_a_worst_case_that_the_screen_found_outlasts_the_correction():
    """The solver's search never sees the peak, so each new design's planes would be without it."""
    given = {
        "design": {"x": {"bounds": [0, 30]}},
        "random": {"q": NORMAL},
        "epistemic": {"z": {"intervals": [[0, 1], [1, 2]], "masses": [0.5, 0.5]}},
        "model": {"formulas": {"g": "x - 5 - q - 0.5 * z - 2 * exp(-((z - 0.75) / 0.1)**2)"}},
        "objective": {"minimize": "x"},
    }
    result = rbdo_sim.run(hidden(given | limit("g >= 0", beta=3)), surrogate="none", precision=0.3)
    plausibility = (tail(result.design["x"] - 7.375) + tail(result.design["x"] - 6)) / 2
    assert result.status == "verified" and tail(3) / 3 < plausibility <= tail(3)
