"""The commands that run no model."""

import json as json_module
import time
from pathlib import Path
from typing import Annotated

import typer

from . import flags
from .guard import guarded


def _folder(place: Path, out: Path | None) -> Path:
    """The output folder of a study, or the folder that is named."""
    from ..study.files import places

    return out or (places(place)[1] if place.suffix.lower() == ".toml" or (place / "study.toml").is_file() else place)


def init(
    target: Annotated[Path, typer.Argument(help="A folder for study.toml, or a name ending in .toml.")] = Path(),
    kind: Annotated[
        str | None, typer.Option(help="The kind of model: formula (the default), python or command.")
    ] = None,
    template: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A deck whose placeholders become the variables.")
    ] = None,
    command: Annotated[str | None, typer.Option(help="The command that runs that deck.")] = None,
) -> None:
    """Write a commented study to start from."""
    with guarded():
        from ..commands import scaffold

        study = scaffold.init(target, kind, template, command)
        print(f"Wrote {study}. Put in your own numbers, and try it with: rbdo-sim check {study}")


def status(
    study: flags.StudyFile,
    out: flags.Out = None,
    cache: Annotated[Path | None, typer.Option(hidden=True)] = None,  # so that the flags of `run` can be repeated
    json: flags.Json = False,
) -> None:
    """Show how a running study stands."""
    with guarded():
        from ..commands.status import latest_status

        found = latest_status(_folder(study, out))
        if json:
            return print(json_module.dumps(found))
        from ..report.grids import duration
        from ..report.terminal import printable
        from ..result import shown

        calls, latest = found.get("calls", {}), found.get("latest", {})
        left = found.get("seconds_left")
        lines = {
            "State": found["state"],
            "Command": found.get("command"),
            "Stage": found.get("stage"),
            "Calls": ", ".join(f"{count:,} {name}" for name, count in calls.items() if name != "by_model"),
            "Design": ", ".join(f"{name} = {shown(value, 6)}" for name, value in latest.get("design", {}).items()),
            "Objective": latest.get("objective") is not None and f"{latest['objective']:.6g}",
            "Time left": left is not None and (f"about {duration(left)}" if left else "more than was foreseen"),
            "Last news": "updated" in found and f"{time.time() - found['updated']:.0f} s ago",
        }
        print(printable("\n".join(f"{name + ':':<11}{text}" for name, text in lines.items() if text)))


def report(
    source: Annotated[Path, typer.Argument(help="A result.json, its folder, or its study.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write; by default beside the result.")
    ] = None,
) -> None:
    """Draw report.html again from result.json."""
    with guarded():
        from .. import api
        from ..errors import StudyError

        path = _folder(source, out if source.suffix.lower() == ".toml" else None)
        found = api.load_result(path)
        try:
            print(api.write_html(found, out or (path if path.is_dir() else path.parent)))
        except (KeyError, TypeError, AttributeError, IndexError, ValueError) as error:
            raise error if isinstance(error, StudyError) else StudyError(f"{path} is damaged: {error!r}") from None


def schema() -> None:
    """Print the JSON Schema of study files, for editors."""
    from ..study.schema import StudySpec

    print(
        json_module.dumps(
            {"$schema": "https://json-schema.org/draft/2020-12/schema"} | StudySpec.model_json_schema(), indent=1
        )
    )
