"""A study, from a file or built in code."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rbdo_adapters.errors import suggest

from ..errors import StudyError
from .base import validated
from .definition import Definition, define
from .objects import with_objects_as_tables
from .options import Options
from .schema import StudySpec

Tables = Mapping[str, Any]


def _model_table(model: Tables | Callable[..., Any]) -> Tables:
    return {"python": model} if callable(model) else model


class Study:
    """The tables of a study file as keyword arguments. A model may also be a callable, a random variable a
    frozen scipy distribution or an array of samples, and `correlation` a matrix.

    Paths are taken from `folder`, the working directory by default. A mistake raises StudyError at once.
    """

    def __init__(
        self,
        *,
        model: Tables | Callable[..., Any] | None = None,
        models: Mapping[str, Tables | Callable[..., Any]] | None = None,
        title: str | None = None,
        design: Tables | None = None,
        random: Tables | None = None,
        correlation: Any = None,
        epistemic: Tables | None = None,
        constants: Tables | None = None,
        cases: Tables | None = None,
        responses: Tables | None = None,
        objective: Tables | None = None,
        constraints: Tables | None = None,
        limit_states: Tables | None = None,
        systems: Tables | None = None,
        options: Tables | None = None,
        cluster: Tables | None = None,
        folder: str | os.PathLike[str] = ".",
    ) -> None:
        tables = {
            name: value for name, value in locals().items() if name in StudySpec.model_fields and value is not None
        }
        if model is not None:
            tables["model"] = _model_table(model)
        if isinstance(models, Mapping):
            tables["models"] = {name: _model_table(one) for name, one in models.items()}
        self._set_up(with_objects_as_tables(tables), Path(folder), None)
        self._validate()

    def _set_up(self, tables: Tables, folder: Path, file: Path | None) -> None:
        self._folder, self._file = Path(os.path.abspath(folder)), file
        try:
            self._spec = validated(StudySpec, tables)
        except StudyError as error:
            raise self._placed(error) from None

    def _validate(self) -> None:
        definition = self._define()
        try:
            definition.design_from(self._spec.options.start, "options.start")
        except StudyError as error:
            raise self._placed(error) from None

    def _placed(self, error: StudyError) -> StudyError:
        return (
            StudyError("\n".join(f"{self._file}: {line}" for line in str(error).splitlines())) if self._file else error
        )

    def _define(self) -> Definition:
        """Afresh for every command, because the model's files may have been edited since the last."""
        try:
            return define(self._spec, self._folder)
        except StudyError as error:
            raise self._placed(error) from None

    def _options(self, given: Mapping[str, Any]) -> Options:
        """The given options over the study's own. Paths in the study are relative to it."""
        for name in given:
            if name not in Options.model_fields:
                raise StudyError(f"There is no option {name!r}.{suggest(name, Options.model_fields)}")
        own = self._spec.options
        chosen = validated(Options, {name: value for name, value in given.items() if value is not None}, "option ")
        paths = {"cache": self._folder / (own.cache or "rbdo-cache.db"), "out": own.out and self._folder / own.out}
        update = paths | {name: getattr(chosen, name) for name in chosen.model_fields_set}
        return own.model_copy(update=update | {"start": own.start | chosen.start})

    def _out(self) -> Path:
        """Where the command line writes, unless told otherwise."""
        return self._folder / (self._spec.options.out or Path("results", self._file.stem if self._file else "study"))

    def __repr__(self) -> str:
        spec = self._spec
        counts = {
            "design": spec.design,
            "random": spec.random,
            "limit states": spec.limit_states,
            "systems": spec.systems,
        }
        listed = "; ".join(f"{kind}: {', '.join(table)}" for kind, table in counts.items() if table)  # type: ignore[arg-type]
        return f"<Study {spec.title or self._file or ''} ({listed})>"
