"""report.html: one file, with its figures inline and nothing to fetch."""

import functools
import io
import warnings
from collections.abc import Sequence
from dataclasses import replace
from importlib import resources

import matplotlib
from jinja2 import Template
from jinja2.sandbox import SandboxedEnvironment
from markupsafe import Markup
from matplotlib.figure import Figure

from ..result import Result
from . import (
    caveats,
    fits,
    layout,
    objective,
    outcome,
    plots,
    points,
    posed,
    record,
    sensitivity,
    series,
    trial,
    wording,
)
from .blocks import Block, Drawing, Drawings, Section, prose
from .drawing import STYLE

Drawn = dict[str, Drawing]


def _svg(figure: Figure, name: str) -> Markup:
    text = io.StringIO()
    with matplotlib.rc_context(STYLE | {"svg.fonttype": "none", "svg.hashsalt": name}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser sets the text, with its own fonts
        figure.savefig(
            text, format="svg", bbox_inches="tight", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return Markup(text.getvalue()[text.getvalue().index("<svg") :])  # matplotlib has escaped the text in it


def _drawn(found: Result | list[Result]) -> Drawn:
    """A figure that cannot be drawn says so, and costs nothing else."""
    drawn = {}
    for name, (heading, caption, plot) in plots.plots_of(found).items():
        try:
            with matplotlib.rc_context(STYLE):
                figure = plot(found)
            if figure:
                drawn[name] = Drawing(heading, caption, _svg(figure, name))
        except Exception as error:
            drawn[name] = Drawing(heading, f"This figure could not be drawn: {type(error).__name__}: {error}", Markup())
    return drawn


def _taken(drawn: Drawn, *names: str) -> list[Block]:
    """Remove these figures from those that still need a place."""
    figures = [drawn.pop(name) for name in names if name in drawn]
    return [Drawings(figures)] if figures else []


def _problem(result: Result, drawn: Drawn, preface: str | None = None) -> Section:
    tests = [*fits.blocks(result), *_taken(drawn, *fits.plots(result))]
    blocks = [*prose(preface), *posed.requirements(result), *posed.inputs(result), *tests, *posed.models(result)]
    return Section("The problem as posed", blocks)


def _of_one(result: Result, drawn: Drawn) -> list[Section]:
    """The verdict's grounds come first, and then what they were worked out from."""
    found = [
        *outcome.design(result),
        *objective.grids(result),
        *outcome.checks(result),
        *wording.constraint_grid(result),
        *sensitivity.grids(result),
        *trial.grids(result),
        *_taken(drawn, "probabilities", *sensitivity.PLOTS),
    ]
    notes = [*sensitivity.notes(result), *caveats.taken_as_given(result), *caveats.notes(result)]
    sections = [
        Section("The result", found),
        Section("What the result assumes", [*prose(*notes, is_list=True), *caveats.lead_grid(result)]),
        Section(
            "At the design", [*outcome.responses(result), *wording.method_grids(result), *_taken(drawn, "elements")]
        ),
        Section("Design points and partial factors", [*points.blocks(result), *_taken(drawn, "importance")]),
        _problem(result, drawn),
    ]
    return [*sections, Section("How the result was reached", [*caveats.optima_grid(result), *_taken(drawn, *drawn)])]


def _shared_notes(results: Sequence[Result]) -> list[str]:
    """Each once, with the runs that it concerns."""
    concerned: dict[str, list[str]] = {}
    for result in results:
        for note in filter(None, [result.reason, *caveats.notes(result)]):
            concerned.setdefault(note, []).append(series.label(result))
    return [note if len(runs) == len(results) else f"{'; '.join(runs)}: {note}" for note, runs in concerned.items()]


def _of_several(results: list[Result], drawn: Drawn) -> list[Section]:
    first = results[0]
    preface = None
    if first.problem and record.command(results) == "sweep":
        preface = f"As in the first run, {series.label(first)}. The others differ in what is swept."
    problem = _problem(first, drawn, preface)
    checks = [replace(grid, title=series.label(run)) for run in results for grid in outcome.checks(run)]
    checks[:-1] = [replace(grid, note="") for grid in checks[:-1]]
    return [
        Section("The result", [*series.series_grid(results), *_taken(drawn, *drawn)]),
        Section(
            "What the result assumes", prose(*caveats.taken_as_given(first), *_shared_notes(results), is_list=True)
        ),
        Section("The failure probabilities of each run", checks),
        problem,
    ]


@functools.cache
def _template() -> Template:
    files = resources.files(__package__)
    environment = SandboxedEnvironment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    style = Markup((files / "page.css").read_text(encoding="utf-8"))
    shared = {"style": style, "fit_of": layout.fit_of, "cell_class": layout.cell_class}
    environment.filters["unbroken"] = layout.unbroken
    return environment.from_string((files / "page.html.j2").read_text(encoding="utf-8"), shared)


def render(found: Result | list[Result]) -> str:
    results = found if isinstance(found, list) else [found]
    first, worst = results[0], max(results, key=lambda result: result.exit_status)
    if isinstance(found, list):
        verdict = f"{sum(result.status == 'verified' for result in found)} of {len(found)} runs ended verified."
        summary, sections = [], _of_several(found, _drawn(found))
    else:
        verdict, summary, sections = wording.headline(found), outcome.summary(found), _of_one(found, _drawn(found))
    sections.append(Section("What was run", record.what_was_run(results)))
    origin = [
        f"rbdo-sim {record.command(found)}",
        record.date(first),
    ]
    return _template().render(
        title=first.title or "rbdo-sim report",
        origin=[part for part in origin if part],
        status=worst.status,
        verdict=verdict,
        summary=summary,
        warnings=list(dict.fromkeys(warning for result in results for warning in result.warnings)),
        sections=[one for one in [*sections, Section("To repeat it", record.repetition(found))] if one.blocks],
    )
