"""Catalogues: from a study's files to design variables that move together, and between rows and their names."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from rbdo_adapters.digests import digest
from rbdo_adapters.errors import SetupError, suggest
from rbdo_adapters.models.choices import Choice, identity
from rbdo_adapters.reading.cells import column_name
from rbdo_adapters.reading.numbers import parse_number
from rbdo_adapters.reading.sheets import Sheet, read_sheet
from rbdo_adapters.values import Size, described, element_names

from ..arrays import Array
from ..probability.space import DesignVariable
from .base import at
from .schema import StudySpec
from .spreadsheets import MAX_BYTES, csv_bytes
from .variable_schema import CatalogueSpec

MAX_ROWS = 10_000


def _sheet(file: str, folder: Path) -> Sheet:
    data = csv_bytes(file, folder)
    try:
        if len(data) > MAX_BYTES or len((sheet := read_sheet(data)).labels) > MAX_ROWS:
            raise SetupError(f"a catalogue may have {MAX_ROWS:,} rows, in {MAX_BYTES >> 20} MB")
    except SetupError as error:
        raise ValueError(f"{file}: {error}") from None
    return sheet


def _narrowed(choice: Choice, columns: Sequence[str]) -> Choice:
    sheet = choice.sheet
    known = {*sheet.numbers, *sheet.texts, *sheet.faults}
    names = [
        next((one for one in (c, column_name(c, with_unit=True)) if one in known), column_name(c)) for c in columns
    ]
    for name in names:
        choice.require_column(name)
    numbers = {name: column for name, column in sheet.numbers.items() if name in names}
    texts = {name: column for name, column in sheet.texts.items() if name in names}
    faults = {name: fault for name, fault in sheet.faults.items() if name in names}
    return replace(choice, sheet=replace(sheet, numbers=numbers, texts=texts, faults=faults))


def load_choices(spec: StudySpec, folder: Path) -> dict[str, Choice]:
    """By design variable, with the columns that the study may read."""
    choices, sheets = {}, dict[str, Sheet]()
    for name, entry in spec.design.items():
        if isinstance(entry, CatalogueSpec):
            with at(f"design.{name}.catalogue"):
                sheet = sheets[entry.catalogue] = sheets.get(entry.catalogue) or _sheet(entry.catalogue, folder)
            choice = Choice(name, entry.catalogue, sheet, entry.size)
            with at(f"design.{name}.columns"):
                choices[name] = _narrowed(choice, entry.columns) if entry.columns else choice
    return choices


def column_sizes(choices: Mapping[str, Choice]) -> dict[str, Size]:
    return {name: choice.size for choice in choices.values() for name in choice.inputs}


def _loosely(label: str) -> str:
    return re.sub(r"\s", "", label).casefold().replace(",", ".").replace("\u00d7", "x")


def _place_of(choice: Choice, given: str | float) -> int:
    """A name may be typed in any letter case and spacing, and as a number, as long as only one row fits."""
    labels, text = choice.sheet.labels, given if isinstance(given, str) else f"{given:.12g}"
    tests = (
        lambda label: label == given,
        lambda label: isinstance(given, str) and _loosely(label) == _loosely(given),
        lambda label: parse_number(_loosely(label)) == given,
    )
    fitting = next(filter(None, ([i for i, label in enumerate(labels) if test(label)] for test in tests)), [])
    if len(fitting) > 1:
        raise ValueError(f"{text!r} may be {labels[fitting[0]]!r} or {labels[fitting[1]]!r} of {choice.file}")
    if not fitting:
        raise ValueError(f"{choice.file} has no row {text!r}.{suggest(text, labels)}")
    return fitting[0]


@dataclass(frozen=True, eq=False)
class Stock:
    """A choice as a study uses it. `rows` has the `inputs` that are read, for each of the `labels`.

    Rows that the study cannot tell apart are one: `kept` says which, for each row of the file.
    `starts` has a row for each element.
    """

    choice: Choice
    inputs: tuple[str, ...]
    labels: tuple[str, ...]
    rows: Array
    kept: tuple[int, ...]
    starts: tuple[int, ...] = ()

    @property
    def elements(self) -> dict[str, list[str]]:
        """By element of the choice, its design variables."""
        size = self.choice.size
        columns = [element_names(name, size) for name in self.inputs]
        return {one: [c[i] for c in columns] for i, one in enumerate(element_names(self.choice.name, size))}

    @property
    def variables(self) -> list[DesignVariable]:
        values = [tuple(np.unique(column).tolist()) for column in self.rows.T]
        return [
            DesignVariable(name, listed[0], listed[-1], value, values=listed)
            for names, start in zip(self.elements.values(), self.starts)
            for name, listed, value in zip(names, values, self.rows[start].tolist())
        ]

    @property
    def fingerprint(self) -> str:
        sheet = self.choice.sheet
        return digest(sheet.labels, sorted(sheet.numbers.items()), sorted(sheet.texts.items()))

    def place(self, label: str | float) -> int:
        return self.kept[_place_of(self.choice, label)]

    def places(self, given: str | float | Sequence[str | float]) -> tuple[int, ...]:
        """For each element. One name stands for all."""
        size = self.choice.size
        if isinstance(given, str | float | int):
            return (self.place(given),) * (size or 1)
        if len(given) != size:
            raise ValueError(f"it is {described(size) if size else 'one row'}, and {len(given)} names are given")
        return tuple(map(self.place, given))

    def numbers(self, name: str, given: str | float | Sequence[str | float]) -> dict[str, float]:
        """The design variables of the named rows. `name` is the choice's, or that of one element."""
        elements = self.elements
        if name == self.choice.name:
            chosen = dict(zip(elements, self.places(given)))
        elif isinstance(given, str | float | int):
            chosen = {name: self.place(given)}
        else:
            raise ValueError(f"it is one row, and {len(given)} names are given")
        return {key: x for one, place in chosen.items() for key, x in zip(elements[one], self.rows[place].tolist())}

    def named(self, design: Mapping[str, float]) -> str | list[str]:
        """The rows of a design. A solver's step between rows is given the nearest."""
        spans = np.ptp(self.rows, axis=0)
        gaps = (
            (self.rows - [design[name] for name in names]) / np.where(spans, spans, 1)
            for names in self.elements.values()
        )
        labels = [self.labels[np.linalg.norm(gap, axis=1).argmin()] for gap in gaps]
        return labels if self.choice.size else labels[0]

    def warnings(self) -> Iterator[str]:
        key, sheet = f"design.{self.choice.name}", self.choice.sheet
        for note in sheet.notes[:3]:
            more = f" So were {len(sheet.notes) - 3} more." if len(sheet.notes) > 3 and note == sheet.notes[2] else ""
            yield f"{self.choice.file}: {note}.{more}"
        twins = [(own, self.labels[place]) for own, place in zip(sheet.labels, self.kept) if own != self.labels[place]]
        if twins and self.inputs:
            more = f" The same goes for {len(twins) - 1} more rows." if len(twins) > 1 else ""
            yield f"{key}: {twins[0][1]} stands for {twins[0][0]}, which has the same {', '.join(self.inputs)}.{more}"


def _middle(rows: Array) -> int:
    """The row that is nearest to the median in all columns, whatever the order of the rows."""
    ranks = [np.searchsorted(np.sort(column), column) for column in rows.T]
    distance = sum((np.abs(rank - (len(rows) - 1) / 2) for rank in ranks), np.zeros(len(rows)))
    return int(np.lexsort([*rows.T, distance])[0])


def stock_of(choice: Choice, entry: CatalogueSpec, used: Collection[str], sees_texts: bool) -> Stock:
    """`used` are the names that the study reads. `sees_texts` is whether a model can read the names of the rows."""
    sheet, key = choice.sheet, f"design.{choice.name}"
    inputs = {name: column for name, column in choice.inputs.items() if name in used}
    with at(f"{key}.catalogue"):
        for column in (column for column in inputs.values() if column in sheet.faults):
            advice = ". If the column is not needed, list the others in `columns`" if sees_texts else ""
            raise ValueError(f"{choice.file}: {sheet.faults[column]}{advice}")
        table = np.array([sheet.numbers[column] for column in inputs.values()]).reshape(-1, len(sheet.labels)).T
        places: dict[tuple[float, ...], int] = {}
        kept = tuple(places.setdefault(identity(row), len(places)) for row in table.tolist())
        firsts = np.unique(kept, return_index=True)[1]
        for i in (i for i, place in enumerate(kept) if sees_texts and firsts[place] != i):
            raise ValueError(
                f"{choice.file}: {sheet.labels[firsts[kept[i]]]!r} and {sheet.labels[i]!r} have the same numbers, and "
                "a model can see their texts. Remove one, or add a column of numbers in which they differ"
            )
    stock = Stock(choice, tuple(inputs), tuple(sheet.labels[i] for i in firsts), table[firsts], kept)
    with at(f"{key}.start"):
        starts = (_middle(stock.rows),) * (choice.size or 1) if entry.start is None else stock.places(entry.start)
    return replace(stock, starts=starts)
