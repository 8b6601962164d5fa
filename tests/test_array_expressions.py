"""An expression over arrays, and its elements one by one, both mean what they mean in numpy."""

import numpy as np
import pytest
from rbdo_adapters.errors import SetupError
from rbdo_adapters.expressions import UNKNOWN, Expression, elements, expression_size, inequality, smooth_margins
from rbdo_adapters.values import flattened

VALUES = {"A": [1.0, 4.0, -2.0], "B": [2.0, 0.5, 3.0], "C": [7.0, 8.0], "x": 1.5}
SIZES = {"A": 3, "B": 3, "C": 2, "x": None}
A, B, C, x = map(np.array, VALUES.values())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A * B + x", A * B + x),
        ("A / sum(B) - mean(A)", A / B.sum() - A.mean()),
        ("max(A) - min(abs(A))", 3),
        ("max(A, B, x)", [2, 4, 3]),
        ("mean(A, B) + sum(x, 1)", (A + B) / 2 + 2.5),
        ("A[0] + B[-1] + (A * B)[1]", 6),
        ("A[1:] - A[:-1] + C", np.diff(A) + C),
        ("sum(A[::2]) * pi", -np.pi),
        ("where(0 < A < 2 or not B > 1, x, -A)", [1.5, 1.5, 2]),
    ],
)
def test_whole_and_by_element(text, expected):
    expression = Expression(text)
    assert np.ravel(expression(VALUES)) == pytest.approx(np.ravel(expected))
    assert [part(flattened(VALUES)) for part in elements(expression, SIZES)] == pytest.approx(np.ravel(expected))
    assert expression_size(expression, SIZES) == (len(expected) if np.ndim(expected) else None)


def test_points_are_never_taken_for_elements():
    found = Expression("A * x + sum(A * x)")({"A": VALUES["A"], "x": np.array([1.0, 10, 100])})
    assert found == pytest.approx(np.outer(A + A.sum(), [1, 10, 100]))


def test_a_nan_element_is_not_reduced_away():
    assert all(np.isnan(Expression(f"{name}(A)")({"A": [1, np.nan]})) for name in ("max", "min", "sum", "mean"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A + 2 * C", "'A' has 3 elements and '2 . C' has 2"),
        ("A[3]", "numbered 0 to 2"),
        ("A[1:4]", "numbered 0 to 2"),
        ("A[2:1]", "there is no"),
        ("x[0]", "single number"),
        ("max(x - 1)", "takes an array"),
        ("A[x]", "whole number"),
        ("A[0.5]", "whole number"),
        ("A[0, 1]", "whole number"),
    ],
)
def test_wrong_shapes_are_named(text, message):
    with pytest.raises(SetupError, match=message):
        expression_size(Expression(text), SIZES)


def test_an_unknown_size_is_no_error():
    sizes = [expression_size(Expression(text), SIZES) for text in ("y * x", "y * A", "y[9] + max(y)")]
    assert sizes == [UNKNOWN, 3, None]


@pytest.mark.parametrize(
    ("text", "count"), [("max(abs(A)) <= x", 3), ("min(C) > x", 2), ("min(A) <= x", 1), ("max(A) >= x", 1)]
)
def test_only_the_worst_element_is_split_into_margins(text, count):
    margins = [part(flattened(VALUES)) for part in smooth_margins(inequality(text), SIZES)]
    assert len(margins) == count and min(margins) == inequality(text)(VALUES)
