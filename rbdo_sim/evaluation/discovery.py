"""Which model gives which response, and of what size. Where nothing else can tell, one run at the start does."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from rbdo_adapters.errors import suggest
from rbdo_adapters.values import Size, Value, size_of

from ..arrays import Array
from ..errors import StudyError
from ..study.base import at
from ..study.definition import Definition
from ..study.models import BoundModel
from .layout import Layout
from .simulators import Simulators


@dataclass(frozen=True)
class Responses:
    """`sizes` also holds the variables and constants. `givers` name the model of each response.

    A reader's max or min may also be had in `groups` of its rows, under names such as `peak[3]`.
    """

    sizes: Mapping[str, Size]
    givers: Mapping[str, str | None]
    groups: Mapping[str, int] = field(default_factory=dict)


def variable_values(definition: Definition, design: Array) -> dict[str, Value]:
    """Of those that the study uses, at their means."""
    flat = dict(zip(definition.space.names, definition.space.means(design).tolist()))
    layouts = {name: Layout({name: size}) for name, size in definition.sizes.items()}
    found = {name: [flat[e] for e in layout.names] for name, layout in layouts.items() if layout.names[0] in flat}
    return {name: numbers if definition.sizes[name] else numbers[0] for name, numbers in found.items()}


class _Discovery:
    def __init__(
        self, definition: Definition, simulators: Simulators, design: Array, before_run: Callable[[], None]
    ) -> None:
        self._definition, self._evaluators = definition, simulators.evaluators
        self._before_run = before_run
        self._start = variable_values(definition, design)
        asking = (s for s in definition.statements if set(s.margin.names) & set(definition.responses))
        case = next((statement.cases[0] for statement in asking), next(iter(definition.constants)))
        self.models = {model.name: model for model in definition.models if case in model.cases}
        self.sizes = dict(definition.sizes)
        self.givers: dict[str, str | None] = {}
        self.seen: set[str | None] = set()  # the models whose responses have been looked at
        self._ran: dict[str | None, Mapping[str, Value]] = {}
        self._wanted = {*definition.responses, *(name for m in definition.models for name in definition.fed(m))}

    def _take(self, model: BoundModel, sizes: Mapping[str, Size]) -> None:
        self.seen.add(model.name)
        for name, size in sizes.items():
            if name in model.adapter.inputs or name in model.adapter.constants:
                continue  # it only prints its input back
            if name in self._definition.sizes:
                self._refuse_if_read(model, name)
                continue
            if self.givers.setdefault(name, model.name) == model.name:
                self.sizes[name] = size
            elif name in self._wanted:
                raise StudyError(
                    f"{model.key}: {name} is a response of {self.givers[name]} too. Rename one, or list the "
                    "responses that are meant, as in responses = [...]"
                )

    def _refuse_if_read(self, model: BoundModel, name: str) -> None:
        """A response with the name of a variable or a constant would never reach the model that reads that name."""
        for reader in self.models.values():
            if name in reader.adapter.inputs or name in reader.adapter.constants:
                raise StudyError(
                    f"{reader.key}: it reads {name}, which the study sets, and which {model.name} gives too. "
                    "Remove it from the study to have it fed, or else rename the response"
                )

    def _listed(self, model: BoundModel, responses: Mapping[str, Value]) -> dict[str, Size]:
        listed = model.adapter.responses
        return {name: size_of(value) for name, value in responses.items() if listed is None or name in listed}

    def look_without_a_run(self, model: BoundModel) -> None:
        readers = model.spec.responses if isinstance(model.spec.responses, dict) else {}
        if model.is_formulas:
            with at(model.key):
                self._take(model, model.adapter.response_sizes(self.sizes))
        elif model.adapter.rereads and model.adapter.responses and all(r.reduce != "each" for r in readers.values()):
            self._take(model, dict.fromkeys(model.adapter.responses))
        else:
            inputs = Layout({name: self.sizes[name] for name in model.inputs})
            examples = self._evaluators[model].archive.examples()
            if run := next((run for run in examples if inputs.fits(run.inputs)), None):
                self._take(model, self._listed(model, run.responses))

    def run(self, model: BoundModel) -> Mapping[str, Value]:
        if model.name not in self._ran:
            point = dict(self._start)
            for name in self._definition.fed(model):
                upstream = self.models[self.givers[name]]
                if name not in self.run(upstream):
                    raise StudyError(f"{upstream.key}: {name} is not a finite number at the start")
                point[name] = self._ran[upstream.name][name]
            self._before_run()
            sought = self._wanted - self.givers.keys()
            self._ran[model.name] = self._evaluators[model].first_run(point, sought).responses
            self._take(model, self._listed(model, self._ran[model.name]))
        return self._ran[model.name]

    def ready(self) -> list[BoundModel]:
        """The models whose inputs are known."""
        return [m for m in self.models.values() if all(name in self.givers for name in self._definition.fed(m))]

    def _needed(self, missing: Sequence[str]) -> set[str]:
        """With what the models that list those are fed."""
        needed = set(missing)
        for model in [*self.models.values()] * len(self.models):
            if needed & set(model.adapter.responses or ()):
                needed.update(name for name in self._definition.fed(model) if name not in self.givers)
        return needed

    def _idle(self) -> list[BoundModel]:
        return [model for model in self.ready() if model.name not in self._ran and not model.is_formulas]

    def listing(self, missing: Sequence[str]) -> list[BoundModel]:
        """Those that must be run, since they list what is needed."""
        needed = self._needed(missing)
        return [model for model in self._idle() if needed & set(model.adapter.responses or ())]

    def worth_running(self, missing: Sequence[str]) -> Iterator[BoundModel]:
        """Of the others, the likeliest first. A stored run may lack a response that was not finite there."""
        needed, idle = self._needed(missing), self._idle()
        unlisted = [model for model in idle if model.adapter.responses is None]
        yield from sorted(
            (m for m in unlisted if m.name not in self.seen), key=lambda m: (m.name not in needed, not m.cheap)
        )
        yield from (
            model for model in idle if model.name not in self.seen and self._wanted & set(model.adapter.responses or ())
        )
        yield from unlisted

    def complaint(self, missing: Sequence[str]) -> StudyError:
        definition, known = self._definition, list(self.sizes)
        listers = {name: m for m in self.models.values() for name in m.adapter.responses or ()}
        for model in self.models.values():
            for name in (name for name in definition.fed(model) if name not in self.givers):
                blocked = [m.name or "" for m in self.models.values() if m not in self.ready()]
                if name in listers and listers[name].name in blocked:
                    continue
                circle = " It may come from models that feed each other in a circle." if len(blocked) > 1 else ""
                return StudyError(
                    f"{model.key}: it reads {name!r}, which is no variable or constant, and which no other model "
                    f"gave as a finite number.{suggest(name, known)}{circle}"
                )
        if blocked := [m.name or "" for m in self.models.values() if m not in self.ready()]:
            return StudyError(f"models: {', '.join(blocked)} feed each other in a circle")
        name = missing[0]
        key = next(statement.key for statement in definition.statements if name in statement.margin.names)
        gave = ", ".join(self.givers) or "nothing"
        return StudyError(
            f"{key}: {name!r} is no variable, and the models gave only {gave}.{suggest(name, known)} A response must "
            "be a finite number or a flat array of them; list it in its model's `responses` to be told what it was."
        )

    def may_hide_a_feed(self, model: BoundModel) -> bool:
        """Whether only a run of it can show that another model's default stands where its response should."""
        others = (other for other in self.models.values() if other is not model and other.name in self.seen)
        return model.adapter.responses is None and any(other.adapter.defaults for other in others)

    def refuse_hidden_feeds(self) -> None:
        for model in self.models.values():
            for name in model.adapter.defaults:
                if self.givers.get(name, model.name) != model.name:
                    raise StudyError(
                        f"{model.key}: its parameter {name} has a default, and is a response of {self.givers[name]}. "
                        "Remove the default to have it fed, or else rename it"
                    )


def discover(
    definition: Definition, simulators: Simulators, design: Array, every_model: bool, before_run: Callable[[], None]
) -> Responses:
    """Without `every_model`, it looks no further than the responses that the statements use."""
    found, tried = _Discovery(definition, simulators, design, before_run), set[BoundModel]()
    while True:
        while untried := [model for model in found.ready() if model not in tried]:
            tried.add(untried[0])
            found.look_without_a_run(untried[0])
        missing = [name for name in definition.responses if name not in found.givers]
        suspects = [model for model in found.ready() if found.may_hide_a_feed(model)]
        unseen = [m for m in (found.models.values() if every_model else suspects) if m.name not in found.seen]
        if not (missing or unseen):
            found.refuse_hidden_feeds()
            return Responses(found.sizes, found.givers, dict(simulators.peaks.groups))
        choices = [model for model in unseen if model in found.ready()] or found.listing(missing)
        if not (choices := choices or list(found.worth_running(missing))[:1]):
            raise found.complaint(missing)
        simulators.rounds.together(found.run, choices)
