"""`surrogate`: rebuilt from the cache, called by name, and honest about its error."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from support import BAR, NORMAL, cli, write

import rbdo_sim
from rbdo_sim import Study, StudyError


def imported(given, columns, *flags):
    """A study whose cache holds these runs."""
    path = write(given)
    np.savetxt(
        "runs.csv", np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns), comments=""
    )
    assert cli("cache", "import", path, "runs.csv", *flags).exit_code == 0
    return path


def wave(a, b):
    return np.sin(2 * a) + a * b


def waves(count):
    a, b = np.random.default_rng(0).uniform(-1.5, 1.5, (2, count))
    given = {
        "random": dict.fromkeys("ab", NORMAL),
        "model": {"formulas": {"y": "sin(2 * a) + a * b"}, "cost": "expensive"},
        "limit_states": {"c": {"safe": "y <= 9", "pf": 0.01}},
    }
    return imported(given, {"a": a, "b": b, "y": wave(a, b)})


def test_after_a_run_it_predicts_by_name_and_can_be_pickled():
    study = Study(**BAR | {"model": {"formulas": {"stress": "load / a", "mass": "7.8 * a"}, "cost": "expensive"}})
    result = rbdo_sim.run(study, pause=True)
    stored = Path("rbdo-cache.db").read_bytes()
    fitted = pickle.loads(pickle.dumps(rbdo_sim.surrogate(study, {"a": 2.5})))
    assert Path("rbdo-cache.db").read_bytes() == stored and isinstance(fitted, rbdo_sim.Surrogate)
    assert fitted.inputs == {"a": 2.5, "load": 100} and set(fitted.responses) == {"stress", "mass"}
    assert fitted.runs == result.calls.new and fitted.ranges["load"][1] > 120 and fitted.errors["stress"] < 1e-3
    assert fitted() == pytest.approx({"stress": 40, "mass": 19.5}, rel=1e-3) and isinstance(fitted.std()["mass"], float)
    a, load = np.array([[2.4], [3]]), [90, 100, 120]
    assert fitted(a=a, load=load)["stress"] == pytest.approx(load / a, rel=1e-3)
    for wrong, message in [
        ({"lod": 1}, "Did you mean 'load'"),
        ({"a": "thick"}, "must be a number"),
        ({"a": np.nan}, "must be finite"),
        ({"a": [1, 2], "load": [1, 2, 3]}, "do not broadcast"),
    ]:
        with pytest.raises(StudyError, match=message):
            fitted(**wrong)


def test_the_standard_deviation_holds_the_error_near_the_runs_and_far_from_them():
    fitted, sizes = rbdo_sim.surrogate(waves(25)), []
    for reach in (1.5, 6):
        a, b = np.random.default_rng(1).uniform(-reach, reach, (2, 1000))
        errors, stds = np.abs(fitted(a=a, b=b)["y"] - wave(a, b)), fitted.std(a=a, b=b)["y"]
        assert np.mean(errors <= 2 * stds) >= 0.9 and np.median(errors / stds) > 0.03
        sizes.append(np.median(stds))
    assert sizes[1] > 10 * sizes[0]


def test_thousands_of_runs():
    fitted = rbdo_sim.surrogate(waves(3000))
    assert fitted.runs == 3000 and fitted(a=0.3, b=-1)["y"] == pytest.approx(wave(0.3, -1), abs=1e-4)


def test_too_few_runs_are_refused():
    with pytest.raises(StudyError, match="cheap model are not stored"):
        rbdo_sim.surrogate(Study(**BAR))
    assert not Path("rbdo-cache.db").exists()
    with pytest.raises(StudyError, match="holds 3 good runs of the model, and a surrogate needs 5"):
        rbdo_sim.surrogate(waves(3))


def test_arrays_cases_several_models_and_an_input_that_never_varied():
    study = Study(
        design={"d": {"bounds": [1, 3]}},
        random={"A": NORMAL | {"size": 2}},
        cases={"hot": {"k": 2}, "cold": {"k": 1}},
        models={
            "first": {"formulas": {"s": "k * A + d"}, "cost": "expensive"},
            "second": {"formulas": {"y": "sum(s)"}, "cost": "expensive"},
        },
    )
    rbdo_sim.sensitivity(study, max_calls=40, precision=0.5)
    first, second = rbdo_sim.surrogate(study, model="first", case="hot"), rbdo_sim.surrogate(study, model="second")
    s = first(A=[[0, 1], [1, 0], [0.5, 0.5]])["s"]
    assert s == pytest.approx(np.array([[2, 4], [4, 2], [3, 3]]), abs=0.01) and first.std(A=0)["s"].shape == (2,)
    assert second(s=s)["y"] == pytest.approx([6, 6, 6], abs=0.01) and second.inputs == {"s": None}
    for call, message in [
        (lambda: rbdo_sim.surrogate(study), "with model=: first, second"),
        (lambda: rbdo_sim.surrogate(study, model="first"), "with case=: hot, cold"),
        (lambda: first(d=2.5), "d was 2 in every run"),
        (lambda: first(A=[1, 2, 3]), "A has 2 elements"),
        (second, "another model's response"),
    ]:
        with pytest.raises(StudyError, match=message):
            call()


def noisy(a, seed):
    return {"y": 3 + a + 0.5 * np.random.default_rng(seed).normal()}


def test_of_a_model_with_a_seed_it_gives_the_mean_and_the_noise():
    study = Study(random={"a": NORMAL}, model={"python": noisy, "seed": "seed"})
    rbdo_sim.sensitivity(study, max_calls=48, precision=0.5)
    fitted = rbdo_sim.surrogate(study)
    assert fitted(a=1)["y"] == pytest.approx(4, abs=0.25) and fitted.std(a=1)["y"] == pytest.approx(0.55, abs=0.2)


def test_a_fit_in_logarithms_is_not_sure_of_a_reversed_load():
    random = {"F": {"dist": "gumbel", "mean": 1000, "std": 100}, "A": {"dist": "normal", "mean": 15, "std": 0.3}}
    given = rbdo_sim.Study(model={"formulas": {"u": "F / A"}, "cost": "expensive"}, random=random)
    rbdo_sim.sensitivity(given)
    kept, loads = rbdo_sim.surrogate(given), np.array([1000, 0, -100, -1000])
    assert (np.abs(kept(F=loads)["u"] - loads / 15) < 2 * kept.std(F=loads)["u"]).all() and kept.std()["u"] < 0.01
