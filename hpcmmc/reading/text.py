"""Read a text file however an editor or a spreadsheet saved it."""

from __future__ import annotations

import codecs
import unicodedata
from pathlib import Path

from hpcmmc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel or Word document",
    b"\x89HDF": "an HDF5 file",
    b"\x1f\x8b": "compressed with gzip",
    b"{\\rtf": "rich text",
}


def read_text(path: Path, what: str, limit: int) -> str:
    """The file's text with "\\n" for line ends. `what` names it in errors; `limit` is in bytes."""
    try:
        with open(path, "rb") as file:
            data = b"" if (size := path.stat().st_size) > limit else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {what} {path}: {error.strerror}") from error
    if max(size, len(data)) > limit:
        raise InputError(f"{what} {path} is larger than the limit of {limit // 2**20} MiB")
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{what} {path} is {kind}; save it as plain text")
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{what} {path} is broken {error.encoding} at byte {error.start}; save it as UTF-8"
        ) from error
    if "\0" in text:
        raise InputError(f"{what} {path} holds binary data; save it as plain text in UTF-8")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # With no mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and punctuation, so a wrong guess can only misspell a name.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
