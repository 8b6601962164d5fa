"""With `as_published` the methods retrace their papers' tables, and fail where the papers say that they do."""

import json
import math

import numpy as np
import pytest
from scipy.optimize import minimize
from studies import black_box, hidden, off, study
from support import BAR, NORMAL, PLAIN_FLAGS, assessed, cli, limit, write

import rbdo_sim

PUBLISHED = {"as_published": True, "correct": False, "precision": 0.5}
METHODS = ["sora", "pma", "ria", "mria", "hra", "single-loop"]


def published(given, method, **options):
    return rbdo_sim.run(study(given) if isinstance(given, str) else given, method=method, **PUBLISHED | options)


def path(result):
    return np.array([list(step["design"].values()) for step in result.history])


@pytest.mark.parametrize("method", METHODS)
def test_each_goes_from_the_start_to_the_optimum(method):
    result = published("three-constraints", method, start="x1=4,x2=4.5")
    assert result.history[0]["design"] == {"x1": 4, "x2": 4.5} != result.history[1]["design"]
    assert result.history[0]["objective"] == 8.5
    assert result.converged and abs(off("three-constraints", result)) < 1e-4


def test_ria_retraces_tus_table_1():
    table = [[4, 4], [4.135, 4.320], [4.116, 4.255], [4.123, 4.231], [4.123, 4.230]]
    assert path(published("uniform", "ria")) == pytest.approx(np.array(table), abs=2e-3)


def test_pma_takes_one_iteration_as_in_tus_table_2():
    assert path(published("uniform", "pma")) == pytest.approx(np.array([[4, 4], [4.123, 4.230]]), abs=1e-3)


@pytest.mark.parametrize("method", ["ria", "mria"])
def test_the_singularity_of_tus_table_3(method):
    result = published("uniform", method, start="x1=3.5,x2=3.5")
    assert path(result) == pytest.approx(np.array([[3.5, 3.5], [4.325, 4.625]]), abs=1e-3)
    assert result.status == "unverified" and not result.converged and "no reliability index" in result.reason


def test_the_general_approach_lies_between_the_two():
    first = [path(published("uniform", "pma", alpha=alpha))[1].sum() for alpha in (0, 0.5, 1)]
    assert first[0] == pytest.approx(8.455, abs=2e-3) and first[0] - 0.01 > first[1] > first[2] + 0.01


def test_sora_retraces_lius_table_3_7():
    table = [[2, 4], [2.047, 3.746], [2.491, 3.811], [2.437, 3.905]]
    assert path(published("cantilever-1", "sora"))[:4] == pytest.approx(np.array(table), abs=1e-3)


@pytest.mark.parametrize("correct", [False, True])
def test_nothing_rescues_the_unsigned_index(correct):
    result = published("three-constraints", "ria", start="x1=1,x2=1", correct=correct)
    assert result.status == "unverified" and result.objective < 2 and "unsigned index" in result.reason
    assert len(result.history) == 6


def test_no_other_start_is_tried_unasked():
    assert published("three-constraints", "auto").details["search"]["kind"] == "local"


def test_lins_instability_of_pma_and_its_cure():
    pma, mria, hra = (published("three-constraints", name, start="x1=0.75,x2=5") for name in ("pma", "mria", "hra"))
    assert pma.status == "unverified" and "instability of PMA" in pma.reason
    assert all(one.converged and abs(off("three-constraints", one)) < 1e-4 for one in (mria, hra))
    assert hra.history[0]["choices"] == {"c1": "mria", "c2": "pma", "c3": "pma"}


@pytest.mark.parametrize(("start", "chosen"), [(2.8, "pma"), (2.2, "mria")])
def test_the_selection_factor_costs_no_run(start, chosen):
    """Cornell's index is 4 at the one start and 1 at the other, against a target of 2.33."""
    given = rbdo_sim.Study(**BAR)
    hybrid, pure = (published(given, method, start={"a": start}).history[0] for method in ("hra", chosen))
    assert hybrid["choices"] == {"c": chosen} and hybrid["calls"] == pure["calls"]


def test_a_margin_that_is_level_at_the_origin_has_no_direct_search():
    given = BAR | {"random": {"load": NORMAL}, "model": {"formulas": {"stress": "100 * max(abs(load), 1) / a"}}}
    result = published(rbdo_sim.Study(**given), "mria")
    assert not result.converged and "level at the origin" in result.reason


def test_the_undamped_single_loop_says_that_it_swings():
    assert "does not settle" in published("uniform", "single-loop").reason


@pytest.mark.parametrize("method", ["sora", "pma", "mria"])
def test_an_infeasible_study(method):
    result = published("cantilever-4", method)
    assert result.status == "infeasible" and result.blocking == ["yielding"] and "--as-published" in result.reason


def test_a_crash_is_not_taken_for_infeasibility():
    def bar(a, load):
        return {"stress": load / a if a < 2.2 else math.nan}

    result = published(rbdo_sim.Study(**BAR | {"model": {"python": bar}}), "pma", start="a=2")
    assert result.status != "infeasible" and not result.converged and "fails" in result.reason


def test_a_crash_is_not_taken_for_a_singularity():
    def bar(a, load):
        return {"stress": load / a if load < 115 else math.nan}

    result = published(rbdo_sim.Study(**BAR | {"model": {"python": bar}}), "mria", max_calls=3000)
    assert not result.converged and "the model fails" in result.reason


@pytest.mark.parametrize("method", ["sora", "hra"])
def test_a_quantile_of_the_worst_case_under_a_constraint(method):
    given = BAR | {
        "constants": {"k": 1},
        "cases": {"light": {"k": 1}, "heavy": {"k": 2}},
        "objective": {"minimize": "10 * a + k * stress", "pf": 0.1},
        "constraints": {"slim": "a <= 4.5"},
    }
    result = published(rbdo_sim.Study(**given), method)
    assert result.converged and result.history[0]["design"] == {"a": 3}
    assert result.objective == pytest.approx(45 + 2 * 112.8155 / 4.5, rel=1e-5)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_do_not_matter(factor):
    given = BAR | {"objective": {"minimize": f"{factor} * a"}} | limit(f"stress / {factor} <= {50 / factor}")
    assert published(rbdo_sim.Study(**given), "pma").design["a"] == pytest.approx(123.2635 / 50, rel=1e-4)


def test_an_expensive_model_gets_no_surrogate_unasked_and_is_still_verified():
    plain = published(black_box("cantilever-1", 5), "hra", correct=True)
    assert plain.surrogate == "none" and plain.status == "verified" and 0 < off("cantilever-1", plain, "true") < 0.03
    kriged = published(black_box("cantilever-1"), "hra", surrogate="kriging", pause=True)
    assert kriged.surrogate == "kriging" and kriged.converged and kriged.history[0]["design"] == {"w": 2, "t": 4}


def test_statistics_are_refused():
    with pytest.raises(rbdo_sim.StudyError, match="as_published"):
        published(rbdo_sim.Study(**BAR | {"objective": {"minimize": "a + std(stress)"}}), "auto")


def test_the_report_says_so_and_repeats_it(tmp_path):
    cli("run", write(BAR), "--method", "pma", "--as-published", *PLAIN_FLAGS, "--out", tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "pma, as published" in page and "--as-published" in page


@pytest.mark.parametrize(
    "formula", ["3 - a + 2 * b**2 + 0.3 * b", "-2 - a - 0.1 * b**2", "300 - a + b", "9 - exp(a) + b"]
)
def test_the_direct_search_finds_the_nearest_point(formula):
    def margin(u):
        return eval(formula, {"a": u[0], "b": u[1], "exp": math.exp})

    nearest = minimize(lambda u: u @ u, [2.0, -0.2], constraints={"type": "eq", "fun": margin}, tol=1e-10).x
    given = assessed(formula, design={"d": {"bounds": [1, 1]}}, objective={"minimize": "d"})
    assert list(published(given, "mria").design_points["c"].values())[-2:] == pytest.approx(nearest, abs=0.02)


def plane(objective, safe, **starts):
    design = {name: {"bounds": [0, 20], "start": starts.get(name, 10)} for name in "xy"}
    return assessed(safe, design=design, objective={"minimize": objective})


@pytest.mark.parametrize("method", ["sora", "pma"])
@pytest.mark.parametrize("starts", [{}, {"x": 5, "y": 4}])
@pytest.mark.parametrize("offset", [0, 1])
def test_an_optimum_at_which_nothing_binds(offset, starts, method):
    result = published(plane(f"{offset} + (x - 5)**2 + 3 * (y - 4)**2", "x + y - a", **starts), method)
    assert result.converged and result.design == pytest.approx({"x": 5, "y": 4}, abs=0.01)


def test_a_kink_is_not_taken_for_infeasibility():
    result = published(plane("x + y", "min(x - a, y - 2 * b)"), "pma")
    assert result.status == "unverified" and not result.converged


def test_a_search_that_meets_nan_is_stepped_back_from():
    design = {"x": {"bounds": [0.1, 20], "dist": "normal", "std": 0.3}}
    result = published(assessed("sqrt(x) - 1 - 0.15 * a", design=design, objective={"minimize": "x"}), "pma")
    assert result.converged and result.calls.optimization < 1000


def test_a_pause_does_not_hide_a_failure():
    reason = published("uniform", "ria", start="x1=3.5,x2=3.5", pause=True).reason
    assert "no reliability index" in reason and "paused" in reason


def test_the_flag_can_be_taken_back():
    path = write(BAR | {"options": {"as_published": True}})
    result = json.loads(cli("run", path, "--no-as-published", "--json", *PLAIN_FLAGS).stdout)
    assert result["history"][0]["design"] != {"a": 3} and "--no-as-published" in result["problem"]["repeat"]


def test_verify_keeps_its_surrogate_in_a_study_that_asks_for_the_published_method():
    assert rbdo_sim.verify(hidden(BAR | {"options": {"as_published": True}})).surrogate == "kriging"
