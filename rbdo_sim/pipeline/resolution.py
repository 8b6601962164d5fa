"""Inputs that scatter in digits which a model is not given. A deck gets twelve, and so does a fed model.

Samples that differ only there would all be one run, and so would all be safe.
"""

import numpy as np

from ..arrays import Array
from ..errors import StudyError
from ..evaluation.wiring import Node
from ..problem import rows_of
from .context import Context

LAST_DIGIT = 2e-11  # of its size: a step that twelve digits always show, and several times what they lose
MATTERS = 0.25  # of a margin at the means. An input that is constant but for its feeder's rounding takes far less.


def _margins(context: Context, x: Array, rows: list[int], stepped: Node, place: int) -> Array:
    """By row and point: at the means, and with one input of one model a last digit to either side."""
    network, problem = context.network, context.problem

    def respond(node: Node, own: Array) -> Array:
        own = own.copy()
        if node is stepped:
            own[:, place] *= 1 + LAST_DIGIT * np.array([0, 1, -1])[: len(own)]
        return network.ports[node.model].values(own)

    with context.screen.tolerant():
        y = network.forward(x[:, problem.inputs], problem.nodes_of(rows), respond)
    return np.array([problem.rows[row].margin(x, y) for row in rows])


def require_resolution(context: Context, design: Array) -> None:
    """Of the inputs whose scatter the samples so far have lost. Each costs two runs. In noise those would not tell."""
    problem, x = context.problem, np.tile(context.problem.space.means(design), (3, 1))
    for node in context.network.wiring.nodes:
        port = context.network.ports[node.model]
        rows = [row for row in rows_of(context.measures.events) if node in problem.nodes_of([row])] if port.lost else []
        for place, share in port.lost.items() if rows and not context.is_noisy(rows) else ():
            margins = _margins(context, x, rows, node, place)
            if (margins[:, :1] - margins > MATTERS * np.abs(margins[:, :1])).any():
                raise StudyError(
                    f"{node.model.key}: its input {port.inputs.names[place]} ranges over only {share:.0e} of its size, "
                    "which is lost in the 12 digits that it is given, and a margin hangs on that. Give it as the "
                    "deviation from a nominal value, or round it if it is meant to be constant."
                )
