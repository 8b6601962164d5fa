"""The size of a few residuals measures a smooth model, and is not trusted where it is not small."""

import numpy as np
import pytest
from guides import events, guided
from scipy import stats
from studies import black_box, exact_pf, hidden, off
from support import NORMAL, assessed, cli, tail, write

import rbdo_sim
from rbdo_sim.verification.intervals import Look, StoppingRule
from rbdo_sim.verification.residuals import PLAIN, Residuals


def plane(index, axis=0):
    return lambda u: index - u[:, axis]


def tried(surrogates, truths, target, seed=0, cleared=None, budget=np.inf):
    """The checks that residuals could measure, and the runs."""
    sampler = Residuals(
        events(surrogates, 3, target), events(truths, 3, target), 0.1, np.random.default_rng(seed), None
    )
    rules = [StoppingRule(target, 0.1, Look().trial_risk, is_thrifty=True)] * len(truths)
    found = sampler.sample(rules, cleared or {}, lambda: budget - sampler.margins.shape[1])
    return {event.name: measured.check() for event, measured in found.items()}, len(sampler.u)


def expensive(formula, target, variables="ab"):
    return assessed("", target, variables, model={"formulas": {"g": formula}, "cost": "expensive"})


@pytest.mark.parametrize("bias", [0.03, -0.03])
def test_residuals_take_out_the_bias_of_a_guide(bias):
    found = [guided(plane(3 + bias), plane(3), 2, tail(3), s) for s in range(12)]
    assert all(check.details["estimator"] == "residuals" and calls < 130 for check, calls in found)
    assert all(abs(check.details["guide_pf"] / tail(3) - 1) > 0.07 for check, _ in found)
    assert all(check.low < tail(3) < check.high for check, _ in found)
    assert np.mean([check.pf for check, _ in found]) == pytest.approx(tail(3), rel=0.015)


@pytest.mark.parametrize("over", [1.05, 1.15])
def test_a_design_just_over_its_target_is_not_met_by_a_guide_that_says_it_is_safe(over):
    guide = plane(stats.norm.isf(tail(3) / over / 1.18))
    assert not any(guided(guide, plane(3), 2, tail(3) / over, seed)[0].verdict == "met" for seed in range(20))


@pytest.mark.parametrize(
    "truth",
    [lambda u: 0.15 * np.floor((3 - u[:, 0]) / 0.15), lambda u: 3.05 - u[:, 0] - 0.05 * np.cos(12 * (u[:, 0] - 3))],
    ids=["rounding", "ripple"],
)
def test_a_residual_that_varies_along_the_rays_does_not_average_out(truth):
    """Each fails beyond 3. The guide runs through the middle of the ripple, as a fit would."""
    guide = plane(3 + np.mean(truth(np.linspace(2.7, 3.3, 999)[:, None])))
    checks = [guided(guide, truth, 2, tail(3) / 1.05, seed)[0] for seed in range(5)]
    assert all(check.low < tail(3) < check.high for check in checks)


@pytest.mark.parametrize(
    "truth",
    [
        plane(2.7),
        plane(3.3),
        lambda u: 3 - u[:, 0] - 2.0 * (u[:, 1] > 0.5),
        lambda u: np.where(u[:, 1] > 0.5, np.nan, 3 - u[:, 0]),
        lambda u: np.where(u[:, 0] < 2, -1.0, 3 - u[:, 0]),
    ],
    ids=["nearer", "farther", "jump", "crash", "fails where only the plain samples go"],
)
def test_one_large_residual_refutes_the_method_in_its_first_batch(truth):
    assert tried([plane(3)], [truth], 1.2 * tail(3)) == ({}, PLAIN + 8)


def test_no_run_is_spent_on_a_guide_whose_margin_has_no_size():
    flag = [lambda u: np.where(u[:, 0] < 3, 1.0, -1.0)]
    assert tried(flag, flag, 2e-3) == ({}, 0)


def test_checks_that_fail_together_share_their_runs():
    together, apart = ([plane(3), plane(3.01, axis)] for axis in (0, 1))
    (shared, few), (own, many) = (tried(pair, pair, 1.2 * tail(3)) for pair in (together, apart))
    assert all(check.verdict == "met" for check in [*shared.values(), *own.values()]) and len(shared) == len(own) == 2
    assert few < 0.7 * many


def test_a_far_check_needs_no_ray_only_if_the_corners_cleared_it():
    pair, target = [plane(3), plane(5, 1)], 1.2 * tail(3)
    (cleared, few), (uncleared, more) = (tried(pair, pair, target, cleared=some) for some in ({"c1": 6e-5}, {}))
    assert [found["c1"].details["estimator"] for found in (cleared, uncleared)] == ["screen", "residuals"]
    assert few == more - 8 and 6e-5 < cleared["c1"].high < target
    assert "c1" not in tried(pair, [plane(3), lambda u: 5 - u[:, 1] - 1.5 * u[:, 0]], target, cleared={"c1": 6e-5})[0]


@pytest.mark.parametrize("budget", [3, 10, 18])
def test_a_budget_that_ends_among_the_rays_meets_nothing(budget):
    checks, runs = tried([plane(3)], [plane(3)], 1.5 * tail(3), budget=budget)
    assert runs == budget and all(check.verdict == "undecided" for check in checks.values())


def test_a_jump_near_the_limit_state_is_counted_instead():
    check = rbdo_sim.verify(expensive("3.3 - a - 9 * (sign(b - 3) + 1)", 1e-3)).checks["c"]
    assert check.details["estimator"] == "stratified" and check.low < tail(3.3) + tail(3) < check.high


@pytest.mark.parametrize(("name", "limit"), [("three-constraints", 119), ("cantilever-1", 120)])
def test_a_design_is_verified_in_few_runs_that_were_foreseen(name, limit):
    estimate = rbdo_sim.check(black_box(name), cache="check.db").details["estimate"]
    result = rbdo_sim.run(black_box(name, 5))
    assert result.status == "verified" and 0 < off(name, result, "true") < 0.02 and result.calls.new <= limit
    assert all(pf < tail(3) for pf in exact_pf(name, result.design).values())
    assert 1 / 1.5 < estimate["optimization_calls"] / result.calls.optimization < 1.5
    assert 1 / 1.5 < (estimate["optimization_calls"] + estimate["verification_calls"]) / result.calls.new < 1.5
    assert 1 / 1.5 < result.details["expected_verification_calls"] / result.calls.verification < 1.5


@pytest.mark.parametrize("options", [{}, {"sampling": "importance"}, {"surrogate": "none"}])
def test_verify_foresees_its_cost_before_any_run(options):
    given = {
        "random": dict.fromkeys("abcdef", NORMAL),
        "model": {"formulas": {"g": "3 - (a + b + c + d + e + f) / sqrt(6)"}},
        "limit_states": {"s": {"safe": "g >= 0", "pf": 1.2 * tail(3)}},
    }
    paused = rbdo_sim.verify(hidden(given), pause=True, **options)
    assert (
        1 / 1.5
        < paused.details["expected_verification_calls"] / rbdo_sim.verify(hidden(given), **options).calls.new
        < 1.5
    )


@pytest.mark.parametrize(
    ("options", "estimator"),
    [({}, "residuals"), ({"sampling": "importance"}, "stratified"), ({"surrogate": "none"}, "stratified")],
)
def test_the_result_says_which_estimator_was_used_and_what_it_assumes(options, estimator):
    check = rbdo_sim.verify(expensive("3 - a", 2e-3), **options).checks["c"]
    assert check.verdict == "met" and check.low < tail(3) < check.high and check.details["estimator"] == estimator
    assert ("twice as likely" in " ".join(check.details["assumptions"])) == (estimator == "residuals")


def test_the_summary_names_the_estimator():
    model = {"formulas": {"g": "3 - a", "h": "6 - b"}, "cost": "expensive"}
    states = {"near": {"safe": "g >= 0", "pf": 2e-3}, "far": {"safe": "h >= 0", "pf": 2e-3}}
    path = write({"random": dict.fromkeys("ab", NORMAL), "model": model, "limit_states": states})
    text = " ".join(cli("verify", path).stdout.split())
    assert "all of which were small: near." in text and "samples of its own: far." in text


def test_the_forecast_allows_for_elements_that_share_their_rays():
    given = {
        "design": {"area": {"bounds": [1, 20], "size": 6, "start": 6}},
        "random": {"p": {"dist": "normal", "mean": 100, "std": 10}, "q": {"dist": "normal", "mean": 20, "std": 3}},
        "constants": {"lever": [1.5, 1.2, 0.9, 0.6, 0.3, 0.0]},
        "model": {"formulas": {"stress": "(p + lever * q) / area"}, "cost": "expensive"},
        "objective": {"minimize": "sum(area)"},
        "limit_states": {"c": {"safe": "stress <= 50", "pf": 1e-3, "each": True}},
    }
    result = rbdo_sim.run(rbdo_sim.Study(**given))
    assert result.status == "verified" and result.calls.verification < 100
    assert 1 / 1.5 < result.details["expected_verification_calls"] / result.calls.verification < 1.5
