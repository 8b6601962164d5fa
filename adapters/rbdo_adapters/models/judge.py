"""The judgement of a command's output. Kept apart from running, so that it can be redone."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from ..digests import digest
from ..errors import RunFailed
from ..reading.documents import read_named
from ..reading.output import STDERR, STDOUT, Output
from ..reading.patterns import compile_regex, line_at, matches
from ..reading.readers import Reader
from ..reading.readings import Reading
from ..running.process import describe_exit
from ..text import Content
from .base import Outcome, judged
from .loading import NamedFunction
from .reader_function import read_directory


class Judge:
    """Turns an Output into responses: the exit status first, then `fail_if`, then the readers.

    `decks` are the files that we fill in for each run.
    """

    def __init__(
        self,
        readers: Mapping[str, Reader],
        function: NamedFunction | None,
        ok_exit: Sequence[int] | None,
        fail_if: Sequence[str],
        decks: Collection[str] = (),
    ) -> None:
        self._readers, self._function, self._ok_exit = dict(readers), function, ok_exit
        self._fail_if = [compile_regex(pattern) for pattern in fail_if]
        self._decks = {Path(os.path.normpath(name)).as_posix() for name in decks}
        self.files = sorted({reader.file for reader in readers.values() if reader.file})
        self.responses = tuple(readers) if readers and not function else None
        self.checksums = function.checksums if function else {}
        self.wants_directory = function is not None
        self.reads_tables = any(reader.after is not None or reader.column is not None for reader in readers.values())
        self.fingerprint, self.former_fingerprint = (
            digest(sorted(self._readers.items()), function and (function.reference, parts), ok_exit, list(fail_if))
            for parts in (function and function.parts, function and function.former_parts)
        )

    def accepts(self, status: int) -> bool:
        return status in (self._ok_exit or [0])

    def alarm(self, content: Content) -> str | None:
        """The complaint, if a `fail_if` pattern matches."""
        match = next((match for pattern in self._fail_if for match in matches(pattern, content, exact=False)), None)
        return match and f"fail_if matched {line_at(match.string, match.start())!r}"

    def objection(self, output: Output) -> str | None:
        """Why the output so far must not be read at all."""
        for status in output.statuses:
            if not self.accepts(status):
                return describe_exit(status)
        return self.alarm(output.content(STDOUT)) or self.alarm(output.content(STDERR))

    def can_reread(self, output: Output) -> bool:
        if any(name in (output.old or {}) for name in map(os.path.normpath, self.files)):
            return False  # the run began with an old copy of a file that is now read
        return output.whole or (not self.wants_directory and all(name in output.files for name in self.files))

    def outcome(self, output: Output, required: tuple[str, ...], directory: Path | None) -> Outcome:
        readings: dict[str, Reading] = {}
        error = self.objection(output)
        if not error:
            try:
                readings = self._read(output, directory, required)
                error = judged({name: reading.response for name, reading in readings.items()}, required)[1]
            except RunFailed as failure:
                error = str(failure)
            error = error and f"{error} ({describe_exit(output.statuses[-1])})"
        return Outcome(
            judged({name: reading.response for name, reading in readings.items()}, ())[0],
            error and error + output.last_words(),
            {name: reading.line for name, reading in readings.items()},
            notes={name: reading.notes for name, reading in readings.items() if reading.notes},
            groups={
                name: (readings[name].rows, *readings[name].groups)
                for name, reader in self._readers.items()
                if name in readings and reader.reduce in ("max", "min")
            },
        )

    def _read(self, output: Output, directory: Path | None, required: tuple[str, ...]) -> dict[str, Reading]:
        """All responses or none: one out of its range casts doubt on the others."""
        readings, faults = {}, []
        for name, reader in self._readers.items():
            try:
                if output.cut and not reader.file and not reader.reads_from_end:
                    raise RunFailed("the output is too long to keep whole: have the solver write a file")
                readings[name] = reader.read(output.content(reader.file or STDOUT))
            except (RunFailed, OSError) as failure:
                faults.append(f"response {name!r} from {reader.file or 'standard output'}: {failure}")
        if faults:
            raise RunFailed("; ".join(faults))
        if self._function:
            unread = [name for name in required if name not in readings]
            return read_directory(self._function, output, directory, self._decks, unread) | readings
        return readings if self._readers else read_named(output.content(STDOUT))
