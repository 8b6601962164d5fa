"""From the text of an expression to its tree."""

import ast
import re
from typing import Any

from ..errors import SetupError
from .operations import FUNCTIONS

MAX_LENGTH = 100_000
MAX_DEPTH = 1_000  # a sum of n terms is n deep; Python's own parser gives up near 3,000
WORD = re.compile(r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d]\w*)")
TYPESET = str.maketrans({"^": "**", "\u2212": "-", "\u00d7": "*", "\u2264": "<=", "\u2265": ">="})


def short(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def _enclosing_call(text: str, position: int) -> str:
    """The name of the function in whose parentheses a position lies, or nothing."""
    names = [""]
    for match in re.finditer(r"(\w*)\s*\(|\)", text[:position]):
        if match[0] != ")":
            names.append(match[1].lower())
        elif len(names) > 1:
            names.pop()
    return names[-1]


def comma_slip(text: str) -> str | None:
    """What is wrong, if a comma seems to stand inside a number: `min(S, 40,000)` is valid, and never above zero."""
    for match in re.finditer(r"(?<![\w.])\d+(?:,\d+)+", text):
        thousands = re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", match[0])
        decimal = match[0].count(",") == 1 and ", " in text
        # A function of fixed arity would have refused one argument too many.
        any_count = FUNCTIONS.get(_enclosing_call(text, match.start()), (None, None))[1] is None
        if re.search(r",0\d", match[0]) or (any_count and (thousands or decimal)):
            return (
                f"{match[0]} is read as separate numbers. Write decimals with a point and no thousands mark, "
                "and put a space after a comma between numbers"
            )
    return None


def syntax_tree(text: str) -> ast.expr:
    """The tree of a text in which any word but and, or, not may be a name, `lambda` and `yield` included."""
    if len(text) > MAX_LENGTH:
        raise SetupError(f"the expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
    if "#" in text:
        raise SetupError(f"cannot read {short(text)}: put the comment outside the quotes")
    words: list[str] = []

    def hide(match: re.Match[str]) -> str:
        if match["number"] or match[0].lower() in ("and", "or", "not"):
            return match[0].lower()
        words.append(match[0])
        return f" _{len(words) - 1}"

    try:
        tree = ast.parse(WORD.sub(hide, " ".join(text.translate(TYPESET).split())).strip(), mode="eval").body
    except (RecursionError, MemoryError):
        raise SetupError(f"the expression is nested more than {MAX_DEPTH:,} deep") from None
    except (SyntaxError, ValueError) as error:
        cause = comma_slip(text) or getattr(error, "msg", str(error))
        raise SetupError(f"cannot read {short(text)}: {cause}") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            if not re.fullmatch(r"_\d+", node.id):
                raise SetupError(f"cannot read {short(text)}: it holds a character that is no part of a name")
            node.id = words[int(node.id[1:])]
    return _with_columns(tree, words)


def _with_columns(tree: ast.expr, words: list[str]) -> ast.expr:
    """With `beam.A` as one name, and `members[3].A` as `members.A[3]`."""

    def joined(node: Any) -> Any:
        if not (isinstance(node, ast.Attribute) and re.fullmatch(r"_\d+", node.attr)):
            return node
        column = words[int(node.attr[1:])]
        match node.value:
            case ast.Name(name) if not column.startswith("_"):
                return ast.Name(f"{name}.{column}")
            case ast.Subscript(ast.Name(name), index) if not column.startswith("_"):
                return ast.Subscript(ast.Name(f"{name}.{column}"), index)
        return node

    for parent in list(ast.walk(tree)):  # not by recursion, which a long sum would exhaust
        for field, child in ast.iter_fields(parent):
            setattr(parent, field, list(map(joined, child)) if isinstance(child, list) else joined(child))
    found: ast.expr = joined(tree)
    return found
