"""Input decks with Jinja2 placeholders. Bytes outside the placeholders are kept as they are."""

import math
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jinja2
from jinja2 import meta
from jinja2.sandbox import ImmutableSandboxedEnvironment

from ..errors import RunFailed, SetupError
from ..expressions import FUNCTIONS
from ..text import encoding_of
from .formats import format_real

_RETURN = "\ue000"  # stands in for carriage returns, which Jinja would rewrite
_TAG = re.compile(r"(\{\{.*?\}\}|\{%.*?%\})", re.DOTALL)


def _printed(value: Any) -> Any:
    if isinstance(value, complex) or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError(f"a placeholder comes to {value}")
    return format_real(value) if isinstance(value, float) else value


class _Sandbox(ImmutableSandboxedEnvironment):
    intercepted_binops = frozenset({"**"})

    def call_binop(self, context: Any, operator: str, left: Any, right: Any) -> Any:
        """Whole-number powers have no size limit, so large ones are done in floats, which overflow at once."""
        rough = float(left) ** right
        return left**right if abs(rough) < 1e15 else rough


def _environment() -> jinja2.Environment:
    # "{#" is common in shell scripts, so Jinja's comments get a mark that no deck holds.
    environment = _Sandbox(
        undefined=jinja2.StrictUndefined, keep_trailing_newline=True, finalize=_printed, comment_start_string="\ue001"
    )
    environment.globals = {"range": environment.globals["range"]}
    return environment


def _real(function: Any) -> Any:
    return lambda *values: float(function(*map(float, values)))


_HELPERS = {"pi": math.pi, "int": int, "round": round} | {name: _real(f) for name, (f, _) in FUNCTIONS.items()}


class Template:
    """A deck, or one argument of a command."""

    def __init__(self, data: bytes, name: str) -> None:
        self.data, self.name = data, name
        self._encoding = encoding_of(data)
        pieces = _TAG.split(data.decode(self._encoding))
        self._source = "".join(
            p.replace("^", "**") if i % 2 else p.replace("\r", _RETURN) for i, p in enumerate(pieces)
        )
        try:
            tree = _environment().parse(self._source)
            used = meta.find_undeclared_variables(tree)
        except jinja2.TemplateSyntaxError as error:
            raise SetupError(f"{name}, line {error.lineno}: {error.message}") from None
        except RecursionError:
            raise SetupError(f"{name}: a placeholder is nested too deeply") from None
        for attribute in tree.find_all(jinja2.nodes.Getattr):
            if attribute.attr.startswith("_"):
                raise SetupError(f"{name}, line {attribute.lineno}: a template may not use {attribute.attr!r}")
        called = {
            call.node.name for call in tree.find_all(jinja2.nodes.Call) if isinstance(call.node, jinja2.nodes.Name)
        }
        helpers = (called & _HELPERS.keys()) | {"pi"}
        in_order = dict.fromkeys(node.name for node in tree.find_all(jinja2.nodes.Name))
        self.names = tuple(name for name in in_order if name in used and name not in helpers)

    def __reduce__(self) -> tuple[Any, ...]:
        return Template, (self.data, self.name)

    @cached_property
    def _compiled(self) -> jinja2.Template:
        return _environment().from_string(self._source, globals=_HELPERS)

    def render(self, values: Mapping[str, float]) -> bytes:
        try:
            return self._compiled.render(values).replace(_RETURN, "\r").encode(self._encoding)
        except (ArithmeticError, ValueError) as error:
            raise RunFailed(f"cannot fill in {self.name}: {error}") from None
        except (jinja2.TemplateError, TypeError) as error:
            raise SetupError(f"cannot fill in {self.name}: {error}") from None
