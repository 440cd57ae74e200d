"""NPZ archives of plain arrays with a JSON header, which names their kind and their format.

Compiled code is cached by all the source that it imports, which includes `files`. So this is a
module of its own: a new migration costs no compilation.
"""

import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crawler_env import files
from crawler_env.errors import InputError
from crawler_env.files import PathLike
from crawler_env.migrations import FORMATS, migrated


def save_archive(
    path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write plain arrays and a JSON header as NPZ, which loads without pickle."""
    text = json.dumps({"kind": kind, "format": FORMATS[kind], **header})
    with files.atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.array(text), **arrays)


def load_archive(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """The header and the arrays of a file from `save_archive`, in the newest format."""
    described = f"a crawler-env {kind}"
    arrays = read_arrays(path, described, files.MAX_ARCHIVE_BYTES)
    with _damage_named(path, described):
        header = dict(json.loads(str(arrays.pop("header"))))
    if header.get("kind") != kind:
        raise InputError(f"{path} holds a {header.get('kind')}; give a {kind} file")
    with _damage_named(path, described):
        header = migrated(kind, header | {"arrays": arrays}, path)
    arrays = header.pop("arrays")
    return header, arrays


def _stored_array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> NDArray[Any]:
    npy = np.lib.format
    with archive.open(entry) as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
        # NumPy would allocate whatever the header claims, and reading to the end checks the CRC.
        if math.prod(shape) * dtype.itemsize != entry.file_size - file.tell():
            raise ValueError(f"{entry.filename} is not as long as it says")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def archive_kind(path: Path) -> object:
    """What one of our archives holds, or None for any other file."""
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        return json.loads(str(_stored_array(archive, archive.getinfo("header.npy"))))["kind"]
    return None


def read_arrays(path: PathLike, kind: str, max_bytes: int) -> dict[str, NDArray[Any]]:
    """The arrays of any NPZ file that needs no pickle."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115 - Only this call's errors are the path's.
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}); check the path") from None
    with _damage_named(path, kind), file, zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        if sum(entry.file_size for entry in entries) > max_bytes:
            raise ValueError(f"it unpacks to more than {max_bytes / 2**30:.2g} GiB")
        return {
            entry.filename.removesuffix(".npy"): _stored_array(archive, entry)
            for entry in entries
            if entry.filename.endswith(".npy")
        }


@contextmanager
def _damage_named(path: PathLike, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} does not fit in the memory that is free") from None
    except Exception as error:  # The parsers of zip and of NumPy's header raise a dozen kinds.
        raise InputError(f"{path} is damaged, or is not {kind} ({error})") from None
