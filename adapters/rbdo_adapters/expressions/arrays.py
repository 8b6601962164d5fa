"""Expressions over arrays: how many elements they have, and the scalar expression of each."""

import ast
from collections.abc import Mapping, Sequence

from ..errors import SetupError
from ..values import Size, element_names
from .expression import Expression, index_of, is_reduction
from .grammar import short

UNKNOWN = -1  # the size of a response that no run has shown yet
MOST_TERMS = 500_000  # in all the elements of one expression: about a second to set up

Trees = ast.expr | list[ast.expr]  # a number, or the elements of an array


class _Reduced(ast.Call):
    """A reduction, with an array's elements as its arguments."""


def _shown(node: ast.expr) -> str:
    try:
        return short(ast.unparse(node))
    except RecursionError:
        return "a term"


def _indexed_size(node: ast.Subscript, size: Size, text: str) -> Size:
    index, array = index_of(node, text), _shown(node.value)
    if size is None:
        raise SetupError(f"{array} is a single number, so it takes no index")
    if size == UNKNOWN:
        return UNKNOWN if isinstance(index, slice) else None
    count = len(range(size)[index]) if isinstance(index, slice) else int(-size <= index < size)
    beyond = isinstance(index, slice) and any(abs(end or 0) > size for end in (index.start, index.stop))
    if beyond or not count:
        raise SetupError(f"there is no {_shown(node)}: {array} has {size:,} elements, numbered 0 to {size - 1}")
    return count if isinstance(index, slice) else None


def _common_size(operands: Sequence[tuple[Size, ast.expr]]) -> Size:
    arrays = [(size, node) for size, node in operands if size not in (None, UNKNOWN)]
    for size, node in arrays:
        if size != arrays[0][0]:
            raise SetupError(
                f"{_shown(arrays[0][1])} has {arrays[0][0]:,} elements and {_shown(node)} has {size:,}, "
                "so they cannot be paired"
            )
    if arrays:
        return arrays[0][0]
    return UNKNOWN if any(size == UNKNOWN for size, _ in operands) else None


def expression_size(expression: Expression, sizes: Mapping[str, Size]) -> Size:
    """The size of its value. A name that is not in `sizes` is of unknown size."""
    stack: list[tuple[Size, ast.expr]] = []
    for count, node in expression.nodes:
        operands = stack[len(stack) - count :]
        size: Size = None
        if isinstance(node, ast.Name) and node.id != "pi":
            size = sizes.get(node.id, UNKNOWN)
        elif isinstance(node, ast.Subscript):
            size = _indexed_size(node, operands[0][0], expression.text)
        elif not is_reduction(node):
            size = _common_size(operands)
        elif operands[0][0] is None:
            raise SetupError(f"{_shown(node)} takes an array, or two or more arguments, and not one single number")
        stack[len(stack) - count :] = [(size, node)]
    return stack[0][0]


def _with_operands(node: ast.expr, operands: list[ast.expr]) -> ast.expr:
    match node:
        case ast.BinOp(op=op):
            return ast.BinOp(operands[0], op, operands[1])
        case ast.UnaryOp(op=sign):
            return ast.UnaryOp(sign, operands[0])
        case ast.BoolOp(op=connective):
            return ast.BoolOp(connective, operands)
        case ast.Compare(ops=ops):
            return ast.Compare(operands[0], ops, operands[1:])
        case ast.Call(func=function):
            return ast.Call(function, operands, [])
    return node


def _trees(expression: Expression, sizes: Mapping[str, Size]) -> Trees:
    stack: list[Trees] = []
    for count, node in expression.nodes:
        operands = stack[len(stack) - count :]
        arrays = [operand for operand in operands if isinstance(operand, list)]
        found: Trees
        if isinstance(node, ast.Name) and sizes.get(node.id):
            found = [ast.Name(name) for name in element_names(node.id, sizes[node.id])]
        elif isinstance(node, ast.Subscript):
            found = arrays[0][index_of(node, expression.text)]
        elif isinstance(node, ast.Call) and is_reduction(node):
            found = _Reduced(node.func, arrays[0], [])
        elif arrays:
            by_element = zip(*(one if isinstance(one, list) else [one] * len(arrays[0]) for one in operands))
            found = [_with_operands(node, list(some)) for some in by_element]
        else:
            found = _with_operands(node, [one for one in operands if not isinstance(one, list)])
        stack[len(stack) - count :] = [found]
    return stack[0]


def _parts_of_least(tree: ast.expr) -> list[ast.expr]:
    """Smooth terms of which a tree is the least, where it is so because of one array's largest or least element."""
    match tree:
        case _Reduced(ast.Name(name), parts) if name.lower() == "min":
            return parts
        case ast.UnaryOp(ast.USub(), _Reduced(ast.Name(name), parts)) if name.lower() == "max":
            return [ast.UnaryOp(ast.USub(), part) for part in parts]
        case ast.BinOp(large, ast.Sub(), _Reduced(ast.Name(name), parts)) if name.lower() == "max":
            return [ast.BinOp(large, ast.Sub(), part) for part in parts]
        case ast.BinOp(_Reduced(ast.Name(name), parts), ast.Sub(), small) if name.lower() == "min":
            return [ast.BinOp(part, ast.Sub(), small) for part in parts]
    return [tree]


def _expressions(expression: Expression, trees: Sequence[ast.expr]) -> list[Expression]:
    kind = type(expression)
    if len(kind(expression.text, trees[0]).nodes) * len(trees) > MOST_TERMS:
        raise SetupError(f"its elements have over {MOST_TERMS:,} terms in all. Give the sum in it a formula of its own")
    return [kind(expression.text, tree) for tree in trees]


def elements(expression: Expression, sizes: Mapping[str, Size]) -> list[Expression]:
    """One scalar expression for each element, in names such as `A[0]`. All sizes must be known."""
    expression_size(expression, sizes)
    trees = _trees(expression, sizes)
    return _expressions(expression, trees if isinstance(trees, list) else [trees])


def smooth_margins(margin: Expression, sizes: Mapping[str, Size]) -> list[Expression]:
    """As `elements`, with `max(stress) <= limit` taken for `stress <= limit`, which has no kink."""
    expression_size(margin, sizes)
    trees = _trees(margin, sizes)
    return _expressions(margin, trees if isinstance(trees, list) else _parts_of_least(trees))
