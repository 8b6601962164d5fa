"""The Python side of the commands. docs/python.md describes it."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar, Unpack

from . import pipeline
from .arrays import Array
from .commands import analysis, series, trial
from .commands import sweep as sweeping
from .commands.status import StatusFile, read_status
from .errors import StudyError
from .progress import Event, Progress, silent
from .report.files import write_report, write_results
from .result import Result, read_results
from .study import Options, Study, load
from .study.base import validated
from .study.definition import Definition, define
from .study.options import Design

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .surrogates.kept import Surrogate

PathLike = str | os.PathLike[str]
Point = Mapping[str, float | str | Sequence[float] | Sequence[str]] | str
Found = TypeVar("Found", Result, list[Result])


class Settings(TypedDict, total=False):
    """The command line's options. `progress` is called with each step; `scheduler` may be a Dask client."""

    alpha: float | None
    as_published: bool | None
    surrogate: str | None
    search: str | None
    correct: bool | None
    sampling: str | None
    precision: float | None
    max_calls: int | None
    pause: bool | None
    start: Point | None
    seed: int | None
    jobs: int | None
    batch: int | None
    scheduler: Any
    retry_failed: bool | None
    cold: bool | None
    keep_runs: bool | None
    cache: PathLike | None
    out: PathLike | None
    progress: Progress | None


def _loaded(study: Study | PathLike) -> Study:
    return study if isinstance(study, Study) else load(study)


def _command(
    name: str,
    study: Study | PathLike,
    settings: Mapping[str, Any],
    work: Callable[[Definition, Options, Progress], Found],
) -> Found:
    """Files are written only if `out` is set, and never by `check`, which must not replace a study's result."""
    study = _loaded(study)
    options = study._options({key: value for key, value in settings.items() if key != "progress"})
    definition, listener = study._define(), settings.get("progress") or silent
    status = StatusFile(options.out, name) if options.out and name != "check" else None

    def progress(event: Event) -> None:
        listener(event)
        if status:
            status(event)

    ending = "stopped"
    try:
        found = work(definition, options, progress)
        if status and options.out:
            write_results(found, options.out)
        ending = "finished" if isinstance(found, list) else found.status
        return found
    except StudyError as error:
        raise study._placed(error) from None
    finally:
        if status:
            status.close(ending)


def _design(definition: Definition, options: Options, design: Point | None) -> Array:
    definition.design_from(options.start, "start")
    return definition.design_from(options.start | validated(Design, {"design": design or {}}).design, "design")


def run(study: Study | PathLike, *, method: str | None = None, **settings: Unpack[Settings]) -> Result:
    """Optimise, correct and verify. Running it again resumes it."""
    return _command("run", study, {"method": method, **settings}, pipeline.run)


def verify(study: Study | PathLike, design: Point | None = None, **settings: Unpack[Settings]) -> Result:
    """Measure one design on the true model. Variables that are not given stay at their start."""
    return _command("verify", study, settings, lambda d, o, p: pipeline.assess(d, o, p, _design(d, o, design)))


def analyze(
    study: Study | PathLike, design: Point | None = None, *, method: str | None = None, **settings: Unpack[Settings]
) -> Result:
    """Failure probabilities at one design by form, sorm, msr, mcs, importance or subset, without a verdict."""
    return _command(
        "analyze", study, settings, lambda d, o, p: analysis.analyze(d, o, p, _design(d, o, design), method)
    )


def sensitivity(study: Study | PathLike, design: Point | None = None, **settings: Unpack[Settings]) -> Result:
    """The distribution and the Sobol indices of every response at one design. They are in `details`."""
    from .commands import sensitivity as propagating  # with scikit-learn, which takes a second to import

    def work(definition: Definition, options: Options, progress: Progress) -> Result:
        if settings.get("precision") is None:  # the study's own is that of a failure probability
            options = options.model_copy(update={"precision": None})
        return propagating.sensitivity(definition, options, progress, _design(definition, options, design))

    return _command("sensitivity", study, settings, work)


def check(study: Study | PathLike, **settings: Unpack[Settings]) -> Result:
    """Try the model at and around the start. The findings are in `details` and `warnings`."""
    return _command("check", study, settings, lambda d, o, p: trial.check(d, o, p, _design(d, o, None)))


def compare(
    study: Study | PathLike, methods: Sequence[str] | None = None, **settings: Unpack[Settings]
) -> list[Result]:
    """One run for each method, by default all that suit the study."""
    return _command("compare", study, settings, lambda d, o, p: series.compare(d, o, p, methods))


def sweep(
    study: Study | PathLike,
    beta: Sequence[float] | None = None,
    *,
    set: Mapping[str, Any] | Sequence[str] | str | None = None,
    method: str | None = None,
    **settings: Unpack[Settings],
) -> list[Result]:
    """One run for each target reliability index, each value of a constant in `set`, or each combination of them."""
    study = _loaded(study)
    afresh = functools.partial(define, folder=study._folder)
    return _command(
        "sweep", study, {"method": method, **settings}, lambda d, o, p: sweeping.sweep(d, o, p, beta, set, afresh)
    )


def surrogate(
    study: Study | PathLike,
    design: Point | None = None,
    *,
    model: str | None = None,
    case: str | None = None,
    cache: PathLike | None = None,
) -> "Surrogate":
    """Kriging of one model, from the runs in the cache. Inputs that a call leaves out stand at the design's means."""
    from .commands import refitting  # with scikit-learn, which takes a second to import

    study = _loaded(study)
    definition, options = study._define(), study._options({"cache": cache})
    assert options.cache
    try:
        return refitting.surrogate(definition, options.cache, _design(definition, options, design), model, case)
    except StudyError as error:
        raise study._placed(error) from None


def status(out: PathLike) -> dict[str, Any]:
    """How the study that writes to this folder stands."""
    return read_status(Path(out))


def load_result(path: PathLike) -> Result | list[Result]:
    """Read a result.json, or the one in a folder. That of `compare` or `sweep` gives a list."""
    return read_results(Path(path, "result.json") if Path(path).is_dir() else path)


def write_html(result: Result | list[Result], out: PathLike) -> Path:
    """Draw report.html in a folder, and return its path."""
    return write_report(result, Path(out))


def figures(result: Result | Sequence[Result]) -> "dict[str, Figure]":
    """The report's plots as matplotlib figures, by name."""
    from .report import plots

    return plots.figures(result)
