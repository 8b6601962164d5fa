"""What a command left behind, and the judgement of it. Kept apart from running, so that it can be redone."""

import json
import tempfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .errors import RunFailed
from .functions import call, numbers_in
from .loading import NamedFunction
from .model import Outcome, digest, judged
from .process import describe_exit
from .readers import Reader, Reading, compile_regex, line_at, read_named
from .text import decode

FILE_BYTES = 512 << 20  # the largest output file that is read
KEPT_BYTES = 2 << 20  # the most that is kept of one run, compressed
STDOUT, STDERR = "<stdout>", "<stderr>"


@dataclass
class Output:
    """Exit statuses, streams and files. A file that the run did not write is None."""

    statuses: list[int] = field(default_factory=list)
    files: dict[str, bytes | None] = field(default_factory=dict)
    cut: bool = False  # a stream's beginning was dropped
    whole: bool = False  # `files` holds everything in the directory

    def pack(self) -> bytes | None:
        contents = [data for data in self.files.values() if data]
        if self.cut or sum(map(len, contents)) > 16 * KEPT_BYTES:
            return None
        sizes = {name: None if data is None else len(data) for name, data in self.files.items()}
        header = json.dumps({"statuses": self.statuses, "whole": self.whole, "sizes": sizes})
        packed = zlib.compress(b"".join([header.encode(), b"\n", *contents]), 1)
        return packed if len(packed) <= KEPT_BYTES else None

    @classmethod
    def unpack(cls, packed: bytes) -> "Output":
        line, _, body = zlib.decompress(packed).partition(b"\n")
        header, position = json.loads(line), 0
        output = cls(header["statuses"], whole=header["whole"])
        for name, size in header["sizes"].items():
            output.files[name] = None if size is None else body[position : position + size]
            position += size or 0
        return output

    def text(self, name: str) -> str:
        data = self.files.get(name)
        if data is None:
            raise RunFailed(f"the run wrote no {name}")
        return decode(data)

    def last_words(self) -> str:
        """The end of both streams, where a solver says what is really wrong."""
        tails = [(name, decode((self.files.get(name) or b"")[-2000:]).strip()) for name in (STDOUT, STDERR)]
        said = [f"\n  {name[1:-1]}: {line}" for name, tail in tails for line in tail.splitlines()[-6:] if line.strip()]
        return "".join(said) or "\n  It printed nothing."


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
            error = "; ".join(faults) or judged({name: value for name, (value, _) in readings.items()}, required)[1]
            error = error and f"{error} ({describe_exit(output.statuses[-1])})"
            if faults:  # a response out of its range casts doubt on the others
                readings = {}
        responses = judged({name: value for name, (value, _) in readings.items()}, ())[0]
        return Outcome(responses, error and error + output.last_words(), {k: line for k, (_, line) in readings.items()})

    def _read(self, output: Output, directory: Path | None, readings: dict[str, Reading]) -> list[str]:
        """Fill in `readings`, and return what could not be read."""
        if self._function:
            values = _call_reader(self._function, output, directory)
            readings |= {name: (value, self._function.reference) for name, value in values.items()}
        elif not self._readers:
            readings |= read_named(output.text(STDOUT))
        faults = []
        for name, reader in self._readers.items():
            try:
                if output.cut and not reader.file and not reader.reads_from_end:
                    raise RunFailed("the output is too long to keep whole: have the solver write a file")
                readings[name] = reader.read(output.text(reader.file or STDOUT))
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


def save_streams(output: Output, directory: Path) -> None:
    for stream in (STDOUT, STDERR):
        if not (file := directory / f"{stream[1:-1]}.txt").exists():
            file.write_bytes(output.files.get(stream) or b"")
