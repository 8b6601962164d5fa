"""Arithmetic from study files: parsed against a whitelist and run on arrays, never passed to eval."""

import ast
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import SetupError, suggest
from .grammar import MAX_DEPTH, short, syntax_tree
from .operations import FUNCTIONS, OPERATORS, REDUCTIONS, Function

# The margin of `<` and `>` at equality: below zero even after scaling, and too small to disturb a slope.
TIE = -1e-100


def _whole(node: ast.expr | None, text: str) -> int | None:
    match node:
        case None:
            return None
        case ast.Constant(int(number)):
            return number
        case ast.UnaryOp(ast.USub(), ast.Constant(int(number))):
            return -number
    raise SetupError(f"in {short(text)}, an index must be a whole number or a range, such as [0], [-1] or [1:4]")


def index_of(node: ast.Subscript, text: str) -> int | slice:
    if not isinstance(part := node.slice, ast.Slice):
        return _whole(part, text) or 0
    start, stop, step = (_whole(end, text) for end in (part.lower, part.upper, part.step))
    if step == 0:
        raise SetupError(f"in {short(text)}, the step of a range must not be zero")
    return slice(start, stop, step)


def is_reduction(node: ast.expr) -> bool:
    """Whether it makes one number of an array."""
    match node:
        case ast.Call(ast.Name(name), [_]):
            return name.lower() in REDUCTIONS
    return False


def _operand(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return np.array(value, float)[:, None]
    return value if isinstance(value, np.ndarray) else np.float64(value)


def _operation(node: ast.expr, text: str) -> tuple[Function, list[ast.expr]]:
    """The function that a node applies, and its operands."""
    match node:
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            return OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            return OPERATORS[type(op)], [operand]
        case ast.BoolOp(op, values):
            return OPERATORS[type(op)], values
        case ast.Compare(left, ops, others):
            tests = [OPERATORS[type(op)] for op in ops]
            return lambda *v: OPERATORS[ast.And](*map(operator.call, tests, v, v[1:])), [left, *others]
        case ast.Subscript(array):
            return operator.itemgetter(index_of(node, text)), [array]
        case ast.Call(ast.Name(name), arguments, []):
            if name.lower() not in FUNCTIONS:
                raise SetupError(f"there is no function {name!r}.{suggest(name, FUNCTIONS)}")
            function, count = FUNCTIONS[name.lower()]
            if len(arguments) != (count or max(2, len(arguments))) and not is_reduction(node):
                raise SetupError(f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}")
            return function, arguments
    raise SetupError(f"{short(text)} may hold only numbers, names, arithmetic, comparisons and the listed functions")


class Expression:
    """A checked expression. Call it with a mapping from its `names` to numbers, lists or arrays."""

    def __init__(self, text: str, tree: ast.expr | None = None) -> None:
        self.text = text
        self.tree = tree or syntax_tree(text)
        self._program: list[tuple[int, Any]] = []  # postfix (operands, function); -1 is a name and 0 a number
        self.nodes: list[tuple[int, ast.expr]] = []  # postfix (operands, node)
        pending = [(self.tree, 0)]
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
            self.nodes.append((max(self._program[-1][0], 0), node))
        self._program.reverse()
        self.nodes.reverse()
        self.names = tuple(dict.fromkeys(item for count, item in self._program if count < 0))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.text, self.tree)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for count, item in self._program:
                if count > 0:
                    stack[-count:] = [item(*stack[-count:])]
                elif count == 0:
                    stack.append(item)
                else:
                    stack.append(_operand(values[item]))
        return stack[0]


class _StrictMargin(Expression):
    def __call__(self, values: Mapping[str, Any]) -> Any:
        margin = super().__call__(values)
        return np.where(margin == 0, TIE, margin)


def inequality(text: str) -> Expression:
    """The margin of an inequality: negative just where it does not hold."""
    match syntax_tree(text):
        case ast.Compare(small, [ast.Lt() | ast.LtE() as sign], [large]) | ast.Compare(
            large, [ast.Gt() | ast.GtE() as sign], [small]
        ):
            kind = _StrictMargin if isinstance(sign, ast.Lt | ast.Gt) else Expression
            return kind(text, ast.BinOp(large, ast.Sub(), small))
    raise SetupError(f"{short(text)} must be one inequality, such as 'stress <= strength'. Give two limits two names.")
