"""Flags, jumps and crashes steer a design."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from landscapes import LANDSCAPES, TIE, size
from support import ROOT, limit, needs

import rbdo_sim
from rbdo_sim.learning.jumps import jumps
from rbdo_sim.surrogates.classifier import Frame, classify

FLAG, CRASH = LANDSCAPES["tie, flag"], LANDSCAPES["tie, crash"]


def assert_lands(landscape, result, slack=0.04):
    assert result.status == "verified" and landscape.pf(result.design) < 1.03 * landscape.target
    assert result.objective < (1 + slack) * landscape.best


@pytest.mark.parametrize("name", ["tie, jump", "tie, flag at the start"])
def test_a_design_is_made_against_a_cliff(name):
    landscape = LANDSCAPES[name]
    result = rbdo_sim.run(landscape.study(), precision=0.3)
    assert_lands(landscape, result)
    assert result.calls.new < 400 and result.details["landscape"] == {landscape.kind: ["y"]} and not result.warnings


def test_a_start_that_collapses_is_left_and_is_not_paid_for_again():
    landscape = LANDSCAPES["tie, crash at the start"]
    result = rbdo_sim.run(landscape.study(), precision=0.3)
    assert_lands(landscape, result)
    again = rbdo_sim.run(landscape.study(), precision=0.3)
    assert again.calls.new == 0 and again.design == result.design


def test_a_model_that_crashes_at_every_start_is_broken():
    result = rbdo_sim.run(replace(CRASH, design={"a": size(5, 9, 6)}).study())
    assert result.status == "model-failed" and "a = 6" in result.reason and result.calls.new == 4


def test_a_flag_that_is_down_by_a_margin_of_zero_is_screened_like_any_other():
    study = FLAG.study(**limit("y <= 0", pf=1e-3))
    check = rbdo_sim.verify(study, {"a": 22}).checks["c"]
    assert check.low < FLAG.pf({"a": 22}) < check.high and check.pf > 0


def test_a_status_code_may_pass_at_several_levels():
    model = {"python": lambda a, P, fy: {"y": [200, 300, 500][np.digitize(P / (fy * a * a), [0.8, 1])]}}
    result = rbdo_sim.run(TIE.study(model=model, **limit("y < 400", pf=1e-3)), precision=0.3)
    assert_lands(TIE, result)
    assert result.calls.new < 400


def test_listed_sizes_are_chosen_against_a_flag():
    design = {"a": {"values": [15, 18, 20, 21, 22, 24, 30], "start": 30}}
    result = rbdo_sim.run(FLAG.study(design=design), precision=0.3)
    assert result.status == "verified" and result.design == {"a": 22}


def test_a_mode_that_the_screen_traces_may_move_with_a_listed_size():
    model = {"python": lambda a, P, fy: {"y": 9.0 if fy < 30 * (33 - a) else P / (400 * a * a)}}
    result = rbdo_sim.run(TIE.study(model=model, design={"a": {"values": [21, 22, 23, 24, 25]}}), precision=0.3)
    assert result.status == "verified" and result.design == {"a": 23}


def test_a_cheap_flag_is_optimised():
    assert_lands(FLAG, rbdo_sim.run(FLAG.study(cheap=True), precision=0.2, search="local"), 0.03)


def test_two_ways_to_fail_get_a_region_each():
    rng = np.random.default_rng(0)
    t, regions = rng.uniform(-0.5, 0.5, (400, 2)), []
    fails, frame = t.max(axis=1) > 0.25, Frame(np.zeros(2), np.full(2, 0.1), np.zeros(2, bool))
    for _ in range(3):
        regions = classify(t, fails, frame, regions, True, rng)
    fresh = rng.uniform(-0.5, 0.5, (4000, 2))
    guessed = np.any([region.depth(fresh) > 0 for region in regions], axis=0)
    assert len(regions) == 2 and np.mean(guessed != (fresh.max(axis=1) > 0.25)) < 0.02


@pytest.mark.parametrize(
    ("response", "is_cliff"),
    [
        (lambda s: 1.0 * (s > 1), True),
        (lambda s: np.where(s > 1, 1e9, s / 2), True),
        (lambda s: np.where(s > 1, 40 * s, s / 9), True),
        (lambda s: s, False),
        (lambda s: s**6, False),
        (lambda s: np.round(s, 2), False),
    ],
)
def test_a_cliff_is_told_from_a_slope(response, is_cliff):
    x = np.random.default_rng(0).normal(size=(40, 3))
    y = response(np.exp(x.sum(axis=1) / 6 - 0.1))
    assert jumps(x, y[:, None], 0.99 - y) == is_cliff


def test_a_flag_that_is_always_up_is_infeasible_after_other_designs_were_tried():
    result = rbdo_sim.run(replace(FLAG, design={"a": size(5, 9, 6)}).study())
    assert result.status == "infeasible" and 5 < result.calls.new < 40


def test_without_a_classifier_a_flag_is_named_and_is_not_called_infeasible():
    result = rbdo_sim.run(FLAG.study(), surrogate="none")
    assert result.status == "unverified" and result.details["landscape"] == {"flag": ["y"]}
    assert any("--surrogate kriging" in text and "displacement" in text for text in result.warnings)


def test_crashes_of_unknown_meaning_move_no_design_and_the_result_says_what_to_try():
    model = {"python": lambda a, P, fy: {"y": np.nan if fy * a * a < P else 0.1 * P / (fy * a * a)}, "retries": 0}
    result = rbdo_sim.run(TIE.study(model=model), max_calls=60)
    assert result.status == "unverified" and any('on_failure = "unsafe"' in text for text in result.warnings)


@needs("ccx")
def test_calculix_is_sized_by_where_it_diverges():
    shutil.copytree(ROOT / "examples/calculix-collapse", "tie")
    result = rbdo_sim.run("tie/study.toml", precision=0.4)
    assert result.status == "verified" and 21.23 < result.design["a"] < 1.03 * 21.23
    assert result.calls.failed > 10 and result.calls.new < 300
