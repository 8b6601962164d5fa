"""A simulator's own noise is part of the failure probability."""

import numpy as np
import pytest
from studies import Opaque
from support import BAR, assessed, tail

import rbdo_sim


def noisy(std, seen):
    rng = np.random.default_rng(0)

    def simulate(a):
        seen.append(a)
        return {"g": 4 - a + std * rng.standard_normal()}

    return assessed("", variables="a", model={"python": Opaque(simulate), "version": 1})


def test_noise_is_found_and_counted_and_a_replay_pays_for_nothing():
    seen = []
    result = rbdo_sim.verify(noisy(1, seen))
    assert (
        result.checks["c"].verdict == "missed" and result.checks["c"].low < tail(4 / 2**0.5) < result.checks["c"].high
    )
    assert 0.4 < result.details["noise"]["c"] < 2 and result.calls.new == len(seen)
    again = rbdo_sim.verify(noisy(1, []))
    assert again.calls.new == 0 and again.checks == result.checks


def test_a_model_without_noise_has_one_point_run_twice():
    seen = []
    result = rbdo_sim.verify(noisy(0, seen))
    assert result.status == "verified" and "noise" not in result.details and len(seen) == len(set(seen)) + 1


def test_slight_noise_does_not_keep_a_safe_design_from_passing():
    result = rbdo_sim.verify(noisy(0.05, []))
    assert result.status == "verified" and result.details["noise"]["c"] == pytest.approx(0.05, rel=0.7)


def test_it_is_reported_though_the_budget_ends_the_study():
    result = rbdo_sim.verify(noisy(1, []), max_calls=40)
    assert result.status == "unverified" and result.details["noise"]["c"] > 0.4


def test_noise_that_repeats_is_found_too():
    """A fit may take it for ripples, by the processor's last digits. The verdict then holds all the same."""

    def remeshed(a, b):
        return {"g": 2.9 - a - 0.1 * b + 0.5 * np.sin(1e4 * a + 3e3 * b)}

    for seed in range(6):
        result = rbdo_sim.verify(assessed("", 0.01, model={"python": remeshed}), seed=seed, cold=True)
        assert result.status == "verified"
        if "noise" in result.details:
            break
    assert result.details["noise"]["c"] == pytest.approx(0.35, rel=0.3)


def checked(response):
    study = BAR | {"model": {"python": Opaque(lambda a, load: {"stress": response(a, load)}), "version": 1}}
    result = rbdo_sim.check(rbdo_sim.Study(**study))
    return result.details["responses"]["stress"]["noise"], any("is noisy" in text for text in result.warnings)


def test_check_measures_the_noise_of_a_mesh_that_tiny_steps_do_not_change():
    noise, is_told = checked(lambda a, load: load / a + 0.5 * np.random.default_rng(round(30 * a)).standard_normal())
    assert is_told and 0.2 < noise < 1


@pytest.mark.parametrize("response", [lambda a, load: load / a**3, lambda a, load: 30 + 9 * abs(a - 3.2) + load / 99])
def test_a_bend_or_a_kink_is_no_noise(response):
    noise, is_told = checked(response)
    assert not is_told and noise < 0.01
