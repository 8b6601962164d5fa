"""How a limit state's target is divided among elements that differ in cost."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import ndtr

import rbdo_sim
from rbdo_sim.problem import Site, Tangent
from rbdo_sim.reliability.inverse import DesignPoint
from rbdo_sim.reliability.series import HalfSpaces
from rbdo_sim.solvers.series import sharing_targets

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def exact_pf(areas, scatter):
    safe = ndtr((300 - (1000 + scatter * NODES[:, None]) / np.asarray(areas)) / 30).prod(axis=1)
    return 1 - WEIGHTS @ safe / WEIGHTS.sum()


def least_cost(lengths, scatter, largest):
    target = {"type": "ineq", "fun": lambda areas: np.log(1e-3 / exact_pf(areas, scatter))}
    bounds = [(1, high) for high in largest]
    start, shares = np.minimum(6, largest), lengths / lengths.sum()
    return minimize(lambda areas: areas @ shares, start, bounds=bounds, constraints=target, tol=1e-10).x @ lengths


def links(lengths, scatter, model=None, more=None, **areas):
    given = {
        "design": {"A": {"size": 3} | areas},
        "constants": {"L": lengths, "F": [1, 0.8, 0.8]},
        "random": {
            "R": {"dist": "normal", "mean": 300, "std": 30, "size": 3},
            "P": {"dist": "normal", "mean": 1000, "std": scatter},
        },
        "model": model or {"formulas": {"g": "R - P / A"}},
        "objective": {"minimize": "sum(L * A)"},
        "limit_states": {"c": {"safe": "g >= 0", "pf": 1e-3}},
    }
    return rbdo_sim.Study(**given | (more or {}))


@pytest.mark.parametrize("method", ["sora", "pma"])
@pytest.mark.parametrize(
    ("lengths", "scatter", "largest"),
    [([10, 1, 0.1], 20, [20, 20, 20]), ([10, 1, 0.1], 250, [20, 20, 20]), ([1, 1, 1], 20, [4.9, 20, 20])],
    ids=["independent", "a common load", "one that cannot reach an equal share"],
)
def test_the_division_is_the_cheapest(lengths, scatter, largest, method):
    result = rbdo_sim.run(links(lengths, scatter, bounds=[1, largest]), method=method, correct=False, pause=True)
    assert result.converged and exact_pf(result.design["A"], scatter) == pytest.approx(1e-3, rel=0.05)
    assert result.objective == pytest.approx(least_cost(np.array(lengths), scatter, largest), rel=4e-3)


@pytest.mark.parametrize("surrogate", ["kriging", "none"])
def test_an_expensive_model_ends_verified_at_that_division(surrogate):
    lengths = np.array([10, 1, 0.1])
    study = links(lengths, 250, lambda R, P, A: R - P / A, bounds=[1, 20])
    result = rbdo_sim.run(study, surrogate=surrogate, precision=0.15)
    assert result.status == "verified" and exact_pf(result.design["A"], 250) < 1e-3
    assert result.objective < 1.02 * least_cost(lengths, 250, [20, 20, 20])


def test_the_largest_stock_size_may_take_most_of_the_target():
    study = links([1, 1, 1], 20, {"formulas": {"g": "R - F * P / A"}}, values=[3, 3.5, 4, 4.5, 4.9])
    result = rbdo_sim.run(study, precision=0.1)
    assert result.status == "verified" and exact_pf(result.design["A"] / np.array([1, 0.8, 0.8]), 20) < 1e-3


def test_the_union_and_its_gradient_are_those_of_the_multinormal():
    normals = np.array([[1, 0, 0], [0.8, 0.6, 0], [0.6, 0, 0.8]])
    points = [DesignPoint(Site(0), 0, Tangent(0, -n, np.zeros(0), np.zeros(0), 0), 0, n) for n in normals]
    betas = np.array([2.0, 2.2, 1.9])
    union = HalfSpaces(betas, points)
    probability, gradient = union.probability(betas)
    exact = 1 - stats.multivariate_normal(cov=normals @ normals.T, seed=0).cdf(betas)
    differences = [(union.probability(betas + step)[0] - probability) / 1e-7 for step in 1e-7 * np.eye(3)]
    assert probability == pytest.approx(exact, rel=0.015) and gradient == pytest.approx(differences, rel=1e-3)


def test_stock_sizes_are_the_cheapest_of_all_combinations():
    lengths, sizes = np.array([1.3, 1.2, 1.0]), [4, 4.5, 5, 5.5, 6, 7]
    safe = (areas for areas in itertools.product(sizes, repeat=3) if exact_pf(areas, 20) < 1e-3)
    result = rbdo_sim.run(links(lengths, 20, values=sizes), correct=False, pause=True)
    assert result.converged and result.objective == pytest.approx(min(lengths @ areas for areas in safe))


@pytest.mark.parametrize(
    "beside",
    [
        {"systems": {"s": {"fails": "other", "pf": 0.01}}},
        {"epistemic": {"z": {"intervals": [[-1, 0], [-2, 0]], "masses": [0.5, 0.5]}}},
    ],
    ids=["a system", "focal elements"],
)
def test_a_target_is_divided_beside(beside):
    states = {"c": {"safe": "g >= z" if "epistemic" in beside else "g >= 0", "pf": 1e-3}}
    states |= {"other": {"safe": "A[1] * R[1] >= 500"}} if "systems" in beside else {}
    study = links([1, 1, 1], 20, more=beside | {"limit_states": states}, bounds=[1, [4.9, 20, 20]])
    result = rbdo_sim.run(study, correct=False, pause=True)
    assert result.converged and result.objective == pytest.approx(least_cost(np.ones(3), 20, [4.9, 20, 20]), rel=4e-3)


def test_a_design_that_meets_the_target_is_not_refused_for_an_earlier_division(monkeypatch):
    solves = []

    def remembering(solver, problem, goal):
        solves.append((solver, problem, goal, sharing_targets(solver, problem, goal)))
        return solves[-1][-1]

    monkeypatch.setattr("rbdo_sim.solvers.sharing_targets", remembering)
    rbdo_sim.run(links([1, 1, 1], 20, bounds=[1, 20]), correct=False, pause=True)
    solver, problem, goal, equal = solves[0]
    areas = np.array([4.9, 7, 7])
    found = sharing_targets(solver, problem, replace(goal, start=areas, lower=areas, upper=areas, warm=equal))
    assert exact_pf(areas, 20) < 1e-3 and found.trouble is None


@pytest.mark.parametrize("target", [1e-5, 1e-9])
def test_elements_with_a_bounded_load_take_next_to_nothing_of_the_target(target):
    """Their indices are so steep in the design that a step of a linear model ends anywhere."""
    given = rbdo_sim.Study(
        design={"r": {"size": 3, "bounds": [0, 100]}},
        random={
            "u": {"dist": "uniform", "low": 0, "high": [5, 20, 1], "size": 3},
            "e": {"dist": "exponential", "mean": 3},
        },
        constants={"k": [1, 1, 0]},
        model={"formulas": {"s": "where(k > 0, u, e)"}},
        objective={"minimize": "sum(r)"},
        limit_states={"c": {"safe": "s <= r", "pf": target}},
    )
    result = rbdo_sim.run(given, correct=False, pause=True)
    assert result.design["r"] == pytest.approx([5, 20, -3 * np.log(target)], rel=1e-3)


@pytest.mark.parametrize("sizes", [{"bounds": [1, 15]}, {"values": [14, 14.9, 14.95, 14.995]}])
def test_an_element_at_its_bound_is_left_the_target_by_one_with_a_bounded_load(sizes):
    given = rbdo_sim.Study(
        design={"r": {"size": 2} | sizes},
        random={"u": {"dist": "uniform", "low": 5, "high": 15}, "n": {"dist": "normal", "mean": 10, "std": 2}},
        constants={"k": [1, 0]},
        model={"formulas": {"usage": "where(k > 0, u, n) / r"}},
        objective={"minimize": "sum(r)"},
        limit_states={"c": {"safe": "usage <= 1", "pf": 0.01}},
    )
    result = rbdo_sim.run(given, precision=0.2)
    first, second = result.design["r"]
    assert result.status == "verified" and 0.006 < (15 - first) / 10 + ndtr((10 - second) / 2) < 0.01
