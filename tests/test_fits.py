"""Random variables that are given by tests."""

from pathlib import Path

import numpy as np
import pytest
from rbdo_adapters.errors import SetupError
from rbdo_adapters.reading.specimens import read_specimens
from scipy import stats
from support import assessed

import rbdo_sim
from rbdo_sim.probability.fitting import fit
from rbdo_sim.study.slips import slips

TESTS = [412.5, 398.0, 431.2, 405.9, 388.4, 420.1, 415.7, 394.3, 409.8, 426.6, 401.2, 417.0]
FOUR = (412.5, 398.0, 431.2, 405.9)


@pytest.mark.parametrize(
    ("text", "column", "noted"),
    [
        ("id,fy\n1,412.5\n2,398\n3,431.2\n4,405.9\n", "fy", 0),
        ("Tests, batch 3\n\nid;fy [MPa];fu\n1;412,5;500\n2;398;510\n3;431,2;520\n4;405,9;505\n;;530\n", "fy", 0),
        ("fy\n\nid\tfy\n-\tMPa\nA\t412.5\nB\t398\nC\t431.2\nD\t405.9\n", None, 0),
        ("Tests, batch 3\nfy\n412,5\n398\n431,2\n405,9\n", "fy", 0),
        ("fy, MPa\n412,5\n398,0\n431,2\n405,9\n", "fy", 0),
        ('id,FY\n1,"412,5"\n2,398\n3,"431,2"\n4,"405,9"', "fy", 0),
        ("412.5\n398\n431.2\n405.9\n", None, 0),
        ("412,5\n398,0\n431,2\n405,9\n", None, 0),
        ("# strengths\nname,yield\nA,412.5\nB,398\nC,431.2\nD,405.9\n", None, 0),
        ("id,fy\n#1,412.5\n#2,398\n#3,431.2\n#4,405.9\n", "fy", 0),
        ("id,fy\n1,412.5\n2,398\n3,n/a\n4,431.2\n5,405.9\nMean,411.9\nStd. dev.,14.2\n5% fractile,380\n", "fy", 4),
        ("fy\n412.5\n398\n431.2\n405.9\n\n411.9\n14.2\n", "fy", 1),
        ("no,fy\nSpec min,355\n1,412.5\n2,398\n3,431.2\n4,405.9\n25%,400\nMean + 1 SD,424\nUSL,450\n", "fy", 4),
        ("no,fy\n1,412.5\n2,398\n3,431.2\n4,405.9\n,411.9\n", "fy", 1),
        ("no,fy\n1,412.5\n2,398\n3,431.2\nretest,405.9\n", "fy", 1),
        ("Nr;fy\n;MPa\n1;412,5\n2;398,0\n3;431,2\n4;405,9\n\nSerie;fy\nn = 4;MPa\nx;411,9\n", "fy", 1),
        ("Material,S355\nfy,355\nDate,2024\n\nno,fy\n1,412.5\n2,398\n3,431.2\n4,405.9\n", None, 0),
        ("id,fy\nSpec 1,412.5\nSpec 2,398\nSpec 3,431.2\nSpec 4,405.9\n", "fy", 0),
        ("by,fy\nMax,412.5\nEva,398\nMax,431.2\nMax,405.9\n", "fy", 0),
    ],
)
def test_files_as_people_save_them(text, column, noted):
    for data in (text.encode(), text.replace("\n", "\r\n").encode("utf-16")):
        found = read_specimens(data, column, "fy")
        assert found.values == FOUR and len(found.notes) == noted


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("id,fy\n1,412.5\n2,398\n3,broke early\n4,405.9\n", "fy", "line 4: fy is 'broke early'"),
        ("id,fy\n1,broke early\n2,398\n3,400\n4,405.9\n", "fy", "line 2: fy is 'broke early'"),
        ("id,fy\n1,412.5\n2,>500\n", "fy", "line 3"),
        ("id,fy\n1,412,5\n2,398,0\n", "fy", "more numbers than there are headings"),
        ("id;fy\n1;1.412\n2;1.398\n", "fy", "ambiguous"),
        ("id,fy_k\n1,412.5\n", "fyk", "Did you mean 'fy_k'"),
        ("id,a,b\n1,412.5,3\n", None, "say which column"),
        ("Test,Peak load\n1,412 kN\n2,398 kN\n3,431 kN\n", None, "column = 'Peak load'"),
        ("Test,Result\n1,held\n2,held\n3,broke\n", None, "say which column"),
        ("fy,fy\n1,2\n", "fy", "2 columns"),
        ("id,fy\n", "fy", "no numbers"),
        ("", None, "no numbers"),
    ],
)
def test_what_cannot_be_read_surely_is_refused(text, column, words):
    with pytest.raises(SetupError, match=words):
        read_specimens(text.encode(), column, "fy")


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_the_next_test_falls_below_a_fractile_as_often_as_it_says(family):
    rng, scale = np.random.default_rng(0), np.exp if family == "lognormal" else np.asarray
    fractiles = [fit(tuple(scale(rng.normal(size=5))), family, None).marginal.fractile(-1.2816) for _ in range(150)]
    scores = np.log(fractiles) if family == "lognormal" else fractiles
    assert stats.norm.cdf(scores).mean() == pytest.approx(0.1, abs=0.02)  # the plain fit gives 0.153


@pytest.mark.parametrize(
    ("family", "frozen"),
    [
        ("weibull", stats.weibull_min(12, scale=3e-7)),
        ("gumbel", stats.gumbel_r(-5e9, 1e8)),
        ("lognormal", stats.lognorm(0.6, scale=40)),
        ("gamma", stats.gamma(1.5, scale=40)),
    ],
)
def test_many_tests_show_their_family_in_any_units(family, frozen):
    found = fit(tuple(frozen.rvs(2000, random_state=1)), None, None).marginal
    assert found.family == family
    assert [found.mean, found.std] == pytest.approx([frozen.mean(), frozen.std()], rel=0.06)


def test_elements_share_what_their_tests_leave_unknown():
    """Their mean is then a t too, which independent elements would make far too narrow."""
    random = {"fy": {"size": 6, "dist": "normal", "data": TESTS}}
    exact = stats.t.cdf((392 - np.mean(TESTS)) / np.std(TESTS, ddof=1) / np.sqrt(1 / 6 + 1 / 12), 11)
    for cost in ("cheap", "expensive"):
        study = assessed("", 0.03, random=random, model={"formulas": {"g": "mean(fy) - 392"}, "cost": cost})
        check = rbdo_sim.verify(study, precision=0.2).checks["c"]
        assert check.low < exact < check.high < 0.03


def warnings_of(**random):
    return " ".join(slips(assessed(" + ".join(random), random=random)._define()))


def test_a_fit_says_what_it_leaves_in_doubt():
    assert not warnings_of(fy={"dist": "lognormal", "data": np.array(TESTS)})
    assert "leaves out the uncertainty of having only 12 tests" in warnings_of(fy={"dist": "weibull", "data": TESTS})
    assert "the test of 4125 lies far" in warnings_of(fy={"dist": "normal", "data": [4125, *TESTS]})
    assert "fits its tests poorly" in warnings_of(fy={"dist": "normal", "data": [*TESTS, *np.add(TESTS, 300)]})
    assert "do not rule out others" in warnings_of(q=[3.1, 4.0, 5.2, 4.4, 7.9, 2.7, 5.5, 3.6])
    Path("t.csv").write_text("fy,fu\n" + "".join(f"{x},{1.3 * x + i % 3}\n" for i, x in enumerate(TESTS)))
    assert "have a correlation of 1.00" in warnings_of(fy={"data": "t.csv"}, fu={"data": Path("t.csv")})


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"data": [1, 2]}, "at least 3 tests"),
        ({"data": [2, 2, 2]}, "no scatter"),
        ({"data": [1, 2, np.nan]}, "finite"),
        ({"data": [1, 2, -3], "dist": "lognormal"}, "one test gave -3"),
        ({"data": TESTS, "std": 3}, "takes no std"),
        ({"data": TESTS, "high": 420}, "outside low and high"),
        ({"data": TESTS, "dist": "rice"}, "can be fitted by"),
        ({"data": "absent.csv"}, "cannot read"),
        ({"column": "fy"}, "goes with a file"),
    ],
)
def test_a_fit_that_cannot_be_made_is_named(given, words):
    with pytest.raises(rbdo_sim.StudyError, match=f"random.a.*{words}"):
        warnings_of(a=given)


def test_other_tests_in_the_same_file_are_another_study():
    fingerprints = set()
    for values in (TESTS, TESTS[1:]):
        Path("t.csv").write_text("\n".join(map(str, values)))
        fingerprints.add(rbdo_sim.check(assessed("a", random={"a": {"data": "t.csv"}})).provenance["study_fingerprint"])
    assert len(fingerprints) == 2
