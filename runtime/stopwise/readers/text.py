"""From bytes to blocks of whole lines, without waiting for a live pipe to fill."""

import codecs
import gzip
import io
import re
import select
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack

from stopwise.errors import InputError
from stopwise.settings import marked_encoding

BLOCK = 1 << 19
_SPACES = str.maketrans("\u00a0\u2007\u2009\u202f", "    ", "\u200b\u2060")  # no-break, thin, and of no width
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"PAR1": "Parquet, which is read only from a plain file",
}


def _available(file: io.BufferedReader, patience: float) -> bytes:
    """At least one byte unless the file has ended, and then whatever more comes without a pause."""
    data = bytearray(file.read1(BLOCK))
    while data and len(data) < BLOCK and (file.seekable() or select.select([file], [], [], patience)[0]):
        if not (more := file.read1(BLOCK - len(data))):
            break
        data += more
    return bytes(data)


def _raw_blocks(path: str) -> Iterator[bytes]:
    try:
        with ExitStack() as stack:
            file = stack.enter_context(open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-"))
            if file.peek(2).startswith(b"\x1f\x8b"):
                unzipped = stack.enter_context(gzip.open(file))
                yield from iter(lambda: unzipped.read(BLOCK), b"")
            else:
                yield _available(file, 0.25)
                yield from iter(lambda: _available(file, 0.002), b"")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot be read ({getattr(error, 'strerror', None) or error}). Check the file.") from None


def text_blocks(path: str, encoding: str | None) -> Iterator[str]:
    """The text, with every line ending as a newline. Bytes that are not UTF-8 stay, as lone surrogates."""
    decoder = None
    try:
        for raw in _raw_blocks(path):
            if decoder is None:
                for mark, kind in _NOT_TEXT.items():
                    if raw.startswith(mark):
                        raise InputError(f"is {kind}, not text. Save it as CSV.")
                encoding = encoding or marked_encoding(raw)
                lenient = encoding in (None, "utf-8-sig")
                inner = codecs.getincrementaldecoder(encoding or "utf-8")("surrogateescape" if lenient else "strict")
                decoder = io.IncrementalNewlineDecoder(inner, translate=True)
                if "\0\0" in (text := decoder.decode(raw)).rstrip("\0"):
                    raise InputError("is not text. Give a CSV or JSON file, or name its encoding with --encoding.")
            else:
                text = decoder.decode(raw)
            yield text.replace("\ufeff", "").replace("\x1a", "")
        yield decoder.decode(b"", final=True) if decoder else ""
    except UnicodeError as error:
        raise InputError(f"is not valid {encoding} ({error}). Name its encoding with --encoding.") from None


def whole_lines(blocks: Iterator[str], quoted: bool) -> Iterator[str]:
    """The same text, cut at line ends. With `quoted`, not at those inside a quoted cell."""
    rest = ""
    for block in blocks:
        rest += block
        cut = rest.rfind("\n") + 1
        # A quote that stays open for many lines is a stray one, such as an inch mark.
        earlier = cut
        odd = quoted and rest.count('"', 0, cut) % 2
        for _ in range(50 if odd else 0):
            end = earlier
            earlier = rest.rfind("\n", 0, max(earlier - 1, 0)) + 1
            if rest.count('"', earlier, end) % 2:
                cut = earlier
                break
        if cut:
            yield rest[:cut]
            rest = rest[cut:]
        elif len(rest) > 32 * BLOCK:
            raise InputError(f"has a line longer than {32 * BLOCK >> 20} MiB. Give one observation or time a line.")
    if rest:
        yield rest + "\n"


def uncoloured(text: str) -> str:
    """Without the codes by which a program colours a terminal."""
    return re.sub(r"\x1b\[[\d;]*m", "", text)


def key_text(text: str) -> str:
    """A key or a column's name, in which spaces that look alike are alike."""
    return (text if text.isascii() else text.translate(_SPACES)).strip()


def require_decoded(text: str) -> str:
    """The text, if it holds no bytes of an unknown code page."""
    try:
        text.encode()
    except UnicodeError:
        western = "".join(
            bytes([ord(c) & 255]).decode("cp1252", "replace") if "\ud800" <= c <= "\udfff" else c for c in text[:50]
        )
        raise InputError(
            "is not UTF-8, and its encoding cannot be told from its content. Name it with --encoding: with "
            f"--encoding cp1252, as Windows saves in western Europe, one name reads {western!r}."
        ) from None
    return text
