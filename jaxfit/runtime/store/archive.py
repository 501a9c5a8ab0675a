"""One `.npz` file of named arrays and a JSON manifest. It holds no pickle, and is replaced atomically."""

import contextlib
import errno
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxfit.core.errors import InputError

_MANIFEST = "manifest.json"
# What reading a damaged file can raise.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, MemoryError, OSError)


class NewerFormat(InputError):
    """A file is sound, but a later release has written it."""


class Format(NamedTuple):
    """A kind of archive."""

    name: str  # as the manifest and the errors give it
    version: int  # the newest that this release knows


class Archive(NamedTuple):
    """The content of a file: a manifest that JSON can hold, and arrays by name."""

    manifest: dict[str, Any]
    arrays: Mapping[str, np.ndarray]


def write_archive(path: Path, form: Format, archive: Archive) -> None:
    """Write the file. If this raises, or the process is killed, the earlier file stays whole."""
    manifest = {"format": form.name, "version": form.version} | archive.manifest
    with replacing(path) as file, zipfile.ZipFile(file, "w") as zipped:
        zipped.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
        for name, array in archive.arrays.items():
            with zipped.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of `path` once it is whole and on the disk.

    A link is never written through, as it may have come with someone else's folder.
    """
    if path.is_symlink():
        raise OSError(errno.ELOOP, f"{path.name} is a link, and jaxfit writes through none")
    temporary = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read_archive(path: Path, form: Format) -> Archive:
    """Read a file of any version up to that of `form`. Every byte is checked against its checksum."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    try:
        with file, zipfile.ZipFile(file) as zipped:
            names = zipped.namelist()
            manifest = json.loads(zipped.read(_MANIFEST)) if _MANIFEST in names else None
            check_manifest(path, form, manifest)
            if zipped.testzip() is not None:
                raise zipfile.BadZipFile
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(zipped.open(name), allow_pickle=False)
                for name in names
                if name.endswith(".npy")
            }
    except InputError:
        raise
    except _DAMAGE:
        raise damaged(path, form) from None
    return Archive(manifest or {}, arrays)


def damaged(path: Path, form: Format) -> InputError:
    return InputError(f"{path} is cut off or damaged, or is no {form.name}; remove it, or name another file")


def check_manifest(path: Path, form: Format, manifest: Any) -> None:
    """Raise unless it is a manifest of this format, in a version that this release can read."""
    if not isinstance(manifest, dict) or manifest.get("format") != form.name:
        raise InputError(f"{path} is no {form.name}; name another file")
    version = manifest.get("version")
    if not isinstance(version, int) or version < 1:
        raise damaged(path, form)
    if version > form.version:
        raise NewerFormat(
            f"{path} has format version {version}, and this jaxfit reads up to {form.version}; upgrade jaxfit"
        )
