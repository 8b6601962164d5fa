"""Drivers as people have written them for Dakota."""

import shutil
from pathlib import Path

import pytest
from support import DATA, write

import rbdo_sim

ANSWER = """awk '$2 == "x" { print $1, "y" }' """


def study(files, n=(1, 2, 4), **model):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
        Path(name).chmod(0o755)
    given = {
        "design": {"n": {"values": list(n), "start": 2}},
        "random": {"x": {"dist": "normal", "mean": 3, "std": 0.1}},
        "model": {"dakota_driver": "driver", "inputs": ["n", "x"], "responses": ["y"]} | model,
        "limit_states": {"c": {"safe": "y <= 3.3", "pf": 0.01}},
    }
    return write(given)


def analysed(path):
    result = rbdo_sim.analyze(path, method="form")
    assert result.status == "analyzed" and result.checks["c"].beta == pytest.approx(3), result
    return result


@pytest.mark.parametrize(
    ("values", "shown", "derivatives"), [((1, 2, 4), "2", ["x"]), ((1, 2, 4.0), "2.000000000000000e+00", ["n", "x"])]
)
def test_a_set_of_integers_is_written_whole(values, shown, derivatives):
    result = analysed(study({"driver": f'#!/bin/sh\ncp "$1" "{Path.cwd()}/seen"; {ANSWER} "$1" > "$2"'}, values))
    lines = [line.split() for line in Path("seen").read_text().splitlines()]
    assert lines[1] == [shown, "n"] and [tag[6:] for _, tag in lines if tag.startswith("DVV")] == derivatives
    assert f"values = {list(values)}" in str(result.to_dict())  # the text that repeats the study


def test_runs_that_were_stored_with_those_integers_as_reals_stay_in_use():
    shutil.copytree(DATA / "driver-with-reals", ".", dirs_exist_ok=True)
    result = rbdo_sim.analyze("study.toml", method="form", cache="cache.db")
    assert result.calls.new == 0 < result.calls.cached
    assert result.provenance["study_fingerprint"] == "0530e515e577cfadfdb23bca88c411ce"
