"""A table is read to its true end, or the run fails."""

import re
import tracemalloc

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from layouts import LAYOUTS, NASTRAN
from rbdo_adapters import text as text_module
from rbdo_adapters.errors import RunFailed
from rbdo_adapters.reading.readers import Reader
from rbdo_adapters.text import Content
from support import DATA

REDUCERS = {"max": max, "min": min, "sum": sum, "first": lambda v: v[0], "last": lambda v: v[-1]}
NUMBERS = st.integers(-9999, 9999).map(lambda n: n / 16 + 0.0) | st.just(0.0)
NUMBERS = NUMBERS.map(lambda x: float(f"{x:.4g}"))


def read(text, **reader):
    return Reader(**reader).read(Content.of(text.encode()))


def under(text, value="c2", reduce="max", after="HEAD", **more):
    return read(text, after=after, value=value, reduce=reduce, **more)


@st.composite
def tables(draw):
    layout = LAYOUTS[draw(st.sampled_from(sorted(LAYOUTS)))]
    pairs = draw(st.lists(st.tuples(NUMBERS, NUMBERS), min_size=3, max_size=13))
    first, step = draw(st.sampled_from([2, 8, 96])), draw(st.sampled_from([1, 1, 10]))
    rows = [(first + step * i, a, b) for i, (a, b) in enumerate(pairs)]
    return layout, *layout.lines(rows), rows


@settings(max_examples=250)
@given(tables(), st.sampled_from(sorted(REDUCERS)), st.sampled_from(["\n", "\r\n"]), st.booleans())
def test_every_layout_is_read_rightly_and_without_a_doubt(table, reduce, line_end, ended):
    layout, lines, _, rows = table
    text = "".join(lines) if ended or layout.after in ("", "D I S P L A C E M E N T") else "".join(lines)[:-1]
    reading = under(text.replace("\n", line_end), layout.value, reduce, layout.after)
    assert reading.value == pytest.approx(REDUCERS[reduce]([row[2] for row in rows]), abs=1e-9) and not reading.notes


INTRUDERS = [
    " *WARNING: distorted element\n",
    "\n",
    "\f\n",
    "-------\n",
    "the step was cut back, trying again\n",
    " 3 warnings so far\n",
]
RUINS = ["NaN", "********", "1.#QNAN", "-nan(ind)", "ERROR", "1.5E+", "1,5", "N/A"]


@settings(max_examples=300)
@given(
    tables(),
    st.sampled_from(["max", "min", "sum"]),
    st.lists(st.sampled_from(INTRUDERS), min_size=1, max_size=2),
    st.data(),
)
def test_an_intruder_gives_the_right_value_or_a_refusal(table, reduce, intruders, data):
    layout, lines, places, rows = table
    place = data.draw(st.sampled_from(places[1:]))
    try:
        reading = under("".join([*lines[:place], *intruders, *lines[place:]]), layout.value, reduce, layout.after)
    except RunFailed as refusal:
        assert any(
            line.strip() in str(refusal).replace("\\t", "\t")
            for line in [*intruders, lines[place - 1], lines[place]]
            if line.strip()
        )
    else:
        # A sentence that is set off, over rows that skip some numbers, is just how another table would begin.
        could_be_heading = len(intruders) == 2 and not intruders[0].strip(" \n\f-") and intruders[1].islower()
        told = could_be_heading and any(intruders[1].strip() in note.text for note in reading.notes)
        assert told or reading.value == pytest.approx(REDUCERS[reduce]([row[2] for row in rows]), abs=1e-9)


@settings(max_examples=300)
@given(tables(), st.sampled_from(RUINS), st.data())
def test_a_ruined_value_is_refused(table, ruin, data):
    layout, lines, places, rows = table
    i = data.draw(st.integers(0, len(places) - 1))
    lines[places[i]] = re.sub(r"7\.1259\d*([eE]?[-+]\d+)?", f" {ruin}", layout.row(*rows[i][:2], 7.1259)) + "\n"
    with pytest.raises(RunFailed):
        under("".join(lines), layout.value, "max", layout.after)


@settings(max_examples=300)
@given(tables(), st.data())
def test_a_file_cut_within_a_fixed_row_never_gives_a_wrong_number(table, data):
    layout, lines, places, rows = table
    i = data.draw(st.integers(2, len(places) - 1))
    assume(any(value for _, _, value in rows[:i]))  # Nastran's 0.0 does not show its format
    row = lines[places[i]]
    kept = row[: data.draw(st.integers(len(row) - len(row.lstrip()) + 1, len(row) - 1))]
    is_fixed = layout.after not in ("", "RESULTS")
    try:
        value = under(
            "".join(lines[: places[i]]) + (kept if is_fixed else row), layout.value, "last", layout.after
        ).value
    except RunFailed as refusal:
        assert kept.strip().replace("\t", "\\t") in str(refusal)
    else:
        assert value == pytest.approx(rows[i][2])


@pytest.mark.parametrize(
    ("file", "reader", "value"),
    [
        ("two-steps.dat", {"after": "stresses", "value": "c3", "reduce": "max"}, 30),
        ("two-steps.dat", {"after": "stresses", "value": "c3", "reduce": "mean", "occurrence": "all"}, 45),
        ("shell.dat", {"after": "stresses", "value": "c3", "reduce": "max"}, 60),
        ("local-axes.dat", {"after": "displacements", "value": "c2", "reduce": "sum", "occurrence": 1}, 0.02),
        ("local-axes.dat", {"after": "forces", "value": "c2", "reduce": "sum"}, -6),
        ("local-axes.dat", {"after": "total volume"}, 1),
        ("modes.dat", {"after": "E I G E N V A L U E   O U T P U T", "value": "c4", "rows": "c1 == 2"}, 2.2864),
        ("modes.dat", {"after": "M O D A L   M A S S", "value": "c3", "reduce": "sum"}, 0.3036658),
        ("brick.frd", {"after": "-4  DISP", "value": "c3", "reduce": "sum"}, 0.08),
        ("brick.frd", {"after": "-4  STRESS", "value": "c3", "reduce": "min"}, 5.99976),
        ("ngspice.txt", {"after": "v(out)", "value": "c1", "reduce": "sum"}, 94 * 95 / 2),
        ("ngspice.txt", {"after": "Transient Analysis", "value": "c1", "reduce": "sum", "occurrence": 1}, 94 * 95 / 2),
        ("ngspice.txt", {"after": "Index", "value": "c1", "reduce": "sum", "occurrence": "first"}, 94 * 95 / 2),
    ],
)
def test_real_output(file, reader, value):
    reading = Reader(**reader).read(Content.of(DATA / "tables" / file))
    assert reading.value == pytest.approx(value, rel=1e-6) and all(note.kind == "earlier" for note in reading.notes)


SHELLS = """HEAD
  ELEMENT      FIBER         STRESSES
    ID.       DISTANCE       NORMAL-X      VON MISES
0     6   -1.250000E-01  -4.278394E+02   8.000000E+03
           1.250000E-01   0.0            1.100000E+04
0     7   -1.250000E-01  -8.871141E+02   8.060780E+03
           1.250000E-01  -8.924081E+01   1.200000E+04
"""
RODS = """HEAD
       ELEMENT       AXIAL       SAFETY       ELEMENT       AXIAL       SAFETY
            14    2.500000E+04                     15    2.400000E+04
            16    2.700000E+04
"""
MARGINS = """HEAD
     1    1.000000E+02   1.3E+00         2    1.100000E+02
     3    1.200000E+02                   4    3.000000E+02  -2.2E-01
"""
SOLIDS = "HEAD\n" + "".join(
    f"0{element:8}           0GRID CS  8 GP\n"
    f"0     CENTER  X   4.499200E+02  XY  -5.544791E+02   {mises:E}\n"
    "              Y   4.094179E+02  YZ   5.456968E-12\n"
    for element, mises in [(1, 30), (2, 900)]
)
# As CalculiX prints sets of one node: each heading stands within a few lines of the one before it.
SMALL_SETS = "".join(
    f"\n {name} and time  0.1000000E+01\n\n{node:10}  {step * value:E}\n"
    for step in (1, 2)
    for name, node, value in [
        ("displacements (vx) for set A", 7, 1),
        ("forces (fx) for set SUP1", 7, 100),
        ("forces (fx) for set SUP2", 8, 500),
    ]
)


@pytest.mark.parametrize(
    ("text", "reader", "value"),
    [
        (SHELLS, {"value": "c5"}, 12000),
        (SHELLS, {"value": "c5", "rows": "c2 == 6"}, 11000),
        (RODS, {}, 27000),
        (RODS, {"value": "c4", "reduce": "sum"}, 24000),
        (RODS, {"value": "max(c2, c4)"}, 27000),
        (SOLIDS, {"value": "c7", "occurrence": "all"}, 900),
        ("HEAD\n  1  1      10.00  2.0\n  7  1 OR  900.00  2.0\n  8  1      10.00  2.0\n", {"value": "c3"}, 900),
        ("HEAD\n v(in)  5.0\n v(out)  9.0\n", {"value": "c3"}, 9),
        ("HEAD\n name  status  s\n B1  WARNING  900.0\n B2  ok  100.0\n", {"value": "c3"}, 900),
        ("HEAD\n 1  900  WARNING\n 2  10\n", {}, 900),
        ("HEAD\n1,300.000\n2,70.000\n3,200.000\n", {"reduce": "sum"}, 570),
        ("HEAD\n2024-01-05 10:22:01\n1 1.0 2.0\n\n2024-01-05 10:22:02 done\n", {"value": "c3", "reduce": "sum"}, 2),
        ("HEAD\n1\t7.0\n2\t9.0\n\n3 warnings\n", {}, 9),
        ("HEAD\n Load case 1: dead\n  1  7.0\n\n Load case 2: wind\n  1  9.0\n", {"occurrence": "all"}, 9),
        ("HEAD\n B1  900.0  WARNING\n B2  100.0  OK\n B3  200.0  ** WARNING: high\n", {"reduce": "sum"}, 1200),
        ("HEAD\n web     5.0\n flange  6.0\n TOTAL  11.0\n", {"reduce": "sum"}, 11),
        ("HEAD\n id  s\n 1 5.0\n 2 6.0\n\f\n (CONTINUED)\n id  s  (CONT.)\n 3 9.0\n", {}, 9),
        (SMALL_SETS, {"after": "displacements (vx) for set A", "occurrence": "all"}, 2),
        (SMALL_SETS, {"after": "displacements (vx) for set A", "reduce": None}, 2),
        (SMALL_SETS, {"after": "for set SUP1", "occurrence": "all"}, 200),
        ("\n force\n\n  1.0  5.0\n\n centre of gravity\n\n  7.0  9.0\n", {"after": "force"}, 5),
        ("H E A D\n  1  5.0\n  2  6.0\n\n strains\n\n      295  9.0\n", {"after": "H E A D"}, 6),
        ("HEAD\n3\n(\n1.5\n2.5\n0.5\n)\n;\n", {"value": "c1"}, 2.5),
        ("HEAD\n2\n(\n(1 2 0)\n(0 7 0)\n)\n", {}, 7),
        ("1,2.5\n2,3.5\n", {"after": ""}, 3.5),
        ("# t u\n0.1 9\n0.2 3\n# t u\n0.1 2\n", {"after": ""}, 9),
        ("HEAD\n| id | s |\n|----|---|\n| 1 | 2.5 |\n| 2 | 1.5 |\n", {}, 2.5),
        ("HEAD\nSUBCASE 9\n top 1.0\n bottom 2.0\n\nOTHER\n 1 7.0\n", {}, 2),
        ("HEAD\n 1 5.0\n 2 6.0\n TOTAL 11.0\n 3 1.0\n TOTAL 1.0\n", {"reduce": "sum"}, 12),
        ("HEAD\n 1 5.0 N/A\n 2 6.0 N/A\n", {}, 6),
        (
            NASTRAN.format(page=1) + " 1 G 9.0\n" + NASTRAN.format(page=2).replace("CASE 1", "CASE 2") + " 2 G 1.0\n",
            {"after": "D I S P", "value": "c3"},
            1,
        ),
        # Earlier releases read all of these rightly.
        ("HEAD\n 1 5.0\n 2 6.0\nSTRAIN\n 1 9.0\n", {}, 6),
        ("HEAD\n 1 5.0\n 2 6.0\n\nother\n 9 9\n", {}, 6),
        ("HEAD\n 1 9.0\nHEAD\n 2 7.0\nHEAD\n 3 5.0\n", {"reduce": None}, 5),
        ("HEAD\nTime = 9.5\nstep 12\n(1) (22)\n 1 2.0\n", {}, 2),
        ("HEAD\n20 nodes\n 1 2.0\n", {}, 2),
        ("HEAD\n3 values\n1.5\n2.5\n7 warnings\n", {"value": "c1"}, 2.5),
        ("HEAD\n******\n 1 2.0\n******\n", {}, 2),
        ("HEAD TABLE\n id  HEAD\n 1 2.0\nHEAD TABLE\n id  HEAD\n 1 3.0\n", {"occurrence": 2}, 2),
        ("9 9\n8 8\n1 2\n", {"after": "", "occurrence": 2}, 2),
    ],
)
def test_layouts(text, reader, value):
    reading = under(text, **reader)
    assert reading.value == value and all(note.kind == "earlier" for note in reading.notes)


@pytest.mark.parametrize(
    ("text", "reader", "words"),
    [
        ("HEAD\n 1 5.0\n 2 6.0\n    11.0\n", {}, "differs in length"),
        ("HEAD\n 1 5.0 1.0\n 2 6.0\n", {}, "differs in length"),
        ("HEAD\n 1 5.0\n 2 6.0\n 3 did not converge\n", {}, "3 did not"),
        ("HEAD\n 1 5.0\n *ERROR in element 2\n 2 6.0\n", {}, "ERROR in element"),
        ("HEAD\n 1 5.0\n 2 6.0\n *WARNING: lost 3 9.0\n 4 6.0\n", {}, "a row is missing"),
        ("HEAD\n 1 1.5-32.5-3\n", {}, "1.5-32.5-3"),
        ("HEAD\n id  value\n\nOTHER\n id  u\n 1 2.0\n", {}, "before 'OTHER'"),
        ("HEAD\n\n NODE  U1\n\n ALL VALUES IN THIS TABLE ARE ZERO\n\n 1 2.0\n", {}, "ARE ZERO"),
        ("HEAD\n top 10.0\n bottom 12.0\nOTHER\n 1 0.1\n", {}, "may be a row"),
        ("HEAD\n 1 G 5.0\n", {}, "not a finite number, in '1 G 5.0'"),
        (RODS, {"value": "c2 + c4", "reduce": "sum"}, "not a finite number, in '16"),
        (MARGINS, {"value": "max(c2, c5)"}, "other fields blank"),
        ("HEAD\n  10  100.00\n  20 YIELDED\n  50  110.00\n", {}, "20 YIELDED"),
        ("HEAD\n  10  >999.9\n  20  100.00\n  50  110.00\n", {}, ">999.9"),
        ("HEAD\n  100.00  200.00\n****************\n", {}, "not a finite"),
        ("HEAD\n****************\n  100.00  200.00\n", {}, "cannot read the row"),
        ("HEAD\n1 7.0\n2 6.0\n* 3 30.0\n", {}, "3 30.0"),
        ("HEAD\n0  10.0\n1  20.0\n..  ...\n98  30.0\n", {}, "some of its rows"),
        ("HEAD\n    1  100.00\n*   2  900.00\n", {}, "2  900.00"),
        ("HEAD\n>>  1  900.00\n    2  100.00\n", {}, "1  900.00"),
        ("HEAD\n**  1  900.00  1.5\n    2  100.00  1.5\n    3  100.00  1.5\n", {}, "differs in length"),
        ("HEAD\n web        100.00\n flange     100.00\n top chord  900.00\n", {}, "top chord"),
        ("HEAD\n 1 5.0\n 2 6.0\n\n *** WARNING ***\n Element 3 is distorted.\n\n 3 9.0\n", {}, "is distorted"),
        ("HEAD\n 1.5000\n*******\n", {"value": "c1"}, "not a finite"),
        ("HEAD\n 1 5.0\nHEAD\n", {"occurrence": "all"}, "no numeric rows"),
        ("HEAD\n 1 5.0\nHEAD\n 1 5.0 6.0\n", {"occurrence": "all"}, "3 columns"),
        ("HEAD\n 1 5.0\n 2 ERROR\n\f\nHEAD\n 3 1.0\n", {}, "2 ERROR"),
    ],
)
def test_refusals_show_the_line(text, reader, words):
    with pytest.raises(RunFailed, match=words):
        under(text, **reader)


LARGEST = {"after": "HEAD", "value": "c2", "reduce": "max"}
NO_CONTACT_YET = "HEAD at time 1\n\n\nforces at time 1\n\n 1 9.0\n\nHEAD at time 2\n\n 1 6.0\n"
DOUBTS = [
    ("\n *** USER WARNING MESSAGE 4698\n     STATISTICS OF MATRIX KLL.\n\n  3  9.0\n", 9),
    ("\n--> FOAM Warning :\n    From function f()\n    in file x.C at line 45\n\n  3  9.0\n", 9),
    ("\n GROUP WEB\n  3  9.0\n", 6),
    ("\f\n FRAME V2.1   JOB BRIDGE\n id  s\n 30  9.0\n", 6),
    ("# 3  9.0\n", 6),
]


@pytest.mark.parametrize(
    ("text", "reader", "value", "kind", "rival"),
    [
        ("HEAD\n 1 9.0\nHEAD\n 1 5.0\n", {"after": "HEAD", "value": "c2"}, 5, "earlier", 9),
        ("HEAD\n 1 NaN\nHEAD\n 1 5.0\n", {"after": "HEAD", "value": "c2"}, 5, "earlier", None),
        ("HEAD\nstep 1\n 1 5.0\nstep 2\n 1 9.0\n", {"after": "HEAD", "value": "c2"}, 5, "sequel", 9),
        ("HEAD\n1.5\n\n4.0\n", {"after": "HEAD"}, 1.5, "doubt", None),
        ("HEAD\n 1 5.0\n*WARNING: x\n 2 6.0\n", {"after": "HEAD", "value": "c2", "reduce": "max"}, 6, "doubt", None),
        *[(f"HEAD\n id  s\n  1  5.0\n  2  6.0\n{rest}", LARGEST, value, "doubt", None) for rest, value in DOUBTS],
        ("HEAD\n web     5.0\n flange  6.0\n max     9.0\n", LARGEST, 6, "doubt", None),
        ("HEAD\ndead 5.0\nlive 6.0\nwind gust 9.0\n", LARGEST, 6, "doubt", None),
        ("HEAD\ndead    6.0\nlive    6.0\ntotal  12.0\n", LARGEST, 6, "doubt", None),
        ("HEAD\n Flange\n   1  5.0\n   2  6.0\n\n Web\n  11  9.0\n", LARGEST, 6, "doubt", None),
        ("HEAD\n 0.1 1.0\n 0.2 2.0\n 0.3 6.0\nCONTACT\n 0.3 9.0\n", LARGEST, 6, "doubt", None),
        (NO_CONTACT_YET, LARGEST | {"occurrence": "all"}, 6, "doubt", None),
        ("s = 9\ns = 5\n", {"regex": r"s = (\S+)"}, 5, "earlier", 9),
        ("t,s\n1,9\n2,5\n", {"column": "s"}, 5, "earlier", 9),
        ('{"s": 9}\n{"s": 5}\n', {"json": "s"}, 5, "earlier", 9),
    ],
)
def test_what_is_passed_over_is_noted(text, reader, value, kind, rival):
    reading = read(text, **reader)
    assert reading.value == value and [(note.kind, note.rival) for note in reading.notes] == [(kind, rival)]
    if rival:
        assert read(text, **reader | {"occurrence": "all", "reduce": "max"}).value == rival


@pytest.mark.parametrize(
    ("text", "reduce", "value"),
    [
        ("t,s\n-,MPa\n1,10.5\n2,12.5\n", "min", 10.5),
        ("t,s\n1,10.5\nt,s\n2,2.5\n# done\n", "sum", 13),
        ("t,s\n1,5\n2,6\nTotal,11\n", "sum", 11),
        ("case,s\nmin,5\nmax,6\n", "max", 6),
        ("rpm,s\n1000,5\n2000,6\nmax,9\n", "max", 9),
        ("k,s,kind\nA,5,max\nB,5,max\n", "sum", 10),
        ("k,s\n-,MPa\nA,5\n", "sum", 5),
        ("k,s\nA,\nB,5\n", "max", "not a number"),
        ("k,s\nA,YIELDED\nB,5\n", "max", "not a number"),
        ("s,t\n5,1\n#DIV/0!,2\n", "max", "not a number"),
        ("bolt,s\nA,5\n#2,9\nC,6\n", "max", 9),
        ("case,s\nDead,5\nTotal load,9\nWind,6\n", "sum", 20),
        ("case,s\nDead,5\nLive,6\nTotal,11\n", "sum", 11),
        ("case,s\nDead,5\nLive,6\nTotal,11\n", "max", 11),
        ("x,s,note\n-2.0,5,\n-1.0,9,max\n", "max", 9),
        ("case,s,kind\nwinter,5,min\nsummer,9,max\n", "sum", 14),
        ("t,s\n1,  49.90000\n2,  49.95000\n3,  50.00000", None, 50),
        ("t,s\n1,49.9\n2,49.8\n3,50", None, 50),
        ("t,s\n1,  49.90000\n2,  49.95000\n3,  25.5", None, "cut short"),
        ("t,s\n1,1.25e+01\n2,1.35e+01\n3,1.45e+0", "max", "cut short"),
        ("t,s,u\n1,10.5,1\n2,1", None, "cut short"),
        ("t,s\n1,5\n\nmode,f\n1,70\n", None, "another table"),
        ("t,s\n1,5\nERROR: diverged\n", None, "does not fit"),
        ("t,s\nERROR,ERROR\n1,5\n", "max", "not a number"),
    ],
)
def test_delimited_tables(text, reduce, value):
    if isinstance(value, str):
        with pytest.raises(RunFailed, match=value):
            read(text, column="s", reduce=reduce)
    else:
        assert read(text, column="s", reduce=reduce).value == value


@pytest.mark.parametrize("printed", ["NaN", "-nan", "Infinity", "*******"])
@pytest.mark.parametrize("regex", [r"smax = ([-+.\dE]+)", r"(?:smax|peak)\s*=\s*(?P<s>\d+(\.\d+)?)$"])
def test_a_regex_of_digits_does_not_pass_over_nan(regex, printed):
    with pytest.raises(RunFailed, match=r"not a (finite )?number"):
        read(f"smax = 90.0\nsmax = {printed}\n", regex=regex)
    assert read("smax = 90.0\nsmax = information\n", regex=regex).value == 90


@pytest.mark.parametrize(
    ("text", "regex", "value"),
    [
        ("Mach_inf = 0.8\n", r"Mach.*?([\d.]+)", 0.8),
        ("stress 1.5\n*** stress (final) *** 300.5\n", r"stress.*?(\d+\.\d+)", 300.5),
        ("stress 1.5\n*** stress ***\n", r"stress (\d+\.\d+)", 1.5),
        ("*** stress = 70\n*** stress = ********\n", r"stress = (\S+)", None),
        ("S11 = 70\nS11 = NaN\n", r"S11 = ([-\d.]+)", None),
    ],
)
def test_only_what_stands_for_the_value_is_nan(text, regex, value):
    if value is None:
        with pytest.raises(RunFailed, match="not a finite number"):
            read(text, regex=regex)
    else:
        assert read(text, regex=regex).value == value


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("chunk", [16, 23, 64])
def test_chunks_change_nothing(encoding, chunk, monkeypatch):
    monkeypatch.setattr(text_module, "CHUNK_BYTES", chunk * 2)
    content = Content.of(("Träger\r\n" + "".join(f"{i} {i}.5\r\n" for i in range(60))).encode(encoding))
    readers = [{"after": "Träger", "value": "c2"}, {"regex": r"^\d+ (\S+)$"}, {"regex": r"\n\d+ (\S+)"}]
    assert [Reader(**reader, reduce="sum").read(content).value for reader in readers] == [1800] * 3


@pytest.mark.parametrize(
    ("reader", "fewest"),
    [({"after": "id", "value": "c2"}, 3_000), ({"column": "s"}, 20_000), ({"regex": r"^\d+;(\S+);"}, 20_000)],
    ids=["after", "column", "regex"],
)
def test_memory_does_not_grow_with_the_file(reader, fewest, tmp_path, monkeypatch):
    monkeypatch.setattr(text_module, "CHUNK_BYTES", 1 << 13)
    monkeypatch.setattr("rbdo_adapters.reading.columns.BATCH_NUMBERS", 1 << 11)
    peaks = []
    for rows in (fewest, 3 * fewest):
        (tmp_path / "table").write_text("id;s;t\n" + "".join(f"{i};{i}.5;{i:60}\n" for i in range(rows)))
        tracemalloc.start()
        assert Reader(**reader, reduce="max").read(Content.of(tmp_path / "table")).value == rows - 0.5
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
