"""Text files as people save them."""

import codecs


def encoding_of(data: bytes) -> str:
    """A codec that decodes the data and gives the same bytes back, byte-order mark included."""
    if data.startswith(codecs.BOM_UTF16_LE) or data[1:8:2] == b"\0\0\0\0":
        guess = "utf-16-le"
    elif data.startswith(codecs.BOM_UTF16_BE) or data[0:8:2] == b"\0\0\0\0":
        guess = "utf-16-be"
    else:
        guess = "utf-8"
    try:
        data.decode(guess)
    except UnicodeDecodeError:
        return "latin-1"
    return guess


def decode(data: bytes) -> str:
    """The text, without a byte-order mark and with plain line ends."""
    return data.decode(encoding_of(data)).removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
