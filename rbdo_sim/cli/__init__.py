"""The command line. Commands import what they need when called, so that `--help` needs only typer."""

from typing import Annotated

import typer

from . import cache, studies, tools

app = typer.Typer(
    help="Find the cheapest design that is measured, on your own simulator, to meet a failure probability.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (
    tools.init,
    studies.check,
    studies.run,
    studies.verify,
    studies.analyze,
    studies.sensitivity,
    studies.compare,
    studies.sweep,
):
    app.command()(command)
for tool in (tools.status, tools.report, tools.schema):
    app.command()(tool)
app.add_typer(cache.app, name="cache")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"rbdo-sim {version('rbdo-sim')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def main() -> None:
    app(prog_name="rbdo-sim")
