"""Drivers as people have written them for Dakota."""

import shutil
from pathlib import Path

import pytest
from support import DATA, cli, edit, write

import rbdo_sim

ANSWER = """awk '$2 == "x" { print $1, "y" }' """


def study(texts, n=(1, 2, 4), **model):
    for name, text in texts.items():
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


@pytest.mark.parametrize(("verbatim", "count"), [(False, 5), (True, 3)])
def test_tokens_stand_for_the_files(verbatim, count):
    driver = f'#!/bin/sh\n[ $# = {count} ] && {ANSWER} "$2" > "${{3#--out=}}"'
    line = "driver -i {PARAMETERS} --out={RESULTS}"
    analysed(study({"driver": driver}, dakota_driver=line, verbatim=verbatim, parameters_file="my point"))


def test_a_script_without_its_first_line_runs_under_sh_and_what_it_sources_is_seen():
    path = study(
        {"driver": ". $LIB/answer.sh", "lib/answer.sh": f'{ANSWER} "$1" > "$2"'}, env={"LIB": f"{Path.cwd()}/lib"}
    )
    analysed(path)
    edit("lib/answer.sh", "awk", "true; awk")
    assert analysed(path).calls.cached == 0


def test_copy_files_puts_each_match_on_top():
    driver = f'[ -f .rc -a -f parts/mesh -a -d scratch -a ! -e t -a ! -e results.out ] && {ANSWER} "$1" > "$2"'
    path = study({"t/driver": driver, "t/.rc": "", "t/parts/mesh": "1", "t/results.out": "9"}, copy_files=["t/*"])
    Path("t/scratch").mkdir()
    assert analysed(path).calls.new and not analysed(path).calls.new
    edit("t/parts/mesh", "1", "2")
    assert analysed(path).calls.cached == 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"copy_files": ["c/*"]}, "copy_files: there is no"),
        ({"copy_files": ["a/*", "b/*"]}, "would both be mesh"),
        ({"copy_files": ["a/*"], "files": ["mesh"]}, "would both be mesh"),
        ({"copy_files": ["b/*"], "dakota_driver": "./mesh"}, "CRLF"),
    ],
)
def test_mistakes_in_copy_files_are_named(keys, words):
    assert words in cli("check", study({"driver": "", "mesh": "", "a/mesh": "", "b/mesh": "ls\r\n"}, **keys)).stderr
