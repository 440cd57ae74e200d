"""Checks that come before any drawing, and need no graphics library."""

import os
import sys

from crawler_env import checks


def frame_size(width: int, height: int) -> tuple[int, int]:
    return checks.whole("width", width, 16, 4096), checks.whole("height", height, 16, 4096)


def display_named() -> bool:
    """A quick guess. Only opening a window shows whether the display works."""
    return sys.platform in ("win32", "darwin") or bool(os.environ.get("DISPLAY"))
