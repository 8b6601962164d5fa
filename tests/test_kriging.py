import numpy as np
import pytest
from studies import REFERENCE, Opaque, black_box, hidden, off, tables
from support import NORMAL

import rbdo_sim
from rbdo_sim.surrogates.kernel import ResponseKernel
from rbdo_sim.surrogates.kriging import prior
from rbdo_sim.surrogates.warping import Warping

QUICK = {"correct": False, "pause": True}
X = np.random.default_rng(0).uniform(1, 5, (40, 2))
BETWEEN = np.random.default_rng(1).uniform(1.5, 4.5, (50, 2))


def fitted(function, x=X):
    centre, scales = np.full(2, 3.0), np.full(2, 3.0)
    warpings = [Warping(centre, scales, np.zeros(2)), Warping(centre, scales, np.full(2, 0.02))]
    return prior(warpings, ["y"]).fit(x, function(x)[:, None])


def test_a_posterior_is_not_changed_by_later_runs():
    first = fitted(lambda x: np.sin(x[:, 0]) * x[:, 1], X[:8])
    mean, std = first.mean(BETWEEN), first.std(BETWEEN, 0).std
    second = first.fit(X[8:], (np.sin(X[8:, 0]) * X[8:, 1])[:, None])
    assert (first.mean(BETWEEN) == mean).all() and (first.std(BETWEEN, 0).std == std).all()
    assert second.std(BETWEEN, 0).std.max() < std.max() / 10


def test_a_left_out_run_is_predicted_without_it():
    spike = np.arange(len(X)) == 7
    kriging = fitted(lambda x: x[:, 0] - x[:, 1] + 0.5 * spike)
    assert kriging.left_out()[7, 0] == pytest.approx(X[7, 0] - X[7, 1], abs=0.05)


def cost(name, result):
    return (
        eval(tables(name)["objective"]["minimize"].replace("\n", ""), result.design | tables(name).get("constants", {}))
        / REFERENCE[name]["form"]
        - 1
    )


@pytest.mark.parametrize("function", [lambda x: np.sin(x[:, 0]) * x[:, 1], lambda x: x[:, 0] ** 4 / x[:, 1] ** 3 + 0.1])
def test_gradients_match_differences(function):
    kriging, step = fitted(function), 1e-3
    differences = [(kriging.mean(BETWEEN + e) - kriging.mean(BETWEEN - e))[:, 0] / (2 * step) for e in step * np.eye(2)]
    assert kriging.jacobian(BETWEEN)[:, 0] == pytest.approx(np.array(differences).T, rel=1e-3, abs=1e-3)


def test_the_kernel_gradient_matches_differences():
    theta = np.array([0.1, -0.3, 0.5, 0.2, -1.0, -4.0])
    gradient = ResponseKernel(theta, None)(X[:6], eval_gradient=True)[1]
    for i, e in enumerate(1e-5 * np.eye(6)):
        assert gradient[..., i] == pytest.approx(
            (ResponseKernel(theta + e, None)(X[:6]) - ResponseKernel(theta - e, None)(X[:6])) / 2e-5, abs=1e-6
        )


def test_a_response_over_decades_gets_a_logarithm():
    kriging = fitted(lambda x: np.exp(3 * x[:, 0] - x[:, 1]))
    assert kriging.transforms()[0].log_response
    assert kriging.mean(BETWEEN)[:, 0] == pytest.approx(np.exp(3 * BETWEEN[:, 0] - BETWEEN[:, 1]), rel=1e-4)


@pytest.mark.parametrize(
    ("function", "spoil", "error"),
    [
        (lambda x: 0 * x[:, 0] + 7, lambda y: y, 1e-12),
        (lambda x: x[:, 0] * x[:, 1], lambda y: np.round(y, 1), 0.06),
        (lambda x: x[:, 0] - x[:, 1], lambda y: y + 0.05 * np.random.default_rng(2).standard_normal(len(y)), 0.06),
        (lambda x: x.max(axis=1), lambda y: y, 0.2),
        (lambda x: x[:, 0] * x[:, 1], lambda y: np.where(np.arange(len(y)) % 5, y, np.nan), 0.01),
        (lambda x: np.sin(4 * x[:, 0]), lambda y: y, 0.05),
    ],
    ids=["constant", "rounded", "noisy", "kinked", "failed runs", "wiggly"],
)
def test_awkward_data_with_near_duplicates(function, spoil, error):
    kriging = fitted(lambda x: spoil(function(x)), np.vstack([X, X[:5] + 1e-12]))
    assert np.abs(kriging.mean(BETWEEN)[:, 0] - function(BETWEEN)).max() < error


@pytest.mark.parametrize("name", ["three-constraints", "cantilever-1", "wavy", "ten-variables", "welded-beam"])
def test_few_calls(name):
    seen = []
    result = rbdo_sim.run(black_box(name, seen=seen), **QUICK)
    assert result.converged and abs(cost(name, result)) < 2e-3
    assert len(seen) == result.calls.optimization <= REFERENCE[name]["kriging_calls"]
    for response, fit in result.details["kriging"]["responses"].items():
        misses = np.subtract(fit["left_out"], fit["true"])
        assert len(misses) == len(seen) and misses.any(), response
        assert fit["leave_one_out_error"] == pytest.approx(np.sqrt(np.mean(misses**2)) / np.std(fit["true"]))


@pytest.mark.parametrize("method", ["pma", "ria", "mria", "hra", "single-loop", "kkt"])
def test_every_solver_runs_on_the_surrogate(method):
    result = rbdo_sim.run(black_box("three-constraints"), method=method, **QUICK)
    assert result.converged and abs(cost("three-constraints", result)) < 2e-3 and result.calls.optimization <= 20


def test_wide_bounds_a_distant_start_and_scatter_that_scales():
    design = {
        name: {"bounds": [0.05, 500], "start": start, "dist": "lognormal", "cov": 0.03}
        for name, start in [("w", 200), ("t", 0.3)]
    }
    given = tables("cantilever-1") | {"design": design}
    exact = rbdo_sim.run(rbdo_sim.Study(**given), correct=False, precision=0.5)
    result = rbdo_sim.run(black_box("cantilever-1", design=design), **QUICK)
    assert result.converged and result.design["w"] * result.design["t"] == pytest.approx(exact.objective, rel=2e-3)
    assert result.calls.optimization < 70


def test_what_if_studies_are_nearly_free_and_replay():
    """One seed's count hangs on the processor's last digits, so it is the median of three that is bounded."""
    raised, counts = black_box("cantilever-1", limit_states=tables("cantilever-2")["limit_states"]), []
    for seed in range(3):
        flags = {"correct": False, "precision": 0.4, "seed": seed, "cache": f"{seed}.db"}
        rbdo_sim.run(black_box("cantilever-1"), **flags)
        changed = rbdo_sim.run(raised, pause=seed < 2, **flags)
        assert changed.calls.reused > 0 and abs(off("cantilever-2", changed)) < 2e-3
        counts.append(changed.calls.optimization)
    again = rbdo_sim.run(raised, **flags)
    assert np.median(counts) <= 6
    assert again.calls.new == 0 and (again.design, again.checks) == (changed.design, changed.checks)
    assert rbdo_sim.run(raised, cold=True, cache=flags["cache"], **QUICK).calls.reused == 0


def test_a_pocket_beyond_a_resonance_is_not_taken_for_infeasibility():
    given = {
        "design": {"k": {"bounds": [1, 10], "start": 8}},
        "random": {"m": NORMAL | {"mean": 1, "std": 0.05}, "w": NORMAL | {"mean": 1.5, "std": 0.1}},
        "model": {"formulas": {"amplitude": "1 / sqrt((k - m * w^2)^2 + (0.1 * w)^2)"}},
        "objective": {"minimize": "k"},
        "limit_states": {"c": {"safe": "amplitude <= 1", "pf": 0.005}},
    }
    result = rbdo_sim.run(hidden(given), **QUICK)
    assert result.converged and result.design["k"] == pytest.approx(4.15, abs=0.02)


def test_it_says_so_when_runs_fail_where_it_needs_them():
    def model(d, a):
        return {"g": d - a if a < 2 else float("nan")}

    given = {"design": {"d": {"bounds": [0, 9]}}, "random": {"a": NORMAL}, "objective": {"minimize": "d"}}
    bent = Opaque(lambda d, a: {"g": model(d, a)["g"] - 0.2 * np.sin(2 * a)})
    result = rbdo_sim.run(
        rbdo_sim.Study(
            **given, model={"python": bent, "version": 1}, limit_states={"c": {"safe": "g >= 0", "beta": 3}}
        ),
        precision=0.4,
    )
    assert result.status == "unverified" and result.calls.failed > 0 and "fail" in result.reason
