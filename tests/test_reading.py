"""Decks in, responses out."""

import pytest
from rbdo_adapters.errors import RunFailed
from rbdo_adapters.models.dakota import parameters_file
from rbdo_adapters.reading.dakota import read_results
from rbdo_adapters.reading.documents import read_named
from rbdo_adapters.reading.output import STDERR, STDOUT, Output
from rbdo_adapters.reading.readers import Reader
from rbdo_adapters.text import Content
from support import DATA, ROOT

import rbdo_sim

BLOCKS = "step\n\n 1 2.0\n 2 -5.0\n\nstep\n  id value\n 1 3.0\n 2 -7.0\n\nother\n 9 9\n"


@pytest.mark.parametrize(
    ("reader", "text", "value"),
    [
        ({"regex": r"^x = (\S+)"}, "x = 1\nx = 1.5D+03\n", 1500),
        ({"regex": r"^x = (\S+)", "occurrence": 1}, "x = 1\nx = 2\n", 1),
        ({"regex": r"^x = (\S+)", "reduce": "sum"}, "x = 1\nx = 2\n", 3),
        ({"after": "step", "value": "abs(c2)", "reduce": "max"}, BLOCKS, 7),
        ({"after": "step", "value": "c2", "rows": "c1 == 1", "occurrence": "first"}, BLOCKS, 2),
        ({"regex": r"^(\S+)"}, "1.25\n2.5\n", 2.5),
        ({"regex": r"from ([\d.]+)-"}, "from 1.5-20 Hz", 1.5),
        ({"json": "a.b.1"}, 'banner\n{"a": {"b": [1, "2.5"]}}\nbye', 2.5),
        ({"column": "y"}, "t,y\n0,1.5\n1,2.5\n", 2.5),
        ({"column": "y", "reduce": "mean"}, "Run 7, of today\n\nt;Y\n0;1,5\n1;2,500\n", 2),
        ({"column": "y"}, 't\t"y"\n0\t1,5\n', 1.5),
    ],
)
def test_readers(reader, text, value):
    assert Reader(**reader).read(Content.of(text.encode()))[0] == value


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        ({"regex": r"x = ([\d.]+)"}, "x = 1.5D+03", "only a part"),
        ({"regex": r"([\d.]+)$"}, "x = -1.5", "only a part"),
        ({"regex": r"x = (\S+)"}, "x = 1\nx = ********", "not a finite"),
        ({"regex": r"x = (\S+)", "range": (0, 1)}, "x = 8e9", "outside its range"),
        ({"after": "step", "value": "c2"}, BLOCKS, "set reduce"),
        ({"after": "step", "value": "c3", "reduce": "max"}, BLOCKS, "no column"),
        ({"after": "step", "value": "c2", "reduce": "max"}, "step\n 1 2\n 2 NaN\n", "not a finite"),
        ({"after": "step", "value": "c2", "reduce": "max"}, "step\n 1 2\n 2 1.#QNAN\n", "cannot read the row"),
        ({"after": "step", "value": "c2"}, "step\n\n\nother\n\n 9 9\n", "no numeric rows"),
        ({"column": "y"}, "t,y\n0,1,5\n", "does not fit"),
        ({"column": "y"}, 't,y\n0,"1,500"\n', "ambiguous"),
        ({"column": "stres"}, "t,stress\n0,1\n", "Did you mean 'stress'"),
        ({"json": "a"}, '{"a": true}', "not a number"),
    ],
)
def test_readers_refuse_what_is_uncertain(reader, text, cause):
    with pytest.raises(RunFailed, match=cause):
        Reader(**reader).read(Content.of(text.encode()))


def test_named_values_take_the_last_line_even_if_it_is_bad():
    found = read_named(Content.of(b"a = 1\nb = 2 MPa\na = failed\nc = 1 234\n"))
    assert [str(found[name][0]) for name in "abc"] == ["nan", "2.0", "nan"]


def judged(case, **changes):
    example = "calculix-beam" if case.startswith("ccx") else "ngspice-filter"
    spec = rbdo_sim.load(ROOT / "examples" / example)._spec.model_dump(by_alias=True, exclude_unset=True)
    spec["model"] |= changes
    model = rbdo_sim.Study(**spec, folder=ROOT / "examples" / example)._define().models[0].adapter
    folder = DATA / "bad-runs" / case
    names = {STDOUT: "stdout.txt", STDERR: "stderr.txt", "beam.dat": "beam.dat"}
    files = {key: Content.of(folder / name if (folder / name).exists() else b"") for key, name in names.items()}
    return model.reread(Output([int((folder / "exit-status.txt").read_text())], files).pack(), model.responses)


@pytest.mark.parametrize(
    "case", sorted({path.name for path in (DATA / "bad-runs").iterdir()} - {"ccx-three-digit-exponents"})
)
def test_real_bad_runs_are_failures(case):
    outcome = judged(case)
    assert outcome.error and not outcome.responses


def test_the_exit_status_is_judged_before_the_output():
    assert judged("ccx-diverged", fail_if=[]).error.startswith("exit status 201")


def test_three_digit_exponents_are_read():
    assert 0 <= judged("ccx-three-digit-exponents").responses["tip"] < 1e-90


def test_dakota_parameter_files():
    standard, aprepro = (
        parameters_file({"width": 0.25, "load": -1200.0}, ["mass"], 7, form).decode().splitlines()
        for form in (False, True)
    )
    assert standard[:3] == [
        " " * 42 + "2 variables",
        " " * 22 + "2.500000000000000e-01 width",
        " " * 21 + "-1.200000000000000e+03 load",
    ]
    assert [line.split()[1] for line in standard[3:]] == [
        "functions",
        "ASV_1:mass",
        "derivative_variables",
        "DVV_1:width",
        "DVV_2:load",
        "analysis_components",
        "eval_id",
        "metadata",
    ]
    assert aprepro[0] == " " * 20 + "{ DAKOTA_VARS     =                      2 }"
    assert aprepro[-2].split()[1:4] == ["DAKOTA_EVAL_ID", "=", "7"]


def test_dakota_results_files():
    assert [v.value for v in read_results("1.5 mass\n2D1 [ 1 2 ] [[ 1 0\n 0 1 ]]", ["a", "b"]).values()] == [1.5, 20]
    for text, cause in [("FAIL", "reported"), ("1", "1 values"), ("1 2 3", "3 values")]:
        with pytest.raises(RunFailed, match=cause):
            read_results(text, ["a", "b"])


@pytest.mark.parametrize(
    "text",
    [
        "ERROR: no convergence at step 3",
        "[ERROR] 3",
        "3 errors",
        "12 iterations without convergence",
        "step 3",
        "1.#QNAN 2",
        "y not computed, code 3",
        "y could be read from line 12",
        "0 NOT_CONVERGED",
        "-1 timeout",
    ],
)
def test_a_drivers_message_is_no_response(text):
    with pytest.raises(RunFailed, match="stands where a value belongs"):
        read_results(text, ["y"])


def test_a_drivers_labels_may_be_anything_but_another_responses_name():
    for text in ["1 2nd_mode\n2 f2", "a = 1\nb = 2 MPa", "1 a 2 b", "1.0 # a\n2.0 von Mises [MPa]", "A: 1 f2 = 2.0"]:
        assert [reading.value for reading in read_results(text, ["a", "b"]).values()] == [1, 2]
    with pytest.raises(RunFailed, match="out of the order"):
        read_results("2 b\n1 a", ["a", "b"])
