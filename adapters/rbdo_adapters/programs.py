"""Finding the programs and files of a command, and placing them where a run needs them."""

import hashlib
import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from .errors import SetupError, Unavailable, suggest
from .sources import local_code

TRAVEL_BYTES = 64 << 20  # larger files reach other machines only through a shared file system


@dataclass(frozen=True)
class Asset:
    """A file that decides a model's output, as it was when the study began."""

    path: Path
    digest: str
    size: int
    mode: int
    modified: int
    content: bytes | None = None

    @classmethod
    def of(cls, path: Path) -> "Asset":
        try:
            stat = path.stat()
            with path.open("rb") as file:
                fingerprint = hashlib.file_digest(file, "sha256").hexdigest()[:32]
            return cls(path, fingerprint, stat.st_size, stat.st_mode, stat.st_mtime_ns)
        except OSError as error:
            raise SetupError(f"cannot read {path}: {error.strerror}") from None

    def packed(self) -> "Asset":
        """With its content on board, for a machine that may not see the file."""
        self.require_unchanged()
        return replace(self, content=self.path.read_bytes()) if self.size <= TRAVEL_BYTES else self

    def unchanged(self) -> bool:
        if not self.path.is_file():
            return False
        stat = self.path.stat()
        return (stat.st_size, stat.st_mtime_ns) == (self.size, self.modified) or Asset.of(
            self.path
        ).digest == self.digest

    def require_unchanged(self) -> None:
        if self.content is None and not self.unchanged():
            raise Unavailable(f"{self.path} changed or vanished while the study ran. Run the study again.")

    def copy_to(self, target: Path) -> None:
        self.require_unchanged()
        target.parent.mkdir(parents=True, exist_ok=True)
        if self.content is None:
            shutil.copyfile(self.path, target)
        else:
            target.write_bytes(self.content)
        target.chmod(self.mode & 0o777 | 0o200)


def find_program(name: str, folder: Path, search_path: str | None) -> Path | None:
    """Beside the study, then on PATH."""
    beside = folder / name
    if beside.is_file():
        return Path(os.path.abspath(beside))
    found = shutil.which(name, path=search_path) if os.path.basename(name) == name else None
    return Path(os.path.abspath(found)) if found else None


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
    if first.startswith(b"#!") and first.endswith(b"\r\n"):
        raise Unavailable(f"{path} has Windows (CRLF) line ends, so it cannot start. Save it with LF line ends.")


def listed_files(patterns: list[str], folder: Path) -> dict[str, Path]:
    """Files, folders and wildcards, by their names in the run directory. What lies outside `folder` lands on top."""
    found = {}
    for pattern in patterns:
        exact = folder / pattern
        matches = [exact] if exact.exists() or os.path.isabs(pattern) else sorted(folder.glob(pattern))
        if not matches or not matches[0].exists():
            raise SetupError(f"files: there is no {exact}.{suggest(pattern, os.listdir(folder))}")
        for match in (Path(os.path.abspath(match)) for match in matches):
            root = folder if match.is_relative_to(folder) else match.parent
            for path in sorted(match.rglob("*")) if match.is_dir() else [match]:
                if path.is_file() and "__pycache__" not in path.parts:
                    found[path.relative_to(root).as_posix()] = path
    return found


def code_of(script: Path, folder: Path) -> dict[str, Path]:
    """A script and the local code that it uses, by their paths from the study's folder."""
    home = folder.resolve()
    return {Path(os.path.relpath(path, home)).as_posix(): path for path in local_code(script, home)}
