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
    """Not beside the sources: pip leaves such files behind, where they hide a later install."""
    users_choice: str = numba.config.CACHE_DIR
    return users_choice or platformdirs.user_cache_dir("crawler-env", appauthor=False)


@cache
def _imports_of(source: Path) -> list[Path]:
    found = []
    for module, names in _IMPORT.findall(source.read_text("utf-8")):
        path = _ROOT.joinpath(*module.split("."))
        found += [path, *(path / name for name in re.findall(r"\w+", names))]
    return [path for each in found if (path := each.with_suffix(".py")).is_file()]


def sources_of(source: Path) -> list[Path]:
    """This file, and all of the package's that it imports, directly or not."""
    found = [source]
    for each in found:
        found += [path for path in dict.fromkeys(_imports_of(each)) if path not in found]
    return found


@cache
def digest_of(source: Path) -> str:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources_of(source)))).hexdigest()[:12]


def _sealed(payload: bytes) -> bytes:
    """With a checksum, since damaged machine code would crash the process."""
    return hashlib.sha256(payload).digest() + payload


def _unsealed(sealed: bytes) -> bytes:
    if _sealed(sealed[_CHECKSUM_BYTES:]) != sealed:
        raise ValueError("the cached code is damaged")
    return sealed[_CHECKSUM_BYTES:]


def stored(name: str, make: Callable[[], bytes]) -> bytes:
    """The cache's file of this name, or else what `make` gives, which is then kept."""
    path = Path(cache_folder(), "programs", name)
    with suppress(OSError, ValueError):
        return _unsealed(path.read_bytes())
    made = make()
    try:
        files.writable_folder(path.parent)
        with files.atomic(path) as scratch:
            scratch.write_bytes(_sealed(made))
    except CrawlerError:
        _regret(cache_folder())
    return made


@cache
def _announce() -> None:
    _log.warning("Compiling for this machine. Later runs will start sooner.")


@cache
def _regret(folder: str) -> None:
    _log.warning(
        "The cache %s cannot be written, so the next run will compile again. Make room there, or "
        "set NUMBA_CACHE_DIR to another folder.",
        folder,
    )


class _Sealed(caching.CompileResultCacheImpl):  # type: ignore[misc]
    def reduce(self, compiled: Any) -> bytes:
        return _sealed(serialize.dumps(super().reduce(compiled)))

    def rebuild(self, context: Any, sealed: bytes) -> Any:
        return super().rebuild(context, pickle.loads(_unsealed(sealed)))


class NoCache(caching.NullCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> None:
        _announce()
        _regret(cache_folder())


class ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Sealed

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = None
        try:
            found = super().load_overload(signature, context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with suppress(OSError):
                self.flush()
        if found is None:
            _announce()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # It reads the index again, which may still be damaged.
            _regret(cache_folder())
