"""From a path to text: archives and encodings."""

import codecs
import gzip
import io
import zipfile
import zlib
from pathlib import Path

from ..schemas import InputError
from ..schemas._errors import did_you_mean, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_file(path: Path, name: str, advice: str) -> bytes:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        beside = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(
            f"{name}: there is no such file in {path.parent.absolute()}.{did_you_mean(path.name, beside)}\n{advice}"
        ) from None
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}.\n{advice}") from None


def unpack(content: bytes, name: str, member: str | None) -> bytes:
    """The file inside a gzip or zip archive, known by its first bytes. Anything else is returned as it is."""
    try:
        if content.startswith(b"\x1f\x8b"):
            return gzip.decompress(content)
        if content.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                return archive.read(_choose_member(archive.namelist(), name, member))
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{name}: the archive cannot be unpacked: {error}.\nFetch it again, or unpack it.") from None
    if member is not None:
        raise InputError(f'{name}: is not a zip archive, so it has no member "{member}".\nRemove the key member.')
    return content


def _choose_member(entries: list[str], name: str, member: str | None) -> str:
    if "[Content_Types].xml" in entries or "mimetype" in entries:
        raise InputError(f"{name}: is a spreadsheet, not a text table.\nSave the sheet as CSV.")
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
        candidates = ["utf-8", "cp1252", "latin-1"]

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
            raise InputError(f"{name}: is not a text table.\nSave it as CSV, or state its encoding.")
        return text.lstrip("\ufeff").rstrip("\x1a"), candidate.removesuffix("-sig")
    raise InputError(
        f'{name}, row {row}: is not valid {candidates[0]}.\nSet encoding to the file\'s own, such as "cp1252".'
    )
