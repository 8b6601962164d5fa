"""The options, each declared once. None stands for the study's own setting, or else the default."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="The study file.")]
Cache = Annotated[Path | None, Option(metavar="FILE", help="The cache; by default rbdo-cache.db beside the study.")]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="For result.json and report.html; by default results/NAME beside the study."),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON, and nothing else, on standard output.")]
_OPTIONS: dict[str, Any] = {
    "method": Annotated[
        str | None, Option(help="auto, sora, pma, ria, mria, hra, single-loop, kkt, srbdo, somua or taylor-somua.")
    ],
    "alpha": Annotated[float | None, Option(help="Tu's factor for pma, from 0 (RIA) to 1 (PMA).")],
    "as_published": Annotated[
        bool | None,
        Option("--as-published/--no-as-published", help="Run the method from the start as its paper has it."),
    ],
    "surrogate": Annotated[str | None, Option(help="auto (by the model's cost and size), kriging, local or none.")],
    "search": Annotated[str | None, Option(help="auto (global for cheap models), local or global.")],
    "correct": Annotated[
        bool | None, Option("--correct/--no-correct", help="Correct the first-order optimum by sampling (the default).")
    ],
    "sampling": Annotated[str | None, Option(help="auto, mcs (plain Monte Carlo) or importance.")],
    "precision": Annotated[
        float | None, Option(help="Relative half-width of the interval; 0.1, or 0.02 for a cheap model.")
    ],
    "max_calls": Annotated[int | None, Option(help="The most points that the study may ask for, cached or not.")],
    "pause": Annotated[bool | None, Option("--pause", help="Stop before verification, with its estimated cost.")],
    "start": Annotated[list[str] | None, Option(metavar="x=1,y=2", help="Where to start.")],
    "design": Annotated[list[str] | None, Option(metavar="x=1,y=2", help="The design; by default the start.")],
    "seed": Annotated[int | None, Option(help="Of all random choices; 0 by default.")],
    "jobs": Annotated[int | None, Option(help="Runs at a time; 1 by default. It never changes the result.")],
    "batch": Annotated[int | None, Option(help="Runs that may be chosen together, for fewer rounds; 1 by default.")],
    "scheduler": Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler for the runs, or local to do without [cluster].")
    ],
    "retry_failed": Annotated[
        bool | None, Option("--retry-failed", help="Run again the points that are recorded as failed.")
    ],
    "cold": Annotated[bool | None, Option("--cold", help="Do not start the surrogate from earlier runs.")],
    "keep_runs": Annotated[bool | None, Option("--keep-runs", help="Keep the directories of good runs too.")],
    "cache": Cache,
    "out": Out,
    "json": Json,
}
OPTIMISING = ("alpha", "as_published", "search", "correct", "pause", "start", "batch")
SAMPLING = ("surrogate", "sampling", "precision")
RUNNING = ("max_calls", "seed", "jobs", "scheduler", "retry_failed", "keep_runs", "cache", "out", "json")

Command = Callable[..., None]


def taking(*names: str) -> Callable[[Command], Command]:
    """Give a command the study file and these options, beside its own. They reach it as keywords."""
    keyword = inspect.Parameter.KEYWORD_ONLY

    def declare(command: Command) -> Command:
        own = [p.replace(kind=keyword) for p in inspect.signature(command).parameters.values() if p.name != "options"]
        shared = [
            inspect.Parameter(name, keyword, annotation=_OPTIONS[name], default=False if name == "json" else None)
            for name in names
        ]
        study = inspect.Parameter("study", keyword, annotation=StudyFile)
        command.__signature__ = inspect.Signature([study, *own, *shared])  # type: ignore[attr-defined]
        return command

    return declare
