"""The commands that work on a study. Each is a call of the API function of the same name."""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import flags
from .guard import complain, guarded, prints_to_stderr


def _execute(command: str, study: Path, json: bool, **options: Any) -> None:
    with guarded():
        from .. import api
        from ..report import terminal
        from ..report.files import as_json
        from ..study import load
        from .display import Display

        for key in {"design", "start", "beta", "methods"} & options.keys():  # these may be given several times
            options[key] = ",".join(options[key]) if options[key] else None
        for key in {"beta", "methods"} & options.keys():
            options[key] = options[key] and [item.strip() for item in options[key].split(",") if item.strip()]
        with prints_to_stderr(), Display() as display:
            loaded = load(study)
            # A later look at one design must not replace the report of a study that took days.
            options["out"] = options["out"] or loaded._out() / ("" if command == "run" else command)
            found = getattr(api, command)(loaded, progress=display, **options)
        results = found if isinstance(found, list) else [found]
        print(as_json(found)) if json else terminal.show(found)
        for result in results:
            if result.status == "model-failed" or (json and result.reason):
                complain(f"{'Error' if result.status == 'model-failed' else result.status}: {result.reason}")
        if command != "check" and (options["out"] / "report.html").is_file():
            complain(f"Report: {options['out'] / 'report.html'}")
    worst = max(result.exit_status for result in results)
    raise typer.Exit(0 if command == "compare" and worst != 5 else worst)


@flags.taking("method", *flags.OPTIMISING, "cold", *flags.SAMPLING, *flags.RUNNING)
def run(**options: Any) -> None:
    """Optimise, correct and verify. Running it again resumes it."""
    _execute("run", **options)


@flags.taking("design", "pause", "batch", "cold", *flags.SAMPLING, *flags.RUNNING)
def verify(**options: Any) -> None:
    """Measure one design on the true model."""
    _execute("verify", **options)


@flags.taking("design", "precision", *flags.RUNNING)
def analyze(
    method: Annotated[str | None, typer.Option(help="form, sorm, msr, mcs, importance or subset.")] = None,
    **options: Any,
) -> None:
    """Failure probabilities at one design, by a method of your choice."""
    _execute("analyze", method=method, **options)


@flags.taking("design", "cold", *flags.RUNNING)
def sensitivity(
    precision: Annotated[float | None, typer.Option(help="Half-width of each index's interval; 0.03.")] = None,
    **options: Any,
) -> None:
    """How each response scatters at one design, and which variables make it do so."""
    _execute("sensitivity", precision=precision, **options)


@flags.taking("start", *flags.SAMPLING, *flags.RUNNING)
def check(**options: Any) -> None:
    """Validate a study, and try its model at and around the start."""
    _execute("check", **options)


@flags.taking(*flags.OPTIMISING, *flags.SAMPLING, *flags.RUNNING)
def compare(
    methods: Annotated[
        list[str] | None, typer.Option(metavar="sora,pma", help="By default all that suit the study.")
    ] = None,
    **options: Any,
) -> None:
    """Run several methods side by side."""
    _execute("compare", methods=methods, **options)


@flags.taking("method", *flags.OPTIMISING, "cold", *flags.SAMPLING, *flags.RUNNING)
def sweep(
    beta: Annotated[list[str] | None, typer.Option(metavar="2,3,4", help="The target indices.")] = None,
    set: Annotated[list[str] | None, typer.Option(metavar="NAME=a,b,c", help="The values of a constant.")] = None,
    **options: Any,
) -> None:
    """Find the best design for each of several targets, or values of a constant."""
    _execute("sweep", beta=beta, set=set, **options)
