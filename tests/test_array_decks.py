"""Arrays on their way into a deck, and out of a solver's output."""

import pytest
from rbdo_adapters.decks.templates import Template
from rbdo_adapters.errors import RunFailed, SetupError
from rbdo_adapters.models.dakota import parameters_file
from rbdo_adapters.reading.documents import read_named
from rbdo_adapters.reading.readers import Reader
from rbdo_adapters.text import Content
from support import edit, scripted

import rbdo_sim

VALUES = {"A": [1.5, 2.0], "n": (3, 4), "x": 2.0}


@pytest.mark.parametrize(
    ("form", "deck"),
    [
        ("{{ A[0] * x }} {{ n[-1] + 1 }} {{ sum(A * n) }}", "3.0 5 12.5"),
        ("{% for a in A %}{{ a^2 }},{{ n[loop.index0] }};{% endfor %}", "2.25,3;4.0,4;"),
        ('{{ "%.2f" % max(A) }} {{ A | length }} {{ field(A[1], 4) }}', "2.00 2  2.0"),
        ("{% set xs = [1, 2] %}{{ xs[1] * x }}", "4.0"),
    ],
)
def test_placeholders(form, deck):
    assert Template(form.encode(), "deck").render(VALUES).decode() == deck


@pytest.mark.parametrize(
    "form",
    ["{{ A }}", "{{ A * x }}", "{{ A[2] }}", "{{ x[0] }}", "{% for a in 2 * A %}{% endfor %}", "{{ A[A|length] }}"],
)
def test_an_array_is_never_printed_or_repeated_by_mistake(form):
    with pytest.raises(SetupError, match="cannot fill in deck"):
        Template(form.encode(), "deck").render(VALUES)


def read(text, **keys):
    return Reader(reduce="each", **keys).read(Content.of(text.encode()))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("s\n1 3.0\n2 -1.0\ns\n1 2.0\n", {"after": "s", "value": "c2", "occurrence": "all"}),
        ("s\n1 3.0\n2 9.0\n1 -1.0\n1 2.0\n", {"after": "s", "value": "c2", "rows": "c1 == 1"}),
        ("s = 3\ns = -1\ns = 2\n", {"regex": r"s = (\S+)"}),
        ('{"a": {"s": [3, -1, 2]}}', {"json": "a.s"}),
        ("i;s\n1;3\n2;-1\n3;2\n", {"column": "s"}),
    ],
)
def test_every_reader_gives_each_value_in_order(text, keys):
    assert read(text, **keys).response == [3, -1, 2]


@pytest.mark.parametrize("bad", ["NaN", "-inf", "-7"])
def test_one_bad_element_fails_the_reading(bad):
    with pytest.raises(RunFailed):
        read(f"s = 3\ns = {bad}\ns = 2\n", regex=r"s = (\S+)", range=(0, 5) if bad == "-7" else None)


def test_too_many_values_are_not_cut_short():
    with pytest.raises(RunFailed, match="2,001 values remain"):
        read("s = 1\n" * 2001, regex=r"s = (\S+)")


def test_a_list_in_json_is_an_array_without_a_reader():
    assert read_named(Content.of(b'{"s": [1, 2], "t": 3}'))["s"].response == [1, 2]


@pytest.mark.parametrize(("earlier", "warned"), [("9 0.5", True), ("9 7", False)])
def test_an_earlier_block_that_is_more_severe_in_one_element_is_warned_of(earlier, warned):
    reader = {"g": {"after": "table", "value": "c1", "reduce": "each"}}
    path = scripted(f"printf 'table\\n%s\\n%s\\n' {earlier} 2 1", responses=reader)
    assert any("more severe" in warning for warning in rbdo_sim.check(path).warnings) == warned


def test_a_dakota_driver_gets_elements_whole_numbers_and_text():
    path = scripted(
        'cp "$1" "$HERE/seen"; echo 1 > "$2"', dakota_driver="./solve.sh", inputs=["a", "n", "t"], responses=["g"]
    )
    edit(path, '"a" = { ', '"a" = { size = 2, ')
    edit(path, '"a + b"', '"b"')
    (path.parent / "deck.tmpl").write_text("")
    path.write_text(path.read_text() + 'constants = { n = { integer = 8 }, t = { text = "tt" } }\n')
    assert rbdo_sim.check(path).status == "checked"
    lines = [line.split() for line in (path.parent / "seen").read_text().splitlines()[:5]]
    assert [tag for _, tag in lines] == ["variables", "a_0", "a_1", "n", "t"] and lines[3:] == [["8", "n"], ["tt", "t"]]
    with pytest.raises(SetupError, match="one word"):
        parameters_file({"t": "a\n1 b"}, ["g"], 1, False)
