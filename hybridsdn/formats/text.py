"""The one place that turns a user's file into text."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path

from hybridsdn.model.errors import UserError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSED = ((rb"\x1f\x8b", gzip.open), (rb"BZh\d1AY&SY", bz2.open), (rb"\xfd7zXZ\0", lzma.open))
_BLOCK = 2**20


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    if declared := re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", data):
        with contextlib.suppress(LookupError):
            # A declaration that can be read as ASCII is wrong about UTF-16.
            if "<".encode(name := declared[1].decode()) == b"<":
                return name
    return "utf-8"


def too_large(path: Path, max_bytes: int, when: str = "") -> UserError:
    return UserError(f"{path}: larger than the limit of {max_bytes // 2**20} MiB{when}")


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            if path.stat().st_size > max_bytes or len(data := file.read(max_bytes + 1)) > max_bytes:
                raise too_large(path, max_bytes)
    except OSError as error:
        raise UserError(f"{path}: cannot read it: {error.strerror}") from None
    return data


def read_unpacked(path: Path, max_bytes: int) -> bytes:
    """A file's bytes, unpacked if gzip, bzip2 or xz has compressed them."""
    data = _read_bytes(path, max_bytes)
    unpack = next((unpack for sign, unpack in _COMPRESSED if re.match(sign, data)), None)
    if unpack is None:
        return data
    try:
        with unpack(io.BytesIO(data)) as file:
            # Measured first, so that a small file cannot fill the memory before it is refused.
            while file.read(_BLOCK):
                if file.tell() > max_bytes:
                    raise too_large(path, max_bytes, " once unpacked")
            file.seek(0)
            return bytes(file.read())
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise UserError(f"{path}: cannot unpack it; the file is damaged or cut short") from None


def _tidied(text: str) -> str:
    """With one kind of line ending. No-break spaces, which pasting brings, become spaces."""
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def _decode(path: Path, data: bytes) -> str:
    encoding = _encoding(data)
    try:
        return _tidied(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}:{line}: this is not {encoding.upper()} text; save the file as UTF-8") from None


def decode_leniently(path: Path, data: bytes) -> tuple[str, tuple[str, ...]]:
    """The text, and a note if it had to be taken for Windows-1252, in which Excel saves CSV."""
    try:
        return _decode(path, data), ()
    except UserError:
        if _encoding(data) == "utf-8" and not data.startswith(codecs.BOM_UTF8):
            with contextlib.suppress(UnicodeDecodeError):
                return _tidied(data.decode("cp1252")), ("not UTF-8: read as Windows-1252",)
        raise


def read_text(path: Path, max_bytes: int) -> str:
    """Read UTF-8, UTF-16 or UTF-32 with any line ending."""
    return _decode(path, _read_bytes(path, max_bytes))
