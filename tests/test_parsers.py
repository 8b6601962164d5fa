"""Expressions, events and numbers."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rbdo_adapters.decks.formats import format_real
from rbdo_adapters.errors import SetupError
from rbdo_adapters.expressions import Expression, inequality
from rbdo_adapters.reading.lines import Line
from rbdo_adapters.reading.numbers import parse_number

from rbdo_sim.probability.events import SystemEvent

finite = st.floats(allow_nan=False, allow_infinity=False)
arithmetic = st.recursive(
    st.sampled_from(["x", "y", "2.5", "3.0", "1e-2"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("-abs({})**2".format, inner)
        | st.builds("max({}, {})".format, inner, inner)
    ),
    max_leaves=8,
)
events = st.recursive(
    st.sampled_from("abcd"),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["and", "or"]), inner)
        | st.builds("(not {})".format, inner)
        | st.builds("at_least(2, {}, {}, {})".format, inner, inner, inner)
    ),
    max_leaves=10,
)


@given(arithmetic, st.floats(-3, 3), st.floats(-3, 3))
def test_expressions_mean_what_python_means(text, x, y):
    assert Expression(text.replace("**", "^"))({"x": x, "y": y}) == pytest.approx(eval(text), rel=1e-12, abs=1e-12)


@given(st.text(max_size=30) | st.text("xy12.e+-*^()[], <=_'", max_size=14))
def test_any_text_is_an_expression_or_a_clear_refusal(text):
    try:
        expression = Expression(text)
    except SetupError as error:
        assert str(error)
    else:
        assert np.ndim(expression(dict.fromkeys(expression.names, 1.5))) == 0


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2*3^2", 18),
        ("2^3^2", 512),
        ("SQRT(\n 9)", 3),
        ("where(1 < 2 < 3, 4, 5)", 4),
        ("9^9^9^9", math.inf),
        ("lambda + 1", 3),
    ],
)
def test_precedence_case_and_names(text, value):
    assert Expression(text)({"lambda": 2}) == value


@pytest.mark.parametrize(
    "text",
    [
        "__import__(1)",
        "(x + 1).real",
        "x.__class__",
        "x[y]",
        "'a'",
        "[1]",
        "(x := 1)",
        "1j",
        "sqrt(x=1)",
        "1 # 2",
        "+1" * 5000,
        "1" * 200_000,
    ],
)
def test_only_arithmetic_is_allowed(text):
    with pytest.raises(SetupError):
        Expression(text)


@pytest.mark.parametrize("text", ["where(x > 0, 1, 2)", "min(x, 1)", "(x > 1) * 5", "not x"])
def test_nan_never_turns_into_a_number(text):
    assert np.isnan(Expression(text)({"x": math.nan}))


def test_a_margin_is_positive_when_the_inequality_holds():
    assert [inequality(text)({"a": 1}) for text in ("a <= 3", "a < 3", "a >= 3", "3 > a")] == [2, 2, -2, 2]
    with pytest.raises(SetupError, match="one inequality"):
        inequality("1 < a < 3")


@given(events, st.lists(st.floats(0.01, 0.99), min_size=4, max_size=4))
def test_events_match_their_truth_tables(text, chances):
    states = list(itertools.product([False, True], repeat=4))
    truth = [bool(eval(text, dict(zip("abcd", s), at_least=lambda k, *parts: sum(parts) >= k))) for s in states]
    if len(set(truth)) == 1:
        with pytest.raises(SetupError, match="whichever"):
            SystemEvent(text, "abcd")
        return
    event = SystemEvent(text, list("abcd"))
    order = ["abcd".index(name) for name in event.components]
    exact = np.where(states, chances, 1 - np.array(chances)).prod(axis=1) @ truth
    assert event.probability(np.array(chances)[order, None])[0][0] == pytest.approx(exact)
    assert list(event.margin(np.where(states, -1.0, 1.0).T[order]) < 0) == truth


def test_an_unknown_component_matters_only_where_it_decides():
    margins = SystemEvent("a or b", ["a", "b"]).margin(np.array([[-1.0, 1.0], [np.nan, np.nan]]))
    assert margins[0] < 0 and np.isnan(margins[1])


@given(finite)
def test_printed_reals_fit_calculix_and_read_back(value):
    text = format_real(value)
    assert len(text) <= 20 and "." in text
    assert parse_number(text) == pytest.approx(value, rel=1e-11)


@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=6), st.sampled_from(["E", "D", "e"]))
def test_fortran_rows_read_rightly_even_when_fused(values, letter):
    fields = [f"{value: .5E}" for value in values]
    printed = "".join(f.replace("E", letter if len(f) == 12 else "") for f in fields)
    assert [field.value for field in Line(printed).fields] == [float(field) for field in fields]


@given(st.text("0123456789.+-eD* ,", max_size=12))
def test_a_number_is_never_cut_short(text):
    value = parse_number(text)
    if value is not None and "*" not in text and "D" not in text and not any(sign in text.strip()[1:] for sign in "+-"):
        assert value == float(text)
    assert value is None or not set(text.strip()) & set(" ,")


def test_odd_numbers():
    assert parse_number("2.462748-100") == 2.462748e-100
    assert math.isnan(parse_number("********")) and math.isnan(parse_number("NaN"))
    assert not Line("1.51.5").kinds and parse_number("1,5") is None and parse_number("1_0") is None
