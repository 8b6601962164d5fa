"""The names that a model may read."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from ..errors import SetupError, suggest
from ..values import Constant
from .choices import Choice, View


@dataclass(frozen=True)
class Scope:
    """`responses` are other models'. If `is_open`, those have more, which only a run can tell."""

    variables: Sequence[str]
    constants: Mapping[str, Constant]
    whole: Collection[str] = ()  # the variables that are whole numbers
    responses: Sequence[str] = ()
    is_open: bool = False
    choices: Mapping[str, Choice] = field(default_factory=dict)  # the variables that are rows of catalogues
    listed_whole: Collection[str] = ()  # the variables whose listed values were all written without a point

    @property
    def known(self) -> list[str]:
        columns = (name for choice in self.choices.values() for name in choice.inputs)
        return [*self.variables, *self.choices, *columns, *self.constants, *self.responses]

    def require(self, name: str, reader: str) -> None:
        if name not in self.known and not self.is_open:
            kinds = "variable, constant or response" if self.responses else "variable or constant"
            raise SetupError(f"{reader} {name!r}, no {kinds}.{suggest(name, self.known)}")

    def inputs_among(self, names: Collection[str], views: Sequence[View] = ()) -> tuple[str, ...]:
        """A choice stands for the columns that its view has."""
        columns = {view.choice.name: list(view.inputs) for view in views}
        inputs = (one for name in names if name not in self.constants for one in columns.get(name, [name]))
        return tuple(dict.fromkeys(inputs))

    def constants_among(self, names: Collection[str]) -> dict[str, Constant]:
        return {name: self.constants[name] for name in names if name in self.constants}
