"""Which statements hold for a reader's `max` or `min` just when they hold for each of its rows."""

import ast
import copy
from collections.abc import Mapping

import numpy as np
from rbdo_adapters.errors import SetupError
from rbdo_adapters.expressions import Expression, smooth_margins, syntax_tree

from ..probability.normal import FARTHEST
from .definition import Definition, Statement
from .models import BoundModel

FEWEST_VARIABLES = 2  # with one design variable, an optimum has no reason to lie on a kink
MOST_TERMS = 200  # of a statement, which is written out for each group of rows


def _positive_names(definition: Definition) -> set[str]:
    """Of the variables, those that are so beyond the farthest point that is ever looked at."""
    space = definition.space
    lowest = space.quantiles(space.lower, np.full(space.dimension, -FARTHEST))
    lowest[space.interval_columns] = space.focal.lower.min(axis=0)
    cases = definition.constants.values()
    constants = {n for n in next(iter(cases)) if all(isinstance(c[n], int | float) and c[n] > 0 for c in cases)}  # type: ignore[operator]
    return {"pi", *constants, *(name for name, low in zip(space.names, lowest) if low > 0)}


def _is_positive(node: ast.expr, names: set[str]) -> bool:
    match node:
        case ast.Constant(int(value) | float(value)):
            return value > 0
        case ast.Name(name):
            return name in names
        case ast.BinOp(left, ast.Add() | ast.Mult() | ast.Div(), right):
            return _is_positive(left, names) and _is_positive(right, names)
        case ast.BinOp(base, ast.Pow()) | ast.Call(ast.Name("sqrt"), [base]):
            return _is_positive(base, names)
    return False


def _directions(node: ast.expr, response: str, positive: set[str]) -> set[int]:
    """For each place of the response in a tree: 1 if the tree surely rises with it, -1 if it falls, and else 0."""

    def of(part: ast.expr, sign: int = 1) -> set[int]:
        return {sign * direction for direction in _directions(part, response, positive)}

    match node:
        case ast.Name(name):
            return {1} if name == response else set()
        case ast.UnaryOp(ast.USub(), operand):
            return of(operand, -1)
        case ast.BinOp(left, ast.Add() | ast.Sub() as operator, right):
            return of(left) | of(right, 1 if isinstance(operator, ast.Add) else -1)
        case ast.BinOp(term, ast.Mult() | ast.Div(), factor) if _is_positive(factor, positive):
            return of(term) | of(factor, 0)
        case ast.BinOp(factor, ast.Mult(), term) if _is_positive(factor, positive):
            return of(term) | of(factor, 0)
    return {0 for part in ast.walk(node) if isinstance(part, ast.Name) and part.id == response}


def _design_inputs(definition: Definition, model: BoundModel) -> int:
    """Any design variable may reach a model that is fed."""
    reads = (v for v in definition.space.design if v.name.partition("[")[0] in model.adapter.inputs)
    return sum(v.lower < v.upper for v in (definition.space.design if definition.fed(model) else reads))


def extremes(definition: Definition) -> dict[str, int]:
    """By response, 1 for a reader's max and -1 for its min. A model's own gradients are of the extreme alone."""
    return {
        name: 1 if reader.reduce == "max" else -1
        for model in definition.models
        if isinstance(model.spec.responses, dict) and not model.spec.gradients
        for name, reader in model.spec.responses.items()
        if reader.reduce in ("max", "min") and _design_inputs(definition, model) >= FEWEST_VARIABLES
    }


def _is_one_margin(definition: Definition, margin: Expression) -> bool:
    """As far as can be told without a run."""
    sizes = {**dict.fromkeys(definition.responses), **definition.sizes}
    try:
        return len(margin.nodes) <= MOST_TERMS and len(smooth_margins(margin, sizes)) == 1
    except SetupError:  # it takes a response for an array
        return False


def splittable(definition: Definition) -> dict[str, str]:
    """By statement, a response in whose rows its margin is least where it is the extreme.

    The limit states of a system are left whole, since it may count them.
    """
    if not (signs := extremes(definition)):
        return {}
    trees = (syntax_tree(system.fails) for system in definition.systems)
    in_systems = {node.id for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name)}
    positive, found = _positive_names(definition), dict[str, str]()
    for statement in (definition.objective, *definition.constraints, *definition.limit_states):
        margin = statement.margin
        if statement.name not in in_systems and _is_one_margin(definition, margin):
            for name in (name for name in margin.names if name in signs):
                if _directions(margin.tree, name, positive) == {-signs[name]}:
                    found.setdefault(statement.name, name)
    return found


def _renamed(margin: Expression, old: str, new: str) -> Expression:
    tree = copy.deepcopy(margin.tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id == old:
            node.id = new
    return type(margin)(margin.text, tree)


def over_groups(
    definition: Definition, margins: Mapping[str, list[Expression]], groups: Mapping[str, int], limit: int
) -> dict[str, list[Expression]]:
    """By statement, a margin for each group of rows, such as `peak[3]`, while the study has no more than `limit`."""
    statements: dict[str, Statement] = {statement.name: statement for statement in definition.statements}
    room, found = limit - sum(len(margins[name]) * len(one.cases) for name, one in statements.items()), {}
    for name, response in splittable(definition).items() if groups else ():
        more = (groups.get(response, 1) - 1) * len(statements[name].cases)
        if len(margins[name]) == 1 and not statements[name].each and 0 < more <= room:
            room -= more
            found[name] = [_renamed(margins[name][0], response, f"{response}[{i}]") for i in range(groups[response])]
    return found
