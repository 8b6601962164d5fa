"""The probability along a ray, and the bounds on a mean of rays."""

import numpy as np
import pytest
from scipy import stats

from rbdo_sim.reliability.sampling import importance_density
from rbdo_sim.verification.intervals import betting_bounds
from rbdo_sim.verification.rays import Rays, failure_subspace


def plane(u):
    return 3 - u[:, 0]


def test_a_ray_knows_the_probability_beyond_its_crossing():
    u = np.array([[4.0, 0, 0], [4, 3, 0]])
    rays = Rays(plane, u, np.eye(u.shape[1], 3))
    assert rays.below(0.0) == pytest.approx(stats.chi(3).sf([3, 3.75]))
    assert rays.below(np.array([0.4, -0.2])) == pytest.approx(stats.chi(3).sf([2.6, 4]))
    assert rays.point_with(rays.below(0.0)) == pytest.approx(0.75 * u)


@pytest.mark.parametrize(
    ("margin", "is_regular"),
    [
        (plane, True),
        (lambda u: np.where(u[:, 0] < 3, 1.0, -1.0), False),
        (lambda u: (3 - u[:, 0]) * (3.3 - u[:, 0]), False),
        (lambda u: u[:, 0] - 3, False),
    ],
    ids=["plane", "flag", "band", "fails at the mean"],
)
def test_a_ray_is_regular_if_it_crosses_once_at_a_steady_slope(margin, is_regular):
    assert Rays(margin, np.array([[3.2, 0.1]]), np.eye(2)).are_regular(0.0)[0] == is_regular


def test_betting_bounds_hold_at_whichever_look_is_worst():
    assert betting_bounds(np.ones(1), 2, 30, 0.01) == pytest.approx((0.01 ** (1 / 30), 2 - 0.01 ** (1 / 30)))
    rng, mean = np.random.default_rng(0), 0.9 * 1 + 0.1 * 2
    paths = np.where(rng.random((400, 60)) < 0.1, 2.0, 1.0)
    highs = np.array([[betting_bounds(path[:n], 2, n, 0.1)[1] for n in range(1, 61)] for path in paths])
    assert 0.02 < np.mean(highs.min(axis=1) < mean) < 0.12


def test_rays_keep_the_coordinates_that_do_not_lead_to_failure():
    u = np.random.default_rng(0).standard_normal((20_000, 30)) + 3 * np.eye(30)[0]
    axes = failure_subspace(u, [np.exp(-3 * u[:, 0]) * (plane(u) < 0)])
    assert np.abs(axes[:, 0]) == pytest.approx(np.eye(30)[0], abs=0.02) and axes.shape[1] == 1
    rays = Rays(plane, u[plane(u) < 0][:50], np.eye(30, 1))
    assert rays.below(0.0) == pytest.approx(2 * stats.norm.sf(3)) and rays.are_regular(0.0).all()


def test_the_density_for_a_plane_in_200_dimensions_gives_its_probability_closely():
    rng = np.random.default_rng(0)
    u, weights, _ = importance_density(lambda u: 3 - u.sum(axis=1) / 200**0.5, 200, 1e-5, rng)[0].draw(10_000, rng)
    terms = weights * (u.sum(axis=1) > 3 * 200**0.5)
    assert terms.mean() == pytest.approx(stats.norm.sf(3), rel=0.1) and terms.std() < 4 * terms.mean()
