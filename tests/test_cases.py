"""Load cases, and the kinds of constant that they set."""

from pathlib import Path

import pytest
from scipy.special import ndtri
from support import BAR, LOAD, NORMAL, assessed, executed, scripted, tail, write

import rbdo_sim

CASES = {
    "storm": {"along": 2, "across": 0.5},
    "lift": {"along": 1, "across": 1.5},
    "service": {"along": 1, "across": 1},
}
WORST_LOAD = 100 - 10 * ndtri(0.01)


def frame(model, **more):
    given = {
        "design": {"a": {"bounds": [1, 20]}, "b": {"bounds": [1, 20]}},
        "random": {"load": LOAD},
        "cases": CASES,
        "model": model,
        "objective": {"minimize": "a + b"},
        "limit_states": {
            "first": {"safe": "s1 <= 50", "pf": 0.01},
            "second": {"safe": "s2 <= 50", "pf": 0.01, "cases": ["storm", "service"]},
        },
    }
    return rbdo_sim.Study(**given | more)


def solve(a, b, load, along, across):
    return {"s1": along * load / a, "s2": across * load / b}


FORMULAS = {"formulas": {"s1": "along * load / a", "s2": "across * load / b"}}


@pytest.mark.parametrize(("model", "surrogate"), [(FORMULAS, "auto"), (solve, "kriging"), (solve, "none")])
def test_each_limit_state_is_governed_by_the_worst_of_its_own_cases(model, surrogate):
    result = rbdo_sim.run(frame(model), surrogate=surrogate, precision=0.3)
    assert result.status == "verified"
    assert 1 < result.design["a"] / (2 * WORST_LOAD / 50) < 1.03 and 1 < result.design["b"] / (WORST_LOAD / 50) < 1.03
    assert [check.details["governing_case"] for check in result.checks.values()] == ["storm", "service"]
    assert result.responses["s2"]["lift"] == pytest.approx(150 / result.design["b"])


@pytest.mark.parametrize("sampling", ["auto", "mcs"])
def test_the_case_that_fails_most_governs_and_not_the_worst_at_the_means(sampling):
    cases = {"steady": {"room": 1, "gust": 0.2}, "gusty": {"room": 3, "gust": 2}}
    study = assessed("", 0.05, model=lambda a, room, gust: {"g": room - gust * a}, cases=cases, variables="a")
    check = rbdo_sim.verify(study, sampling=sampling, precision=0.6).checks["c"]
    assert check.details["governing_case"] == "gusty" and check.low < tail(1.5) < check.high


def test_cases_that_fail_apart_add_up():
    study = assessed("2.5 - side * a", 0.01, "a", cases={"up": {"side": 1}, "down": {"side": -1}})
    assert rbdo_sim.analyze(study).checks["c"].pf == pytest.approx(2 * tail(2.5), rel=1e-3)
    assert rbdo_sim.verify(study, precision=0.05).checks["c"].verdict == "missed"


def test_constraints_hold_in_all_cases_and_the_objective_is_the_worst():
    tables = {"objective": {"minimize": "a + b + s2"}, "constraints": {"slim": "s1 <= 20"}}
    result = rbdo_sim.run(frame(FORMULAS, **tables), precision=0.3)
    assert result.objective == pytest.approx(10 + 2 * 150**0.5, rel=1e-4)
    assert result.details["objective"] == {"governing_case": "lift"}
    assert result.constraints["slim"]["governing_case"] == "storm"


def test_an_objective_with_pf_is_passed_in_any_case_no_more_often():
    tables = {"objective": {"minimize": "a + 2 * side * u", "pf": 0.05}, "cases": {"p": {"side": 1}, "m": {"side": -1}}}
    result = rbdo_sim.run(rbdo_sim.Study(**BAR | tables | {"random": {"load": LOAD, "u": NORMAL}}), precision=0.05)
    assert result.status == "verified" and 0.04 < 2 * tail((result.objective - result.design["a"]) / 2) < 0.05


def test_a_model_runs_once_for_cases_that_it_cannot_tell_apart_and_a_new_case_keeps_the_old_runs():
    seen = []

    def model(a, k):
        seen.append(k)
        return {"g": 3 - k * a}

    def calls(cases):
        states = {"c": {"safe": "g >= offset", "pf": 0.01}}
        tables = {"model": {"python": model, "version": 1}, "constants": {"offset": 0}, "limit_states": states}
        seen.clear()
        return rbdo_sim.analyze(assessed("", variables="a", cases=cases, **tables)).calls

    first = calls({"x": {"k": 1}, "y": {"k": 1, "offset": 0.0}})
    assert first.new == len(seen) == calls({"x": {"k": 1}}).cached
    assert calls({"x": {"k": 1}, "z": {"k": 1.2}}).new == len(seen) and set(seen) == {1.2}


def test_the_budget_counts_every_case():
    result = rbdo_sim.verify(frame(solve), {"a": 4.95, "b": 9}, max_calls=100)
    assert 90 < result.calls.new <= 100 and "budget" in result.reason


def test_constants_of_every_kind_reach_a_deck_in_each_case():
    path = scripted('cat deck >> "$HERE/decks"; echo "g = 1"')
    (path.parent / "deck.tmpl").write_text("{{ a }} {{ n + 1 }} {{ corner }} {{ half }} {{ L[1] }} {{ sum(L * n) }}\n")
    constants = 'constants = { n = { integer = 8 }, v = "3", half = "v / 2", L = [1, 2] }\n'
    cases = 'cases = { tt = { corner = { text = "{{ 7 }}" } }, ss = { corner = { text = "ss" }, v = 1 } }\n'
    path.write_text(path.read_text() + constants + cases)
    assert rbdo_sim.check(path).calls.new == executed(path)
    decks = Path(path.parent, "decks").read_text().splitlines()
    assert {"5.0 9 {{ 7 }} 1.5 2.0 24.0", "5.0 9 ss 0.5 2.0 24.0"} <= set(decks)


def test_python_gets_each_kind_of_constant_afresh():
    def model(a, n, corner, L):
        L *= 2
        return {"g": a, "ok": float(type(n) is int and corner == "tt" and L.tolist() == [2, 4])}

    constants = {"n": {"integer": 8}, "corner": {"text": "tt"}, "L": [1, 2]}
    result = rbdo_sim.check(assessed("", variables="a", model=model, constants=constants))
    assert result.responses["ok"] == 1 and result.details["effects"]["a"]["ok"] == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cases": CASES | {"calm": {"along": 1}}}, "cases.calm: across is missing"),
        ({"cases": CASES | {"calm": {"along": [1, 2], "across": 1}}}, "along is an array of 2, but a single number"),
        ({"cases": {"storm": {"along": 1, "across": 1, "load": 1}}}, "cases.storm.load: the name is used in random"),
        (
            {"cases": {"storm": CASES["storm"], "servise": CASES["service"]}},
            "no case 'service'. Did you mean 'servise'",
        ),
        ({"constants": {"corner": "tt"}}, "constants.corner: 'tt' is no constant.*text"),
        ({"constants": {"x": "y", "y": "2 * x"}}, "uses itself"),
        ({"constants": {"x": "1 / (along - 1)"}}, "not a finite number"),
        ({"constants": {"x": {"integer": 1.5}}}, "constants.x.integer"),
        ({"constants": {"x": []}}, "constants.x: a list must not be empty"),
        ({"constants": {"x": [[1, 2], [3, 4]]}}, "constants.x: an array has one dimension"),
        ({"constants": {"x": "1,5"}}, "ambiguous"),
        ({"constants": {"x": {"text": "tt"}}, "constraints": {"k": "a <= x"}}, "constraints.k: x is a text"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(rbdo_sim.StudyError, match=message):
        frame(FORMULAS, **change)


def test_a_misspelt_constant_of_a_case_is_warned_of():
    cases = {"usual": {"facter": 1}, "hot": {"facter": 2}}
    result = rbdo_sim.analyze(assessed("3 - factor * a", variables="a", constants={"factor": 1}, cases=cases))
    assert any("facter, which changes nothing" in warning and "'factor'" in warning for warning in result.warnings)


def corners(command, deck):
    Path("kit").mkdir()
    Path("study").mkdir()
    for folder in ("kit", "study"):
        for corner, limit_ in (("tt", 4), ("ss", 3)):
            Path(folder, f"{corner}.lib").write_text(f"echo {limit_}\n")
    Path("study/deck").write_text("{{ a }}\n" + deck.replace("KIT", str(Path("kit").resolve())) + "\n")
    Path("study/solve.sh").write_text(
        """limit=$(sh "${1:-${LIB:-$(awk 'NR == 2 { print $2 }' in)}}")\n"""
        """awk -v limit=$limit 'NR == 1 { printf "g = %.12g\\n", limit - $1 }' in\n"""
    )
    given = {
        "random": {"a": NORMAL},
        "cases": {corner: {"corner": {"text": corner}} for corner in ("tt", "ss")},
        "model": {"command": f"sh solve.sh {command}", "templates": {"in": "deck"}},
        "limit_states": {"c": {"safe": "g >= 0", "pf": 0.01}},
    }
    return write(given, "study/study.toml")


@pytest.mark.parametrize(
    ("command", "deck", "edited"),
    [
        ("", ".include KIT/{{ corner }}.lib", "kit"),
        ("", ".lib KIT/{{ corner | lower }}.lib", "kit"),
        ("{{ corner }}.lib", "", "study"),
        ("../kit/{{corner}}.lib", "", "kit"),
    ],
)
def test_a_file_that_a_text_names_is_found_and_fingerprinted(command, deck, edited):
    path = corners(command, deck)
    assert rbdo_sim.analyze(path).checks["c"].beta == pytest.approx(3, abs=0.01)
    Path(edited, "ss.lib").write_text("echo 1\n")
    again = rbdo_sim.analyze(path)
    assert again.checks["c"].beta == pytest.approx(1, abs=0.01) and again.calls.cached > 0


def test_a_file_that_only_a_run_names_is_warned_of():
    path = corners("", "{% set name = corner -%}\n.include KIT/{{ name }}.lib")
    assert any("kit/*.lib" in warning for warning in rbdo_sim.analyze(path).warnings)


@pytest.mark.parametrize("files", [[], ["soil.dat"]])
def test_a_file_that_a_function_is_told_of_must_be_listed(files):
    Path("soil.dat").write_text("3")
    Path("m.py").write_text("def f(a, soil):\n    return float(open(soil).read()) - a\n")
    model, constants = {"python": "m.py:f", "files": files}, {"soil": {"text": "soil.dat"}}
    result = rbdo_sim.analyze(assessed("", variables="a", model=model, constants=constants))
    assert any("soil names the file soil.dat" in warning for warning in result.warnings) == (not files)
