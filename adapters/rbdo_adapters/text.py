"""Text files as people save them."""

import codecs
import io
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from .errors import RunFailed

CHUNK_BYTES = 1 << 20
LINE_CHARACTERS = 16 << 20  # room for a recorder's row of a million numbers


def _guess(start: bytes) -> str:
    if start.startswith(codecs.BOM_UTF16_LE) or start[1:8:2] == b"\0\0\0\0":
        return "utf-16-le"
    if start.startswith(codecs.BOM_UTF16_BE) or start[0:8:2] == b"\0\0\0\0":
        return "utf-16-be"
    return "utf-8"


def encoding_of(data: bytes) -> str:
    """A codec that decodes the data and gives the same bytes back, byte-order mark included."""
    return _streamed_encoding([data])


def decode(data: bytes) -> str:
    """The text, without a byte-order mark and with plain line ends."""
    return data.decode(encoding_of(data)).removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _streamed_encoding(chunks: Iterable[bytes]) -> str:
    remaining = iter(chunks)
    first = next(remaining, b"")
    guess = _guess(first)
    decoder = codecs.getincrementaldecoder(guess)()
    try:
        for chunk in itertools.chain([first], remaining):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return "latin-1"
    return guess


@dataclass(frozen=True)
class Content:
    """Bytes that may be too many to hold: pieces in memory and files on disk, end to end."""

    pieces: tuple[bytes | Path, ...]

    @classmethod
    def of(cls, *pieces: bytes | Path) -> "Content":
        return cls(pieces)

    @property
    def size(self) -> int:
        return sum(len(piece) if isinstance(piece, bytes) else piece.stat().st_size for piece in self.pieces)

    def chunks(self) -> Iterator[bytes]:
        for piece in self.pieces:
            with io.BytesIO(piece) if isinstance(piece, bytes) else piece.open("rb") as file:
                while chunk := file.read(CHUNK_BYTES):
                    yield chunk

    def ending(self, count: int) -> bytes:
        """Up to so many of the last piece's last bytes."""
        piece = self.pieces[-1]
        with io.BytesIO(piece) if isinstance(piece, bytes) else piece.open("rb") as file:
            file.seek(max(file.seek(0, io.SEEK_END) - count, 0))
            return file.read()

    def save(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.writelines(self.chunks())

    def whole(self) -> bytes:
        return b"".join(self.chunks())

    def texts(self) -> Iterator[str]:
        """What `decode` gives, in parts that end at line ends unless a line is longer than LINE_CHARACTERS."""
        raw = codecs.getincrementaldecoder(_streamed_encoding(self.chunks()))()
        decoder, rest = io.IncrementalNewlineDecoder(raw, translate=True), ""
        for index, chunk in enumerate(self.chunks()):
            text = rest + decoder.decode(chunk).removeprefix("" if index else "\ufeff")
            end = text.rfind("\n") + 1 or (len(text) if len(text) > LINE_CHARACTERS else 0)
            rest = text[end:]
            if end:
                yield text[:end]
        if rest := rest + decoder.decode(b"", final=True):
            yield rest

    def lines(self) -> Iterator[str]:
        """With their line ends, so that a last line without one shows."""
        for text in self.texts():
            if len(text) > LINE_CHARACTERS and "\n" not in text:
                raise RunFailed(f"a line is longer than {LINE_CHARACTERS:,} characters")
            yield from io.StringIO(text, newline="\n")
