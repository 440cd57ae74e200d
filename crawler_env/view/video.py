"""GIF and MP4 files, written frame by frame."""

import importlib.util
import math
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np
from PIL import GifImagePlugin, Image

from crawler_env import checks, files
from crawler_env.errors import InputError, missing_extra
from crawler_env.model.model import Model
from crawler_env.runs.trajectory import Trajectory
from crawler_env.scene import look
from crawler_env.scene.display import frame_size
from crawler_env.scene.painter import Frame, Painter
from crawler_env.scene.snapshot import Snapshot, snapshot_in
from crawler_env.view.replay import Reel, page_of, save_replay

FPS = 20  # GIF counts time in hundredths of a second, so this must divide 100.
_UNSEEN = 255
AddFrame = Callable[[Frame], object]


def checked_video_path(path: files.PathLike, width: int, height: int) -> Path:
    target = files.writable(path, (".gif", ".mp4", ".html"))
    frame_size(width, height)
    if target.suffix.lower() == ".mp4":
        if importlib.util.find_spec("imageio_ffmpeg") is None:
            raise missing_extra("MP4, unlike GIF,", "video")
        if width % 2 or height % 2:
            raise InputError(f"the size {width}x{height} is odd; MP4 needs even numbers")
    return target


@contextmanager
def _gif_writer(path: Path) -> Iterator[AddFrame]:
    """imageio's GIF writer holds every frame until the end, so this feeds its encoder, Pillow."""
    # One palette for all frames: one for each would make the pale ground flicker.
    palette = np.rint(255 * look.palette()).astype(np.int32)
    nearest = np.full(2**24, _UNSEEN, np.uint8)
    with path.open("wb") as file:

        def add(frame: Frame) -> None:
            codes = (
                np.asarray(Image.fromarray(frame).convert("RGBA")).view("<u4")[..., 0] & 0xFFFFFF
            )
            new = np.unique(codes[nearest[codes] == _UNSEEN])
            colours = new.view(np.uint8).reshape(-1, 4)[:, :3].astype(np.int32)
            nearest[new] = ((palette**2).sum(axis=1) - 2 * colours @ palette.T).argmin(axis=1)
            image = Image.fromarray(nearest[codes])
            image.putpalette(palette.astype(np.uint8).tobytes())
            if file.tell() == 0:
                file.writelines(
                    GifImagePlugin.getheader(image, info={"loop": 0, "optimize": False})[0]
                )
            file.writelines(GifImagePlugin.getdata(image, duration=1000 // FPS))

        yield add
        file.write(b";")


@contextmanager
def _mp4_writer(path: Path, width: int, height: int) -> Iterator[AddFrame]:
    """imageio's writer ignores how its encoder ends, so this runs that encoder itself."""
    from imageio_ffmpeg import get_ffmpeg_exe

    command = [get_ffmpeg_exe(), "-y", "-v", "error", "-f", "rawvideo", "-pix_fmt", "rgb24"]
    command += ["-s", f"{width}x{height}", "-r", str(FPS), "-i", "-"]
    command += ["-vcodec", "libx264", "-pix_fmt", "yuv420p", "-crf", "15", f"file:{path}"]
    with tempfile.TemporaryFile() as complaints:
        # In its own session, so that Ctrl-C leaves it to finish the file.
        encoder = subprocess.Popen(
            command, stdin=subprocess.PIPE, stderr=complaints, start_new_session=True
        )
        assert encoder.stdin is not None
        feed = encoder.stdin.write
        try:
            with suppress(BrokenPipeError):  # Its exit code tells why.
                yield lambda frame: feed(frame.tobytes())
        finally:
            encoder.communicate()
        complaints.seek(0)
        if (said := complaints.read(300).decode(errors="replace").strip()) or encoder.returncode:
            raise OSError(
                f"ffmpeg ended with {encoder.returncode}: {said.partition(chr(10))[0] or 'killed'}"
            )


class Film:
    """A video that is being made. An error or Ctrl-C in the run still leaves the frames so far."""

    def __init__(self, painter: Painter, add: AddFrame, speed: float) -> None:
        self._painter = painter
        self._add = add
        self._interval = speed / FPS
        self.frames = 0
        self.failure: OSError | None = None  # It ends the film, and lets the run go on.

    def shoot(self, elapsed: float, snapshot: Callable[[], Snapshot]) -> None:
        """Add the frames that are due once `elapsed` time has been simulated."""
        due = math.floor(elapsed / self._interval + 1e-6) + 1
        if due > self.frames and self.failure is None:
            frame = self._painter.paint(snapshot())
            try:
                for _ in range(due - self.frames):
                    self._add(frame)
                    self.frames += 1
            except OSError as error:
                self.failure = error


@contextmanager
def _paging(path: Path, reel: Reel) -> Iterator[Reel]:
    try:
        yield reel
    finally:
        if reel.frames:
            files.write_text(path, page_of({reel.model.name: reel}))


def filming(
    path: Path, model: Model, size: tuple[int, int], speed: float
) -> AbstractContextManager[Film | Reel]:
    if path.suffix.lower() == ".html":
        return _paging(path, Reel(model, speed))
    return _painting(path, model, size, speed)


@contextmanager
def _painting(path: Path, model: Model, size: tuple[int, int], speed: float) -> Iterator[Film]:
    painter = Painter(model, *size)
    gif = path.suffix.lower() == ".gif"
    failure = None
    with (
        files.atomic(path) as scratch,
        _gif_writer(scratch) if gif else _mp4_writer(scratch, *size) as add,
    ):
        film = Film(painter, add, speed)
        try:
            yield film
        except BaseException as error:
            if isinstance(error, OSError) or not film.frames:
                raise
            failure = error
        if film.failure is not None:
            raise film.failure
    if failure is not None:
        raise failure


def save_video(
    trajectory: Trajectory,
    path: files.PathLike,
    *,
    speed: float = 1.0,
    width: int = 480,
    height: int = 360,
) -> None:
    """Film a trajectory as .gif, .mp4 or a web page (.html), with `speed` time units a second."""
    speed = checks.number("speed", speed, "positive")
    target = checked_video_path(path, width, height)
    if target.suffix.lower() == ".html":
        save_replay(trajectory, target, speed=speed)
        return
    with filming(target, trajectory.model, (width, height), speed) as film:
        for sample, time in enumerate(np.asarray(trajectory.times).tolist()):
            film.shoot(time - trajectory.times[0], partial(snapshot_in, trajectory, sample))
