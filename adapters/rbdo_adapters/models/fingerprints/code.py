"""All the user's code that a script or a command may run, wherever it lies."""

import contextlib
import functools
import glob
import importlib.machinery
import os
import re
import shutil
import site
import sys
import tempfile
import types
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from .nearby import LIBRARIES, SCRIPT_BYTES, SCRIPT_SUFFIXES, imported, installed_package, is_code, nearby_code
from .paths import UNKNOWN, Source

# An update of the system must not make paid runs new.
_SYSTEM = re.compile(r"/((usr/)?(bin|sbin|lib|lib64|libexec)|usr/share|etc|dev|proc|sys)(/|$)")
_OURS = ("rbdo_sim", "rbdo_adapters", "rbdo_cache")
# A file that a shell is told to run is code, whatever its name.
_RUN_BY_SHELL = re.compile(
    r"(?m)(?:^|[;&|({]|\b(?:exec|then|else|do) )\s*(?:\.|source|(?:ba|da|z|k)?sh(?: -\w+)*) +"
    r"""((?:\$\([^)\n]*\)|"(?:\$\([^)\n]*\)|[^"\n])*"|[^\s;&|)'])+)"""
)
MOST_WORDS = 20_000  # of one text that are looked up as paths


def is_library(file: str | Path) -> bool:
    """Whether a file belongs to Python, to an installed package, or to us."""
    parts = Path(file).parts
    installed = str(file).startswith(LIBRARIES) or "site-packages" in parts or "dist-packages" in parts
    return installed or str(file).startswith(("<frozen", *_own_folders()))


def is_library_module(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    places = [vars(module).get("__file__"), *vars(module).get("__path__", ())]
    if not any(places):
        top = module.__name__.partition(".")[0]
        return top in sys.stdlib_module_names or (top != module.__name__ and is_library_module(sys.modules.get(top)))
    return any(is_library(place) for place in places if place)


@functools.cache
def _own_folders() -> tuple[str, ...]:
    return tuple(f"{place}{os.sep}" for name in _OURS for place in find_module(name, sys.path))


@functools.cache
def _editable_folders() -> list[str]:
    """Those that `pip install -e` has put on every interpreter's path."""
    files = [file for folder in site.getsitepackages() for file in sorted(Path(folder).glob("*.pth"))]
    lines = [line.strip() for file in files for line in file.read_text(errors="replace").splitlines()]
    return [line for line in lines if os.path.isabs(line)]


def find_module(top: str, path: Sequence[str]) -> list[str]:
    """The file or folders that a top-level module would be imported from, whatever has been imported already."""
    for finder in sys.meta_path:
        with contextlib.suppress(ImportError, ValueError, AttributeError):
            spec = finder.find_spec(top, list(path) if finder is importlib.machinery.PathFinder else None)
            if spec:
                return list(
                    spec.submodule_search_locations or ([spec.origin] if spec.has_location and spec.origin else [])
                )
    return []


def is_system(path: str | Path) -> bool:
    return bool(_SYSTEM.match(os.path.realpath(path)))


def _is_users_file(path: Path) -> bool:
    """A shell's own settings are left out: they change for reasons that have nothing to do with a model."""
    is_setting = path.name.startswith(".") and path.parent == Path.home()
    return os.path.isfile(path) and os.access(path, os.R_OK) and not is_system(path) and not is_setting


def _is_users_code(path: Path) -> bool:
    return _is_users_file(path) and is_code(path)


class CodeSearch:
    """Follows imports, and the names of scripts in text. `files` are all that it has found.

    `import_path` is where modules are looked for last; by default where a new interpreter under `env` would look.
    """

    def __init__(
        self,
        roots: Sequence[Path],
        env: Mapping[str, str],
        import_path: Sequence[str] | None = None,
        ignored: Collection[Path] = (),
    ) -> None:
        self._ignored = ignored
        self._env, self._own = env, set[Path | None]([None])
        given = [roots[0] / entry for entry in env.get("PYTHONPATH", "").split(os.pathsep) if entry]
        self._import_path = [*map(str, given), *_editable_folders()] if import_path is None else import_path
        self.roots = dict.fromkeys(roots)
        self.files: dict[Path, None] = {}
        self.sources: dict[Path, Source] = {}

    def _add_root(self, folder: Path) -> None:
        if not os.path.isdir(folder):
            return
        real = os.path.realpath(folder)
        shared = real in (os.sep, os.path.realpath(tempfile.gettempdir())) or is_system(real)
        if not shared and not is_library(real):
            self.roots.setdefault(Path(real))

    def _expanded(self, word: str) -> str:
        word = re.sub(
            r"\$\{?(\w+)\}?", lambda match: self._env.get(match[1], match[0]) if match[1] != "PWD" else ".", word
        )
        return os.path.expanduser(word) if word.startswith("~/") else word

    def _named(self, text: str, near: Sequence[Path]) -> list[Path]:
        """Scripts and programs that a text names. Folders that it names by their full paths are searched too."""
        text = re.sub(r"\A#!.*", "", text)
        quoted = [a or b for a, b in re.findall(r"""'([^'\n]{1,300})'|"([^"\n]{1,300})\"""", text)]
        bare = re.findall(r"(?:[\w.~/+@-]|\$\{\w+\}|\$(?=\w)|\\ ){1,300}", text)
        words = dict.fromkeys(w.replace("\\ ", " ") for w in [*quoted, *bare, text[:300]] if re.search(r"[^\W\deE]", w))
        found = []
        for word in map(self._expanded, list(words)[:MOST_WORDS]):
            if os.path.isabs(word) and "\0" not in word:
                self._add_root(Path(word))
            tails = {word, word.lstrip("/"), word.split("/", 1)[-1]}  # "$HERE/lib.sh" names lib.sh
            found += [root / tail for root in near for tail in sorted(tails) if tail]
            if Path(word).suffix in SCRIPT_SUFFIXES and (on_path := shutil.which(word, path=self._env.get("PATH"))):
                found.append(Path(on_path))
        for entries in re.findall(r"PATH=([^\s;]+)", text):
            for entry in entries.strip("\"'").split(":"):
                for root in near if "$" not in entry or "/" in entry else ():
                    self._add_root(root / re.sub(r"^\$\S*?/", "", self._expanded(entry)))
        for module in re.findall(r"(?:python[\d.]*(?: -\w)* -m|import|from) +([\w.]+)", text):
            found += self._module_files(module, near) if "python" in text or "sys.path" in text else []
        sourced = (self._expanded(word.replace('"', "")) for word in _RUN_BY_SHELL.findall(text))
        written = {os.path.basename(word) for word in re.findall(r""">\s*["']?([^\s;&|)"']+)""", text)}
        sourced = (word for word in sourced if os.path.basename(word) not in written)
        run = [root / re.sub(r"^\$(\(.*\)|\{.*\}|\w+)/", "", word) for word in sourced for root in near]
        return [*filter(_is_users_code, found), *filter(_is_users_file, run)]

    def _module_files(self, pattern: str, near: Sequence[Path]) -> list[Path]:
        """A module's own file and its packages'. The pattern may hold wildcards."""
        found, top = [], pattern.strip(".").partition(".")[0]
        folders = [*near, *self._homes(top, near)]
        for part in pattern.strip(".").split("."):
            for folder in folders:
                found += [
                    path
                    for name in (f"{part}.py", f"{part}/__init__.py", f"{part}/__main__.py")
                    for path in _glob(folder, name)
                ]
            folders = [path for folder in folders for path in _glob(folder, part)]
        return found

    def _homes(self, top: str, near: Sequence[Path]) -> list[Path]:
        """The folders from which a module that is not nearby would be imported."""
        if not top.isidentifier() or top in sys.stdlib_module_names:
            return []
        if any(os.path.isfile(root / f"{top}.py") or os.path.isfile(root / top / "__init__.py") for root in near):
            return []
        return [Path(place).parent for place in find_module(top, self._import_path) if not is_library(place + os.sep)]

    def _used_by_python(self, file: Path, near: list[Path]) -> list[Path]:
        if file not in self.sources:
            self.sources[file] = Source(file, self._env)
        source = self.sources[file]
        for folder in source.import_folders:
            for root in (file.parent, next(iter(self.roots))):
                self._add_root(root / folder)
        tops = dict.fromkeys(name.partition(".")[0] for name in source.imports)
        homes = [home for top in tops for home in self._homes(top, near)]
        found = imported(file, [*near, *homes])
        found += [
            path
            for root in (*near, *homes)
            for top in tops
            for path in root.glob(f"{top}.*")
            if path.suffix in (".so", ".pyd")
        ]
        found += [path for pattern in source.computed_imports for path in self._module_files(pattern, near)]
        return found + [
            path for name in source.files for root in near for path in _glob(root, name) if _is_users_code(path)
        ]

    def _used_by(self, file: Path) -> list[Path]:
        near = list(dict.fromkeys([file.parent, *self.roots]))
        data = file.read_bytes() if file.stat().st_size <= SCRIPT_BYTES else b"\0"
        if b"\0" in data:
            return []
        is_python = file.suffix == ".py" or re.match(rb"#!.*python", data)
        return self._named(data.decode(errors="replace"), near) + (
            self._used_by_python(file, near) if is_python else []
        )

    def add(self, files: Iterable[Path]) -> "CodeSearch":
        """The files, and what they use at any remove. A folder that one of them adds serves the others too."""
        starts = [file for file in files if os.path.isfile(file) and file.resolve() not in self._ignored]
        self._own |= {installed_package(file.resolve()) for file in starts}
        self.files |= {path: None for file in starts for path in nearby_code(file, next(iter(self.roots)))}
        searched: dict[Path, int] = {}
        while pending := [file for file in self.files if searched.get(file) != len(self.roots)]:
            for file in pending:
                searched[file] = len(self.roots)
                for path in (path.resolve() for path in self._used_by(file) if os.path.isfile(path)):
                    if not is_library(path) or installed_package(path) in self._own - {None}:
                        self.files.setdefault(path)
        return self

    def add_text(self, text: str) -> "CodeSearch":
        """The code that an argument, a deck or a variable's value names."""
        self._named(text, list(self.roots))  # for the folders that it names
        return self.add(path for path in self._named(text, list(self.roots)) if not is_library(path.resolve()))

    def add_programs(self, words: Iterable[str]) -> "CodeSearch":
        """Those of the words that name a program on PATH, unless it is the system's."""
        found = (shutil.which(word, path=self._env.get("PATH")) for word in words if re.fullmatch(r"[\w.+-]+", word))
        return self.add(Path(program) for program in found if program and _is_users_code(Path(program)))

    def add_shell_line(self, line: str) -> "CodeSearch":
        """As `add_text`, with the programs that the line starts from PATH, as for a command of its own."""
        return self.add_programs(re.split(r"[\s;&|()`'\"]+", line)).add_text(line)


def _glob(folder: Path, pattern: str) -> list[Path]:
    if UNKNOWN not in pattern:
        return [folder / pattern]
    escaped = UNKNOWN.join(map(glob.escape, re.split(r"\*+", pattern)))
    return [folder / name for name in sorted(glob.glob(escaped, root_dir=folder))]


def names_from(folder: Path, files: Iterable[Path]) -> dict[str, Path]:
    """Files by their paths from a folder."""
    home = folder.resolve()
    return {Path(os.path.relpath(path, home)).as_posix(): path for path in files}
