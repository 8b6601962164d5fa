"""A region that holds no half-space is told from one that does, traced by its facets, and counted."""

import numpy as np
import pytest
from hazards import Hazard
from scipy.integrate import quad
from scipy.stats import norm
from studies import Opaque
from support import tail

import rbdo_sim
from rbdo_sim.probability.polytope import Polytope
from rbdo_sim.screening import boundary, screen, wedges
from rbdo_sim.screening.queries import queried
from rbdo_sim.surrogates.facets import committee, telling

SEEN = 3.26  # the index of the visible mode, which has 0.56 of the target


def study_of(second, inputs, **more):
    """The visible mode reads all inputs but the first three, and `second` gives the margin from its own and those."""

    def model(**given):
        x = np.array([given[f"x{i}"] for i in range(inputs)])
        return {"g": float(second(SEEN - x[3:].sum() / (inputs - 3) ** 0.5, x, **{k: given[k] for k in more}))}

    return rbdo_sim.Study(
        model={"python": Opaque(model), "version": "1", "retries": 0, "on_failure": "unsafe"},
        random={f"x{i}": {"dist": "normal", "mean": 0, "std": 1} for i in range(inputs)},
        limit_states={"c": {"safe": "g >= 0", "pf": 1e-3}},
        **({"epistemic": more} if more else {}),
    )


def assert_counted(result, second):
    check, pf = result.checks["c"], tail(SEEN) + second
    assert check.verdict != "met" and check.low < pf < check.high
    assert sum(lead["pf"] for lead in result.details["leads"]) == pytest.approx(second, rel=0.35)


def test_an_orthant_has_its_tip_and_the_product_of_its_tails():
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((7, 3)))[0].T
    polytope = Polytope(np.vstack([axes, axes[0]]), np.array([1.0, 1.5, 2.0, -1.0]))
    assert polytope.design_point == pytest.approx([1, 1.5, 2] @ axes)
    assert polytope.probability == pytest.approx(tail(1) * tail(1.5) * tail(2), rel=0.1)
    depths = polytope.on_the_boundary(50, np.random.default_rng(0)) @ polytope.normals.T - polytope.offsets
    assert depths.min(axis=1) == pytest.approx(np.zeros(50), abs=1e-9)


def test_a_slab_and_an_empty_polytope():
    slab = Polytope(np.array([[1.0, 0], [-1, 0]]), np.array([1.0, -2.0]))
    assert slab.probability == pytest.approx(tail(1) - tail(2), rel=0.05)
    empty = slab.grown(-0.6)
    assert empty.probability == 0 and not len(empty.on_the_boundary(5, np.random.default_rng(0)))


def test_the_classifier_finds_the_facets_and_the_variables_that_matter():
    rng, members = np.random.default_rng(0), []
    t = rng.standard_normal((2400, 10)) + np.r_[1.5, -1, np.zeros(8)]
    inside = (t[:, 0] > 1.5) & (t[:, 1] < -1)
    for _ in range(4):
        members = committee(t[:400], inside[:400], members, rng)
    planes = telling(members[0])
    assert np.mean((t @ planes[:, :-1].T > planes[:, -1]).all(axis=1) != inside) < 0.02
    assert np.abs(planes[:, 2:-1]).max() < 0.1 * np.abs(planes[:, :2]).max(axis=0).min()


@pytest.mark.parametrize(
    "second",
    [
        lambda g, x: g - 7 * (x[:3].min() > 1.35),
        lambda g, x: np.nan if x[:3].min() > 1.35 else g,
        lambda g, x: min(g, 3 * (1.35 - x[:3].min())),
    ],
    ids=["jump", "crash", "kink"],
)
def test_three_things_that_must_go_wrong_at_once(second):
    assert_counted(rbdo_sim.verify(study_of(second, 8), max_calls=700), tail(1.35) ** 3)


def test_a_cone_among_too_many_inputs_for_a_run_on_each_axis():
    result = rbdo_sim.verify(study_of(lambda g, x: g - 7 * (x[0] - 2 * abs(x[1]) > 2.3), 16))
    assert_counted(result, 2 * quad(lambda b: norm.pdf(b) * tail(2.3 + 2 * b), 0, 8)[0])


def test_a_wedge_at_the_worst_end_of_an_interval():
    def second(g, x, z):
        return g - 7 * (min(x[0] - 0.3 * z, x[1]) > 2)

    assert_counted(rbdo_sim.verify(study_of(second, 5, z={"intervals": [[-1, 1]]})), tail(1.7) * tail(2))


@pytest.mark.parametrize("seed", range(3))
def test_a_wedge_that_was_first_traced_as_a_plane_is_told_afterwards(monkeypatch, seed):
    tested = wedges.tested
    monkeypatch.setattr(wedges, "tested", lambda trace, *rest: tested(trace, *rest) if trace.belief else trace)
    result = rbdo_sim.verify(study_of(lambda g, x: g - 7 * (x[:2].min() > 1.95), 6), seed=seed)
    assert_counted(result, tail(1.95) ** 2)


def test_a_failure_that_a_trace_meets_far_from_its_own_boundary_is_a_lead(monkeypatch):
    refined = boundary.refined

    def straying(trace, bench, modes, rng):
        monkeypatch.setattr(boundary, "refined", refined)
        trace = refined(trace, bench, modes, rng)
        return queried(trace, bench, np.array([[0, 1.5, 1.5, 0, 0.0]]), modes)

    monkeypatch.setattr(boundary, "refined", straying)
    study = study_of(lambda g, x: g - 7 * (x[0] > 3.8 or np.hypot(*(x[1:3] - 1.5)) < 0.15), 5)
    result = rbdo_sim.verify(study, max_calls=400)
    island = result.details["leads"][-1]["point"]
    assert result.status == "unverified" and [island["x1"], island["x2"]] == pytest.approx([1.5, 1.5], abs=0.3)


@pytest.mark.parametrize("beyond", [-1.0, np.nan])
def test_a_wedge_whose_corners_all_lie_behind_a_farther_half_space(beyond):
    study = study_of(lambda g, x: beyond if x[0] > 3.6 or x[:2].min() > 1.9 else g, 5)
    result, wedge = rbdo_sim.verify(study, max_calls=900), tail(1.9) ** 2
    check, pf = result.checks["c"], tail(SEEN) + tail(3.6) * (1 - tail(1.9)) + wedge
    assert check.verdict != "met" and check.low < pf < check.high
    leads = (lead for lead in result.details["leads"] if lead["point"].keys() == {"x0", "x1"})
    assert pytest.approx(wedge, rel=0.35) in [lead["pf"] for lead in leads]


def test_a_corner_that_fails_as_expected_but_by_the_wrong_margin_is_a_lead():
    """The wedge's corners are all among those that the visible mode fails."""
    study = study_of(lambda g, x: -1.0 if min(x[0], x[3], x[4]) > 0.9 else g, 5)
    result = rbdo_sim.verify(study, max_calls=400)
    likeliest = max(result.details["leads"], key=lambda lead: lead["pf"])
    assert result.status == "unverified" and likeliest["pf"] == pytest.approx(tail(0.9) ** 3, rel=0.2)


def test_a_half_space_is_not_taken_for_a_wedge(monkeypatch):
    monkeypatch.delattr(wedges, "traced")
    assert_counted(rbdo_sim.verify(study_of(lambda g, x: g - 7 * (x[0] + x[1] > 4.2), 8)), tail(4.2 / 2**0.5))


def test_a_mode_that_the_surrogate_took_over_and_cannot_see_is_taken_back(monkeypatch):
    def holds_by_mistake(learner, bench, x, rows):
        monkeypatch.setattr(learner, "run", lambda x, rows: np.zeros(len(x), bool))
        return True

    monkeypatch.setattr(screen, "can_hold", holds_by_mistake)
    study = study_of(lambda g, x: g - 9 * max(x[:3].min() - 1, 0) ** 0.5, 8)
    assert rbdo_sim.verify(study, max_calls=600).checks["c"].pf > 1.2e-3


def test_a_design_is_made_against_a_wedge():
    hazard = Hazard("both-at-once", 3, 2, over=2.5, target=1e-2)
    result = rbdo_sim.run(hazard.study(optimised=True), seed=2)
    assert result.status == "verified" and 0.6e-2 < hazard.pf(result.design["shift"]) <= 1e-2
    assert result.calls.new < 700
