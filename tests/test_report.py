"""A reader with only the report can check the work, and repeat it."""

import hashlib
import html
import re
import shlex
import tomllib
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pytest
from scipy import stats
from support import BAR, DATA, LOAD, PLAIN, PLAIN_FLAGS, cli, scripted, write

import rbdo_sim
from rbdo_sim.report import page, plots
from rbdo_sim.report.grids import duration
from rbdo_sim.report.layout import unbroken
from rbdo_sim.result import Check

MARKUP = "<b>&</b>"


@pytest.fixture
def no_figures(monkeypatch):
    """They take most of a report's time."""
    monkeypatch.setattr(plots, "plots_of", lambda _: {})


def words(found):
    """As a reader sees them."""
    text = re.sub(r"(?s)<(style|svg).*?</\1>", "", page.render(found))
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", text)).split())


def repeated(found):
    """From nothing but the page."""
    line, study = map(html.unescape, re.findall(r"(?s)<pre>(.*?)</pre>", page.render(found)))
    Path("study.toml").write_text(study)
    done = cli(*shlex.split(line)[1:], "--out", "again", "--cache", "again.db")
    assert done.exit_code in (0, 3), done.output
    return rbdo_sim.load_result("again")


def rich_study():
    Path("tubes.csv").write_text('name,A\n"60,3x3",2\n"76,1x3",3\n')
    return {
        "title": MARKUP,
        "design": {"tube": {"catalogue": "tubes.csv"}, "t": {"size": 2, "bounds": [1, 2], "unit": "mm"}},
        "random": {
            "load": LOAD | {"unit": "kN", "description": MARKUP, "characteristic": 0.95},
            "fy": {"dist": "lognormal", "mean": 60, "cov": 0.05},
        },
        "correlation": [{"between": ["load", "fy"], "rho": 0.25}],
        "constants": {"k": 1, "many": [i / 7 for i in range(60)], "n": {"integer": 3}},
        "cases": {MARKUP: {"k": 1.25}, "calm": {}},
        "model": {"formulas": {"stress": "k * load / (tube.A * t)"}},
        "responses": {"stress": {"unit": "MPa"}},
        "objective": {"minimize": "tube.A * sum(t)", "unit": "kg"},
        "constraints": {"taper": "t[0] >= t[1]"},
        "limit_states": {"c": {"safe": "stress <= fy", "pf": 0.01}, "d": {"safe": "load <= 140", "cases": ["calm"]}},
        "systems": {"both": {"fails": "c and d", "beta": 3}},
    }


@pytest.mark.usefixtures("no_figures")
def test_the_page_states_the_problem():
    result = rbdo_sim.analyze(rbdo_sim.Study(**rich_study()), {"tube": "76,1x3"})
    text = words(result).partition("To repeat it Save")[0]
    for expected in [
        "minimize tube.A * sum(t) kg",
        "taper t[0] >= t[1]",
        "c stress <= fy 0.01 2.326 all cases",
        "d load <= 140 none - calm",
        "both c and d 0.00135 3.000",
        "Row A 76,1x3 3 Chosen from the 2 rows of tubes.csv",
        f"load normal 100 10 116.449 at 95% kN {MARKUP}",
        "fy lognormal cov = 0.05 60 3",
        "load, fy 0.25 linear",
        f"{MARKUP} k = 1.25",
        "stress k * load / (tube.A * t) MPa",
        "stress calm [22.2222, 22.2222] MPa",
        "Checked by",
    ]:
        assert expected in text
    assert "<b>" not in page.render(result) and str(Path.cwd()) not in str(result.to_dict())
    assert rbdo_sim.Result.from_dict(result.to_dict()).problem == result.problem


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("command", "settings"),
    [
        ("analyze", {"design": {"tube": "76,1x3", "t": [4 / 3, 1.1]}, "method": "mcs", "precision": 0.5, "seed": 4}),
        ("sensitivity", {"precision": 0.2}),
        ("verify", {"start": {"t": 1.2}, "precision": 0.4, "sampling": "mcs", "max_calls": 5000}),
    ],
)
def test_the_page_repeats_a_look_at_one_design(command, settings):
    first = getattr(rbdo_sim, command)(
        rbdo_sim.Study(**rich_study(), options={"seed": 2, "precision": 0.2}), **settings
    )
    again = repeated(first)
    assert (again.design, again.checks, again.problem) == (first.design, first.checks, first.problem)
    assert again.provenance["options"]["precision"] == first.provenance["options"]["precision"]


@pytest.mark.usefixtures("no_figures")
def test_the_page_repeats_a_run():
    first = rbdo_sim.run(write(BAR, "bar.toml"), method="pma", alpha=0.5, start={"a": 7}, cold=True, **PLAIN)
    again = repeated(first)
    assert again.history == first.history and again.checks == first.checks
    assert again.provenance["study_fingerprint"] == first.provenance["study_fingerprint"]


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    "command", [["compare", "--methods", "sora,pma", "--alpha", 0.5], ["sweep", "--beta", "2,3", "--set", "most=50,60"]]
)
def test_the_page_repeats_a_series_and_each_run_holds_its_own_study(command):
    given = BAR | {"constants": {"most": 40}, "limit_states": {"c": {"safe": "stress <= most", "reliability": 0.99}}}
    cli(command[0], write(given, "bar.toml"), *command[1:], *PLAIN_FLAGS, "--out", "out")
    runs = rbdo_sim.load_result("out")
    assert [run.history for run in repeated(runs)] == [run.history for run in runs]
    assert repeated(runs[-1]).history == runs[-1].history


@pytest.mark.usefixtures("no_figures")
def test_files_have_checksums_and_the_environment_is_withheld():
    path = scripted(env={"LICENCE": "hunter2", "SIZE": "{{ a }}"})
    result = rbdo_sim.analyze(path, max_calls=1)
    checksums = result.problem["models"]["model"]["checksums"]
    assert len(checksums) == 2
    for name, checksum in checksums.items():
        assert hashlib.sha256((path.parent / name).read_bytes()).hexdigest()[:32] == checksum
    assert "hunter2" not in str(result.to_dict()) and "fill in LICENCE." in words(result)
    assert tomllib.loads(result.problem["study"])["model"]["env"]["SIZE"] == "{{ a }}"


@pytest.mark.usefixtures("no_figures")
def test_what_only_python_can_give_is_left_to_be_filled_in():
    def bar(load, a):
        return {"stress": load / a}

    result = rbdo_sim.analyze(
        rbdo_sim.Study(**BAR | {"model": bar, "random": {"load": stats.Normal(mu=100, sigma=10)}})
    )
    assert tomllib.loads(result.problem["study"])["model"] == {"python": "FILE.py:bar"}
    assert [text.split()[0] for text in result.problem["omissions"]] == ["random.load", "model.python"]


@pytest.mark.usefixtures("no_figures")
def test_the_date_has_its_zone_and_times_can_be_read():
    result = rbdo_sim.analyze(rbdo_sim.Study(**BAR))
    assert abs(datetime.fromisoformat(result.provenance["started"]) - datetime.now(UTC)).total_seconds() < 60
    facts = {"started": "2026-03-01T09:05:00+05:30", "seconds_per_run": 0.014172029000008024}
    text = words(replace(result, provenance=result.provenance | facts))
    assert "2026-03-01 09:05 UTC+05:30" in text and "14 ms" in text
    times = [duration(seconds) for seconds in (2e-5, 0.9996, 9.97, 100, 4000, 9000, 3e5)]
    assert times == ["0.02 ms", "1000 ms", "10 s", "100 s", "67 min", "2.5 h", "3.5 days"]


def test_a_result_without_its_problem_is_drawn_whole_and_says_so():
    result = rbdo_sim.load_result(DATA / "format-1/result.json")
    drawn = page.render(result)
    assert "does not hold the problem" in drawn and "To repeat it" not in drawn and "9.7 ms" in drawn
    assert drawn.count("<svg") == 7 and "3.41706" in drawn


def test_a_fit_is_drawn_against_its_tests_and_check_names_it():
    tests = [88.0, 93.5, 97.0, 99.0, 101.5, 104.0, 108.0, 115.0]
    Path("tests.csv").write_text("load\n" + "\n".join(map(str, tests[::-1])))
    path = write(BAR | {"random": {"load": {"data": "tests.csv", "dist": "normal", "unit": "kN"}}})
    assert "load: normal, predictive, fitted to 8 tests of tests.csv" in cli("check", path).stdout
    result = rbdo_sim.analyze(path)
    marks, fitted, used = rbdo_sim.figures(result)["fit_load"].axes[0].lines
    assert list(marks.get_xdata()) == tests and used.get_xdata()[-1] > fitted.get_xdata()[-1]
    assert "load against its tests" in (text := words(result)) and "Assumed: load stays normal" in text


@pytest.mark.usefixtures("no_figures")
def test_a_measured_objective_and_a_limit_state_that_is_only_priced():
    term = {"value": 0.002, "low": 0.0015, "high": 0.0025, "samples": 40, "sampling": "importance"}
    measured = {"value": 5.0, "low": 4.5, "high": 5.5, "confidence": 0.95, "terms": {"pf(c)": term}}
    priced = Check(None, 0.002, 2.88, 0.0015, 0.0025, None, "importance", 40, details={"assumptions": ["it is smooth"]})
    details = {"measured_objective": measured | {"assumptions": ["it is bounded"]}}
    text = words(rbdo_sim.Result("verified", objective=5.0, checks={"c": priced}, details=details))
    assert "Objective: 5, between 4.5 and 5.5" in text and "pf(c) 0.002 0.0015 to 0.0025 40 aimed" in text
    assert "Assumed for c: it is smooth." in text and "Assumed for the objective: it is bounded." in text
    assert "target" not in text.lower()


def test_a_line_never_ends_within_a_number_or_an_option():
    span = '<span class="unbroken">{}</span>'.format
    assert unbroken("<b>1.5e-05 by --max-calls") == f"&lt;b&gt;{span('1.5e-05')} by {span('--max-calls')}"
