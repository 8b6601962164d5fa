"""Finding a command's program, and telling why it will not start."""

import os
import shutil
from pathlib import Path

from ..errors import Unavailable, suggest


def find_program(name: str, folder: Path, search_path: str | None) -> Path | None:
    """Beside the study, then on PATH."""
    beside = folder / name
    if beside.is_file():
        return Path(os.path.abspath(beside))
    found = shutil.which(name, path=search_path) if os.path.basename(name) == name else None
    return Path(os.path.abspath(found)) if found else None


def is_bare_script(path: Path) -> bool:
    """Whether it is a text without #!, which the system will not start, and which a shell would run itself."""
    try:
        with path.open("rb") as file:
            head = file.read(256)
    except OSError:
        return False
    return os.name == "posix" and not head.startswith(b"#!") and b"\0" not in head


def require_startable(name: str, path: Path | None, folder: Path) -> None:
    """Name the usual reasons why a program will not start, which the system reports badly."""
    if path is None:
        near = suggest(
            os.path.basename(name), [p.name for p in folder.iterdir() if os.access(p, os.X_OK) and p.is_file()]
        )
        raise Unavailable(f"The program {name!r} is neither in {folder} nor on PATH.{near}")
    if os.name != "posix":
        return
    if not os.access(path, os.X_OK):
        raise Unavailable(f"{path} is not executable. Mend it with: chmod +x {path.name}")
    with path.open("rb") as file:
        first = file.readline(4096)
    if (first.startswith(b"#!") or is_bare_script(path)) and first.endswith(b"\r\n"):
        raise Unavailable(f"{path} has Windows (CRLF) line ends, so it cannot start. Save it with LF line ends.")
