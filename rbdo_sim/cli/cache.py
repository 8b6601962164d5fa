"""The commands that look after a cache."""

import contextlib
import json as json_module
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import flags
from .guard import complain, guarded

if TYPE_CHECKING:
    from rbdo_cache import Store

app = typer.Typer(help="Look after the cache of runs.", no_args_is_help=True, rich_markup_mode=None)
Where = Annotated[
    Path | None, typer.Argument(metavar="[STUDY]", help="A study, or a cache file; by default the cache here.")
]
Models = Annotated[
    list[int] | None, typer.Option("--model", metavar="ID", help="A model, by its number in `cache stats`.")
]


@contextlib.contextmanager
def _opened(
    where: Path | None, cache: Path | None, models: list[int] | None = None, create: bool = False
) -> "Iterator[Store]":
    with guarded():
        from rbdo_cache import CacheError, Store

        if not cache and where and (where.suffix.lower() == ".toml" or (where / "study.toml").is_file()):
            from ..study.files import places

            cache = places(where)[0]
        path = cache or where or Path()
        with contextlib.closing(Store(path / "rbdo-cache.db" if path.is_dir() else path, complain, create)) as store:
            if unknown := set(models or ()) - {row[0] for row in store.query("SELECT id FROM models")}:
                raise CacheError(f"{store.path} has no model {min(unknown)}. `cache stats` lists them.")
            yield store


@app.command()
def stats(where: Where = None, cache: flags.Cache = None, json: flags.Json = False) -> None:
    """Count the stored runs of each model."""
    with _opened(where, cache) as store:
        from rbdo_cache.upkeep import statistics

        found = statistics(store)
        if json:
            return print(json_module.dumps(found))
        from ..report import grids, terminal

        keys = ["id", "label", "runs", "ok", "failed", "imported"]
        rows = [
            [*(str(model[key]) for key in keys), f"{model['seconds']:.1f}", model["fingerprint"][:12]]
            for model in found["models"]
        ]
        title = f"{found['file']}: {found['runs']:,} runs, {found['bytes'] / 1e6:.1f} MB"
        terminal.show_grids(terminal.console(), [grids.Grid(title, [*keys, "seconds", "fingerprint"], rows)])


@app.command()
def export(
    where: Where = None,
    to: Annotated[Path | None, typer.Option(metavar="FILE", help="A new file; by default standard output.")] = None,
    model: Models = None,
    cache: flags.Cache = None,
) -> None:
    """Write the runs as CSV."""
    with _opened(where, cache, model) as store:
        from ..commands.exporting import export_runs
        from ..errors import StudyError

        try:
            with to.open("x", newline="", encoding="utf-8-sig") if to else contextlib.nullcontext(sys.stdout) as file:
                complain(f"Exported {export_runs(store, file, model or []):,} runs.")
        except OSError as error:
            raise StudyError(f"Cannot write {to or 'the output'}: {error.strerror}.") from None


@app.command("import")
def import_(
    study: flags.StudyFile,
    file: Annotated[Path, typer.Argument(help="A CSV with a column for each model input and response.")],
    model: Annotated[str | None, typer.Option(metavar="NAME", help="Which of several models made the runs.")] = None,
    case: Annotated[str | None, typer.Option(metavar="NAME", help="Which load case they are of.")] = None,
    cache: flags.Cache = None,
) -> None:
    """Take in runs made elsewhere, for the surrogate to start from."""
    with _opened(study, cache, create=True) as store:
        from ..commands.importing import import_runs
        from ..study import load

        print(f"Imported {import_runs(store, load(study)._define(), file, complain, model, case):,} runs.")


@app.command()
def prune(
    where: Where = None,
    failed: Annotated[bool, typer.Option("--failed", help="Failed runs.")] = False,
    outputs: Annotated[
        bool, typer.Option("--outputs", help="Kept output, which a changed reader would reread.")
    ] = False,
    model: Models = None,
    yes: Annotated[bool, typer.Option("--yes", help="Remove them. Without this they are only counted.")] = False,
    cache: flags.Cache = None,
) -> None:
    """Remove failed runs, kept output, or all runs of a model."""
    with _opened(where, cache, model) as store:
        from rbdo_cache import CacheError, upkeep

        if not (failed or outputs or model):
            raise CacheError("Say what to prune: --failed, --outputs or --model ID.")
        counts = upkeep.prune(store, failed, outputs, model or [], yes)
        what = f"{counts['runs']:,} runs and {counts['outputs']:,} kept outputs"
        print(f"Removed {what}." if yes else f"This would remove {what}. Add --yes to do it.")
