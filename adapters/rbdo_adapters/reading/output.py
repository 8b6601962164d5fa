"""What a command left behind, and the form in which the cache keeps it."""

import json
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import RunFailed
from ..text import decode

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


def save_streams(output: Output, directory: Path) -> None:
    for stream in (STDOUT, STDERR):
        if not (file := directory / f"{stream[1:-1]}.txt").exists():
            file.write_bytes(output.files.get(stream) or b"")
