"""Several models in a study: each is run only when it is needed, and keeps its own runs."""

import sqlite3
from collections import namedtuple
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import BAR, LOAD, NORMAL, cli, edit, limit, tail, write

import rbdo_sim

ROUGH = {"precision": 0.3}


def python(name, parameters, returned):
    """A model in a file of its own, which logs its calls."""
    log = Path(f"{name}.log").resolve()
    body = f"def f({parameters}):\n    with open({str(log)!r}, 'a') as log: log.write('.')\n    return {returned}\n"
    Path(f"{name}.py").write_text(body)
    return {"python": f"{name}.py:f"}


def ran(name):
    return Path(f"{name}.log").stat().st_size if Path(f"{name}.log").exists() else 0


def study(models, **more):
    return write({key: value for key, value in BAR.items() if key != "model"} | {"models": models} | more)


def side_by_side():
    models = {
        "static": python("static", "a, load", "{'stress': load / a}"),
        "modal": python("modal", "a, mass", "{'frequency': (a / mass) ** 0.5}"),
    }
    states = BAR["limit_states"] | {"f": {"safe": "frequency >= 1", "pf": 0.01}}
    return study(models, random={"load": LOAD, "mass": NORMAL | {"mean": 1, "std": 0.1}}, limit_states=states)


def is_right(result):
    return result.status == "verified" and 0.005 < tail((50 * result.design["a"] - 100) / 10) < 0.01


@pytest.mark.parametrize("surrogate", ["kriging", "none"])
def test_each_model_is_counted_replayed_and_edited_by_itself(surrogate):
    path = side_by_side()
    result = rbdo_sim.run(path, surrogate=surrogate, **ROUGH)
    counts = {name: calls.new for name, calls in result.calls.by_model.items()}
    assert is_right(result) and counts == {name: ran(name) for name in counts}
    assert (
        result.calls.new == sum(counts.values()) and rbdo_sim.Result.from_dict(result.to_dict()).calls == result.calls
    )
    again = rbdo_sim.run(path, surrogate=surrogate, jobs=2, **ROUGH)
    assert again.calls.new == 0 and (again.design, again.checks) == (result.design, result.checks)
    rbdo_sim.analyze(path)
    edit("modal.py", "** 0.5", "** 0.51")
    edited = rbdo_sim.analyze(path).calls.by_model
    assert edited["static"].new == edited["modal"].cached == 0 < edited["modal"].new


def test_a_model_that_nothing_needs_is_not_run_except_by_check():
    idle = python("idle", "a", "{'mass': a}") | {"responses": ["mass"]}
    path = study({"idle": idle, "static": python("static", "a, load", "{'stress': load / a}")})
    result = rbdo_sim.run(path, **ROUGH)
    assert is_right(result) and ran("idle") == 0 and any("idle plays no part" in w for w in result.warnings)
    assert rbdo_sim.check(path).details["responses"]["mass"]["value"] == 3


def test_a_model_that_only_the_objective_needs_is_not_sampled():
    models = {"static": python("static", "a, load", "{'stress': load / a}"), "mass": python("mass", "a", "2 * a")}
    result = rbdo_sim.run(study(models, objective={"minimize": "mass"}), **ROUGH)
    assert is_right(result) and result.objective == 2 * result.design["a"] and ran("mass") < 15 < ran("static")


@pytest.mark.parametrize("surrogate", ["kriging", "none"])
@pytest.mark.parametrize("cheap", ["forces", "section", None])
def test_one_model_feeds_another_through_an_array(cheap, surrogate):
    models = {
        "section": python("section", "a, N", "{'stress': N.sum() / a}"),
        "forces": python("forces", "load", "{'N': [load / 4, 3 * load / 4]}"),
    }
    formulas = {"forces": {"N": "share * load"}, "section": {"stress": "sum(N) / a"}}
    if cheap:
        models[cheap] = {"formulas": formulas[cheap]}
    path = study(models, constants={"share": [0.25, 0.75]})
    result = rbdo_sim.run(path, surrogate=surrogate, max_calls=400, **ROUGH)
    assert is_right(result) and result.calls.new == ran("section") + ran("forces")
    assert result.responses["N"] == [25, 75] and rbdo_sim.run(path, surrogate=surrogate, **ROUGH).calls.new == 0


def test_a_fed_model_is_run_for_each_case_of_the_one_that_feeds_it():
    models = {"loads": {"formulas": {"N": "k * load"}}, "section": python("section", "a, N", "{'stress': N / a}")}
    result = rbdo_sim.run(study(models, cases={"light": {"k": 0.5}, "full": {"k": 1}}), **ROUGH)
    assert is_right(result) and result.checks["c"].details["governing_case"] == "full"
    assert result.responses["stress"]["light"] == pytest.approx(50 / result.design["a"])


@pytest.mark.parametrize(("on_failure", "verdict"), [("unknown", "undecided"), ("unsafe", "missed")])
def test_a_failure_upstream_is_one_downstream_and_costs_no_run_there(on_failure, verdict):
    loads = {"formulas": {"N": "load + 0 * sqrt(110 - load)"}, "on_failure": on_failure}
    path = study(
        {"loads": loads, "section": python("section", "a, N", "{'stress': N / a}")}, **limit("stress <= 50", pf=0.02)
    )
    result = rbdo_sim.verify(path, sampling="mcs", precision=0.6)
    assert result.checks["c"].verdict == verdict and result.calls.failed == 0 < result.calls.by_model["loads"].failed


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (("load", "{'N': load}"), ("a, M", "{'stress': M / a}"), "models.second: it reads 'M'"),
        (("load, stress", "{'N': load}"), ("a, N", "{'stress': N / a}"), "circle"),
        (("load", "{'N': load}"), ("a, N", "{'stres': N / a}"), "'stress' is no variable.*Did you mean 'stres'"),
        (("load", "{'N': load}"), ("a, N=1", "{'stress': N / a}"), "parameter N has a default"),
    ],
)
def test_wrong_feeds_are_named(first, second, message):
    with pytest.raises(rbdo_sim.StudyError, match=message):
        rbdo_sim.run(study({"first": python("first", *first), "second": python("second", *second)}))


def test_mistakes_that_need_no_run():
    same = {"formulas": {"stress": "load / a"}}
    with pytest.raises(rbdo_sim.StudyError, match=r"models.y.stress: the name is used in models.x too"):
        rbdo_sim.load(study({"x": same, "y": same}))
    with pytest.raises(rbdo_sim.StudyError, match="not both"):
        rbdo_sim.Study(**BAR, models={"x": same})


Answer = namedtuple("Answer", "stress mass")


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "function",
    [
        lambda a, load: load / a,
        lambda a, load: Answer(load / a, a),
        lambda a, load: (pd.DataFrame if np.ndim(a) else pd.Series)({"stress": load / a, "mass": a}),
    ],
    ids=["number", "named tuple", "pandas"],
)
def test_what_a_function_may_return(function, vectorized):
    result = rbdo_sim.analyze(rbdo_sim.Study(**BAR | {"model": {"python": function, "vectorized": vectorized}}))
    assert result.checks["c"].beta == pytest.approx(5)


def test_a_bare_number_keeps_its_runs_under_another_name_and_cannot_be_two_responses():
    given = BAR | {"model": python("bar", "a, load", "load / a")}
    first, renamed = (rbdo_sim.analyze(write(given | limit(f"{name} <= 50"))) for name in ("stress", "sigma"))
    assert renamed.calls.new == 0 and renamed.checks == first.checks
    both = rbdo_sim.analyze(write(given | limit("stress <= strength")), cache="other.db")
    assert both.status == "model-failed" and "strength, stress" in both.reason


@pytest.mark.parametrize("is_named", [False, True])
def test_runs_whose_array_an_earlier_release_dropped_are_made_again_once(is_named):
    given = BAR | {"model": python("bar", "a, load", "{'stress': load / a, 'along': [load / a, 0]}")}
    rbdo_sim.analyze(write(given))
    with sqlite3.connect("rbdo-cache.db") as cache:
        cache.execute("UPDATE runs SET responses = json_remove(responses, '$.along'), reading = ''")
    assert rbdo_sim.analyze(write(given)).calls.new == 0
    if is_named:
        given["models"] = {"bar": given.pop("model")}
    first, again = (rbdo_sim.analyze(write(given | limit("along <= 50"))) for _ in range(2))
    assert first.checks["c"].beta == pytest.approx(5) and first.calls.failed == again.calls.new == 0


def exchanged():
    models = {
        "forces": python("forces", "load, k", "{'N': [k * load, load / 2]}"),
        "section": python("section", "a, N", "{'stress': N / a}"),
    }
    return study(models, cases={"light": {"k": 0.5}, "full": {"k": 1}})


def test_exported_runs_of_models_cases_and_arrays_start_another_cache():
    path = exchanged()
    first = rbdo_sim.run(path, **ROUGH)
    assert cli("cache", "export", path, "--to", "runs.csv").exit_code == 0
    said = cli("cache", "import", path, "runs.csv", "--cache", "new.db").stdout
    assert f"Imported {first.calls.new - 4} runs" in said  # each model ran one point of each case twice, for noise
    with sqlite3.connect("rbdo-cache.db") as old, sqlite3.connect("new.db") as new:
        query = "SELECT DISTINCT fingerprint, inputs, responses FROM runs JOIN models ON model = models.id"
        assert sorted(old.execute(query)) == sorted(new.execute(query))
    second = rbdo_sim.run(path, cache="new.db", **ROUGH)
    assert is_right(second) and all(calls.reused for calls in second.calls.by_model.values())


def test_runs_made_elsewhere_must_say_whose_they_are():
    path = exchanged()
    Path("runs.csv").write_text("load,N[0],N[1]\n90,90,45\n120,120,60\n")
    assert "--model" in cli("cache", "import", path, "runs.csv").stderr
    assert "--case" in cli("cache", "import", path, "runs.csv", "--model", "forces").stderr
    assert "Imported 2" in cli("cache", "import", path, "runs.csv", "--model", "forces", "--case", "full").stdout


def test_two_models_that_read_different_files_of_one_command_both_keep_their_runs():
    Path("solve.sh").write_text('echo "x = $1" > a.txt; echo "x = $2" > b.txt\n')
    models = {
        name: {"command": "sh solve.sh {{ load }} {{ a }}", "responses": {name: {"file": file, "regex": r"x = (\S+)"}}}
        for name, file in (("force", "a.txt"), ("area", "b.txt"))
    }
    first, again = (rbdo_sim.analyze(study(models, **limit("force / area <= 50"))) for _ in range(2))
    assert first.checks["c"].beta == pytest.approx(5, abs=0.01) and again.calls.new == 0
    assert any("same command as another" in warning for warning in first.warnings)


def test_the_last_digits_of_a_vectorised_feeder_make_no_point_new():
    def forces(load):
        return {"N": np.outer(load * (1 + 2e-16 * len(load)), [1, 1])}

    models = {
        "forces": {"python": forces, "vectorized": True},
        "section": python("section", "a, N", "{'stress': N[0] / a}"),
    }
    given = {key: value for key, value in BAR.items() if key != "model"}
    rbdo_sim.verify(rbdo_sim.Study(**given, models=models), **ROUGH)
    with sqlite3.connect("rbdo-cache.db") as cache:
        near = "SELECT count(*) FROM runs WHERE abs(inputs ->> '$.N[0]' - 100) < 1e-9 AND inputs ->> 'a' = 3"
        assert cache.execute(near).fetchone() == (1,)


def test_neither_a_default_nor_a_constant_hides_a_feed():
    first = python("first", "load", "{'N': 2 * load, 'mass': 1}")
    models = {"second": python("second", "a, load, N=1", "{'stress': N / a + load}"), "first": first}
    with pytest.raises(rbdo_sim.StudyError, match="parameter N has a default"):
        rbdo_sim.analyze(study(models))
    models["second"] = python("second", "a, load, N", "{'stress': N / a + load}")
    with pytest.raises(rbdo_sim.StudyError, match="second: it reads N, which the study sets, and which first gives"):
        rbdo_sim.analyze(study(models, constants={"N": 1}, objective={"minimize": "a * mass"}))


def test_exported_runs_of_one_case_are_not_taken_for_another():
    path = exchanged()
    rbdo_sim.analyze(path)
    cli("cache", "export", path, "--to", "all.csv")
    header, *rows = Path("all.csv").read_text().splitlines(keepends=True)
    Path("light.csv").write_text("".join([header, *(row for row in rows if "[light]" in row)]))
    as_full = ["--cache", "new.db", "--model", "forces", "--case", "full"]
    assert "of the model forces in case light" in cli("cache", "import", path, "light.csv", *as_full).stderr
    assert "runs of other models or cases" in cli("cache", "import", path, "all.csv", *as_full).output


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_study_without_arrays_reports_only_numbers(vectorized):
    def model(a, load):
        return {"stress": load / a, "mass": a, "along": np.multiply.outer(load, [1, 2])}

    given = rbdo_sim.Study(**BAR | {"model": {"python": model, "vectorized": vectorized}})
    checked = rbdo_sim.check(given)
    assert set(checked.responses) == set(checked.details["responses"]) == {"stress", "mass"}
    assert set(rbdo_sim.analyze(given).responses) == {"stress", "mass"}


def test_the_run_that_stops_a_study_counts_as_failed():
    model = python("bar", "a, load", "{'stress': load / a if load <= 100 else 1 / 0}") | {"on_failure": "stop"}
    result = rbdo_sim.analyze(study({"bar": model}))
    assert result.status == "model-failed" and result.calls.failed == result.calls.by_model["bar"].failed == 1
