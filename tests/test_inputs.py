"""Each way to give a distribution is the distribution that scipy or a closed form says."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats
from support import BAR, NORMAL, assessed, limit, tail

import rbdo_sim
from rbdo_sim.learning.first_runs import star
from rbdo_sim.problem import Site

U = np.array([-5.0, -1.0, 0.3, 2.0, 5.0])
NO_DESIGN = np.zeros(0)


def space_of(random, **more):
    return assessed(" + ".join(random), random=random, **more)._define().space


def cut(frozen, low=-np.inf, high=np.inf):
    return lambda p: frozen.ppf(frozen.cdf(low) + p * (frozen.cdf(high) - frozen.cdf(low)))


@pytest.mark.parametrize(
    ("given", "quantile"),
    [
        ({"dist": "normal", "mean": 10, "tolerance": 0.3}, stats.norm(10, 0.1).ppf),
        ({"dist": "normal", "mean": -10, "tolerance": "3 %"}, stats.norm(-10, 0.1).ppf),
        ({"dist": "uniform", "mean": 10, "tolerance": 0.3}, stats.uniform(9.7, 0.6).ppf),
        ({"dist": "triangular", "mean": 10, "tolerance": 0.3}, stats.triang(0.5, 9.7, 0.6).ppf),
        ({"dist": "triangular", "low": 1, "mode": 2, "high": 5}, stats.triang(0.25, 1, 4).ppf),
        ({"dist": "triangular", "low": 1, "mode": 1, "high": 5}, stats.triang(0, 1, 4).ppf),
        ({"dist": "triangular", "loc": 1, "scale": 4, "shape": 1}, stats.triang(1, 1, 4).ppf),
        ({"dist": "normal", "loc": 3, "scale": 2}, stats.norm(3, 2).ppf),
        ({"dist": "gumbel", "loc": 3, "scale": 2}, stats.gumbel_r(3, 2).ppf),
        ({"dist": "lognormal", "shape": 0.4, "scale": 3, "loc": 1}, stats.lognorm(0.4, 1, 3).ppf),
        ({"dist": "weibull", "shape": 8, "scale": 300}, stats.weibull_min(8, 0, 300).ppf),
        ({"dist": "weibull", "shape": 2, "mean": math.gamma(1.5)}, stats.weibull_min(2).ppf),
        ({"dist": "gamma", "shape": 3, "scale": 2, "low": 4}, stats.gamma(3, 4, 2).ppf),
        ({"dist": "exponential", "scale": 2, "loc": 4}, stats.expon(4, 2).ppf),
        ({"dist": "uniform", "loc": 1, "scale": 2}, stats.uniform(1, 2).ppf),
        ({"dist": "beta", "a": 2, "b": 5, "low": 1, "high": 3}, stats.beta(2, 5, 1, 2).ppf),
        ({"dist": "beta", "shape": [2, 5]}, stats.beta(2, 5).ppf),
        ({"dist": "rice", "shape": 2}, stats.rice(2).ppf),
        ({"dist": "normal", "mean": 3, "std": 2, "low": 0}, cut(stats.norm(3, 2), 0)),
        ({"dist": "truncated-normal", "loc": 3, "scale": 2, "high": 4}, cut(stats.norm(3, 2), high=4)),
        ({"dist": "lognormal", "shape": 0.4, "scale": 3, "high": 5}, cut(stats.lognorm(0.4, 0, 3), high=5)),
        ({"dist": "gumbel", "loc": 3, "scale": 2, "low": 9, "high": 12}, cut(stats.gumbel_r(3, 2), 9, 12)),
        ({"dist": "cauchy", "low": -3, "high": 9}, cut(stats.cauchy(), -3, 9)),
        ({"dist": "poisson", "mean": 3}, stats.poisson(3).ppf),
        ({"dist": "poisson", "mu": 3, "low": 1, "high": 6}, cut(stats.poisson(3), 0, 6)),
        ({"dist": "binomial", "n": 20, "p": 0.1}, stats.binom(20, 0.1).ppf),
        ({"dist": "randint", "low": 2, "high": 7}, stats.randint(2, 7).ppf),
        ({"dist": "normal", "mean": "2 * k", "std": "k / 10"}, stats.norm(10, 0.5).ppf),
        (stats.gamma(3, scale=2), stats.gamma(3, scale=2).ppf),
        (stats.norm(3, 2), stats.norm(3, 2).ppf),
        (stats.hypergeom(20, 7, 12), stats.hypergeom(20, 7, 12).ppf),
        ({"dist": stats.Normal(mu=3, sigma=2), "low": 0}, cut(stats.norm(3, 2), 0)),
        (stats.rv_histogram(([1, 1], [0, 1, 2])), stats.uniform(0, 2).ppf),
        (stats.rv_discrete(values=([1, 4], [0.5, 0.5])), lambda p: np.where(p < 0.5, 1, 4)),
    ],
)
def test_the_ways_to_give_a_distribution(given, quantile):
    x = space_of({"a": given}, constants={"k": 5}).points(NO_DESIGN, U[:, None])[:, 0]
    assert x == pytest.approx(quantile(stats.norm.cdf(U)), rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("p", [0.05, 0.98])
@pytest.mark.parametrize(
    "rest",
    [
        {"dist": "normal", "std": 40},
        {"dist": "gumbel", "cov": 0.2, "high": 2000},
        {"dist": "lognormal", "std": 500},
        {"dist": "weibull", "shape": 8},
        {"dist": "exponential"},
        {"dist": "logistic", "cov": 0.1},
    ],
)
def test_a_fractile_stands_in_for_the_mean(p, rest):
    space = space_of({"a": rest | {"fractile": [p, 1200]}})
    assert space.points(NO_DESIGN, np.array([[stats.norm.ppf(p)]]))[0, 0] == pytest.approx(1200, rel=1e-9)


def test_at_the_means_a_truncated_variable_has_its_own_mean_and_a_count_is_whole():
    space = space_of({"a": NORMAL | {"low": 0}, "b": {"dist": "poisson", "mean": 2.6}})
    assert space.means(NO_DESIGN) == pytest.approx([math.sqrt(2 / math.pi), 3])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"dist": "gumbel", "mean": 1, "tolerance": 1}, "a tolerance goes with normal"),
        (NORMAL | {"tolerance": 1}, "std or tolerance, not both"),
        (NORMAL | {"fractile": [0.05, 1]}, "mean or fractile"),
        ({"dist": "normal", "std": 1, "fractile": [5, 355]}, "fractile.0"),
        ({"dist": "normal", "cov": 1, "fractile": [0.05, 355]}, "no mean gives"),
        ({"dist": "lognormal", "loc": 5, "scale": 0.1}, "standard deviation of its logarithm"),
        ({"dist": "weibull", "shape": 2, "scale": 3, "mean": 4}, "not both"),
        ({"dist": "weibull", "shape": 2, "std": 3, "mean": 4}, "not both"),
        ({"dist": "normal", "shape": 2, "scale": 3, "loc": 4}, "has no shape"),
        ({"dist": "normal", "scale": 3}, "loc or mean is missing"),
        ({"dist": "triangular", "low": 1, "mode": 7, "high": 5}, "between low and high"),
        (NORMAL | {"low": 20}, "next to nothing"),
        ({"dist": "poisson", "mean": 3, "std": 1}, "own parameters"),
        ({"dist": "poisson", "mu": 3, "loc": 0.5}, "whole numbers"),
        ({"dist": "poisson", "fractile": [0.9, 5]}, "a fractile cannot place it"),
        (stats.rv_discrete(values=([1, 2.5], [0.5, 0.5])), "whole numbers"),
        (NORMAL | {"mean": "w"}, "only std, cov and tolerance may depend"),
        (NORMAL | {"std": "w - 1"}, "it is 0 at w = 1"),
        (NORMAL | {"std": "kk"}, "'kk' is no constant or design variable"),
        (NORMAL | {"std": "gust"}, "differs between the load cases"),
        (stats.gamma, "its parameters"),
    ],
)
def test_a_wrong_distribution_is_named(given, words):
    more = {"design": {"w": {"bounds": [1, 3]}}, "cases": {"calm": {"gust": 1}, "storm": {"gust": 2}}}
    with pytest.raises(rbdo_sim.StudyError, match=f"random.a.*{words}"):
        space_of({"a": given}, **more)


def samples(random, correlation):
    space = space_of(random, correlation=correlation)
    return space.points(NO_DESIGN, stats.norm.ppf(stats.qmc.Sobol(space.dimension, seed=0).random(2**14)))


@pytest.mark.parametrize(
    "frozen", [stats.pearson3(0.8), stats.rice(2), stats.f(10, 30), stats.invgauss(0.2), stats.poisson(1)]
)
def test_any_distribution_with_a_variance_can_be_correlated(frozen):
    x = samples({"a": frozen, "b": stats.gumbel_r()}, np.array([[1, 0.6], [0.6, 1]]))
    assert np.corrcoef(x.T)[0, 1] == pytest.approx(0.6, abs=0.005)


def test_a_rank_correlation_needs_no_variance():
    x = samples({"a": stats.cauchy(), "b": stats.lognorm(2)}, [{"between": ["a", "b"], "rho": -0.7, "rank": True}])
    assert stats.spearmanr(x).statistic == pytest.approx(-0.7, abs=0.003)


def test_a_matrix_follows_its_names():
    import pandas

    matrix = pandas.DataFrame([[1, 0.5, 0], [0.5, 1, -0.2], [0, -0.2, 1]], columns=list("cab"))
    found = np.corrcoef(samples(dict.fromkeys("abc", NORMAL), matrix).T)
    assert [found[0, 1], found[0, 2], found[1, 2]] == pytest.approx([-0.2, 0.5, 0], abs=0.003)
    with pytest.raises(rbdo_sim.StudyError, match="above the diagonal"):
        samples(dict.fromkeys("ab", NORMAL), [[1, 0.5], [0.4, 1]])


def test_a_valid_matrix_beyond_nataf_is_not_called_contradictory():
    random = {name: {"dist": "lognormal", "mean": 1, "cov": 0.5} for name in "abc"}
    reachable = math.expm1(-0.5 * math.log(1.25)) / 0.25
    with pytest.raises(rbdo_sim.StudyError, match=f"Nataf model cannot reach.* {reachable:.3f} for -0.48"):
        samples(random, [{"between": list("abc"), "rho": -0.48}])
    near = assessed("a + b + c", random=random, correlation=[{"between": list("abc"), "rho": -0.43}])
    assert any(f"{reachable:.3f} for -0.43" in warning for warning in rbdo_sim.check(near).warnings)


MISMATCH = {
    "design": {"W": {"bounds": [1, 40], "start": 4}, "L": {"bounds": [1, 2], "dist": "lognormal", "std": "0.1 / W"}},
    "random": {"dv": {"dist": "normal", "mean": 0, "std": "A / sqrt(W * L)"}},
    "constants": {"A": 0.01},
    "model": {"formulas": {"offset": "dv"}},
    "objective": {"minimize": "W + 100 * L"},
} | limit("offset <= 0.009", beta=3)


@pytest.mark.parametrize(("cost", "method"), [("cheap", "sora"), ("cheap", "pma"), ("expensive", "auto")])
def test_a_design_that_acts_only_through_the_scatter(cost, method):
    study = rbdo_sim.Study(**MISMATCH | {"model": MISMATCH["model"] | {"cost": cost}})
    result = rbdo_sim.run(study, method=method, precision=0.1)
    assert result.status == "verified" and not result.warnings
    assert 1 < result.design["W"] / (3 * 0.01 / 0.009) ** 2 < 1.05


def test_slopes_follow_scatter_that_depends_on_the_design():
    from rbdo_sim.pipeline.conduct import conduct

    def stages(context, result):
        site, design, steps = Site(1, np.array([1.5, -2.0])), np.array([3.0, 1.5]), 1e-5 * np.eye(2)
        rises = [np.diff([context.problem.margins(design + s * step, [site])[0] for s in (-1, 1)])[0] for step in steps]
        slopes = context.problem.tangents(design, [site], by_u=False)[0].by_design
        assert slopes == pytest.approx(np.array(rises) / 2e-5, rel=1e-4)
        yield result

    study = rbdo_sim.Study(**MISMATCH | {"model": {"formulas": {"offset": "dv + 0.1 * L^2"}}})
    assert conduct(study._define(), study._options({}), print, "analyze", np.array([3.0, 1.5]), stages).calls.new


def test_each_element_has_the_scatter_of_its_own_size():
    design = {"W": {"size": 2, "bounds": [1, 9]}}
    random = {"a": {"size": 2, "dist": "normal", "mean": 0, "std": "1 / W"}}
    space = assessed("sum(a)", random=random, design=design)._define().space
    assert space.points(np.array([2.0, 5.0]), np.ones((1, 2)))[0, 2:] == pytest.approx([0.5, 0.2])


@pytest.mark.parametrize("surrogate", ["kriging", "none"])
def test_a_model_gets_only_whole_counts(surrogate):
    def deck(a, load, trucks):
        return {"stress": (load + sum(20 for _ in range(trucks))) / a}

    random = BAR["random"] | {"trucks": {"dist": "poisson", "mean": 1.5}}
    result = rbdo_sim.run(rbdo_sim.Study(**BAR | {"random": random, "model": deck}), surrogate=surrogate, precision=0.3)

    def pf(a):
        return sum(stats.poisson.pmf(n, 1.5) * tail((50 * a - 100 - 20 * n) / 10) for n in range(30))

    assert result.status == "verified" and not result.calls.failed
    assert 1 < result.design["a"] / optimize.brentq(lambda a: pf(a) - 0.01, 1, 10) < 1.06


def test_a_surrogates_first_runs_step_a_rare_count_too():
    space = space_of({"hits": {"dist": "poisson", "mean": 0.02}, "load": NORMAL})
    assert star(space, np.arange(2), NO_DESIGN, True, np.random.default_rng(0)).stepped[0].tolist() == [1, 0]


def test_a_moment_that_does_not_exist_is_not_stated():
    random = {"a": stats.cauchy(), "b": stats.pareto(1.5), "c": {"dist": stats.pareto(1.5), "high": 9}}
    found = rbdo_sim.analyze(assessed("50 - a - b - c", random=random), out="out").problem["variables"]
    assert [[one[key] is None for key in ("mean", "std")] for one in found.values()] == [[1, 1], [0, 1], [0, 0]]
    assert Path("out/report.html").read_text().count("does not exist") == 3


def test_labels_change_no_fingerprint():
    labelled = BAR | {
        "random": {"load": BAR["random"]["load"] | {"unit": "kN", "description": "pull", "characteristic": 0.95}},
        "design": {"a": BAR["design"]["a"] | {"unit": "mm2"}},
        "model": BAR["model"] | {"responses": {"stress": {"unit": "MPa"}}},
        "responses": {"stres": {"unit": "MPa"}},
    }
    plain, other = (rbdo_sim.check(rbdo_sim.Study(**tables)) for tables in (BAR, labelled))
    assert plain.provenance["study_fingerprint"] == other.provenance["study_fingerprint"]
    assert other.warnings == ["responses.stres: no model gives it, so its labels are not used. Did you mean 'stress'?"]


def test_a_released_distribution_keeps_the_form_that_its_fingerprint_is_of():
    spec = assessed("a", random={"a": {"dist": "triang", "c": 0.4, "scale": 4, "loc": 3}})._spec
    assert repr(spec.model_dump()["random"]["a"]) == (
        "{'dist': 'triang', 'std': None, 'cov': None, 'low': None, 'high': None, "
        "'parameters': {'loc': 3.0, 'scale': 4.0, 'c': 0.4}, 'mean': None}"
    )
