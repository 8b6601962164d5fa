"""Frozen results, to and from JSON. docs/result.md describes every field."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from html import escape
from typing import Any

import numpy as np
from rbdo_adapters.values import Value

from ..errors import StudyError

FORMAT = 1
SHORT_ARRAY = 12  # elements that can be taken in at a glance
_EXITS = {"unverified": 3, "infeasible": 4, "model-failed": 5}


def plain(value: Any) -> Any:
    """Data that strict JSON can hold: no numpy types, and null for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def shown(value: Value | str | list[str], digits: int) -> str:
    """A number or a row's name, a short array, or the range of a long one."""
    if isinstance(value, str):
        return value
    if not isinstance(value, list):
        return f"{value:.{digits}g}"
    if len(value) > SHORT_ARRAY and isinstance(value[0], str):
        counts = Counter(value).most_common()
        return ", ".join(f"{count} of {name}" for name, count in counts[:4]) + (", ..." if len(counts) > 4 else "")
    if len(value) > SHORT_ARRAY:
        return f"{len(value)} values from {min(value):.{digits}g} to {max(value):.{digits}g}"
    return f"[{', '.join(shown(one, digits) for one in value)}]"


@dataclass(frozen=True)
class Check:
    """A failure probability. Only `run` and `verify` give it a verdict; `details` depend on the method."""

    target: float | None
    pf: float | None
    beta: float | None = None
    low: float | None = None
    high: float | None = None
    verdict: str | None = None
    sampling: str | None = None
    samples: int | None = None
    assumption_free_high: float | None = None
    details: dict[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        known = {k: v for k, v in vars(self).items() if k != "details" and (v is not None or k in ("target", "pf"))}
        return dict(plain(known | self.details))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Check":
        known = {f.name for f in fields(cls)}
        return cls(
            **{k: v for k, v in data.items() if k in known}, details={k: v for k, v in data.items() if k not in known}
        )


@dataclass(frozen=True)
class Calls:
    """What a study asked of the true model."""

    optimization: int = 0
    verification: int = 0
    new: int = 0
    cached: int = 0
    reused: int = 0
    failed: int = 0
    by_model: dict[str, "Calls"] = field(default_factory=dict, hash=False)  # of a study with [models]
    rounds: int | None = None  # how often it waited for runs before it chose more; an older result does not say

    def to_dict(self) -> dict[str, Any]:
        counts = {name: count for name, count in vars(self).items() if name != "by_model" and count is not None}
        return counts | ({"by_model": {k: v.to_dict() for k, v in self.by_model.items()}} if self.by_model else {})

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Calls":
        return cls(**{**data, "by_model": {k: cls.from_dict(v) for k, v in data.get("by_model", {}).items()}})


@dataclass(frozen=True, repr=False)
class Result:
    """What `run`, `verify` and `analyze` return. An array is a list, and a response that differs by case a dict."""

    status: str
    converged: bool = False
    reason: str | None = None
    title: str | None = None
    method: str | None = None
    surrogate: str = "none"
    design: dict[str, Any] = field(default_factory=dict)
    objective: float | None = None
    checks: dict[str, Check] = field(default_factory=dict)
    calls: Calls = field(default_factory=Calls)
    bounds: dict[str, list[Any]] = field(default_factory=dict)
    responses: dict[str, Any] = field(default_factory=dict)
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    blocking: list[str] = field(default_factory=list)
    design_points: dict[str, dict[str, float]] = field(default_factory=dict)
    importance: dict[str, dict[str, float]] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    provenance: dict[str, Any] = field(default_factory=dict)
    problem: dict[str, Any] = field(default_factory=dict)

    @property
    def exit_status(self) -> int:
        return _EXITS.get(self.status, 0)

    def to_dict(self) -> dict[str, Any]:
        checks = {name: check.to_dict() for name, check in self.checks.items()}
        known = {name: value for name, value in vars(self).items() if name != "problem" or value}
        return dict(plain({"format": FORMAT} | known | {"checks": checks, "calls": self.calls.to_dict()}))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Result":
        if not isinstance(data, Mapping) or not isinstance(data.get("format"), int):
            raise StudyError("This is not a result of rbdo-sim: it has no format number.")
        if data["format"] > FORMAT:
            raise StudyError(f"The result has the newer format {data['format']}. Upgrade rbdo-sim to read it.")
        try:
            known = {f.name: data[f.name] for f in fields(cls) if f.name in data}
            checks = {name: Check.from_dict(check) for name, check in data["checks"].items()}
            if not all(isinstance(step, Mapping) for step in known.get("history", ())):
                raise TypeError("history must hold tables")
            known.update(checks=checks, calls=Calls.from_dict(data["calls"]))
            return cls(**known)
        except (KeyError, TypeError, AttributeError) as error:
            raise StudyError(f"The result is incomplete or damaged: {error}") from None

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("status", self.status + (f": {self.reason}" if self.reason else ""))]
        rows += [(name, shown(value, 6)) for name, value in self.design.items()]
        rows += [("objective", f"{self.objective:.6g}")] if self.objective is not None else []
        for name, check in self.checks.items():
            text = "no estimate" if check.pf is None else f"pf {check.pf:.3g}"
            text += f" [{check.low:.3g}, {check.high:.3g}]" if check.high is not None else ""
            text += f", target {check.target:.3g}" if check.target else ""
            rows.append((name, text + (f": {check.verdict} ({check.sampling})" if check.verdict else "")))
        calls = self.calls
        rows.append(
            ("calls", f"{calls.optimization:,} to optimise, {calls.verification:,} to verify, {calls.new:,} new")
        )
        return rows + [("warning", warning) for warning in self.warnings]

    def __repr__(self) -> str:
        width = max(len(name) for name, _ in self._rows())
        return "\n".join(f"{name:<{width}}  {text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>" for name, text in self._rows())
        return f"<table>{rows}</table>"


def with_details(result: Result, **details: Any) -> Result:
    return replace(result, details=result.details | details)


def with_warnings(result: Result, *warnings: str) -> Result:
    return replace(result, warnings=list(dict.fromkeys([*result.warnings, *warnings])))
