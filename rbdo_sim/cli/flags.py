"""The options, each declared once. None stands for the study's own setting, or else the default."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="The study file.")]
Method = Annotated[
    str | None, Option(help="auto, sora, pma, ria, mria, hra, single-loop, srbdo, somua or taylor-somua.")
]
Alpha = Annotated[float | None, Option(help="Tu's factor for pma, from 0 (RIA) to 1 (PMA).")]
Surrogate = Annotated[str | None, Option(help="auto (kriging for expensive models), kriging or none.")]
Correct = Annotated[
    bool | None, Option("--correct/--no-correct", help="Correct the first-order optimum by sampling (the default).")
]
Sampling = Annotated[str | None, Option(help="auto, mcs (plain Monte Carlo) or importance.")]
Precision = Annotated[float | None, Option(help="Relative half-width of the interval; 0.1, or 0.02 for a cheap model.")]
MaxCalls = Annotated[int | None, Option(help="The most points that the study may ask for, cached or not.")]
Pause = Annotated[bool | None, Option("--pause", help="Stop before verification, with its estimated cost.")]
Start = Annotated[list[str] | None, Option(metavar="x=1,y=2", help="Where to start.")]
Design = Annotated[list[str] | None, Option(metavar="x=1,y=2", help="The design; by default the start.")]
Seed = Annotated[int | None, Option(help="Of all random choices; 0 by default.")]
Jobs = Annotated[int | None, Option(help="Runs at a time; 1 by default. It never changes the result.")]
Batch = Annotated[int | None, Option(help="Points that kriging picks each round; 1 by default.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")]
RetryFailed = Annotated[bool | None, Option("--retry-failed", help="Run again the points that are recorded as failed.")]
Cold = Annotated[bool | None, Option("--cold", help="Do not start the surrogate from earlier runs.")]
KeepRuns = Annotated[bool | None, Option("--keep-runs", help="Keep the directories of good runs too.")]
Cache = Annotated[Path | None, Option(metavar="FILE", help="The cache; by default rbdo-cache.db beside the study.")]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="For result.json and report.html; by default results/NAME beside the study."),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON, and nothing else, on standard output.")]
