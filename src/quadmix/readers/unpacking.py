"""The bytes of a file as a stream, with its compression undone."""

import io
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from quadmix.errors import DataError

# A small file must not fill the memory by unpacking. Real tables shrink by a factor of 3 to 30.
FREE_BYTES = 500_000_000
MOST_GROWTH = 200


class Content:
    """A stream whose first bytes can be looked at before it is read, even if it is a pipe."""

    def __init__(self, stream: Any, name: str, packed: "Content | None" = None) -> None:
        self._stream, self._name, self._packed = stream, name, packed
        self.head: bytes = stream.read(16)
        self.size = 0  # the bytes handed out

    def read(self, size: int) -> bytes:
        """The next `size` bytes; fewer only at the end."""
        data: bytes = self.head[self.size : self.size + size]
        data += self._stream.read(size - len(data))
        self.size += len(data)
        if self._packed is not None:
            check_growth(self.size, self._packed.size, self._name)
        return data

    def whole(self) -> IO[bytes]:
        """All of it, open for reading in any order. Only a pipe or a compressed file is held in memory."""
        file: IO[bytes] = self._stream
        if self._packed is not None or not file.seekable() or file.tell() != len(self.head):
            file = io.BytesIO()
            while data := self.read(1 << 22):
                file.write(data)
            self._stream, self._packed = file, None
        self.size = file.seek(0, io.SEEK_END)
        file.seek(0)
        return file


def check_growth(unpacked: int, packed: int, name: str) -> None:
    """Refuse a file that unpacks to far more than any real table does."""
    if unpacked > max(FREE_BYTES, MOST_GROWTH * packed):
        raise DataError(
            f"{name} unpacks to over {FREE_BYTES // 10**6} MB and over {MOST_GROWTH} times its size, which "
            "is the limit. If it is a real table, give it as a CSV file without compression."
        )


@contextmanager
def opened(path: str) -> Iterator[Content]:
    """A file, or standard input for "-", with gzip, bzip2, xz or zip compression undone."""
    with ExitStack() as stack:
        raw = Content(sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb")), path)
        packed: Any = raw
        if raw.head.startswith(b"\x1f\x8b"):
            import gzip

            yield Content(stack.enter_context(gzip.GzipFile(fileobj=packed, mode="rb")), path, raw)
        elif re.match(rb"BZh[1-9]1AY&SY", raw.head):
            import bz2

            yield Content(stack.enter_context(bz2.BZ2File(packed)), path, raw)
        elif raw.head.startswith(b"\xfd7zXZ"):
            import lzma

            yield Content(stack.enter_context(lzma.LZMAFile(packed)), path, raw)
        elif raw.head.startswith(b"PK\x03\x04"):
            yield _member(raw, path, stack)
        else:
            yield raw


def _member(raw: Content, name: str, stack: ExitStack) -> Content:
    """The one file in a zip archive. A workbook is an archive too, and stays whole."""
    file = raw.whole()
    archive = stack.enter_context(zipfile.ZipFile(file))
    check_growth(sum(member.file_size for member in archive.infolist()), raw.size, name)
    members = [m for m in archive.namelist() if not m.endswith("/") and not m.startswith("__MACOSX/")]
    if "xl/workbook.xml" in members:
        file.seek(0)
        return Content(file, name)
    if len(members) != 1:
        raise DataError(
            f"{name} is a zip archive of {len(members)} files, not a table. Unpack it, or save the table "
            "as CSV or .xlsx."
        )
    return Content(stack.enter_context(archive.open(members[0])), name, raw)
