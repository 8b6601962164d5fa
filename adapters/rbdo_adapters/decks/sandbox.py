"""What a template may do while it is filled in, and what is noticed on the way."""

import ast
import math
import re
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, NoReturn

import jinja2
import numpy as np
from jinja2.sandbox import ImmutableSandboxedEnvironment, safe_range

from ..expressions import FUNCTIONS, Expression, expression_size
from ..expressions.operations import OPERATORS
from ..values import size_of
from .formats import brace_overflow, field, format_real, percent_overflow
from .syntax import OWN

LARGEST_WHOLE = 1e15  # beyond it a float no longer tells one whole number from the next
CAUTIONS: ContextVar[list[str]] = ContextVar("cautions")  # of the filling-in that is under way
_ONE_OR_ZERO = "`and` and `or` give 1 or 0, as in a study. To choose between values, write where(condition, a, b)."
_ONE_NUMBER = "an array stands where one number belongs. Take an element, as in A[0], or loop over it with {% for %}"
_FORMATTED = re.compile(r" *[-+]?\d+\.\d+(?:[eE][-+]\d+)? *| +-?\d+")
_BY_STUDY: dict[str, type] = {"/": ast.Div, "%": ast.Mod, "**": ast.Pow}


class Vector(tuple[float, ...]):
    """A study's array in a template. Jinja's arithmetic would repeat or join it, which is never meant."""

    def _refuse(self, other: Any) -> NoReturn:
        raise TypeError(_ONE_NUMBER)

    __add__ = __radd__ = __mul__ = __rmul__ = _refuse


def _finite(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"a placeholder comes to {value}")
    return value


def _printed(value: Any) -> Any:
    if isinstance(value, Vector):
        raise TypeError(_ONE_NUMBER)
    return format_real(_finite(value)) if isinstance(value, float) else value


def _truth(value: Any) -> Any:
    if not isinstance(value, int | float):
        return value
    if not isinstance(value, bool):
        CAUTIONS.get().append(_ONE_OR_ZERO)
    return int(bool(value))


def _note_overflow(overflow: tuple[str, str] | None) -> None:
    if overflow:
        form, text = overflow
        CAUTIONS.get().append(
            f"the format {form} overflows its field, which shifts the columns after it.\n"
            f"It printed {text.strip()}, {len(text)} characters. field(value, width) always fits."
        )


def _formatted(form: str, values: Any) -> str:
    for value in values if isinstance(values, tuple) else [values]:
        _finite(value)
    text = str(form % values)
    _note_overflow(percent_overflow(form, values))
    return text


def _real(function: Callable[..., Any]) -> Callable[..., float]:
    def apply(*values: Any) -> float:
        found = function(*(np.array(v, float)[:, None] if isinstance(v, list | tuple) else float(v) for v in values))
        if np.ndim(found) > 1:
            raise TypeError(_ONE_NUMBER)
        return float(np.ravel(found)[0])

    return apply


class Sandbox(ImmutableSandboxedEnvironment):
    """Jinja's sandbox, with a study's arithmetic and functions."""

    intercepted_binops = frozenset({"*", *_BY_STUDY})

    def __init__(self) -> None:
        # "{#" is common in shell scripts, so Jinja's comments get a mark that no deck holds.
        super().__init__(
            undefined=jinja2.StrictUndefined,
            keep_trailing_newline=True,
            finalize=_printed,
            comment_start_string="\ue001",
        )
        functions: dict[str, Any] = {name: _real(function) for name, (function, _) in FUNCTIONS.items()}
        functions |= {"field": field, "int": int, "range": safe_range, "round": round}
        functions |= {"finite": _finite, "truth": _truth}
        self.globals = {OWN + name: function for name, function in functions.items()} | {"pi": math.pi}
        self.filters["format"] = lambda form, *values, **named: _formatted(str(form), named or values)

    def call_binop(self, context: Any, operator: str, left: Any, right: Any) -> Any:
        if operator == "%" and isinstance(left, str):
            return _formatted(left, right)
        if operator == "*" and isinstance(left, str) and _FORMATTED.fullmatch(left):
            CAUTIONS.get().append(
                f"* repeats a formatted number.\nIt was {left.strip()}. Write the product in parentheses."
            )
        if operator == "*" or not (isinstance(left, int | float) and isinstance(right, int | float)):
            return super().call_binop(context, operator, left, right)
        whole = isinstance(left, int) and isinstance(right, int)
        if whole and operator == "%" and right:
            return left % right
        value = float(OPERATORS[_BY_STUDY[operator]](np.float64(left), np.float64(right)))
        return left**right if whole and operator == "**" and abs(value) < LARGEST_WHOLE else value

    def call(self, context: Any, function: Any, /, *values: Any, **named: Any) -> Any:
        returned = super().call(context, function, *values, **named)
        form = getattr(getattr(function, "__wrapped__", None), "__self__", None)
        if isinstance(form, str) and function.__name__ == "format":
            _note_overflow(brace_overflow(form, values, named))
        return returned


def _is_logical(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare | ast.BoolOp) or isinstance(getattr(node, "op", None), ast.Not)


def _makes_real(node: ast.AST) -> bool:
    match node:
        case ast.Call() | ast.Div() | ast.Constant(float()) | ast.Name("pi"):
            return True
        case ast.BinOp(_, ast.Pow(), ast.UnaryOp(ast.USub())):
            return True
    return False


class Placeholder:
    """A study's expression in a deck. Whole numbers stay whole, as node numbers must, unless it divides them."""

    def __init__(self, expression: Expression) -> None:
        self.expression = expression
        self._real, self._operands = False, set()
        pending: list[ast.AST] = [expression.tree]
        while pending:
            node = pending.pop()
            self._real = self._real or _makes_real(node)
            if isinstance(node, ast.Name):
                self._operands.add(node.id)
            if not _is_logical(node):
                pending += ast.iter_child_nodes(node)
        joined = [node.values for node in ast.walk(expression.tree) if isinstance(node, ast.BoolOp)]
        self._joins_numbers = any(not _is_logical(operand) for operands in joined for operand in operands)

        self._indexes = any(isinstance(node, ast.Subscript) for _, node in expression.nodes)

    def __call__(self, values: Mapping[str, float | Vector]) -> float:
        has_arrays = self._indexes or any(isinstance(value, Vector) for value in values.values())
        if has_arrays and expression_size(self.expression, {name: size_of(value) for name, value in values.items()}):
            raise TypeError(_ONE_NUMBER)
        if self._joins_numbers:
            CAUTIONS.get().append(_ONE_OR_ZERO)
        value = float(self.expression(values).item())
        operands = (values[name] for name in self._operands)
        whole = not self._real and all(isinstance(v[0] if isinstance(v, Vector) else v, int) for v in operands)
        return int(value) if whole and value.is_integer() and abs(value) < LARGEST_WHOLE else value
