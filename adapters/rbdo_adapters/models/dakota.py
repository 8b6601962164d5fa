"""Dakota analysis drivers, run unchanged: its parameters file in, its results file out."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ..digests import digest
from ..errors import SetupError
from ..reading.dakota import read_gradients, read_results
from ..reading.output import Output
from ..reading.patterns import whole_text
from ..reading.readings import Reading
from ..running.programs import is_bare_script
from ..values import Constant, Size, Value, size_of
from .base import Job, each_number
from .choices import View
from .command import CommandModel
from .judge import Judge
from .recipe import Recipe
from .scope import Scope

VALUE, VALUE_AND_GRADIENT = 1, 3
_TOKEN = re.compile(r"(?<!\$)\{(PARAMETERS|RESULTS)\}")  # after a $ it is a variable of the shell
_APREPRO_TAGS = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
    "metadata": "DAKOTA_METADATA",
}


def _shown(value: float | str, aprepro: bool) -> str:
    if isinstance(value, str):
        if not value or re.search(r'[\s"]', value):
            raise SetupError(f"a parameters file cannot hold the text {value!r}: it must be one word, without quotes")
        return f'"{value}"' if aprepro else value
    return str(value) if isinstance(value, int) else f"{value:.15e}"


def _tags(name: str, size: Size) -> list[str]:
    """Drivers use them as names in their own templates, so `members.A[3]` is members_A_3."""
    stem = name.replace(".", "_")
    return [stem] if size is None else [f"{stem}_{i}" for i in range(size)]


def _whole_if_exact(number: float) -> float:
    return int(number) if number == int(number) else number


def _derivative_variables(values: Mapping[str, float | str]) -> list[str]:
    return [name for name, value in values.items() if isinstance(value, float)]


def parameters_file(
    values: Mapping[str, float | str], responses: Sequence[str], eval_id: int, aprepro: bool, asked: int = VALUE
) -> bytes:
    """The layout of Dakota 6.24. `asked` is every response's entry in the active set vector."""
    reals = _derivative_variables(values)

    def count(tag: str, number: int) -> tuple[str, float | str]:
        return _APREPRO_TAGS[tag] if aprepro else tag, number

    entries = [
        count("variables", len(values)),
        *values.items(),
        count("functions", len(responses)),
        *((f"ASV_{i}:{name}", asked) for i, name in enumerate(responses, 1)),
        count("derivative_variables", len(reals)),
        *((f"DVV_{i}:{name}", list(values).index(name) + 1) for i, name in enumerate(reals, 1)),
        count("analysis_components", 0),
        count("eval_id", eval_id),
        count("metadata", 0),
    ]
    shown = [(tag, _shown(value, aprepro)) for tag, value in entries]
    layout = " " * 20 + "{{ {0:<15} = {1:>22} }}\n" if aprepro else " " * 21 + "{1:>22} {0}\n"
    return "".join(layout.format(*entry) for entry in shown).encode()


class DakotaJudge(Judge):
    def __init__(
        self, responses: Sequence[str], file: str, ok_exit: Sequence[int] | None, fail_if: Sequence[str]
    ) -> None:
        super().__init__({}, None, ok_exit, fail_if)
        self.files, self.responses = [file], tuple(responses)

    def accepts(self, status: int) -> bool:
        """Dakota minds only status 255 and death by a signal, and drivers rely on that."""
        return status in self._ok_exit if self._ok_exit else 0 <= status < 255

    def _read(self, output: Output, directory: Path | None, required: tuple[str, ...]) -> dict[str, Reading]:
        return read_results(whole_text(output.content(self.files[0]), "a results file"), self.responses or ())


class DakotaModel(CommandModel):
    """`listed` are the variables and constants of the parameters file, in its order.

    With `verbatim` the names of the two files are not added to the driver's arguments.
    """

    def __init__(
        self,
        recipe: Recipe,
        judge: DakotaJudge,
        scope: Scope,
        listed: Sequence[str],
        parameters: str,
        aprepro: bool,
        verbatim: bool,
    ) -> None:
        rows = {name: list(choice.inputs) for name, choice in scope.choices.items()}
        listed = list(dict.fromkeys(one for name in listed for one in rows.get(name, [name])))
        self._listed, self._parameters, self._aprepro = listed, parameters, aprepro
        self._integers = set(scope.listed_whole) & set(listed)
        super().__init__(recipe, judge, scope)
        self._verbatim = verbatim
        self._copied.pop(parameters, None)
        self.inputs = tuple(dict.fromkeys([*scope.inputs_among(listed), *self.inputs]))
        whole = {view.choice.name for view in self.views if view.sees_texts}
        self.views = tuple(
            View(choice, None if name in whole else columns)
            for name, choice in scope.choices.items()
            if (columns := [column for full, column in choice.inputs.items() if full in self.inputs]) or name in whole
        )
        self.constants = {**self.constants, **scope.constants_among(listed)}
        layout = list(listed), judge.responses, parameters, judge.files, aprepro, sorted(self.constants.items())
        self.parts = (self.parts or {}) | {"parameters file": digest(layout)}
        self.parts |= {"verbatim": digest(verbatim)} if verbatim else {}
        self.former = None if verbatim else self.former  # that format had no such key
        self.former = self.former and self.former.with_parts({"parameters file": digest(layout)})
        self.formerly_misread = True

    def _tagged(self, values: Mapping[str, Value | Constant]) -> dict[str, float | str]:
        """The variables of the parameters file."""
        listed: dict[str, float | str] = {}
        for name, value in ((name, values[name]) for name in self._listed):
            listed |= zip(_tags(name, size_of(value)), value if isinstance(value, list | tuple) else [value])
        return listed

    def _as_sent(self, inputs: Mapping[str, Value]) -> dict[str, Value | Constant]:
        """With the members of a set of integers as integers."""
        whole = {name: each_number(_whole_if_exact, inputs[name]) for name in self._integers}
        return self._values(inputs) | whole

    def _parameters_file(self, values: Mapping[str, Value | Constant], asked: int) -> dict[str, bytes]:
        listed = self._tagged(values)
        # Drivers name scratch files after eval_id, so it differs by point, and is the same whenever the point is.
        eval_id = int(digest(listed), 16) % (2**31 - 1) + 1
        return {self._parameters: parameters_file(listed, self.responses or (), eval_id, self._aprepro, asked)}

    def _render_decks(self, values: Mapping[str, Value | Constant], cautions: list[str]) -> dict[str, bytes]:
        return super()._render_decks(values, cautions) | self._parameters_file(values, VALUE)

    def prepare(self, point: Mapping[str, Value]) -> Job:
        """Its key is that of a request for values alone, with listed values as reals, which stored runs have."""
        job = super().prepare(point)
        if not (self.gives_gradients or self._integers) or isinstance(job.payload, str):
            return job
        decks, words = job.payload
        request = self._parameters_file(
            self._as_sent(job.inputs), VALUE_AND_GRADIENT if self.gives_gradients else VALUE
        )
        return replace(job, payload=(decks | request, words))

    def _read_gradients(self, job: Job, output: Output) -> object:
        tags, responses = _derivative_variables(self._tagged(self._as_sent(job.inputs))), self.responses or ()
        text = whole_text(output.content(self._judge.files[0]), "a results file")
        found: dict[str, dict[str, Value]] = {}
        for response, gradient in zip(responses, read_gradients(text, len(responses), len(tags))):
            by_tag, found[response] = dict(zip(tags, gradient)), {}
            for name, value in job.inputs.items():
                found[response][name] = [by_tag.get(tag, math.nan) for tag in _tags(name, size_of(value))]
        return found

    def _as_started(self, line: list[str]) -> list[str]:
        files = {"PARAMETERS": self._parameters, "RESULTS": self._judge.files[0]}
        program, *arguments = line
        shell = ["/bin/sh"] if os.path.isabs(program) and is_bare_script(Path(program)) else []
        arguments = [_TOKEN.sub(lambda token: files[token[1]], word) for word in arguments]
        return [*shell, program, *arguments, *([] if self._verbatim else files.values())]

    def _environment(self, directory: Path, words: Mapping[str, str]) -> dict[str, str]:
        env = super()._environment(directory, words)
        return env | {
            "DAKOTA_PARAMETERS_FILE": self._parameters,
            "DAKOTA_RESULTS_FILE": self._judge.files[0],
            "PATH": os.pathsep.join([str(directory), str(self._recipe.folder), env.get("PATH", os.defpath)]),
        }
