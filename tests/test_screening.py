"""A way to fail that does not show at the mean is found, counted and named."""

import contextlib
import itertools

import numpy as np
import pytest
from hazards import Hazard
from studies import REFERENCE, Opaque, black_box
from support import assessed, tail

import rbdo_sim
from rbdo_sim.pipeline.conduct import conduct
from rbdo_sim.probability.corners import corner_signs, face_signs, sparse_signs
from rbdo_sim.progress import silent
from rbdo_sim.report.caveats import lead_grid, notes
from rbdo_sim.screening.bands import band_at, climb
from rbdo_sim.screening.bench import Bench, Point
from rbdo_sim.screening.corners import MISS, PAIRS
from rbdo_sim.screening.ray import Ray
from rbdo_sim.study import Options
from rbdo_sim.surrogates.halfspace import separate


def expensive(formula, **model):
    return assessed("", model={"formulas": {"g": formula}, "cost": "expensive"} | model)


def problem_of(formula):
    found = []

    def stages(context, result):
        found.append(context.problem)
        yield result

    conduct(assessed(formula)._define(), Options(cache="cache.db"), silent, "verify", np.zeros(0), stages)
    return found[0]


def outcomes(result):
    return {(lead["kind"], lead["outcome"]) for lead in result.details.get("leads", [])}


@pytest.mark.parametrize("inputs", [6, 50])  # six equal weights are the worst case known
def test_the_corners_meet_a_half_space_as_often_as_is_said(inputs):
    rng, normal = np.random.default_rng(0), np.ones(inputs) / inputs**0.5
    used = np.ones(inputs + 1, bool)
    missed = [(corner_signs(used, PAIRS, rng)[:, 1:] @ normal).max() < 0.999 for _ in range(2000)]
    assert np.mean(missed) < MISS


def test_few_inputs_get_every_corner_and_an_unused_one_stays_at_its_mean():
    signs = corner_signs(np.array([True, False, True, True]), PAIRS, np.random.default_rng(0))
    assert len(signs) == len(np.unique(signs, axis=0)) == 8 and not signs[:, 1].any()


def test_no_corner_is_run_twice():
    assert len(np.unique(corner_signs(np.ones(6, bool), 20, np.random.default_rng(0)), axis=0)) == 40


@pytest.mark.parametrize(("inputs", "runs"), [(13, 12), (20, 12), (50, 16)])
def test_the_faces_have_each_variable_at_both_ends_while_any_other_is_typical(inputs, runs):
    signs = face_signs(np.r_[np.ones(inputs, bool), False], np.random.default_rng(0))
    assert len(signs) == runs and not signs[:, -1].any()
    for one, other in itertools.permutations(signs.T[:-1], 2):
        assert {-1, 1} <= set(one[other == 0])


@pytest.mark.parametrize(("inputs", "group", "runs"), [(13, 13, 12), (24, 20, 18), (100, 10, 30), (900, 200, 48)])
def test_the_sparse_faces_mostly_have_one_of_a_group_at_an_end_alone(inputs, group, runs):
    tries = [sparse_signs(np.r_[np.ones(inputs, bool), False], np.random.default_rng(seed)) for seed in range(100)]
    assert all(len(signs) == runs and not signs[:, -1].any() for signs in tries)
    assert np.mean([(np.abs(signs[:, :group]).sum(axis=1) == 1).any() for signs in tries]) >= 0.9


@pytest.mark.parametrize(("least_wind", "gap"), [(-np.inf, 2), (1, 1.4)])
def test_one_support_that_stands_proud_of_twenty_is_not_overlooked(least_wind, gap):
    def stress(load, wind, heights):
        highest = np.sort(heights, axis=-1)
        return {"stress": load + 10 * np.maximum(highest[..., -1] - highest[..., -2] - gap, 0) * (wind > least_wind)}

    unit = {"dist": "normal", "mean": 0, "std": 1}
    study = rbdo_sim.Study(
        random={"load": unit, "wind": unit, "heights": unit | {"size": 20}},
        model={"python": stress},
        limit_states={"c": {"safe": "stress <= 3.4", "pf": 1e-3}},
    )
    samples = np.random.default_rng(0).standard_normal((200_000, 22))
    assert np.mean(stress(*samples.T[:2], samples[:, 2:])["stress"] > 3.4) > 1.5e-3
    assert rbdo_sim.verify(study, max_calls=200).checks["c"].verdict != "met"


def test_the_classifier_finds_a_plane_and_is_unsure_only_near_it():
    t, normal = 2 * np.random.default_rng(0).standard_normal((300, 3)), np.array([0.6, -0.8, 0])
    belief = separate(t, t @ normal > 1, np.full(300, 0.01), np.array([1, 1, 1, 6.0]))
    assert belief.mean / np.linalg.norm(belief.mean[:3]) == pytest.approx([*normal, 1], abs=0.05)
    depth, std = belief.depth(np.outer([0, 1, 2], normal))
    assert depth[0] < -5 * std[0] and abs(depth[1]) < 3 * std[1] and depth[2] > 5 * std[2]


def test_the_classifier_follows_a_bend():
    t = 2 * np.random.default_rng(0).standard_normal((400, 2))
    belief = separate(t, t[:, 0] + 0.2 * t[:, 1] ** 2 > 1, np.full(400, 0.01), np.array([1, 1, 6.0]), np.eye(2)[1:])
    assert belief.bend / belief.mean[0] == pytest.approx(np.diag([0, 0.2]), abs=0.02)


@pytest.mark.parametrize(
    "hazard",
    [
        Hazard("takeover", 4, 1),
        Hazard("snap", 4, target=1e-6),
        Hazard("gap", 6, correlation=0.6),
        Hazard("divergence", 4, target=1e-2),
        Hazard("concave-snap", 4, 1),
        Hazard("resonance", 3, over=3),
    ],
    ids=lambda hazard: hazard.kind,
)
def test_a_second_mode_is_counted(hazard):
    result = rbdo_sim.verify(hazard.study())
    check = result.checks["c"]
    assert check.verdict == "missed" and check.low < hazard.pf() < check.high and result.calls.new < 700


@pytest.mark.parametrize("kind", ["two-gaps", "both-at-once"])
def test_a_mode_beside_another_or_in_a_wedge_is_not_taken_for_far(kind):
    result = rbdo_sim.verify(Hazard(kind, 8, 3, target=1e-6, correlation=0.5).study(), seed=3, max_calls=500)
    assert result.status == "unverified" and sum(lead["pf"] for lead in result.details["leads"]) > 0.7e-6


@pytest.mark.parametrize(("kind", "most"), [("plain", 130), ("snap", 400)])
def test_a_safe_twin_is_verified(kind, most):
    result = rbdo_sim.verify(Hazard(kind, 6, over=0.55).study())
    assert result.status == "verified" and result.calls.new <= most and bool(outcomes(result)) == (kind != "plain")


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_a_corner_just_outside_a_far_plane_is_no_second_lead(seed):
    result = rbdo_sim.verify(Hazard("snap", 6, over=0.55).study(), seed=seed)
    assert result.status == "verified" and len(result.details["leads"]) == 1 and result.calls.new <= 300


def test_a_design_is_made_against_a_jump():
    hazard = Hazard("snap", 3, over=5)
    result = rbdo_sim.run(hazard.study(optimised=True))
    assert result.status == "verified" and 0.5 < hazard.pf(result.design["shift"]) / hazard.target < 1


def test_a_mode_that_no_design_moves_is_made_up_for_by_the_others():
    model = {"python": Opaque(lambda t, a, b: {"g": -9.0 if b > 3.25 else t - a}), "version": 1}
    tables = {"design": {"t": {"bounds": [0, 9]}}, "objective": {"minimize": "t"}}
    result = rbdo_sim.run(assessed("", model=model, **tables))
    assert result.status == "verified" and 0.7e-3 < tail(3.25) + tail(result.design["t"]) < 1e-3


def test_a_lead_is_shown_in_the_units_of_the_variable_that_causes_it():
    random = {"load": {"dist": "normal", "mean": 50, "std": 5}, "heat": {"dist": "normal", "mean": 300, "std": 20}}
    model = {"python": Opaque(lambda load, heat: {"g": -9.0 if heat > 350 else 70 - load}), "version": 1}
    result = rbdo_sim.verify(assessed("", model=model, random=random), surrogate="none")
    (lead,) = result.details["leads"]
    assert lead["point"] == pytest.approx({"heat": 350}, abs=1) and lead["pf"] == pytest.approx(tail(2.5), rel=0.15)
    assert lead_grid(result)[0].rows[0][1:3] == ["another way to fail", f"heat = {lead['point']['heat']:.5g}"]
    said = " ".join(notes(result))
    assert "Ruled out for c" in said and "Assumed for c" in said and "can still hide" in said


def test_a_lead_that_cannot_be_measured_keeps_the_check_open(monkeypatch):
    monkeypatch.setattr("rbdo_sim.screening.inquiry.MOST_TRACES", 0)
    model = {"python": Opaque(lambda a, b: {"g": -9.0 if b > 3.8 else 4 - a}), "version": 1}
    result = rbdo_sim.verify(assessed("", model=model), surrogate="none")
    check = result.checks["c"]
    assert check.verdict == "undecided" and check.high == check.assumption_free_high and "b = 3.89" in result.reason


@pytest.mark.parametrize("on_failure", ["unknown", "stop"])
def test_a_corner_that_the_solver_cannot_handle_does_not_cost_the_study(on_failure):
    result = rbdo_sim.verify(expensive("4 - a + 0 * sqrt(7.5 + a + b)", on_failure=on_failure))
    assert result.status == "verified" and outcomes(result) == {("crash", "far")}
    assert any("not ruled out" in note and "failed at 1 of 4" in note for note in notes(result))


def test_likely_crashes_of_unknown_meaning_keep_the_check_open():
    result = rbdo_sim.verify(expensive("3.5 - a + 0 * sqrt(2.4 - b)"))
    check = result.checks["c"]
    assert check.verdict == "undecided" and check.low < tail(3.5) and check.high > tail(2.4) and result.calls.new < 400


def function(margin, variables="abe", **more):
    model = {"python": Opaque(lambda **x: {"g": margin(**x)}), "version": 1}
    return assessed("", variables=variables, model=model, **more)


def is_missed_at(pf, result):
    check = result.checks["c"]
    return check.verdict == "missed" and check.low < pf < check.high


@pytest.mark.parametrize("beyond", [np.nan, -9.0])
def test_trouble_at_every_corner_does_not_hide_a_nearer_mode(beyond):
    given = function(lambda a, b, e: beyond if abs(e) > 3.8 else -9.0 if b > 2.6 else 4 - a)
    assert is_missed_at(tail(2.6), rbdo_sim.verify(given, surrogate="none"))


def test_a_region_along_an_axis_that_holds_no_corner():
    check = rbdo_sim.verify(function(lambda a, b, e: -9.0 if b > 2 and abs(e) < 0.3 * b else 4 - a)).checks["c"]
    assert check.verdict == "missed" and check.low > 0.005


def test_a_jump_between_the_ends_of_an_interval():
    box = {"z": {"intervals": [[0, 1]]}}
    result = rbdo_sim.verify(
        function(lambda a, b, z: -9.0 if b > 2.4 and 0.3 < z < 0.7 else 4 - a, "ab", epistemic=box)
    )
    assert is_missed_at(tail(2.4), result) and 0.3 < result.details["leads"][0]["point"]["z"] < 0.7


def test_samples_that_are_aimed_at_rare_crashes_do_not_stop_the_study():
    result = rbdo_sim.verify(expensive("4 - a + 0 * sqrt(3.7 - b)", on_failure="stop"))
    assert result.status == "verified" and result.checks["c"].details["failed_runs"] > 0


def test_many_failures_far_from_the_known_limit_state_are_not_put_down_to_it(monkeypatch):
    monkeypatch.setattr("rbdo_sim.screening.boundary._is_masked", lambda *_: True)
    result = rbdo_sim.verify(Hazard("snap", 8, 1).study(), max_calls=200)
    assert ("failure", "modelled") in outcomes(result)


def test_a_failing_run_beside_a_traced_jump_still_teaches_the_surrogate():
    check = rbdo_sim.verify(black_box("assess-saddle"), seed=4).checks["c"]
    assert check.verdict == "missed" and check.low < REFERENCE["assess-saddle"]["pf"] < check.high


def test_smooth_modes_that_the_corners_show_are_left_to_the_surrogate():
    result = rbdo_sim.verify(black_box("assess-four-branch"), seed=2)
    check = result.checks["c"]
    assert check.low < REFERENCE["assess-four-branch"]["pf"] < check.high and result.calls.new < 400


@pytest.mark.parametrize("batch", [1, 3, 8])
@pytest.mark.parametrize(("slope", "is_band"), [(0, True), (4, False)])
def test_a_dip_below_the_surrogate_is_a_band_only_if_the_true_margin_recovers(slope, is_band, batch):
    """A band's shoulders are left out of the fit, and with them all that the surrogate knew of a step."""
    guess = f"3 - a - {slope} * max(b - 2.4, 0)"
    truth, guide = map(problem_of, [f"{guess} - exp(-25 * (b - 2.8)^2)", guess])
    bench = Bench(truth, guide, np.zeros(0), truth.measures.events, 0.0, contextlib.nullcontext, batch=batch)
    ray = Ray(bench, Point(np.array([0.0, 2.7]), np.zeros(0)), 0)
    assert bool(band_at(ray, climb(ray), bench.scores([0], False), np.random.default_rng(0))) == is_band


@pytest.mark.parametrize("peak", [1.1, 2.0, 2.9, 3.9])
def test_a_climb_in_batches_finds_the_same_peak_in_fewer_rounds(peak, monkeypatch):
    truth, guide = map(problem_of, [f"3 - a - 1 / (1 + 900 * (b - {peak})^2)", "3 - a"])
    rounds, run = [], Bench.run
    monkeypatch.setattr(Bench, "run", lambda bench, u, z: (rounds.append(bench.batch), run(bench, u, z))[1])
    for batch in (1, 8):
        bench = Bench(truth, guide, np.zeros(0), truth.measures.events, 0.0, contextlib.nullcontext, batch=batch)
        assert 2.5 * climb(Ray(bench, Point(np.array([0.0, 2.5]), np.zeros(0)), 0)) == pytest.approx(peak, abs=0.01)
    assert rounds.count(8) <= rounds.count(1) / 2


@pytest.mark.parametrize("kind", ["snap", "both-at-once"])
def test_batches_find_a_hidden_mode_too(kind):
    result = rbdo_sim.verify(Hazard(kind, 6, 0, 2.0, 1e-3).study(), batch=8)
    assert result.checks["c"].low < 2e-3 < result.checks["c"].high and result.status == "unverified"


def test_a_climb_in_batches_does_not_chase_rounding():
    truth, guide = map(problem_of, ["3 - a - 1e-5 * (0.1 + sin(1e5 * b))", "3 - a"])
    bench = Bench(truth, guide, np.zeros(0), truth.measures.events, 0.0, contextlib.nullcontext, batch=8)
    rays = [Ray(bench, Point(np.array([0.0, b]), np.zeros(0)), 0) for b in np.linspace(2, 3, 12)]
    peaks = [climb(ray) for ray in rays]
    assert any(peaks) and max(len(ray.dips) for ray in rays) <= 16
