"""Taylor-SOMUA, and the cycles of both SOMUA methods as their paper has them."""

import numpy as np
import pytest
from scipy.optimize import brentq
from studies import off, study, tables
from support import NORMAL, PLAIN, tail

import rbdo_sim
from rbdo_sim.solvers.published.somua import shares_by_subtraction
from rbdo_sim.solvers.trend import Trend

BOTH = ["somua", "taylor-somua"]
HALVES = {"intervals": [[0, 1], [1, 2]], "masses": [0.5, 0.5]}
LOAD = {"dist": "lognormal", "mean": 100, "cov": 0.5}
SIZE = {"bounds": [0.1, 50], "start": 10}


def sized(formula, z=HALVES, pf=1e-3, **more):
    given = {
        "design": {"d": SIZE},
        "random": {"a": NORMAL},
        "epistemic": {"z": z},
        "model": {"formulas": {"g": formula}},
        "objective": {"minimize": "d"},
        "limit_states": {"c": {"safe": "g >= 0", "pf": pf}},
    }
    return rbdo_sim.Study(**given | more)


def solved(given, method="taylor-somua", **options):
    return rbdo_sim.run(given, method=method, pause=True, **PLAIN | options)


def beam():
    given = tables("cantilever-1") | {"epistemic": {"k": {"intervals": [[0.9, 1.1]]}}}
    formulas = given["model"]["formulas"]
    given["model"]["formulas"] = {name: text.replace("Py", "(k * Py)") for name, text in formulas.items()}
    return rbdo_sim.Study(**given)


@pytest.mark.parametrize("as_published", [False, True])
def test_table_2_and_taylor_is_the_cheaper(as_published):
    impp = solved(study("mixed-speed-reducer"), "somua", as_published=as_published)
    taylor = solved(study("mixed-speed-reducer"), as_published=as_published)
    for result in (impp, taylor):
        assert result.converged
        assert list(result.design.values()) == pytest.approx([3.50502, 0.7, 17, 7.3, 7.94452, 3.49492, 5.48559], 1e-5)
    assert taylor.calls.optimization < impp.calls.optimization


@pytest.mark.parametrize("method", BOTH)
def test_table_1_as_published(method):
    result = rbdo_sim.run(study("mixed-numerical"), method=method, as_published=True, **PLAIN)
    assert result.converged and abs(off("mixed-numerical", result)) < 1e-3
    assert result.design["x"] == pytest.approx(-2.68076, abs=1e-3)


def test_the_excess_is_subtracted_from_each_element_that_has_it():
    masses = np.array([0.5, 0.5])
    assert tail(shares_by_subtraction(np.array([1.0, 2.0]), masses, 0.08)) == pytest.approx(
        tail(np.array([1, 2])) - (tail(1) + tail(2)) / 2 + 0.08
    )
    shares = shares_by_subtraction(np.array([1.0, 3.0]), masses, 0.01)
    assert tail(shares) == pytest.approx([(tail(1) - tail(3)) / 2 + 0.01, tail(3)])


@pytest.mark.parametrize("method", BOTH)
def test_as_published_says_when_the_shares_do_not_settle(method, monkeypatch):
    monkeypatch.setattr("rbdo_sim.solvers.published.somua.MAX_CYCLES", 5)
    rare = {"intervals": [[0, 1], [8, 9]], "masses": [0.9985, 0.0015]}
    result = rbdo_sim.run(sized("d - z - a", rare), method=method, as_published=True, **PLAIN)
    assert not result.converged and "after 5 cycles" in result.reason


@pytest.mark.parametrize("as_published", [False, True])
def test_taylor_names_what_blocks(as_published):
    result = rbdo_sim.run(sized("d - 48 - z - a"), method="taylor-somua", as_published=as_published, **PLAIN)
    assert result.status == "infeasible" and list(result.blocking) == ["c"]


def test_a_std_that_follows_the_design_reaches_the_optimum_that_a_constant_one_misses():
    impp, taylor, published = solved(beam(), "somua"), solved(beam()), solved(beam(), as_published=True)
    assert taylor.converged and taylor.objective == pytest.approx(impp.objective, rel=1e-4)
    assert taylor.calls.optimization < 1.5 * impp.calls.optimization
    assert published.converged and 1e-3 < published.objective / impp.objective - 1 < 1e-2


@pytest.mark.parametrize("as_published", [False, True])
def test_equation_7_makes_up_for_a_skewed_load(as_published):
    spread = np.sqrt(np.log(1.25))
    exact = 2 * 100 * np.exp(3 * spread - spread**2 / 2) / 50
    given = sized("50 * d - z * P", {"intervals": [[1, 2]]}, tail(3), random={"P": LOAD})
    result = solved(given, as_published=as_published)
    assert result.converged and result.objective == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("formula", "z", "pf", "plausibility"),
    [
        ("d + (z - 0.3)^2 - a", HALVES, 1e-3, lambda d: (tail(d) + tail(d + 0.49)) / 2),  # worst inside the box
        ("d - 5 - z - a", HALVES, 0.5, lambda d: (tail(d - 6) + tail(d - 7)) / 2),
        ("d - 5 - z - a", {"intervals": [[0, 1]]}, 0.5, lambda d: tail(d - 6)),  # equation 7 would divide by zero
        ("d - z - a + 0 * sqrt(3.5 - a)", HALVES, 0.01, lambda d: (tail(d - 1) + tail(d - 2)) / 2),
        # The series at the mean sees next to no scatter.
        ("d - z - 1e-4 * a - max(a - 1, 0)^2", {"intervals": [[0, 1]]}, 1e-3, lambda d: tail(1 + max(d - 1, 0) ** 0.5)),
        (
            "d - z - a",
            {"intervals": [[0, 1], [8, 9]], "masses": [0.9985, 0.0015]},  # one element may fail more often than not
            1e-3,
            lambda d: 0.9985 * tail(d - 1) + 0.0015 * tail(d - 9),
        ),
    ],
)
def test_taylor_meets_the_plausibility(formula, z, pf, plausibility):
    result = solved(sized(formula, z, pf))
    assert result.converged and result.objective == pytest.approx(brentq(lambda d: plausibility(d) - pf, 0, 20), 1e-3)


def test_two_skewed_loads_do_not_swing_the_design():
    random = {"P": {"dist": "gumbel", "mean": 100, "std": 30}, "Q": LOAD}
    z = {"intervals": [[0.8, 1], [1, 1.3]], "masses": [0.5, 0.5]}
    more = {"design": {"d": SIZE, "e": SIZE}, "random": random, "objective": {"minimize": "d + e"}}
    impp, taylor = (solved(sized("50 - z * P / d - Q / e^2", z, **more), method) for method in BOTH)
    assert taylor.converged and taylor.objective == pytest.approx(impp.objective, rel=1e-3)
    assert len(taylor.history) < 10


def test_taylor_does_not_pass_a_design_whose_mean_fails():
    more = {"design": {"d": SIZE, "e": SIZE | {"start": 3}}, "objective": {"minimize": "e + 0.01 * d"}}
    result = solved(sized("1.5 - abs(d - 5 + z + a / e)", {"intervals": [[-0.3, 0.3]]}, 0.02, **more))
    assert not result.converged or abs(result.design["d"] - 5) < 1.2


def test_somua_finds_the_other_side_of_a_limit_whose_mean_fails():
    model = {"formulas": {"g": "1.5 - abs(d - 5 + z + a / e)", "cost": "e + 0.01 * d"}}
    more = {"design": {"d": SIZE, "e": SIZE | {"start": 3}}, "objective": {"minimize": "cost"}, "model": model}
    result = solved(sized("", {"intervals": [[-0.3, 0.3]]}, tail(2), **more), "somua")
    assert result.converged and result.design == pytest.approx({"d": 5, "e": 2 / 1.2}, rel=1e-3)


def test_taylor_runs_on_kriging():
    model = {"formulas": {"g": "d + (z - 0.3)^2 - a"}, "cost": "expensive"}
    result = solved(sized("", {"intervals": [[-1, 1]]}, tail(3), model=model), surrogate="kriging")
    assert result.converged and result.objective == pytest.approx(3, rel=2e-3) and result.calls.optimization < 20


def test_a_trend_is_exact_for_powers_and_has_its_own_gradient():
    def trend(design, powers):
        return Trend(design, np.array([True, False]), np.array([design[0], 4.0]), np.array(powers), np.zeros((2, 2)))

    first = trend(np.array([2.0, 0.0]), [-2.0, 0.4])
    assert first.at(np.array([2.2, 0.0]))[0] == pytest.approx(1.1**-2, rel=1e-3)
    second, design = trend(np.array([3.0, 1.0]), [-1.5, 0.5]).after(first), np.array([2.5, -1.0])
    assert second.curvature @ [np.log(1.5), 0.25] == pytest.approx([0.5, 0.1])
    differences = [(second.at(design + step)[0] - second.at(design - step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert second.at(design)[1] == pytest.approx(differences, rel=1e-6)


@pytest.mark.parametrize("method", BOTH)
def test_as_published_with_the_worst_case_inside_a_box(method):
    result = solved(sized("d - a + 3 * (z - 0.6)^2", {"intervals": [[0, 1]]}, tail(3)), method, as_published=True)
    assert result.converged and result.objective == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("method", BOTH)
def test_an_objective_with_only_interval_variables(method):
    result = solved(sized("d - a", pf=tail(1), objective={"minimize": "d * z + 8 / d", "pf": 0.1}), method)
    assert result.converged and result.design["d"] == pytest.approx(2, rel=1e-2) and len(result.history) < 5


@pytest.mark.parametrize("as_published", [False, True])
@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(("formula", "upper"), [("d - 1.5 * z", 5), ("d^2 - 4.5 * z", 5), ("d - 1.5 * z", 3)])
def test_a_limit_state_without_scatter_is_met_exactly(formula, upper, method, as_published):
    result = solved(sized(formula, design={"d": {"bounds": [1, upper]}}), method, as_published=as_published)
    assert result.converged and 3 <= result.objective < 3 + 1e-6 and len(result.history) < 6


def test_a_worst_case_that_changes_ends_with_the_side_of_u():
    """At the mean z = -1 is the worse, and it has an MPP of its own, but z = 2 has twice the scatter."""
    given = sized("d - 5 - z * a + 0.2 * z", {"intervals": [[-1, 2]]}, tail(3))
    result = solved(given)
    assert result.converged and result.objective == pytest.approx(5 + 2 * 3 - 0.4, rel=1e-3)


@pytest.mark.parametrize("method", BOTH)
def test_as_published_a_steady_design_off_its_target_has_not_converged(method, monkeypatch):
    """The offset makes every change of the objective look small."""
    monkeypatch.setattr("rbdo_sim.solvers.published.somua.MAX_CYCLES", 5)
    rare = {"intervals": [[0, 1], [5, 6]], "masses": [0.9995, 0.0005]}
    result = solved(sized("d - z - a", rare, tail(3), objective={"minimize": "1e5 + d"}), method, as_published=True)
    assert not result.converged and "and not 3.000 after 5 cycles" in result.reason


@pytest.mark.parametrize("method", BOTH)
def test_as_published_an_element_may_fail_for_certain(method):
    z, objective = {"intervals": [[0, 1], [20, 21]], "masses": [0.7, 0.3]}, {"minimize": "d + z + a", "pf": 0.65}
    result = solved(sized("d - a", z, tail(3), objective=objective), method, as_published=True)
    assert result.converged and result.history[-1]["objective"] == pytest.approx(4, abs=0.02)


def test_as_published_a_constant_std_does_not_make_a_study_infeasible():
    given = sized("3 - z - d * a", objective={"maximize": "d"})
    result = rbdo_sim.run(given, method="taylor-somua", as_published=True, **PLAIN)
    assert result.status == "unverified" and not result.blocking and "do not follow the design" in result.reason


@pytest.mark.parametrize("method", BOTH)
def test_as_published_goes_on_from_a_design_that_fails_on_both_sides(method):
    """At the first optimum, d = 4.9, some z fails whatever a is."""
    given = sized("d - 5 - z * a + 0.2 * z", {"intervals": [[-1, 2]]}, tail(3))
    result = solved(given, method, as_published=True)
    assert result.converged and result.objective == pytest.approx(5 + 2 * 3 - 0.4, rel=1e-3)
