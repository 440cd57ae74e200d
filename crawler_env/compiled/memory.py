"""Whether a job fits in the memory that this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from crawler_env.errors import InputError

_NO_CHECK_BELOW = 2**26


def require_memory(needed: float, job: str, cure: str) -> None:
    """Refuse a job that needs too many bytes. `job` is a plural, such as "1,000 crawlers"."""
    if needed <= _NO_CHECK_BELOW:
        return
    limit = min(_installed(), _address_space_left())
    if needed > limit:
        raise InputError(
            f"{job} need {needed / 2**30:,.1f} GiB of memory, and this process can have "
            f"{limit / 2**30:,.1f}; {cure}"
        )


@cache
def _installed(root: Path = Path("/")) -> float:
    """The machine's bytes of memory, or a container's limit."""

    def limits() -> Iterator[int]:
        with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        for folder in _memory_control_groups(root):
            for name in ("memory.max", "memory.limit_in_bytes"):
                with suppress(OSError, ValueError):  # With no limit, it reads "max".
                    yield int((folder / name).read_text())

    return min(limits(), default=math.inf)


def _memory_control_groups(root: Path) -> Iterator[Path]:
    """The folders of this process's groups and of their parents, whose limits hold too."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(group.lstrip("/"))
                for folder in (own, *own.parents):
                    yield root / "sys/fs/cgroup" / controllers / folder


def _address_space_left() -> float:
    """The bytes left under `ulimit -v`, which clusters often set."""
    with suppress(ImportError, OSError):
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            return max(limit - pages * resource.getpagesize(), 0)
    return math.inf
