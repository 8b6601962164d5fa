"""What is copied into a run's directory is there for the solver, and is never taken for its result."""

import os
import shutil
import tempfile
from pathlib import Path

import pytest
from support import DATA, SOLVE, edit, needs, scripted

import rbdo_sim

NUMBER = "float((here / '{}').read_text().split()[2])".format


def with_reader(body, reads, copies, **model):
    path = scripted(body, reader="read.py:read", files=list(copies), retries=0, **model)
    (path.parent / "read.py").write_text(f"def read(here):\n    return {{'g': {reads}}}\n")
    for name, text in copies.items():
        (path.parent / name).write_text(text)
    return path


def at_means(path):
    return rbdo_sim.verify(path, max_calls=1)


@pytest.mark.parametrize(
    ("body", "reads"),
    [
        ("echo no convergence", NUMBER("out")),
        ("echo 'time = 0.25' > log", f"{NUMBER('out')}, 'time': {NUMBER('log')}"),
        ("echo status 0", f"{NUMBER('out')} if 'status 0' in (here / 'stdout.txt').read_text() else 1 / 0"),
        (SOLVE + " >> out", NUMBER("out")),
        (SOLVE + " > out2", "max(float(p.read_text().split()[2]) for p in here.glob('out*'))"),
        (SOLVE + " > new", f"{NUMBER('out')} if (here / 'out').exists() else {NUMBER('new')}"),
    ],
)
def test_an_old_result_is_refused(body, reads):
    result = at_means(with_reader(body, reads, {"out": "g = 33.3\n"}))
    assert result.status == "model-failed" and "takes 'g' from out, which was copied in" in result.reason


@pytest.mark.parametrize(
    ("body", "reads", "copies"),
    [
        (SOLVE + " > out", NUMBER("out"), {"out": "g = 5.2500000e+00\nh = 1.0000000e+01\n"}),
        (SOLVE, NUMBER("stdout.txt"), {"stdout.txt": "g = 33.3\n", "unread": "1"}),
    ],
)
def test_a_copy_that_the_run_replaces_is_no_obstacle(body, reads, copies):
    result = at_means(with_reader(body, reads, copies))
    assert result.responses == {"g": 5.25} and not result.warnings


def test_a_reader_may_use_an_input_with_the_new_output_also_when_it_reads_again():
    path = with_reader(SOLVE + " > out", f"{NUMBER('../mesh')} * {NUMBER('out')}", {"../mesh": "area = 2.0\n"})
    result = at_means(path)
    assert result.responses == {"g": 10.5} and "also reads ../mesh" in result.warnings[0]
    edit(path.parent / "read.py", " * ", " + ")
    again = at_means(path)
    assert again.responses == {"g": 7.25} and again.calls.new == 0


def test_files_from_above_lie_where_a_deck_names_them_and_on_top():
    Path("common").mkdir()
    Path("common/mesh").write_text("k = 7\n")
    path = scripted("sed s/k/above/ ../common/mesh; cat mesh\n" + SOLVE, "study", files=["../common/mesh"])
    assert at_means(path).responses == {"above": 7, "k": 7, "g": 5.25, "h": 10}
    assert os.listdir(tempfile.gettempdir()) == []
    edit(path.parent / "solve.sh", "cat mesh", "exit 1")
    assert at_means(path).status == "model-failed" and len(os.listdir(tempfile.gettempdir())) == 1


@needs("ccx")
def test_calculix_includes_a_mesh_from_above_and_an_earlier_step_is_not_lost():
    shutil.copytree(DATA / "two-steps", ".", dirs_exist_ok=True)
    result = at_means("bar/study.toml")
    assert result.responses == {"stress": 30} and "more severe: 60 against 30" in result.warnings[0]
    edit("bar/study.toml", "reduce =", 'occurrence = "all"\nreduce =')
    result = at_means("bar/study.toml")
    assert (result.responses, result.warnings, result.calls.new) == ({"stress": 60}, [], 0)


def test_a_table_longer_than_the_memory_for_a_stream_is_read_from_its_start(monkeypatch):
    monkeypatch.setattr("rbdo_adapters.running.process.STREAM_BYTES", 1 << 16)
    body = """awk 'BEGIN { print "HEAD"; for (i = 1; i < 40000; i++) print i, 1 / i }'"""
    path = scripted(body, responses={"g": {"after": "HEAD", "value": "c2", "reduce": "max"}})
    assert at_means(path).responses == {"g": 1} and os.listdir(tempfile.gettempdir()) == []
