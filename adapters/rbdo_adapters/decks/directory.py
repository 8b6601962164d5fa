"""The directory of one run: what we put in it, and which of that the run left as it was."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

from .assets import Asset

PREFIX = "rbdo-run-"


def depth_for(names: Iterable[str]) -> int:
    """How many folders deep a run directory must lie for these names to stay within our own temporary folder."""
    return max((Path(os.path.normpath(name)).parts.count("..") for name in names), default=0)


def remove(directory: Path) -> None:
    """A run's directory, with the folders that were made around it."""
    top = next((folder for folder in (directory, *directory.parents) if folder.name.startswith(PREFIX)), directory)
    shutil.rmtree(top, ignore_errors=True)


def _begins_with(path: Path, asset: Asset) -> bool:
    hasher, remaining = hashlib.sha256(), asset.size
    with path.open("rb") as file:
        while chunk := file.read(min(remaining, 1 << 20)):
            hasher.update(chunk)
            remaining -= len(chunk)
    return hasher.hexdigest().startswith(asset.digest)


class RunDirectory:
    """It lies under folders named as the study's are, as deep as the files from `..` need."""

    def __init__(self, study: Path, names: Iterable[str]) -> None:
        depth = depth_for(names)
        nesting = [name.replace(PREFIX, "") or "_" for name in study.parts[:0:-1]] + ["_"] * depth
        self.path = Path(tempfile.mkdtemp(prefix=PREFIX), *reversed(nesting[:depth]))
        self.path.mkdir(parents=True, exist_ok=True)
        self._copies: dict[str, tuple[Asset, int]] = {}

    def copy(self, name: str, asset: Asset) -> None:
        target = Path(os.path.normpath(self.path / name))
        asset.copy_to(target)
        self._copies[name] = asset, target.stat().st_mtime_ns

    def write(self, name: str, data: bytes) -> None:
        target = self.path / name
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(data)
        if data.startswith(b"#!"):
            target.chmod(0o755)

    def old_bytes(self) -> dict[str, int]:
        """The size of each copy that the run did not write, or only added to."""
        old = {}
        for name, (asset, modified) in self._copies.items():
            if (path := self.path / name).is_file():
                stat = path.stat()
                untouched = (stat.st_size, stat.st_mtime_ns) == (asset.size, modified)
                if untouched or (stat.st_size > asset.size > 0 and _begins_with(path, asset)):
                    old[name] = asset.size
        return old
