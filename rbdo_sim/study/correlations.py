"""From the correlation tables of a study to pairs of variables."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from rbdo_adapters.errors import suggest
from rbdo_adapters.values import element_names

from ..probability.nataf import Correlation
from .elements import variable_sizes
from .schema import StudySpec

ROUNDING = 1e-9  # by which a calculated matrix may miss its symmetry and its ones

Pairs = dict[tuple[str, str], Correlation]


def _of_a_matrix(names: Sequence[str], rho: list[list[float]]) -> Iterator[tuple[str, str, float]]:
    if [len(row) for row in rho] != [len(names)] * len(names):
        raise ValueError(f"rho: the matrix needs a row and a column for each of {', '.join(names[:12])}")
    matrix = np.array(rho)
    if np.abs(np.diag(matrix) - 1).max() > ROUNDING or np.abs(matrix).max() > 1 + ROUNDING:
        raise ValueError("rho: a matrix of correlations has ones on its diagonal, and else lies between -1 and 1")
    for i, j in itertools.combinations(range(len(names)), 2):
        if abs(matrix[i, j] - matrix[j, i]) > ROUNDING:
            raise ValueError(
                f"rho: {names[i]} and {names[j]} have {matrix[i, j]:g} above the diagonal and {matrix[j, i]:g} below"
            )
        if matrix[i, j] or names[i] == names[j]:
            yield min(names[i], names[j]), max(names[i], names[j]), float(np.clip(matrix[i, j], -1, 1))


def correlations(spec: StudySpec) -> Pairs:
    sizes = variable_sizes(spec)
    whole = [*(name for name, variable in spec.numeric_design.items() if variable.dist), *spec.random]
    members = {name: element_names(name, sizes[name]) for name in whole}
    members |= {element: [element] for elements in members.values() for element in elements}
    pairs: Pairs = {}
    for entry in spec.correlation:
        for name in entry.between:
            if name not in members:
                raise ValueError(f"between: {name!r} is not a variable that scatters.{suggest(name, members)}")
        elements = [element for name in entry.between for element in members[name]]
        if len(elements) < 2:
            raise ValueError("between: name at least two variables, or an array")
        if isinstance(entry.rho, list):
            given = list(_of_a_matrix(elements, entry.rho))
        else:
            given = [(a, b, entry.rho) for a, b in itertools.combinations(sorted(elements), 2)]
        for a, b, rho in given:
            if a == b:
                raise ValueError(f"{a} is named twice")
            if pairs.setdefault((a, b), Correlation(rho, entry.rank)) != (rho, entry.rank):
                raise ValueError(f"{a} and {b} are given two correlations")
    return pairs
