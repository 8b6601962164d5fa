"""A lightly damped mode is fitted, and the design is made on sampled quantiles."""

from dataclasses import replace

import numpy as np
import pytest
from landscapes import MOUNT
from support import NORMAL, limit, tail

import rbdo_sim
from rbdo_sim.surrogates import Warping, resonant

WARPINGS = [Warping(np.ones(3), np.ones(3), np.full(3, 0.02))]


def fitted(response):
    x = 1 + 0.08 * np.random.default_rng(0).standard_normal((2060, 3))
    posterior = resonant.prior(WARPINGS, ["y"]).fit(x[:60], response(*x[:60].T)[:, None])
    return posterior, x[60:], response(*x[60:].T)


def test_a_pole_gives_the_peak_between_the_runs_and_its_slopes():
    posterior, x, y = fitted(lambda F, w, k: F / np.abs(k - 0.9 * w**2 + 0.02j * w))
    assert y.max() > 40 and np.abs(posterior.mean(x)[:, 0] / y - 1).max() < 0.05
    step = np.array([0, 1e-6, 0])
    differenced = (posterior.mean(x[:9] + step) - posterior.mean(x[:9] - step)) / 2e-6
    assert posterior.jacobian(x[:9])[:, :, 1] == pytest.approx(differenced, rel=1e-3)


def test_a_kink_or_a_wave_is_no_pole():
    assert not fitted(lambda F, w, k: 0.1 + np.abs(w - k) + np.maximum(F - 1, 0))[0].poles
    assert not fitted(lambda F, w, k: 2 + np.sin(40 * w) * np.cos(30 * k))[0].poles


def test_a_rise_toward_buckling_or_into_another_mode_is_no_pole():
    posterior, x, y = fitted(lambda F, w, k: np.maximum(F, np.exp(25 * (w - 1.1))))
    assert replace(posterior, poles={}).with_poles_of(x[:200], y[:200, None]) is None
    assert not fitted(lambda F, w, k: F / (1.3 - np.minimum(w, 1.29)))[0].poles


def test_a_mount_is_as_stiff_as_its_resonance_needs():
    result = rbdo_sim.run(MOUNT.study(), precision=0.3)
    assert result.status == "verified" and MOUNT.pf(result.design) < 1e-3 and result.objective < 1.08 * MOUNT.best
    assert result.details["landscape"] == {"resonance": ["y"]} and result.calls.new < 400


def test_a_band_that_no_design_moves_and_that_the_target_allows_is_not_infeasible():
    """It lies one standard deviation out, so first order finds it in every design."""
    study = rbdo_sim.Study(
        design={"d": {"bounds": [0, 6]}},
        random=dict.fromkeys("ab", NORMAL),
        model={"formulas": {"g": "min(d - a, 300 * abs(b - 1) - 3)"}},
        objective={"minimize": "d"},
        **limit("g >= 0", pf=0.02),
    )
    result = rbdo_sim.run(study, precision=0.1)
    assert result.status == "verified" and 0.015 < tail(result.design["d"]) + tail(0.99) - tail(1.01) < 0.02
