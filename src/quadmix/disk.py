"""Files on disk: reading that fails with a clear message, and writing that leaves a whole file or none."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from quadmix.errors import DataError, QuadmixError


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
