"""Whether what a callable is in memory is what its modules' files say."""

import ast
import os
import types
from pathlib import Path
from typing import Any

from .bytecode import code_digest, nested_code
from .values import Snapshot


def _file_of(function: types.FunctionType) -> str | None:
    """That of the module which another process would import the function from."""
    file = function.__globals__.get("__file__")
    is_imported = function.__globals__.get("__name__") != "__main__" and "<" not in function.__qualname__
    return file if is_imported and file == function.__code__.co_filename else None


def module_files(snapshot: Snapshot) -> list[Path]:
    modules = [*snapshot.modules, *(owner for owner, _, _ in snapshot.bindings if isinstance(owner, types.ModuleType))]
    files = [
        *map(_file_of, snapshot.functions),
        *(vars(m).get("__file__") for m in modules if m.__name__ != "__main__"),
    ]
    return [Path(file) for file in dict.fromkeys(files) if file and os.path.isfile(file)]


def edited_since_import(snapshot: Snapshot) -> Path | None:
    """A file that no longer holds the code which was imported from it."""
    for path in module_files(snapshot):
        try:
            on_disk = set(map(code_digest, nested_code(compile(path.read_bytes(), path, "exec", dont_inherit=True))))
        except (SyntaxError, ValueError):
            return path
        functions = [function for function in snapshot.functions if _file_of(function) == str(path)]
        if any(code_digest(function.__code__) not in on_disk for function in functions):
            return path
    return None


def _literals(path: Path) -> dict[str, str]:
    found = {}
    for node in ast.parse(path.read_bytes()).body:
        match node:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, ast.expr() as value):
                try:
                    found[name] = repr(ast.literal_eval(value))
                except (ValueError, TypeError):
                    found.pop(name, None)
    return found


def is_as_on_disk(snapshot: Snapshot) -> bool:
    """Whether the modules' files surely give the values that they have in memory. A computed value leaves it open."""
    if edited_since_import(snapshot):
        return False
    literals = [_literals(path) for path in module_files(snapshot)]

    def is_written(owner: Any, name: str, value: Any) -> bool:
        if isinstance(value, types.FunctionType):
            return value.__globals__.get("__name__") != "__main__"
        return (
            callable(value) or isinstance(value, types.ModuleType) or any(k.get(name) == repr(value) for k in literals)
        )

    return all(is_written(*binding) for binding in snapshot.bindings if not isinstance(binding[0], types.FunctionType))
