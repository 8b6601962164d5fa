"""Studies for the tests, and ways to run them."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from scipy import stats
from typer.testing import CliRunner

import rbdo_sim
from rbdo_sim.cli import app

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
PLAIN = {"surrogate": "none", "correct": False, "precision": 0.5}
PLAIN_FLAGS = ["--surrogate", "none", "--no-correct", "--precision", "0.5"]
NORMAL = {"dist": "normal", "mean": 0, "std": 1}


LOAD = {"dist": "normal", "mean": 100, "std": 10}
BAR = {
    "design": {"a": {"bounds": [1, 10], "start": 3}},
    "random": {"load": LOAD},
    "model": {"formulas": {"stress": "load / a"}},
    "objective": {"minimize": "a"},
    "limit_states": {"c": {"safe": "stress <= 50", "pf": 0.01}},
}


def limit(safe, **target):
    return {"limit_states": {"c": {"safe": safe} | (target or {"pf": 0.01})}}


def needs(program):
    return pytest.mark.skipif(not shutil.which(program) and not os.environ.get("CI"), reason=f"{program} is absent")


def assessed(formula, target=1e-3, variables="ab", **more):
    """A study that only assesses `formula >= 0` over standard normal variables."""
    given = {"random": dict.fromkeys(variables, NORMAL), "model": {"formulas": {"g": formula}}}
    return rbdo_sim.Study(**given | {"limit_states": {"c": {"safe": "g >= 0", "pf": target}}} | more)


def tail(beta):
    return stats.norm.sf(beta)


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + " }"
    return "[" + ", ".join(map(toml, value)) + "]" if isinstance(value, list) else json.dumps(value)


def write(given, path="study.toml"):
    Path(path).write_text("".join(f"{key} = {toml(value)}\n" for key, value in given.items()))
    return Path(path).resolve()


SOLVE = """awk '{ printf "g = %.7e\\nh = %.7e\\n", $1 * $1 * $2 / 20 - 1, $1 + $2 }' deck"""


def scripted(body=SOLVE, folder="My Studies é (v2)", **model):
    """A small study behind a shell script that logs its calls."""
    here = Path(folder).resolve()
    here.mkdir(exist_ok=True)
    (here / "deck.tmpl").write_text("{{ a }} {{ b }}\n")
    (here / "solve.sh").write_text(f"#!/bin/sh\nHERE='{here}'\nprintf . >> \"$HERE/calls.log\"\n{body}\n")
    (here / "solve.sh").chmod(0o755)
    variable = {"bounds": [1, 10], "start": 5, "dist": "normal", "std": 0.3}
    given = {
        "design": {"a": variable, "b": variable},
        "model": {"command": "./solve.sh", "templates": {"deck": "deck.tmpl"}} | model,
        "objective": {"minimize": "a + b"},
        "limit_states": {"c": {"safe": "g >= 0", "beta": 3}},
    }
    if "dakota_driver" in model or "steps" in model:
        del given["model"]["command"]
    return write(given, here / "study.toml")


def with_cluster(path, **keys):
    path.write_text(path.read_text() + f"cluster = {toml({'queue': 'slurm', 'host': '127.0.0.1'} | keys)}\n")
    return path


# The least a + b with a^2 b = 20, moved out along the diagonal by three standard deviations.
SCRIPTED_OPTIMUM = 1.5 * 40 ** (1 / 3) + 3 * 0.3 * 2**0.5


def executed(path):
    log = path.parent / "calls.log"
    return log.stat().st_size if log.exists() else 0


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


def cli(*words):
    done = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
    assert "Traceback" not in done.stderr
    return done


def spawn(*words):
    line = [sys.executable, "-m", "rbdo_sim", *map(str, words)]
    return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)


def alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout.strip()
    return bool(state) and not state.startswith("Z")
