"""Whether there may be a screen."""

import os
import sys


def display_named() -> bool:
    """A quick guess. Only opening a window shows whether the display works."""
    return sys.platform in ("win32", "darwin") or bool(os.environ.get("DISPLAY"))
