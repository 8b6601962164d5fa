"""Stable names for content."""

import hashlib


def checksum(data: bytes) -> str:
    """The first half of what sha256sum prints for a file with this content."""
    return hashlib.sha256(data).hexdigest()[:32]


def digest(*parts: object) -> str:
    """A stable name for bytes, or for plain values by their repr."""
    hasher = hashlib.sha256()
    for part in parts:
        data = part if isinstance(part, bytes) else repr(part).encode()
        hasher.update(b"%d:" % len(data) + data)
    return hasher.hexdigest()[:32]
