"""Systems with interval variables, through each command, against quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats
from studies import hidden
from support import NORMAL, tail

import rbdo_sim
from rbdo_sim.commands import system_evidence
from rbdo_sim.reliability import system_plausibility

BOXES, MASSES = [(-1, 0.5), (0, 1)], [0.4, 0.6]


def shared(**more):
    """Both must fail, and they pull z opposite ways."""
    return {
        "design": {name: {"bounds": [0, 9], "start": 3} for name in "xy"},
        "random": dict.fromkeys("ab", NORMAL),
        "epistemic": {"z": {"intervals": [*map(list, BOXES)], "masses": MASSES}},
        "model": {"formulas": {"gp": "x - a - 2 * z", "gq": "y - b + 2 * z"}},
        "objective": {"minimize": "x**2 + 2 * y**2"},
        "limit_states": {"p": {"safe": "gp >= 0"}, "q": {"safe": "gq >= 0"}},
        "systems": {"s": {"fails": "p and q", "pf": 0.02}},
    } | more


def plausibility(x, y):
    """Given a, the least z at which p fails is the best for q to fail at."""

    def given(a, low):
        return stats.norm.pdf(a) * tail(y + 2 * max((x - a) / 2, low))

    return np.dot(MASSES, [integrate.quad(given, x - 2 * high, 9, (low,))[0] for low, high in BOXES])


def test_analyze():
    found = rbdo_sim.analyze(rbdo_sim.Study(**shared()), {"x": 2, "y": 0.5}).to_dict()["checks"]["s"]
    assert found["pf"] == pytest.approx(plausibility(2, 0.5), rel=0.03)
    certain = [tail(2 - 2 * low) * tail(0.5 + 2 * high) for low, high in BOXES]
    assert [element["belief"] for element in found["focal_elements"]] == pytest.approx(certain, rel=0.06)
    slopes = {"x": plausibility(2.01, 0.5), "y": plausibility(2, 0.51)}
    slopes = {name: (pf - plausibility(2, 0.5)) / 0.01 for name, pf in slopes.items()}
    assert found["pf_by_design"] == pytest.approx(slopes, rel=0.08)


def test_run_beside_a_quantile_objective_and_a_limit_state_of_its_own():
    given = shared(objective={"minimize": "x**2 + 2 * y**2 + a + z", "pf": 0.1})
    given["limit_states"]["own"] = {"safe": "y - b >= -1", "beta": 2}
    result = rbdo_sim.run(rbdo_sim.Study(**given), precision=0.1, search="local")
    assert result.method == "srbdo" and result.status == "verified" and 1 < result.design["y"] < 1.15
    assert 0.015 < plausibility(**result.design) < 0.02 and result.checks["s"].details["pf_by_design"]["x"] < 0


def test_a_black_box_that_is_safe_at_every_fixed_place_is_not_verified():
    design, places = {"x": 1.8, "y": 0.7}, np.linspace(-1, 1, 41)
    assert (tail(1.8 - 2 * places) * tail(0.7 + 2 * places)).max() < 0.02 < plausibility(**design)
    check = rbdo_sim.verify(hidden(shared()), design, precision=0.2).checks["s"]
    assert check.verdict == "missed" and check.low < plausibility(**design) < check.high


def test_without_a_surrogate_a_narrow_hump_under_a_negation_is_found():
    formulas = {"gp": "x - a + 0.3 * z", "gq": "b - y + 0.3 * z + 2 * exp(-100 * (z - 0.62)**2)"}
    given = shared(model={"formulas": formulas}, systems={"s": {"fails": "p and not q", "pf": 1e-3}})
    check = rbdo_sim.verify(hidden(given), {"x": 2.2, "y": 2.5}, surrogate="none", precision=0.5).checks["s"]
    at_the_hump = MASSES[1] * tail(2.2 + 0.186) * tail(0.5 - 0.186)
    assert check.verdict == "missed" and check.pf == pytest.approx(at_the_hump, rel=0.3)


def hangers(margin):
    """They share a load. Both fail at one z if d * (r + s) < 1, however `margin` puts a ratio of strength to load."""
    return {
        "design": {"d": {"bounds": [0.4, 3], "start": 1}},
        "random": {key: {"dist": "lognormal", "mean": 1, "cov": 0.2} for key in "rs"},
        "epistemic": {"z": {"intervals": [[0.1, 0.8]]}},
        "model": {"formulas": {"gp": margin.format("(d * r / z)"), "gq": margin.format("(d * s / (1 - z))")}},
        "objective": {"minimize": "d"},
        "limit_states": {"p": {"safe": "gp >= 0"}, "q": {"safe": "gq >= 0"}},
        "systems": {"s": {"fails": "p and q", "pf": 0.02}},
    }


def both_hangers(d):
    strength = stats.lognorm(np.sqrt(np.log(1.04)), scale=1.04**-0.5)
    r = np.linspace(0, 0.8 / d, 2001)
    return integrate.trapezoid(strength.pdf(r) * strength.cdf(np.minimum(1 / d - r, 0.9 / d)), r)


@pytest.fixture
def few_samples(monkeypatch):
    monkeypatch.setattr(system_evidence, "SAMPLES", 25_000)
    monkeypatch.setattr(system_plausibility, "FOR_FIGURES", 1)
    monkeypatch.setattr(system_plausibility, "FOR_THE_GAP", 100)
    monkeypatch.setattr(system_evidence, "best_case", lambda worst: worst)  # the belief is not looked at


def test_first_order_does_not_depend_on_how_a_margin_is_written(few_samples):
    check = rbdo_sim.analyze(rbdo_sim.Study(**hangers("tanh(4 * log({}))")), {"d": 0.734}).checks["s"]
    assert check.pf == pytest.approx(both_hangers(0.734), rel=0.08)
    slope = (both_hangers(0.735) - both_hangers(0.733)) / 0.002
    assert check.details["pf_by_design"]["d"] == pytest.approx(slope, rel=0.1)


def test_the_solver_meets_the_target_of_steep_margins_without_correction(few_samples):
    result = rbdo_sim.run(
        rbdo_sim.Study(**hangers("{}**5 - 1")), search="local", correct=False, precision=0.5, start={"d": 0.7}
    )
    assert both_hangers(result.design["d"]) == pytest.approx(0.02, rel=0.1)


def in_one_box(gp, gq, **intervals):
    epistemic = {name: {"intervals": [ends]} for name, ends in (intervals or {"z": [-1, 1]}).items()}
    return rbdo_sim.Study(**shared(model={"formulas": {"gp": gp, "gq": gq}}, epistemic=epistemic))


def test_a_component_needs_no_belief_of_its_own(few_samples):
    """A load of any direction within a half turn fails p beyond a circle, or beyond the tangents at its ends."""
    result = rbdo_sim.analyze(in_one_box("x - a * cos(z) - b * sin(z)", "y - 20", z=[0, 3]), {"x": 2.6, "y": 0})
    assert result.checks["p"].details["belief"] is None
    assert result.checks["s"].pf == pytest.approx(3 / (2 * np.pi) * np.exp(-(2.6**2) / 2) + tail(2.6), rel=0.08)
    slope = -(3 * 2.6 / (2 * np.pi) + (2 * np.pi) ** -0.5) * np.exp(-(2.6**2) / 2)
    assert result.checks["s"].details["pf_by_design"]["x"] == pytest.approx(slope, rel=0.1)


def test_a_flag_has_no_first_order_and_sampling_is_advised():
    result = rbdo_sim.analyze(in_one_box("x - a - 2 * z", "where(z + 0.2 * b < y, -1, 1)"), {"x": 3.4, "y": 0.3})
    assert result.checks["s"].pf is None
    assert any("component q" in warning and "--method mcs" in warning for warning in result.warnings)


@pytest.mark.parametrize("gp", ["x - a - 2 * z * w", "x - a - z - w - sin(60 * z)"])
def test_planes_that_runs_belie_give_no_answer(gp, monkeypatch):
    """Two variables whose effects do not add, and more humps than the knots can follow."""
    monkeypatch.setattr(system_evidence, "_in_box", lambda *_: (0.0, 0.004))
    result = rbdo_sim.analyze(in_one_box(gp, "y - b + z", z=[-1, 1], w=[-1, 1]), {"x": 3.5, "y": 1})
    assert result.checks["s"].pf is None and "pf_by_design" not in result.checks["s"].details
    assert any("component p does not follow" in warning for warning in result.warnings)


def test_too_many_cut_sets_and_other_methods_are_refused():
    many = {"limit_states": {f"e{i}": {"safe": f"gp >= {i}"} for i in range(30)}}
    many["systems"] = {"s": {"fails": f"at_least(4, {', '.join(many['limit_states'])})", "pf": 0.01}}
    with pytest.raises(rbdo_sim.StudyError, match=r"systems.s: .* at most 2,000 cut sets"):
        rbdo_sim.run(rbdo_sim.Study(**shared(**many)))
    with pytest.raises(rbdo_sim.StudyError, match="Use srbdo"):
        rbdo_sim.run(rbdo_sim.Study(**shared()), method="somua")


def test_an_interval_of_slight_effect_gets_its_best_case():
    given = shared(model={"formulas": {"gp": "x - a + 0.3 * z", "gq": "y - b"}}, systems={})
    given["limit_states"] = {"p": {"safe": "gp >= 0", "pf": 0.01}, "q": {"safe": "gq >= 0", "pf": 0.01}}
    belief = rbdo_sim.analyze(rbdo_sim.Study(**given), {"x": 2.2, "y": 2}).checks["p"].details["belief"]
    assert belief == pytest.approx(np.dot(MASSES, [tail(2.2 + 0.3 * high) for _, high in BOXES]), rel=1e-3)
