"""Whether a row sums up the rows above it. Its label cannot tell: `max` and `Total load` also name load cases."""

import re
from collections.abc import Sequence

import numpy as np

SUMMARY = re.compile(
    r"(?i)\W*((grand |sub-? ?)?totals?|sum|mean|average|avg|max(imum)?|min(imum)?|median|std\.? ?dev|rms"
    r"|summe|gesamt|mittelwert|somme|moyenne|totale?|totaal|suma)\W*"
)
_OF_SPREAD = re.compile(r"(?i)\W*(median|std\.? ?dev|rms)\W*")  # these name no load case
ROUNDING = 2e-2  # relative, of a figure that is shown with two digits


def is_summary_label(label: str) -> bool:
    """Such as Mean, or Total mass."""
    return bool(SUMMARY.fullmatch(label) or re.match(r"(?i)\W*(grand )?totals?\b", label))


class Totals:
    """Running statistics of each column. None and NaN stand for a cell without a number."""

    def __init__(self, width: int) -> None:
        self._count = 0
        self._sum, self._subtotal = np.zeros(width), np.zeros(width)
        self._low, self._high = np.full(width, np.inf), np.full(width, -np.inf)

    def add(self, values: Sequence[float | None]) -> None:
        row = np.array(values, float)
        self._count += 1
        self._sum += np.nan_to_num(row)
        self._subtotal += np.nan_to_num(row)
        self._low, self._high = np.fmin(self._low, row), np.fmax(self._high, row)

    def start_group(self) -> None:
        self._subtotal[:] = 0

    def explain(self, label: str, values: Sequence[float | None]) -> bool:
        """Whether each number is the statistic that the label names, or any usual one if there is no label."""
        if not self._count or _OF_SPREAD.fullmatch(label):
            return bool(self._count)
        statistics = {
            "tot|sum|som|gesamt": [self._sum, self._subtotal],
            "mean|av|mittel|moy": [self._sum / self._count],
            "max|min": [self._low, self._high],  # either, since some programs go by magnitude
        }
        named = [
            s for words, found in statistics.items() if not label or re.search(words, label.lower()) for s in found
        ]
        row = np.array(values, float)
        return any((np.isclose(row, statistic, ROUNDING, 0) | np.isnan(row)).all() for statistic in named)
