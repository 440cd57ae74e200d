"""How this project compiles with numba: the loops around programs, and all scalar code."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from crawler_env.compiled.cache import ForgivingCache, NoCache, cache_folder, digest_of
from crawler_env.errors import InputError
from crawler_env.locks import process_lock

Function = TypeVar("Function", bound=Callable[..., Any])

if numba.config.DISABLE_JIT:
    raise InputError("NUMBA_DISABLE_JIT is set, but the kernels run only compiled; unset it")

# No fast-math: every operation rounds as written, so results never depend on how calls are split.
# No reference counts: threads would fight over them in the hot loops. So kernels cannot allocate.
_OPTIONS = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True, "_nrt": False}

_config_lock = process_lock()


def inline(function: Function) -> Function:
    """A helper that melts into its compiled callers. It stays a plain function for Python."""
    # Unlike `njit`, this does not compile it anew for each constant that it is called with.
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def routine(function: Function) -> Function:
    """A large helper, compiled once for all its compiled callers."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def kernel(function: Function, *, nogil: bool = True) -> Function:
    """An entry point from Python: cached on disk, and run without the interpreter lock."""
    options = _OPTIONS | {"nogil": nogil}
    # numba's cache watches only the kernel's own file, so its name must follow what that imports.
    function.__qualname__ += f"_{digest_of(Path(function.__code__.co_filename))}"
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = _cache_for(function)  # noqa: SLF001 - numba has no option for this.
    return cast(Function, dispatcher)


def _cache_for(function: Callable[..., Any]) -> Any:
    """A cache in our folder. numba reads the folder from its settings, once for each kernel."""
    with _config_lock:
        users_choice = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = cache_folder()
        try:
            return ForgivingCache(function)
        except RuntimeError:  # No folder for the cache can be written.
            return NoCache()
        finally:
            numba.config.CACHE_DIR = users_choice


def brief_kernel(function: Function) -> Function:
    """A kernel that ends too soon to be worth releasing the interpreter lock."""
    return kernel(function, nogil=False)


def bound(function: Any, first: tuple[Any, ...], *examples: Any) -> Callable[..., Any]:
    """A kernel with its first arguments fixed, which skips numba's type checks at each call.

    The later arguments must have the types of `examples`.
    """
    signature = tuple(map(numba.typeof, (*first, *examples)))
    return partial(function.compile(signature), *first)
