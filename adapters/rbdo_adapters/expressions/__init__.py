"""One grammar for studies, templates and readers."""

from .expression import Expression, inequality
from .grammar import syntax_tree
from .operations import FUNCTIONS

__all__ = ["FUNCTIONS", "Expression", "inequality", "syntax_tree"]
