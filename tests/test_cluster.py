import contextlib
import os
import shutil
import signal
import subprocess
import threading

import pytest
from distributed import Client, LocalCluster
from rbdo_adapters.models.base import Job, Outcome
from support import PLAIN, SOLVE, alive, assessed, executed, scripted, spawn, wait_until

import rbdo_sim
from rbdo_sim.evaluation.cluster import DaskWorkers
from rbdo_sim.evaluation.runner import run_once
from rbdo_sim.evaluation.workers import Finished, Order, Task

LOOPBACK = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
ONLY_THERE = '[ -n "$ON_WORKER" ] || exit 1\n'


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, env={"ON_WORKER": "1"}, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_lost_worker_changes_nothing(client):
    local, path = rbdo_sim.run(scripted(folder="local"), **PLAIN), scripted(ONLY_THERE + "sleep 0.02\n" + SOLVE)
    victim = next(iter(client.run(os.getpid).values()))
    killer = threading.Thread(target=lambda: (wait_until(lambda: executed(path) > 10), os.kill(victim, signal.SIGKILL)))
    killer.start()
    remote = rbdo_sim.run(path, scheduler=client.scheduler.address, **PLAIN)
    killer.join()
    assert (remote.design, remote.checks, remote.calls.failed) == (local.design, local.checks, 0), remote


def test_scripts_templates_and_files_travel_with_the_job(client):
    path = scripted(ONLY_THERE + "cat extra.txt\n" + SOLVE, files=["extra.txt"])
    (path.parent / "extra.txt").write_text("k = 7\n")

    def hide(event):
        if event.kind == "stage":
            shutil.rmtree(path.parent)

    assert rbdo_sim.check(path, scheduler=client, cache="cache.db", progress=hide).responses == {
        "k": 7,
        "g": 5.25,
        "h": 10,
    }


def test_python_models_run_there(client, tmp_path):
    (tmp_path / "model.py").write_text(
        "import os\ndef f(a, b):\n    return {'g': 2 + int(os.environ['ON_WORKER']) - a}\n"
    )
    result = rbdo_sim.analyze(assessed("", model={"python": "model.py:f"}), scheduler=client)
    assert result.status == "analyzed" and result.checks["c"].beta == pytest.approx(3), result


def test_what_a_callable_starts_there_ends_with_its_run(client):
    def model(a):
        return {"g": 3 - a, "pid": subprocess.Popen(["sleep", "60"], start_new_session=True).pid}

    adapter = assessed("", model=model)._define().models[0].adapter
    adapter.begin(1, False, True, False)
    with contextlib.closing(DaskWorkers(client, print)) as workers:
        finished = run_once(workers, Task(adapter, ("g",), 0, "model", ""), {"a": 0.0})
    assert not alive(int(finished.outcome.responses["pid"]))


def test_a_killed_coordinator_leaves_no_solver_on_the_workers(client):
    path = scripted('sleep 60 & echo $! > "$HERE/pid.new"; mv "$HERE/pid.new" "$HERE/pid"; wait')
    process = spawn("check", path, "--scheduler", client.scheduler.address)
    wait_until((path.parent / "pid").exists)
    process.kill()
    process.communicate()
    wait_until(lambda: not alive((path.parent / "pid").read_text().strip()), 30)


def test_workers_that_arrive_within_a_batch_are_used():
    """No run ends before six are going, which is more than a batch that began with no worker had sent."""
    together, done = threading.Barrier(6, timeout=30), []
    with LocalCluster(n_workers=0, threads_per_worker=3, processes=False, **LOOPBACK) as cluster:
        notes = []

        def grow(event):
            notes.append(event.text)
            cluster.scale(2)

        MEETINGS.append(together)
        with contextlib.closing(DaskWorkers(cluster.scheduler_address, grow)) as workers:
            workers.run([Order(meet, Job(str(i), {}), done.append) for i in range(6)], 6)
            assert len(done) == workers.width == 6 and "Waiting for workers" in notes[0]


MEETINGS = []


def meet(job, *_):
    MEETINGS[-1].wait()
    return Finished(job, Outcome(), 0, 1)


def test_a_scheduler_that_goes_away_ends_the_study():
    with LocalCluster(n_workers=0, processes=False, **LOOPBACK) as cluster:
        result = rbdo_sim.check(
            scripted(), scheduler=cluster.scheduler_address, progress=lambda e: e.kind == "note" and cluster.close()
        )
    assert result.status == "model-failed" and "The cluster failed" in result.reason
