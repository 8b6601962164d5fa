"""`[cluster]` without a queue: its keys, the scripts, and how many jobs are kept."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import typer
from support import cli, scripted, wait_until, with_cluster

import rbdo_sim
from rbdo_sim.cli.guard import guarded
from rbdo_sim.evaluation.queues import fleet as fleets
from rbdo_sim.evaluation.queues.commands import Listed, Queue, Refused
from rbdo_sim.evaluation.queues.logs import Logs
from rbdo_sim.evaluation.queues.script import JobScripts
from rbdo_sim.study.cluster import ClusterSpec


def script(**keys):
    return JobScripts(ClusterSpec.model_validate({"queue": "slurm"} | keys)).script("w", "tls://127.0.0.1:1", [])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"queue": "normal"}, "goes in `partition`"),
        ({"walltme": "1h"}, "Did you mean 'walltime'"),
        ({"acount": "a"}, "Did you mean 'account'"),
        ({"walltime": "10:00"}, "cluster.walltime: '10:00' must look like \"12:00:00\""),
        ({"memory": 8}, "with a unit"),
        ({"processes": 4}, "one run at a time"),
        ({"account": "a\nrm -r x"}, "line break"),
        ({"job_name": "a --exclusive"}, "one word"),
        ({"job_extra_directives": [{"a": 1}]}, "a list of texts"),
        ({"config_name": "nowhere"}, "cannot write a job"),
        ({"host": "0.0.0.0"}, "one address"),
        ({}, "sbatch is not on PATH"),
    ],
)
def test_mistakes_are_named(keys, words, monkeypatch):
    monkeypatch.setenv("PATH", "")
    done = cli("check", with_cluster(scripted(), **keys))
    assert done.exit_code == 2 and words in done.stderr, done.stderr


def test_the_table_changes_no_fingerprint_and_a_replay_needs_no_queue(monkeypatch):
    path = scripted()
    first = rbdo_sim.analyze(path, method="form")
    with_cluster(path, job_script_prologue=["export KEY=hidden"])
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    again = rbdo_sim.analyze(path, method="form")
    assert again.provenance["study_fingerprint"] == first.provenance["study_fingerprint"] and again.calls.new == 0
    assert "hidden" not in str(again.to_dict())
    with pytest.raises(rbdo_sim.StudyError, match=r"dask_jobqueue.*--scheduler local"):
        rbdo_sim.analyze(path, method="form", cache="other.db")
    assert rbdo_sim.analyze(path, method="form", cache="other.db", scheduler="local").checks == first.checks


def test_a_text_in_a_script_stays_text():
    python = Path("my $(touch x) python").resolve()
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    python.chmod(0o755)
    text = script(python=str(python), local_directory="a b; touch x", worker_extra_args=["--resources '`touch x`'"])
    words = subprocess.run(["bash", "-c", text], capture_output=True, text=True).stdout.splitlines()
    assert {"a b; touch x", "`touch x`"} <= set(words) and not Path("x").exists()


@pytest.mark.parametrize(
    ("queue", "walltime"),
    [("slurm", "-t 26:00:30"), ("pbs", "walltime=26:00:30"), ("lsf", "-W 26:01"), ("sge", "h_rt=26:00:30")],
)
def test_each_queue_gets_its_own_wall_time_and_no_limit_that_was_not_given(queue, walltime):
    assert walltime + "\n" in script(queue=queue, walltime="1-02:00:30")
    directives = [line for line in script(queue=queue).splitlines() if line.startswith("#")]
    assert not [line for line in directives if "mem" in line or "-M" in line or ":30" in line]


@pytest.mark.parametrize(
    ("name", "answer", "table"),
    [
        (
            "pbs",
            "7.head1",
            "Job id Name User Time S Queue\n7.head1 a u 0 Q q\n8.head1 a u 0 R q\n9.h a u 0 C q",
        ),
        ("sge", 'Your job 7 ("a") has been submitted', "7 0.5 a u qw\n8 0.5 a u r\n9 0.5 a u Eqw"),
        ("lsf", "2 hints\nJob <7> is submitted", "JOBID USER STAT\n7 u PEND\n8 u RUN\n9 u EXIT"),
    ],
)
def test_the_answers_of_other_queues_are_read(name, answer, table, monkeypatch):
    for program, text in {
        "qsub": answer,
        "bsub": answer,
        "qstat": table,
        "bjobs": table,
        "qdel": "",
        "bkill": "",
    }.items():
        Path(program).write_text(f"#!/bin/sh\necho '{text}'\n")
        Path(program).chmod(0o755)
    monkeypatch.setenv("PATH", os.getcwd())
    queue = Queue(name, JobScripts(ClusterSpec(queue=name)).job_class)
    assert queue.submit("", Path()) == "7" and queue.listed() == {"7": Listed(True, ""), "8": Listed(False, "")}
    queue.close()


class QueueOfThree:
    name = "queue"

    def __init__(self):
        self.jobs = set()

    def submit(self, script, folder):
        if len(self.jobs) == 3:
            raise Refused("MaxSubmitJobs")
        self.jobs.add(script)
        return script

    def listed(self):
        return dict.fromkeys(self.jobs, Listed(True, ""))

    def cancel(self, numbers):
        self.jobs = self.jobs - set(numbers)

    def answer_for(self, numbers=()):
        pass

    close = answer_for


@pytest.fixture
def fleet(monkeypatch):
    monkeypatch.setattr(fleets, "TICK_SECONDS", 0.002)
    queue = QueueOfThree()
    fleet = fleets.Fleet(queue, lambda name: name, Logs(Path("logs"), False), 3600)
    yield fleet, queue
    fleet.close()
    assert not queue.jobs and not fleet.error


def test_jobs_grow_to_the_queues_limit_outlast_a_pause_and_shrink(fleet, monkeypatch):
    fleet, queue = fleet
    fleet.wanted = 5
    assert "MaxSubmitJobs" in fleet.notes.get(timeout=30)
    fleet.ring("job-2", True)
    fleet.wanted = 0
    time.sleep(0.05)
    assert len(queue.jobs) == 3
    fleet.ring("job-1", True)
    busy = fleet.take(0)
    monkeypatch.setattr(fleets, "IDLE_SECONDS", 0)
    wait_until(lambda: queue.jobs == {busy.name, "job-3"}, 30)


def test_a_job_without_time_for_a_run_is_replaced_before_it(fleet):
    fleet, queue = fleet
    fleet.wanted = 1
    wait_until(lambda: queue.jobs)
    fleet.ring("job-1", True)
    job = fleet.take(10_000)  # a new job is the best there is
    fleet.give_back(job)
    job.began, job.joined = job.began - 3000, job.joined - 3000
    assert fleet.take(700) is None and fleet.take(500) is job
    fleet.give_back(job)
    fleet.replace_those_without(700)
    wait_until(lambda: queue.jobs == {"job-2"}, 30)


@pytest.mark.parametrize(("before", "status"), [(signal.SIG_DFL, 130), (signal.SIG_IGN, None)])
def test_a_hang_up_ends_a_study_except_under_nohup(before, status):
    original, ending = signal.signal(signal.SIGHUP, before), None
    try:
        with guarded():
            assert before == signal.SIG_IGN or signal.getsignal(signal.SIGHUP) != before
            signal.raise_signal(signal.SIGHUP)
    except typer.Exit as exit:
        ending = exit.exit_code
    assert signal.signal(signal.SIGHUP, original) == before and ending == status
