"""What repeats a result: its study as the text of a file, and the command line."""

import re
import shlex
from collections.abc import Iterator, Mapping
from os import PathLike, fspath
from typing import Any

import numpy as np
import tomli_w

from ..arrays import Array
from ..study import Options
from ..study.definition import Definition
from ..study.description import as_given
from ..study.models import key_of, model_tables
from ..study.options import Given
from ..study.schema import ModelSpec

STUDY_FILE = "study.toml"
WITHHELD = "(withheld)"
LINE = 100  # characters, to which a list of numbers is filled

# By command, the options that it takes and that can change its result.
_ANY = ("max_calls", "seed")
_METHOD = ("method", "alpha", "as_published")
_SAMPLING = ("surrogate", "sampling", "precision")
_OPTIONS = {
    "run": (*_METHOD, "search", "correct", "pause", "start", "batch", "cold", *_SAMPLING, *_ANY),
    "verify": ("pause", "batch", "cold", *_SAMPLING, *_ANY),
    "analyze": ("precision", *_ANY),
    "sensitivity": ("precision", "cold", *_ANY),
    "check": (*_SAMPLING, *_ANY),
}


def public_keys(table: ModelSpec) -> dict[str, Any]:
    """In place of those keys of a model that must not be written as they are, or cannot be."""
    keys: dict[str, Any] = {}
    if table.env:  # a lone placeholder is an input of the model, and no secret
        keys["env"] = {k: v if re.fullmatch(r"\{\{[^{}]*\}\}", v) else WITHHELD for k, v in table.env.items()}
    if callable(table.python):
        keys["python"] = f"FILE.py:{getattr(table.python, '__name__', 'function')}"
    return keys


def omissions(definition: Definition) -> Iterator[str]:
    """What the reader must fill in before the study's text runs."""
    for kind, entries in (("design", definition.spec.numeric_design), ("random", definition.spec.random)):
        for name in (name for name, entry in entries.items() if not isinstance(entry.dist, str | None)):
            yield f"{kind}.{name} was a distribution given in code. Name its family and parameters there."
    for model, table in model_tables(definition.spec).items():
        keys = public_keys(table)
        if withheld := [variable for variable, value in keys.get("env", {}).items() if value == WITHHELD]:
            yield f"{key_of(model)}.env: fill in {', '.join(withheld)}. Values are withheld, since they may be secrets."
        if "python" in keys:
            yield f"{key_of(model)}.python was a function given in code. Put it in a file, and name that file there."


def _writable(value: Any) -> Any:
    """TOML has no null."""
    if isinstance(value, Mapping):
        return {key: _writable(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_writable(item) for item in value]
    return fspath(value) if isinstance(value, PathLike) else value


def _with_targets(tables: dict[str, Any], definition: Definition) -> None:
    """A sweep runs the study with other targets than its own."""
    targets = definition.targets
    for key, entries in (("limit_states", definition.spec.limit_states), ("systems", definition.spec.systems)):
        for name, entry in entries.items():
            if targets.get(name) != entry.probability:
                others = {k: v for k, v in tables[key][name].items() if k not in ("pf", "beta", "reliability")}
                tables[key][name] = others | {"pf": targets.get(name)}


def _filled(listed: re.Match[str]) -> str:
    """A list of numbers, which tomli-w writes one to a line, in as few lines as hold them."""
    lines = [""]
    for word in listed[2].split():
        if len(lines[-1]) + len(word) > LINE:
            lines.append("")
        lines[-1] += f" {word}"
    if len(lines) == 1:
        return f"[{lines[0].strip(' ,')}]"
    return "[\n" + "".join(f"{listed[1]}{line[1:]}\n" for line in lines) + f"{listed[3]}]"


def study_text(definition: Definition) -> str:
    tables = _writable(as_given(definition.spec))
    for name, table in model_tables(definition.spec).items():
        own = tables["models"][name] if name else tables["model"]
        own.update(public_keys(table))
    if not isinstance(definition.spec.options.scheduler, str | None):  # a Dask client
        tables.get("options", {}).pop("scheduler", None)
    tables.pop("cluster", None)  # it changes no result, and its shell lines may hold secrets
    _with_targets(tables, definition)
    text = tomli_w.dumps(_writable(tables))
    # No text of the user's can match: tomli-w writes a line break within a text as an escape.
    return re.sub(r"\[\n(?=( +))((?: +[-+\d.e]+,\n)+)( *)\]", _filled, text)


def _entry(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_entry, value))}]"
    if isinstance(value, str):
        return value.replace(",", ".")  # a comma would end the entry, and a row's name may be typed either way
    return repr(value)


def _assignments(values: Given) -> str:
    return ",".join(f"{name}={_entry(value)}" for name, value in values.items())


def _flags(options: Options, own: Options, command: str) -> Iterator[str]:
    for name in _OPTIONS.get(command, _ANY):
        value, flag = getattr(options, name), name.replace("_", "-")
        if value is None or value == getattr(own, name):
            continue
        if name == "start":
            yield from ("--start", _assignments(value))
        elif value is True:
            yield f"--{flag}"
        elif value is not False:
            yield from (f"--{flag}", str(value))
        elif name in ("correct", "as_published"):
            yield f"--no-{flag}"


def command_line(definition: Definition, options: Options, command: str, design: Array, method: str | None) -> str:
    """With the options that differ from the study's own. `design` is the one that the command was given."""
    own = definition.spec.options
    if command == "sensitivity":  # the study's precision is that of a failure probability
        own = own.model_copy(update={"precision": None})
    words = ["rbdo-sim", command, STUDY_FILE, *_flags(options, own, command)]
    if command == "analyze" and method:
        words += ["--method", method]
    if command != "run" and not np.array_equal(design, definition.design_from(own.start, "start")):
        words += ["--start" if command == "check" else "--design", _assignments(definition.named(design))]
    return shlex.join(words)
