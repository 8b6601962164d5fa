"""A placeholder means what the same text means in a study, and the rest of a deck is left alone."""

import math
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rbdo_adapters.decks.formats import field
from rbdo_adapters.decks.templates import Template
from rbdo_adapters.errors import RunFailed, SetupError
from rbdo_adapters.expressions import Expression

LEAVES = st.sampled_from(["x", "y", "n", "2", "3", "0", "2.5", ".5", "4.", "1e-2", "pi"])


def expressions(*more):
    return st.recursive(
        LEAVES,
        lambda inner: st.one_of(
            st.builds("{}{}{}".format, inner, st.sampled_from(["+", " - ", "*", " / ", "^", "**", " % "]), inner),
            st.builds("{}{}".format, st.sampled_from(["-", "+", "\u2212"]), inner),
            st.builds("{}({})".format, st.sampled_from(["", "abs", "SQRT", "floor", "exp"]), inner),
            st.builds("{}({}, {})".format, st.sampled_from(["min", "Max", "pow"]), inner, inner),
            *(st.builds(form.format, inner, inner) for form in more),
        ),
        max_leaves=7,
    )


POINTS = st.fixed_dictionaries({"x": st.floats(-3, 3), "y": st.floats(-3, 3), "n": st.integers(-3, 3)})


def filled(text, cautions=None, **values):
    values = values or {"x": 3.0}
    return Template(text.encode(), "deck", values).render(values, cautions).decode()


def agrees(deck, text, point):
    right = float(Expression(text)(point))
    if math.isfinite(right):
        assert float(filled(deck, **point)) == pytest.approx(right, rel=1e-11)
    else:
        with pytest.raises(RunFailed):
            filled(deck, **point)


@settings(max_examples=400)
@given(expressions("({} < {})", "({} AND {})", "({} or not {})", "where({} >= 1, {}, 7)"), POINTS)
def test_a_template_and_a_study_agree(text, point):
    agrees("{{" + text + "}}", text, point)


@settings(max_examples=400)
@given(expressions(), POINTS, st.sampled_from(['{{ "%.15e" % (@) }}', "{% set v = @ %}{{ v }}", "{{ (@) | float }}"]))
def test_they_agree_inside_formats_statements_and_filters(text, point, deck):
    agrees(deck.replace("@", text), text, point)


@pytest.mark.parametrize(
    ("deck", "text"),
    [
        ("{{-x}} {{ -x^2 }} {{ 2^x^2 }} {{ 2^-1 * 4 }} {{-(x + 1)}}", "-3.0 -9.0 512.0 2.0 -4.0"),
        ("a {{- x }} {{ x -}} b {{-'%d' % x}}", "a3.0 3.0b3"),
        ("{% for i in range(1, 3) %}{{ 2*i + 1 }},{{ i / 2 }},{{ i^2 }};{% endfor %}", "3,0.5,1;5,1.0,4;"),
        ("{% for i in range(2) -%}\n {{ loop.index }}{{ ',' if not loop.last else '' }}{%- endfor %}", "1,2"),
        ("{% if -x^2 < 0 and x > 1 %}yes{% else %}no{% endif %}", "yes"),
        ("{{ -x | abs }} {{ (x / 7) | round(2) }} {{ x | int }} {{ x // 2 }} {{ int(x)^2 }}", "3.0 0.43 3 1.0 9"),
        ("{% for s in ['a', 'b'] %}{{ s }}{{ s + s }}{{ s * 2 }}{% endfor %}", "aaaaabbbbb"),
        ("{% set f = '%.2f' %}{{ f % x }} {{ '%.1f' | format(x) }} {{ '{:^5}'.format(x) }}", "3.00 3.0  3.0 "),
        ("{% macro max(a) %}<{{ a }}>{% endmacro %}{{ max(x) }}", "<3.0>"),
        ("{% set p = [[1, 2]] %}{{ p.0.1 }} {{ {'a': {'b': 4}}['a']['b'] }} {{ true }}", "2 4 True"),
        ("{{ (x > 1) * 5 }} {{ x > 1 }} {{ x > 1 and 'a' or 'b' }} {{ 'a^2 }}' }}", "5 1 a a^2 }}"),
        ("{% raw %}{{a^2, {%.3f} }}\r\n{{-x}}{% endraw %} {{ x }}", "{{a^2, {%.3f} }}\r\n{{-x}} 3.0"),
        ("Point(1) = {{{ x }}, 0, {{ -x }}};", "Point(1) = {3.0, 0, -3.0};"),
        ("{{ " + "+".join(["x"] * 500) + " }}", "1500.0"),
        ("{{ field(-x / 7, 8) }}{{ field(x * 1e-9, 8, 'nastran') }}{{ field(12, 4) }}", "-.428571    3.-9  12"),
    ],
)
def test_what_decks_come_to(deck, text):
    cautions = []
    assert filled(deck, cautions) == text and not cautions


@pytest.mark.parametrize("name", ["range", "max", "field", "lambda", "in", "true", "self", "loop"])
def test_any_name_of_a_study_may_stand_in_a_deck(name):
    deck = "{{ @ * max(@, 1) }}{% for i in range(1) %} {{ field(i, 1) }}{% endfor %}".replace("@", name)
    template = pickle.loads(pickle.dumps(Template(deck.encode(), "deck", [name])))
    assert template.names == (name,) and template.render({name: 2.0}) == b"4.0 0"


@pytest.mark.parametrize(
    "deck", ["{{ sqrt(-x) }}", "{{ '%f' % sqrt(-x) }}", "{{ log(-x) | int }}", "{% if (-x)^0.5 > 1 %}{% endif %}"]
)
def test_a_nan_is_never_written(deck):
    with pytest.raises(RunFailed, match="comes to nan"):
        filled(deck)


@pytest.mark.parametrize(
    ("deck", "words"),
    [
        ("{{ '%10.4E' % -x }}", "%10.4E overflows"),
        ("{{ '%4d%% %5.1f' % (1, 1000 * x) }}", "%5.1f overflows"),
        ("{{ '%10.4E' | format(-x) }}", "%10.4E overflows"),
        ("{{ '{:>10.4E}'.format(-x) }}", "{:>10.4E} overflows"),
        ("{{ '%.1f' % x * 2 }}", "repeats"),
        ("{{ '%10.3f' % x * 3 }}", "repeats"),
        ("{{ x or 5 }}", "give 1 or 0"),
        ("{{ '%g' % (x or 5) }}", "give 1 or 0"),
        ("{{-x-}}", "minus sign"),
        ("{{ min(x, 40,000) }}", "40,000"),
    ],
)
def test_suspect_decks_are_filled_in_with_a_caution(deck, words):
    template = Template(deck.encode(), "deck")
    cautions = list(template.cautions)
    assert template.render({"x": 3.0}, cautions) and len(cautions) == 1 and words in cautions[0]


@given(st.floats(allow_nan=False, allow_infinity=False), st.integers(8, 20), st.sampled_from(["fortran", "nastran"]))
def test_a_field_always_fits_and_wastes_no_digit(value, width, style):
    text = field(value, width, style)
    read = text if style == "fortran" else text.strip()[0] + text.strip()[1:].replace("-", "e-").replace("+", "e+")
    assert len(text) == width and "." in text
    assert float(read) == pytest.approx(value, rel=0.51 * 10.0 ** -min(width - 8, 11), abs=0) or abs(value) > 1e308


def test_a_whole_number_that_cannot_fit_fails_the_run():
    with pytest.raises(RunFailed, match="does not fit"):
        filled("{{ field(12345, 4) }}")


@pytest.mark.parametrize(("deck", "words"), [("a\n{{1 2} {3 4}}", "line 2.*raw"), ("{{ sqr(x) }}", "mean 'sqrt'")])
def test_mistakes_are_named(deck, words):
    with pytest.raises(SetupError, match=words):
        filled(deck)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16"])
def test_decks_keep_their_bytes(encoding):
    deck = "** Träger {# ${#x} {a}\r\nA={{ h * 3 / 4 }}\nB={{ '%10.4E' % h }} {{ 2*h^2 }}\r"
    filled = "** Träger {# ${#x} {a}\r\nA=30.0\nB=4.0000E+01 3200.0\r"
    assert Template(deck.encode(encoding), "deck").render({"h": 40.0}) == filled.encode(encoding)


@pytest.mark.parametrize(
    "text", ["{{ h.__class__ }}", "{{ h['__class__']['__mro__'] }}", "{% include '/dev/null' %}", "{{ h"]
)
def test_a_template_cannot_reach_out(text):
    with pytest.raises(SetupError):
        Template(text.encode(), "deck").render({"h": 1.0})
