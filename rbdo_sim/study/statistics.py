"""An objective with statistics in it: pf(NAME), beta(NAME), expected(...) and std(...)."""

import ast
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, Literal, cast, get_args

from rbdo_adapters.errors import suggest
from rbdo_adapters.expressions import Expression, syntax_tree

Kind = Literal["pf", "beta", "expected", "std", "nominal"]
OF_FAILURE = ("pf", "beta")
MOMENTS = ("expected", "std")


@dataclass(frozen=True)
class Term:
    """A statistic, or a name that stands outside them all and so is taken at the means.

    Its `subject` is the name of a limit state or a system, or else the name under which `argument` is a statement.
    """

    text: str
    kind: Kind
    subject: str
    argument: Expression | None = None


@dataclass(frozen=True)
class Statistics:
    """The objective's margin, as a `formula` whose names are the texts of the `terms`."""

    formula: Expression
    terms: tuple[Term, ...]

    def of_kinds(self, kinds: Collection[str]) -> list[Term]:
        return [term for term in self.terms if term.kind in kinds]

    @property
    def priced(self) -> list[str]:
        """The limit states and systems whose probabilities it reads."""
        return list(dict.fromkeys(term.subject for term in self.of_kinds(OF_FAILURE)))


def _kind_of(node: Any) -> Kind | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id.lower() in get_args(Kind)[:4]:
        return cast(Kind, node.func.id.lower())
    return None


def _calls(tree: ast.AST) -> Iterator[ast.Call]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.Call) and _kind_of(node))


def refuse_statistics(text: str) -> None:
    """Outside the objective."""
    for call in _calls(syntax_tree(text)):
        raise ValueError(
            f"{_kind_of(call)}() may stand only in the objective. To hold a quantity within a limit, give a limit "
            "state a target"
        )


def _term(kind: Kind, call: ast.Call, failures: Collection[str]) -> Term:
    if len(call.args) != 1 or call.keywords:
        raise ValueError(f"{kind} takes one argument")
    (argument,), written = call.args, ast.unparse(call.args[0])
    if inner := next(_calls(argument), None):
        raise ValueError(f"{_kind_of(inner)}() is one number, so it cannot stand inside {kind}()")
    if kind in MOMENTS:
        return Term(f"{kind}({written})", kind, f"moments of {written}", Expression(written, argument))
    if not isinstance(argument, ast.Name) or written not in failures:
        hint = suggest(written, failures) or " Name the inequality in [limit_states]; it needs no target."
        raise ValueError(f"{kind} takes the name of a limit state or a system, and {written!r} is none.{hint}")
    return Term(f"{kind}({written})", kind, written)


def statistics_in(text: str, margin: ast.expr, failures: Collection[str]) -> Statistics | None:
    """Of an objective's margin, whose tree is used up. `failures` are the names of the limit states and systems."""
    if not next(_calls(margin), None):
        return None
    terms: dict[str, Term] = {}
    root = ast.Expr(margin)
    pending: list[ast.AST] = [root]

    def named(node: Any) -> Any:
        if kind := _kind_of(node):
            term = _term(kind, node, failures)
        elif isinstance(node, ast.Name) and node.id != "pi":
            term = Term(node.id, "nominal", f"{node.id} at the means", Expression(node.id, ast.Name(node.id)))
        else:
            pending.extend([node] if isinstance(node, ast.AST) else [])
            return node
        return ast.Name(terms.setdefault(term.text, term).text)

    while pending:  # not by recursion, which a long sum would exhaust
        parent = pending.pop()
        for field, child in ast.iter_fields(parent):
            if field != "func":
                setattr(parent, field, list(map(named, child)) if isinstance(child, list) else named(child))
    return Statistics(Expression(text, root.value), tuple(sorted(terms.values(), key=lambda term: term.text)))
