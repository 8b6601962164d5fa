"""Runs to and from CSV."""

import csv
import math
from pathlib import Path
from typing import IO

from rbdo_adapters.errors import RunFailed
from rbdo_adapters.reading.delimited import Table
from rbdo_adapters.text import Content
from rbdo_cache import Run, Store
from rbdo_cache.upkeep import statistics

from ..errors import StudyError
from ..study.definition import Definition

MAX_BYTES = 256 << 20
_OWN = ["run:model", "run:fingerprint", "run:status", "run:seconds", "run:error"]  # no variable can be named so


def _as_text(cell: str) -> str:
    """A spreadsheet takes a cell that starts with one of these for a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


def export_runs(store: Store, file: IO[str], only: list[int]) -> int:
    models = [model for model in statistics(store)["models"] if not only or model["id"] in only]
    names: dict[str, None] = {}
    for run in (run for model in models for run in store.every_run(model["id"])):
        names |= dict.fromkeys([*run.inputs, *run.responses])
    writer, count = csv.writer(file), 0
    writer.writerow([*map(_as_text, names), *_OWN])
    for model in models:
        for run in store.every_run(model["id"]):
            values, error = run.responses | run.inputs, " ".join((run.error or "").split())
            own = [_as_text(model["label"]), f"m{model['fingerprint']}", run.status, run.duration, _as_text(error)]
            writer.writerow([*(values.get(name, "") for name in names), *own])
            count += 1
    return count


def _rows(table: Table, fingerprint: str) -> list[list[str]]:
    """Of a file that `export_runs` wrote: the good runs, and only this model's if it holds several."""
    status, model = table.index("run:status"), table.index("run:fingerprint")
    if status is None or model is None:
        return list(table.rows())
    rows = [row for row in table.rows() if row[status : status + 1] in (["ok"], ["imported"])]
    if len({row[model] for row in rows}) > 1 and not (rows := [row for row in rows if row[model] == f"m{fingerprint}"]):
        raise RunFailed("it mixes several models, none of them this one. Export one with --model")
    return rows


def import_runs(store: Store, definition: Definition, path: Path) -> int:
    """All rows or none. They only ever start a surrogate: no verdict rests on a run that we did not see."""
    model, fingerprint = definition.model, definition.model_fingerprint
    if fingerprint is None or model.parts is None:
        raise StudyError("model: it cannot be fingerprinted, so nothing can be stored for it. Give it a version.")
    runs = {}
    try:
        if path.stat().st_size > MAX_BYTES:
            raise RunFailed(f"it is over {MAX_BYTES >> 20} MB")
        table = Table(Content.of(path).lines(), [*model.inputs, *definition.responses])
        for number, row in enumerate(_rows(table, fingerprint), 1):
            try:
                inputs, responses = (
                    {n: table.number(row, n) for n in names} for names in (model.inputs, definition.responses)
                )
                if not all(map(math.isfinite, [*inputs.values(), *responses.values()])):
                    raise RunFailed("a value is not finite; leave failed runs out")
            except RunFailed as error:
                raise RunFailed(f"data row {number}: {error}") from None
            key = "imported:" + model.prepare(inputs).key
            runs[key] = Run(key, inputs, responses, "imported")
    except (RunFailed, OSError) as error:
        raise StudyError(f"Cannot import {path}: {getattr(error, 'strerror', error)}") from None
    store.put(store.add_model(fingerprint, model.label, model.parts), list(runs.values()))
    return len(runs)
