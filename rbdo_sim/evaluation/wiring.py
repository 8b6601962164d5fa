"""How a study's models feed each other in each load case, and where each response stands in a vector of them all."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from rbdo_adapters.values import element_names

from ..arrays import Array
from ..study.constants import Case
from ..study.definition import Definition
from ..study.models import BoundModel
from .discovery import Responses
from .layout import Layout


@dataclass(frozen=True, eq=False)
class Node:
    """A model as it is run for some `cases`, which all give it the same constants and the same inputs.

    `inputs` are columns of the wiring's inputs and responses, side by side. `outputs` are columns of the responses.
    """

    model: BoundModel
    cases: list[Case]
    inputs: Array
    outputs: Array
    upstream: frozenset["Node"]  # all that must run before it


Respond = Callable[[Node, Array], Array]  # from a node's inputs to its outputs, one point a row
Each = Callable[[Callable[[Node], None], Sequence[Node]], object]  # does some work on nodes, each after its feeders


def in_turn(work: Callable[[Node], None], nodes: Sequence[Node]) -> None:
    for node in nodes:
        work(node)


class Wiring:
    """Only what the `wanted` elements of responses need, each in its case; and besides, the `also` models.

    `inputs` are the columns of a point x that reach a model. `reaches` says which may change each response.
    """

    def __init__(
        self,
        definition: Definition,
        responses: Responses,
        wanted: Sequence[tuple[Case, str]],
        also: Sequence[BoundModel],
    ) -> None:
        self._definition, self.sizes, self._givers = definition, responses.sizes, responses.givers
        self._response_of = {e: name for name in self._givers for e in element_names(name, self.sizes[name])}
        self._response_of |= {e: name for name, count in responses.groups.items() for e in element_names(name, count)}
        self._elements: dict[str | None, dict[str, None]] = {}  # by model: those that are needed of it
        for _, element in wanted:
            self._need(element)
        for model in also:
            self._need_model(model.name)
        read = (e for name in self._elements for e in self.input_layout(self._bound(name, None)).names)
        variables = [element for element in dict.fromkeys(read) if element not in self._response_of]
        column = {name: i for i, name in enumerate(definition.space.names)}
        self.inputs = np.array([column[name] for name in variables], int)
        self.counts = {definition.space.names[column] for column in definition.space.counts}
        self._input_column = {name: i for i, name in enumerate(variables)}
        self.nodes: list[Node] = []  # each after those that feed it
        self._node_of: dict[tuple[str | None, Case], Node] = {}
        self._owners: list[Node] = []  # by response
        self._reaches: list[Array] = []
        for case, element in wanted:
            self.column(case, element)
        for model in also:
            for case in model.cases:
                self._node(model.name, case)
        self.width = len(self._owners)
        self.reaches = np.array(self._reaches, bool).reshape(self.width, len(variables))

    def _bound(self, name: str | None, case: Case) -> BoundModel:
        return next(m for m in self._definition.models if m.name == name and (case is None or case in m.cases))

    def _need(self, element: str) -> None:
        giver = self._givers[self._response_of[element]]
        self._need_model(giver)
        self._elements[giver][element] = None

    def _need_model(self, name: str | None) -> None:
        if name not in self._elements:
            self._elements[name] = {}
            for fed in self._definition.fed(self._bound(name, None)):
                for element in element_names(fed, self.sizes[fed]):
                    self._need(element)

    def input_layout(self, model: BoundModel) -> Layout:
        return Layout({name: self.sizes[name] for name in model.inputs})

    def output_names(self, model: BoundModel) -> list[str]:
        """Of the numbers and elements that are needed."""
        return list(self._elements[model.name])

    def output_layout(self, model: BoundModel) -> Layout:
        """Of the whole responses that those belong to."""
        return Layout({name: self.sizes[name] for name in map(self._response_of.__getitem__, self.output_names(model))})

    def column(self, case: Case, element: str) -> int:
        giver = self._givers[self._response_of[element]]
        return int(self._node(giver, case).outputs[list(self._elements[giver]).index(element)])

    def _node(self, name: str | None, case: Case) -> Node:
        if (name, case) not in self._node_of:
            model, variables = self._bound(name, case), self._input_column
            elements = self.input_layout(model).names
            inputs = np.array(
                [variables[e] if e in variables else len(variables) + self.column(case, e) for e in elements], int
            )
            same = (node for node in self.nodes if node.model is model and np.array_equal(node.inputs, inputs))
            node = self._node_of[name, case] = next(same, None) or self._add_node(model, inputs)
            node.cases.append(case)
        return self._node_of[name, case]

    def _add_node(self, model: BoundModel, inputs: Array) -> Node:
        count, names = len(self.inputs), self.output_names(model)
        feeders = {self._owners[column - count] for column in inputs if column >= count}
        upstream = frozenset(feeders).union(*(feeder.upstream for feeder in feeders))
        node = Node(model, [], inputs, len(self._owners) + np.arange(len(names)), upstream)
        by_input = [
            np.arange(count) == column if column < count else self._reaches[column - count] for column in inputs
        ]
        reach_of, reads = dict(zip(self.input_layout(model).names, by_input)), dict[str, set[str]]()
        for response, size in self.output_layout(model).sizes.items():
            reads |= dict(zip(element_names(response, size), model.adapter.reads(response, self.sizes)))
        for name in names:
            read = reads[name] if name in reads else reads[self._response_of[name]]  # a group of its rows
            self._reaches.append(np.any([np.zeros(count, bool), *(reach_of[e] for e in read)], axis=0))
        self._owners += [node] * len(names)
        self.nodes.append(node)
        return node

    def nodes_for(self, responses: Iterable[int]) -> tuple[Node, ...]:
        """Those that must run to give these responses, in order."""
        return self.with_upstream({self._owners[response] for response in responses})

    def with_upstream(self, nodes: Iterable[Node]) -> tuple[Node, ...]:
        needed = {other for node in nodes for other in (node, *node.upstream)}
        return tuple(node for node in self.nodes if node in needed)

    def fed_responses(self, nodes: Iterable[Node]) -> set[int]:
        fed = (column for node in nodes if node.upstream for column in node.inputs.tolist())
        return {column - len(self.inputs) for column in fed if column >= len(self.inputs)}

    def own_inputs(self, node: Node, x: Array, y: Array) -> Array:
        if node.upstream:
            return np.hstack([x, y])[:, node.inputs]
        return x if len(self.nodes) == 1 else x[:, node.inputs]

    def forward(
        self, x: Array, nodes: Sequence[Node], respond: Respond, y: Array | None = None, each: Each = in_turn
    ) -> Array:
        """The responses of these nodes, written into `y`, or else among zeros. A node that is fed a NaN gives NaN."""
        if len(self.nodes) == 1 and nodes:
            return respond(nodes[0], x)
        found = np.zeros((self.width, len(x))).T if y is None else y

        def fill_in(node: Node) -> None:
            own = self.own_inputs(node, x, found)
            is_fed = np.isfinite(own).all(axis=1) if node.upstream else np.ones(len(x), bool)
            if is_fed.all():
                found[:, node.outputs] = respond(node, own)
                return
            found[:, node.outputs] = np.nan
            if is_fed.any():
                found[np.ix_(is_fed, node.outputs)] = respond(node, own[is_fed])

        each(fill_in, nodes)
        return found
