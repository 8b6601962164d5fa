"""Nothing that a run starts outlives it, however it tries, and nothing else is killed."""

import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from rbdo_adapters.errors import Unavailable
from rbdo_adapters.running import groups
from rbdo_adapters.running.process import Limits, Stream, execute
from support import alive, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux hands us the orphans")
SOLVER = "sh -c 'echo $$ >> pids; exec sleep 60'"
WRAPPERS = [
    f"timeout 60 {SOLVER}",
    f"setsid -w {SOLVER}",
    f"(setsid env -i nohup {SOLVER} > /dev/null 2>&1 &)",
    f"""bash -c "exec 19>&-; setsid setsid {SOLVER.replace("$", chr(92) + "$")}" > /dev/null 2>&1""",
]
SCRIPT = "".join(f"{line} &\n" for line in WRAPPERS) + "sleep 60\n"
# Each is how a study starts a model, in a process that imports little else.
STUDIES = {
    "command": "execute(['sh', 'script'], '.', os.environ, Stream(print), Stream(print), never)",
    "function": "Worker(pickle.dumps(subprocess.call)).ask(['sh', 'script'], never)",
}
IMPORTS = """import os, pickle, subprocess
from rbdo_adapters.running.process import Limits, Stream, execute
from rbdo_adapters.running.worker import Worker
never = Limits(None, lambda: False)
"""


def solvers():
    return Path("pids").read_text().split() if Path("pids").exists() else []


def run(script, stop=lambda: False):
    out = Stream(print)
    status = execute(["sh", "-c", script], os.getcwd(), os.environ, out, out, Limits(None, stop))
    return status, out.content.whole().decode()


@pytest.mark.parametrize("kind", STUDIES)
def test_a_killed_study_leaves_no_solver(kind):
    Path("script").write_text(SCRIPT)
    study = subprocess.Popen([sys.executable, "-c", IMPORTS + STUDIES[kind]], process_group=0)
    wait_until(lambda: len(solvers()) == len(WRAPPERS))
    os.killpg(study.pid, signal.SIGKILL)
    study.wait()
    wait_until(lambda: not any(map(alive, solvers())), 10)


def test_a_run_that_is_given_up_takes_its_own_solvers_with_it_and_no_others():
    def stop():
        if len(solvers()) == len(WRAPPERS):
            raise TimeoutError

    with subprocess.Popen(["sleep", "60"]) as ours, groups.borrowed_group() as neighbour:
        neighbour.start(["sleep", "60"], None, os.environ, {0: 0})
        with pytest.raises(TimeoutError):
            run(SCRIPT, stop)
        assert not any(map(alive, solvers())) and ours.poll() is None and neighbour.status(0) is None
        ours.kill()
        neighbour.close()


def test_a_daemon_that_a_good_run_left_ends_with_the_study():
    assert run(WRAPPERS[-1])[0] == 0
    wait_until(solvers)
    groups.close_idle_groups()
    assert not alive(solvers()[0])


@pytest.mark.parametrize("linux", [True, False])
def test_a_program_starts_as_from_a_shell(linux, monkeypatch):
    groups.close_idle_groups()
    monkeypatch.setattr(groups, "LINUX", linux)
    signals = "grep -E 'Sig(Blk|Ign)' /proc/self/status | cut -c 18-; pwd"  # glibc has its own above 31
    assert run(signals) == (0, subprocess.check_output(["sh", "-c", signals], text=True))
    assert run("(sleep 0.05; echo late > file) > /dev/null 2>&1 & exit 3")[0] == 3 and Path("file").exists()
    assert run("kill 0")[0] == -signal.SIGTERM
    with pytest.raises(FileNotFoundError):
        execute(["no-such-program"], ".", {}, Stream(print), Stream(print), Limits(None, lambda: False))
    groups.close_idle_groups()


def test_a_run_whose_reaper_is_killed_is_no_failed_run():
    def stop():
        if solvers():
            solver = psutil.Process(int(solvers()[0]))
            solver.parent().kill()
            solver.kill()
            Path("pids").unlink()

    with pytest.raises(Unavailable):
        run("echo $$ > new; mv new pids; exec sleep 60", stop)


def test_a_python_worker_whose_study_is_gone_ends_without_a_traceback():
    line = [sys.executable, "-c", "from rbdo_adapters.running.worker import serve; serve()"]
    worker = subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    worker.stdout.close()
    _, complaint = worker.communicate(pickle.dumps(abs) + pickle.dumps(-1))
    assert (worker.returncode, complaint) == (1, b"")
