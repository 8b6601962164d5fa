"""Study files: mistakes are named before any run, and the way a file was saved does not matter."""

import re
from pathlib import Path

import pytest
from studies import tables
from support import NORMAL, ROOT, assessed, cli

import rbdo_sim

TEXT = (ROOT / "examples/studies/cantilever-1.toml").read_text()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("std = 100", "stdev = 100", "random.Px: there is no key 'stdev'. Did you mean 'std'"),
        ("Px / w + ", "px / w + ", "model.formulas.margin: 'px' is not defined. Did you mean 'Px'"),
        ("std = 2000", "std = -2000", "random.S.std"),
        ("std = 2000", 'std = "2,000"', "ambiguous"),
        ("std = 2000", "std = nan", "random.S.std"),
        ("std = 2000", "std = true", "not true or false"),
        ("std = 2000", "std = 2000, cov = 0.1", "not both"),
        ("[0.1, 4.0]", "[4.0, 0.1]", "design.w: bounds"),
        ("start = 2.0", "start = 9.0", "outside the bounds"),
        ("start = 2.0", "start = .5", "digit on both sides"),
        ('"normal"', '"gaussain"', "gaussain"),
        ('"normal", mean = 500', '"lognormal", mean = -5', "above 0"),
        ('"w * t"', '"__import__(1)"', "__import__"),
        ("margin >= 0", "margin", "one inequality"),
        ("tip <= 2.5", "tipp <= 2.5", "Did you mean 'tip'"),
        ("beta = 3", "beta = 3, pf = 0.1", "only one"),
        (", beta = 3", "", "give a target"),
        ("L = 100", "L = 100\nw = 1", "used in design too"),
        ("[limit_states]", "[limitstates]", "Did you mean 'limit_states'"),
        ("[objective]", '[options]\nmethod = "sorra"\n[objective]', "Did you mean 'sora'"),
        ("[objective]", '[[correlation]]\nbetween = ["Px", "w"]\nrho = 0.5\n[objective]', "scatters"),
        ("[objective]", '[[correlation]]\nbetween = ["Px", "Py", "S"]\nrho = -0.9\n[objective]', "contradict"),
        (
            "[objective]",
            "[epistemic]\nz = { intervals = [[0, 1], [1, 2]], masses = [0.5, 0.4] }\n[objective]",
            "sum to one",
        ),
        ("[objective]", '[systems.s]\nfails = "yielding or sag"\npf = 0.1\n[objective]', "'sag' is not a limit state"),
    ],
)
def test_mistakes_are_named(old, new, words):
    assert old in TEXT
    Path("beam.toml").write_text(TEXT.replace(old, new, 1))
    done = cli("run", "beam.toml")
    assert done.exit_code == 2 and "beam.toml" in done.stderr and words in done.stderr
    assert not Path("rbdo-cache.db").exists()


@pytest.mark.parametrize(
    "flags",
    [
        ["--precision", "2"],
        ["--jobs", "0"],
        ["--start", "q=1"],
        ["--start", "w=2,5"],
        ["--seed", "-1"],
        ["--method", "srbdo"],
        ["--out", "beam.toml/x"],
    ],
)
def test_wrong_options_are_named(flags):
    Path("beam.toml").write_text(TEXT)
    done = cli("run", "beam.toml", *flags)
    assert done.exit_code == 2 and flags[0][2:] in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_files_as_people_save_them(encoding):
    clean = TEXT.replace('"normal"', '"lognormal"')
    messy = (
        clean.replace("lognormal", "Log-Normal")
        .replace("**", "^")
        .replace("[design]", "[Design] # é")
        .replace("mean", "Mean")
    )
    Path("clean.toml").write_text(clean)
    Path("messy.toml").write_bytes(
        re.sub(r"std = (\d+) ", r'STD = "\1" ', messy).replace("\n", "\r\n").encode(encoding)
    )
    assert rbdo_sim.analyze("messy.toml").checks == rbdo_sim.analyze("clean.toml").checks


def test_limits_are_refused():
    with pytest.raises(rbdo_sim.StudyError, match="1,000 variables"):
        assessed("v0", random={f"v{i}": NORMAL for i in range(1001)})
    halves = {"intervals": [[0, 1], [1, 2]], "masses": [0.5, 0.5]}
    with pytest.raises(rbdo_sim.StudyError, match="2,048 joint focal elements"):
        assessed("+".join(f"z{i}" for i in range(11)), epistemic={f"z{i}": halves for i in range(11)})
    Path("big.toml").write_text("#" * 3_000_000)
    with pytest.raises(rbdo_sim.StudyError, match="over 2 MB"):
        rbdo_sim.load("big.toml")


def test_options_in_the_study_are_defaults_with_paths_from_its_folder():
    Path("sub").mkdir()
    given = tables("uniform") | {"options": {"method": "HRA", "no-correct": True, "cache": "here.db", "precision": 0.5}}
    study = rbdo_sim.Study(**given, folder="sub")
    assert rbdo_sim.run(study).method == "hra" and Path("sub/here.db").exists()
    result = rbdo_sim.run(study, method="pma")
    assert result.method == "pma" and not result.provenance["options"]["correct"]
