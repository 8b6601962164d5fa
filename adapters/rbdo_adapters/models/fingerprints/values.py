"""A Python callable as it is in memory: its code, and every value that the code can reach."""

import contextlib
import copyreg
import ctypes
import dis
import enum
import functools
import gc
import importlib
import io
import logging
import os
import re
import sys
import tempfile
import threading
import types
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from ...decks.assets import Asset
from ...digests import digest
from .bytecode import code_digest, imports_of, nested_code
from .code import CodeSearch, find_module, is_library, is_library_module
from .containers import content_of
from .incidental import Stamped, is_clock_reading, masked, stamped
from .paths import WRITING, Source

_PLAIN = (type(None), type(...), bool, int, float, complex, bytes, range)
# Whatever their state, these cannot change what a function returns.
_HARMLESS = (
    logging.Logger,
    logging.Handler,
    type(threading.Lock()),
    type(threading.RLock()),
    tempfile.TemporaryDirectory,
)
_SLOTS = (types.MemberDescriptorType, types.GetSetDescriptorType, types.WrapperDescriptorType)
# With one of these in it, code can reach values that it does not name.
_REFLECTION = {"getattr", "vars", "__dict__", "attrgetter", "getmembers"}
_EVALUATION = {"eval", "exec", "globals"}


def _mentions(file: str | None, folder: str) -> bool:
    """Whether a folder is no project's own, or is written out in a source file."""
    is_shared = folder in (tempfile.gettempdir(), os.path.expanduser("~"))
    return is_shared or not (file and os.path.isfile(file)) or os.fsencode(folder) in Path(file).read_bytes()


def _is_put_on(kind: type, name: str, member: Any) -> bool:
    """Whether a method or property was written outside its class."""
    function = getattr(member, "__func__", None) or getattr(member, "fget", member)
    if not isinstance(function, types.FunctionType) or is_library(function.__code__.co_filename):
        return False
    return (function.__module__, function.__qualname__) != (kind.__module__, f"{kind.__qualname__}.{name}")


class Snapshot:
    """`parts` holds a digest of the function, and one of each variable that it reaches, by name.

    `opaque` names the values that cannot be described. For those of a module, named in `by_file`, its file stands in.
    """

    def __init__(self, function: Any) -> None:
        self.parts: dict[str, str] = {}
        self.opaque: list[str] = []
        self.by_file: list[str] = []
        self.bindings: list[tuple[Any, str, Any]] = []  # the module or class, the name and the value
        self.functions: list[types.FunctionType] = []
        self.modules: list[types.ModuleType] = []  # those that the code holds as a whole
        self.scripts: list[Asset] = []
        self.set_together: list[set[str]] = []  # the variables and attributes that each function assigns
        self.memoised: list[Any] = []  # the functions under lru_cache
        self._fixed: dict[str, str] = {}  # the parts that are plain numbers or texts, with their names in the code
        self._kinds: dict[str, Stamped] = {}
        self._names: set[str] = {"__getattr__"}
        self._assigned: set[str] = set()
        self._texts: dict[str, None] = {}
        self._seen: dict[int, tuple[Any, str]] = {}
        self._bound: set[tuple[int, str]] = set()
        self._pending: list[tuple[str, Any, str | None]] = [("function", function, None)]
        while self._pending:
            self._describe_part(*self._pending.pop(0))
            if not self._pending:
                self._bind_attributes()
        self._add_scripts()

    @property
    def constants(self) -> dict[str, str]:
        """The parts that running the function cannot change."""
        return {key: self.parts[key] for key, name in self._fixed.items() if name not in self._assigned}

    def may_write(self, path: Path) -> bool:
        """Whether the function holds a file's name, and has the means to write to it."""
        is_named = any(os.path.basename(text) == path.name for text in self._texts)
        return is_named and (
            any(name.startswith(WRITING) for name in self._names) or bool({"w", "a"} & set(self._texts))
        )

    def _describe_part(self, key: str, value: Any, file: str | None) -> None:
        self._key, self._file = key, file
        try:
            description = self._described(value)
        except RecursionError:
            description = self._opaque(value)
        if type(value) in (*_PLAIN, str):
            self._fixed[key] = key.rpartition(".")[2]
        self.parts[key] = digest(self.parts.get(key), description)

    def _bind(self, namespace: Mapping[str, Any], name: str) -> None:
        if name not in namespace or (id(namespace), name) in self._bound or name in ("__file__", "__builtins__"):
            return
        self._bound.add((id(namespace), name))
        kind = stamped(namespace.get("__file__"), name, namespace[name])
        if kind is Stamped.WHOLLY:
            return
        module = sys.modules.get(namespace.get("__name__", ""))
        is_main = namespace.get("__name__", "__main__") == "__main__"
        if module is not None and vars(module) is namespace and not is_main:
            self.bindings.append((module, name, namespace[name]))
        key = name if is_main else f"{namespace['__name__']}.{name}"
        self._kinds[key] = kind
        self._pending.append((key, namespace[name], None if is_main else namespace.get("__file__")))

    def _bind_attributes(self) -> None:
        for module in self.modules:
            for name in sorted(vars(module)):
                if name in self._names or (self._names & _REFLECTION and not name.startswith("__")):
                    self._bind(vars(module), name)

    def _add_scripts(self) -> None:
        """The programs that the code names, and so may start."""
        names = {function.__code__.co_filename for function in self.functions}
        sources = {Path(name).resolve() for name in names if os.path.isfile(name)}
        roots = [Path.cwd(), *sorted({file.parent for file in sources})]
        own = sources | {
            Path(file).resolve() for m in (*self.modules, sys.modules["__main__"]) if (file := vars(m).get("__file__"))
        }
        search = CodeSearch(roots, os.environ, ignored=own)
        found = search.add_text("\n".join(list(self._texts)[:2000])).files
        written = {path for file in sources for path in Source(file, os.environ).written} if found else ()
        for path in (path for path in found if path not in written):
            self.scripts.append(Asset.of(path))
            self.parts[path.name] = digest(self.parts.get(path.name), self.scripts[-1].digest)

    def _opaque(self, value: Any) -> str:
        what = (
            f"{self._key} (a {type(value).__name__})" if self._key != "function" else f"a {type(value).__name__} in it"
        )
        if not (self._file and os.path.isfile(self._file)):
            self.opaque.append(what)
            return "opaque"
        self.by_file.append(what)
        return Asset.of(Path(self._file)).digest

    def _text(self, text: str) -> str:
        """A path that a module makes from its own is known by the rest, so that the project can move."""
        if len(text) < 300:
            self._texts.setdefault(text)
        lasting = masked(text, self._kinds.get(self._key, Stamped.NO), os.getpid())
        for up, home in enumerate(Path(self._file).parents[:3] if self._file and os.path.isabs(text) else ()):
            if (text + os.sep).startswith(f"{home}{os.sep}") and not (up and _mentions(self._file, str(home))):
                return repr([up, *lasting.split(os.sep)[len(home.parts) :]])
        return repr(lasting)

    def _described(self, value: Any) -> str:
        """A text that changes whenever the value's behaviour can."""
        if is_clock_reading(value):
            return "a time"
        if type(value) in _PLAIN or (type(value) is tuple and all(type(item) in _PLAIN for item in value)):
            return repr(value)
        if type(value) is str or isinstance(value, PurePath):
            return self._text(str(value))
        if id(value) not in self._seen:
            # The value is held, so that its id stays its own.
            self._seen[id(value)] = value, f"itself {len(self._seen)}"
            self._seen[id(value)] = value, digest(self._content(value))
        return self._seen[id(value)][1]

    def _each(self, *values: Any) -> list[str]:
        return [self._described(value) for value in values]

    def _content(self, value: Any) -> Any:
        match value:
            case types.ModuleType():
                return self._module(value)
            case types.FunctionType():
                return self._function(value)
            case type():
                return self._class(value)
            case types.CodeType():
                return code_digest(value)
            case types.MethodType():
                return self._each(value.__func__, value.__self__)
            case types.BuiltinFunctionType():
                return value.__qualname__, self._described(value.__self__)
            case functools.partial():
                return self._each(value.func, value.args, value.keywords)
            case staticmethod() | classmethod():
                return self._each(value.__func__)
            case property():
                return self._each(value.fget, value.fset)
            case functools.cached_property():
                return self._each(value.func)
            case np.ufunc():  # one from frompyfunc holds a function
                return value.__name__, self._each(
                    *(f for f in gc.get_referents(value) if isinstance(f, types.FunctionType))
                )
            case enum.Enum():
                return value.name, self._each(type(value), value.value)
        if value is sys.stdout or value is sys.stderr:
            return "a stream"  # whose type depends on where Python runs
        return self._described(type(value)), self._state(value)

    def _module(self, module: types.ModuleType) -> Any:
        file = vars(module).get("__file__") or ""
        if is_library_module(module):
            return module.__name__
        if file.endswith((".so", ".pyd")):
            return Asset.of(Path(file)).digest
        self.modules.append(module)
        return module.__name__

    def _function(self, function: types.FunctionType) -> Any:
        code = function.__code__
        cells = zip(code.co_freevars, function.__closure__ or ())
        captured = {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
        if is_library(code.co_filename):
            return function.__module__, function.__qualname__, self._each(*captured.values())
        self.functions.append(function)
        self._pending += [(name, value, self._file) for name, value in captured.items()]
        for inner in nested_code(code):
            self._follow(inner, function.__globals__)
        own = {"__defaults__": function.__defaults__, "__kwdefaults__": function.__kwdefaults__}
        self.bindings += [(function, name, value) for name, value in own.items() if value]
        self.bindings += [(function, name, value) for name, value in vars(function).items() if name[:2] != "__"]
        return code_digest(code), self._each(function.__defaults__, function.__kwdefaults__, vars(function))

    def _follow(self, code: types.CodeType, namespace: dict[str, Any]) -> None:
        """Take in the globals that code names, and the user's modules that it imports when it runs."""
        constants = [item for c in code.co_consts for item in (c if isinstance(c, tuple) else [c])]
        texts, names = [text for text in constants if isinstance(text, str)], set(code.co_names)
        self._texts |= dict.fromkeys(text for text in texts if len(text) < 300)
        self._names |= names
        stores = (i for i in dis.get_instructions(code) if i.opname in ("STORE_GLOBAL", "STORE_ATTR", "STORE_DEREF"))
        assigned = {instruction.argval for instruction in stores}
        self._assigned |= assigned
        if code.co_name != "__init__":
            self.set_together.append(assigned)
        if names & _EVALUATION:
            names |= {word for text in texts for word in re.findall(r"\w+", text)}
            names |= {name for name, value in namespace.items() if isinstance(value, float)}
        if names & {"environ", "getenv"} and os.path.isfile(code.co_filename):
            variables = set(Source(Path(code.co_filename), os.environ).numeric_variables) & set(texts)
            self.parts |= {f"${name}": digest(os.environ.get(name)) for name in sorted(variables)}
        for name in sorted(names):
            self._bind(namespace, name)
        by_call = [(text, (), 0) for text in texts if names & {"import_module", "__import__", "modules"}]
        for name, members, level in [*imports_of(code), *by_call]:
            with contextlib.suppress(Exception):  # then the function's own import fails too
                if level or self._make_importable(name.partition(".")[0], code, texts):
                    first = importlib.__import__(name, namespace, {}, members, level)
                    self._names |= set(name.split("."))
                    self._pending.append((f"import {name}", first, None))

    @staticmethod
    def _make_importable(top: str, code: types.CodeType, texts: list[str]) -> bool:
        """Whether a module is the user's. The folder that the function would add to sys.path for it is added now."""
        if top in sys.modules or not top.isidentifier():
            return top in sys.modules and not is_library_module(sys.modules[top])
        if top in sys.stdlib_module_names:
            return False
        if not find_module(top, sys.path):
            roots = CodeSearch([Path.cwd()], os.environ).add([Path(code.co_filename)]).roots
            sys.path += [folder for folder in [*map(str, roots), *texts] if find_module(top, [folder])][:1]
        return any(not is_library(place + os.sep) for place in find_module(top, sys.path))

    def _class(self, kind: type) -> Any:
        if is_library_module(sys.modules.get(kind.__module__)):
            return kind.__module__, kind.__qualname__
        members = {
            name: value
            for name, value in vars(kind).items()
            if isinstance(value, types.FunctionType)
            or not (re.fullmatch(r"_\w+_|_abc_impl", name) or isinstance(value, _SLOTS))
        }
        is_data = {name for name, value in members.items() if not hasattr(type(value), "__get__")}
        replaced = {name for name, value in members.items() if _is_put_on(kind, name, value)}
        if not issubclass(kind, enum.Enum):
            self.bindings += [(kind, name, members[name]) for name in sorted(is_data | replaced)]
        return self._each(members, kind.__bases__)

    def _state(self, value: Any) -> Any:
        """What an object holds."""
        if is_library_module(sys.modules.get(type(value).__module__)):
            return content_of(value, self._each) or self._library_state(value)
        slots = [
            slot
            for kind in type(value).__mro__
            for slot in vars(kind).values()
            if isinstance(slot, types.MemberDescriptorType)
        ]
        attributes = {slot.__name__: getattr(value, slot.__name__, None) for slot in slots}
        return content_of(value, self._each), self._each(attributes, getattr(value, "__dict__", None))

    def _kept_results(self, function: Any) -> list[str]:
        """What lru_cache holds. It may come from other values than the function has now, and is still what runs."""
        self.memoised.append(function)
        known = len(self.opaque), len(self.by_file)
        held = gc.get_referents(function) if function.cache_info().currsize else []
        kept = self._each(*(item for item in held if item is not vars(function)))
        del self.opaque[known[0] :], self.by_file[known[1] :]  # the function's code and values stand for these
        return kept

    def _library_state(self, value: Any) -> Any:
        if isinstance(value, (*_HARMLESS, *_SLOTS, types.MethodDescriptorType)) or value is np.random.mtrand._rand:
            return getattr(value, "__name__", None)
        if any(kind.__module__ == "matplotlib.artist" for kind in type(value).__mro__):
            return None  # a figure that the model draws on
        if isinstance(value, io.IOBase):
            only_written = value.closed or not value.readable()
            return None if only_written else self._opaque(value)
        if isinstance(value, ctypes.CDLL):
            return Asset.of(Path(value._name)).digest if os.path.isfile(value._name or "") else value._name
        if callable(value) and (wrapped := getattr(value, "__wrapped__", None)):  # as by lru_cache, or a compiler
            return self._described(wrapped), self._kept_results(value) if hasattr(value, "cache_clear") else None
        try:
            reduce = copyreg.dispatch_table.get(type(value), lambda value: value.__reduce_ex__(4))
            recipe = None if value is os.environ else reduce(value)
        except Exception:
            recipe = None
        if recipe is None or isinstance(recipe, str):
            return recipe or self._opaque(value)
        return self._each(*(list(part) if isinstance(part, Iterator) else part for part in recipe))
