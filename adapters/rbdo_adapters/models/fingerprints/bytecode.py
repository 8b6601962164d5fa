"""What compiled Python code does, and what it imports."""

import dis
import types
from collections.abc import Iterator
from typing import Any

from ...digests import digest


def code_digest(code: types.CodeType) -> str:
    """Of what it does, wherever in its file it stands."""

    def constant(value: Any) -> Any:
        if isinstance(value, types.CodeType):
            return code_digest(value)
        return sorted(map(repr, value)) if isinstance(value, frozenset) else value

    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_varnames, code.co_freevars
    return digest(code.co_code, code.co_exceptiontable, [*map(constant, code.co_consts)], code.co_names, arguments)


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


def imports_of(code: types.CodeType) -> Iterator[tuple[str, tuple[str, ...], int]]:
    """The name, `from` list and level of each import statement in a function."""
    loaded: list[Any] = []
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            yield instruction.argval, loaded[-1] or (), loaded[-2]
        elif instruction.opname.startswith("LOAD_"):
            loaded.append(instruction.argval)
