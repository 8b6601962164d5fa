"""What `auto` chooses by a study's size, and the words for it."""

from ..errors import StudyError
from ..evaluation.network import Network
from ..evaluation.wiring import Node
from ..problem import Problem
from ..solvers import choose_method, has_many_choices
from ..study import Options
from ..study.definition import Definition

# Kriging fits a length scale for each input of each response. Beyond these sizes that takes minutes, and more runs.
MOST_DESIGN_INPUTS, MOST_INPUTS, MOST_RESPONSES = 12, 60, 200
MOST_INPUTS_OF_MANY, MANY_RESPONSES = 20, 12
MOST_INPUTS_WITH_GRADIENTS = 6  # beyond which a gradient saves more runs than kriging does


def method_for(definition: Definition, options: Options) -> str:
    asked = "pma" if options.alpha is not None and options.method == "auto" else options.method
    method = choose_method(definition, asked)
    if options.alpha is not None and method != "pma":
        raise StudyError(f"alpha goes with the method pma, not {method}.")
    if options.as_published and definition.statistics:
        raise StudyError("as_published: none of the papers' methods takes an objective with statistics.")
    return method


def wants_surrogate(definition: Definition, options: Options) -> bool:
    if options.surrogate != "auto":
        return options.surrogate != "none"
    return not (definition.cheap or options.as_published)


def _too_large(problem: Problem, network: Network, node: Node, design_moves: bool) -> str | None:
    """For kriging, and why."""
    inputs, responses, moving = len(node.inputs), len(node.outputs), problem.design_count(node)
    if design_moves and moving > MOST_DESIGN_INPUTS:
        return f"{moving:,} design variables"
    if (
        inputs > MOST_INPUTS
        or responses > MOST_RESPONSES
        or (inputs > MOST_INPUTS_OF_MANY and responses > MANY_RESPONSES)
    ):
        return f"{inputs:,} inputs" + (f" and {responses:,} responses" if responses > 1 else "")
    if inputs > MOST_INPUTS_WITH_GRADIENTS and network.ports[node.model].gives_gradients:
        return f"{inputs:,} inputs and its own gradients"
    return None


def suits_kriging(problem: Problem, network: Network) -> bool:
    """For a design that moves."""
    return not any(_too_large(problem, network, node, True) for node in problem.wiring.nodes)


def surrogate_for(problem: Problem, network: Network, options: Options, design_moves: bool) -> tuple[str, str | None]:
    """Its name; and why, if the size or `as_published` decided."""
    nodes = problem.nodes_of(range(len(problem.rows)))
    nodes = tuple(node for node in nodes if len(node.inputs) and network.ledger.charges(node.model))
    if nodes and options.as_published and options.surrogate == "auto" and not problem.definition.cheap:
        return "none", "As published, the method runs on the model itself. --surrogate kriging would save runs."
    if not (nodes and wants_surrogate(problem.definition, options)):
        return "none", None
    if options.surrogate != "auto":
        return options.surrogate, None
    for node in nodes:
        if size := _too_large(problem, network, node, design_moves):
            return "local", f"The {node.model.title} has {size}, so the surrogate is local in place of kriging."
    return "kriging", None


def discrete_search_for(definition: Definition) -> str | None:
    """The words for it, if it is not the exact one."""
    if not has_many_choices(definition):
        return None
    if definition.statistics:
        return "The discrete sizes are chosen one at a time, which is a local search."
    return "The discrete sizes are chosen by a sequence of mixed-integer linear programs, which is a local search."
