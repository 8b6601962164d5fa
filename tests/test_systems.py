import itertools

import numpy as np
import pytest
from rbdo_adapters.errors import SetupError
from scipy import integrate, stats
from studies import REFERENCE, black_box, off, study
from support import NORMAL, PLAIN, tail

import rbdo_sim
from rbdo_sim.probability.events import SystemEvent
from rbdo_sim.reliability.msr import Msr, bicomponent_bounds

NAMES = [f"e{i}" for i in range(1, 61)]
APPENDIX = np.full((5, 5), 0.9) + 0.1 * np.eye(5)
APPENDIX[0, 1:] = APPENDIX[1:, 0] = [0.89, 0.88, 0.87, 0.86]
EXAMPLE_2 = dict(zip(["A1", "A2", "A3", "A4", "A5", "A6"], [17.89, 17.89, 13.2, 13.2, 13.2, 13.2]))


def msr(text, betas, correlation):
    betas = np.array(betas, float)
    return Msr(SystemEvent(text, NAMES), betas, np.array(correlation, float))(betas)


@pytest.mark.parametrize(
    ("text", "pf"),
    [
        (" or ".join(NAMES[:5]), 3.51e-3),
        (" and ".join(NAMES[:5]), 0.231e-3),
        ("(e1 or e2 or e3) and (e2 or e3 or e4) and (e3 or e4 or e5)", 1.735e-3),
    ],
)
def test_the_appendix(text, pf):
    assert msr(text, [3] * 5, APPENDIX).pf == pytest.approx(pf, rel=0.012)


def test_bicomponent_bounds_ignore_the_order_of_equal_indices():
    rng = np.random.default_rng(0)
    for order in itertools.permutations(range(5)):
        betas, noise = 3 + 1e-5 * rng.standard_normal(5), 1e-6 * rng.standard_normal((5, 5))
        bounds = bicomponent_bounds(betas, APPENDIX[np.ix_(order, order)] + noise + noise.T)
        assert bounds == pytest.approx((2.309e-3, 4.338e-3), rel=5e-4)


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (4, 0, 2, 1, 3)])
def test_analyze_gives_the_bounds_of_the_appendix(order):
    pairs = itertools.combinations(range(5), 2)
    appendix = rbdo_sim.Study(
        random={f"x{i}": NORMAL for i in order},
        correlation=[{"between": [f"x{i}", f"x{j}"], "rho": float(APPENDIX[i, j])} for i, j in pairs],
        model={"formulas": {f"g{i}": f"3 - x{i}" for i in order}},
        limit_states={NAMES[i]: {"safe": f"g{i} >= 0"} for i in order},
        systems={"any": {"fails": " or ".join(NAMES[i] for i in order), "pf": 0.01}},
    )
    bounds = rbdo_sim.analyze(appendix).checks["any"].details["bicomponent_bounds"]
    assert bounds == pytest.approx((2.309e-3, 4.338e-3), rel=5e-4)


def test_sensitivities_and_importance():
    betas, event = np.array([3, 2.5, 2.8, 3.1, 2.0]), SystemEvent("e1 and not e2 or at_least(2, e3, e4, e5)", NAMES)
    system = Msr(event, betas, APPENDIX)
    differences = [(system(betas + e).pf - system(betas - e).pf) / 2e-5 for e in 1e-5 * np.eye(5)]
    assert system(betas).by_beta == pytest.approx(differences, rel=1e-5)
    series = msr("e1 or e2", [2, 3], np.eye(2))
    assert series.importance == pytest.approx(tail(np.array([2, 3])) / series.pf)


@pytest.mark.parametrize(
    ("text", "betas", "rho", "pf"),
    [
        ("e1 or e2", [3, 3], 1, tail(3)),
        ("e1 or e2", [3, 2], -1, tail(3) + tail(2)),
        ("e1 and e2", [-1, 0.5], -1, tail(0.5) - tail(1)),
        ("e1 or e2", [3, 8], 0.5, tail(3)),
    ],
)
def test_perfect_correlation_negative_indices_and_irrelevant_components(text, betas, rho, pf):
    assert msr(text, betas, [[1, rho], [rho, 1]]).pf == pytest.approx(pf, rel=0.005)


@pytest.mark.parametrize("count", [1, 20])
def test_fifty_components(count):
    def given_source(s):
        return stats.binom.sf(count - 1, 50, tail((2.5 - 0.6 * s) / 0.8)) * stats.norm.pdf(s)

    found = msr(f"at_least({count}, {', '.join(NAMES[:50])})", [2.5] * 50, 0.36 + 0.64 * np.eye(50))
    assert found.pf == pytest.approx(integrate.quad(given_source, -8, 8, points=[2, 4])[0], rel=0.005)


def test_a_general_correlation_matrix():
    units = np.random.default_rng(3).normal(0.5, 1, (9, 6))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    sampled = (np.random.default_rng(4).standard_normal((2_000_000, 6)) @ units.T > 2.5).any(axis=1).mean()
    assert msr(" or ".join(NAMES[:9]), [2.5] * 9, units @ units.T).pf == pytest.approx(sampled, rel=0.03)


def test_too_large_an_event_is_refused():
    pairs = " or ".join(f"e{i} and e{i + 30}" for i in range(1, 31))
    with pytest.raises(SetupError, match="too large"):
        SystemEvent(f"({' and '.join(NAMES[:30])}) or {pairs}", NAMES)


@pytest.mark.parametrize("name", ["engine", "truss", "truss-lognormal", "truss-correlated", "truss-progressive"])
def test_reference_optima(name):
    result = rbdo_sim.run(study(name), **PLAIN)
    assert result.method == "srbdo" and result.converged and abs(off(name, result)) < 2e-3


def test_from_a_start_deep_in_failure():
    start = {"b": 89, "dI": 48, "dE": 26, "cr": 11, "rpm": 10}
    result = rbdo_sim.run(study("engine"), start=start, **PLAIN)
    assert result.converged and abs(off("engine", result)) < 2e-3
    published = rbdo_sim.run(study("engine"), start=start, as_published=True, **PLAIN)
    assert published.history[0]["design"] == start and published.converged and abs(off("engine", published)) < 2e-3


@pytest.mark.parametrize(
    ("name", "rho", "optimum"), [("truss", 0.25, 105.10), ("truss", 0.75, 107.79), ("truss-progressive", 0.75, 112.34)]
)
def test_table_6_correlation_harms_one_truss_and_helps_the_other(name, rho, optimum):
    correlated = study(name, correlation=[{"between": [f"F{i}" for i in range(1, 7)], "rho": rho}])
    assert rbdo_sim.run(correlated, **PLAIN).objective == pytest.approx(optimum, rel=3e-3)


def progressive_in_36_components():
    """Each member's failure, and the other five's under the forces that remain once it is gone."""
    intact = np.array([0.707, -0.707, 0.5, 0.5, -0.5, 0.5])
    redundant = np.array([1, 1, -0.707, -0.707, -0.707, -0.707])
    states = {f"e{i + 1}": {"safe": f"r{i + 1} >= {abs(force)}"} for i, force in enumerate(intact)}
    paths = [f"not ({' or '.join(states)})"]
    first = list(states)
    for k in range(6):
        after = np.abs(intact - redundant * intact[k] / redundant[k])
        later = {f"m{k}_{i}": {"safe": f"r{i + 1} >= {after[i]:.3f}"} for i in range(6) if i != k}
        states |= later
        paths.append(f"e{k + 1} and not ({' or '.join([*(e for e in first if e != first[k]), *later])})")
    return study(
        "truss-progressive",
        limit_states=states,
        systems={"collapse": {"fails": f"not ({' or '.join(paths)})", "pf": 1e-3}},
    )


@pytest.mark.parametrize("make", [lambda: study("truss-progressive"), progressive_in_36_components])
def test_example_2_fails_once_loads_redistribute(make):
    assert rbdo_sim.analyze(make(), EXAMPLE_2, method="msr").checks["collapse"].pf == pytest.approx(0.012, abs=5e-4)


def test_several_systems_beside_a_limit_state_with_its_own_target():
    result = rbdo_sim.run(
        rbdo_sim.Study(
            design={name: {"bounds": [0, 9]} for name in "wxyz"},
            random=dict.fromkeys("abcd", NORMAL),
            model={"formulas": {"p": "w - a", "q": "x - b", "r": "y - c", "s": "z - d"}},
            objective={"minimize": "w + x + y + z"},
            limit_states={
                "p": {"safe": "p >= 0"},
                "q": {"safe": "q >= 0"},
                "r": {"safe": "r >= 0", "beta": 2},
                "s": {"safe": "s <= 0"},
            },
            systems={"either": {"fails": "p or q", "pf": 0.01}, "both": {"fails": "r and not s", "pf": 0.001}},
        )
    )
    assert result.status == "verified" and result.design["w"] == pytest.approx(2.58, abs=0.02)
    assert tail(result.design["y"]) * tail(result.design["z"]) == pytest.approx(0.001, rel=0.06)


def test_a_black_box_system_is_refined_corrected_and_verified():
    result = rbdo_sim.run(black_box("engine"))
    assert result.status == "verified" and abs(off("engine", result, "true")) < 0.005 and result.calls.new < 300
    assert (
        next(step["calls"] for step in result.history if step["phase"] == "correct")
        < 2 * REFERENCE["engine"]["kriging_calls"]
    )


def test_other_methods_say_what_to_use():
    with pytest.raises(rbdo_sim.StudyError, match="Use srbdo"):
        rbdo_sim.run(study("truss"), method="sora")
