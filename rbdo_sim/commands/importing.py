"""Runs made elsewhere, from CSV."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np
from rbdo_adapters.errors import RunFailed, SetupError, suggest
from rbdo_adapters.reading.delimited import Table
from rbdo_adapters.reading.lines import shown
from rbdo_adapters.reading.totals import Totals
from rbdo_adapters.text import Content
from rbdo_adapters.values import Size, described, size_of
from rbdo_cache import Run, Store

from ..errors import StudyError
from ..evaluation.archive import IMPORTED
from ..evaluation.layout import Layout
from ..evaluation.upgrade import Upgrade
from ..study.definition import Definition
from ..study.models import BoundModel

MAX_BYTES = 256 << 20
TOTAL_ROUNDING = 2e-3  # of a sum that is shown with three digits
FOOT_ROWS = 4  # a sum, a mean and the extremes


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


def _size_in(table: Table, row: list[str], name: str) -> Size:
    """As its columns give it: name[0], name[1] and so on."""

    def is_filled(element: int) -> bool:
        column = table.index(f"{name}[{element}]")
        return column is not None and "".join(row[column : column + 1]).strip() != ""

    return sum(1 for _ in itertools.takewhile(is_filled, itertools.count())) or None


def _layouts(definition: Definition, model: BoundModel, path: Path) -> tuple[Layout, Layout]:
    """Of the inputs and of the responses in use. Where the study does not tell, the file's first run does."""
    known = {name: definition.sizes[name] for name in model.adapter.inputs if name in definition.sizes}
    table = Table(Content.of(path).lines(), Layout(known).names)
    first = next(iter(_rows(table, {model.fingerprint, model.former_fingerprint})), table.header)
    names = list(
        dict.fromkeys([*definition.responses, *(n for other in definition.models for n in definition.fed(other))])
    )
    if model.name and model.adapter.responses:
        names = [name for name in names if name in model.adapter.responses]
    elif model.name:
        filled = {heading.partition("[")[0] for heading, cell in zip(table.header, first) if cell.strip()}
        names = [name for name in names if name in filled and name not in model.adapter.inputs]
    inputs = {name: known[name] if name in known else _size_in(table, first, name) for name in model.adapter.inputs}
    return Layout(inputs), Layout({name: _size_in(table, first, name) for name in names})


def _runs(
    store: Store, definition: Definition, model: BoundModel, path: Path, notify: Callable[[str], None]
) -> list[Run]:
    inputs, responses = _layouts(definition, model, path)
    for seen in store.select("model = ? AND status = 'ok' LIMIT 1", store.find_model(model.fingerprint or "")):
        for name, size in responses.sizes.items():
            if name in seen.responses and (own := size_of(seen.responses[name])) != size:
                if own and size is None:
                    raise RunFailed(f"{name} is {described(own)}, and needs the columns {name}[0] to {name}[{own - 1}]")
                raise RunFailed(f"{name} is {described(size)} in it, but {described(own)} in the model's own runs")
    names, runs = [*inputs.names, *responses.names], {}
    table = Table(Content.of(path).lines(), names)
    for row in _numbers(table, {model.fingerprint, model.former_fingerprint}, names, notify):
        point, values = np.split(np.array(row), [len(inputs.names)])
        key = IMPORTED + model.adapter.prepare(inputs.point(point)).key
        runs[key] = Run(key, inputs.point(point), responses.point(values), "imported")
    return list(runs.values())


def _fingerprints_in(path: Path) -> Counter[str]:
    """With their rows, in a file from `cache export`."""
    table = Table(Content.of(path).lines(), [])
    column = table.index("run:fingerprint")
    return Counter() if column is None else Counter("".join(row[column : column + 1])[1:] for row in table.rows())


def _rows_of_others(found: Counter[str], models: Sequence[BoundModel]) -> int:
    """None of a file that holds one model, which is taken for this one."""
    own = {one for m in models for one in (m.fingerprint, m.former_fingerprint)}
    return sum(count for fingerprint, count in found.items() if fingerprint not in own) if len(found) > 1 else 0


def _chosen_models(
    definition: Definition, fingerprints: Collection[str], name: str | None, case: str | None
) -> list[BoundModel]:
    spec = definition.spec
    for option, given, known in (("model", name, spec.models), ("case", case, spec.cases)):
        if given is not None and given not in known:
            raise StudyError(f"{option}: the study has no {option} {given!r}.{suggest(given, known)}")
    models = [m for m in definition.models if name in (None, m.name) and (case is None or case in m.cases)]
    exported = [model for model in definition.models if model.fingerprint in fingerprints]
    if exported and not set(exported) & set(models):
        raise RunFailed(f"its runs are of the {exported[0].title}, and not of the {models[0].title}")
    if len(models) == 1:
        return models
    if exported:
        return [model for model in exported if model in models]
    if len({model.name for model in models}) > 1:
        raise RunFailed(f"say which model made these runs, with --model: {', '.join(spec.models)}")
    raise RunFailed(f"say which case these runs are of, with --case: {', '.join(spec.cases)}")


def import_runs(
    store: Store, definition: Definition, path: Path, notify: Callable[[str], None], name: str | None, case: str | None
) -> int:
    """All runs or none. They only ever start a surrogate: no verdict rests on a run that we did not see."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise RunFailed(f"it is over {MAX_BYTES >> 20} MB")
        fingerprints = _fingerprints_in(path)
        models = _chosen_models(definition, fingerprints, name, case)
        for model in (model for model in models if model.fingerprint is None):
            raise StudyError(
                f"{model.key}: it cannot be fingerprinted, so nothing can be stored for it. Give it a version."
            )
        found = {model: _runs(store, definition, model, path, notify) for model in models}
        if others := _rows_of_others(fingerprints, models):
            notify(f"{others:,} rows are runs of other models or cases, and were left out.")
    except (RunFailed, SetupError, OSError) as error:
        raise StudyError(f"Cannot import {path}: {getattr(error, 'strerror', error)}") from None
    for model, runs in found.items():
        assert model.fingerprint and model.adapter.parts is not None
        Upgrade(store, model, definition.responses).take_over_model(None)
        store.put(store.add_model(model.fingerprint, model.label, model.adapter.parts), runs)
    return sum(map(len, found.values()))
