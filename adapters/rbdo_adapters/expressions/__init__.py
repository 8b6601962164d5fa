"""One grammar for studies, templates and readers."""

from .expression import TIE, Expression, inequality
from .grammar import comma_slip, syntax_tree
from .operations import FUNCTIONS

__all__ = ["FUNCTIONS", "TIE", "Expression", "comma_slip", "inequality", "syntax_tree"]
