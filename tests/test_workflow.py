"""The commands around a run, as a user meets them."""

import itertools
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from studies import black_box, off, study, tables
from support import BAR, PLAIN_FLAGS, ROOT, cli, needs, scripted, tail, write

import rbdo_sim

SIZES = {"w": {"values": [2, 2.25, 2.5, 2.75, 3]}, "t": {"values": [3, 3.25, 3.5, 3.75, 4, 4.25, 4.5]}}


@pytest.mark.parametrize("kind", ["formula", "python", "command"])
def test_init_writes_a_study_that_runs(kind):
    assert cli("init", "new", "--kind", kind).exit_code == 0
    done = cli("check", "new/study.toml")
    assert done.exit_code == 0 and "66.66667" in done.stdout
    assert cli("init", "new", "--kind", kind).exit_code == 2
    if kind == "formula":
        assert "Verified" in cli("run", "new/study.toml").stdout


def test_init_lists_a_templates_placeholders():
    Path('my "deck".inp.tmpl').write_text("{{ depth }} {{ sqrt(load) * strength }}")
    assert cli("init", "beam.toml", "--template", 'my "deck".inp.tmpl', "--command", "echo stress = 1").exit_code == 0
    assert rbdo_sim.load("beam.toml")._define().models[0].adapter.inputs == ("depth", "load", "strength")


def test_check_shows_lines_noise_cost_and_idle_inputs():
    body = """awk '{ printf "g = %.9f  MPa\\n", $1 + 0.05 * sin($1 * 1e7) }' deck"""
    result = rbdo_sim.check(scripted(body))
    g = result.details["responses"]["g"]
    assert g["read_from"].endswith("MPa") and 0.002 < g["noise"] < 0.2
    assert any("b changes nothing" in w for w in result.warnings) and result.details["estimate"]["seconds"] > 0


def test_the_report_stands_alone_and_users_text_stays_text():
    evil = "<script>alert(1)</script> & $\\frac$ [/bold] \x1b[2J"
    given = tables("three-constraints") | {"title": evil}
    given["limit_states"][evil[:27]] = given["limit_states"].pop("c1")
    done = cli("run", write(given), "--surrogate", "kriging", "--precision", 0.2)
    page = Path("results/study/report.html").read_text()
    assert done.exit_code == 0 and "[/bold]" in done.stdout and "\x1b" not in done.stdout
    assert "<script" not in page and page.count("<svg") == 7 and not re.search(r'(src|href)="(?!#)', page)
    assert page.index("Verified") < page.index("<table") and "study fingerprint" in page
    assert cli("report", "results/study/result.json", "--out", "again").exit_code == 0
    assert Path("again/report.html").read_text() == page


def test_a_later_verify_leaves_the_runs_report_alone():
    path = write(tables("uniform"))
    result = json.loads(cli("run", path, "--json", *PLAIN_FLAGS).stdout)
    assert cli("verify", path, "--design", "x1=4,x2=4").exit_code == 3
    assert json.loads(Path("results/study/result.json").read_text()) == result


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[]",
        '{"format": 9}',
        '{"format": 1}',
        '{"format": 1, "status": "x", "checks": {}, "calls": {}, "history": [1]}',
    ],
)
def test_report_refuses_what_is_no_result(text):
    Path("result.json").write_text(text)
    done = cli("report", "result.json")
    assert done.exit_code == 2 and "result.json" in done.stderr


def test_sweep():
    done = cli("sweep", write(tables("cantilever-1")), "--beta", "3,4", "--precision", 0.05, "--sampling", "importance")
    runs = rbdo_sim.load_result("results/study/sweep")
    assert done.exit_code == 0 and all(
        0 < off(n, run, "true") < 0.005 for n, run in zip(["cantilever-1", "cantilever-2"], runs)
    )
    assert "The price of reliability" in Path("results/study/sweep/report.html").read_text()


def test_sweep_reuses_the_cache_between_targets():
    first, second = rbdo_sim.sweep(black_box("two-conics"), [2, 3], precision=0.3)
    assert (
        second.calls.reused > 0
        and second.calls.optimization < first.calls.optimization
        and first.objective < second.objective
    )


def test_compare_and_analyze_on_the_command_line():
    compared = cli("compare", write(tables("uniform")), "--methods", "sora,ria", "--json", *PLAIN_FLAGS)
    assert compared.exit_code == 0 and [run["method"] for run in json.loads(compared.stdout)["runs"]] == ["sora", "ria"]
    assert "bi-component bounds" in cli("analyze", write(tables("engine"))).stdout
    assert "z in [-1, 0]" in cli("analyze", write(tables("mixed-numerical"))).stdout


@pytest.mark.parametrize("surrogate", ["kriging", "none"])
def test_the_model_sees_only_catalogue_sizes(surrogate):
    seen = []
    result = rbdo_sim.run(black_box("cantilever-1", seen=seen, design=SIZES), surrogate=surrogate)
    assert result.status == "verified" and result.design == {"w": 2.75, "t": 3.5}
    assert all(point[name] in SIZES[name]["values"] for point in seen for name in SIZES)


def test_integers_give_the_best_design_and_not_a_rounded_one():
    given = rbdo_sim.Study(
        design={
            "m": {"bounds": [0, 12], "integer": True},
            "n": {"bounds": [0, 12], "integer": True},
            "x": {"bounds": [0, 0.5]},
        },
        random={"load": {"dist": "normal", "mean": 20, "std": 2}},
        model={"formulas": {"capacity": "7 * m + 3 * n + x"}},
        objective={"minimize": "6.5 * m + 2.9 * n + 2 * x"},
        limit_states={"c": {"safe": "capacity >= load", "beta": 1.6}},
    )
    result = rbdo_sim.run(given)
    costs = [
        6.5 * m + 2.9 * n + 2 * max(23.2 - 7 * m - 3 * n, 0)
        for m, n in itertools.product(range(13), repeat=2)
        if 7 * m + 3 * n >= 22.7
    ]
    assert result.status == "verified" and result.objective == pytest.approx(min(costs), abs=0.1)
    assert isinstance(result.design["m"], int)


def test_results_print_well_and_give_figures():
    result = rbdo_sim.run(study("uniform"), precision=0.2)
    assert re.search(r"status +verified", repr(result)) and "<th>c1</th>" in result._repr_html_()
    assert all(
        isinstance(rbdo_sim.figures(result)[name], Figure) for name in ("probabilities", "design", "convergence")
    )


def test_help_imports_nothing_heavy_and_nothing_needs_posix():
    code = "import sys, rbdo_sim.cli; assert not {'numpy', 'pydantic', 'rich'} & sys.modules.keys()"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    code = (
        "import os, signal, sys, numpy, pydantic, scipy.special, sqlite_utils, jinja2, cloudpickle, selectors\n"
        "del os.killpg, signal.SIGKILL, selectors.PollSelector\n"
        "import rbdo_sim.study, threadpoolctl\n"
        "for name in [n for n in sys.modules if n.startswith('rbdo')]: del sys.modules[name]\n"
        "sys.modules['fcntl'] = None; sys.platform = 'win32'\n"
        "import rbdo_sim.api"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@needs("ccx")
def test_calculix_is_verified_and_then_free():
    shutil.copytree(ROOT / "examples/calculix-beam", "beam")
    result = rbdo_sim.run("beam/study.toml", jobs=2, precision=0.3)
    assert result.status == "verified" and 1308 < result.objective < 1308.2 * 1.02 and result.calls.new <= 250
    assert result.checks["yielding"].high <= tail(3.8)
    assert rbdo_sim.run("beam/study.toml", precision=0.3).calls.new == 0


@needs("ngspice")
def test_ngspice_yield():
    shutil.copytree(ROOT / "examples/ngspice-filter", "filter")
    result = rbdo_sim.run("filter/study.toml", jobs=2)
    assert result.status == "verified" and result.objective <= 1.044 and result.calls.new <= 600


@needs("ccx")
def test_a_static_and_a_modal_deck():
    shutil.copytree(ROOT / "examples/calculix-mast", "mast")
    result = rbdo_sim.run("mast/study.toml", jobs=2, precision=0.3)
    side = np.array(result.design["side"])
    stress = 6 * 900 * np.array([2000, 1500, 1000, 500]) / side**3
    assert result.status == "verified" and result.responses["stress"] == pytest.approx(stress, rel=1e-4)
    assert 5 < result.responses["frequency"] < 5.8 and (np.diff(side) < 0).all()
    assert result.calls.new == result.calls.by_model["static"].new + result.calls.by_model["modal"].new < 400


@needs("ngspice")
def test_corners():
    shutil.copytree(ROOT / "examples/ngspice-corners", "corners")
    result = rbdo_sim.run("corners/study.toml", jobs=2, precision=0.4)
    assert result.status == "verified" and 90e-12 < max(result.responses["delay"]["slow"]) < 120e-12
    assert [check.details["governing_case"] for check in result.checks.values()] == ["slow", "fast_n"]


def test_the_demo():
    result = rbdo_sim.run(ROOT / "examples/truss-fe/study.toml", cache="cache.db", jobs=2)
    chord, web = result.design.values()
    assert result.status == "verified" and result.objective == pytest.approx(
        7.85e-6 * (4500 * chord + 4605.55 * web), rel=1e-5
    )


def test_options_given_twice_add_up():
    path = write(BAR | {"design": {"a": {"bounds": [1, 10]}, "b": {"bounds": [1, 10]}}})
    done = cli("analyze", path, "--design", "a=3", "--design", "b=2", "--json")
    assert json.loads(done.stdout)["design"] == {"a": 3, "b": 2}
    assert "twice" in cli("check", path, "--start", "a=3", "--start", "a=2").stderr


def test_a_missing_study_is_named():
    """Some pairs of typer and click pass None instead."""
    assert "Missing argument 'STUDY'" in cli("run").stderr
