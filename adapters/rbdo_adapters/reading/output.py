"""What a command left behind, and the form in which the cache keeps it."""

import json
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import RunFailed
from ..text import Content, decode

KEPT_BYTES = 2 << 20  # the most that is kept of one run, compressed
PACKED_BYTES = 16 * KEPT_BYTES  # more than this will not compress to that
STDOUT, STDERR = "<stdout>", "<stderr>"
STREAM_FILES = {STDOUT: "stdout.txt", STDERR: "stderr.txt"}


@dataclass
class Output:
    """Exit statuses, streams and files. A file that the run did not write is None."""

    statuses: list[int] = field(default_factory=list)
    files: dict[str, Content | None] = field(default_factory=dict)
    cut: bool = False  # a stream's beginning was dropped
    whole: bool = False  # `files` holds everything in the directory
    old: dict[str, int] | None = None  # how many bytes of a file we copied in; format 1 did not record it

    def pack(self) -> bytes | None:
        sizes = {name: content.size if content else None for name, content in self.files.items()}
        if self.cut or sum(filter(None, sizes.values())) > PACKED_BYTES:
            return None
        header = json.dumps({"statuses": self.statuses, "whole": self.whole, "sizes": sizes, "old": self.old})
        packer = zlib.compressobj(1)
        packed = bytearray(packer.compress(header.encode() + b"\n"))
        for chunk in (chunk for content in self.files.values() if content for chunk in content.chunks()):
            packed += packer.compress(chunk)
            if len(packed) > KEPT_BYTES:
                return None
        packed += packer.flush()
        return bytes(packed) if len(packed) <= KEPT_BYTES else None

    @classmethod
    def unpack(cls, packed: bytes) -> "Output":
        line, _, body = zlib.decompress(packed).partition(b"\n")
        header, position = json.loads(line), 0
        output = cls(header["statuses"], whole=header["whole"], old=header.get("old"))
        for name, size in header["sizes"].items():
            output.files[name] = None if size is None else Content.of(body[position : position + size])
            position += size or 0
        return output

    def content(self, name: str) -> Content:
        content = self.files.get(name)
        if content is None:
            raise RunFailed(f"the run wrote no {name}")
        return content

    def last_words(self) -> str:
        """The end of both streams, where a solver says what is really wrong."""
        tails = [(name, decode(c.ending(2000)).strip()) for name in STREAM_FILES if (c := self.files.get(name))]
        said = [f"\n  {name[1:-1]}: {line}" for name, tail in tails for line in tail.splitlines()[-6:] if line.strip()]
        return "".join(said) or "\n  It printed nothing."

    def save_streams(self, directory: Path) -> None:
        """Unless the run wrote files of their names."""
        for stream, name in STREAM_FILES.items():
            file = directory / name
            if not file.exists() or (self.old or {}).get(name) == file.stat().st_size:
                (self.files.get(stream) or Content.of(b"")).save(file)
                self.old = self.old and {other: size for other, size in self.old.items() if other != name}
