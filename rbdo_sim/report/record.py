"""What was run, and how to repeat it."""

import shlex
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from ..result import Result
from . import wording
from .blocks import Block, Code, prose
from .grids import Grid, duration

_FILES = (
    "Save the study below as study.toml beside the files that it names, and give this command. With the same versions "
    "and seed, and a model that repeats its own runs, the result is the same."
)
_REUSED = (
    "The surrogate started from {:,} earlier runs in the cache. Without that cache a repeat takes another path, and "
    "its figures will differ a little."
)


def date(result: Result) -> str | None:
    if not (started := result.provenance.get("started")):
        return None
    moment = datetime.fromisoformat(started)
    return f"{moment:%Y-%m-%d %H:%M} {moment.tzname()}"


def command(found: Result | Sequence[Result]) -> str:
    if isinstance(found, Result):
        return str(found.provenance.get("command", "run"))
    return "sweep" if {"beta", "set"} & found[0].details.keys() else "compare"


def _listed(entries: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} {value}" for key, value in entries.items() if value not in (None, {}))


def _methods(results: Sequence[Result]) -> str | None:
    names = ", ".join(dict.fromkeys(result.method for result in results if result.method))
    provenance = results[0].provenance
    if names and provenance.get("command") == "run" and provenance.get("options", {}).get("as_published"):
        return f"{names}, as published"
    return names or None


def _rows(results: Sequence[Result]) -> dict[str, Any]:
    first, facts = results[0], dict(results[0].provenance)
    seconds = sum(result.provenance.get("seconds", 0) for result in results)
    for key in ("command", "started", "seconds"):
        facts.pop(key, None)
    one_run = facts.pop("seconds_per_run", None)
    rows = {
        "started": date(first),
        "time in all": duration(seconds) if seconds else None,
        "time of one model run": one_run and f"{duration(one_run)} (the median)",
        "method": _methods(results),
        "surrogate": first.surrogate,
        "choices made": " ".join(first.details.get("choices", [])) or None,
        "rounds of verification": first.details.get("rounds") if len(results) == 1 else None,
    }
    models = {f"fingerprint of {label}": one for label, one in facts.pop("models", {}).items()}
    facts["study fingerprint, with the command and options"] = facts.pop("study_fingerprint", None)
    return rows | {key.replace("_", " "): value for key, value in facts.items()} | models


def what_was_run(results: Sequence[Result]) -> list[Block]:
    rows = [
        [name, _listed(value) if isinstance(value, dict) else str(value)]
        for name, value in _rows(results).items()
        if value is not None
    ]
    if len(results) > 1:
        return [Grid("", [], rows)]
    return [Grid("", [], rows), *prose(wording.calls_line(results[0])), *wording.calls_grid(results[0])]


def _without(words: list[str], flag: str, values: int) -> list[str]:
    if flag not in words:
        return words
    return words[: words.index(flag)] + words[words.index(flag) + 1 + values :]


def _series_line(results: Sequence[Result]) -> str:
    """From the command that repeats one of them: that of pma, which alone has --alpha."""
    model = next((result for result in results if result.method == "pma"), results[0])
    program, _, *words = shlex.split(model.problem["repeat"])
    if command(results) == "compare":
        words = _without(_without(words, "--method", 1), "--cold", 0)
        words += ["--methods", ",".join(str(result.method) for result in results)]
    if "beta" in results[0].details:
        words += ["--beta", ",".join(dict.fromkeys(repr(result.details["beta"]) for result in results))]
    for name in results[0].details.get("set", {}):
        values = dict.fromkeys(str(result.details["set"][name]).replace(", ", ",") for result in results)
        words += ["--set", f"{name}={','.join(values)}"]
    return shlex.join([program, command(results), *words])


def repetition(found: Result | Sequence[Result]) -> list[Block]:
    first = found if isinstance(found, Result) else found[0]
    if not (problem := first.problem):
        return []
    line = problem["repeat"] if isinstance(found, Result) else _series_line(found)
    reused = _REUSED.format(first.calls.reused) if first.calls.reused else None
    return [*prose(_FILES), Code("", line), *prose(reused, *problem["omissions"]), Code("study.toml", problem["study"])]
