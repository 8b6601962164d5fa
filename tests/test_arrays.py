"""Arrays as variables, constants and responses: designs and probabilities are those that theory gives."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import ndtr, ndtri
from support import LOAD, NORMAL, cli, tail, write

import rbdo_sim
from rbdo_sim.surrogates import Warping
from rbdo_sim.surrogates.kriging import prior

ROUGH = {"precision": 0.3}


def stresses(A, P):
    return {"stress": P / A}


def bars(count=3, model=None, **state):
    return {
        "design": {"A": {"size": count, "bounds": [1, 10]}},
        "random": {"P": LOAD | {"size": count}},
        "model": model or {"formulas": {"stress": "P / A"}},
        "objective": {"minimize": "sum(A)"},
        "limit_states": {"c": {"safe": "stress <= 50", "pf": 0.01} | state},
    }


def bar_pf(result):
    return tail((50 * np.array(result.design["A"]) - 100) / 10)


def linear(betas, target=0.01, model=None, **more):
    """Independent elements with these indices."""
    given = {
        "random": {"u": NORMAL | {"size": len(betas)}},
        "constants": {"b": list(betas)},
        "model": model or {"formulas": {"g": "b - u"}},
        "limit_states": {"c": {"safe": "g >= 0", "pf": target}},
    }
    return rbdo_sim.Study(**given | more)


@pytest.mark.parametrize("method", ["sora", "pma", "ria", "mria", "hra", "single-loop", "kkt"])
@pytest.mark.parametrize("each", [False, True])
def test_every_solver_shares_the_target(method, each):
    result = rbdo_sim.run(rbdo_sim.Study(**bars(each=each)), method=method, correct=False, pause=True)
    share = 0.01 if each else 1 - 0.99 ** (1 / 3)
    assert result.converged and bar_pf(result) == pytest.approx([share] * 3, rel=0.03)
    assert list(result.checks) == (["c[0]", "c[1]", "c[2]"] if each else ["c"])


@pytest.mark.parametrize("each", [False, True])
@pytest.mark.parametrize(
    ("model", "surrogate"),
    [(stresses, "kriging"), (stresses, "none"), ({"python": stresses, "vectorized": True}, "auto")],
    ids=["kriging", "planes", "vectorized"],
)
def test_python_arrays_end_verified_and_safe(model, surrogate, each):
    study = rbdo_sim.Study(**bars(model=model, each=each))
    result = rbdo_sim.run(study, surrogate=surrogate, **ROUGH)
    pf = bar_pf(result) if each else 1 - np.prod(1 - bar_pf(result))
    assert result.status == "verified" and np.all((pf > 0.004) & (pf < 0.01))
    again = rbdo_sim.run(study, surrogate=surrogate, **ROUGH)
    assert (again.design, again.checks) == (result.design, result.checks)
    assert again.calls.new == 0 or isinstance(model, dict)


@pytest.mark.parametrize("method", ["form", "sorm", "mcs", "importance", "subset"])
def test_analysis_gives_the_union_and_its_governing_element(method):
    betas = np.array([2.6, 2.2, 3.0, 2.5])
    check = rbdo_sim.analyze(linear(betas), method=method, precision=0.04).checks["c"]
    assert check.pf == pytest.approx(1 - ndtr(betas).prod(), rel=0.08) and check.details["governing_element"] == 1


def test_elements_that_fail_together_count_once():
    given = {"random": {"u": NORMAL}, "model": {"formulas": {"g": "b - u"}}}
    assert rbdo_sim.analyze(linear([2.5, 2.5, 2.6], **given)).checks["c"].pf == pytest.approx(tail(2.5), rel=0.02)


def test_an_element_that_does_not_scatter_hides_no_other():
    def model(u, b):
        return {"g": np.array([0.0, 1e-3, 1e3 * (b[0] - u[0])])}

    check = rbdo_sim.verify(linear([3.5], 1e-4, model), **ROUGH).checks["c"]
    assert check.verdict == "missed" and check.low < tail(3.5) < check.high


def test_a_failed_element_decides_even_if_another_is_unknown():
    states = {"c": {"safe": "g + 0 * sqrt(where(b > 3, 2 - u[0], 1)) >= 0", "pf": 0.01}}
    check = rbdo_sim.verify(linear([2, 9], limit_states=states), precision=0.1).checks["c"]
    assert check.verdict == "missed" and check.details["failed_runs"] == 0


@pytest.mark.parametrize(
    ("fails", "each", "exact"),
    [
        ("c", False, 1 - 0.9**3),
        ("c[0] and c[2]", False, 0.01),
        ("at_least(2, c)", True, 0.028),
        ("at_least(2, c[:])", False, 0.028),
        ("c[0] and not c[1:]", False, 0.081),
    ],
)
def test_systems_over_elements(fails, each, exact):
    tables = {"limit_states": {"c": {"safe": "g >= 0", "each": each}}, "systems": {"s": {"fails": fails, "pf": 0.1}}}
    study = linear([-ndtri(0.1)] * 3, **tables)
    assert rbdo_sim.analyze(study).checks["s"].pf == pytest.approx(exact, rel=1e-3)
    assert rbdo_sim.analyze(study, method="mcs", precision=0.03).checks["s"].pf == pytest.approx(exact, rel=0.05)


def test_counting_a_whole_array_suggests_its_elements():
    tables = {"limit_states": {"c": {"safe": "g >= 0"}}, "systems": {"s": {"fails": "at_least(2, c)", "pf": 0.1}}}
    with pytest.raises(rbdo_sim.StudyError, match=r"write c\[:\]"):
        linear([1.0] * 3, **tables)


def test_a_system_of_elements_is_optimised():
    given = bars(each=True) | {"systems": {"s": {"fails": "at_least(2, c)", "pf": 1e-5}}}
    result = rbdo_sim.run(rbdo_sim.Study(**given), **ROUGH)
    a, b, c = bar_pf(result)
    assert result.status == "verified" and 0.5e-5 < a * b + a * c + b * c < 1e-5


def opposed(d, u, z):
    return {"g": np.array([d - u[0] - z, d - u[1] + z])}


@pytest.mark.parametrize(
    ("cost", "options"),
    [("cheap", {"method": "somua"}), ("cheap", {"method": "taylor-somua"}), ("", {}), ("", {"surrogate": "none"})],
)
def test_elements_that_are_worst_at_opposite_ends_of_an_interval(cost, options):
    study = rbdo_sim.Study(
        design={"d": {"bounds": [0, 9]}},
        random={"u": NORMAL | {"size": 2}},
        epistemic={"z": {"intervals": [[-1, 1]]}},
        constants={"side": [1, -1]},
        model={"formulas": {"g": "d - u - side * z"}} if cost else opposed,
        objective={"minimize": "d"},
        limit_states={"c": {"safe": "g >= 0", "pf": 0.01}},
    )
    result = rbdo_sim.run(study, **options, **ROUGH)
    exact = 1 - ndtr(result.objective - 1) ** 2
    assert result.status == "verified" and 0.005 < exact < 0.01
    assert result.checks["c"].pf == pytest.approx(exact, rel=0.3)
    assert rbdo_sim.analyze(study, result.design).checks["c"].pf == pytest.approx(exact, rel=0.02)


def test_lists_of_numbers_constraints_and_a_largest_element_as_objective():
    study = rbdo_sim.Study(
        design={"A": {"size": 3, "bounds": [[1, 1, 4], 10]}, "n": {"size": 2, "bounds": [1, 5], "integer": True}},
        random={"P": {"size": 3, "dist": "normal", "mean": [100, 200, 50], "cov": 0.1}},
        model={"formulas": {"stress": "P / A"}},
        objective={"minimize": "max(stress) + sum(n)"},
        constraints={"mass": "sum(A) <= 10", "steps": "n[1:] >= n[:-1] + 2"},
        limit_states={"c": {"safe": "stress <= 500", "pf": 0.01}},
    )
    result = rbdo_sim.run(study, start={"A": 4, "A[1]": 2}, **ROUGH)
    assert result.design["n"] == [1, 3] and result.bounds["A"] == [[1, 1, 4], [10, 10, 10]]
    assert result.design["A"] == pytest.approx([2, 4, 4], rel=2e-3) and result.constraints["steps"]["holds"]


def test_a_correlation_of_an_array_is_of_all_its_elements():
    tables = {"model": {"formulas": {"g": "6 - sum(u)"}}, "correlation": [{"between": ["u"], "rho": 0.5}]}
    assert rbdo_sim.analyze(linear([0, 0, 0], **tables)).checks["c"].beta == pytest.approx(6 / 6**0.5)


STATIONS = np.linspace(0, 1, 200)


def tapered(h, P):
    return {"stress": P * (1.02 - STATIONS) / np.interp(STATIONS, [0, 1], h) ** 2}


def beam(model, **state):
    return rbdo_sim.Study(
        design={"h": {"size": 2, "bounds": [0.1, 4]}},
        random={"P": LOAD},
        model=model,
        objective={"minimize": "sum(h)"},
        limit_states={"c": {"safe": "stress <= 50", "pf": 0.01} | state},
    )


@pytest.mark.parametrize(("surrogate", "count", "most"), [("kriging", 50, 40), ("none", 200, 400)])
def test_a_long_array_costs_few_runs_and_leaves_no_element_out(surrogate, count, most, monkeypatch):
    monkeypatch.setitem(globals(), "STATIONS", np.linspace(0, 1, count))
    result = rbdo_sim.run(beam(tapered), surrogate=surrogate, correct=False, pause=True)
    worst = tapered(result.design["h"], 100 - 10 * ndtri(0.01))["stress"].max()
    assert result.converged and worst == pytest.approx(50, rel=2e-3) and result.calls.optimization < most
    depths = np.sqrt((100 - 10 * ndtri(0.01)) * (1.02 - STATIONS) / 50)
    least = linprog([1, 1], -np.column_stack([1 - STATIONS, STATIONS]), -depths, bounds=(0.1, 4)).fun
    assert result.objective == pytest.approx(least, rel=1e-3) and len(result.details["indices"]["c"]) == count


def test_elements_that_borrow_a_kernel_are_predicted_and_know_their_error():
    def function(x):
        return np.sin(x[:, :1] + 3 * STATIONS) * x[:, 1:] * (STATIONS > 0.1)

    rng = np.random.default_rng(0)
    x, fresh = rng.uniform(1, 3, (30, 2)), rng.uniform(1.2, 2.8, (40, 2))
    kriging = prior([Warping(np.full(2, 2.0), np.full(2, 2.0), np.zeros(2))], ["s"] * 200).fit(x, function(x))
    errors = np.abs(kriging.mean(fresh) - function(fresh))
    stds = np.array([kriging.std(fresh, i).std for i in range(200)]).T
    assert errors.max() < 0.01 and np.mean(errors <= 3 * stds) > 0.97
    step = np.array([1e-3, 0])
    difference = (kriging.mean(fresh + step) - kriging.mean(fresh - step)) / 2e-3
    assert kriging.jacobian(fresh)[..., 0] == pytest.approx(difference, abs=1e-3)


def test_two_hundred_elements_stay_readable():
    given = bars(200, each=True, pf=0.05) | {"random": {"P": LOAD}}
    areas = np.linspace(2.2, 4, 200).round(3).tolist()
    done = cli("verify", write(given), "--design", f"A={areas}", "--precision", 0.3, "--out", "out")
    assert done.exit_code == 3 and len(done.stdout.splitlines()) < 40 and len(done.stdout) < 3000
    assert "c[0] " in done.stdout and "more elements of c are not met" in done.stdout
    page, result = Path("out/report.html").read_text(), rbdo_sim.load_result("out")
    assert "could not be drawn" not in page and "<td>c[199]</td>" in page and result.design["A"] == areas
    assert {"elements", "design_arrays"} <= rbdo_sim.figures(result).keys()
    assert all(figure.get_figheight() < 6 for figure in rbdo_sim.figures(result).values())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"random": {"P": LOAD | {"size": 4}}}, "formula stress: 'P' has 4 elements and 'A' has 3"),
        ({"random": {"P": LOAD | {"size": 3, "mean": [1, 2]}}}, "random.P: mean lists 2 numbers, but size is 3"),
        ({"random": {"P": LOAD | {"mean": [1, 2, 3]}}}, "random.P.mean: .*needs size"),
        ({"design": {"A": {"size": 3, "bounds": [[1, 2]] * 3}}}, r"\[each low\]"),
        ({"design": {"A": {"size": 3, "bounds": [1, 2], "start": [1, 1, 5]}}}, r"design.A\[2\]: start"),
        ({"objective": {"minimize": "A"}}, "objective.minimize: it is an array of 3"),
        ({"limit_states": {"c": {"safe": "stress[3] <= 1", "pf": 0.1}}}, "numbered 0 to 2"),
        ({"limit_states": {"c": {"safe": "sum(A) <= P[0]", "pf": 0.1, "each": True}}}, "each = true needs an array"),
        ({"options": {"start": "A=[1,2]"}}, "array of 3, and 2 numbers"),
    ],
)
def test_wrong_shapes_are_named_before_a_run(change, message):
    with pytest.raises(rbdo_sim.StudyError, match=message):
        rbdo_sim.Study(**bars() | change)


def test_a_response_that_changes_its_length_is_refused_and_its_runs_are_kept():
    def remeshed(A, P):
        return {"stress": np.resize(P / A, 3 if P[0] == 100 else 4)}

    with pytest.raises(rbdo_sim.StudyError, match=r"stress is an array of 4 at .* but an array of 3"):
        rbdo_sim.verify(rbdo_sim.Study(**bars(model=remeshed)))
    assert '"runs": 0' not in cli("cache", "stats", "--json").stdout


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda A, P: {"stress": np.outer(P, A)}, r"shape (3, 3)"),
        (lambda A, P: {"stress": np.ma.array(P / A, mask=[0, 0, 1])}, "not a finite number in element 2"),
        (lambda A, P: {"stress": P / A * [1, np.nan, 1]}, "not a finite number in element 1"),
    ],
)
def test_an_unusable_array_fails_the_run(function, message):
    result = rbdo_sim.verify(rbdo_sim.Study(**bars(model=function)))
    assert result.status == "model-failed" and message in result.reason


def test_a_vectorised_function_cannot_confuse_points_with_elements():
    def confused(A, P, k):
        return {"stress": k * P / A}

    given = bars(model={"python": confused, "vectorized": True})
    given["random"]["k"] = NORMAL | {"mean": 1, "std": 0.1}
    with pytest.raises(rbdo_sim.StudyError, match=r"\(points, elements\)"):
        rbdo_sim.analyze(rbdo_sim.Study(**given))


def test_a_vectorised_array_that_lies_on_its_side_is_named():
    given = bars(model={"python": lambda A, P: {"stress": (P / A).T}, "vectorized": True})
    with pytest.raises(rbdo_sim.StudyError, match=r"stress has the shape \(3, 1\) for 1 points"):
        rbdo_sim.analyze(rbdo_sim.Study(**given))
