"""Python functions named as "file.py:function" or "package.module:function"."""

import importlib.machinery
import importlib.util
import os
import sys
import tempfile
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..digests import digest
from ..errors import SetupError, suggest
from .sources import local_code

_IMPORTING = threading.RLock()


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
        self._sources = {path: path.read_bytes() for path in local_code(file, *self._roots)}
        self.parts = {os.path.relpath(path, self._roots[0]): digest(data) for path, data in self._sources.items()}
        self._function: Callable[..., Any] | None = None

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
        for path in self._sources:
            for root in (root for root in self._roots if path.is_relative_to(root) and path.suffix == ".py"):
                name = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
                if name not in sys.stdlib_module_names:
                    sys.modules.pop(name, None)
                bytecode = Path(importlib.util.cache_from_source(str(place(path))))
                if os.access(bytecode.parent, os.W_OK):
                    bytecode.unlink(missing_ok=True)
        importlib.invalidate_caches()
