"""Input decks with placeholders. Bytes outside the placeholders are kept as they are."""

import contextlib
import re
from collections.abc import Collection, Mapping
from functools import cache, cached_property
from typing import Any

import jinja2
import numpy as np
from jinja2 import meta, nodes

from ..errors import RunFailed, SetupError, suggest
from ..rows import Row
from ..text import encoding_of
from ..values import Constant, Value
from .sandbox import CAUTIONS, Placeholder, Sandbox, Vector
from .syntax import HELPERS, OWN, RETURN, parse, restored_name, with_placeholders

BRACES = " To keep braces as they are, put them between {% raw %} and {% endraw %}."


class Template:
    """A deck, or one argument of a command. `known` are the study's names, which win over Jinja's keywords."""

    def __init__(self, data: bytes, name: str, known: Collection[str] = ()) -> None:
        self.data, self.name, self._known = data, name, frozenset(known)
        self._encoding, self._environment = encoding_of(data), Sandbox()
        try:
            parsed = parse(data.decode(self._encoding), self._environment, self._known)
            self._tree = parsed.tree
            undeclared = meta.find_undeclared_variables(self._tree)
        except jinja2.TemplateSyntaxError as error:
            raise SetupError(f"{name}, line {error.lineno}: {str(error.message).rstrip('.')}.{BRACES}") from None
        except RecursionError:
            raise SetupError(f"{name}: a placeholder is nested too deeply") from None
        self._refuse_misuse(undeclared)
        self._placeholders = [Placeholder(expression) for expression in parsed.expressions]
        self._for_jinja: dict[int, jinja2.Template] = {}
        self.cautions = [f"{name}: {caution}" for caution in parsed.cautions]
        in_order = dict.fromkeys(node.name for node in self._tree.find_all(nodes.Name) if node.name in undeclared)
        self.names = tuple(filter(None, map(restored_name, in_order)))

    def _refuse_misuse(self, undeclared: set[str]) -> None:
        for attribute in self._tree.find_all(nodes.Getattr):
            if attribute.attr.startswith("_"):
                raise SetupError(f"{self.name}, line {attribute.lineno}: a template may not use {attribute.attr!r}")
        for function in (call.node for call in self._tree.find_all(nodes.Call)):
            if isinstance(function, nodes.Name) and function.name in undeclared and restored_name(function.name):
                hint = suggest(function.name, sorted(HELPERS))
                raise SetupError(f"{self.name}, line {function.lineno}: there is no function {function.name!r}.{hint}")

    def attributes(self, name: str) -> set[str] | None:
        """Those that it reads of a name or of its elements; None if it uses the name in any other way."""
        found, uses = set(), sum(node.name == name for node in self._tree.find_all(nodes.Name))
        for node in self._tree.find_all(nodes.Getattr):
            owner = node.node.node if isinstance(node.node, nodes.Getitem) else node.node
            is_by_name = isinstance(node.node, nodes.Getitem) and isinstance(getattr(node.node.arg, "value", 0), str)
            if isinstance(owner, nodes.Name) and owner.name == name and not is_by_name:
                found.add(node.attr)
                uses -= 1
        return None if uses else found

    def __reduce__(self) -> tuple[Any, ...]:
        return Template, (self.data, self.name, self._known)

    @cached_property
    def _compiled(self) -> jinja2.Template:
        return self._environment.from_string(self._tree, globals={OWN + "evaluate": self._evaluate})

    def _evaluate(self, number: int, *operands: Any) -> float | str:
        """A placeholder's value. Loops and `set` can put texts and lists in it, and those only Jinja knows."""
        placeholder = self._placeholders[number]
        values = dict(zip(placeholder.expression.names, operands))
        if all(isinstance(value, int | float | Vector) for value in operands):
            return placeholder(values)
        if number not in self._for_jinja:
            text = "{{ " + placeholder.expression.text + " }}"
            tree = parse(text, self._environment, self._known, delegate=False).tree
            self._for_jinja[number] = self._environment.from_string(tree)
        rows: dict[str, dict[str, Any]] = {}
        for owner, _, column in (name.partition(".") for name in values if "." in name):
            rows.setdefault(owner, {})[column] = values[f"{owner}.{column}"]
        return self._for_jinja[number].render(values | {name: Row("", one, None) for name, one in rows.items()})

    def with_names_filled_in(self, constants: Mapping[str, Constant]) -> bytes:
        """With only the placeholders of texts and whole numbers filled in. Those may complete the name of a file."""
        naming = {name for name in self.names if isinstance(constants.get(name), str | int)}

        @cache
        def fill(tag: str) -> str:
            if not naming.isdisjoint(re.findall(r"\w+", tag)):
                with contextlib.suppress(SetupError, RunFailed):  # it needs a variable, or the rest of the deck
                    return Template(tag.encode(), self.name, self._known).render(constants).decode()
            return tag

        if not naming:
            return self.data
        return with_placeholders(self.data.decode(self._encoding), fill).encode(self._encoding, "replace")

    def render(self, values: Mapping[str, Value | Constant | Row], cautions: list[str] | None = None) -> bytes:
        """The deck. What is suspect in it is added to `cautions`."""
        noticed: list[str] = []
        token = CAUTIONS.set(noticed)
        values = {name: Vector(v) if isinstance(v, list | tuple) else v for name, v in values.items()}
        aliases = {OWN + name: values[name] for name in self.names if name in values and restored_name(OWN + name)}
        try:
            with np.errstate(all="ignore"):
                text = self._compiled.render({**values, **aliases})
        except (ArithmeticError, ValueError) as error:
            raise RunFailed(f"cannot fill in {self.name}: {error}") from None
        except (jinja2.TemplateError, TypeError, LookupError, RecursionError, SyntaxError, SetupError) as error:
            raise SetupError(f"cannot fill in {self.name}: {error}") from None
        finally:
            CAUTIONS.reset(token)
        if cautions is not None:
            cautions += (f"{self.name}: {caution}" for caution in dict.fromkeys(noticed))
        try:
            return text.replace(RETURN, "\r").encode(self._encoding)
        except UnicodeEncodeError as error:
            raise SetupError(f"{self.name} is not UTF-8, and cannot hold {error.object[error.start]!r}") from None
