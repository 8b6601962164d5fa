"""File systems without locks, locks that never come, and an old SQLite: each is named, and costs no run."""

import contextlib
import errno
import json
import os
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest
from rbdo_cache import CacheError, Store, claims, store
from support import DATA, cli, executed, needs, scripted

ON_A_FAULTY_DISK = """
import json, os, sys
from pathlib import Path
from rbdo_cache import CacheError, Run, Store, store

def complaint(action, variable, number):
    os.environ[variable] = str(number)
    try:
        action()
    except CacheError as error:
        return str(error)
    finally:
        del os.environ[variable]

store.PATIENCE_SECONDS, notes = 0.01, []
told = [complaint(lambda: Store(Path(f"{i}/cache.db")), *fault) for i, fault in enumerate(json.loads(sys.argv[1]))]
midway = Store(Path("cache.db"), notes.append)
model = midway.add_model("f", "m", {})
complaint(lambda: midway.put(model, [Run("k", {"a": 1}, {"g": 2}, "ok")]), "LOCKS", sys.argv[2])
print(json.dumps([told, notes]))
"""
FAULTS = {
    ("LOCKS", errno.ENOLCK): "gives no locks",
    ("LOCKS", errno.ENOSYS): "gives no locks",
    ("LOCKS", errno.ESTALE): "stale file handle",
    ("WRITES", errno.ESTALE): "stale file handle",
    ("WRITES", errno.EDQUOT): "quota",
    ("WRITES", errno.ENOSPC): "disk may be full",
    ("WRITES", errno.EIO): "Input/output error",
}


@needs("gcc")
@pytest.mark.skipif(sys.platform != "linux", reason="it preloads a library")
def test_each_fault_of_a_file_system_is_named_and_a_finished_run_is_kept():
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", "faulty.so", DATA / "faulty_disk.c", "-ldl"], check=True)
    line = [sys.executable, "-c", ON_A_FAULTY_DISK, json.dumps(list(FAULTS)), str(errno.ENOLCK)]
    env = os.environ | {"LD_PRELOAD": str(Path("faulty.so").resolve())}
    told, notes = json.loads(subprocess.run(line, env=env, stdout=subprocess.PIPE, timeout=60).stdout)
    for text, words in zip(told, FAULTS.values(), strict=True):
        assert {one for one in FAULTS.values() if one in text} == {words}
    assert "--cache" in told[0] and "gives no locks" in notes[0] and not list(Path().rglob("*.trial-*"))
    assert Store(Path("cache.db")).get(1, ["k"])["k"].responses == {"g": 2}


def test_a_lock_that_never_comes_ends_the_wait_with_advice(monkeypatch):
    monkeypatch.setattr(store, "PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(store, "LONGEST_WAIT_MINUTES", 0)
    notes = []
    Store(Path("cache.db")).close()
    with contextlib.closing(sqlite3.connect("cache.db", isolation_level=None)) as holder:
        holder.execute("BEGIN EXCLUSIVE")
        with pytest.raises(CacheError, match=r"has been locked.*copy the cache"):
            Store(Path("cache.db"), notes.append)
    assert len(notes) == 1 and "Waiting" in notes[0]


def test_a_claim_that_is_long_refused_is_told_of_once(monkeypatch):
    notes = []
    mine = claims.Claims(Path("cache.db"), notes.append)
    hold = "import fcntl; fcntl.lockf(file := open('cache.db.claims', 'w'), fcntl.LOCK_EX); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", hold], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        assert not mine.take("k") and not notes
        monkeypatch.setattr(claims, "QUIET_SECONDS", 0)
        assert not mine.take("k") and not mine.take("k")
        other.communicate(b"\n")
    assert mine.take("k") and len(notes) == 1 and "cache.db.claims" in notes[0]


def test_a_cache_that_cannot_be_written_shows_before_a_run_is_paid_for(monkeypatch):
    path = scripted()
    cli("analyze", path)
    paid, connect = executed(path), store.connect

    def read_only(*arguments):
        database = connect(*arguments)
        database.execute("PRAGMA query_only = 1")
        return database

    monkeypatch.setattr(store, "connect", read_only)
    assert cli("analyze", path).exit_code == 0
    done = cli("analyze", path, "--design", "a=4,b=4")
    assert done.exit_code == 2 and "permissions" in done.stderr and executed(path) == paid


def test_an_old_sqlite_is_refused_before_any_run(monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    done = cli("run", path := scripted())
    assert done.exit_code == 2 and "needs 3.35 or later" in done.stderr and not executed(path)
