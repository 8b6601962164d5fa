"""The operators and functions of expressions, on numbers and arrays.

A value of one dimension is a number at many points. An array has two: its elements, and then the points.
"""

import ast
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

Function = Callable[..., Any]


def _fold(pair: Function) -> Function:
    return lambda *values: functools.reduce(pair, values)


def _reduction(pair: Function) -> Function:
    """Of several values, by element; of one array, over its elements."""

    def apply(*values: Any) -> Any:
        is_array = len(values) == 1 and np.ndim(values[0]) == 2
        return functools.reduce(pair, values[0] if is_array else values)

    return apply


_sum = _reduction(operator.add)


def _mean(*values: Any) -> Any:
    is_array = len(values) == 1 and np.ndim(values[0]) == 2
    return _sum(*values) / len(values[0] if is_array else values)


def _logical(function: Function) -> Function:
    """Truth as 1.0 or 0.0, and NaN where an operand is NaN: a comparison must not turn NaN into a number."""

    def apply(*values: Any) -> Any:
        return np.where(functools.reduce(np.logical_or, map(np.isnan, values)), np.nan, function(*values))

    return apply


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition, yes, no))


_UNARY = "sqrt cbrt exp expm1 log log1p log2 log10 sin cos tan sinh cosh tanh abs sign floor ceil radians degrees"
# name -> (function, number of arguments; None is two or more)
FUNCTIONS: dict[str, tuple[Function, int | None]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{p + name: (getattr(np, "arc" + name), 1) for name in ("sin", "cos", "tan") for p in ("a", "arc")},
    "ln": (np.log, 1),
    "atan2": (np.arctan2, 2),
    "pow": (np.power, 2),
    "hypot": (_fold(np.hypot), None),
    "min": (_reduction(np.minimum), None),
    "max": (_reduction(np.maximum), None),
    "sum": (_sum, None),
    "mean": (_mean, None),
    "clip": (np.clip, 3),
    "where": (_where, 3),
}
REDUCTIONS = ("min", "max", "sum", "mean")  # which also take a single array
OPERATORS: dict[type, Function] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: _logical(np.logical_not),
    ast.And: _logical(_fold(np.logical_and)),
    ast.Or: _logical(_fold(np.logical_or)),
    ast.Lt: _logical(operator.lt),
    ast.LtE: _logical(operator.le),
    ast.Gt: _logical(operator.gt),
    ast.GtE: _logical(operator.ge),
    ast.Eq: _logical(operator.eq),
    ast.NotEq: _logical(operator.ne),
}
