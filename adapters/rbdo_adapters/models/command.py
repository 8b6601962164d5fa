"""A model that is one or more programs, run in a fresh directory."""

import contextlib
import functools
import itertools
import os
import re
import tempfile
import zlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..decks.assets import require_unchanged
from ..decks.directory import RunDirectory, remove
from ..decks.sandbox import Vector
from ..decks.templates import Template
from ..digests import checksum, digest
from ..errors import RunFailed, SetupError, Unavailable, suggest
from ..reading.documents import json_gradients
from ..reading.output import PACKED_BYTES, STDERR, STDOUT, Output
from ..running.groups import close_idle_groups
from ..running.process import Limits, Stop, Stream, execute
from ..running.programs import require_startable
from ..text import Content
from ..values import Constant, Value
from .base import Former, Job, Model, Outcome, each_number, with_files
from .choices import Choice, View, with_rows
from .gradients import Gradients, gradients_in
from .judge import Judge
from .recipe import Needs, Recipe, shell_lines
from .scope import Scope

TEMPLATE_BYTES = 256 << 20
_SHELL_SIGNS = re.compile(r"""[$`;&|<>\\'"(){}]""")


@functools.cache
def _inherited() -> dict[str, str]:
    """The environment of the process that starts the runs. Copying it for each would be a tenth of our overhead."""
    return dict(os.environ)


def _load_template(source: str, folder: Path, known: Collection[str]) -> Template:
    path = folder / source
    if not path.is_file():
        raise SetupError(f"templates: there is no {path}.{suggest(source, os.listdir(folder))}")
    if path.stat().st_size > TEMPLATE_BYTES:
        raise SetupError(f"{source} is over {TEMPLATE_BYTES >> 20} MB: move its fixed part to a file that it includes")
    return Template(path.read_bytes(), source, known)


class CommandModel(Model):
    """Its inputs are the names that its templates and arguments use."""

    thread_safe = rereads = True

    def __init__(
        self,
        recipe: Recipe,
        judge: Judge,
        scope: Scope,
    ) -> None:
        self._recipe, self._judge, self._whole = recipe, judge, set(scope.whole)
        self._keep = self._remote = False
        self.label = " ; ".join(" ".join(step) for step in recipe.steps)
        self.timeout, self.responses, self.reading = recipe.timeout, judge.responses, judge.fingerprint
        for name in [*recipe.templates, *judge.files]:
            if os.path.isabs(name) or ".." in Path(name).parts:
                raise SetupError(f"{name!r} must lie inside the run directory, or runs would share it")
        known = scope.known
        self._decks = {name: _load_template(source, recipe.folder, known) for name, source in recipe.templates.items()}
        words = [word for step in recipe.steps for word in step[1:]] + list(recipe.env.values())
        self._words = {word: Template(word.encode(), repr(word), known) for word in words if "{{" in word}
        used: dict[str, None] = {}
        for template in [*self._decks.values(), *self._words.values()]:
            for name in template.names:
                scope.require(name, f"{template.name} uses")
                used[name] = None
        self.views = self._deck_views = tuple(self._view(scope.choices[name]) for name in used if name in scope.choices)
        self._refuse_texts_as_code()
        self.inputs, self.constants = scope.inputs_among(used, self.views), scope.constants_among(used)
        self.cautions = [
            text for template in (*self._decks.values(), *self._words.values()) for text in template.cautions
        ]
        needs = self._needs()
        self._programs, self._outside, self._further = needs.programs, needs.outside, list(needs.further.values())
        self._copied, self._in_place, self._folders = needs.copied, needs.in_place, needs.folders
        parts = {
            "command": digest([list(step) for step in recipe.steps]),
            "env": digest(sorted(recipe.env.items())),
            "constants": digest(sorted(self.constants.items())),
        }
        decks = {recipe.templates[name]: digest(name, deck.data) for name, deck in self._decks.items()}
        self.parts = with_files(parts, decks | needs.parts)
        templates = {recipe.templates[name]: checksum(deck.data) for name, deck in self._decks.items()}
        self.checksums = templates | needs.parts | judge.checksums
        self.former, self.former_reading = Former(parts | decks | needs.former, needs.unseen), judge.former_fingerprint
        could_be_old = judge.wants_directory and any(not name.endswith((".py", ".sh")) for name in self._copied)
        self.formerly_misread = judge.reads_tables or could_be_old or self.reading != self.former_reading

    def _view(self, choice: Choice) -> View:
        views = []
        for template in (one for one in (*self._decks.values(), *self._words.values()) if choice.name in one.names):
            try:
                views.append(View(choice, template.attributes(choice.name)))
            except SetupError as error:
                raise SetupError(f"{template.name}: {error}") from None
        columns = [column for view in views for column in view.inputs.values()]
        return View(choice, None if any(view.sees_texts for view in views) else columns)

    def _refuse_texts_as_code(self) -> None:
        """A catalogue may come from anywhere, and a shell would obey what its texts say."""
        scripts = [
            self._words[word] for step in self._recipe.steps for word in shell_lines(step) if word in self._words
        ]
        scripts += [deck for name, deck in self._decks.items() if deck.data.startswith(b"#!") or name.endswith(".sh")]
        for script, choice in itertools.product(scripts, (view.choice for view in self.views)):
            read = script.attributes(choice.name)
            cells = (cell for name, some in choice.texts.items() if read is None or name in read for cell in some)
            for cell in filter(_SHELL_SIGNS.search, cells):
                raise SetupError(
                    f"{script.name} is a script, in which the text {cell!r} of {choice.file} would be taken for code. "
                    "Hand the text to it as an argument or in env"
                )

    def _needs(self) -> Needs:
        """Of the recipe and the decks as this model's constants complete them."""
        words = {word: one.with_names_filled_in(self.constants).decode() for word, one in self._words.items()}
        steps = [[program, *(words.get(word, word) for word in rest)] for program, *rest in self._recipe.steps]
        env = {name: words.get(word, word) for name, word in self._recipe.env.items()}
        decks = {name: deck.with_names_filled_in(self.constants) for name, deck in self._decks.items()}
        needs = Needs(replace(self._recipe, steps=steps, env=env), decks, self._judge.files)
        self.cautions = [*self.cautions] + [
            f"{self._decks[name].name} includes {pattern}, whose name is known only at each run, so an edit of that "
            "file is not seen. List the files in `files`."
            for name, deck in decks.items()
            for pattern in needs.unknown_includes(deck)
        ]
        return needs

    def begin(self, jobs: int, keep: bool, remote: bool, direct: bool) -> Callable[[], None]:
        self._keep, self._remote = keep, remote
        _inherited.cache_clear()
        for index, (program, *_) in enumerate(self._recipe.steps):
            path = self._programs.get(program)
            made_by_run = program not in self._programs or (index > 0 and not path and "/" in program)
            if program not in self._programs and (copy := self._copied.get(os.path.normpath(program))):
                require_startable(program, copy.path, self._recipe.folder)
            elif not made_by_run and (path or not remote):
                require_startable(program, path, self._recipe.folder)
        if remote:
            self._copied = {name: asset.packed() for name, asset in self._copied.items()}
            local = {name: a for name, a in self._in_place.items() if (self._recipe.folder / name).is_file()}
            self._in_place = {name: asset.packed() for name, asset in local.items()}
        return close_idle_groups

    def prepare(self, point: Mapping[str, Value]) -> Job:
        inputs = {name: each_number(lambda x: float(f"{x:.12g}") + 0.0, point[name]) for name in self.inputs}
        values = self._values(inputs)
        cautions: list[str] = []
        try:
            decks = self._render_decks(values, cautions)
            words = {
                word: template.render(self._with_rows(values), cautions).decode()
                for word, template in self._words.items()
            }
        except RunFailed as failure:
            return self.refused(inputs, str(failure))
        key = digest(*(decks[name] for name in sorted(decks)), sorted(words.items()))
        return Job(key, inputs, (decks, words), tuple(cautions))

    def _values(self, inputs: Mapping[str, Value]) -> dict[str, Value | Constant]:
        """All that the decks may read."""
        return {**self.constants, **{k: each_number(int, v) if k in self._whole else v for k, v in inputs.items()}}

    def _render_decks(self, values: Mapping[str, Value | Constant], cautions: list[str]) -> dict[str, bytes]:
        readable = self._with_rows(values)
        return {name: deck.render(readable, cautions) for name, deck in self._decks.items()}

    def _with_rows(self, values: Mapping[str, Value | Constant]) -> Mapping[str, Any]:
        if not self._deck_views:
            return values
        return with_rows({k: Vector(v) if isinstance(v, list) else v for k, v in values.items()}, self._deck_views)

    def run(self, job: Job, required: tuple[str, ...], stop: Stop) -> Outcome:
        if isinstance(job.payload, str):
            return Outcome(error=job.payload)
        keep, directory = False, None
        try:
            directory = RunDirectory(self._recipe.folder, self._copied)
            with contextlib.ExitStack() as stack:
                outcome = self._run_in(directory, job, required, Limits.after(self.timeout, stop), stack)
            keep = self._keep or outcome.error is not None
            return replace(outcome, directory=str(directory.path)) if keep else outcome
        except OSError as error:
            where = directory.path if directory else tempfile.gettempdir()
            raise Unavailable(f"Cannot set up a run in {where}: {error}") from None
        finally:
            if directory and not keep:
                remove(directory.path)

    def discard(self, outcome: Outcome) -> None:
        if outcome.directory:
            remove(Path(outcome.directory))

    def _environment(self, directory: Path, words: Mapping[str, str]) -> dict[str, str]:
        return _inherited() | {"PWD": str(directory)} | {k: words.get(v, v) for k, v in self._recipe.env.items()}

    def _as_started(self, line: list[str]) -> list[str]:
        """A kind of model's last word on a command line."""
        return line

    def _run_in(
        self, place: RunDirectory, job: Job, required: tuple[str, ...], limits: Limits, stack: contextlib.ExitStack
    ) -> Outcome:
        decks, words = job.payload
        home, directory = self._lay_out(place, decks), place.path
        alarms: list[str | None] = []
        streams = (Stream(lambda data: alarms.append(self._judge.alarm(Content.of(data)))) for _ in range(2))
        out, err = (stack.enter_context(contextlib.closing(stream)) for stream in streams)
        output, trouble, timed_out = Output(), None, False
        env = self._environment(directory, words)
        for program, *arguments in self._recipe.steps:
            filled = (words.get(word, word) for word in arguments)
            line = [self._locate(program, home, directory), *(self._outside.get(word, word) for word in filled)]
            line = self._as_started(line)
            try:
                output.statuses.append(execute(line, str(directory), env, out, err, limits))
            except TimeoutError:
                trouble, timed_out = f"{program} did not end within the timeout of {self.timeout:g} s", True
            except OSError as error:
                raise Unavailable(
                    f"Cannot start {program}: {error.strerror}. A script needs a sound #! line."
                ) from None
            output.files = {STDOUT: out.content, STDERR: err.content}
            output.cut = out.cut or err.cut
            trouble = trouble or next(filter(None, alarms), None)
            if trouble or self._judge.objection(output):
                break
        require_unchanged(self._in_place.values(), elsewhere=False)
        require_unchanged(self._further, self._remote)
        output.old = place.old_bytes()
        if trouble:
            outcome = Outcome(error=trouble + output.last_words(), timed_out=timed_out)
        else:
            self._collect(directory, output)
            packed = output.pack()  # first, since a reader function may tidy the directory
            gradients = self._gradients(job, output) if self.gives_gradients else None
            outcome = replace(self._judge.outcome(output, required, directory), output=packed, gradients=gradients)
        if outcome.error or self._keep:
            with contextlib.suppress(OSError):
                output.save_streams(directory)
        return outcome

    def _gradients(self, job: Job, output: Output) -> Gradients:
        try:
            return gradients_in(self._read_gradients(job, output))
        except (RunFailed, OSError) as failure:
            return Gradients(faults=(str(failure),))

    def _read_gradients(self, job: Job, output: Output) -> object:
        """By response and input."""
        return json_gradients(output.content(STDOUT))

    def _lay_out(self, directory: RunDirectory, decks: Mapping[str, bytes]) -> Path:
        """Fill the run directory, and return the folder that holds the study's own programs."""
        for name, asset in self._copied.items():
            directory.copy(name, asset)
        for name in self._folders:
            (directory.path / name).mkdir(parents=True, exist_ok=True)
        for name, data in decks.items():
            directory.write(name, data)
        if not self._remote or all(asset.unchanged() for asset in self._in_place.values()):
            return self._recipe.folder
        for name, asset in self._in_place.items():
            directory.copy(os.path.basename(name) if name.startswith("..") else name, asset)
        return directory.path

    def _locate(self, program: str, home: Path, directory: Path) -> str:
        if program not in self._programs:
            return str(directory / program)
        if not self._remote:
            return str(self._programs[program] or program)
        places = [home / program, directory / os.path.basename(program)]
        return str(next((place for place in places if place.is_file()), program))

    def _collect(self, directory: Path, output: Output) -> None:
        """Add the files that will be read to the output."""
        names = list(self._judge.files)
        if self._judge.wants_directory:
            everything = [path.relative_to(directory).as_posix() for path in directory.rglob("*")]
            everything = [name for name in {*everything, *self._copied} if (directory / name).is_file()]
            output.whole = sum((directory / name).stat().st_size for name in everything) <= PACKED_BYTES
            names += sorted(everything) if output.whole else []
        for name in names:
            output.files[name] = Content.of(directory / name) if (directory / name).is_file() else None

    def _copies_in(self, kept: Output) -> dict[str, int]:
        """The files of a run in format 1 that are as we copied them in, though the run may have written the same."""
        found = {name: kept.files.get(name) for name in self._copied}
        return {name: file.size for name, file in found.items() if file and self._copied[name].holds(file.whole())}

    def reread(self, output: bytes, required: tuple[str, ...]) -> Outcome | None:
        try:
            kept = Output.unpack(output)
        except (zlib.error, ValueError):
            return None  # damaged, and so as good as not kept
        guessed = kept.old is None and bool(self._copies_in(kept))
        kept.old = self._copies_in(kept) if guessed else kept.old
        cut_short = len(kept.statuses) < len(self._recipe.steps) and not self._judge.objection(kept)
        if cut_short or not self._judge.can_reread(kept):
            return None
        outcome = self._judge.outcome(kept, required, None)
        return None if guessed and outcome.error and not self._judge.objection(kept) else outcome
