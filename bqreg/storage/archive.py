"""The container of a saved result: an uncompressed ZIP file of `result.json` and `arrays/N.npy`.

The ZIP comment, which ends the file, is "sha256:" and the digest of every byte before the digest.
"""

import contextlib
import hashlib
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import IO, Any

import numpy as np

from bqreg.errors import StorageError
from bqreg.storage.migrations import MIGRATIONS

FORMAT = 3

_MANIFEST = "result.json"
_DIGEST_SIZE = 64
_BLOCK = 2**20


def write(path: str | os.PathLike[str], tree: Any, arrays: Sequence[np.ndarray]) -> None:
    """Write to a temporary file beside `path`, and move it into place once it is on disk."""
    target = Path(os.path.realpath(_checked(path)))
    temporary = target.parent / f".bqreg-{secrets.token_hex(8)}.tmp"
    manifest = {"format": FORMAT, "bqreg": _release(), "arrays": len(arrays), "result": tree}
    try:
        if target.exists() and not target.is_file():
            raise StorageError(f"Cannot write {os.fspath(path)!r}: it is a folder or a device, not a file.")
        with open(temporary, "x+b") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            with zipfile.ZipFile(file, "w") as members:
                members.comment = b"sha256:" + bytes(_DIGEST_SIZE)
                members.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, allow_nan=False))
                for position, array in enumerate(arrays):
                    with members.open(zipfile.ZipInfo(_member(position)), "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.write(_digest(file))
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise StorageError(f"Cannot write {os.fspath(path)!r}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def read(path: str | os.PathLike[str]) -> tuple[Any, list[np.ndarray], int]:
    """Return the tree of an intact file in today's format, its arrays, and its size in bytes."""
    name = repr(os.fspath(path) if isinstance(path, os.PathLike) else path)
    try:
        file = open(_checked(path), "rb")  # noqa: SIM115
    except OSError as error:
        raise StorageError(f"Cannot read {name}: {error.strerror or error}.") from error
    damaged = f"{name} is damaged: it was cut short or altered after it was saved."
    try:
        with file:
            opening = file.read(30 + len(_MANIFEST))
            if not (opening.startswith(b"PK\x03\x04") and opening.endswith(_MANIFEST.encode())):
                raise StorageError(f"{name} is not a saved bqreg result, or its start is damaged.")
            with zipfile.ZipFile(file) as members:
                size = os.fstat(file.fileno()).st_size
                if not _fits_within(members, size):
                    raise StorageError(damaged)
                manifest = json.loads(members.read(_MANIFEST))
                if manifest["format"] > FORMAT:
                    raise StorageError(
                        f"{name} was saved in format {manifest['format']} by a newer version of bqreg "
                        f"({manifest.get('bqreg')}); this one reads format {FORMAT}. Upgrade bqreg."
                    )
                if _digest(file) != file.read():
                    raise StorageError(damaged)
                tree = manifest["result"]
                for earlier in range(manifest["format"], FORMAT):
                    tree = MIGRATIONS[earlier](tree)
                return tree, [_array(members, i, size) for i in range(manifest["arrays"])], size
    except StorageError:
        raise
    except MemoryError:
        raise StorageError(f"{name} does not fit in memory.") from None
    except Exception as error:  # zipfile, json and NumPy raise many kinds for bytes that they cannot read.
        raise StorageError(damaged) from error


def _checked(path: Any) -> str:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise StorageError(f"path must be the name of a file, not {path!r}.")
    return os.path.expanduser(os.fsdecode(path))


def _fits_within(members: zipfile.ZipFile, size: int) -> bool:
    """Members that are neither compressed nor overlapping take no more memory than the file's size."""
    listed = members.infolist()
    is_stored = all(m.compress_type == zipfile.ZIP_STORED and m.compress_size == m.file_size for m in listed)
    return is_stored and sum(member.file_size for member in listed) <= size


def _member(position: int) -> str:
    return f"arrays/{position}.npy"


def _array(members: zipfile.ZipFile, position: int, file_size: int) -> np.ndarray:
    """Read an array of numbers, unless its header claims more than its member, or the file, could hold."""
    with members.open(_member(position)) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        left = members.getinfo(_member(position)).file_size - member.tell()
        if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != left:
            raise ValueError("the header does not describe the data")
        if math.prod(max(length, 1) for length in shape) > file_size:
            raise ValueError("an empty array has a vast shape")
        member.seek(0)
        array = np.lib.format.read_array(member, allow_pickle=False)
        return array.astype(dtype.newbyteorder("="), copy=False)


def _digest(file: IO[bytes]) -> bytes:
    """Hash the file up to the place of its digest, and leave it positioned there."""
    remaining = file.seek(0, os.SEEK_END) - _DIGEST_SIZE
    file.seek(0)
    digest = hashlib.sha256()
    while remaining > 0 and (block := file.read(min(_BLOCK, remaining))):
        digest.update(block)
        remaining -= len(block)
    return digest.hexdigest().encode()


def _release() -> str | None:
    try:
        return metadata.version("bqreg")
    except metadata.PackageNotFoundError:
        return None
