"""How a command is run, and the files that it needs."""

import fnmatch
import os
import re
import shlex
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..decks.assets import Asset, files_in_place, files_on_top, listed_files, movable_parts
from ..errors import SetupError
from ..running.programs import find_program, is_bare_script
from .fingerprints.code import CodeSearch, is_system, names_from
from .fingerprints.nearby import SCRIPT_BYTES, SCRIPT_SUFFIXES, is_code, nearby_code

_SHELLS = {"sh", "bash", "dash", "zsh", "ksh"}
# As CalculiX, Abaqus, Nastran and SPICE take in another file.
_INCLUDE = re.compile(
    rb"""(?im)^[ \t]*(?:[*.]?include|\.inc|\.lib)[ \t,]+(?:input[ \t]*=[ \t]*)?("[^"\n]+|'[^'\n]+|[^\s,]+)"""
)


@dataclass(frozen=True)
class Recipe:
    """How to run: everything but the reading of the output."""

    folder: Path
    steps: Sequence[Sequence[str]]
    templates: Mapping[str, str] = field(default_factory=dict)
    files: Sequence[str] = ()
    env: Mapping[str, str] = field(default_factory=dict)
    timeout: float | None = None
    copy_files: Sequence[str] = ()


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


def shell_lines(step: Sequence[str]) -> Iterator[str]:
    """The arguments that a shell will run, as after `sh -c`."""
    for i in range(2, len(step)):
        if re.fullmatch(r"-\w*c", step[i - 1]) and _SHELLS & set(map(os.path.basename, step[:i])):
            yield step[i]


def _code_beside(script: Path, folder: Path) -> dict[str, Path]:
    return names_from(folder, nearby_code(script, folder.resolve()))


def _included_names(text: bytes) -> Iterator[str]:
    return (os.fsdecode(word.lstrip(b"\"'")) for word in _INCLUDE.findall(text))


def _add_included(text: bytes, folder: Path | None, found: dict[Path, None]) -> None:
    """The files that a text includes, at any remove. Without its `folder`, only those with a full path."""
    for name in _included_names(text):
        if folder or os.path.isabs(name):
            path = Path(folder or "", name)
            if os.path.isfile(path) and path.resolve() not in found:
                found[path.resolve()] = None
                _add_included(path.read_bytes() if path.stat().st_size <= SCRIPT_BYTES else b"", path.parent, found)


class Needs:
    """What a recipe's runs depend on, by name.

    `copied` go into each run's directory, and `in_place` are the programs that run where they are. `further` are the
    files that those reach by other ways. `folders` are made empty. `former` are the digests of the files that
    cache format 1 saw.
    """

    def __init__(self, recipe: Recipe, decks: Mapping[str, bytes], outputs: Collection[str]) -> None:
        self._recipe = recipe
        self.programs: dict[str, Path | None] = {}
        self.outside: dict[str, str] = {}  # arguments that name files beyond the study's folder, with their full paths
        copied, in_place = listed_files(recipe.files, recipe.folder), dict[str, Path]()
        # An output that came with the files would be read as if the run had written it.
        never = {*map(os.path.normpath, outputs), *decks}
        flat = files_on_top(recipe.copy_files, recipe.folder)
        self.folders = [name for name, path in flat.items() if path.is_dir()]
        flat = {name: path for name, path in flat.items() if name not in self.folders}
        for name in (name for name, path in flat.items() if copied.setdefault(name, path) != path):
            raise SetupError(f"copy_files: {copied[name]} and {flat[name]} would both be {name} in a run's directory")
        for step in recipe.steps:
            self._sort(step, {*decks, *flat}, {*outputs, *decks, *flat}, copied, in_place)
        copied |= flat
        self.in_place = {name: Asset.of(path) for name, path in in_place.items()}
        on_top = {name: Asset.of(path) for name, path in copied.items() if name not in never}
        self.former = {name: asset.digest for name, asset in (on_top | self.in_place).items()}
        known = {asset.path: asset for asset in on_top.values()}
        placed = {name: path for name, path in files_in_place(recipe.files, recipe.folder).items() if name not in never}
        self.copied = on_top | {name: known.get(path) or Asset.of(path) for name, path in placed.items()}
        seen = {asset.path.resolve() for asset in (*self.copied.values(), *self.in_place.values())}
        reached = names_from(recipe.folder, (path for path in self._reached(decks) if path not in seen))
        self.further = {name: Asset.of(path) for name, path in reached.items()}
        # A file from beyond the folder lies both where it belongs and on top, and counts once.
        counted = {name: a for name, a in self.copied.items() if name in on_top or a.path not in known}
        self.parts = {name: asset.digest for name, asset in counted.items()}
        self.parts |= movable_parts(self.in_place | self.further)
        self.unseen = tuple(a.path for n, a in (counted | self.further).items() if self.former.get(n) != a.digest)

    def _sort(
        self,
        step: Sequence[str],
        laid_out: Collection[str],
        written: Collection[str],
        copied: dict[str, Path],
        in_place: dict[str, Path],
    ) -> None:
        folder, (program, *arguments) = self._recipe.folder, step
        if os.path.normpath(program) not in laid_out:
            path = self.programs[program] = find_program(program, folder, self._recipe.env.get("PATH"))
            if path:
                in_place |= _code_beside(path, folder) if (folder / program).is_file() else {program: path}
        for word in arguments:
            name = os.path.normpath(word)
            if name in written or not os.path.isfile(folder / word):
                continue
            if os.path.isabs(word) or name.startswith(".."):
                in_place |= _code_beside(folder / word, folder)
                self.outside[word] = os.path.abspath(folder / word)
            else:
                for used, path in ({name: folder / word} | _code_beside(folder / word, folder)).items():
                    (in_place if used.startswith("..") else copied)[used] = path

    def _started(self) -> list[Path | None]:
        """The files of the steps' programs."""
        names = (os.path.normpath(program) for program, *_ in self._recipe.steps)
        return [*self.programs.values(), *(self.copied[name].path for name in names if name in self.copied)]

    def _reached(self, decks: Mapping[str, bytes]) -> Iterable[Path]:
        search = CodeSearch([self._recipe.folder.resolve()], {**os.environ, **self._recipe.env})
        files = (asset.path for asset in (*self.in_place.values(), *self.copied.values()))
        code = (path for path in files if is_code(path) or (path in self._started() and is_bare_script(path)))
        search.add(path for path in code if not is_system(path) and not self._is_tool(path))
        for step in self._recipe.steps:
            search.add_text(" ".join(["python" * ("python" in step[0]), *map(shlex.quote, step[1:])]))
            search.add_programs(step[1:])  # as after nice or mpirun
            for line in shell_lines(step):
                search.add_shell_line(line)
        for value in self._recipe.env.values():
            search.add_text(value)
        included: dict[Path, None] = {}
        for name, deck in decks.items():
            if len(deck) <= SCRIPT_BYTES and (deck.startswith(b"#!") or Path(name).suffix in SCRIPT_SUFFIXES):
                search.add_text(deck.decode(errors="replace"))
            _add_included(deck, None, included)
        for asset in (asset for asset in self.copied.values() if asset.size <= SCRIPT_BYTES):
            _add_included(asset.path.read_bytes(), None, included)
        return [*search.files, *included]

    def unknown_includes(self, deck: bytes) -> list[str]:
        """As patterns, the full paths that a run fills in, unless `files` lists some file of that pattern."""
        names = _included_names(re.sub(rb"\{\{.*?\}\}", b"*", deck))
        listed = [str(asset.path) for asset in self.copied.values()]
        full = (name for name in names if "*" in name and (os.path.isabs(name) or name.startswith("*/")))
        return [name for name in full if not fnmatch.filter(listed, name)]

    def _is_tool(self, path: Path) -> bool:
        """Whether it is a program from PATH, such as a launcher of Python, and not a script of the user's."""
        on_path = any(found == path and "/" not in name for name, found in self.programs.items())
        return on_path and path.suffix not in SCRIPT_SUFFIXES and not path.is_relative_to(self._recipe.folder)
