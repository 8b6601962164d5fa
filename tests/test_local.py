"""The local surrogate, and the designs that are found on it."""

from dataclasses import replace

import numpy as np
import pytest
from structures import Bridge, FieldBeam, lightest_springs, normal, springs, springs_pf, truss, truss_pf
from studies import fresh

import rbdo_sim
from rbdo_sim.learning.stars import slopes_at
from rbdo_sim.surrogates import Warping, local, reduced
from rbdo_sim.surrogates.asymptotes import Asymptotes, Frame

SIZES = {"bounds": [0.1, 20]}


def warpings(count):
    return Warping(np.ones(count), np.ones(count), np.full(count, 0.01)).choices(np.zeros(count, bool))


def differences(function, x, step=1e-4):
    return np.stack([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(x.shape[1])], -1)


def three_responses(x):
    ridge = (x - 1) @ np.cos(np.arange(x.shape[1]))
    return np.column_stack([ridge, x[:, 0] ** 2 / x[:, 1], ridge + 0.3 * ridge**2])


@pytest.fixture(scope="module")
def fitted():
    x, others = np.split(1 + 0.1 * np.random.default_rng(0).standard_normal((230, 30)), [130])
    return reduced.prior(warpings(30), "abc").fit(x, three_responses(x)), others


def test_a_plane_and_a_power_law_are_exact_and_a_bend_along_one_direction_is_found(fitted):
    posterior, x = fitted
    errors = (posterior.mean(x) - three_responses(x)).std(axis=0) / three_responses(x).std(axis=0)
    assert errors[0] < 1e-6 and errors[1] < 1e-3 and errors[2] < 0.05
    assert [one.log_response for one in posterior.transforms()] == [False, True, False]
    assert posterior.jacobian(x[:3]) == pytest.approx(differences(posterior.mean, x[:3]), abs=1e-4)


def test_its_standard_deviation_and_its_left_out_errors_are_of_the_size_of_its_errors(fitted):
    posterior, x = fitted
    error = np.sqrt(np.mean((posterior.mean(x) - three_responses(x))[:, 2] ** 2))
    assert 1 / 3 < np.hypot(*posterior.std(x, 2)).mean() / error < 5
    assert 1 / 3 < (posterior.left_out() - posterior.y)[:, 2].std() / error < 3


def test_asymptotes_give_a_determinate_structure_exactly_at_any_design_and_load():
    def sag(x):
        return x[:, 3:] * (np.array([1, 2, 3]) / x[:, :3]).sum(axis=1, keepdims=True)

    frame = Frame(np.arange(3), np.ones(3), np.ones(3), np.array([[1.0] * 3, [0] * 3]))
    star = np.array([1, 1, 1, 2.0]) + np.vstack([np.zeros(4), 0.04 * np.eye(3, 4)])
    slopes, is_used = slopes_at(frame, star, sag(star), np.full((1, 3), np.nan), np.ones(1))
    units = np.array([np.inf] * 3 + [1])
    asymptotes = Asymptotes(
        frame, star[:1], sag(star[:1]), slopes[None], is_used[None], units, np.ones(1, bool), np.ones(1)
    )
    runs = np.column_stack([np.ones((6, 3)), np.linspace(1, 2, 6)])
    posterior = replace(local.prior(warpings(4), "s", np.array([3])), asymptotes=asymptotes).fit(runs, sag(runs))
    x = np.random.default_rng(0).uniform((0.3, 0.3, 0.3, 1), (3, 3, 3, 2), (20, 4))
    assert posterior.mean(x) == pytest.approx(sag(x), rel=1e-4)
    assert posterior.jacobian(x) == pytest.approx(differences(sag, x), rel=1e-2)


@pytest.mark.parametrize(("gradients", "most"), [(False, 600), (True, 200)])
def test_a_truss_of_twenty_members_is_sized_in_few_runs(gradients, most):
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**truss(20, gradients)))
    pf = truss_pf(result.design["A"], 100_000)
    assert result.status == "verified" and pf["yielding"] < 1e-3 and pf["sagging"] < 0.02
    assert result.objective < 1.03 * 163.4 and result.calls.new <= most
    assert result.surrogate == "local" and "20 design variables" in result.details["choices"][0]


def test_a_redundant_bridge_under_several_loads_is_known_well_enough_where_it_settles():
    bridge = Bridge(4)
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**bridge.study()))
    assert result.status == "verified" and 0.7e-3 < bridge.pf(result.design["A"]) < 1e-3
    assert result.calls.verification < 100


def test_a_random_field_is_verified_by_rays_along_its_few_directions():
    beam = FieldBeam(40, sections=14)
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**beam.study()))
    assert result.status == "verified" and 0.7e-3 < beam.pf(result.design["h"], 600_000) < 1e-3
    assert result.checks["c"].details["estimator"] == "residuals" and result.calls.new < 350


def test_a_model_that_another_feeds_and_that_crashes_when_thin_is_sized():
    def stretch(stiffness, P):
        if stiffness.min() < 2.2:
            raise RuntimeError("buckled")
        return {"u": P * np.mean((1 + np.arange(14) / 14) / stiffness)}

    given = springs(14, **SIZES)
    del given["model"]
    models = {"section": {"formulas": {"stiffness": "k"}}, "frame": {"python": stretch}}
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**given, models=models))
    assert result.status == "verified" and springs_pf(result.design["k"]) < 1e-3
    assert result.objective < 1.01 * lightest_springs(14, None) and result.calls.new < 250


def test_a_study_on_a_local_surrogate_replays_without_a_run():
    study = rbdo_sim.Study(**springs(14, "expensive", **SIZES))
    first, again = (rbdo_sim.run(study, cache="cache.db") for _ in range(2))
    assert first.surrogate == "local" and first.calls.new > 0
    assert again.calls.new == 0 and again.design == first.design and again.checks == first.checks


def test_a_spent_budget_gives_the_cheapest_safe_design_so_far():
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**springs(14, "expensive", **SIZES)), max_calls=45)
    assert result.status == "unverified" and "budget" in result.reason
    assert springs_pf(result.design["k"]) < 1e-3 and result.objective < 0.6 * 14 * 10


def test_a_study_that_no_design_can_meet_is_infeasible():
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**springs(14, "expensive", bounds=[0.1, 2])))
    assert result.status == "infeasible" and result.design["k"] == [2] * 14


@pytest.mark.parametrize("cost", ["expensive", "cheap"])
def test_a_function_that_returns_only_its_largest_stress_is_told_to_return_them_all(cost):
    def largest(k, P):
        return {"u": P * np.max((1 + np.arange(13) / 13) / k)}

    given = springs(13, **SIZES) | {"model": {"python": largest, "cost": cost}}
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**given), correct=False, pause=True)
    assert any("If u is the largest" in warning and "whole array" in warning for warning in result.warnings)


def test_that_hint_comes_before_the_screen_and_also_when_the_budget_is_spent():
    def largest(k, P):
        return {"u": P * np.max((1 + np.arange(14) / 14) / k)}

    study, events = rbdo_sim.Study(**springs(14, **SIZES) | {"model": {"python": largest}}), []
    fresh(rbdo_sim.run, study, pause=True, progress=events.append)
    assert "whole array" in "".join(event.text for event in events).partition("Correcting the targets")[0]
    steps = [event.data["calls"] for event in events if event.kind == "step" and event.data["phase"] == "optimise"]
    spent = fresh(rbdo_sim.run, study, max_calls=steps[-1] - 1)
    assert "budget" in spent.reason and any("whole array" in warning for warning in spent.warnings)


def test_a_second_way_to_fail_that_only_the_screen_meets_is_designed_against():
    def stretch(k, P, heat):
        give = np.mean((1 + np.arange(14) / 14) / k)
        return {"u": give * max(P, 1.4 + 0.5 * (heat - 2.6))}

    given = springs(14, **SIZES) | {"model": {"python": stretch}}
    given["random"]["heat"] = normal(0, 1)
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**given))
    P, S, heat = np.random.default_rng(1).normal([[1], [1], [0]], [[0.1], [0.05], [1]], (3, 2_000_000))
    give = np.mean((1 + np.arange(14) / 14) / result.design["k"])
    assert result.status == "verified"
    assert 0.5e-3 < np.mean(give * np.maximum(P, 1.4 + 0.5 * (heat - 2.6)) > 0.6 * S) < 1e-3


def test_a_steep_power_that_feeds_another_model_is_followed_all_the_way():
    shears = np.arange(14, 0, -1.0)
    study = rbdo_sim.Study(
        design={"b": {"size": 14, "bounds": [0.5, 9]}},
        random={"W": normal(1, 0.25)},
        models={"columns": lambda b: {"k": b**4}, "frame": lambda k, W: {"drift": W * shears / k}},
        objective={"minimize": "sum(b^2)"},
        limit_states={"c": {"safe": "drift <= 0.3", "beta": 3}},
    )
    result = fresh(rbdo_sim.run, study, correct=False, precision=0.5)
    assert result.converged and result.objective == pytest.approx(np.sqrt(1.75 * shears / 0.3).sum(), rel=5e-3)


def test_three_printed_digits_still_show_each_member_in_the_mass():
    def stretch(k, P):
        return {"u": float(f"{P * np.mean((1 + np.arange(14) / 14) / k):.3g}"), "mass": float(f"{k.sum():.3g}")}

    given = springs(14, **SIZES) | {"model": {"python": stretch}, "objective": {"minimize": "mass"}}
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**given), correct=False, pause=True)
    assert result.converged and sum(result.design["k"]) == pytest.approx(lightest_springs(14, None), rel=0.02)


@pytest.mark.parametrize("spoilt", [lambda g: 0 * g, lambda g: g[::-1], lambda g: 1e3 * g], ids=["0", "back", "1000"])
def test_wrong_gradients_are_noticed_and_given_up(spoilt):
    shares = np.arange(1, 15) / 5

    def stretch(k, P):
        return {"u": P * np.mean(shares / k)}, {"u": {"k": spoilt(-P * shares / k**2 / 14), "P": np.mean(shares / k)}}

    given = springs(14, **SIZES) | {"model": {"python": stretch, "gradients": True}}
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**given), correct=False, pause=True)
    exact = lightest_springs(1, None) * np.sqrt(shares).sum() ** 2 / 14
    assert result.objective == pytest.approx(exact, rel=5e-3) and "those of u do not match" in " ".join(result.warnings)
