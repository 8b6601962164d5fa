"""An edit of anything that runs is noticed, and nothing else makes a stored run new."""

import os
import sys
from pathlib import Path

import pytest
from projects import at_means, files
from support import assessed, edit

import rbdo_sim

pytestmark = pytest.mark.usefixtures("own_imports")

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


def test_settings_that_a_script_writes_and_then_sources_are_no_part_of_it():
    files(
        {"params.env": "", "run.sh": '#!/bin/sh\ncd @HERE@\necho "K=1 A=$1" > params.env\n. ./params.env\necho g = $K'}
    )
    assert [at_means({"command": "./run.sh {{ a }}"}) for _ in range(2)] == [(1, 1), (1, 0)]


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


@pytest.mark.parametrize("cost", ["cheap", "expensive"])
def test_files_edited_during_a_study_stop_it_before_a_run_is_stored(cost):
    source = "import pathlib\nDATA = pathlib.Path('k.txt')\ndef f(a):\n    return {'g': float(DATA.read_text()) - a}\n"
    files({"k.txt": "3", "model.py": source})
    model = {"python": "model.py:f", "files": ["k.txt"], "cost": cost, "vectorized": cost == "cheap"}
    result = rbdo_sim.verify(assessed("", model=model), progress=lambda event: Path("k.txt").write_text("44"))
    assert result.status == "model-failed" and "k.txt changed" in result.reason
    Path("k.txt").write_text("3")
    assert at_means(model) == (3, 1)
