"""The bytes of a file, with its compression undone."""

import io
import re
import sys
import zipfile
from typing import Any

from quadmix.disk import reading
from quadmix.errors import DataError

MAX_BYTES = 500_000_000


def read_bytes(path: str) -> bytes:
    """The content of a file, or of standard input for "-", with gzip, bzip2, xz or zip compression undone."""
    with reading(path):
        if path == "-":
            return _unpack(_bounded(sys.stdin.buffer, path), path)
        with open(path, "rb") as file:
            return _unpack(_bounded(file, path), path)


def check_size(size: int, name: str) -> None:
    """Refuse a table that is too large to hold."""
    if size > MAX_BYTES:
        raise DataError(
            f"{name} holds more than the limit of {MAX_BYTES // 10**6} MB, unpacked. Remove the columns that "
            "the model does not use, or load it in Python and call quadmix.fit."
        )


def _bounded(stream: Any, name: str) -> bytes:
    out = io.BytesIO()
    while block := stream.read(1 << 22):
        out.write(block)
        check_size(out.tell(), name)
    return out.getvalue()


def _unpack(data: bytes, name: str) -> bytes:
    if data.startswith(b"\x1f\x8b"):
        import gzip

        return _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)), name)
    if re.match(rb"BZh[1-9]1AY&SY", data):
        import bz2

        return _bounded(bz2.BZ2File(io.BytesIO(data)), name)
    if data.startswith(b"\xfd7zXZ"):
        import lzma

        return _bounded(lzma.LZMAFile(io.BytesIO(data)), name)
    if not data.startswith(b"PK\x03\x04"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), name)
        members = [m for m in archive.namelist() if not m.endswith("/") and not m.startswith("__MACOSX/")]
        if "xl/workbook.xml" in members:
            return data
        if len(members) != 1:
            raise DataError(
                f"{name} is a zip archive of {len(members)} files, not a table. Unpack it, or save the table "
                "as CSV or .xlsx."
            )
        with archive.open(members[0]) as member:
            return _bounded(member, name)
