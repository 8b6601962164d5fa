"""An objective with statistics in it, which is measured on the true model."""

from ..result import Result
from . import labels
from .grids import Grid, annotated, number, pruned

_SAMPLING = {"mcs": "plain Monte Carlo", "importance": "aimed"}


def grids(result: Result) -> list[Grid]:
    if not (measured := result.details.get("measured_objective")):
        return []
    unit = labels.objective(result).get("unit")
    entries = {"objective" + (f" ({unit})" if unit else ""): measured} | measured["terms"]
    rows = [
        [
            text,
            number(one["value"], 5),
            f"{number(one['low'], 5)} to {number(one['high'], 5)}",
            number(one.get("samples")),
            _SAMPLING.get(one.get("sampling"), one.get("sampling") or "-"),
        ]
        for text, one in entries.items()
    ]
    return annotated(
        pruned("The objective and its terms, as measured", ["Term", "Value", "Interval", "Samples", "Sampling"], rows),
        note=f"The objective's interval has a confidence of {100 * measured['confidence']:.4g}%.",
    )


def notes(result: Result) -> list[str]:
    assumptions = result.details.get("measured_objective", {}).get("assumptions", [])
    return [f"Assumed for the objective: {text.rstrip('.')}." for text in assumptions]
