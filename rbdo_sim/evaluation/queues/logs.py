"""The folder of a study's jobs, in which each has a folder for its log."""

import contextlib
import shutil
import tempfile
import time
from pathlib import Path

from ...errors import StudyError

SHOWN_LINES = 15
SHOWN_BYTES = 4000


class Logs:
    """Only its owner can enter it. Unless `keep_all`, only the logs that a message has named outlast the study."""

    def __init__(self, parent: Path, keep_all: bool) -> None:
        self._keep_all, self._kept = keep_all, set[Path]()
        try:
            parent.mkdir(parents=True, exist_ok=True)
            self.folder = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=parent)).absolute()
        except OSError as error:
            raise StudyError(f"cluster.log_directory: cannot write in {parent}: {error.strerror}") from None

    def make(self, name: str) -> Path:
        (self.folder / name).mkdir(parents=True, exist_ok=True)
        return self.folder / name

    def last_words(self, name: str) -> str:
        """For the end of a message."""
        folder, lines = self.folder / name, list[str]()
        for path in sorted(folder.glob("*"), reverse=True):  # errors last
            with contextlib.suppress(OSError), path.open("rb") as file:
                file.seek(max(0, path.stat().st_size - SHOWN_BYTES))
                lines += [line for line in file.read().decode(errors="replace").splitlines() if line.strip()]
        self._kept.add(folder)  # a shared file system may show the log only later
        if not lines:
            return f"It has left no log in {folder}: it was cancelled, or its node cannot write there."
        return f"Its log, in {folder}, ends:" + "".join(f"\n  {line}" for line in lines[-SHOWN_LINES:])

    def close(self) -> None:
        for folder in set() if self._keep_all else set(self.folder.glob("*")) - self._kept:
            shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):  # unless they are empty
            self.folder.rmdir()
            if not self._keep_all:
                self.folder.parent.rmdir()
