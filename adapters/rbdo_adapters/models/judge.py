"""The judgement of a command's output. Kept apart from running, so that it can be redone."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..digests import digest
from ..errors import RunFailed
from ..reading.output import STDERR, STDOUT, Output, save_streams
from ..reading.documents import read_named
from ..reading.patterns import compile_regex, line_at
from ..reading.readers import Reader
from ..reading.readings import Reading
from ..running.process import describe_exit
from ..text import Content, decode
from .base import Outcome, judged
from .functions import call, numbers_in
from .loading import NamedFunction


class Judge:
    """Turns an Output into responses: the exit status first, then `fail_if`, then the readers."""

    def __init__(
        self,
        readers: Mapping[str, Reader],
        function: NamedFunction | None,
        ok_exit: Sequence[int] | None,
        fail_if: Sequence[str],
    ) -> None:
        self._readers, self._function, self._ok_exit = dict(readers), function, ok_exit
        self._fail_if = [compile_regex(pattern) for pattern in fail_if]
        self.files = sorted({reader.file for reader in readers.values() if reader.file})
        self.responses = tuple(readers) if readers and not function else None
        self.wants_directory = function is not None
        code = function and (function.reference, function.parts)
        self.fingerprint = digest(sorted(self._readers.items()), code, ok_exit, list(fail_if))

    def accepts(self, status: int) -> bool:
        return status in (self._ok_exit or [0])

    def alarm(self, data: bytes) -> str | None:
        """The complaint, if a `fail_if` pattern matches."""
        text = decode(data) if self._fail_if else ""
        match = next(filter(None, (pattern.search(text) for pattern in self._fail_if)), None)
        return match and f"fail_if matched {line_at(text, match.start())!r}"

    def objection(self, output: Output) -> str | None:
        """Why the output so far must not be read at all."""
        for status in output.statuses:
            if not self.accepts(status):
                return describe_exit(status)
        return self.alarm(output.files[STDOUT] or b"") or self.alarm(output.files[STDERR] or b"")

    def can_reread(self, output: Output) -> bool:
        return output.whole or (not self.wants_directory and all(name in output.files for name in self.files))

    def outcome(self, output: Output, required: tuple[str, ...], directory: Path | None) -> Outcome:
        readings: dict[str, Reading] = {}
        error = self.objection(output)
        if not error:
            try:
                faults = self._read(output, directory, readings)
            except RunFailed as failure:
                faults = [str(failure)]
            error = "; ".join(faults) or judged({name: value for name, (value, *_) in readings.items()}, required)[1]
            error = error and f"{error} ({describe_exit(output.statuses[-1])})"
            if faults:  # a response out of its range casts doubt on the others
                readings = {}
        responses = judged({name: value for name, (value, *_) in readings.items()}, ())[0]
        return Outcome(
            responses, error and error + output.last_words(), {k: line for k, (_, line, *_) in readings.items()}
        )

    def _read(self, output: Output, directory: Path | None, readings: dict[str, Reading]) -> list[str]:
        """Fill in `readings`, and return what could not be read."""
        if self._function:
            values = _call_reader(self._function, output, directory)
            readings |= {name: Reading(value, self._function.reference) for name, value in values.items()}
        elif not self._readers:
            readings |= read_named(Content.of(output.text(STDOUT).encode()))
        faults = []
        for name, reader in self._readers.items():
            try:
                if output.cut and not reader.file and not reader.reads_from_end:
                    raise RunFailed("the output is too long to keep whole: have the solver write a file")
                readings[name] = reader.read(Content.of(output.text(reader.file or STDOUT).encode()))
            except RunFailed as failure:
                faults.append(f"response {name!r} from {reader.file or 'standard output'}: {failure}")
        return faults


def _call_reader(function: NamedFunction, output: Output, directory: Path | None) -> dict[str, float]:
    if directory:
        save_streams(output, directory)
        return numbers_in(call(function, directory))
    with tempfile.TemporaryDirectory(prefix="rbdo-reread-") as name:
        folder = Path(name)
        for file, data in output.files.items():
            if (
                data is not None
                and file not in (STDOUT, STDERR)
                and (folder / file).resolve().is_relative_to(folder.resolve())
            ):
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                (folder / file).write_bytes(data)
        return _call_reader(function, output, folder)
