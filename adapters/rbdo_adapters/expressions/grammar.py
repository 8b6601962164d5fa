"""From the text of an expression to its tree."""

import ast
import re

from ..errors import SetupError

MAX_LENGTH = 100_000
MAX_DEPTH = 1_000  # a sum of n terms is n deep; Python's own parser gives up near 3,000
_WORD = re.compile(r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d]\w*)")
_TYPESET = str.maketrans({"^": "**", "\u2212": "-", "\u00d7": "*", "\u2264": "<=", "\u2265": ">="})


def short(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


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
        tree = ast.parse(_WORD.sub(hide, " ".join(text.translate(_TYPESET).split())).strip(), mode="eval").body
    except (RecursionError, MemoryError):
        raise SetupError(f"the expression is nested more than {MAX_DEPTH:,} deep") from None
    except (SyntaxError, ValueError) as error:
        raise SetupError(f"cannot read {short(text)}: {getattr(error, 'msg', error)}") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            if not re.fullmatch(r"_\d+", node.id):
                raise SetupError(f"cannot read {short(text)}: it holds a character that is no part of a name")
            node.id = words[int(node.id[1:])]
    return tree
