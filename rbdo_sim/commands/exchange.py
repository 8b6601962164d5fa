"""Runs to and from CSV."""

import csv
import math
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import IO

import numpy as np
from rbdo_adapters.errors import RunFailed
from rbdo_adapters.reading.delimited import Table
from rbdo_adapters.reading.lines import shown
from rbdo_adapters.reading.totals import Totals
from rbdo_adapters.text import Content
from rbdo_cache import Run, Store
from rbdo_cache.upkeep import statistics

from ..errors import StudyError
from ..evaluation.upgrade import Upgrade
from ..study.definition import Definition

MAX_BYTES = 256 << 20
TOTAL_ROUNDING = 2e-3  # of a sum that is shown with three digits
FOOT_ROWS = 4  # a sum, a mean and the extremes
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


def _rows(table: Table, fingerprints: Collection[str | None]) -> list[list[str]]:
    """Of a file that `export_runs` wrote: the good runs, and only this model's if it holds several."""
    status, model = table.index("run:status"), table.index("run:fingerprint")
    if status is None or model is None:
        return list(table.rows())
    rows = [row for row in table.rows() if row[status : status + 1] in (["ok"], ["imported"])]
    if len({row[model] for row in rows}) > 1 and not (rows := [row for row in rows if row[model][1:] in fingerprints]):
        raise RunFailed("it mixes several models, none of them this one. Export one with --model")
    return rows


class _RowTotals:
    """Running statistics of each column."""

    def __init__(self, width: int, rows: Sequence[Sequence[float]] = ()) -> None:
        self._columns = [Totals() for _ in range(width)]
        for row in rows:
            self.add(row)

    def add(self, row: Sequence[float]) -> None:
        for column, value in zip(self._columns, row):
            column.add(value)

    def start_group(self) -> None:
        for column in self._columns:
            column.start_group()

    def explain(self, label: str, row: Sequence[float]) -> bool:
        return all(column.explain(label, value) for column, value in zip(self._columns, row))


def _unlabelled_totals(rows: Sequence[Sequence[float]]) -> int:
    """How many of the last rows are statistics of the others, with their sum among them."""
    table = np.array(rows)
    if np.linalg.matrix_rank(table) < 2:
        return 0  # the model is proportional, so a sum of runs is a run
    for count in range(1, min(FOOT_ROWS, len(rows) - 2) + 1):
        has_sum = any(np.allclose(table[:-count].sum(axis=0), row, TOTAL_ROUNDING, 0) for row in table[-count:])
        if not has_sum:
            continue
        totals = _RowTotals(table.shape[1], rows[:-count])
        if all(totals.explain("", row) for row in rows[-count:]):
            return count
    return 0


def _is_total(table: Table, row: list[str], names: Sequence[str], totals: _RowTotals) -> bool:
    """Among runs that have names, a label is not enough: the row must lack a number, or bear the label out."""
    if (label := table.summary_label(row)) is None:
        return False
    try:
        return totals.explain(label, [table.number(row, name) for name in names])
    except RunFailed:
        return True


def _numbers(
    table: Table, fingerprints: Collection[str | None], names: Sequence[str], notify: Callable[[str], None]
) -> list[list[float]]:
    """The named columns of the rows that are runs."""
    found: list[list[float]] = []
    totals, numbered = _RowTotals(len(names)), False
    for number, row in enumerate(_rows(table, fingerprints), 1):
        if (numbered and table.summary_label(row)) or _is_total(table, row, names, totals):
            totals.start_group()
            notify(f"Data row {number} is no run, and was left out: {shown(table.text(row))}")
            continue
        try:
            found.append([table.number(row, name) for name in names])
            if not all(map(math.isfinite, found[-1])):
                raise RunFailed("a value is not finite; leave failed runs out")
        except RunFailed as error:
            raise RunFailed(f"data row {number}: {error}") from None
        totals.add(found[-1])
        numbered = numbered or row[0][:1].isdigit()
    if table.is_cut:
        raise RunFailed("its last line is cut short")
    for _ in range(_unlabelled_totals(found) if found else 0):
        notify(f"A last row sums up the others, and was left out: {found.pop()}")
    return found


def import_runs(store: Store, definition: Definition, path: Path, notify: Callable[[str], None]) -> int:
    """All runs or none. They only ever start a surrogate: no verdict rests on a run that we did not see."""
    model, fingerprint = definition.model, definition.model_fingerprint
    if fingerprint is None or model.parts is None:
        raise StudyError("model: it cannot be fingerprinted, so nothing can be stored for it. Give it a version.")
    names, runs = [*model.inputs, *definition.responses], {}
    try:
        if path.stat().st_size > MAX_BYTES:
            raise RunFailed(f"it is over {MAX_BYTES >> 20} MB")
        table = Table(Content.of(path).lines(), names)
        rows = _numbers(table, {fingerprint, definition.former_fingerprint}, names, notify)
    except (RunFailed, OSError) as error:
        raise StudyError(f"Cannot import {path}: {getattr(error, 'strerror', error)}") from None
    for row in rows:
        inputs = dict(zip(model.inputs, row))
        key = "imported:" + model.prepare(inputs).key
        runs[key] = Run(key, inputs, dict(zip(definition.responses, row[len(inputs) :])), "imported")
    Upgrade(store, definition).take_over_model(None)
    store.put(store.add_model(fingerprint, model.label, model.parts), list(runs.values()))
    return len(runs)
