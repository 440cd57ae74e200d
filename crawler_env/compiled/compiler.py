"""How this project compiles functions with numba."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

from crawler_env.compiled.cache import ForgivingCache, NoCache
from crawler_env.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

if numba.config.DISABLE_JIT:
    raise InputError("NUMBA_DISABLE_JIT is set, but the kernels run only compiled; unset it")

# No fast-math: every operation rounds as written, so results never depend on how calls are split.
# No reference counts: threads would fight over them in the hot loops. So kernels cannot allocate.
_OPTIONS = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True, "_nrt": False}

# Kernels call helpers in their own folder and in these.
_PACKAGE, _SHARED_FOLDERS = Path(__file__).parents[1], ("compiled", "physics", "engines")
# Not beside the sources: pip leaves such files behind, where they hide a later editable install.
_CACHE = platformdirs.user_cache_dir("crawler-env", appauthor=False)


@cache
def _digest(own_folder: Path) -> str:
    folders = (own_folder, *(_PACKAGE / name for name in _SHARED_FOLDERS))
    sources = [path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py"))]
    compiled = [
        source for source in sources if b"numba" in source or b"compiled.compiler" in source
    ]
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:8]


def inline(function: Function) -> Function:
    """A helper that melts into its compiled callers. Python cannot call it."""
    return cast(
        Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    )


def routine(function: Function) -> Function:
    """A large helper, compiled once for all its compiled callers. Python cannot call it."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def kernel(function: Function, *, nogil: bool = True) -> Function:
    """An entry point from Python: cached on disk, and run without the interpreter lock."""
    options = _OPTIONS | {"nogil": nogil}
    # numba's cache watches only the kernel's own file, so its name must follow the helpers too.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    users_choice = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = users_choice or _CACHE  # numba reads it here, once for each kernel.
    try:
        keeper: Any = ForgivingCache(function)
    except RuntimeError:  # No folder for the cache can be written.
        keeper = NoCache(numba.config.CACHE_DIR)
    finally:
        numba.config.CACHE_DIR = users_choice
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = keeper  # noqa: SLF001 - numba has no option for another cache.
    return cast(Function, dispatcher)


def brief_kernel(function: Function) -> Function:
    """A kernel that ends too soon to be worth releasing the interpreter lock."""
    return kernel(function, nogil=False)


def bound(function: Any, first: tuple[Any, ...], *examples: Any) -> Callable[..., Any]:
    """A kernel with its first arguments fixed, which skips numba's type checks at each call.

    The later arguments must have the types of `examples`.
    """
    return partial(function.compile(tuple(map(numba.typeof, (*first, *examples)))), *first)
