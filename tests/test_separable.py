"""The optimiser for many variables: diagonal curvatures, and the interior-point step over them."""

import numpy as np
import pytest
from scipy.optimize import minimize
from structures import lightest_springs, normal, springs
from studies import fresh
from support import PLAIN

import rbdo_sim
from rbdo_sim.solvers.interior_point import separable_step


@pytest.mark.parametrize("seed", range(5))
def test_the_step_is_the_one_that_slsqp_finds(seed):
    rng, objective = np.random.default_rng(seed), np.arange(9) == 0
    values, gradients, curvatures = rng.uniform(0, 0.3, 9), rng.standard_normal((9, 6)), -rng.random((9, 6))
    lower, upper = np.r_[0, -rng.random(5)], np.r_[0, rng.random(5)]

    def margins(step):
        return values + gradients @ step + curvatures @ step**2 / 2

    limits = {"type": "ineq", "fun": lambda step: margins(step)[1:]}
    exact = minimize(lambda s: -margins(s)[0], np.zeros(6), bounds=[*zip(lower, upper)], constraints=limits, tol=1e-12)
    assert separable_step(values, gradients, curvatures, objective, lower, upper)[0] == pytest.approx(exact.x, abs=1e-4)


def test_a_step_that_cannot_be_feasible_comes_as_near_as_it_can():
    gradients, box = np.array([[-1.0, -1], [1, 0]]), np.full(2, 0.5)
    step, price = separable_step(np.array([0.0, -2]), gradients, 0 * gradients, np.array([True, False]), -box, box)
    assert step.tolist() == [0.5, -0.5] and price == 0


@pytest.mark.parametrize("method", ["sora", "pma", "single-loop"])
def test_sixty_sizes_reach_the_optimum_in_a_few_gradients(method):
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**springs(60, bounds=[0.1, 20])), method=method, **PLAIN)
    assert result.converged and result.objective == pytest.approx(lightest_springs(60, None), rel=1e-3)
    assert result.calls.optimization < 30 * 62


def test_variables_that_are_closely_coupled_converge_too():
    count = 16
    given = springs(count, bounds=[-9, 9], start=0) | {
        "model": {"formulas": {"u": "P * sum(k) / 8"}},
        "objective": {"minimize": "1 + 20 * sum((k[1:] - k[:-1])^2) + (k[0] - 3)^2"},
    }
    most = 8 * 1.0 * np.roots([1 - 0.01 * 3.0902**2, -1.2, 0.36 - (0.03 * 3.0902) ** 2]).min()
    exact = minimize(
        lambda k: 1 + 20 * np.sum(np.diff(k) ** 2) + (k[0] - 3) ** 2,
        np.zeros(count),
        constraints={"type": "ineq", "fun": lambda k: most - k.sum()},
        tol=1e-12,
    )
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**given), **PLAIN)
    assert result.converged and result.objective == pytest.approx(exact.fun, rel=2e-3)


def test_a_margin_that_cannot_be_met_does_not_excuse_another():
    values, gradients, box = np.array([0.0, -2, 0]), np.array([[-1.0, -1], [1, 0], [0, 1]]), np.full(2, 0.5)
    step, _ = separable_step(values, gradients, 0 * gradients, np.array([True, False, False]), -box, box)
    assert step == pytest.approx([0.5, 0], abs=2e-3)


def test_an_infeasible_design_does_not_take_from_members_that_were_left_out():
    weights = np.r_[30, 1 + np.arange(29) / 30]
    study = rbdo_sim.Study(
        design={"A": {"size": 30, "bounds": [0.1, 4], "start": 3}},
        random={"P": normal(1, 0.1)},
        constants={"w": weights.tolist()},
        model={"formulas": {"stress": "P * w / A * (4 / A[0])^4 / 2"}},
        objective={"minimize": "sum(A)"},
        limit_states={"c": {"safe": "stress <= 1", "beta": 3}},
    )
    result = fresh(rbdo_sim.run, study, correct=False, precision=0.5)
    assert result.status == "infeasible" and result.design["A"][0] == 4
    assert np.argmax(weights / result.design["A"]) == 0
