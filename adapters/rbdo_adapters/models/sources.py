"""Finding the code that decides a model's output, so that an edit never meets old values."""

import ast
import functools
import os
import re
import sys
import sysconfig
import types
from pathlib import Path
from typing import Any

import numpy as np

from ..digests import digest

SCRIPT_SUFFIXES = {".py", ".sh", ".bash", ".awk", ".pl", ".rb", ".m", ".jl", ".r", ".tcl", ".lua", ".js", ".bat"}
SCRIPT_BYTES = 4 << 20
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))


def _imported(file: Path, roots: list[Path]) -> list[Path]:
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):
        return []
    modules: list[tuple[list[Path], str]] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules += [(roots, alias.name) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            where = list(file.parents[node.level - 1 : node.level]) if node.level else roots
            modules += [(where, f"{node.module or ''}.{alias.name}".strip(".")) for alias in node.names]
    found = []
    for folders, module in modules:
        for folder in folders:
            for part in module.split("."):
                found += [folder / f"{part}.py", folder / part / "__init__.py"]
                folder = folder / part
    return found


def _is_code(file: Path) -> bool:
    with file.open("rb") as handle:
        return file.suffix.lower() in SCRIPT_SUFFIXES or handle.read(4).startswith((b"#!", b"\x7fELF"))


def _mentioned(file: Path, roots: list[Path]) -> list[Path]:
    """Scripts and programs that a script names. Data files are left out, since the script may write them."""
    data = file.read_bytes() if file.stat().st_size <= SCRIPT_BYTES else b"\0"
    if b"\0" in data:
        return []
    words = {word.lstrip("/") for word in re.findall(r"[\w./-]{1,120}", data.decode(errors="replace"))}
    tails = {word.split("/", cut)[-1] for word in words for cut in (0, 1)}  # "$HERE/lib.sh" names lib.sh
    paths = [root / word for root in roots for word in tails if word]
    return [path for path in paths if os.path.isfile(path) and os.access(path, os.R_OK) and _is_code(path)]


def _installed_package(path: Path) -> Path | None:
    """The top package that a file belongs to, if it lies among Python's libraries."""
    homes = [home for home in (Path(library).resolve() for library in _LIBRARIES) if path.is_relative_to(home)]
    home = max(homes, key=lambda folder: len(folder.parts), default=None)
    return home and home / path.relative_to(home).parts[0]


def local_code(file: Path, *roots: Path) -> list[Path]:
    """A program or source file, and the local modules and scripts that it uses, at any remove.

    Installed packages are not local, except for the one that the file itself belongs to.
    """
    found: dict[Path, None] = {}
    pending, own = [file], _installed_package(file.resolve())
    while pending:
        path = pending.pop()
        if os.path.isfile(path) and (path := path.resolve()) not in found and _installed_package(path) in (None, own):
            found[path] = None
            near = [path.parent, *roots]
            pending += sorted(set(_mentioned(path, near) + (_imported(path, near) if path.suffix == ".py" else [])))
    return list(found)


def code_of(script: Path, folder: Path) -> dict[str, Path]:
    """A script and the local code that it uses, by their paths from the study's folder."""
    home = folder.resolve()
    return {Path(os.path.relpath(path, home)).as_posix(): path for path in local_code(script, home)}


class _Opaque(Exception):
    """A value whose effect on the output cannot be pinned down."""


def _is_library(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return file.startswith(_LIBRARIES) if file else module.__name__.partition(".")[0] in sys.stdlib_module_names


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if isinstance(c, types.CodeType)))


def _described(value: Any, seen: list[Any]) -> Any:
    """Plain data that changes whenever the value's behaviour can."""
    if value is None or value is Ellipsis or isinstance(value, str | bytes | int | float | complex | Path | range):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return digest(value.tobytes(), value.shape, str(value.dtype))
    if any(value is parent for parent in seen):
        return "itself"
    inner = functools.partial(_described, seen=[*seen, value])
    match value:
        case tuple() | list():
            return [inner(item) for item in value]
        case set() | frozenset():
            return sorted(repr(inner(item)) for item in value)
        case dict():
            return inner(list(value.items()))
        case types.CodeType():
            return inner((value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_freevars))
        case types.ModuleType() if _is_library(value):
            return value.__name__
        case types.ModuleType() if value.__file__:
            return [digest(path.read_bytes()) for path in local_code(Path(value.__file__))]
        case functools.partial():
            return inner((value.func, value.args, value.keywords))
        case types.MethodType():
            return inner((value.__func__, value.__self__))
        case staticmethod() | classmethod():
            return inner(value.__func__)
        case property():
            return inner(value.fget)
        case np.ufunc():
            return value.__name__
        case types.BuiltinFunctionType():
            return value.__qualname__, inner(value.__self__)
        case types.FunctionType() | type() if _is_library(sys.modules.get(value.__module__)):
            return value.__module__, value.__qualname__, inner(_captured(value))
        case types.FunctionType():
            names = sorted(_names(value.__code__))
            used = {name: value.__globals__[name] for name in names if name in value.__globals__}
            late = [module for module in map(sys.modules.get, names) if module and not _is_library(module)]
            return inner((value.__code__, value.__defaults__, value.__kwdefaults__, _captured(value), used, late))
        case type():
            members = {k: v for k, v in vars(value).items() if not k.startswith("__") or k == "__call__"}
            return inner((members, value.__bases__))
    if hasattr(value, "__dict__") and not _is_library(sys.modules.get(type(value).__module__)):
        return inner((type(value), vars(value)))
    raise _Opaque


def _captured(function: Any) -> list[Any]:
    return [cell.cell_contents for cell in getattr(function, "__closure__", None) or () if cell != types.CellType()]


def callable_digest(function: Any) -> str | None:
    """A digest of a callable's code and of every value that it captures; None if one of them is opaque."""
    try:
        return digest(_described(function, []))
    except (_Opaque, RecursionError, AttributeError, TypeError):
        return None
