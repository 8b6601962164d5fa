"""report.html: one file, with its figures inline and nothing to fetch."""

import io
import warnings
from importlib import resources

import matplotlib
from jinja2.sandbox import SandboxedEnvironment
from markupsafe import Markup
from matplotlib.figure import Figure

from ..result import Result
from . import caveats, plots, wording

_CAPTIONS = {
    "probabilities": (
        "Probabilities against their targets",
        "A target is met when the whole interval lies left of the dashed line.",
    ),
    "design": ("The design within its bounds", ""),
    "design_arrays": ("Design arrays within their bounds", ""),
    "elements": (
        "Elements and load cases",
        "First-order indices. Dashed: the target. Far above it they are extrapolated, and cut at 8.",
    ),
    "convergence": ("Convergence", "The objective as the solver saw it. The final figure is from the true model."),
    "importance": ("What drives each failure mode", ""),
    "surrogate": (
        "Surrogate against true model",
        "Each run as predicted from all the others. The error is a share of the response's spread.",
    ),
    "plane": (
        "The design plane",
        "Dotted: where a limit state is just met at the means. Solid: at its final design point. "
        "Away from the design, curves from a surrogate are a sketch.",
    ),
    "calls": ("Calls spent and saved", ""),
    "sweep": ("The price of reliability", ""),
}


def _svg(figure: Figure, name: str) -> Markup:
    text = io.StringIO()
    with matplotlib.rc_context(plots.STYLE | {"svg.fonttype": "none", "svg.hashsalt": name}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser sets the text, with its own fonts
        figure.savefig(
            text, format="svg", bbox_inches="tight", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return Markup(text.getvalue()[text.getvalue().index("<svg") :])  # matplotlib has escaped the text in it


def _figures(found: Result | list[Result]) -> list[tuple[str, str, Markup]]:
    """Heading, caption and drawing. A figure that cannot be drawn says so, and costs nothing else."""
    drawn = []
    for name, plot in plots.plots_of(found).items():
        heading, caption = _CAPTIONS[name]
        try:
            with matplotlib.rc_context(plots.STYLE):
                figure = plot(found)
            drawn += [(heading, caption, _svg(figure, name))] if figure else []
        except Exception as error:
            drawn.append((heading, f"This figure could not be drawn: {type(error).__name__}: {error}", Markup()))
    return drawn


def _provenance(result: Result) -> wording.Grid:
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
    return wording.Grid("Provenance", [], rows)


def render(found: Result | list[Result]) -> str:
    results = found if isinstance(found, list) else [found]
    worst = max(results, key=lambda result: result.exit_status)
    if isinstance(found, list):
        verdict = f"{sum(result.status == 'verified' for result in found)} of {len(found)} runs ended verified."
        top, bottom = wording.series_grid(found), []
        notes = [
            f"{wording.label(result)}: {note}"
            for result in found
            for note in filter(None, [result.reason, *caveats.notes(result)])
        ]
    else:
        verdict, bottom = wording.headline(found), wording.point_grid(found)
        top = wording.grids(found) + caveats.optima_grid(found) + caveats.lead_grid(found)
        notes = [*caveats.notes(found), wording.calls_line(found)]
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
