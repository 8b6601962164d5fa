"""`[cluster]` on a real Slurm of one node, on the loopback address."""

import contextlib
import os
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest
from distributed import Client
from support import ROOT, SOLVE, alive, cli, executed, needs, scripted, spawn, wait_until, with_cluster

import rbdo_sim
from rbdo_sim.evaluation.queues import fleet
from rbdo_sim.report.wording import headline

pytestmark = needs("/usr/sbin/slurmctld")
HELD = {"job_extra_directives": ["--hold"]}


def free_ports(count):
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [str(server.getsockname()[1]) for server in servers]


@pytest.fixture(scope="module")
def slurm():
    """Not among pytest's folders, whose paths are too long for a socket."""
    script = ROOT / "tests" / "slurm.sh"
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        try:
            subprocess.run([script, "start", folder, *free_ports(2)], check=True)
            yield os.path.join(folder, "slurm.conf")
        finally:
            subprocess.run([script, "stop", folder])


def jobs():
    return subprocess.run(
        ["squeue", "-h", "-t", "PD,R"], capture_output=True, text=True, check=True
    ).stdout.splitlines()


@pytest.fixture(autouse=True)
def no_job_is_left(slurm, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", slurm)
    monkeypatch.setattr(fleet, "LISTING_SECONDS", (0.1, 1))
    yield
    assert not jobs()


def listening():
    """The addresses of this process, and of the workers of its jobs."""
    workers = (one for one in psutil.process_iter(["cmdline"]) if os.getcwd() in " ".join(one.info["cmdline"] or ()))
    sockets = (one for process in (psutil.Process(), *workers) for one in process.net_connections())
    return {one.laddr for one in sockets if one.status == "LISTEN"}


def test_a_cancelled_job_costs_only_its_run_even_if_the_solver_answers_the_signal():
    local = rbdo_sim.analyze(scripted(folder="local"), method="form")
    body = """[ "$SLURM_CPUS_PER_TASK" = 2 ] || exit 1
    [ "$(wc -c < "$HERE/calls.log")" -gt 1 ] && mkdir "$HERE/once" && {
        trap 'echo g = -5; exit 0' TERM; scancel "$SLURM_JOB_ID"; sleep 30 & wait; }
    """
    path = with_cluster(scripted(body + SOLVE, on_failure="unsafe", retries=0), workers=2, cores=2, memory="100MB")
    notes, before, sockets = [], listening(), []

    def watch(event):
        notes.append(event.text)
        if event.kind == "calls" and not sockets:
            sockets.extend(listening() - before)

    remote = rbdo_sim.analyze(path, method="form", progress=watch)
    assert (remote.checks, remote.calls.failed) == (local.checks, 0), remote
    assert executed(path) == local.calls.new + 1 and sum("is made again" in note for note in notes) == 1
    assert [address.ip for address in sockets] == ["127.0.0.1"] * 2
    assert not (path.parent / "rbdo-jobs").exists()


def test_a_run_that_outlasts_a_whole_job_ends_the_study():
    """Slurm counts in minutes, so the solver ends its job as the wall time would."""
    path = with_cluster(scripted('sleep 1; scancel "$SLURM_JOB_ID"; sleep 30', on_failure="unsafe"), walltime="1s")
    result = rbdo_sim.check(path)
    assert result.status == "model-failed" and "does not fit in the walltime of 1s" in result.reason
    assert executed(path) == 1 and result.calls.failed == 0


def test_a_refusal_shows_the_queues_words():
    done = cli("check", with_cluster(scripted(), partition="nowhere"))
    assert done.exit_code == 2 and "invalid partition specified: nowhere" in done.stderr


def test_jobs_that_die_at_once_show_their_log():
    result = rbdo_sim.check(with_cluster(scripted(), job_script_prologue=["modul load solver"]))
    assert headline(result).startswith("The model could not be run") and "modul: command not found" in result.reason
    assert len(list(Path().glob("*/rbdo-jobs/*/*/*.err"))) == 2 and not list(Path().rglob("*.pem"))


def test_the_user_is_told_of_the_wait_and_no_stranger_gets_in_meanwhile(monkeypatch):
    monkeypatch.setattr(fleet, "NOTICE_SECONDS", (0.2, 0.2))
    port = free_ports(1)[0]

    def interrupt(event):
        if "Waiting for the queue" in event.text and "JobHeld" in event.text:
            with pytest.raises(OSError):
                Client(f"tcp://127.0.0.1:{port}", timeout=0.3, set_as_default=False)
            socket.create_connection(("127.0.0.1", port)).close()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rbdo_sim.check(with_cluster(scripted(), host=f"127.0.0.1:{port}", **HELD), progress=interrupt)


def test_ctrl_c_leaves_no_job_and_no_solver():
    path = with_cluster(scripted("""setsid -w sh -c 'echo $$ > "$1/pid"; exec sleep 60' sh "$HERE" """))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a child inherits an ignored signal
    process, pid = spawn("check", path), path.parent / "pid"
    signal.signal(signal.SIGINT, before)
    wait_until(lambda: pid.exists() and pid.read_text())
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate()[1] and process.returncode == 130
    wait_until(lambda: not alive(pid.read_text().strip()), 30)


def test_a_killed_study_leaves_no_queued_job():
    process = spawn("check", with_cluster(scripted(), **HELD))
    wait_until(jobs)
    wait_until(lambda: "sbatch" not in [child.name() for child in psutil.Process(process.pid).children()])
    process.kill()
    process.communicate()
    wait_until(lambda: not jobs(), 30)
