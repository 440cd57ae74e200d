"""PyBullet's window, kept in a process of its own.

PyBullet ends its process when the display cannot be opened, and on X11 also when the window is
closed. In a child process, that ends only the window, and drawing cannot affect a simulation.
"""

import os
import pickle
import subprocess
import sys
import time
import weakref
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.scene.display import display_named
from crawler_env.scene.snapshot import Snapshot

_USE_VIDEO = 'write a video instead, with --video run.gif or render_mode="rgb_array"'
_LONGEST_LAG = 0.5  # Seconds. A run that falls further behind does not rush to catch up.
_open_windows: weakref.WeakSet["Window"] = weakref.WeakSet()

READY = b"crawler-env: replies follow\n"  # Start-up hooks may print before it.
_START = """
import sys
home, *sys.path[:] = sys.argv[1:]
import importlib.machinery, importlib.util, runpy
spec = importlib.machinery.PathFinder.find_spec("crawler_env", [home])
sys.modules[spec.name] = package = importlib.util.module_from_spec(spec)
spec.loader.exec_module(package)
runpy.run_module("crawler_env.scene.window_process", run_name="__main__")
"""


class Slider(NamedTuple):
    low: float
    high: float
    start: float


class Events(NamedTuple):
    """The keys pressed since the last frame, the sliders, and the camera's yaw in degrees."""

    keys: list[str]
    sliders: dict[str, float]
    yaw: float


class Pace:
    """Ties simulated time to the wall clock."""

    def __init__(self) -> None:
        self._wall = time.monotonic()
        self._simulated = 0.0

    def wait_for(self, simulated: float, speed: float = 1.0) -> None:
        self._wall += max(simulated - self._simulated, 0.0) / speed
        self._simulated = simulated
        now = time.monotonic()
        self._wall = max(self._wall, now - _LONGEST_LAG)
        time.sleep(max(self._wall - now, 0.0))

    @property
    def lag(self) -> float:
        return max(time.monotonic() - self._wall, 0.0)


def _stop(process: subprocess.Popen[bytes], owner: int) -> None:
    if os.getpid() == owner:  # A forked child must leave its parent's window alone.
        process.kill()
        with suppress(OSError), process:
            pass


def _process_command() -> list[str]:
    """A Python with this very copy of the package, and this process's order of imports."""
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    own = {"", "."}
    with suppress(OSError):  # The working folder may have been deleted.
        own |= {str(Path.cwd()), str(Path(script).resolve().parent) if script else ""}
    folders = [entry for entry in sys.path if isinstance(entry, str)]
    # The user's own folders go last: a file there must not shadow a module.
    folders.sort(key=lambda folder: folder in own)
    flags = {"-P": True, "-E": sys.flags.ignore_environment, "-s": sys.flags.no_user_site}
    options = [flag for flag, wanted in flags.items() if wanted]
    return [sys.executable, *options, "-c", _START, str(Path(__file__).parents[2]), *folders]


class Window:
    """Shows snapshots of one crawler, and reports what the user does."""

    def __init__(
        self, model: Model, sliders: Mapping[str, Slider] | None = None, hint: str = ""
    ) -> None:
        if any(window.is_open for window in _open_windows):
            raise InputError(f"this process already has a window; close that one, or {_USE_VIDEO}")
        if not display_named():
            raise InputError(f"there is no display for a window; set DISPLAY, or {_USE_VIDEO}")
        self._process = subprocess.Popen(
            _process_command(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,  # Ctrl-C is for the run, which then closes the window.
        )
        self._closer = weakref.finalize(self, _stop, self._process, os.getpid())
        self._await_start()
        if self._ask((model, dict(sliders or {}), hint)) is None:
            raise InputError(
                f"cannot open an OpenGL window on the display {os.getenv('DISPLAY', '')!r}; "
                f"check DISPLAY and the graphics driver, or {_USE_VIDEO}"
            )
        _open_windows.add(self)
        self._pace = Pace()

    @property
    def is_open(self) -> bool:
        return self._closer.alive and self._process.poll() is None

    def show(self, snapshot: Snapshot) -> Events | None:
        """Draw a frame. None means that the window has been closed."""
        events: Events | None = self._ask(snapshot)
        return events

    def show_in_real_time(self, snapshot: Snapshot) -> None:
        if self.is_open:
            self._pace.wait_for(snapshot.time)
            self.show(snapshot)

    def close(self) -> None:
        self._closer()

    def _await_start(self) -> None:
        last_line = "no message"
        for line in self._process.stdout or ():
            if line.endswith(READY):
                return
            last_line = line.decode(errors="replace").strip() or last_line
        self.close()
        raise InputError(
            f"the window's process did not start ({last_line}); "
            f"repair the installation of {sys.executable}, or {_USE_VIDEO}"
        )

    def _ask(self, message: object) -> Any:
        inward = self._process.stdin
        outward = self._process.stdout
        if self.is_open and inward and outward:
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                pickle.dump(message, inward)
                inward.flush()
                return pickle.load(outward)
        self.close()
        return None
