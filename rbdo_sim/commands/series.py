"""Several runs of one study over one cache, and `compare`, which has one for each method."""

from collections.abc import Callable, Sequence

from ..errors import StudyError
from ..pipeline import run
from ..progress import Event, Progress
from ..result import Result
from ..solvers import choose_method, methods_for
from ..study import Options
from ..study.base import validated
from ..study.definition import Definition


def in_turn(
    jobs: Sequence[tuple[str, Callable[[], Result]]], progress: Progress, is_one_model: bool = True
) -> list[Result]:
    """A model that is broken for one job is so for the rest, if it `is_one_model`."""
    results: list[Result] = []
    for label, job in jobs:
        progress(Event("note", label))
        results.append(job())
        if is_one_model and results[-1].status == "model-failed":
            break
    return results


def compare(
    definition: Definition, options: Options, progress: Progress, methods: Sequence[str] | None
) -> list[Result]:
    """Each starts cold and is charged every point that it asks for, though none is run twice."""
    if definition.statistics:
        raise StudyError("An objective with statistics is optimised in one way only, so use run.")
    asked = [validated(Options, {"method": name}, "option ").method for name in methods or methods_for(definition)]
    chosen = [choose_method(definition, name) for name in asked]

    def job(method: str) -> Callable[[], Result]:
        update = {"method": method, "cold": True, "alpha": options.alpha if method == "pma" else None}
        return lambda: run(definition, options.model_copy(update=update), progress)

    return in_turn([(f"Method {method}", job(method)) for method in chosen], progress)
