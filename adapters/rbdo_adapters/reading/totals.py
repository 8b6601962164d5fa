"""Whether a row sums up the rows above it. Its label cannot tell: `max` and `Total load` also name load cases."""

import math
import re

SUMMARY = re.compile(
    r"(?i)\W*((grand |sub-? ?)?totals?|sum|mean|average|avg|max(imum)?|min(imum)?|median|std\.? ?dev|rms"
    r"|summe|gesamt|mittelwert|somme|moyenne|totale?|totaal|suma)\W*"
)
_OF_SPREAD = re.compile(r"(?i)\W*(median|std\.? ?dev|rms)\W*")  # only their size is checked
ROUNDING = 2e-2  # relative, of a figure that is shown with two digits


def is_summary_label(label: str) -> bool:
    """Such as Mean, or Total mass."""
    return bool(SUMMARY.fullmatch(label) or re.match(r"(?i)\W*(grand )?totals?\b", label))


class Totals:
    """Running statistics of one column."""

    def __init__(self) -> None:
        self._count, self._sum, self._subtotal = 0, 0.0, 0.0
        self._low, self._high = math.inf, -math.inf

    def add(self, value: float | None) -> None:
        if value is not None:
            self._count, self._sum, self._subtotal = self._count + 1, self._sum + value, self._subtotal + value
            self._low, self._high = min(self._low, value), max(self._high, value)

    def start_group(self) -> None:
        self._subtotal = 0.0

    def explain(self, label: str, value: float) -> bool:
        """Whether a value is the statistic that the label names, or any usual one if there is no label."""
        if not self._count or _OF_SPREAD.fullmatch(label):
            return self._count > 1 and abs(value) <= max(abs(self._low), abs(self._high))
        statistics = {
            "tot|sum|som|gesamt": [self._sum, self._subtotal],
            "mean|av|mittel|moy": [self._sum / self._count],
            "max|min": [self._low, self._high],  # either, since some programs go by magnitude
        }
        named = (found for words, found in statistics.items() if not label or re.search(words, label.lower()))
        return any(math.isclose(value, statistic, rel_tol=ROUNDING) for found in named for statistic in found)
