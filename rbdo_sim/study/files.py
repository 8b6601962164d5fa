"""Reading study files."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from rbdo_adapters.errors import suggest
from rbdo_adapters.text import decode

from ..errors import StudyError
from .study import Study

MAX_BYTES = 2 << 20


def _hint(text: str, error: Exception) -> str:
    """The offending line, and the usual cause where it shows."""
    found = re.search(r"at line (\d+)", str(error))
    if not found:
        return ""
    line = text.split("\n")[int(found[1]) - 1].strip()[:200]
    causes = {
        "[\u201c\u201d\u2018\u2019]": "Use straight quotes.",
        r'"[^"]*\\': "A text with backslashes, such as a regex or a path, goes in 'single quotes'.",
        r"=\s*-?\d+,\d": "Write decimals with a point.",
        r"=\s*-?(\.\d|\d+\.(?!\d))": "A number needs a digit on both sides of its point, as in 0.5 and 5.0.",
    }
    return f"\n    {line}" + "".join(f"\n{cause}" for pattern, cause in causes.items() if re.search(pattern, line))


def _read(path: str | os.PathLike[str]) -> tuple[Path, dict[str, Any]]:
    file = Path(path)
    if file.is_dir() and (file / "study.toml").is_file():
        file /= "study.toml"
    try:
        with file.open("rb") as handle:
            data = handle.read(MAX_BYTES + 1)
    except OSError as error:
        near = suggest(file.name, [other.name for other in file.parent.glob("*.toml")])
        raise StudyError(f"Cannot read {file}: {error.strerror}.{near}") from None
    if len(data) > MAX_BYTES:
        raise StudyError(f"{file} is over {MAX_BYTES >> 20} MB, the limit for a study file.")
    text = decode(data)
    try:
        return file, tomllib.loads(text)
    except RecursionError:
        raise StudyError(f"{file} is nested too deeply.") from None
    except ValueError as error:
        raise StudyError(f"{file} is not valid TOML: {error}{_hint(text, error)}") from None


def load(path: str | os.PathLike[str]) -> Study:
    """Read and check a study file. No model is run, though a Python model's file is imported."""
    file, tables = _read(path)
    study = Study.__new__(Study)
    study._set_up(tables, file.parent, file)
    study._validate()
    return study


def places(path: Path) -> tuple[Path, Path]:
    """A study's cache and output folder, without loading its model."""
    file, tables = _read(path)
    study = Study.__new__(Study)
    study._set_up(tables, file.parent, file)
    return study._options({}).cache or Path(), study._out()
