"""Bytes in and out: bounded reading, unpacking, and writing that leaves a whole file or none."""

import io
import os
import re
import secrets
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from quadmix.errors import DataError, QuadmixError

MAX_BYTES = 500_000_000


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn a failure to read `what` into a DataError. On a damaged file, parsers raise nearly anything."""
    try:
        yield
    except (QuadmixError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename is not None:
            raise DataError(f"Cannot read {what}: {error.strerror}.") from error
        raise DataError(f"Cannot read {what}: it is damaged or cut short ({error}).") from error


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


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now what `replacing` would raise later."""
    if not _is_stream(path):
        with _draft(path):
            pass


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it is complete."""
    if _is_stream(path):
        with open(path, "wb") as stream:
            yield stream
        return
    with _draft(path) as (file, target):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        os.replace(file.name, target)


def _is_stream(path: str | os.PathLike[str]) -> bool:
    """A pipe or a device, such as /dev/null, which must be written to and never replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


@contextmanager
def _draft(path: str | os.PathLike[str]) -> Iterator[tuple[IO[bytes], Path]]:
    target = Path(os.path.realpath(path))
    if os.path.isdir(target) or os.fspath(path).endswith(("/", os.sep)):
        raise QuadmixError(f"Cannot write {path}: it names a folder. Add the name of a file.")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise QuadmixError(f"Cannot write {path}: the file is read-only.")
    draft = target.with_name(f".quadmix-{secrets.token_hex(6)}.part")
    try:
        with open(draft, "xb") as file:
            try:
                if target.exists():
                    draft.chmod(target.stat().st_mode & 0o777)
                yield file, target
            finally:
                with suppress(OSError):  # Windows cannot remove an open file
                    file.close()
                draft.unlink(missing_ok=True)
    except FileNotFoundError as error:
        raise QuadmixError(f"Cannot write {path}: the folder {target.parent} does not exist.") from error
    except OSError as error:
        raise QuadmixError(f"Cannot write {path}: {error.strerror or error}.") from error
