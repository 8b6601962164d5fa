"""Runs to CSV."""

import csv
from typing import IO

from rbdo_adapters.values import flattened
from rbdo_cache import Store
from rbdo_cache.upkeep import statistics

_OWN = ["run:model", "run:fingerprint", "run:status", "run:seconds", "run:error"]  # no variable can be named so


def _as_text(cell: str) -> str:
    """A spreadsheet takes a cell that starts with one of these for a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


def export_runs(store: Store, file: IO[str], only: list[int]) -> int:
    models = [model for model in statistics(store)["models"] if not only or model["id"] in only]
    names: dict[str, None] = {}
    for run in (run for model in models for run in store.every_run(model["id"])):
        names |= dict.fromkeys([*flattened(run.inputs), *flattened(run.responses)])
    writer, count = csv.writer(file), 0
    writer.writerow([*map(_as_text, names), *_OWN])
    for model in models:
        for run in store.every_run(model["id"]):
            values, error = flattened(run.responses | run.inputs), " ".join((run.error or "").split())
            own = [_as_text(model["label"]), f"m{model['fingerprint']}", run.status, run.duration, _as_text(error)]
            writer.writerow([*(values.get(name, "") for name in names), *own])
            count += 1
    return count
