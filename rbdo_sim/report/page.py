"""report.html: one file, with its figures inline and nothing to fetch."""

import io
import warnings
from importlib import resources

import matplotlib
from jinja2.sandbox import SandboxedEnvironment
from markupsafe import Markup
from matplotlib.figure import Figure

from ..result import Result
from . import caveats, plots, sensitivity, series, wording
from .drawing import STYLE
from .grids import Grid


def _svg(figure: Figure, name: str) -> Markup:
    text = io.StringIO()
    with matplotlib.rc_context(STYLE | {"svg.fonttype": "none", "svg.hashsalt": name}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser sets the text, with its own fonts
        figure.savefig(
            text, format="svg", bbox_inches="tight", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return Markup(text.getvalue()[text.getvalue().index("<svg") :])  # matplotlib has escaped the text in it


def _figures(found: Result | list[Result]) -> list[tuple[str, str, Markup]]:
    """Heading, caption and drawing. A figure that cannot be drawn says so, and costs nothing else."""
    drawn = []
    for name, (heading, caption, plot) in plots.plots_of(found).items():
        try:
            with matplotlib.rc_context(STYLE):
                figure = plot(found)
            drawn += [(heading, caption, _svg(figure, name))] if figure else []
        except Exception as error:
            drawn.append((heading, f"This figure could not be drawn: {type(error).__name__}: {error}", Markup()))
    return drawn


def _provenance(result: Result) -> Grid:
    facts = {"method": result.method, "surrogate": result.surrogate} | result.provenance
    rows = [
        [
            key.replace("_", " "),
            ", ".join(f"{k} {v}" for k, v in value.items() if v not in (None, {}))
            if isinstance(value, dict)
            else str(value),
        ]
        for key, value in facts.items()
        if value is not None
    ]
    return Grid("Provenance", [], rows)


def render(found: Result | list[Result]) -> str:
    results = found if isinstance(found, list) else [found]
    worst = max(results, key=lambda result: result.exit_status)
    if isinstance(found, list):
        verdict = f"{sum(result.status == 'verified' for result in found)} of {len(found)} runs ended verified."
        top, bottom = series.series_grid(found), []
        notes = [
            f"{series.label(result)}: {note}"
            for result in found
            for note in filter(None, [result.reason, *caveats.notes(result)])
        ]
    else:
        verdict, bottom = wording.headline(found), wording.point_grid(found)
        top = sensitivity.grids(found) + wording.grids(found) + caveats.optima_grid(found) + caveats.lead_grid(found)
        notes = [*sensitivity.notes(found), *caveats.notes(found), wording.calls_line(found)]
    source = (resources.files(__package__) / "page.html.j2").read_text(encoding="utf-8")
    return (
        SandboxedEnvironment(autoescape=True, trim_blocks=True)
        .from_string(source)
        .render(
            title=results[0].title or "rbdo-sim report",
            status=worst.status,
            verdict=verdict,
            notes=notes,
            warnings=list(dict.fromkeys(warning for result in results for warning in result.warnings)),
            top=top,
            figures=_figures(found),
            bottom=[*bottom, _provenance(results[0])],
        )
    )
