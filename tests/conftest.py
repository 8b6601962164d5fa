import gc
import os
import sys
import tempfile

import pytest
from hypothesis import settings
from rbdo_cache import schema, store

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Each full collection of garbage would otherwise walk all the libraries and tests that are loaded."""
    gc.freeze()


@pytest.fixture(autouse=True)
def own_folder(tmp_path, tmp_path_factory, monkeypatch):
    """Each test has its own working directory, and so its own cache, and its own place for run directories."""
    scratch = str(tmp_path_factory.mktemp("runs"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", scratch)
    monkeypatch.setattr(tempfile, "tempdir", scratch)


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """Waiting for each run to reach the disk guards against a power cut, which no test in this process can make."""

    def connect(path, timeout):
        database = schema.connect(path, timeout)
        database.execute("PRAGMA synchronous = OFF")
        return database

    monkeypatch.setattr(store, "connect", connect)


@pytest.fixture
def own_imports(own_folder, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    for name in ("materials", "notch", "grade_a"):
        sys.modules.pop(name, None)
