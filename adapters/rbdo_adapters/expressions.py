"""Arithmetic from study files: parsed against a whitelist and run on arrays, never passed to eval."""

import ast
import functools
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .errors import SetupError, suggest

MAX_LENGTH = 100_000
MAX_DEPTH = 1_000  # a sum of n terms is n deep; Python's own parser gives up near 3,000

Function = Callable[..., Any]


def _fold(pair: Function) -> Function:
    return lambda *values: functools.reduce(pair, values)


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
    "min": (_fold(np.minimum), None),
    "max": (_fold(np.maximum), None),
    "clip": (np.clip, 3),
    "where": (_where, 3),
}
_OPERATORS: dict[type, Function] = {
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
_WORD = re.compile(r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d]\w*)")
_TYPESET = str.maketrans({"^": "**", "\u2212": "-", "\u00d7": "*", "\u2264": "<=", "\u2265": ">="})


def _short(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def syntax_tree(text: str) -> ast.expr:
    """The tree of a text in which any word but and, or, not may be a name, `lambda` and `yield` included."""
    if len(text) > MAX_LENGTH:
        raise SetupError(f"the expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
    if "#" in text:
        raise SetupError(f"cannot read {_short(text)}: put the comment outside the quotes")
    words: list[str] = []

    def hide(match: re.Match[str]) -> str:
        if match["number"] or match[0].lower() in ("and", "or", "not"):
            return match[0].lower()
        words.append(match[0])
        return f" _{len(words) - 1}"

    try:
        tree = ast.parse(_WORD.sub(hide, " ".join(text.translate(_TYPESET).split())).strip(), mode="eval").body
    except (RecursionError, MemoryError):
        raise SetupError(f"the expression is nested more than {MAX_DEPTH:,} deep") from None
    except (SyntaxError, ValueError) as error:
        raise SetupError(f"cannot read {_short(text)}: {getattr(error, 'msg', error)}") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            if not re.fullmatch(r"_\d+", node.id):
                raise SetupError(f"cannot read {_short(text)}: it holds a character that is no part of a name")
            node.id = words[int(node.id[1:])]
    return tree


def _operation(node: ast.expr, text: str) -> tuple[Function, list[ast.expr]]:
    """The function that a node applies, and its operands."""
    match node:
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], [operand]
        case ast.BoolOp(op, values):
            return _OPERATORS[type(op)], values
        case ast.Compare(left, ops, others):
            tests = [_OPERATORS[type(op)] for op in ops]
            return lambda *v: _OPERATORS[ast.And](*map(operator.call, tests, v, v[1:])), [left, *others]
        case ast.Call(ast.Name(name), arguments, []):
            if name.lower() not in FUNCTIONS:
                raise SetupError(f"there is no function {name!r}.{suggest(name, FUNCTIONS)}")
            function, count = FUNCTIONS[name.lower()]
            if len(arguments) != (count or max(2, len(arguments))):
                raise SetupError(f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}")
            return function, arguments
    raise SetupError(f"{_short(text)} may hold only numbers, names, arithmetic, comparisons and the listed functions")


class Expression:
    """A checked expression. Call it with a mapping from its `names` to numbers or arrays."""

    def __init__(self, text: str, tree: ast.expr | None = None) -> None:
        self.text = text
        self._tree = tree or syntax_tree(text)
        self._program: list[tuple[int, Any]] = []  # postfix (operands, function); -1 is a name and 0 a number
        pending = [(self._tree, 0)]
        while pending:
            node, depth = pending.pop()
            if depth > MAX_DEPTH:
                raise SetupError(f"the expression is nested more than {MAX_DEPTH:,} deep")
            if isinstance(node, ast.Name):
                self._program.append((0, np.float64(np.pi)) if node.id == "pi" else (-1, node.id))
            elif isinstance(node, ast.Constant) and type(node.value) in (int, float):
                self._program.append((0, np.float64(str(node.value))))
            else:
                function, operands = _operation(node, text)
                self._program.append((len(operands), function))
                pending += [(operand, depth + 1) for operand in operands]
        self._program.reverse()
        self.names = tuple(dict.fromkeys(item for count, item in self._program if count < 0))

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self._tree)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for count, item in self._program:
                if count > 0:
                    stack[-count:] = [item(*stack[-count:])]
                elif count == 0:
                    stack.append(item)
                else:
                    value = values[item]
                    stack.append(value if isinstance(value, np.ndarray) else np.float64(value))
        return stack[0]


def inequality(text: str) -> Expression:
    """The margin of `a <= b` or `a >= b`: positive where the inequality holds."""
    match syntax_tree(text):
        case ast.Compare(small, [ast.Lt() | ast.LtE()], [large]) | ast.Compare(large, [ast.Gt() | ast.GtE()], [small]):
            return Expression(text, ast.BinOp(large, ast.Sub(), small))
    raise SetupError(f"{_short(text)} must be one inequality, such as 'stress <= strength'. Give two limits two names.")
