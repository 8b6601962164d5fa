"""One grammar for studies, templates and readers."""

from .arrays import UNKNOWN, elements, expression_size, smooth_margins
from .expression import TIE, Expression, inequality
from .grammar import comma_slip, syntax_tree
from .operations import FUNCTIONS

__all__ = [
    "FUNCTIONS",
    "TIE",
    "UNKNOWN",
    "Expression",
    "comma_slip",
    "elements",
    "expression_size",
    "inequality",
    "smooth_margins",
    "syntax_tree",
]
