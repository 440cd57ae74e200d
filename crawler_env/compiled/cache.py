"""The kernels' cache on disk. If it is damaged, full or unwritable, that costs a compilation."""

import hashlib
import logging
import pickle
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching, serialize

_log = logging.getLogger("crawler_env")


@cache
def _announce() -> None:
    _log.warning("Compiling for this machine, which takes up to a minute the first time.")


@cache
def _regret(folder: str) -> None:
    _log.warning(
        "The cache %s cannot be written, so the next run will compile again. Make room there, or "
        "set NUMBA_CACHE_DIR to another folder.",
        folder,
    )


class _Sealed(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """With a checksum, since damaged machine code would crash the process."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        payload = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(payload).digest(), payload

    def rebuild(self, context: Any, sealed: tuple[bytes, bytes]) -> Any:
        checksum, payload = sealed
        if hashlib.sha256(payload).digest() != checksum:
            raise ValueError("the cached kernel is damaged")
        return super().rebuild(context, pickle.loads(payload))


class NoCache(caching.NullCache):  # type: ignore[misc]
    def __init__(self, folder: str) -> None:
        self._folder = folder

    def load_overload(self, signature: Any, context: Any) -> None:
        _announce()
        _regret(self._folder)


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
            _regret(str(Path(self.cache_path).parent))
