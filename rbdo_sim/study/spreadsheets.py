"""Opening the CSV files that a study names."""

import os
from pathlib import Path

from rbdo_adapters.errors import suggest

MAX_BYTES = 2 << 20


def csv_bytes(file: str, folder: Path) -> bytes:
    """One more than MAX_BYTES at the most."""
    path = folder / file
    try:
        with path.open("rb") as handle:
            return handle.read(MAX_BYTES + 1)
    except OSError as error:
        near = suggest(path.name, [one.name for one in path.parent.glob("*.csv")]) if os.path.isdir(path.parent) else ""
        raise ValueError(f"cannot read {path}: {error.strerror}.{near}") from None
