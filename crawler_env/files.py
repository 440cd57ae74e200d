"""Reading and writing users' files: early checks, atomic writes and text."""

import math
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import charset_normalizer

from crawler_env.errors import InputError, WriteError

PathLike = str | os.PathLike[str]
MAX_ARCHIVE_BYTES = 8 * 2**30
FIGURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_LOCK_NAME = ".lock"
# Latin-1 takes any bytes. Keys and numbers are ASCII in every code page, so they survive it.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def expanded(path: PathLike) -> Path:
    """The path with a home folder in place of a leading ~, if that user exists."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"the path is {path!r}; give a file's name")
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path's own raises for a stranger.


def writable(path: PathLike, suffixes: Sequence[str] = ()) -> Path:
    """Check, before any long work, that `path` can be written."""
    target = expanded(path)
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(f"{target}: end the name with {' or '.join(suffixes)}")
    try:
        if target.is_dir():
            raise InputError(f"{target} is a folder; give a file name")
        if target.exists() and not target.is_file():
            raise InputError(f"{target} is not an ordinary file; give another name")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{target} is read-only; allow writing to it, or give another name")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(
            f"{target}: cannot write in the folder {target.parent} ({error.strerror}); "
            "create it, or choose another"
        ) from None
    return target


def writable_folder(path: PathLike) -> Path:
    folder = expanded(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write in this folder ({error.strerror}); choose another"
        ) from None
    return folder


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other commands out of it. The lock dies with its process."""
    import filelock  # It loads asyncio, for which a command's help should not wait.

    lock_file = writable_folder(folder) / _LOCK_NAME
    lock = filelock.FileLock(lock_file, blocking=False, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"another command is writing in {folder}; wait for it, or choose another folder"
        ) from None
    except (OSError, NotImplementedError):
        pass  # Some network drives have no locks. The work goes on without one.
    try:
        yield
    finally:
        with suppress(OSError):  # Windows keeps a file that is open.
            lock_file.unlink()
        lock.release()


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` only if the block ends well."""
    target = writable(path).resolve()
    scratch = target.with_name(f".partial-{uuid.uuid4().hex[:12]}{target.suffix.lower()}")
    replacing = target.exists()
    try:
        scratch.touch(0o600 if replacing else 0o666)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if replacing:
            with suppress(OSError, AttributeError):  # Not every system or user may.
                shutil.copymode(target, scratch)
                os.chown(scratch, target.stat().st_uid, target.stat().st_gid)
        scratch.replace(target)
    except WriteError:
        raise
    except OSError as error:
        kept = ", and the earlier file is as it was" if replacing else ""
        failure = WriteError(
            f"{path} could not be written ({error.strerror or error}){kept}; make room, or choose "
            "another place"
        )
        failure.errno = error.errno
        raise failure from None
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def exists(path: PathLike) -> bool:
    return os.path.isfile(path)  # noqa: PTH113 - Path.is_file raises on too long a name.


def read_text(path: Path, max_bytes: int) -> str:
    return decoded(read_bytes(path, max_bytes))


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            raw = b"" if size > max_bytes else file.read(size)
            while not size and len(raw) <= max_bytes and (more := file.read(2**24)):  # A pipe
                raw += more
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}); check the path") from None
    if max(size, len(raw)) > max_bytes:
        raise InputError(
            f"{path} is over the limit of {max_bytes // 2**20} MiB; is it the right file?"
        )
    return raw


def decoded(raw: bytes) -> str:
    """The text, whichever way an editor encoded it, with plain line ends."""
    # Tables of numbers look like no language, so no reading is rejected for being unlikely.
    text = charset_normalizer.from_bytes(
        raw, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    ).best()
    return str(text).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
