"""A model with a seed: its noise is designed for and counted, and its runs replay."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from landscapes import BAR, LANDSCAPES
from scipy import stats
from support import assessed, limit

import rbdo_sim
from rbdo_sim.pipeline import draws, sampled
from rbdo_sim.surrogates.noise import Noise
from rbdo_sim.verification.convolution import convolved


@pytest.fixture(autouse=True)
def _fewer_runs_to_learn_the_noise(monkeypatch):
    monkeypatch.setattr(sampled, "MOST_IN_NOISE", 60)
    monkeypatch.setattr(draws, "SAMPLES", 3000)


def test_a_design_allows_for_the_noise_and_replays():
    landscape = replace(BAR, usage=lambda a, f, e: (f + 3 * e) / (50 * a), target=0.01)
    result = rbdo_sim.run(landscape.study())
    check, pf = result.checks["c"], landscape.pf(result.design)
    assert result.status == "verified" and check.low < pf < check.high and pf > 0.004
    assert check.details["estimator"] == "convolution" and result.details["noise"]["c"] == pytest.approx(0.024, rel=0.3)
    again = rbdo_sim.run(landscape.study(), jobs=2)
    assert again.calls.new == 0 and again.checks == result.checks


def test_a_design_that_is_safe_only_without_the_noise_misses():
    check = rbdo_sim.verify(BAR.study(), {"a": 2.65}).checks["c"]
    assert check.verdict == "missed" and check.low < BAR.pf({"a": 2.65}) < check.high


@pytest.mark.parametrize("shock", [1.5, np.nan])
def test_rare_shocks_and_crashes_of_a_quiet_model_are_counted(shock):
    def model(a, stream):
        return {"g": 1 - (0.4 + 0.1 * a) * (1 + shock if np.random.default_rng(stream).random() < 0.06 else 1)}

    study = assessed("", 0.01, "a", model={"python": model, "seed": "stream", "on_failure": "unsafe", "retries": 0})
    check = rbdo_sim.verify(study, max_calls=700).checks["c"]
    assert check.verdict != "met" and check.high > 0.03


def test_noise_misleads_differences_and_is_not_called_infeasible():
    result = rbdo_sim.run(BAR.study(), surrogate="none", max_calls=700)
    assert result.status != "infeasible" and result.details["landscape"] == {"noise": ["the model"]}


def test_a_vast_verification_waits_for_a_budget():
    result = rbdo_sim.run(replace(LANDSCAPES["bar, noise alone"], target=1e-6).study())
    assert result.status == "unverified" and "--max-calls" in result.reason and result.calls.verification == 0


def test_a_template_gets_a_whole_seed_of_its_own_in_every_run():
    Path("deck.tmpl").write_text("{{ stream }} {{ round(a) }}")
    command = ["sh", "-c", f"cat deck >> {Path('seen').resolve()}; echo >> {Path('seen').resolve()}; echo g = 1"]
    model = {"command": command, "templates": {"deck": "deck.tmpl"}, "seed": "stream"}
    rbdo_sim.verify(assessed("", 0.2, "a", model=model), sampling="mcs", precision=0.9)
    seeds = [int(line.split()[0]) for line in Path("seen").read_text().splitlines()]
    assert len(set(seeds)) == len(seeds) > 10 and min(seeds) > 0 and max(seeds) < 2**31


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"python": lambda a: a, "seed": "stream"}, "does not read 'stream'"),
        ({"python": lambda a: a, "seed": "a"}, "used in random too"),
        ({"formulas": {"g": "a"}, "seed": "stream"}, "seed does not go with formulas"),
    ],
)
def test_a_seed_that_reaches_no_model_is_refused(model, words):
    with pytest.raises(rbdo_sim.StudyError, match=words):
        rbdo_sim.verify(assessed("", variables="a", model=model))


def test_first_order_analysis_is_refused():
    with pytest.raises(rbdo_sim.StudyError, match="cannot count the noise"):
        rbdo_sim.analyze(BAR.study(**limit("y <= 1")))


def test_the_noise_has_the_size_shape_and_correlation_of_the_residuals():
    rng = np.random.default_rng(0)
    t, z = rng.uniform(-0.5, 0.5, (4000, 1)), rng.standard_normal(4000)
    noise = Noise.of(t, np.column_stack([np.exp(t[:, 0]) * z, 1 - np.exp(0.4 * z)]), np.ones(len(t)))
    found = noise.at(np.array([[0.4], [0.4]]), np.array([[2.5], [-2.5]]))
    assert noise.dimension == 1
    assert found[np.argmax(found[:, 0])] == pytest.approx([2.5 * np.exp(0.4), 1 - np.exp(1)], rel=0.08)


@pytest.mark.parametrize("noise", [stats.norm(), stats.t(3, scale=0.5), stats.lognorm(0.6)])
def test_the_convolution_covers_with_long_tails_too(noise):
    rng, u = np.random.default_rng(0), np.linspace(-5, 7, 3000)
    weights = stats.norm.pdf(u) * (u[1] - u[0])
    margins, highs = 5 - u, []
    for _ in range(40):
        drawn = np.searchsorted(u, np.clip(rng.normal(2, 1, 400), -5, 6.9))
        true = margins[drawn] - noise.rvs(400, random_state=rng)
        highs.append(convolved(margins, weights, drawn, true, np.ones(400))[1](0.025).high)
    assert np.mean(np.array(highs) < weights @ noise.sf(margins)) <= 0.05
