"""Solvers that misbehave, and studies that are killed. All on real subprocesses."""

import json
import os
import re
import signal
import tempfile
import tracemalloc
from pathlib import Path

import pytest
from support import (
    NORMAL,
    PLAIN,
    PLAIN_FLAGS,
    SCRIPTED_OPTIMUM,
    SOLVE,
    alive,
    assessed,
    cli,
    edit,
    executed,
    scripted,
    spawn,
    wait_until,
    write,
)

import rbdo_sim

COUNT = '$(wc -c < "$HERE/calls.log")'


def solved(path, **options):
    result = rbdo_sim.run(path, **PLAIN | options)
    assert result.converged and result.objective == pytest.approx(SCRIPTED_OPTIMUM, rel=1e-3), result
    return result


@pytest.mark.parametrize(
    ("body", "model", "words"),
    [
        ("echo 'licence server is down' >&2", {}, "licence server is down"),
        (SOLVE + "; exit 201", {}, "exit status 201"),
        ("kill -SEGV $$", {}, "signal 11"),
        (SOLVE + "; echo '*ERROR in e_c3d' >&2", {"fail_if": r"\*ERROR"}, "fail_if matched '*ERROR in e_c3d'"),
        ("echo 'g = NaN'", {}, "not a finite number"),
        ("echo 'g = 8e9'", {"responses": {"g": {"regex": r"g = (\S+)", "range": [-9, 9]}}}, "outside its range"),
        ("echo 'no mesh'", {"responses": {"g": {"file": "out", "regex": "(.+)"}}}, "no mesh"),
        ("sleep 30", {"timeout": 0.2}, "timeout of 0.2 s"),
    ],
)
def test_a_broken_model_stops_at_the_first_point(body, model, words):
    path = scripted(body, **model)
    done = cli("run", path, "--json")
    assert done.exit_code == 5 and json.loads(done.stdout)["status"] == "model-failed" and words in done.stderr
    assert executed(path) == 2 and Path(re.search("kept: (.*)", done.stderr)[1], "deck").read_text() == "5.0 5.0\n"


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda p: p.chmod(0o644), "chmod +x"),
        (lambda p: edit(p, "sh\n", "sh\r\n"), "CRLF"),
        (Path.unlink, "nor on PATH"),
    ],
)
def test_a_program_that_cannot_start_is_explained(spoil, words):
    path = scripted()
    spoil(path.parent / "solve.sh")
    result = rbdo_sim.run(path)
    assert result.exit_status == 5 and words in result.reason


def test_a_misspelt_response_is_a_mistake_in_the_study_and_the_run_is_kept():
    path = scripted(SOLVE + " | sed s/^g/gain/")
    edit(path, "g >= 0", "gian >= 0")
    with pytest.raises(rbdo_sim.StudyError, match="Did you mean 'gain'"):
        rbdo_sim.run(path)
    edit(path, "gian", "gain")
    assert solved(path).calls.cached == 1


def test_crashes_are_retried_and_good_directories_removed():
    path = scripted(f"[ $(({COUNT} % 7)) = 0 ] && exit 1\n" + SOLVE)
    assert solved(path).calls.new == executed(path)
    assert os.listdir(tempfile.gettempdir()) == []
    kept = rbdo_sim.check(scripted(folder="kept"), keep_runs=True)
    assert len(os.listdir(tempfile.gettempdir())) == kept.calls.new


def test_the_optimiser_steps_back_from_failures_which_replay_until_retried():
    path = scripted("awk '$2 < 2.55 && $1 < 2.55 { exit 1 }' deck || exit 1\n" + SOLVE, retries=0)
    first = solved(path)
    assert first.calls.failed > 0 and "runs failed" in first.warnings[0]
    assert solved(path).calls.new == 0
    assert solved(path, retry_failed=True).calls.new >= first.calls.failed


def test_an_outage_ends_the_study_and_leaves_no_mark():
    whole = solved(scripted(folder="whole"))
    path = scripted(f'[ {COUNT} -gt 20 -a ! -e "$HERE/mended" ] && echo "no licence" && exit 1\n' + SOLVE)
    broken = rbdo_sim.run(path, **PLAIN)
    assert broken.exit_status == 5 and "no licence" in broken.reason and "had worked" in broken.reason
    (path.parent / "mended").touch()
    resumed = solved(path)
    assert (resumed.design, resumed.checks, resumed.calls.cached) == (whole.design, whole.checks, 20)


def test_ok_exit_steps_env_and_a_reader_function():
    path = scripted(
        SOLVE + ' > "$TARGET"; exit 1',
        steps=["./solve.sh", ["cp", "raw", "cooked"]],
        ok_exit=[0, 1],
        env={"TARGET": "raw"},
        reader="read.py:read",
    )
    (path.parent / "read.py").write_text(
        "def read(folder):\n    return {'g': (folder / 'cooked').read_text().split()[2]}\n"
    )
    first = solved(path)
    edit(path.parent / "read.py", "[2]}", "[2], 'more': 1}")
    again = solved(path)
    assert again.calls.new == 0 and again.design == first.design and again.responses["more"] == 1


def test_a_stale_output_among_the_files_is_not_read():
    path = scripted("true", files=["out*"], responses={"g": {"file": "out.txt", "regex": "(.+)"}})
    (path.parent / "out.txt").write_text("1.0")
    assert "wrote no out.txt" in rbdo_sim.check(path).reason


def test_a_child_that_is_still_writing_is_waited_for():
    path = scripted("(sleep 0.05; echo 4.5 > out) >/dev/null 2>&1 &", responses={"g": {"file": "out", "regex": "(.+)"}})
    assert rbdo_sim.check(path).responses == {"g": 4.5}


def test_a_directory_that_vanishes_does_not_end_the_study():
    assert rbdo_sim.check(scripted(SOLVE + '; rm -r "$PWD"')).status == "checked"


def test_a_flood_of_output_keeps_memory_bounded_and_alarms_heard():
    flood = "yes $(printf %01000d 0 | tr 0 %) | head -c 150000000; echo\n"
    tracemalloc.start()
    result = rbdo_sim.verify(scripted(flood + SOLVE), max_calls=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.responses["g"] == 5.25 and peak < 120e6
    alarmed = scripted("echo ERROR\n" + flood.replace("150", "25") + SOLVE, fail_if="ERROR", retries=0)
    assert "fail_if" in rbdo_sim.check(alarmed).reason


def test_a_narrow_field_is_noticed_and_overcome():
    path = scripted()
    (path.parent / "deck.tmpl").write_text("{{ '%.2f' % a }} {{ b }}\n")
    assert any("rounds away" in warning and " in a" in warning for warning in rbdo_sim.check(path).warnings)
    result = rbdo_sim.run(path, **PLAIN, start={"a": 6, "b": 3})
    assert result.objective == pytest.approx(SCRIPTED_OPTIMUM, rel=0.01)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("raise KeyError('mesh')", "KeyError: 'mesh'"),
        ("time.sleep(30)", "timeout"),
        ("os._exit(3)", "exit status 3"),
        ("return None", "dict"),
    ],
)
def test_python_models_that_raise_hang_or_die(body, words):
    Path("model.py").write_text(f"import os, time\ndef f(a, b):\n    {body}\n")
    result = rbdo_sim.verify(assessed("", model={"python": "model.py:f", "timeout": 0.3}))
    assert result.exit_status == 5 and words in result.reason and result.calls.new == 2


def test_what_a_python_model_prints_stays_out_of_the_json():
    Path("model.py").write_text(
        "import os\nprint('loading')\ndef f(a):\n    os.system('echo hello')\n    return {'g': 3 - a}\n"
    )
    path = write(
        {
            "random": {"a": NORMAL},
            "model": {"python": "model.py:f"},
            "limit_states": {"c": {"safe": "g >= 0", "pf": 0.1}},
        }
    )
    out, err = spawn("analyze", path, "--json").communicate()
    assert json.loads(out)["checks"]["c"]["beta"] == pytest.approx(3) and "hello" in err


@pytest.mark.parametrize(("how", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)])
def test_nothing_is_left_running(how, status):
    path = scripted(f'[ {COUNT} -gt 1 ] && {{ sleep 60 & echo $! >> "$HERE/pids"; wait; }}\n' + SOLVE)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a child inherits an ignored signal
    process, pids = spawn("run", path, *PLAIN_FLAGS, "--jobs", 2), path.parent / "pids"
    signal.signal(signal.SIGINT, before)
    wait_until(lambda: pids.exists() and len(pids.read_text().split()) == 2)
    assert json.loads(cli("status", path, "--json").stdout)["state"] == "running"
    process.send_signal(how)
    assert "Traceback" not in process.communicate()[1] and process.returncode == status
    wait_until(lambda: not any(map(alive, pids.read_text().split())), 10)
    assert ("killed" if how == signal.SIGKILL else "stopped") in cli("status", path).stdout


def test_a_timeout_kills_grandchildren():
    path = scripted('sleep 60 & echo $! >> "$HERE/pids"; wait', timeout=0.2)
    assert rbdo_sim.check(path).exit_status == 5
    wait_until(lambda: not any(map(alive, (path.parent / "pids").read_text().split())), 10)


def test_killed_and_resumed():
    whole, path = scripted(folder="whole"), scripted("sleep 0.01\n" + SOLVE)
    expected = rbdo_sim.run(whole, precision=0.3)
    for share in (0.1, 0.6):
        process = spawn("run", path, "--precision", 0.3, "--jobs", 2)
        wait_until(lambda share=share: executed(path) >= share * executed(whole))
        process.kill()
        process.communicate()
    result = rbdo_sim.run(path, precision=0.3, jobs=2)
    assert (result.design, result.checks) == (expected.design, expected.checks) and executed(path) <= executed(
        whole
    ) + 4


def test_a_budget_can_be_raised():
    whole, path = scripted(folder="whole"), scripted()
    expected = rbdo_sim.run(whole, precision=0.3)
    for budget in (6, 40):
        stopped = rbdo_sim.run(path, precision=0.3, max_calls=budget)
        assert stopped.status == "unverified" and "--max-calls" in stopped.reason and executed(path) <= budget
        assert stopped.design != {"a": 5, "b": 5}
    assert rbdo_sim.run(path, precision=0.3).checks == expected.checks and executed(path) == executed(whole)


@pytest.mark.parametrize("aprepro", [False, True])
def test_dakota_drivers(aprepro):
    fields = '$2 == "a" { a = $4 } $2 == "b" { b = $4 }' if aprepro else '$2 == "a" { a = $1 } $2 == "b" { b = $1 }'
    body = (
        f"""awk '{fields} END {{ print a, b }}' "$DAKOTA_PARAMETERS_FILE" > deck\n{SOLVE} | helper.sh > "$2"; exit 1"""
    )
    path = scripted(
        body, dakota_driver="solve.sh", inputs=["a", "b"], responses=["g", "h"], aprepro=aprepro, templates={}
    )
    (path.parent / "helper.sh").write_text("#!/bin/sh\nawk '{ print $3, $1 }'\n")
    (path.parent / "helper.sh").chmod(0o755)
    assert solved(path).calls.failed == 0
    edit(path.parent / "helper.sh", "awk", "echo Fail; awk")
    assert "the driver reported 'Fail" in rbdo_sim.run(path).reason
