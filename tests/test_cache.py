import csv
import io
import json
import shutil
import sqlite3
import sys
from pathlib import Path

import contourpy
import numpy as np
import pytest
from rbdo_adapters.models.fingerprints.nearby import nearby_code
from rbdo_cache import CacheError, Run, Store
from studies import black_box, tables
from support import BAR, DATA, PLAIN, PLAIN_FLAGS, SOLVE, assessed, cli, edit, executed, scripted, spawn, write

import rbdo_sim


def one_run(path, **options):
    """The run at the means, and whether it was new."""
    result = rbdo_sim.verify(path, max_calls=1, **options)
    return result.responses, result.calls.new


def test_counts_are_exact_and_a_rerun_is_free_whatever_the_jobs():
    path = scripted()
    first, again = rbdo_sim.run(path, jobs=2, **PLAIN), rbdo_sim.run(path, **PLAIN)
    assert first.calls.new == executed(path) == again.calls.cached and again.calls.new == 0
    assert (again.design, again.checks) == (first.design, first.checks)
    assert rbdo_sim.run(path, cache="other.db", **PLAIN).checks == first.checks
    sql = "SELECT responses ->> 'g', status, duration > 0 FROM runs WHERE inputs ->> 'a' = 5 AND inputs ->> 'b' = 5"
    assert sqlite3.connect(path.parent / "rbdo-cache.db").execute(sql).fetchall() == [(5.25, "ok", 1)]


def test_points_that_the_model_cannot_tell_apart_share_a_key():
    model = rbdo_sim.load(scripted())._define().models[0].adapter
    assert (
        model.prepare({"a": 0.0, "b": 1.0}).key
        == model.prepare({"a": -0.0, "b": 1 + 1e-14}).key
        != model.prepare({"a": 0.0, "b": 1 + 1e-10}).key
    )


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("deck.tmpl", "{{ b }}", "{{ 2 * b }}"),
        ("solve.sh", "/ 20", "/ 10"),
        ("lib.sh", "=1", "=2"),
        ("study.toml", '"v1"', '"v2"'),
    ],
)
def test_an_edit_never_serves_stale_values_and_says_why(file, old, new):
    path, notes = scripted('. "$HERE/lib.sh"\n' + SOLVE, version="v1"), []
    (path.parent / "lib.sh").write_text("K=1\n")
    assert [one_run(path)[1], one_run(path)[1]] == [1, 0]
    edit(path.parent / file, old, new)
    assert one_run(path, progress=notes.append)[1] == 1
    assert any(f"changed ({file.replace('study.toml', 'version')})" in note.text for note in notes)


def test_a_script_edited_during_a_study_stops_it():
    path = scripted(SOLVE + '\necho "# more" >> "$0"; exit')
    assert "changed or vanished" in rbdo_sim.check(path).reason


@pytest.mark.parametrize("reference", ["model.py:f", "model:f"])
@pytest.mark.parametrize("cost", ["cheap", "expensive"])
def test_an_edited_local_module_is_noticed_even_by_a_loaded_study(reference, cost, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("helper.py").write_text("K = 3\n")
    Path("model.py").write_text("import helper\ndef f(a, b):\n    return {'g': helper.K - a}\n")
    loaded = assessed("", model={"python": reference, "cost": cost})
    assert one_run(loaded) == ({"g": 3}, 1)
    edit("helper.py", "3", "4")
    assert [one_run(loaded), one_run(loaded)] == [({"g": 4}, 1), ({"g": 4}, 0)]


def test_an_installed_model_is_fingerprinted_without_the_libraries_that_it_imports():
    within = nearby_code(Path(contourpy.__file__), Path(np.__file__).parents[1])
    assert len(within) > 1 and all("contourpy" in path.parts for path in within)


def test_callables_are_stored_by_their_code_and_captured_values():
    def closure(k):
        return assessed("", model=lambda a, b: {"g": float(np.sum(k)) - a})

    assert [one_run(closure(k))[1] for k in (3, 3, 4, np.ones(2), np.ones(2), np.ones(3))] == [1, 0, 1, 1, 0, 1]
    stream = io.StringIO()
    opaque = assessed("", model=lambda a, b: {"g": stream.tell() - a})
    assert [one_run(opaque)[1], one_run(opaque)[1]] == [1, 1]
    assert "stream (a StringIO)" in rbdo_sim.verify(opaque, max_calls=1).warnings[0]


def test_a_changed_reader_costs_no_run_and_a_broken_one_loses_none():
    path = scripted(responses={"g": {"regex": r"g = (\S+)"}})
    assert one_run(path) == ({"g": 5.25}, 1)
    edit(path, "g = (", "q = (")
    assert rbdo_sim.verify(path).exit_status == 5
    edit(path, "q = (", "h = (")
    assert one_run(path) == ({"g": 10}, 0) and executed(path) == 1


def test_damaged_kept_output_is_run_again():
    path = scripted()
    one_run(path)
    Store(path.parent / "rbdo-cache.db").change(("UPDATE outputs SET data = x'0102'", ()))
    assert one_run(scripted(fail_if="ERROR")) == ({"g": 5.25, "h": 10}, 1)


def test_a_longer_timeout_tries_again():
    path = scripted("sleep 0.3\n" + SOLVE, timeout=0.1, retries=0)
    assert rbdo_sim.verify(path).exit_status == 5
    edit(path, "0.1", "30")
    assert one_run(path) == ({"g": 5.25, "h": 10}, 1)


def test_several_processes_share_a_new_cache_and_pay_for_no_point_twice():
    path = scripted()
    runs = [spawn("run", path, *PLAIN_FLAGS, "--json", "--out", f"out{i}") for i in range(3)]
    results = [json.loads(run.communicate()[0]) for run in runs]
    assert all(result["checks"] == results[0]["checks"] for result in results)
    assert executed(path) == results[0]["calls"]["new"] + results[0]["calls"]["cached"]


def test_a_reader_that_holds_a_lock_neither_kills_nor_loses_runs():
    path = scripted()
    one_run(path)
    viewer = sqlite3.connect(path.parent / "rbdo-cache.db", isolation_level=None)
    viewer.execute("BEGIN")
    viewer.execute("SELECT * FROM runs").fetchall()
    assert rbdo_sim.check(path).calls.new == 12
    viewer.close()
    assert rbdo_sim.check(path).calls.new == 0 and not list(path.parent.glob("*.pending-*"))


def test_a_full_disk_is_named_and_the_run_is_saved():
    store = Store(Path("cache.db"))
    model = store.add_model("f", "m", {})
    store.query("PRAGMA max_page_count = 1")
    with pytest.raises(CacheError, match="disk may be full"):
        store.put(model, [Run("k", {"a": 1}, {"g": 2}, "ok", output=b"x" * 100_000)])
    assert Store(Path("cache.db")).get(model, ["k"])["k"].responses == {"g": 2}


def foreign(path):
    sqlite3.connect(path).execute("CREATE TABLE runs (x)").connection.commit()


def newer(path):
    Store(path).query("PRAGMA user_version = 99")


def truncated(path):
    Store(path).close()
    path.write_bytes(path.read_bytes()[:5000])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda p: p.write_text("x"), "damaged"),
        (lambda p: p.write_text("notes " * 99), "damaged"),
        (truncated, "damaged"),
        (foreign, "another program"),
        (newer, "newer format"),
    ],
)
def test_a_wrong_file_is_left_untouched(spoil, words):
    spoil(Path("cache.db"))
    before = Path("cache.db").read_bytes()
    done = cli("run", scripted(), "--cache", "cache.db")
    assert done.exit_code == 2 and words in done.stderr and Path("cache.db").read_bytes() == before


def test_lookups_use_the_index():
    sql = "EXPLAIN QUERY PLAN SELECT * FROM runs WHERE model = 1 AND key IN (SELECT value FROM json_each('[]'))"
    assert "(model=? AND key=?)" in Store(Path("cache.db")).query(sql)[0][3]


def test_export_is_safe_in_a_spreadsheet():
    store = Store(Path("rbdo-cache.db"))
    store.put(store.add_model("f", "=cmd()", {}), [Run("k", {"a": -1.5}, {"@x": 2}, "failed", "+SUM(A1)")])
    header, row = csv.reader(io.StringIO(cli("cache", "export").stdout))
    assert header[:2] == ["a", "'@x"] and row == ["-1.5", "2", "'=cmd()", "mf", "failed", "0.0", "'+SUM(A1)"]


def test_thousands_of_imported_runs_start_the_surrogate():
    given = tables("three-constraints")
    path = write(given | {"model": given["model"] | {"cost": "expensive"}})
    x1, x2 = np.random.default_rng(0).uniform(0, 10, (2, 3000))
    columns = np.array([x1, x2, *(eval(text, {"x1": x1, "x2": x2}) for text in given["model"]["formulas"].values())])
    rows = "\n".join(";".join(map(str, row)).replace(".", ",") for row in columns.T.tolist())
    Path("bad.csv").write_text(f"x1;x2;g1;g2;g3\n{rows}\n1;2;3;oops;5")
    refused = cli("cache", "import", path, "bad.csv")
    assert refused.exit_code == 2 and "row 3001" in refused.stderr
    Path("runs.csv").write_text(f"Runs of last year\nx1;x2;g1;g2;g3\n{rows}", encoding="utf-16")
    assert "3,000" in cli("cache", "import", path, "runs.csv").stdout
    result = rbdo_sim.run(path, correct=False, pause=True)
    assert result.calls.optimization <= 4 and 0 < result.calls.reused < 100
    assert sum(result.design.values()) == pytest.approx(6.72566, rel=2e-3)


def test_export_and_import_agree_and_prune_asks_first():
    path = scripted()
    rbdo_sim.check(path)
    assert cli("cache", "export", path, "--to", "runs.csv").exit_code == 0
    assert cli("cache", "export", path, "--to", "runs.csv").exit_code == 2  # never overwritten
    assert "13 runs" in cli("cache", "import", path, "runs.csv", "--cache", "other.db").stdout

    def stored():
        return json.loads(cli("cache", "stats", path, "--json").stdout)["runs"]

    assert "would remove 13 runs" in cli("cache", "prune", path, "--model", 1).stdout and stored() == 13
    assert (
        "0 runs and 13 kept" in cli("cache", "prune", path, "--outputs", "--failed", "--yes").stdout and stored() == 13
    )
    assert cli("cache", "prune", path, "--model", 1, "--yes").exit_code == 0 and stored() == 0


def test_a_design_is_never_verified_on_points_that_trained_its_surrogate():
    seen = []
    for target in (1e-3, 1.1e-3):
        result = rbdo_sim.verify(
            black_box("assess-curved", seen=seen, limit_states={"c": {"safe": "g >= 0", "pf": target}}), precision=0.4
        )
    assert result.calls.reused > 0 and result.calls.new >= 0.95 * result.checks["c"].samples


def test_format_1_still_opens_whole():
    shutil.copytree(DATA / "format-1", "old")
    stored = json.loads(Path("old/result.json").read_text())
    assert rbdo_sim.load_result("old").to_dict() == stored
    assert cli("report", "old/result.json").exit_code == 0
    result = rbdo_sim.check("old/study.toml", cache="old/cache.db")
    assert result.calls.cached == 3 and result.details["responses"]["g"]["read_from"] == "g = 5.2500000e+00"
    assert (
        json.loads(cli("cache", "stats", "old/cache.db", "--json").stdout)["runs"]
        == stored["calls"]["new"] + stored["calls"]["cached"] + 6 + result.calls.new
    )


def test_format_2_still_serves_its_runs():
    shutil.copytree(DATA / "format-2", "old")
    result = rbdo_sim.check("old/study.toml", cache="old/cache.db")
    assert result.calls.cached == 3 and result.responses == {"g": 5.25} and not result.warnings


@pytest.mark.parametrize(
    "table",
    [
        "run,load,a,stress\n1,100,2,50\n2,90,3,30\nTotal,190,5,80\n",
        "run;load;a;stress\n1;100;2;50\n2;90;3;30\n\nAverage;95;2,5;40\nSumme;190;5;80\n",
        "load,a,stress\n100,2,50\n90,3,30\n190,5,80\n",
        "load,a,stress\n100,2,50\n90,3,30\n190,5,80\n95,2.5,40\n",
        "load,a,stress\nN,mm2,MPa\n100,2,50\n90,3,30\nTotal,,80\n",
    ],
)
def test_a_spreadsheets_totals_are_no_runs(table):
    Path("runs.csv").write_text(table)
    done = cli("cache", "import", write(BAR), "runs.csv")
    assert "Imported 2 runs" in done.stdout and "left out" in done.stderr


@pytest.mark.parametrize(
    "table",
    [
        "case,load,a,stress\nmin,100,1,100\nmean,90,2,45\nmax,120,4,30\n",
        "case,load,a,stress\nempty,100,1,100\nhalf,90,2,45\nTotal fuel,120,4,30\n",
        "load,a,stress,note\n100,1,100,\n90,2,45,\n120,4,30,max\n",
    ],
)
def test_a_run_may_be_named_as_a_total_is(table):
    Path("runs.csv").write_text(table)
    assert "Imported 3 runs" in cli("cache", "import", write(BAR), "runs.csv").stdout
