"""What `--out` gets."""

import json
from pathlib import Path

from ..errors import StudyError
from ..result import FORMAT, Result
from ..workflow.status import write_whole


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
    _write(folder / "result.json", as_json(found) + "\n")
    write_report(found, folder)
