"""The files that decide a model's output."""

import glob
import hashlib
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import SetupError, Unavailable, suggest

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

    def holds(self, data: bytes) -> bool:
        return hashlib.sha256(data).hexdigest().startswith(self.digest)

    def unchanged(self) -> bool:
        if not self.path.is_file():
            return False
        stat = self.path.stat()
        untouched = (stat.st_size, stat.st_mtime_ns) == (self.size, self.modified)
        return untouched or Asset.of(self.path).digest == self.digest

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
        # Older than anything that the run can write, even where the file system counts in seconds.
        modified = min(self.modified, time.time_ns() - 3 * 10**9)
        os.utime(target, ns=(modified, modified))


def require_unchanged(assets: Iterable[Asset], elsewhere: bool) -> None:
    """After a run, and before it is stored. A machine `elsewhere` need not have the files."""
    for asset in assets:
        if not elsewhere or asset.path.exists():
            asset.require_unchanged()


def movable_parts(assets: Mapping[str, Asset]) -> dict[str, str]:
    """Digests by paths from the study's folder. A file beyond it is known by its name, so that the folder can move."""
    parts: dict[str, list[str]] = {}
    for name, asset in assets.items():
        parts.setdefault(f".../{asset.path.name}" if name.startswith("..") else name, []).append(asset.digest)
    return {name: "".join(sorted(digests)) for name, digests in parts.items()}


def _matches(pattern: str, folder: Path) -> Iterator[tuple[Path, Path]]:
    """Each file that a pattern lists, and the folder that it is named from."""
    exact = folder / pattern
    matches = [exact] if exact.exists() or os.path.isabs(pattern) else sorted(folder.glob(pattern))
    if not matches or not matches[0].exists():
        raise SetupError(f"files: there is no {exact}.{suggest(pattern, os.listdir(folder))}")
    for match in (Path(os.path.abspath(match)) for match in matches):
        root = folder if match.is_relative_to(folder) else match.parent
        for path in sorted(match.rglob("*")) if match.is_dir() else [match]:
            if path.is_file() and "__pycache__" not in path.parts:
                yield path, root


def listed_files(patterns: Sequence[str], folder: Path) -> dict[str, Path]:
    """Files, folders and wildcards, by their names in the run directory. What lies outside `folder` lands on top."""
    return {path.relative_to(root).as_posix(): path for p in patterns for path, root in _matches(p, folder)}


def _within(match: Path) -> Iterator[Path]:
    """A file, or the files and the empty folders of a folder."""
    if not match.is_dir():
        yield match
    for root, folders, files in os.walk(match, followlinks=True):
        if "__pycache__" not in Path(root).parts:
            yield from (Path(root, name) for name in sorted(files)) if files or folders else [Path(root)]


def files_on_top(patterns: Sequence[str], folder: Path) -> dict[str, Path]:
    """As Dakota's copy_files has it: each match lies at the top of the run directory. Empty folders are among them."""
    found: dict[str, Path] = {}
    for pattern in patterns:
        exact = (folder / pattern).exists()
        matches = [pattern] if exact else sorted(glob.glob(pattern, root_dir=folder, include_hidden=True))
        if not matches:
            raise SetupError(f"copy_files: there is no {folder / pattern}.{suggest(pattern, os.listdir(folder))}")
        for match in (Path(os.path.abspath(folder / match)) for match in matches):
            for path in _within(match):
                name = path.relative_to(match.parent).as_posix()
                if found.setdefault(name, path) != path:
                    raise SetupError(f"copy_files: {found[name]} and {path} would both be {name} in a run's directory")
    return found


def files_in_place(patterns: Sequence[str], folder: Path) -> dict[str, Path]:
    """The same files by their paths from `folder`, as a deck there names them: `../common/mesh.inp`."""
    found = [path for p in patterns for path, root in _matches(p, folder) if root == folder or not os.path.isabs(p)]
    return {Path(os.path.relpath(path, folder)).as_posix(): path for path in found}
