"""What `--out` gets."""

import contextlib
import json
from pathlib import Path

from ..commands.status import write_whole
from ..errors import StudyError
from ..result import FORMAT, Result


def as_json(found: Result | list[Result]) -> str:
    data = {"format": FORMAT, "runs": [run.to_dict() for run in found]} if isinstance(found, list) else found.to_dict()
    return json.dumps(data, indent=1, allow_nan=False)


def _write(path: Path, text: str) -> Path:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, text)
    except OSError as error:
        raise StudyError(
            f"Cannot write {path}: {error.strerror}. Paid runs are in the cache, so a rerun is free."
        ) from None
    return path


def write_report(found: Result | list[Result], folder: Path) -> Path:
    from .page import render  # matplotlib takes half a second to import

    return _write(folder / "report.html", render(found))


def write_results(found: Result | list[Result], folder: Path) -> None:
    """The result is safe before anything is drawn. If no report can be made, it gets a warning of that."""
    _write(folder / "result.json", as_json(found) + "\n")
    try:
        write_report(found, folder)
    except Exception as error:
        with contextlib.suppress(OSError):
            (folder / "report.html").unlink()  # it would show an earlier result
        first = found[0] if isinstance(found, list) else found
        first.warnings.append(f"No report could be made: {type(error).__name__}: {error}")
        _write(folder / "result.json", as_json(found) + "\n")
