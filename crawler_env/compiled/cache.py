"""Machine code on disk. If the cache is damaged, full or unwritable, that costs a compilation."""

import hashlib
import logging
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import caching, serialize

from crawler_env import files
from crawler_env.errors import CrawlerError

_log = logging.getLogger("crawler_env")
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *(?:from|import) (crawler_env[\w.]*)(?: import (\([^)]*|.*))?", re.M)
_CHECKSUM_BYTES = 32


def cache_folder() -> str:
    """The cache's folder. Beside the sources, pip would leave it behind to hide a later install."""
    users_choice: str = numba.config.CACHE_DIR
    return users_choice or platformdirs.user_cache_dir("crawler-env", appauthor=False)


@cache
def _imports_of(source: Path) -> list[Path]:
    found = []
    for module, names in _IMPORT.findall(source.read_text("utf-8")):
        path = _ROOT.joinpath(*module.split("."))
        found += [path, *(path / name for name in re.findall(r"\w+", names))]
    candidates = [each.with_suffix(".py") for each in found]
    return [path for path in candidates if path.is_file()]


def sources_of(source: Path) -> list[Path]:
    """This file, and all of the package's that it imports, directly or not."""
    found = [source]
    for each in found:
        found += [path for path in dict.fromkeys(_imports_of(each)) if path not in found]
    return found


@cache
def digest_of(source: Path) -> str:
    """A hash that changes with this file and with all that it imports."""
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources_of(source)))).hexdigest()[:12]


def _with_checksum(payload: bytes) -> bytes:
    """The payload behind its checksum, since damaged machine code would crash the process."""
    return hashlib.sha256(payload).digest() + payload


def _verified(entry: bytes) -> bytes:
    if _with_checksum(entry[_CHECKSUM_BYTES:]) != entry:
        raise ValueError("the cached code is damaged")
    return entry[_CHECKSUM_BYTES:]


def stored(name: str, make: Callable[[], bytes]) -> bytes:
    """The cache's file of this name, or else what `make` gives, which is then kept."""
    path = Path(cache_folder(), "programs", name)
    with suppress(OSError, ValueError):
        return _verified(path.read_bytes())
    made = make()
    try:
        files.writable_folder(path.parent)
        with files.atomic(path) as scratch:
            scratch.write_bytes(_with_checksum(made))
    except CrawlerError:
        _warn_cache_unwritable(cache_folder())
    return made


@cache
def _announce_compiling() -> None:
    """Say once why the program pauses."""
    _log.warning("Compiling for this machine. Later runs will start sooner.")


@cache
def _warn_cache_unwritable(folder: str) -> None:
    _log.warning(
        "The cache %s cannot be written, so the next run will compile again. Make room there, or "
        "set NUMBA_CACHE_DIR to another folder.",
        folder,
    )


class _Checksummed(caching.CompileResultCacheImpl):  # type: ignore[misc]
    def reduce(self, compiled: Any) -> bytes:
        return _with_checksum(serialize.dumps(super().reduce(compiled)))

    def rebuild(self, context: Any, entry: bytes) -> Any:
        return super().rebuild(context, pickle.loads(_verified(entry)))


class NoCache(caching.NullCache):  # type: ignore[misc]
    """Stands in for numba's cache where no folder can be written."""

    def load_overload(self, signature: Any, context: Any) -> None:
        _announce_compiling()
        _warn_cache_unwritable(cache_folder())


class ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    """numba's cache, in which a damaged entry counts as a missing one."""

    _impl_class = _Checksummed

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = None
        try:
            found = super().load_overload(signature, context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with suppress(OSError):
                self.flush()
        if found is None:
            _announce_compiling()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # It reads the index again, which may still be damaged.
            _warn_cache_unwritable(cache_folder())
