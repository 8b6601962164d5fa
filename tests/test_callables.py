"""A callable counts as it is in memory, and reaches a worker so."""

import copy
import ctypes
import dataclasses
import datetime
import enum
import functools
import importlib
import logging
import os
import re
import subprocess
import sys
import tempfile
import threading
import types

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from projects import at_means, files
from rbdo_adapters.models.fingerprints.values import Snapshot
from rbdo_adapters.models.merging import Merge
from scipy import interpolate, sparse, stats
from scipy.sparse.linalg import splu
from sklearn.linear_model import LinearRegression
from support import assessed, edit

import rbdo_sim

pytestmark = pytest.mark.usefixtures("own_imports")

MATERIALS = """import logging, sqlite3, tempfile, threading
KT = 1.0
TABLE = {'kt': 1.0}
CALLS, KEPT, WORK, LOG = 0, {}, tempfile.mkdtemp(), logging.getLogger('m')
class Steel:
    kt = 1.0
    def factor(self): return 1.0
class Solver:
    def __init__(self): self.log, self.settings = open('log', 'a'), {'kt': 1.0, 'lock': threading.Lock()}
SOLVER = Solver()
def notch(): return notch.kt
notch.kt = 1.0
def kt(scale=1.0, *, more=1.0):
    global CALLS
    CALLS += 1
    KEPT[CALLS] = WORK
    LOG.debug('called')
    return scale * KT * TABLE['kt'] * Steel.kt * Steel().factor() * SOLVER.settings['kt'] * notch() * more
"""


def imported(source=MATERIALS):
    files({"materials.py": source})
    sys.path.insert(0, os.getcwd())
    return importlib.import_module("materials")


@pytest.mark.parametrize(
    "change",
    [
        "m.KT = 2.0",
        "m.TABLE['kt'] = 2.0",
        "m.Steel.kt = 2.0",
        "m.kt = lambda: 2.0",
        "m.Steel.factor = lambda self: 2.0",
        "m.SOLVER.settings['kt'] = 2.0",
        "m.notch.kt = 2.0",
        "m.kt.__kwdefaults__['more'] = 2.0",
    ],
)
@pytest.mark.parametrize("process", [{}, {"timeout": 30}], ids=["here", "worker"])
def test_a_modules_values_count_as_they_are_in_memory(change, process):
    materials = imported()
    model = {"python": lambda a: {"g": materials.kt()}} | process
    assert [at_means(model), at_means(model)] == [(1, 1), (1, 0)]
    exec(change, {"m": materials})
    assert at_means(model) == (2, 1)


def test_results_kept_by_lru_cache_do_not_outlive_an_edit():
    materials = imported("import functools\nKT = 1.0\n@functools.cache\ndef kt(): return KT\n")
    model = {"python": lambda a: {"g": materials.kt()}}
    assert [at_means(model), at_means(model)] == [(1, 1), (1, 0)] and materials.kt.cache_info().currsize == 1
    materials.KT = 2.0
    assert at_means(model) == (2, 1)


def test_a_start_time_or_a_runs_name_is_no_edit_but_another_folder_is(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", os.getcwd())
    files({"case_nominal/k": "", "case_corroded/k": ""})
    materials = imported(
        "import datetime, tempfile, time\nBEGAN = time.perf_counter()\nCLOCK = {'began': time.time()}\n"
        "NAME = datetime.datetime.now().isoformat()\nWORK = tempfile.mkdtemp()\nCASE = '@HERE@/case_nominal'\n"
        "LOG = f'{WORK}/run_{datetime.datetime.now():%H%M%S%f}.log'\n"
        "def kt():\n    print(BEGAN, CLOCK, NAME, WORK, LOG)\n    return 1 + ('corroded' in CASE[-8:])\n"
    )
    model = {"python": lambda a: {"g": materials.kt()}}
    assert at_means(model) == (1, 1)
    importlib.reload(materials)
    assert at_means(model) == (1, 0)
    materials.CASE = os.path.abspath("case_corroded")
    assert at_means(model) == (2, 1)


def test_a_deck_with_a_date_in_it_still_counts():
    source = "import time\nDECK = f'* {time.strftime(\"%Y-%m-%d\")}\\nR1 1.0'\ndef kt(): return float(DECK[-3:])\n"
    materials = imported(source)
    model = {"python": lambda a: {"g": materials.kt()}}
    assert at_means(model) == (1, 1)
    materials.DECK = materials.DECK.replace("1.0", "2.0")
    assert at_means(model) == (2, 1)


@pytest.mark.parametrize(
    ("source", "place"),
    [
        ("WORK = Path(tempfile.mkdtemp())\nDECK = WORK / 'job'", "DECK"),
        ("WORK = tempfile.TemporaryDirectory()", "WORK.name"),
        ("DECK = f'job_{uuid.uuid4().hex[:5]}'", "DECK"),
        ("WORK = tempfile.mkdtemp(prefix='job')\nCOMMAND = f'cat {WORK}/deck'", "COMMAND"),
        ("import functools\nSOLVE = functools.partial(print, end=tempfile.mkstemp()[1])", "SOLVE.keywords"),
        ("PID = os.getpid()\nDECK = f'job_{PID}.cir'", "DECK"),
        ("class Solver:\n    def __init__(self): self.deck = f'job_{uuid.uuid4()}'\nSOLVER = Solver()", "SOLVER.deck"),
    ],
)
def test_a_worker_keeps_its_own_scratch_files(source, place):
    start = "import os, tempfile, uuid\nfrom pathlib import Path\n"
    materials = imported(f"{start}{source}\ndef place(): return str({place})\n")
    ours = materials.place().encode()
    assert at_means({"python": lambda a: {"g": float(materials.place().encode() != ours)}, "timeout": 30}) == (1, 1)


TIES = """import enum, numpy as np
LOAD, GRADE, LOADS = 0.0, "steel", np.zeros(3)
CASES, FREE = {"bending": lambda: LOAD}, LOADS[1:]
class Material: pass
STEEL = Material()
class Part(enum.Enum):
    BEAM = STEEL
def f(a):
    global LOAD
    LOAD = LOADS[2] = 1.0
    return {"g": CASES["bending"]() + 10 * FREE.sum() + 100 * (Part.BEAM.value is STEEL) + 1000 * (GRADE == "brass")}
"""


@pytest.mark.parametrize(
    ("change", "value"),
    [
        ("", 111),
        ("m.LOADS[1] = 2", 131),
        ("m.LOADS = m.np.ones(3)", 101),
        ("m.GRADE = 'brass'", 1111),
        ("m.CASES['torsion'] = None", 111),
    ],
)
def test_views_globals_and_identities_hold_in_a_worker(change, value):
    materials = imported(TIES)
    exec(change, {"m": materials})
    assert at_means({"python": materials.f, "timeout": 30}) == (value, 1) and materials.f(0) == {"g": value}


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(0, 2) | st.sampled_from([1.0, "a", "b"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | inner.map(lambda value: [value, value])
        | st.dictionaries(st.sampled_from("xy"), inner)
        | st.dictionaries(st.sampled_from("xy"), inner).map(lambda named: types.SimpleNamespace(**named))
    ),
    max_leaves=8,
)


@settings(max_examples=500)
@given(VALUES, VALUES)
def test_a_worker_ends_with_the_values_that_were_sent(own, sent):
    own, expected = copy.deepcopy(own), copy.deepcopy(sent)
    merged = Merge(lambda own, sent: False, in_place=True)(own, copy.deepcopy(sent))
    assert merged == expected


def test_odd_texts_in_a_module_do_no_harm():
    texts = ["PATH=/a\0b:/c", f"import {'a' * 280} python"]
    assert at_means(lambda a: {"g": len(texts)}) == (2, 1)


def test_a_worker_opens_its_own_connection():
    materials = imported(
        "import sqlite3\nDB, READY = None, False\ndef kt():\n    global DB, READY\n"
        "    if not READY: DB, READY = sqlite3.connect(':memory:'), True\n    return DB.total_changes + 1\n"
    )
    assert materials.kt() == 1 and at_means({"python": lambda a: {"g": materials.kt()}, "timeout": 30}) == (1, 1)


def test_results_that_lru_cache_held_before_a_study_are_not_served_to_a_fresh_model():
    materials = imported("import functools\nKT = 1.0\n@functools.lru_cache(8)\ndef kt(): return KT\n")
    model = {"python": lambda a: {"g": materials.kt()}}
    materials.kt()
    materials.KT = 2.0
    assert at_means(model) == (1, 1)
    materials.kt.cache_clear()
    assert at_means(model) == (2, 1)


def test_a_number_from_the_environment_is_seen(monkeypatch):
    for value in (1, 2):
        monkeypatch.setenv("KT", str(value))
        assert at_means(lambda a: {"g": float(os.environ["KT"])}) == (value, 1)


def test_a_module_imported_by_the_function_or_reached_by_getattr_is_seen():
    files({"materials.py": MATERIALS})
    sys.path.insert(0, os.getcwd())

    def late(a):
        import materials

        return {"g": getattr(materials, "kt".upper())}

    assert [at_means(late), at_means(late)] == [(1, 1), (1, 0)]
    sys.modules["materials"].KT = 2.0
    assert at_means(late) == (2, 1)


def test_an_edit_that_was_not_reloaded_never_runs_in_a_worker():
    materials = imported()
    model = {"python": lambda a: {"g": materials.kt()}}
    edit("materials.py", "return scale", "return 2 * scale")
    assert at_means(model, jobs=2) == (1, 1)
    with pytest.raises(rbdo_sim.StudyError, match=r"materials\.py was edited"):
        at_means(model | {"timeout": 30})
    importlib.reload(materials)
    assert at_means(model) == (2, 1)


def test_a_connection_in_a_module_is_named_and_runs_are_still_stored():
    materials = imported(MATERIALS + "DB = sqlite3.connect(':memory:')\n")
    study = assessed("", model=lambda a: {"g": materials.DB.total_changes + 1})
    first, again = (rbdo_sim.verify(study, max_calls=1) for _ in range(2))
    assert "materials.DB (a Connection)" in first.warnings[-1] and again.calls.new == 0


class Grade(enum.Enum):
    A, B = 1, 2


@dataclasses.dataclass(frozen=True, slots=True)
class Section:
    area: float


def captured(k):
    x = np.arange(5.0)
    described = pd.DataFrame({"E": [1.0]})
    described.attrs["k"] = k
    return {
        "attrs": described,
        "records": np.array([(k, "steel")], [("k", float), ("name", object)]),
        "frame": pd.DataFrame({"s": ["a", "b"], "E": [1.0, k], "t": pd.to_datetime(["2020", "2021"])}),
        "labels": pd.Series([1.0, 2.0], index=[0, k]),
        "sparse": sparse.csr_array([[0, k], [1.0, 0]]),
        "factors": splu(sparse.csc_array([[2.0, k], [0, 1.0]])),
        "spline": interpolate.CubicSpline(x, k * x**2),
        "interp1d": interpolate.interp1d(x, k * x),
        "grid": interpolate.RegularGridInterpolator([x], k * x),
        "distribution": stats.norm(k),
        "regression": LinearRegression().fit(x[:, None], k * x),
        "masked": np.ma.masked_equal([1.0, 2.0], k),
        "objects": np.array([None, k]),
        "date": datetime.date(2020, 1, k),
        "regex": re.compile("a" * k),
        "enum": Grade(k),
        "slots": Section(k),
        "cached": functools.lru_cache(lambda: k),
        "vectorized": np.vectorize(lambda v: v * k),
        "ufunc": np.frompyfunc(lambda v: v * k, 1, 1),
        "harmless": (k, threading.Lock(), logging.getLogger("x"), sys.stderr, ctypes.CDLL(None), {"b", "a"}),
    }


def fingerprints(k):
    snapshots = {name: Snapshot(lambda value=value: value) for name, value in captured(k).items()}
    assert not [snapshot.opaque for snapshot in snapshots.values() if snapshot.opaque]
    return {name: sorted(snapshot.parts.items()) for name, snapshot in snapshots.items()}


def test_ordinary_objects_are_known_by_their_content_in_any_process():
    one, two = fingerprints(1), fingerprints(2)
    assert not [name for name in one if one[name] == two[name]]
    code = f"import sys; sys.path[:0] = {sys.path!r}; import test_callables as t; print(t.fingerprints(1))"
    there = eval(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout)
    assert not [name for name in one if one[name] != there[name]]


def test_using_a_frame_or_a_matrix_does_not_change_its_fingerprint():
    frame, matrix = captured(1)["frame"], sparse.csr_array(([1.0, 2.0], [1, 0], [0, 2, 2]))
    before = Snapshot(lambda: (frame, matrix)).parts
    assert frame.loc[0, "E"] == 1 and frame.values.size and matrix.max() == 2
    assert Snapshot(lambda: (frame, matrix)).parts == before
