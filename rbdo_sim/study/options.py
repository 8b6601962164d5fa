"""The options of a command, which `[options]` gives defaults for."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from .base import WORD, Count, Number, Probability, Table, Whole

Method = Literal["auto", "sora", "pma", "ria", "mria", "hra", "single-loop", "srbdo", "somua", "taylor-somua"]


def assignments(value: Any) -> Any:
    """`w=2.4,t=3.9` as a table."""
    if not isinstance(value, str):
        return value
    pairs = [item.partition("=") for item in value.split(",") if item.strip()]
    if not all(name.strip() and sign for name, sign, _ in pairs):
        raise ValueError(f"{value!r} must look like w=2.4,t=3.9, with points for decimals")
    if len({name.strip() for name, _, _ in pairs}) < len(pairs):
        raise ValueError(f"{value!r} gives a variable twice")
    return {name.strip(): number for name, _, number in pairs}


Point = Annotated[dict[str, Number], BeforeValidator(assignments)]


class Options(Table):
    """Defaults for the command-line options."""

    method: Annotated[Method, WORD] = "auto"
    alpha: Annotated[Number, Field(ge=0, le=1)] | None = None
    surrogate: Annotated[Literal["auto", "kriging", "none"], WORD] = "auto"
    correct: bool = True
    sampling: Annotated[Literal["auto", "mcs", "importance"], WORD] = "auto"
    precision: Probability | None = None
    max_calls: Count | None = None
    pause: bool = False
    start: Point = {}
    seed: Whole = 0
    jobs: Count = 1
    batch: Count = 1
    scheduler: Annotated[Any, WithJsonSchema({"type": "string"})] = None
    retry_failed: bool = False
    cold: bool = False
    keep_runs: bool = False
    cache: Path | None = None
    out: Path | None = None

    @classmethod
    def _gather(cls, data: dict[str, Any], known: list[str]) -> dict[str, Any]:
        for key in [key for key in data if key.casefold().replace("-", "_") == "no_correct"]:
            if not isinstance(flag := data.pop(key), bool):
                raise ValueError(f"{key} must be true or false")
            data["correct"] = not flag
        return data


class Design(Table):
    """The design that `verify` and `analyze` are given."""

    design: Point
