"""`compare` and `sweep`: several runs of one study over one cache."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..errors import StudyError
from ..pipeline import run
from ..probability.normal import pf_of
from ..progress import Event, Progress
from ..result import Result
from ..solvers import choose_method, methods_for
from ..study import Options
from ..study.base import validated
from ..study.definition import Definition
from ..study.schema import Target


def _in_turn(jobs: Sequence[tuple[str, Callable[[], Result]]], progress: Progress) -> list[Result]:
    results: list[Result] = []
    for label, job in jobs:
        progress(Event("note", label))
        results.append(job())
        if results[-1].status == "model-failed":
            break
    return results


def compare(
    definition: Definition, options: Options, progress: Progress, methods: Sequence[str] | None
) -> list[Result]:
    """Each starts cold and is charged every point that it asks for, though none is run twice."""
    asked = [validated(Options, {"method": name}, "option ").method for name in methods or methods_for(definition)]
    chosen = [choose_method(definition, name) for name in asked]

    def job(method: str) -> Callable[[], Result]:
        update = {"method": method, "cold": True, "alpha": options.alpha if method == "pma" else None}
        return lambda: run(definition, options.model_copy(update=update), progress)

    return _in_turn([(f"Method {method}", job(method)) for method in chosen], progress)


def _retargeted(definition: Definition, beta: float) -> Definition:
    """Every limit state and system that has a target gets this one. An objective keeps its own."""
    states = tuple(replace(state, target=pf_of(beta)) if state.target else state for state in definition.limit_states)
    systems = tuple(replace(system, target=pf_of(beta)) for system in definition.systems)
    return replace(definition, limit_states=states, systems=systems)


def sweep(definition: Definition, options: Options, progress: Progress, betas: Sequence[float | str]) -> list[Result]:
    indices = [validated(Target, {"beta": beta}, "option ").beta or 0.0 for beta in betas]
    if not indices or not any(name != "objective" for name in definition.targets):
        raise StudyError("sweep needs reliability indices, such as --beta 2,3,4, and a study with a target to vary.")

    def job(beta: float) -> Callable[[], Result]:
        def work() -> Result:
            result = run(_retargeted(definition, beta), options, progress)
            return replace(result, details=result.details | {"beta": beta})

        return work

    return _in_turn([(f"Target index {beta:g}", job(beta)) for beta in indices], progress)
