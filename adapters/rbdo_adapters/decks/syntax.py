"""From a deck's text to a Jinja tree in which arithmetic means what it means in a study.

A placeholder that is a study's expression is handed to that grammar whole. One that uses Jinja's own means, such as a
filter or a format, is parsed by Jinja, with the study's spelling and precedence.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import jinja2
from jinja2 import nodes
from jinja2.parser import Parser
from jinja2.visitor import NodeTransformer

from ..errors import SetupError
from ..expressions import FUNCTIONS, Expression, comma_slip
from ..expressions.grammar import TYPESET, WORD

RETURN = "\ue000"  # stands in for carriage returns, which Jinja would rewrite
OWN = "_rbdo_"  # starts the names that we put into the tree
HELPERS = {*FUNCTIONS, "field", "int", "range", "round"}
_KEYWORDS = {"true", "false", "none", "True", "False", "None", "if", "else", "in", "is", "self"}
_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_INSIDE = rf"""(?:{_STRING}|[^'"])*?"""
_TAG = re.compile(
    r"(?P<raw>\{%[-+]?\s*raw\s*[-+]?%\}.*?\{%[-+]?\s*endraw\s*[-+]?%\})"
    r"""|(?P<brace>\{(?=\{\{(?!\s*['"])))"""
    rf"""|\{{\{{(?P<before>-(?=[\s'"]))?(?P<placeholder>{_INSIDE})(?P<after>-?)\}}\}}"""
    rf"|\{{%(?P<statement>{_INSIDE})%\}}",
    re.DOTALL,
)


@dataclass(frozen=True)
class Parsed:
    """The tree calls `expressions` by their number. `cautions` are about forms that are valid but suspect."""

    tree: nodes.Template
    expressions: list[Expression]
    cautions: list[str]


def _respelt(code: str) -> str:
    """With the study's signs, numbers and logical words as Jinja spells them. Strings are left alone."""

    def word(match: re.Match[str]) -> str:
        is_attribute = re.search(r"[\w\])]\.?$", match.string[max(match.start() - 2, 0) : match.start()])
        if match["number"] and not is_attribute:
            return re.sub(r"\.(?!\d)", ".0", re.sub(r"^\.", "0.", match[0]))
        return match[0].lower() if match[0].lower() in ("and", "or", "not") else match[0]

    pieces = re.split(f"({_STRING})", code, flags=re.DOTALL)
    return "".join(piece if i % 2 else WORD.sub(word, piece.translate(TYPESET)) for i, piece in enumerate(pieces))


class _StudyPrecedence(Parser):
    """Jinja binds a sign tighter than a power, and groups powers from the left. Mathematics does neither."""

    def parse_pow(self) -> nodes.Expr:
        signs = []
        while self.stream.current.type in ("sub", "add"):
            signs.append(nodes.Neg if next(self.stream).type == "sub" else nodes.Pos)
        operand = self.parse_unary(with_filter=False)
        node = self._raised(operand)
        for sign in reversed(signs):
            node = sign(node, lineno=operand.lineno)
        return self._raised(self.parse_filter_expr(node))

    def _raised(self, base: nodes.Expr) -> nodes.Expr:
        return nodes.Pow(base, self.parse_pow(), lineno=base.lineno) if self.stream.skip_if("pow") else base


def _call(name: str, argument: nodes.Node) -> nodes.Node:
    return nodes.Call(nodes.Name(OWN + name, "load"), [argument], [], None, None).set_lineno(argument.lineno)


class _StudyMeaning(NodeTransformer):
    """Gives functions a namespace of their own, as a study does, and lets no NaN or infinity out of a calculation."""

    def __init__(self, macros: set[str]) -> None:
        self._macros = macros

    def _is_helper(self, node: nodes.Node) -> bool:
        if not (isinstance(node, nodes.Call) and isinstance(node.node, nodes.Name)):
            return False
        return node.node.name not in self._macros and node.node.name.lower() in HELPERS

    def generic_visit(self, node: nodes.Node, calculating: bool = False, printed: bool = False) -> nodes.Node:
        logical = isinstance(node, nodes.And | nodes.Or | nodes.Not)
        calculates = isinstance(node, nodes.BinExpr | nodes.UnaryExpr) and not logical
        if self._is_helper(node):
            assert isinstance(node, nodes.Call) and isinstance(node.node, nodes.Name)
            calculates = node.node.name.lower() in FUNCTIONS
            node.node.name = OWN + node.node.name.lower()
        prints = isinstance(node, nodes.Output) or (printed and not isinstance(node, nodes.CondExpr))
        super().generic_visit(node, calculates, prints and not logical)
        if printed and isinstance(node, nodes.And | nodes.Or):
            return _call("truth", node)
        return _call("finite", node) if calculates and not calculating else node


def _expression(code: str, macros: set[str], known: frozenset[str]) -> Expression | None:
    """The placeholder as a study's expression, if it is one."""
    try:
        expression = Expression(code)
    except SetupError:
        return None
    is_jinja = (_KEYWORDS - known) & set(expression.names) or macros & set(re.findall(r"(\w+)\s*\(", code))
    has_attribute = any("." in name and name not in known for name in expression.names)  # as in loop.index
    return None if is_jinja or has_attribute else expression


def parse(text: str, environment: jinja2.Environment, known: frozenset[str], delegate: bool = True) -> Parsed:
    """`known` are the study's names. Without `delegate`, Jinja parses every placeholder itself."""
    expressions: list[Expression] = []
    cautions: list[str] = []
    numbers: dict[str, int | None] = {}
    macros = set(re.findall(r"\{%[-+]?\s*macro\s+(\w+)", text))

    def placeholder(code: str) -> str:
        if code not in numbers:
            expression = _expression(code, macros, known) if delegate else None
            numbers[code] = len(expressions) if expression else None
            expressions.extend([expression] if expression else [])
            if re.search(r"(?i)\b(min|max|hypot|clip)\s*\(", code) and (slip := comma_slip(code)):
                cautions.append(slip + ".")
        if (number := numbers[code]) is None:
            return _respelt(code)
        names = [OWN + name if name in _KEYWORDS else name for name in expressions[number].names]
        return f"{OWN}evaluate({', '.join([str(number), *names])})" + "\n" * code.count("\n")

    pieces, position = [], 0
    for tag in _TAG.finditer(text):
        pieces.append(text[position : tag.start()].replace("\r", RETURN))
        position = tag.end()
        if tag["raw"]:
            pieces.append(re.sub(r"\{%.*?%\}|\r", lambda m: RETURN if m[0] == "\r" else m[0], tag[0]))
        elif tag["brace"]:
            pieces.append("{{ '{' }}")
        elif tag["statement"] is not None:
            pieces.append("{%" + _respelt(tag["statement"]) + "%}")
        else:
            if tag["placeholder"].startswith("-") and tag["after"]:
                cautions.append(f"the first - of {tag[0]} is a minus sign. To strip white space, put a space after it.")
            code = placeholder(tag["placeholder"])
            pieces.append(f"{{{{{tag['before'] or ''} {code} {tag['after']}}}}}")
    pieces.append(text[position:].replace("\r", RETURN))
    tree = _StudyPrecedence(environment, "".join(pieces)).parse()
    _StudyMeaning(macros).visit(tree)
    tree.set_environment(environment)
    return Parsed(tree, expressions, cautions)


def with_placeholders(text: str, fill: Callable[[str], str]) -> str:
    """With what `fill` makes of each placeholder, braces and all."""
    return _TAG.sub(lambda tag: tag[0] if tag["placeholder"] is None else fill(tag[0]), text)


def restored_name(name: str) -> str | None:
    """The study's name behind one in the tree; None for a function of ours."""
    if not name.startswith(OWN):
        return name
    return name.removeprefix(OWN) if name.removeprefix(OWN) in _KEYWORDS else None
