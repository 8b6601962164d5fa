"""A rare failure that is spread over many elements or cases: each one's region must be found and counted."""

import numpy as np
import pytest
from scipy import integrate, stats
from support import NORMAL, assessed, tail

import rbdo_sim

ROUGH = {"precision": 0.2}


def study(safe, target, **given):
    return rbdo_sim.Study(limit_states={"c": {"safe": safe, "pf": target}}, **given)


def sized(safe, target, bounds, **given):
    return study(safe, target, design={"d": {"bounds": bounds}}, objective={"minimize": "d"}, **given)


def two_sided(count=20):
    given = {"random": {"x": NORMAL | {"size": count}}, "model": {"formulas": {"gap": "abs(x)"}}}
    return sized("gap <= d", 1e-6, [3, 9], **given)


def chain(count, model):
    random = {
        "R": {"dist": "normal", "mean": 300, "std": 25, "size": count},
        "P": {"dist": "normal", "mean": 1000, "std": 20},
    }
    return sized("g >= 0", 1e-6, [4, 12], random=random, model=model)


def chain_pf(count, area):
    def given_load(u):
        return -np.expm1(count * stats.norm.logsf((1000 + 20 * u) / area, 300, 25)) * stats.norm.pdf(u)

    return integrate.quad(given_load, -8, 8, epsabs=0)[0]


def test_twenty_elements_that_fail_on_both_sides():
    result = rbdo_sim.run(two_sided(), **ROUGH)
    assert result.status == "verified" and 0.5e-6 < 40 * tail(result.design["d"]) < 1e-6


def test_a_chain_is_as_weak_as_all_its_links():
    result = rbdo_sim.run(chain(20, {"formulas": {"g": "R - P / d"}}), **ROUGH)
    assert result.status == "verified" and 0.5e-6 < chain_pf(20, result.design["d"]) < 1e-6


@pytest.mark.parametrize("surrogate", ["kriging", "none"])
def test_a_chain_behind_an_expensive_model(surrogate):
    given = chain(12, lambda R, P, d: {"g": R - P / d})
    check = rbdo_sim.verify(given, design={"d": 5.7}, surrogate=surrogate, **ROUGH).checks["c"]
    assert check.verdict == "missed" and check.pf == pytest.approx(chain_pf(12, 5.7), rel=0.15)


@pytest.mark.parametrize("method", ["importance", "subset"])
def test_analysis_counts_every_element(method):
    check = rbdo_sim.analyze(two_sided(), design={"d": 5.2}, method=method, precision=0.1).checks["c"]
    assert check.low < 40 * tail(5.2) < check.high < 6 * check.low


@pytest.mark.parametrize(("travel", "sides"), [("u", 1), ("abs(u)", 2), ("(u + a + b + c1) / 2", 1)])
def test_an_element_that_carries_nothing_until_a_gap_closes(travel, sides):
    given = {
        "random": {"u": NORMAL | {"size": 2}, "a": NORMAL, "b": NORMAL, "c1": NORMAL},
        "constants": {"gap": [-9, 4.5], "k": [0.2, 30]},
        "model": {"formulas": {"force": f"k * max({travel} - gap, 0)"}},
    }
    check = rbdo_sim.verify(study("force <= 3", 1e-6, **given), **ROUGH).checks["c"]
    assert check.verdict == "missed" and check.pf == pytest.approx(sides * tail(4.6), rel=0.25)
    assert check.samples < 20_000
    assert check.details["governing_element"] == 1


@pytest.mark.parametrize("each", [False, True])
def test_elements_whose_slope_leads_away_from_where_they_fail(each):
    model = {"formulas": {"r": "0.0172 * max(x, 0) + max(-x - 5.2, 0)"}}
    limits = {"c": {"safe": "r <= 0.1", "pf": 3e-8, "each": each}}
    result = rbdo_sim.verify(
        rbdo_sim.Study(random={"x": NORMAL | {"size": 3}}, model=model, limit_states=limits), **ROUGH
    )
    exact = (1 if each else 3) * (tail(5.3) + tail(0.1 / 0.0172))
    assert [check.pf for check in result.checks.values()] == pytest.approx([exact] * len(result.checks), rel=0.3)


def test_gaps_along_a_sum_are_met_where_they_are_safe():
    given = {"random": {"x": NORMAL | {"size": 2}, "y": NORMAL}, "model": {"formulas": {"r": "max(x + y - 7.5, 0)"}}}
    check = rbdo_sim.verify(study("r <= 0.1", 4 * tail(7.6 / 2**0.5), **given), **ROUGH).checks["c"]
    assert check.verdict == "met" and check.low < 2 * tail(7.6 / 2**0.5) < check.high


@pytest.mark.parametrize("seed", range(3))
def test_any_two_of_three_flags(seed):
    given = rbdo_sim.Study(
        random=dict.fromkeys("uvw", NORMAL),
        model={"formulas": {f"f{name}": f"where({name} > 4, 1, 0)" for name in "uvw"}},
        limit_states={f"c{name}": {"safe": f"f{name} <= 0.5"} for name in "uvw"},
        systems={"s": {"fails": "at_least(2, cu, cv, cw)", "pf": 2e-9}},
    )
    assert rbdo_sim.verify(given, seed=seed, **ROUGH).checks["s"].pf == pytest.approx(3 * tail(4) ** 2, rel=0.3)


def test_a_case_with_a_long_tail_governs_though_it_scatters_little():
    given = {
        "random": {"u": NORMAL, "v": NORMAL},
        "cases": {"dead": {"w": 0}, "wind": {"w": 1}},
        "model": {"formulas": {"load": "(1 - w) * (44.5 + u) + w * exp(0.9 * v)"}},
    }
    check = rbdo_sim.verify(study("load <= 50", 1e-6, **given), **ROUGH).checks["c"]
    assert check.verdict == "missed" and check.pf == pytest.approx(tail(np.log(50) / 0.9), rel=0.25)
    assert check.details["governing_case"] == "wind"


def test_a_member_without_force_has_an_endless_safety_factor():
    given = {"random": {"u": NORMAL}, "constants": {"n": [1, 0]}, "model": {"formulas": {"s": "n * (10 + u) / d"}}}
    result = rbdo_sim.run(sized("5 / abs(s) >= 1", 1e-3, [1, 9], **given), **ROUGH)
    assert result.status == "verified" and 0.5e-3 < tail(5 * result.design["d"] - 10) < 1e-3


@pytest.mark.parametrize("surrogate", ["kriging", "none"])
def test_elements_that_are_worst_at_different_values_of_an_interval(surrogate):
    def model(u, z):
        return {"g": np.array([3.0 + z, 4.0 - z, 4.5]) - u}

    given = {"random": {"u": NORMAL | {"size": 3}}, "epistemic": {"z": {"intervals": [[0, 1]]}}, "model": model}
    check = rbdo_sim.verify(study("g >= 0", 2e-3, **given), surrogate=surrogate, **ROUGH).checks["c"]
    assert check.verdict == "missed" and check.pf == pytest.approx(2 * tail(3), rel=0.15)


@pytest.mark.parametrize(
    ("model", "safe"),
    [
        ({"formulas": {"usage": "max(100 / d / S)"}}, "usage <= 1"),
        ({"formulas": {"stress": "100 / d"}}, "min(S) - stress >= 0"),
        ({"python": lambda S, d: (100 / d[:, None] / S).max(axis=1), "vectorized": True}, "usage <= 1"),
    ],
)
def test_one_margin_that_is_the_worst_of_forty_elements(model, safe):
    strengths = {"S": {"dist": "lognormal", "mean": 50, "cov": 0.1, "size": 40}}
    result = rbdo_sim.run(sized(safe, 1e-7, [1, 20], random=strengths, model=model), **ROUGH)
    spread = np.sqrt(np.log(1.01))
    exact = 40 * stats.lognorm.cdf(100 / result.design["d"], spread, scale=50 * np.exp(-(spread**2) / 2))
    assert result.status == "verified" and 0.5e-7 < exact < 1e-7
    assert result.checks["c"].pf == pytest.approx(exact, rel=0.3)


def test_an_objective_that_is_the_largest_of_twenty_elements():
    given = {"design": {"d": {"bounds": [0.1, 3]}}, "random": {"x": NORMAL | {"size": 20}}}
    model, objective = {"formulas": {"r": "x * d"}}, {"minimize": "max(r) + 5 / d", "pf": 1e-6}
    result = rbdo_sim.run(rbdo_sim.Study(**given, model=model, objective=objective), **ROUGH)
    exact = 20 * tail((result.objective - 5 / result.design["d"]) / result.design["d"])
    assert result.status == "verified" and result.checks["objective"].pf == pytest.approx(exact, rel=0.3)


def voting(count, needed, model=None, limit=2.9):
    """At 1.5 times its target."""
    exact = stats.binom.sf(needed - 1, count, tail(limit))
    return exact, rbdo_sim.Study(
        random={"x": NORMAL | {"size": count}},
        model=model or {"formulas": {"g": f"{limit} - x"}},
        limit_states={"c": {"safe": "g >= 0"}},
        systems={"s": {"fails": f"at_least({needed}, c[:])", "pf": exact / 1.5}},
    )


@pytest.mark.parametrize("model", [None, lambda x: 2.9 - x])
def test_any_three_of_twelve_elements(model):
    exact, given = voting(12, 3, model)
    check = rbdo_sim.verify(given, surrogate="none", **ROUGH).checks["s"]
    assert check.low < exact < check.high < 2 * check.low


def test_cut_sets_take_no_simulation_for_each_component():
    """One for each would be 90,000 samples more."""
    assert rbdo_sim.verify(voting(12, 3)[1], **ROUGH).calls.new < 100_000


@pytest.mark.parametrize(
    ("fails", "first", "exact"),
    [
        ("a or (b and c)", "max(u - 4.9, 0) <= 0.1", tail(5) + tail(3.7) ** 2),
        ("a or (b and c)", "max(abs(u) - 5, 0) <= 0.1", 2 * tail(5.1) + tail(3.7) ** 2),
        ("a and (b or c)", "where(u > 3.5, 1, 0) <= 0.5", 2 * tail(3.5) * tail(3.7)),
        ("(not a and b) or (b and c)", "max(u - 2.9, 0) >= 0.1", tail(3.7) * (tail(3) + tail(3.7))),
        ("a and (b or c)", "abs(u) <= 3.5", 4 * tail(3.5) * tail(3.7)),
    ],
)
def test_a_component_of_a_cut_set_that_is_flat_or_two_sided(fails, first, exact):
    given = rbdo_sim.Study(
        random={"u": NORMAL, "v": NORMAL, "w": NORMAL},
        model={"formulas": {"load": "v"}},
        limit_states={"a": {"safe": first}, "b": {"safe": "load <= 3.7"}, "c": {"safe": "w <= 3.7"}},
        systems={"s": {"fails": fails, "pf": exact / 1.6}},
    )
    check = rbdo_sim.verify(given, **ROUGH).checks["s"]
    assert check.verdict == "missed" and check.pf == pytest.approx(exact, rel=0.25) and check.samples < 50_000


@pytest.mark.parametrize("seed", range(2))
def test_regions_that_the_density_leaves_out_keep_a_check_from_passing(seed, monkeypatch):
    monkeypatch.setattr("rbdo_sim.reliability.cut_sets.MOST_REGIONS", 2)
    exact, given = voting(12, 3)
    check = rbdo_sim.verify(given, seed=seed, max_calls=400_000, **ROUGH).checks["s"]
    assert check.verdict != "met" and exact < check.high


def test_a_check_that_no_number_of_samples_would_meet_ends_early(monkeypatch):
    monkeypatch.setattr("rbdo_sim.verification.regions.typical_weight", lambda *_: 100.0)
    check = rbdo_sim.verify(voting(12, 3)[1], **ROUGH).checks["s"]
    assert check.verdict != "met" and check.samples <= 50_000


def test_any_two_of_forty_elements():
    exact, given = voting(40, 2, limit=4.3)
    check = rbdo_sim.verify(given, **ROUGH).checks["s"]
    assert check.low < exact < check.high < 2 * check.low and check.samples < 20_000


def test_the_range_of_twenty_elements_has_a_region_for_each_pair():
    given = {"random": {"x": NORMAL | {"size": 20}}, "model": {"formulas": {"spread": "max(x) - min(x)"}}}
    exact = stats.studentized_range.sf(8.3, 20, np.inf)
    check = rbdo_sim.verify(study("spread <= 8.3", exact / 1.5, **given), **ROUGH).checks["c"]
    assert check.verdict == "missed" and check.low < exact < check.high


def test_a_steep_second_mode_of_a_cheap_model_at_a_rare_target():
    formula = "min(6.5 - (b + e + f + h) / 2, 4 * (5 - a))"
    check = rbdo_sim.verify(assessed(formula, 1e-8, "abefh"), precision=0.3).checks["c"]
    assert check.verdict == "missed" and check.low < tail(5) < check.high
