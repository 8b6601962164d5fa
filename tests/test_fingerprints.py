"""An edit of anything that runs is noticed, and nothing else makes a stored run new."""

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
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rbdo_adapters.models.fingerprints.values import Snapshot
from scipy import interpolate, sparse, stats
from scipy.sparse.linalg import splu
from sklearn.linear_model import LinearRegression
from support import assessed, edit

import rbdo_sim


@pytest.fixture(autouse=True)
def own_imports(own_folder, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    for name in ("materials", "notch", "grade_a"):
        sys.modules.pop(name, None)


def files(texts):
    for name, text in texts.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text.replace("@HERE@", os.getcwd()))
        Path(name).chmod(0o755)
    importlib.invalidate_caches()


def at_means(model, folder=".", **options):
    """The response there, and whether it took a run."""
    result = rbdo_sim.verify(assessed("", model=model, folder=folder), max_calls=1, **options)
    return result.responses.get("g", result.reason), result.calls.new


START = "import importlib.util, os, runpy, sys\nfrom pathlib import Path\nLIB = Path(__file__).parents[1] / 'lib'\n"
WAYS = {
    "sys.path": "sys.path.insert(0, str(LIB))\nfrom notch import KT\ndef k(): return KT",
    "os.path": (
        "sys.path += [os.path.join(os.path.dirname(__file__), '..', 'lib')]\nimport notch\ndef k(): return notch.KT"
    ),
    "in the function": "def k():\n    sys.path.append(str(LIB))\n    import notch\n    return notch.KT",
    "a computed name": "sys.path.append(str(LIB))\ndef k(n='tch'): return importlib.import_module(f'no{n}').KT",
    "by its file": (
        "spec = importlib.util.spec_from_file_location('m', LIB / 'notch.py')\n"
        "m = importlib.util.module_from_spec(spec)\nspec.loader.exec_module(m)\ndef k(): return m.KT"
    ),
    "runpy": "def k(): return runpy.run_path(str(LIB / 'notch.py'))['KT']",
    "the environment": "sys.path.append(os.environ['NOTCH'])\nimport notch\ndef k(): return notch.KT",
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", ["function", "script"])
def test_a_module_is_seen_however_it_was_found(way, kind, monkeypatch):
    monkeypatch.setenv("NOTCH", os.path.abspath("lib"))
    source = f"{START}{WAYS[way]}\ndef f(a): return {{'g': k() - a}}\nif __name__ == '__main__': print('g =', k())\n"
    files({"lib/notch.py": "KT = 1.0\n", "study/model.py": source})
    script = {"command": [sys.executable, "-B", os.path.abspath("study/model.py"), "{{ a }}"]}
    model = {"python": "model.py:f"} if kind == "function" else script
    assert [at_means(model, "study"), at_means(model, "study")] == [(1, 1), (1, 0)]
    edit("lib/notch.py", "1.0", "2.0")
    assert at_means(model, "study") == (2, 1)


def test_a_module_that_only_the_import_shows_is_seen():
    model = "import sys\nsys.path.append(''.join(reversed('bil/')).join(['@HERE@', '']))\nfrom notch import KT\n"
    files({"lib/notch.py": "KT = 1.0\n", "model.py": model + "def f(a): return {'g': KT}\n"})
    assert [at_means({"python": "model.py:f"}) for _ in range(2)] == [(1, 1), (1, 0)]
    edit("lib/notch.py", "1.0", "2.0")
    assert at_means({"python": "model.py:f"}) == (2, 1)


def test_data_read_at_import_is_seen_and_data_read_later_is_named():
    model = "K = float(open('k.txt').read())\ndef f(a): return {'g': K + float(open('later.txt').read())}\n"
    files({"k.txt": "1", "later.txt": "0", "model.py": model})
    result = rbdo_sim.verify(assessed("", model={"python": "model.py:f"}), max_calls=1)
    assert "later.txt, which is not in files" in result.warnings[-1]
    edit("k.txt", "1", "2")
    assert at_means({"python": "model.py:f"}) == (2, 1)


@pytest.mark.parametrize(
    "reading",
    [
        "def table(name): return float(np.loadtxt(HERE / name))\nK = table('k.txt')",
        "class Steel:\n    def __init__(self, path): self.k = float(open(path).read())\n"
        "    def deck(self, path): path.write_text('')\nK = Steel(HERE / 'k.txt').k",
        "K = max(float(path.read_text()) for path in HERE.iterdir() if path.suffix == '.txt')",
    ],
)
def test_data_read_at_import_is_seen_through_any_helper(reading):
    start = "import numpy as np, pathlib\nHERE = pathlib.Path(__file__).parent\n"
    files({"k.txt": "1", "model.py": f"{start}{reading}\ndef f(a): return {{'g': K}}\n"})
    assert [at_means({"python": "model.py:f"}) for _ in range(2)] == [(1, 1), (1, 0)]
    edit("k.txt", "1", "2")
    assert at_means({"python": "model.py:f"}) == (2, 1)


@pytest.mark.parametrize(
    "model",
    [
        '"""See plot.py."""\ndef f(a):\n    print(a, file=open("log.txt", "a"))\n    return {"g": 1}\n',
        "def f(a):\n    open('job.sh', 'a').write('echo')\n    return {'g': 1}\n",
    ],
)
def test_what_the_model_writes_is_no_part_of_it_though_a_script_reads_it_or_it_is_one(model):
    files({"plot.py": "print(open('log.txt').read())\n", "log.txt": "", "job.sh": "", "model.py": model})
    assert [at_means({"python": "model.py:f"}) for _ in range(2)] == [(1, 1), (1, 0)]


def test_a_script_that_the_model_copies_under_its_own_name_is_a_part_of_it():
    model = (
        "import pathlib, tempfile\ndef f(a):\n    path = pathlib.Path(tempfile.mkdtemp()) / 'job.sh'\n"
        "    path.write_text(open('job.sh').read())\n    return {'g': float(path.read_text())}\n"
    )
    files({"job.sh": "1", "model.py": model})
    assert at_means({"python": "model.py:f"}) == (1, 1)
    edit("job.sh", "1", "2")
    assert at_means({"python": "model.py:f"}) == (2, 1)


def test_a_record_that_the_model_keeps_is_no_part_of_it():
    model = (
        "import json\nRECORD = '@HERE@/record.json'\nKEPT = json.load(open(RECORD))\n"
        "def keep(what, path):\n    with open(path, 'w') as file: json.dump(what, file)\n"
        "def f(a):\n    keep([*KEPT, a], RECORD)\n    return {'g': 1}\n"
    )
    files({"record.json": "[]", "model.py": model})
    assert [at_means({"python": "model.py:f"}) for _ in range(2)] == [(1, 1), (1, 0)]


@pytest.mark.parametrize(
    "model", [{"python": "model.py:f"}, {"command": [sys.executable, "-B", "model.py", "{{ a }}"]}]
)
def test_a_study_can_move_away_from_a_shared_library(model):
    source = (
        "import sys\nsys.path.append('@HERE@/lib')\nfrom notch import KT\ndef f(a): return {'g': KT}\nprint('g =', KT)"
    )
    files({"lib/notch.py": "KT = 1.0\n", "study/model.py": source})
    assert at_means(model, "study", cache="runs.db") == (1, 1)
    os.renames("study", "archive/study")
    assert at_means(model, "archive/study", cache="runs.db") == (1, 0)


@pytest.mark.parametrize(
    ("command", "edited"),
    [
        ("sh -c 'sh @HERE@/lib/solve {{ a }}'", "lib/solve"),
        ("sh -c '. @HERE@/lib/settings.env; echo g = $K {{ a }}'", "lib/settings.env"),
        ("sh @HERE@/lib/run.sh {{ a }}", "lib/settings.env"),
        ("sh -c 'cat @HERE@/lib/corner.lib # {{ a }}'", "lib/corner.lib"),
    ],
)
def test_sourced_and_included_files_are_seen(command, edited):
    files({"lib/solve": "echo g = 1\n", "lib/settings.env": "K=1\n", "lib/corner.lib": "g = 1\n"})
    files({"lib/run.sh": 'if true; then . "$(dirname "$0")/settings.env"; fi\necho g = $K\n'})
    files({"lib/top.lib": '.inc "corner.lib"\n', "study/deck.tmpl": ".include @HERE@/lib/top.lib\n"})
    model = {"command": command.replace("@HERE@", os.getcwd()), "templates": {"deck": "deck.tmpl"}}
    model["responses"] = {"g": {"regex": r"g = (\S+)"}}
    assert [at_means(model, "study"), at_means(model, "study")] == [(1, 1), (1, 0)]
    edit(edited, "1", "2")
    assert at_means(model, "study") == (2, 1)


ON_PATH = {"PATH": f"@HERE@/far away:{os.defpath}"}


@pytest.mark.parametrize(
    "model",
    [
        {"command": "sh -c '\"@HERE@/far away/solve.sh\" {{ a }} 2>&1'"},
        {"command": ["sh", "-c", "cd '@HERE@/far away' && ./solve.sh {{ a }}"]},
        {"command": "sh -c 'solve.sh {{ a }} | cat'", "env": ON_PATH},
        {"command": "sh -e -c 'if timeout 10m solve {{ a }}; then :; fi'", "env": ON_PATH},
        {"command": "nice solve {{ a }}", "env": ON_PATH},
        {"command": "sh -c '\"$SOLVER\" {{ a }}'", "env": {"SOLVER": "@HERE@/far away/solve.sh"}},
        {"command": "./wrapper.sh {{ a }}"},
        {"command": "sh -c './wrapper.sh {{ a }}'", "files": ["wrapper.sh"]},
        {"command": "./job", "templates": {"job": "job.tmpl"}},
    ],
)
def test_a_script_is_seen_however_it_is_started(model):
    call = "#!/bin/sh\n'@HERE@/far away/solve.sh'"
    files(
        {"far away/solve.sh": "#!/bin/sh\necho g = 1\n", "study/wrapper.sh": call, "study/job.tmpl": call + " {{ a }}"}
    )
    os.symlink("solve.sh", "far away/solve")
    model = eval(repr(model).replace("@HERE@", os.getcwd()))
    assert [at_means(model, "study"), at_means(model, "study")] == [(1, 1), (1, 0)]
    edit("far away/solve.sh", "1", "2")
    assert at_means(model, "study") == (2, 1)


def test_a_file_named_as_a_part_of_the_fingerprint_hides_neither():
    files({"version": "g = 1\n"})
    model = {"command": "sh -c 'cat vers*' {{ a }}", "files": ["version"]}
    assert at_means(model) == (1, 1)
    edit("version", "1", "2")
    assert at_means(model) == (2, 1)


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
        ("PID = os.getpid()\nDECK = f'job_{PID}.cir'", "DECK"),
        ("class Solver:\n    def __init__(self): self.deck = f'job_{uuid.uuid4()}'\nSOLVER = Solver()", "SOLVER.deck"),
    ],
)
def test_a_worker_keeps_its_own_scratch_files(source, place):
    start = "import os, tempfile, uuid\nfrom pathlib import Path\n"
    materials = imported(f"{start}{source}\ndef place(): return str({place})\n")
    ours = materials.place().encode()
    assert at_means({"python": lambda a: {"g": float(materials.place().encode() != ours)}, "timeout": 30}) == (1, 1)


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
    code = f"import sys; sys.path[:0] = {sys.path!r}; import test_fingerprints as t; print(t.fingerprints(1))"
    there = eval(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout)
    assert not [name for name in one if one[name] != there[name]]


def test_using_a_frame_or_a_matrix_does_not_change_its_fingerprint():
    frame, matrix = captured(1)["frame"], sparse.csr_array(([1.0, 2.0], [1, 0], [0, 2, 2]))
    before = Snapshot(lambda: (frame, matrix)).parts
    assert frame.loc[0, "E"] == 1 and frame.values.size and matrix.max() == 2
    assert Snapshot(lambda: (frame, matrix)).parts == before


@pytest.mark.parametrize("cost", ["cheap", "expensive"])
def test_files_edited_during_a_study_stop_it_before_a_run_is_stored(cost):
    source = "import pathlib\nDATA = pathlib.Path('k.txt')\ndef f(a):\n    return {'g': float(DATA.read_text()) - a}\n"
    files({"k.txt": "3", "model.py": source})
    model = {"python": "model.py:f", "files": ["k.txt"], "cost": cost, "vectorized": cost == "cheap"}
    result = rbdo_sim.verify(assessed("", model=model), progress=lambda event: Path("k.txt").write_text("44"))
    assert result.status == "model-failed" and "k.txt changed" in result.reason
    Path("k.txt").write_text("3")
    assert at_means(model) == (3, 1)
