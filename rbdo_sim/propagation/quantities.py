"""What is propagated: each element of each response in each case, and the margin of each limit state."""

import numpy as np

from ..arrays import Array
from ..evaluation.wiring import Node
from ..problem import Problem


class Quantities:
    """The responses come first. `nodes` are those that must run for each, and `is_margin` marks the rest."""

    def __init__(self, problem: Problem) -> None:
        wiring, self._rows = problem.wiring, problem.rows
        columns: dict[str, int] = {}
        for node in wiring.nodes:
            is_shared = len(node.cases) == len(problem.definition.constants)
            for name, column in zip(wiring.output_names(node.model), node.outputs.tolist()):
                columns |= {name if is_shared else f"{name} in {case}": column for case in node.cases}
        self._columns, self._margins = list(columns.values()), problem.measures.limit_states
        self.names = [*columns, *self._margins]
        self.is_margin = np.arange(len(self.names)) >= len(columns)
        self.nodes: list[tuple[Node, ...]] = [wiring.nodes_for([column]) for column in self._columns]
        self.nodes += [problem.nodes_of(rows) for rows in self._margins.values()]

    def title(self, quantity: int) -> str:
        """For a sentence."""
        return f"the margin of {self.names[quantity]}" if self.is_margin[quantity] else self.names[quantity]

    def at(self, x: Array, y: Array) -> Array:
        """By point. A limit state's margin is the least over its elements and cases. What is not finite is NaN."""
        margins = [np.min([self._rows[row].margin(x, y) for row in rows], axis=0) for rows in self._margins.values()]
        values = np.column_stack([y[:, self._columns], *margins])
        return np.where(np.isfinite(values), values, np.nan)
