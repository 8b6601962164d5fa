"""Intervals hold, unsafe designs are not passed, and correction lands just on the safe side."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from guides import events
from scipy import stats
from studies import REFERENCE, Opaque, black_box, exact_pf, hidden, off, study
from support import NORMAL, assessed, tail

import rbdo_sim
from rbdo_sim.screening.corners import MISS
from rbdo_sim.verification.intervals import (
    ATTEMPTS,
    EARLY,
    EXTENDED,
    RISK,
    ROUNDS,
    Bounds,
    Estimate,
    Look,
    Measurement,
    StoppingRule,
    binomial_bounds,
    weighted_bounds,
)
from rbdo_sim.verification.stratified import Stratified

ASSESSED = [name for name, facts in REFERENCE.items() if "pf" in facts]


def estimates(surrogate, truth, target, seeds):
    pair = [events([margin], 2, target) for margin in (surrogate, truth)]
    for seed in range(seeds):
        sampler = Stratified(*pair, 0.2, np.random.default_rng(seed))
        yield sampler.sample([StoppingRule(target, 0.2)], lambda: np.inf)[0].estimate


def test_bounds():
    assert binomial_bounds(0, 100, 0.025) == pytest.approx((0, 1 - 0.025**0.01))
    assert weighted_bounds(np.ones(10), 1, 0.025) == pytest.approx((4.795, 18.39), abs=0.01)  # Poisson's
    assert weighted_bounds(np.zeros(0), 2, 0.025) == pytest.approx((0, 2 * 3.689), abs=0.01)


@pytest.mark.parametrize("bias", [0, 0.15, -0.15])
def test_a_biased_guide_does_not_bias_the_estimate(bias):
    true = tail(3)
    found = list(estimates(lambda u: 3 + bias - u[:, 0] + bias * u[:, 1], lambda u: 3 - u[:, 0], true / 1.33, 40))
    bounds = np.array([estimate.bounds(RISK) for estimate in found])
    assert np.mean([estimate.pf for estimate in found]) == pytest.approx(true, rel=0.04)
    assert np.mean((bounds[:, 0] <= true) & (true <= bounds[:, 1])) >= 0.9 and (bounds[:, 1] > true / 1.33).all()


def test_the_assumption_free_bound_rests_on_the_plain_samples_alone():
    aimed = Estimate(1e-4, lambda risk: Bounds(5e-5, 2e-4, 2e-4), "importance", 300, 0, plain=(0, 10))
    check = Measurement(aimed, StoppingRule(1e-3, 0.1)).check()
    assert check.verdict == "met" and check.assumption_free_high == pytest.approx(1 - 0.025**0.1)


def test_a_close_call_is_extended_once_and_asking_changes_no_rule():
    close = Estimate(0.98e-3, lambda risk: Bounds(0.92e-3, 1.04e-3, 1.04e-3), "mcs", 10**6, 0, plain=(980, 10**6))
    rule = StoppingRule(1e-3, 0.08, decisive=True)
    assert rule.shortfall(close) == rule.shortfall(close) < 1 and rule.risk == RISK
    extended = rule.after(close)
    assert extended.shortfall(close) > 1 and extended.risk == EXTENDED * RISK
    assert extended.after(close) == replace(extended, looks=2)


@pytest.mark.parametrize(("budget", "verdict"), [(45, "undecided"), (140, "met")])
def test_a_budget_does_not_pass_a_check_that_would_have_been_sampled_further(budget, verdict):
    sampler = Stratified(*[events([lambda u: 3 - u[:, 0]], 2, 1.6 * tail(3))] * 2, 0.1, np.random.default_rng(0))
    found = sampler.sample([StoppingRule(1.6 * tail(3), 0.1)], lambda: budget - len(sampler.drawn))[0]
    assert found.estimate.bounds(RISK).high < 1.6 * tail(3) and found.check().verdict == verdict


def test_all_chances_to_be_met_and_the_screen_add_up_to_less_than_five_percent():
    sampling = 1 + EXTENDED + EARLY * np.pi**2 / 6

    def spent(look):
        """The most that can still be, in any order of trials and attempts."""
        trial = look.trial_risk and look.trial_risk + spent(look.after_trial())
        is_last = look.attempt + 1 == len(ATTEMPTS)
        return max(trial, sampling * look.risk + (0 if is_last else spent(look.after_attempt())))

    assert RISK < sum(spent(Look(round_)) for round_ in range(len(ROUNDS))) < 0.05 - MISS


def test_a_design_that_fails_verification_is_solved_again_and_judged_on_new_samples():
    seen = []
    given = {
        "design": {"d": {"bounds": [0, 9]}},
        "random": dict.fromkeys("ab", NORMAL),
        "model": {"formulas": {"g": "d - a - 0.04 * b^3"}},  # no curvature, yet the tangent plane understates pf
        "objective": {"minimize": "d"},
        "limit_states": {"c": {"safe": "g >= 0", "pf": 1e-3}},
    }
    result = rbdo_sim.run(hidden(given, seen=seen), surrogate="none", precision=0.15)
    check, b = result.checks["c"], np.linspace(-8, 8, 2001)
    exact = np.trapezoid(tail(result.objective - 0.04 * b**3) * np.exp(-(b**2) / 2), b) / np.sqrt(2 * np.pi)
    assert result.status == "verified" and result.details["rounds"] > 1 and 0.5e-3 < exact < 1e-3
    assert check.details["confidence"] >= 1 - 2 * RISK / 4
    assert result.calls.verification <= check.samples + 20 < result.calls.optimization
    assert sum(point["d"] == result.objective for point in seen) >= 0.9 * check.samples


def test_no_disagreement_is_not_certainty():
    estimate = next(estimates(*[lambda u: 4.5 - u[:, 0]] * 2, tail(4.5), 1))
    assert (
        estimate.control.disagreements == 0 and estimate.bounds(RISK)[1] > 1.15 * estimate.pf and estimate.samples < 100
    )


@pytest.mark.parametrize("name", ASSESSED)
@pytest.mark.parametrize("make", [study, black_box])
def test_separate_and_rare_failure_regions_are_found(name, make):
    result = rbdo_sim.verify(make(name))
    check = result.checks["c"]
    assert result.exit_status == 3 and check.verdict == "missed"
    assert check.assumption_free_high > REFERENCE[name]["pf"]
    assert check.pf == pytest.approx(REFERENCE[name]["pf"], rel=0.03 if make is study else 0.12)


def test_without_a_surrogate_a_second_region_is_found():
    check = rbdo_sim.verify(black_box("assess-saddle"), surrogate="none", precision=0.2).checks["c"]
    assert check.low < REFERENCE["assess-saddle"]["pf"] < check.high


@pytest.mark.parametrize("name", ["three-constraints", "wavy"])
def test_formulas_end_verified_safe_and_cheap(name):
    result = rbdo_sim.run(study(name))
    assert result.status == "verified" and abs(off(name, result, "true")) < 0.005
    assert all(pf < result.checks[key].target for key, pf in exact_pf(name, result.design, 10_000_000).items())
    assert all(check.sampling == "mcs" and check.assumption_free_high == check.high for check in result.checks.values())


def test_correction_also_makes_designs_cheaper():
    result = rbdo_sim.run(study("uniform"))
    assert result.status == "verified" and 0 < off("uniform", result, "true") < 0.005 and off("uniform", result) < -0.01


def test_a_first_order_optimum_is_told_the_truth():
    result = rbdo_sim.run(study("three-constraints"), correct=False)
    assert result.converged and result.status == "unverified" and result.checks["c1"].verdict == "missed"


@pytest.mark.parametrize("surrogate", ["kriging", "none"])
def test_a_black_box_is_verified_in_a_few_hundred_runs(surrogate):
    seen = []
    result = rbdo_sim.run(black_box("three-constraints", seen=seen), surrogate=surrogate)
    assert result.status == "verified" and 0 < off("three-constraints", result, "true") < 0.02
    assert all(pf < tail(3) for pf in exact_pf("three-constraints", result.design).values())
    assert len(seen) == result.calls.new <= (170 if surrogate == "kriging" else 2500)
    assert result.checks["c1"].sampling == "importance" and result.checks["c1"].assumption_free_high > 0.05


@pytest.mark.parametrize("bend", [0.0, 0.05])
def test_without_a_surrogate_the_aim_allows_for_curvature(bend):
    model = {"python": Opaque(lambda t, a, b, c: {"g": t - a - bend * (b**2 + c**2)}), "version": 1}
    design = {"design": {"t": {"bounds": [1, 6]}}, "objective": {"minimize": "t"}}
    result = rbdo_sim.run(assessed("", variables="abc", model=model, **design), surrogate="none")
    t = result.design["t"]
    pf = stats.chi2(2).expect(lambda squares: tail(t - bend * squares))
    assert (result.status, result.details["rounds"]) == ("verified", 1) and 0.8e-3 < pf < 0.9e-3


def test_constraints_hold_on_the_true_model():
    result = rbdo_sim.run(black_box("cantilever-1", 17, constraints={"stiff": "tip <= 1.2"}))
    assert result.status == "verified" and 1.19 < result.responses["tip"] <= 1.2 * (1 + 1e-6)


def test_a_hidden_band_is_inside_the_assumption_free_bound_and_plain_sampling_finds_it():
    model = {"python": Opaque(lambda a, b: {"g": -1.0 if 0.5 < b < 0.52 else 3.2 - a}), "version": 1}
    hidden = assessed("", 1e-3, model=model)
    assert rbdo_sim.verify(hidden).checks["c"].assumption_free_high > tail(0.5) - tail(0.52)
    plain = rbdo_sim.verify(hidden, sampling="mcs", precision=0.5).checks["c"]
    assert (plain.sampling, plain.verdict) == ("mcs", "missed")


@pytest.mark.parametrize("cost", ["cheap", "expensive"])
def test_failed_runs_raise_only_the_upper_bound(cost):
    model = {"formulas": {"g": "4 - a + 0 * sqrt(2.5 - a)"}, "cost": cost}
    result = rbdo_sim.verify(assessed("", 1e-3, model=model), precision=0.3)
    check = result.checks["c"]
    assert check.verdict == "undecided" and check.low < 1e-4 and check.details["high_from_failed_runs"] > 5e-4
    assert "runs failed" in result.reason and result.calls.failed > 0
    unsafe = rbdo_sim.verify(assessed("", 1e-3, model=model | {"on_failure": "unsafe"}), precision=0.3)
    assert unsafe.checks["c"].verdict == "missed"
    assert rbdo_sim.verify(assessed("", 1e-3, model=model | {"on_failure": "stop"}), precision=0.3).exit_status == 5


def test_an_unsafe_crash_fails_a_system_that_a_failed_component_would_save():
    model = {"formulas": {"g": "4 - a + 0 * sqrt(1 - b)", "h": "3 - b + 0 * sqrt(1 - b)"}, "on_failure": "unsafe"}
    states, systems = {"p": {"safe": "g >= 0"}, "q": {"safe": "h >= 0"}}, {"s": {"fails": "p and not q", "pf": 1e-3}}
    check = rbdo_sim.verify(assessed("", model=model, limit_states=states, systems=systems), precision=0.1).checks["s"]
    assert check.verdict == "missed" and check.low < tail(1) < check.high


def test_failed_runs_never_move_a_design():
    given = {"design": {"d": {"bounds": [0, 9]}}, "objective": {"minimize": "d"}}
    result = rbdo_sim.run(assessed("d - a + 0 * sqrt(4.5 - 2 * b)", 0.01, **given), precision=0.05)
    assert result.status == "unverified" and "runs failed" in result.reason and 2.3 < result.objective < 2.4


def test_pause_stops_before_the_samples():
    paused = rbdo_sim.run(black_box("two-conics"), pause=True)
    assert paused.status == "unverified" and paused.calls.verification == 0 and "paused" in paused.reason
    done = rbdo_sim.run(black_box("two-conics"))
    assert done.design == paused.design and done.calls.new == done.calls.verification
    assert done.calls.verification == pytest.approx(paused.details["expected_verification_calls"], rel=0.4)


def test_plain_sampling_keeps_memory_bounded():
    tracemalloc.start()
    samples = rbdo_sim.verify(assessed("3 - a - 0 * b", 1e-3), precision=0.015).checks["c"].samples
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert samples > 1e7 and peak < 8 * samples


def test_a_vectorised_function_that_raises_loses_only_the_bad_points():
    def model(a, b):
        if (a > 3).any():
            raise ValueError("out of range")
        a *= -1  # must not spoil the caller's array
        return {"g": 2 + a}

    limit = {"c": {"safe": "g + a - a >= 0", "pf": 0.01}}
    result = rbdo_sim.verify(
        assessed("", model={"python": model, "vectorized": True}, limit_states=limit), precision=0.1, sampling="mcs"
    )
    assert (
        result.checks["c"].low < tail(2) < result.checks["c"].high
        and 0 < result.checks["c"].details["failed_runs"] < 100
    )
