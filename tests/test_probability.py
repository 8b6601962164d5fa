import numpy as np
import pytest
from scipy import integrate, stats
from support import assessed

from rbdo_sim.probability.distributions import FAMILIES
from rbdo_sim.probability.marginal import Marginal

ENDS = {"beta": (4, 20), "truncated-normal": (7, 18)}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_the_moments_asked_for(family):
    u = np.linspace(-9, 9, 4001)
    x = Marginal(family, 10, 2, *ENDS.get(family, ()))(u)
    assert integrate.trapezoid(x * stats.norm.pdf(u), u) == pytest.approx(10, rel=1e-7)
    assert integrate.trapezoid((x - 10) ** 2 * stats.norm.pdf(u), u) == pytest.approx(4, rel=1e-6)
    assert (np.diff(x) >= 0).all()


@pytest.mark.parametrize(
    ("family", "frozen"),
    [
        ("lognormal", stats.lognorm(0.4, scale=3)),
        ("gumbel", stats.gumbel_r(5, 2)),
        ("weibull", stats.weibull_min(2.5, scale=3)),
        ("gamma", stats.gamma(4, scale=2)),
        ("exponential", stats.expon(scale=2)),
        ("beta", stats.beta(5, 9)),
        ("truncated-normal", stats.truncnorm(-1, np.inf, 1, 1)),
    ],
)
def test_tails_are_accurate_to_eight(family, frozen):
    low, high = Marginal(family, frozen.mean(), frozen.std(), 0 if family[0] == "t" else None)(np.array([-8.0, 8.0]))
    assert frozen.sf(high) == pytest.approx(stats.norm.sf(8), rel=1e-5, abs=0)
    assert low == pytest.approx(frozen.ppf(stats.norm.sf(8)), rel=1e-6, abs=1e-9)


def test_scipy_distributions_by_parameters_or_moments():
    random = {
        "a": {"dist": "triang", "c": 0.5, "loc": 1, "scale": 2},
        "b": {"dist": "scipy.stats.logistic", "mean": 3, "std": 2},
    }
    x = assessed("a + b", random=random)._define().space.points(np.zeros(0), np.array([[0.0, 8.0]]))[0]
    assert x == pytest.approx([2, stats.logistic(3, 2 * 3**0.5 / np.pi).isf(stats.norm.sf(8))])


def test_nataf_gives_the_pearson_correlation():
    random = {"a": {"dist": "gumbel", "mean": 5, "std": 2}, "b": {"dist": "uniform", "low": 0, "high": 1}}
    space = assessed("a + b", random=random, correlation=[{"between": ["a", "b"], "rho": -0.7}])._define().space
    x = space.points(np.zeros(0), np.random.default_rng(0).standard_normal((1_000_000, 2)))
    assert np.corrcoef(x.T)[0, 1] == pytest.approx(-0.7, abs=0.002)
