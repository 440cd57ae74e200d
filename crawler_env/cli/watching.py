"""`--gui` and `--video`, for `crawler run` and `crawler play`."""

import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from crawler_env.cli.outputs import Outputs
from crawler_env.cli.terminal import say
from crawler_env.errors import InputError

if TYPE_CHECKING:
    from crawler_env.runs.run import Run
    from crawler_env.scene.snapshot import Snapshot
    from crawler_env.view.replay import Reel
    from crawler_env.view.video import Film

Gui = Annotated[bool, typer.Option("--gui", help="Watch and steer it in PyBullet's window.")]
Video = Annotated[
    Path | None, typer.Option(help="Save a web page (.html) or a video (.gif, .mp4).")
]
Size = Annotated[str, typer.Option(metavar="WIDTHxHEIGHT", help="The video's size in pixels.")]
Speed = Annotated[float, typer.Option(help="Time units a second, in the window and the video.")]


def checked_speed(speed: float) -> float:
    if not 0.01 <= speed <= 1000:
        raise InputError(f"--speed is {speed}; use a number from 0.01 to 1000")
    return speed


def pixels_in(size: str) -> tuple[int, int]:
    sides = re.fullmatch(r"\s*(\d{1,9})\s*[xX×]\s*(\d{1,9})\s*", size)
    if sides is None:
        raise InputError(f"--size is {size!r}; give a width and a height, such as 640x480")
    return int(sides[1]), int(sides[2])


class RunDisplay:
    """The window and the video of a run. Bad options are refused before the run starts."""

    def __init__(
        self, outputs: Outputs, gui: bool, video: Path | None, size: str, speed: float
    ) -> None:
        self.gui = gui
        self._video = video
        self._speed = checked_speed(speed)
        self._outputs = outputs
        self._size = pixels_in(size)
        self.slider_values: Callable[[], dict[str, float]] = dict
        if video is not None:
            from crawler_env.view.video import checked_video_path

            self._video = outputs.claim(checked_video_path(video, *self._size))

    @property
    def wanted(self) -> bool:
        return self.gui or self._video is not None

    @contextmanager
    def watching(
        self, run: "Run", snapshot: Callable[[], "Snapshot"], gait: bool
    ) -> Iterator[None]:
        """Show the steps taken inside the block. Closing the window ends the block quietly."""
        with ExitStack() as stack:
            live = None
            if self.gui:
                from crawler_env.scene.live import HINT, Live, WindowClosed

                live = Live(run, snapshot, self._speed, gait)
                stack.callback(live.close)
                self.slider_values = lambda: live.changes
                say(f"In the window, {HINT}   ctrl + drag: orbit")
            if self._video is not None:
                film = stack.enter_context(self._filming(self._video, run))
                steps = itertools.count()
                run.watchers.append(lambda _: film.shoot(next(steps) * run.engine.dt, snapshot))
            if live is not None:
                run.watchers.append(live)
                stack.enter_context(suppress(WindowClosed))
            yield

    @contextmanager
    def _filming(self, path: Path, run: "Run") -> Iterator["Film | Reel"]:
        from crawler_env.view.video import filming

        stack = ExitStack()
        film = stack.enter_context(filming(path, run.model, self._size, self._speed))
        try:
            yield film
        finally:
            if film.frames or film.failure:
                self._outputs.write(path, lambda _: stack.close(), f" ({film.frames:,} frames)")
            else:
                stack.__exit__(KeyboardInterrupt, KeyboardInterrupt(), None)  # Leaves no file.
