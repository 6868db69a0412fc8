"""From a path to text: archives and encodings."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

from ...schemas import InputError
from ...schemas._errors import quoted
from ...schemas._notices import warn
from . import _limits

_GARBLED = re.compile(r"[¢-©¬-¹¼-¾×÷][¡-ÿ]|[À-ÿ][¡-©¬-¹¼-¿×÷]|[À-ÿ]{5}")
"""What the two-byte letters of another code page become."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_file(path: Path, name: str, advice: str) -> bytes:
    try:
        _limits.check_size(path.stat().st_size, _limits.BYTES, name)
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{name}: there is no such file.\n{advice}") from None
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}.\n{advice}") from None


def is_workbook(content: bytes) -> bool:
    if content.startswith(b"PK\x03\x04"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(content)) as archive:
            return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))
    return False


def unpack(content: bytes, name: str, member: str | None) -> tuple[bytes, str | None]:
    """The file inside a gzip or zip archive, known by its first bytes, and ``member`` unless that chose it."""
    most = _limits.most_unpacked(len(content))
    try:
        if content.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(content)) as file:
                chunks = []
                while chunk := file.read(2**24):
                    chunks.append(chunk)
                    _limits.check_size(sum(map(len, chunks)), most, name)
                return b"".join(chunks), member
        if content.startswith(b"PK\x03\x04") and not is_workbook(content):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                entry = archive.getinfo(_choose_member(archive.namelist(), name, member))
                _limits.check_size(entry.file_size, most, name)
                return archive.read(entry), None
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{name}: the archive cannot be unpacked: {error}.\nFetch it again, or unpack it.") from None
    return content, member


def as_utf8(content: bytes, name: str, encoding: str | None) -> tuple[bytes, str]:
    """:func:`decode`, without a copy of text that is ASCII already."""
    if encoding is None and content.isascii() and b"\0" not in content and not content.endswith(b"\x1a"):
        return content, "utf-8"
    text, found = decode(content, name, encoding)
    return text.encode(errors="replace"), found


def _choose_member(entries: list[str], name: str, member: str | None) -> str:
    files = [entry for entry in entries if not entry.endswith(("/", ".DS_Store")) and not entry.startswith("__MACOSX")]
    if member in files or (member is None and len(files) == 1):
        return member or files[0]
    lacks = f', and no "{member}"' if member else ""
    raise InputError(f'{name}: the archive holds {quoted(files) or "no file"}{lacks}.\nChoose one with member = "…".')


def decode(content: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """The text, and the encoding that it was read in.

    A byte-order mark decides first, because a spreadsheet that saves a file again may change its encoding
    without the study knowing. Then come the stated encoding, UTF-16, UTF-8, cp1252 and Latin-1.
    """
    head = content[:4000]
    if marked := next((codec for mark, codec in _MARKS if head.startswith(mark)), None):
        candidates = [marked]
    elif encoding is not None:
        candidates = [encoding]
    elif head.count(0) > len(head) // 4:
        candidates = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    else:
        # Accents in UTF-8 beside a byte that is not would all be garbled by a code page.
        is_mixed = re.search(rb"\xc3[\x80-\xbf][a-z]", content[:1_000_000]) is not None
        candidates = ["utf-8"] if is_mixed else ["utf-8", "cp1252", "latin-1"]

    for candidate in candidates:
        try:
            text = content.decode(candidate)
        except LookupError:
            raise InputError(
                f'{name}: "{candidate}" is not an encoding.\nUse a name such as "utf-8" or "cp1252".'
            ) from None
        except UnicodeDecodeError as error:
            row = content.count(b"\n", 0, error.start) + 1
            continue
        if "\0" in text:
            row = text.count("\n", 0, text.index("\0")) + 1
            raise InputError(f"{name}, row {row}: is not a text table.\nSave it as CSV, or state its encoding.")
        if candidate in candidates[1:] and (garbled := _GARBLED.search(text)):
            warn(
                f'{name}: was read as {candidate}, but "{garbled[0]}" looks garbled. Set encoding to its own, such as '
                '"cp949".'
            )
        return text.lstrip("\ufeff").rstrip("\x1a"), candidate.removesuffix("-sig")
    raise InputError(
        f'{name}, row {row}: is not valid {candidates[0]}.\nSet encoding to the file\'s own, such as "cp1252".'
    )
