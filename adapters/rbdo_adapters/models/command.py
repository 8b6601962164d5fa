"""A model that is one or more programs, run in a fresh directory."""

import contextlib
import functools
import os
import re
import shlex
import shutil
import tempfile
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..decks.assets import Asset, listed_files
from ..decks.templates import Template
from ..digests import digest
from ..errors import RunFailed, SetupError, Unavailable, suggest
from ..reading.output import FILE_BYTES, KEPT_BYTES, STDERR, STDOUT, Output, save_streams
from ..running.process import Limits, Stop, Tail, close_idle_groups, execute
from ..running.programs import find_program, require_startable
from .base import Job, Model, Outcome
from .judge import Judge
from .sources import code_of

TEMPLATE_BYTES = 256 << 20


@dataclass(frozen=True)
class Recipe:
    """How to run: everything but the reading of the output."""

    folder: Path
    steps: Sequence[Sequence[str]]
    templates: Mapping[str, str] = field(default_factory=dict)
    files: Sequence[str] = ()
    env: Mapping[str, str] = field(default_factory=dict)
    timeout: float | None = None


def split_command(command: str | Sequence[str]) -> list[str]:
    """Words as a shell would split them; a placeholder stays in one word."""
    if not isinstance(command, str):
        words = list(command)
    else:
        tags = re.findall(r"\{\{.*?\}\}", command)
        try:
            words = shlex.split(re.sub(r"\{\{.*?\}\}", "\ue000", command), posix=os.name == "posix")
        except ValueError as error:
            raise SetupError(f"cannot split {command!r}: {error}") from None
        if operator := next((w for w in command.split() if w in ("|", ">", ">>", "<", "&&", ";") and w in words), None):
            raise SetupError(f"there is no shell to handle {operator!r}: use steps, or a script, or sh -c '...'")
        words = [re.sub("\ue000", lambda _: tags.pop(0), word) for word in words]
    if not words or not words[0]:
        raise SetupError("the command is empty")
    return words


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

    thread_safe = True

    def __init__(
        self,
        recipe: Recipe,
        judge: Judge,
        variables: Collection[str],
        constants: Mapping[str, float],
        whole: Collection[str],
    ) -> None:
        self._recipe, self._judge, self._whole = recipe, judge, set(whole)
        self._keep = self._remote = False
        self.label = " ; ".join(" ".join(step) for step in recipe.steps)
        self.timeout, self.responses, self.reading = recipe.timeout, judge.responses, judge.fingerprint
        for name in [*recipe.templates, *judge.files]:
            if os.path.isabs(name) or ".." in Path(name).parts:
                raise SetupError(f"{name!r} must lie inside the run directory, or runs would share it")
        known = [*variables, *constants]
        self._decks = {name: _load_template(source, recipe.folder, known) for name, source in recipe.templates.items()}
        words = [word for step in recipe.steps for word in step[1:]] + list(recipe.env.values())
        self._words = {word: Template(word.encode(), repr(word), known) for word in words if "{{" in word}
        used: dict[str, None] = {}
        for template in [*self._decks.values(), *self._words.values()]:
            for name in template.names:
                if name not in known:
                    raise SetupError(f"{template.name} uses {name!r}, no variable or constant.{suggest(name, known)}")
                used[name] = None
        self.inputs = tuple(name for name in used if name in variables)
        self._constants = {name: constants[name] for name in used if name in constants}
        self._find_files()
        self.parts = {
            "command": digest([list(step) for step in recipe.steps]),
            "env": digest(sorted(recipe.env.items())),
            "constants": digest(sorted(self._constants.items())),
            **{recipe.templates[name]: digest(name, deck.data) for name, deck in self._decks.items()},
            **{name: asset.digest for name, asset in (self._copied | self._in_place).items()},
        }

    def _find_files(self) -> None:
        """Sort what the command needs into files copied to each run, and programs that run where they are."""
        folder = self._recipe.folder
        copied = listed_files(list(self._recipe.files), folder)
        in_place: dict[str, Path] = {}
        self._programs: dict[str, Path | None] = {}
        self._outside: dict[str, str] = {}
        for program, *arguments in self._recipe.steps:
            if os.path.normpath(program) not in self._decks:
                path = self._programs[program] = find_program(program, folder, self._recipe.env.get("PATH"))
                if path:
                    in_place |= code_of(path, folder) if (folder / program).is_file() else {program: path}
            for word in arguments:
                name = os.path.normpath(word)
                if name not in self._decks and name not in self._judge.files and os.path.isfile(folder / word):
                    if os.path.isabs(word) or name.startswith(".."):
                        in_place |= code_of(folder / word, folder)
                        self._outside[word] = os.path.abspath(folder / word)
                    else:
                        for used, path in ({name: folder / word} | code_of(folder / word, folder)).items():
                            (in_place if used.startswith("..") else copied)[used] = path
        # An output that came with the files would be read as if the run had written it.
        outputs = {*map(os.path.normpath, self._judge.files), *self._decks}
        self._copied = {name: Asset.of(path) for name, path in copied.items() if name not in outputs}
        self._in_place = {name: Asset.of(path) for name, path in in_place.items()}

    def begin(self, jobs: int, keep: bool, remote: bool, direct: bool) -> Callable[[], None]:
        self._keep, self._remote = keep, remote
        _inherited.cache_clear()
        for index, (program, *_) in enumerate(self._recipe.steps):
            path = self._programs.get(program)
            made_by_run = program not in self._programs or (index > 0 and not path and "/" in program)
            if not made_by_run and (path or not remote):
                require_startable(program, path, self._recipe.folder)
        if remote:
            self._copied = {name: asset.packed() for name, asset in self._copied.items()}
            local = {name: a for name, a in self._in_place.items() if (self._recipe.folder / name).is_file()}
            self._in_place = {name: asset.packed() for name, asset in local.items()}
        return close_idle_groups

    def prepare(self, point: Mapping[str, float]) -> Job:
        inputs = {name: float(f"{point[name]:.12g}") + 0.0 for name in self.inputs}
        values = self._constants | {name: int(v) if name in self._whole else v for name, v in inputs.items()}
        try:
            decks = self._render_decks(values)
            words = {word: template.render(values).decode() for word, template in self._words.items()}
        except RunFailed as failure:
            return Job(digest(sorted(inputs.items())), inputs, str(failure))
        return Job(digest(*(decks[name] for name in sorted(decks)), sorted(words.items())), inputs, (decks, words))

    def _render_decks(self, values: Mapping[str, float]) -> dict[str, bytes]:
        return {name: deck.render(values) for name, deck in self._decks.items()}

    def run(self, job: Job, required: tuple[str, ...], stop: Stop) -> Outcome:
        if isinstance(job.payload, str):
            return Outcome(error=job.payload)
        keep, directory = False, None
        try:
            directory = Path(tempfile.mkdtemp(prefix="rbdo-run-"))
            outcome = self._run_in(directory, job, required, Limits.after(self.timeout, stop))
            keep = self._keep or outcome.error is not None
            return replace(outcome, directory=str(directory)) if keep else outcome
        except OSError as error:
            raise Unavailable(f"Cannot set up a run in {directory or tempfile.gettempdir()}: {error}") from None
        finally:
            if directory and not keep:
                shutil.rmtree(directory, ignore_errors=True)

    def _environment(self, directory: Path, words: Mapping[str, str]) -> dict[str, str]:
        return _inherited() | {"PWD": str(directory)} | {k: words.get(v, v) for k, v in self._recipe.env.items()}

    def _run_in(self, directory: Path, job: Job, required: tuple[str, ...], limits: Limits) -> Outcome:
        decks, words = job.payload
        home = self._lay_out(directory, decks)

        alarms: list[str | None] = []
        out, err = (Tail(lambda data: alarms.append(self._judge.alarm(data))) for _ in range(2))
        output, trouble, timed_out = Output(), None, False
        env = self._environment(directory, words)
        for program, *arguments in self._recipe.steps:
            line = [
                self._locate(program, home, directory),
                *(self._outside.get(w) or words.get(w, w) for w in arguments),
            ]
            try:
                output.statuses.append(execute(line, str(directory), env, out, err, limits))
            except TimeoutError:
                trouble, timed_out = f"{program} did not end within the timeout of {self.timeout:g} s", True
            except OSError as error:
                raise Unavailable(
                    f"Cannot start {program}: {error.strerror}. A script needs a sound #! line."
                ) from None
            output.files = {STDOUT: bytes(out.data), STDERR: bytes(err.data)}
            output.cut = out.cut or err.cut
            trouble = trouble or next(filter(None, alarms), None)
            if trouble or self._judge.objection(output):
                break
        for asset in self._in_place.values():
            asset.require_unchanged()
        trouble = trouble or self._collect(directory, output)
        if trouble:
            outcome = Outcome(error=trouble + output.last_words(), timed_out=timed_out)
        else:
            outcome = replace(self._judge.outcome(output, required, directory), output=output.pack())
        if outcome.error or self._keep:
            with contextlib.suppress(OSError):
                save_streams(output, directory)
        return outcome

    def _lay_out(self, directory: Path, decks: Mapping[str, bytes]) -> Path:
        """Fill the run directory, and return the folder that holds the study's own programs."""
        for name, asset in self._copied.items():
            asset.copy_to(directory / name)
        for name, data in decks.items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).write_bytes(data)
            if data.startswith(b"#!"):
                (directory / name).chmod(0o755)
        if not self._remote or all(asset.unchanged() for asset in self._in_place.values()):
            return self._recipe.folder
        for name, asset in self._in_place.items():
            asset.copy_to(directory / (os.path.basename(name) if name.startswith("..") else name))
        return directory

    def _locate(self, program: str, home: Path, directory: Path) -> str:
        if program not in self._programs:
            return str(directory / program)
        if not self._remote:
            return str(self._programs[program] or program)
        places = [home / program, directory / os.path.basename(program)]
        return str(next((place for place in places if place.is_file()), program))

    def _collect(self, directory: Path, output: Output) -> str | None:
        """Add the files that will be read to the output; say so if one is too large."""
        names = list(self._judge.files)
        if self._judge.wants_directory:
            everything = [path for path in directory.rglob("*") if path.is_file()]
            output.whole = sum(path.stat().st_size for path in everything) <= 16 * KEPT_BYTES
            names += [path.relative_to(directory).as_posix() for path in everything if output.whole]
        for name in names:
            path = directory / name
            if path.is_file() and path.stat().st_size > FILE_BYTES:
                return f"{name} is over {FILE_BYTES >> 20} MB: add a step that cuts it down, or use a reader function"
            output.files[name] = path.read_bytes() if path.is_file() else None
        return None

    def reread(self, output: bytes, required: tuple[str, ...]) -> Outcome | None:
        try:
            kept = Output.unpack(output)
        except (zlib.error, ValueError):
            return None  # damaged, and so as good as not kept
        cut_short = len(kept.statuses) < len(self._recipe.steps) and not self._judge.objection(kept)
        if cut_short or not self._judge.can_reread(kept):
            return None
        return self._judge.outcome(kept, required, None)
