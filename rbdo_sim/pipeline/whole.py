"""A result in the study's own terms, after it was solved on the rows of a reader's `max` or `min`."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..result import Result
from .context import Context


def _without_element(place: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in place.items() if key != "governing_element"}


def _indices(entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Of each load case, that of its worst row."""
    cases = dict.fromkeys(entry["case"] for entry in entries if entry["case"])
    return [
        {"element": None, "case": case, "beta": min(entry["beta"] for entry in entries if entry["case"] == case)}
        for case in cases
    ]


def _plainly(text: str, names: Collection[str]) -> str:
    return re.sub(rf"(?<!\w)({'|'.join(map(re.escape, names))})\[\d+\]", r"\1", text)


def _fits(fits: Mapping[str, Mapping[str, Any]], signs: Mapping[str, int]) -> dict[str, Any]:
    """The surrogate of an extreme is the extreme of those of its rows."""
    together: dict[str, list[Mapping[str, Any]]] = {}
    for name, fit in fits.items():
        together.setdefault(_plainly(name, signs), []).append(fit)
    joined = {}
    for name, some in together.items():
        joined[name] = dict(some[0])
        if len(some) > 1:
            sign = signs[name.partition(" ")[0]]
            true, guessed = (
                sign * np.max(sign * np.array([f[key] for f in some]), axis=0) for key in ("true", "left_out")
            )
            error = float(np.sqrt(np.mean((guessed - true) ** 2)) / true.std()) if true.std() > 0 else 0.0
            joined[name] |= {"true": true.tolist(), "left_out": guessed.tolist(), "leave_one_out_error": error}
    return joined


def _curves(curves: Mapping[str, Mapping[str, list[Any]]], split: Collection[str]) -> dict[str, Any]:
    joined: dict[str, dict[str, list[Any]]] = {}
    for label, kinds in curves.items():
        for kind, lines in kinds.items():
            joined.setdefault(_plainly(label, split), {}).setdefault(kind, []).extend(lines)
    return joined


def with_rows_joined(result: Result, context: Context) -> Result:
    peaks = context.network.simulators.peaks
    signs = {name: peaks.signs[name] for name in peaks.groups}
    rows = context.measures.rows
    split = {row.statement for row in rows for name in signs if f"{name}[0]" in row.responses}
    if not split:
        return result
    details = dict(result.details)
    indices = {name: _indices(one) if name in split else one for name, one in details.pop("indices", {}).items()}
    objective = details.pop("objective", {})
    noise = sorted(details.pop("noise", {}).items(), key=lambda item: item[1])
    joined = {
        "indices": {name: entries for name, entries in indices.items() if entries},
        "objective": _without_element(objective) if context.measures.objective.name in split else objective,
        "noise": {_plainly(name, split): std for name, std in noise},
    }
    for name in split & details.get("points", {}).keys():
        details["points"] = details["points"] | {name: details["points"][name] | {"element": None}}
    if "kriging" in details:
        details["kriging"] = details["kriging"] | {"responses": _fits(details["kriging"]["responses"], signs)}
    if "plane" in details:
        details["plane"] = details["plane"] | {"curves": _curves(details["plane"]["curves"], split)}
    history = [
        step | {"choices": {_plainly(k, split): v for k, v in step["choices"].items()}} if "choices" in step else step
        for step in result.history
    ]
    return replace(
        result,
        history=history,
        reason=result.reason and _plainly(result.reason, split),
        checks={
            name: replace(check, details=_without_element(check.details)) if name in split else check
            for name, check in result.checks.items()
        },
        constraints={name: _without_element(one) if name in split else one for name, one in result.constraints.items()},
        details=details | {key: value for key, value in joined.items() if value},
    )
