"""Tables of named rows, as spreadsheets save them."""

import pytest
from rbdo_adapters.errors import SetupError
from rbdo_adapters.reading.cells import column_name
from rbdo_adapters.reading.sheets import read_sheet

PLAIN = "name;A;W\nS100;1030;34.2\nS120;1320;53\n"


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode(),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(";", "\t").encode("utf-16"),
        PLAIN.replace(";", ",").rstrip().encode(),
        PLAIN.replace(".", ",").encode(),
        ("sep=|\n" + PLAIN.replace(";", "|")).encode(),
        b'"name","A","W"\n"S100","1.030","34,2"\n"S120","1.320","53"\n',
        b'name,A,W\nS100,"1,030",34.2\nS120,"1,320",53\n',
        b"name;A [mm\xb2];W (cm\xb3)\nS100;1\xa0030;34,2\nS120;1'320;5,3E1\n",
        b"Sections, 2024;;;\nissue;3;;\n;;;\nname;A;W;\n;mm2;cm3;\nS100;1030;34,2;\n;;;\nS120;1320;53;\n;;;\n",
        b";name ; A ; W\n; S100 ; 1030 ; 34.2\n;name;A;W\n;S120;1320;53\n",
    ],
)
def test_every_form_reads_the_same(data):
    sheet = read_sheet(data)
    assert (sheet.labels, sheet.numbers) == (("S100", "S120"), {"A": (1030, 1320), "W": (34.2, 53)})
    assert not (sheet.texts or sheet.faults or sheet.notes)


def test_texts_keep_their_signs_and_lose_their_line_breaks():
    sheet = read_sheet('size;A;note\n10;1;"5 \u20ac;\nnew"\n#4;2;\n'.encode("cp1252"))
    assert (sheet.key, sheet.labels, sheet.texts) == ("size", ("10", "#4"), {"note": ("5 \u20ac; new", "")})


def test_remarks_and_totals_are_left_out_with_a_note():
    sheet = read_sheet(f"{PLAIN}Total;2350;87.2\nMax;9000;1\nFrom the maker's list\n".encode())
    assert sheet.labels == ("S100", "S120", "Max") and [note[:6] for note in sheet.notes] == ["line 4", "line 6"]


def test_headings_become_names():
    assert [*map(column_name, ["W el,y [cm3]", "mass / kg", "t in mm", "2a"])] == ["W_el_y", "mass", "t", "c2a"]
    assert [*read_sheet(b"n;A [mm2];A [in2]\na;645;1\n").numbers] == ["A_mm2", "A_in2"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("n;A\na;1.030\nb;2.040\n", "line 2: A of 'a' is '1.030', which is ambiguous"),
        ("n\tA\na\t1,030\n", "ambiguous"),
        ("n;A\na;1,5\nb;2.5\nc;1,030\n", "line 4"),
        ("n;A;W\na;1;2\nb;;3\n", "line 3: A of 'b' is empty"),
        ("n;A\na;1\nb;2.5-3\n", "'2.5-3', which is no number"),
        ("n;A\na;1\nb;1e999\n", "no number"),
    ],
)
def test_a_doubtful_cell_spoils_its_column(text, words):
    sheet = read_sheet(text.encode())
    assert words in sheet.faults["A"] and "A" not in sheet.numbers


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "a line of headings"),
        (b"a;1\nb;2\n", "a line of headings"),
        (b"n;A\na;1\na;2\n", "lines 2 and 3 are both named 'a'"),
        (b"n;A\na;1\n;2\n", "line 3 has no name"),
        (b"n;A;A\na;1;2\n", "two columns are named A"),
        (b"n,A\na,1,5\n", "'5' stands under no heading"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
    ],
)
def test_a_broken_table_is_refused(data, words):
    with pytest.raises(SetupError, match=words):
        read_sheet(data)
