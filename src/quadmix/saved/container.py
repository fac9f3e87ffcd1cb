"""The file of a saved fit: a zip of `header.json`, `tree.json` and numbered `.npy` arrays."""

import hashlib
import json
import math
import os
import zipfile
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from quadmix.disk import reading, replacing
from quadmix.errors import DataError
from quadmix.saved.values import Document, Packer

_FORMAT = "quadmix fit"


class Contents(NamedTuple):
    version: int
    tree: Any  # as JSON gives it
    arrays: list[Any]


def write(document: Document, path: str | os.PathLike[str], version: int) -> None:
    """Write a document, whole or not at all. The same document gives the same bytes."""
    packer = Packer()
    tree = json.dumps(packer.pack(document), separators=(",", ":")).encode()
    digest = hashlib.sha256(tree)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("tree.json"), tree)
        for number, array in enumerate(packer.arrays):
            _add(digest, array)
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
        header = {"format": _FORMAT, "version": version, "sha256": digest.hexdigest()}
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))


def read(path: str | os.PathLike[str], newest: int) -> Contents:
    """Read a file of any version up to `newest`, or raise a DataError that says what is wrong."""
    foreign = f"{path} is not a saved quadmix fit. Give a file written by fit.save or quadmix fit --save."
    with reading(str(path)), open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise DataError(foreign)
        with zipfile.ZipFile(file) as archive:
            if "header.json" not in archive.namelist():
                raise DataError(foreign)
            # Nothing is written compressed, so a file cannot honestly unpack to much more than its size.
            size = sum(member.file_size for member in archive.infolist())
            if size > 20 * os.fstat(file.fileno()).st_size + 10**7:
                raise DataError(
                    f"{path} would unpack to {size:,} bytes, far more than a saved fit of its size."
                )
            header = json.loads(archive.read("header.json"))
            if not isinstance(header, dict) or header.get("format") != _FORMAT:
                raise DataError(foreign)
            version = header["version"]
            if type(version) is not int or version < 1:
                raise ValueError(f"there is no format version {version!r:.20}")
            if version > newest:
                raise DataError(
                    f"{path} was saved in format version {version}, newer than this quadmix reads "
                    f"(version {newest}). Upgrade quadmix."
                )

            text = archive.read("tree.json")
            arrays = [_array(archive, f"{number}.npy") for number in range(len(archive.namelist()) - 2)]
        digest = hashlib.sha256(text)
        for array in arrays:
            _add(digest, array)
        if digest.hexdigest() != header["sha256"]:
            raise ValueError("its parts do not match their checksum")
        return Contents(version, json.loads(text), arrays)


def _add(digest: Any, array: Any) -> None:
    digest.update(f"{array.dtype.str}{array.shape}".encode())
    digest.update(array.ravel().view(np.uint8))


def _array(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(name) as member:
        npy.read_magic(member)
        shape, _, dtype = npy.read_array_header_1_0(member)
        # NumPy takes the memory that the header claims before it reads any data.
        if (
            dtype.hasobject
            or math.prod(shape) * dtype.itemsize != archive.getinfo(name).file_size - member.tell()
        ):
            raise ValueError(f"{name} is not a plain array of the size it states")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)
