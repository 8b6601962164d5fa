"""From the statements of a study to its measures."""

from ..study.definition import Definition, Quantity
from .measures import Measures, Nominal, Probability, Quantile, Row, SystemProbability


def _row(definition: Definition, quantity: Quantity) -> Row:
    names = quantity.margin.names
    return Row(
        quantity.name,
        quantity.margin,
        {name: value for name, value in definition.spec.constants.items() if name in names},
        {name: i for i, name in enumerate(definition.space.names) if name in names},
        {name: i for i, name in enumerate(definition.responses) if name in names},
    )


def formulate(definition: Definition) -> Measures:
    objective, *others = definition.quantities
    numbered = [(quantity, (row,)) for row, quantity in enumerate(others, 1)]
    return Measures(
        tuple(_row(definition, quantity) for quantity in definition.quantities),
        Quantile(objective.name, (0,), objective.target) if objective.target else Nominal(objective.name, (0,)),
        tuple(Nominal(q.name, rows) for q, rows in numbered if not q.random),
        tuple(Probability(q.name, rows, q.target) for q, rows in numbered if q.target),
        tuple(SystemProbability(s.name, s.rows, s.target, s.event) for s in definition.systems),
        {q.name: rows for q, rows in numbered if q.random},
    )
