"""Liu's single loop, in which the MPPs are design variables under their KKT conditions."""

import importlib

import numpy as np
import pytest
from studies import off, study
from support import NORMAL, PLAIN, tail

import rbdo_sim
from rbdo_sim.solvers.kkt_conditions import kkt_gap, linearised

PUBLISHED = PLAIN | {"method": "kkt", "as_published": True}


def least_d(formula, beta=3.0, **more):
    given = {
        "design": {"d": {"bounds": [-20, 20], "start": 15}},
        "random": {"a": NORMAL, "b": NORMAL},
        "model": {"formulas": {"g": formula}},
        "objective": {"minimize": "d"},
        "limit_states": {"c": {"safe": "g >= 0", "pf": tail(beta)}},
    }
    return rbdo_sim.Study(**given | more)


@pytest.mark.parametrize("beta", [2.0, -2.0])
def test_the_linearised_conditions_are_newtons(beta):
    by_u, by_design = np.array([[0.3, 0.1], [0.1, -0.1]]), np.array([[0.2], [-0.4]])

    def gradient(u, d):
        return np.array([3.0, 1.0]) + by_u @ u + by_design @ d

    def residual(u, d):
        return np.linalg.norm(u + beta * gradient(u, d) / np.linalg.norm(gradient(u, d)))

    u, step = np.array([-beta, 0.0]), np.array([0.01])
    for _ in range(4):
        linear = linearised(u, gradient(u, 0 * step), beta, by_u, by_design)
        u = u + linear.restoring
    assert residual(u, 0 * step) < 1e-12 and abs(kkt_gap(u, gradient(u, 0 * step), beta)) < 1e-12
    assert residual(u + linear.following @ step, step) < residual(u, step) / 100
    assert kkt_gap(-u, gradient(-u, 0 * step), beta) > 1


def test_as_published_no_search_runs_until_the_optimisation_has_ended(monkeypatch):
    module, searched_at = importlib.import_module("rbdo_sim.solvers.kkt"), set()
    search = module.inverse_search

    def spied(problem, design, *rest, **more):
        searched_at.add(tuple(design))
        return search(problem, design, *rest, **more)

    monkeypatch.setattr(module, "inverse_search", spied)
    monkeypatch.delattr(module, "launch")
    result = rbdo_sim.run(study("cantilever-1"), **PUBLISHED)
    assert result.converged and abs(off("cantilever-1", result)) < 1e-4
    assert searched_at == {tuple(result.design.values())} and len(result.history) > 2


def test_it_converges_where_the_fixed_point_update_oscillates():
    angles = np.linspace(0, 2 * np.pi, 20_001)
    exact = (3 * np.cos(angles) - 0.5 * (3 * np.sin(angles) - 1) ** 2).max()
    result = rbdo_sim.run(least_d("d - a + 0.5 * (b - 1)^2"), **PUBLISHED)
    assert result.converged and result.objective == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("bend", [0.2, 0.5])
def test_a_saddle_is_left_or_named(bend):
    given = least_d(f"d - a - {bend} * b^2")  # (3, 0) meets the conditions, and gives d = 3
    result = rbdo_sim.run(given, method="kkt", **PLAIN)
    assert result.converged and result.objective == pytest.approx(9 * bend + 1 / (4 * bend), abs=5e-3)
    published = rbdo_sim.run(given, **PUBLISHED)
    assert not published.converged and "c: its KKT point is not its MPP" in published.reason


@pytest.mark.parametrize("as_published", [False, True])
@pytest.mark.parametrize(
    ("formula", "beta", "exact"),
    [
        ("d - 3 * a - 4 * b", -1, -5),
        ("d - 3 * a - 4 * b", 0, 0),
        ("d - 2 + 0 * a", 3, 2),
        ("d - exp(0.3 * b)", 3, np.exp(0.9)),
        ("d - 2 + (a - 1)^2 + (b - 0.5)^2", 3, 2),  # least inside the sphere
    ],
)
def test_unusual_targets_and_scatter(formula, beta, exact, as_published):
    result = rbdo_sim.run(least_d(formula, beta), method="kkt", as_published=as_published, pause=True, **PLAIN)
    assert result.converged and result.objective == pytest.approx(exact, abs=2e-3)


def test_a_quantile_objective_has_an_mpp_too():
    given = least_d("d - a", 1.0, objective={"minimize": "(d - 4)^2 + d * b", "pf": tail(2)})
    result = rbdo_sim.run(given, method="kkt", **PLAIN)
    assert result.converged and (result.design["d"], result.objective) == pytest.approx((3, 7), rel=2e-3)


def test_listed_sizes_and_a_constraint():
    design = {"d": {"values": [1, 2, 3.5, 5, 8]}, "e": {"bounds": [0, 4]}}
    given = least_d("d + e - 2 * a", design=design, objective={"minimize": "d + 2 * e"}, constraints={"k": "e >= 1.5"})
    result = rbdo_sim.run(given, method="kkt", **PLAIN)
    assert result.converged and result.design == pytest.approx({"d": 5, "e": 1.5}, rel=1e-3)


def test_correction_starts_warm_and_ends_verified():
    result = rbdo_sim.run(study("uniform"), method="kkt")
    assert result.status == "verified" and 0 < off("uniform", result, "true") < 0.01
    assert any(step["phase"] == "correct" for step in result.history)


def test_as_published_a_start_without_slopes_does_not_make_a_study_infeasible():
    design = {name: {"bounds": [0, 10], "start": 0} for name in "de"}
    more = {"design": design, "objective": {"minimize": "d + e"}}
    level = rbdo_sim.run(least_d("d * e - 4 - a", **more), **PUBLISHED)
    assert level.status == "unverified" and not level.blocking and "c: the slopes at this design" in level.reason
    assert rbdo_sim.run(least_d("d * e - 99 - a", **more), **PUBLISHED).status == "infeasible"


def test_it_ends_on_a_ridge_of_optima_with_rounded_output():
    """A flywheel, whose energy depends on its size only through its mass and its rim's speed."""

    def margins(r, w, t, S, rho):
        return {
            "burst": float(f"{S - 0.41 * rho * (w * r) ** 2:.4g}"),
            "mass": float(f"{200 - rho * np.pi * r * r * t:.4g}"),
        }

    given = rbdo_sim.Study(
        design={
            "r": {"bounds": [0.1, 1], "dist": "normal", "cov": 0.01},
            "w": {"bounds": [50, 2000], "dist": "normal", "cov": 0.04},
            "t": {"bounds": [0.01, 0.2]},
        },
        random={
            "S": {"dist": "weibull", "mean": 6e8, "std": 6e7},
            "rho": {"dist": "uniform", "mean": 7800, "std": 100},
        },
        model={"python": margins, "cost": "expensive"},
        objective={"maximize": "0.25 * pi * 7800 * t * r^4 * w^2"},
        constraints={"disc": "t >= 0.1 * r"},
        limit_states={"b": {"safe": "burst >= 0", "beta": 3}, "m": {"safe": "mass >= 0", "beta": 2}},
    )
    result = rbdo_sim.run(given, pause=True, **PUBLISHED)
    assert result.converged and result.objective == pytest.approx(5.2052e6, rel=1e-3) and len(result.history) < 30


def test_two_mpps_of_one_limit_state_are_both_held():
    more = {"design": {name: {"bounds": [0, 20]} for name in "de"}, "objective": {"minimize": "d + e"}}
    result = rbdo_sim.run(least_d("min(d - a, e - 2 * b)", **more), method="kkt", pause=True, **PLAIN)
    assert result.converged and result.design == pytest.approx({"d": 3, "e": 6}, rel=1e-3)
    assert len(result.history) < 60
