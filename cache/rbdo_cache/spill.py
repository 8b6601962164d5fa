"""Side files for runs that the database cannot take just now, because it is locked or full."""

import base64
import glob
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_BINARY = ("output", "gradients")


def write(cache: Path, record: dict[str, Any]) -> None:
    """One file a run, put in place whole."""
    encoded = {name: base64.b64encode(record[name]).decode() for name in _BINARY if record.get(name)}
    draft = Path(f"{cache}.draft-{uuid.uuid4().hex}")
    try:
        with draft.open("w") as file:
            json.dump(record | encoded, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(f"{cache}.pending-{uuid.uuid4().hex}")
    finally:
        draft.unlink(missing_ok=True)


def read(cache: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    for name in sorted(glob.glob(f"{glob.escape(str(cache))}.pending-*")):
        try:
            record = json.loads(Path(name).read_text())
        except (OSError, ValueError):
            continue  # another process has just taken it in
        yield Path(name), record | {part: base64.b64decode(record[part]) for part in _BINARY if record.get(part)}
