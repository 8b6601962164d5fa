"""Python functions named as "file.py:function" or "package.module:function"."""

import importlib.machinery
import importlib.util
import os
import sys
import tempfile
import threading
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ..decks.assets import Asset, movable_parts
from ..digests import checksum, digest
from ..errors import SetupError, suggest
from .base import Former
from .fingerprints.code import CodeSearch, is_library, is_system
from .fingerprints.nearby import SCRIPT_BYTES, nearby_code
from .fingerprints.opened import data_read
from .fingerprints.values import Snapshot

_IMPORTING = threading.RLock()
_IMPORTED_BY: dict[Path, set[str]] = {}  # the local modules that a file imported last time


def _file_of(module: object) -> str:
    file = getattr(module, "__dict__", {}).get("__file__")
    return file if isinstance(file, str) else ""


def _existing(names: Iterable[str]) -> list[Path]:
    return [Path(name).resolve() for name in names if os.path.isfile(name) and not is_system(name)]


def _find_module(module: str, folder: Path) -> tuple[Path, Path]:
    """A module's file, and the folder that it is imported from."""
    top = module.partition(".")[0]
    spec = importlib.machinery.PathFinder.find_spec(top, [str(folder)])
    if spec is None and top.isidentifier():
        spec = importlib.util.find_spec(top)
    for place in (spec.submodule_search_locations or [spec.origin or ""]) if spec else []:
        root = Path(place).parent
        stem = root.joinpath(*module.split("."))
        for file in (stem.with_suffix(".py"), stem / "__init__.py"):
            if file.is_file():
                return file, root
    raise SetupError(f"there is no Python module {module!r} beside the study or installed")


class NamedFunction:
    """A function with a copy of its local source, so that every process runs the code that was fingerprinted."""

    def __init__(self, reference: str, folder: Path) -> None:
        self.reference = reference
        where, _, self._name = reference.rpartition(":")
        if not where or not self._name.isidentifier():
            raise SetupError(f"{reference!r} must look like 'model.py:function' or 'package.module:function'")
        if where.lower().endswith(".py"):
            file = folder / where
            if not file.is_file():
                raise SetupError(f"there is no file {file}.{suggest(where, [p.name for p in folder.glob('*.py')])}")
            self._module, root = None, file.parent
        else:
            self._module = where
            file, root = _find_module(where, folder)
        self._file, self._roots = file.resolve(), [root.resolve(), folder.resolve()]
        self._nearby = nearby_code(file, *self._roots)
        self._sources = {path: path.read_bytes() for path in self._nearby}
        self.former_parts = {self._name_of(path): digest(data) for path, data in self._sources.items()}
        self.parts = dict(self.former_parts)
        self.opaque: list[str] = []
        self._variables: dict[str, str] = {}  # of the environment
        self._data: list[Path] = []  # data that it reads when it is called
        self._further: dict[Path, Asset] = {}
        self._import_roots = list(self._roots)
        self._function: Callable[..., Any] | None = None
        self._take_in_all()

    def _name_of(self, path: Path) -> str:
        return os.path.relpath(path, self._roots[0])

    def _take_in(self, files: Iterable[Path]) -> bool:
        """Returns whether any of them is new."""
        new = {path: Asset.of(path) for path in files if path not in self._sources and path not in self._further}
        self._further |= new
        self._sources |= {path: path.read_bytes() for path, asset in new.items() if asset.size <= SCRIPT_BYTES}
        return bool(new)

    def _search(self, imported: Iterable[Path]) -> CodeSearch:
        search = CodeSearch(self._roots, os.environ, sys.path).add([self._file, *imported])
        self._import_roots = list(search.roots)
        return search

    def _sort_files(self, search: CodeSearch, loaded: set[Path], opened: list[Path]) -> None:
        """Take in the data that its modules read on import, and leave out what the model writes itself."""
        named = {part for source in search.sources.values() for name in source.imports for part in name.split(".")}
        modules = {path: source for path, source in search.sources.items() if path in loaded or path.stem in named}
        at_import, later, written = list(opened), [], set()
        for source in modules.values():
            early, late = map(_existing, source.data())
            at_import += early
            later += late
            written |= source.written
            self._variables |= {f"${name}": digest(os.environ.get(name)) for name in source.numeric_variables}
        for path in [path for path in self._sources if path in written and path not in modules]:
            del self._sources[path]  # such as a job script
            self._further.pop(path, None)
        reach = Snapshot(self._function) if at_import else None
        may_change = [path for path in at_import if reach and reach.may_write(path)]
        self._data = [path for path in (*later, *may_change) if path not in written]
        self._take_in(path for path in at_import if path not in may_change)

    def _take_in_all(self) -> None:
        """Import it, and again if that shows modules which its text did not: they may have come from old bytecode."""
        with _IMPORTING:
            self._take_in(self._search([]).files)
            for _ in range(3):
                self._forget_old_modules(lambda path: path)
                for name in _IMPORTED_BY.pop(self._file, ()):
                    sys.modules.pop(name, None)
                before = set(sys.modules)
                with data_read() as opened:
                    self._function = self._import()
                files = {name: _file_of(sys.modules[name]) for name in sys.modules.keys() - before}
                local = {name: file for name, file in files.items() if os.path.isfile(file) and not is_library(file)}
                _IMPORTED_BY[self._file] = {name for name, file in local.items() if file.endswith(".py")}
                loaded = {self._file, *(Path(file).resolve() for file in local.values())}
                search = self._search(sorted(loaded))
                if not self._take_in(search.files):
                    break
            self._sort_files(search, loaded, opened)
        nearby = {self._name_of(path): path for path in self._nearby if path in self._sources}
        further = movable_parts({self._name_of(path): asset for path, asset in self._further.items()})
        self.parts = {name: self.former_parts[name] for name in nearby} | self._variables | further
        # A nearby module is in memory now, and a new process gets our copy. All else is read from its file later.
        self.watched = [*self._further.values(), *(Asset.of(path) for path in nearby.values() if path not in loaded)]

    def cautions(self, listed: Iterable[Path]) -> list[str]:
        unlisted = set(self._data) - {path.resolve() for path in listed} - self._sources.keys()
        return [
            f"{self.reference} reads {self._name_of(path)}, which is not in files, so an edit of it would go unnoticed."
            for path in sorted(unlisted)[:3]
        ]

    @property
    def checksums(self) -> dict[str, str]:
        """A file beyond the study's folder is known by its name."""
        nearby = {path: checksum(self._sources[path]) for path in self._nearby if path in self._sources}
        found = nearby | {path: asset.digest for path, asset in self._further.items()}
        inside = self._roots[1]
        return {
            path.relative_to(inside).as_posix() if path.is_relative_to(inside) else f".../{path.name}": one
            for path, one in found.items()
        }

    def former(self) -> Former:
        return Former(self.former_parts, tuple(self._further), bool(self._variables))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_function": None}

    def load(self) -> Callable[..., Any]:
        with _IMPORTING:
            if self._function is None:
                self._function = self._import()
            return self._function

    def _place(self) -> Callable[[Path], Path]:
        """Where the sources are: at home if they are unchanged there, and else in a folder of copies."""
        if all(path.is_file() and path.read_bytes() == data for path, data in self._sources.items()):
            return lambda path: path
        copies = Path(tempfile.mkdtemp(prefix="rbdo-source-"))
        for path, data in self._sources.items():
            copy = copies / path.relative_to(path.anchor)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(data)
        return lambda path: copies / path.relative_to(path.anchor)

    def _import(self) -> Callable[..., Any]:
        place = self._place()
        for root in (str(place(root)) for root in reversed(self._roots)):
            sys.path[:] = [root, *(entry for entry in sys.path if entry != root)]
        self._forget_old_modules(place)
        try:
            if self._module:
                module = importlib.import_module(self._module)
            else:
                module = types.ModuleType(f"rbdo_model_{digest(self._file, self.parts)}")
                module.__file__ = str(place(self._file))
                sys.modules[module.__name__] = module
                exec(compile(self._sources[self._file], module.__file__, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            raise SetupError(f"cannot import {self.reference}: {type(error).__name__}: {error}") from None
        if not callable(function := getattr(module, self._name, None)):
            names = [name for name, value in vars(module).items() if isinstance(value, types.FunctionType)]
            raise SetupError(f"{self._file.name} has no function {self._name!r}.{suggest(self._name, names)}")
        return function

    def _forget_old_modules(self, place: Callable[[Path], Path]) -> None:
        """Imported modules are stale after an edit, and so may bytecode be: it is trusted by its second and size."""
        files = [path for path in self._sources if path.suffix == ".py"]
        names = {
            ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
            for path in files
            for root in (self._roots if path in self._nearby else self._import_roots)
            if path.is_relative_to(root)
        }
        bases = {path.name for path in files}
        for name, module in list(sys.modules.items()):
            file = _file_of(module)
            is_ours = name in names or (os.path.basename(file) in bases and Path(file).resolve() in self._further)
            if is_ours and name not in sys.stdlib_module_names and name != "__main__":
                del sys.modules[name]
        for path in files:
            bytecode = Path(importlib.util.cache_from_source(str(place(path))))
            if os.access(bytecode.parent, os.W_OK):
                bytecode.unlink(missing_ok=True)
        importlib.invalidate_caches()
