"""`init`: a commented study to start from."""

import json
import os
import shlex
from importlib import resources
from pathlib import Path

from jinja2.sandbox import SandboxedEnvironment
from rbdo_adapters.decks.templates import Template
from rbdo_adapters.errors import SetupError, suggest

from ..errors import StudyError

_COMPANIONS = {
    "formula": {},
    "python": {"model.py": "model.py.txt"},
    "command": {"solver.py": "solver.py.txt", "deck.txt.tmpl": "deck.txt.tmpl"},
}


def _starter(name: str) -> str:
    return (resources.files(__package__) / "starters" / name).read_text(encoding="utf-8")


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _placeholders(template: Path) -> list[str]:
    try:
        names = list(Template(template.read_bytes(), str(template)).names)
    except (OSError, SetupError) as error:
        raise StudyError(f"template: cannot read {template}: {getattr(error, 'strerror', error)}") from None
    if not names:
        raise StudyError(f"template: {template} has no placeholder. Write one as {{{{ name }}}} where a number stands.")
    return names


def init(target: Path, kind: str | None, template: Path | None, command: str | None) -> Path:
    """`target` is a study file, or a folder for study.toml. No file is ever overwritten."""
    kind = (kind or ("command" if template or command else "formula")).lower()
    if kind not in _COMPANIONS:
        raise StudyError(f"kind: there is no {kind!r}.{suggest(kind, _COMPANIONS)}")
    if (template and kind != "command") or (command and not template):
        raise StudyError("A template goes with the kind command, and a command needs a template.")
    study = target if target.suffix.lower() == ".toml" else target / "study.toml"
    names = _placeholders(template) if template else []
    deck = (
        (template.stem if template.suffix in (".tmpl", ".j2", ".template") else template.name)
        if template
        else "deck.txt"
    )
    python = "python" if os.name == "nt" else "python3"
    environment = SandboxedEnvironment(trim_blocks=True, keep_trailing_newline=True)
    environment.filters |= {"quoted": _quoted, "key": lambda name: name if name.isascii() else _quoted(name)}
    text = environment.from_string(_starter("study.toml.j2")).render(
        title=f"Study of {deck}" if template else "Cantilever beam",
        kind=kind,
        names=names,
        deck=deck,
        template=Path(os.path.relpath(template, study.parent)).as_posix() if template else "deck.txt.tmpl",
        command=command or (f"your-solver {shlex.quote(deck)}" if template else f"{python} solver.py {deck}"),
        response="stress" + "_" * ("stress" in names),
        limit="strength" + "_" * ("strength" in names),
    )
    files = {study: text} | {
        study.parent / name: _starter(source) for name, source in _COMPANIONS[kind].items() if not template
    }
    if taken := [path for path in files if path.exists()]:
        raise StudyError(f"{taken[0]} exists already, and nothing was written. Name another folder.")
    try:
        study.parent.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            path.write_text(content, encoding="utf-8")
    except OSError as error:
        raise StudyError(f"Cannot write in {study.parent}: {error.strerror}.") from None
    return study
