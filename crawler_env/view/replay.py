"""Runs as one web page, which needs no network and no server. Its script is in `page/`."""

import html
import json
import math
from collections.abc import Callable, Mapping, Sequence
from importlib import resources

import numpy as np

from crawler_env import checks, files
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.runs.trajectory import Trajectory
from crawler_env.scene import look
from crawler_env.scene.snapshot import Snapshot, snapshot_in
from crawler_env.view.packing import packed_run, packed_style

FPS = 30
MOST_RUNS = 4
# Past either of these, every other frame goes.
_MOST_FRAMES = 6000
_MOST_BYTES = 12 * 2**20
_SCRIPTS = ("run.js", "camera.js", "scene.js", "plots.js", "player.js")
Runs = Trajectory | Sequence[Trajectory] | Mapping[str, Trajectory]


class Reel:
    """The frames of one run. The page moves the masses smoothly between them."""

    def __init__(self, model: Model, speed: float, most_bytes: int = _MOST_BYTES) -> None:
        self.model = model
        self.speed = speed
        self._interval = speed / FPS
        each = 11 * model.mass_count + model.link_count + 80
        self._most_frames = int(np.clip(most_bytes // each, 2, _MOST_FRAMES))
        self.shots: list[tuple[float, Snapshot]] = []
        self.failure: OSError | None = None  # As a video has; nothing is written until the end.

    @property
    def frames(self) -> int:
        return len(self.shots)

    def shoot(self, elapsed: float, snapshot: Callable[[], Snapshot]) -> None:
        """Keep a frame if one is due once `elapsed` time has been simulated."""
        if self.shots and self._count_at(elapsed) == self._count_at(self.shots[-1][0]):
            return
        if (now := snapshot()).drawable:
            self.shots.append((elapsed, now))
        if len(self.shots) > self._most_frames:
            self.shots = self.shots[::2]
            self._interval = 2 * self._interval

    def _count_at(self, elapsed: float) -> int:
        return math.floor(elapsed / self._interval + 1e-6)


def reel_of(trajectory: Trajectory, speed: float, most_bytes: int = _MOST_BYTES) -> Reel:
    reel = Reel(trajectory.model, speed, most_bytes)
    elapsed = (np.asarray(trajectory.times) - trajectory.times[0]).tolist()
    for sample, time in enumerate(elapsed):
        reel.shoot(time, lambda sample=sample: snapshot_in(trajectory, sample))  # type: ignore[misc]
    if not reel.shots:
        raise InputError("the run has diverged from its start; give one that can be drawn")
    if reel.shots[-1][0] < elapsed[-1] and (last := snapshot_in(trajectory, -1)).drawable:
        reel.shots.append((elapsed[-1], last))
    return reel


def save_replay(runs: Runs, path: files.PathLike, *, speed: float = 1.0) -> None:
    """Write a web page that plays a trajectory, or up to four side by side.

    runs: a trajectory, a list of them, or a dict from their labels.
    speed: the time units in each second, at first.
    """
    speed = checks.number("speed", speed, "positive")
    target = files.writable(path, (".html",))
    named = _named(runs)
    reels = {name: reel_of(run, speed, _MOST_BYTES // len(named)) for name, run in named.items()}
    files.write_text(target, page_of(reels))


def _named(runs: Runs) -> Mapping[str, Trajectory]:
    listed = list(runs.values() if isinstance(runs, Mapping) else
                  runs if isinstance(runs, Sequence) else [runs])  # fmt: skip
    if not 1 <= len(listed) <= MOST_RUNS or not all(isinstance(x, Trajectory) for x in listed):
        raise InputError(f"a replay takes 1 to {MOST_RUNS} trajectories; give that many")
    if isinstance(runs, Mapping):
        return {str(name): run for name, run in runs.items()}
    numbered = len({run.model.name for run in listed}) < len(listed)
    return {run.model.name + f" {k}" * numbered: run for k, run in enumerate(listed, 1)}


def page_of(reels: Mapping[str, Reel]) -> str:
    def source(name: str) -> str:
        return (resources.files("crawler_env.view") / "page" / name).read_text("utf-8")

    data = {
        "speed": next(iter(reels.values())).speed,
        "style": packed_style(),
        "runs": [
            {"name": name, "colour": look.COLOURS[k], **packed_run(reel.model, reel.shots)}
            for k, (name, reel) in enumerate(reels.items())
        ],
    }
    parts = {
        "title": html.escape(" and ".join(reels).encode(errors="replace").decode()),
        "style": source("page.css"),
        "data": json.dumps(data).replace("<", "\\u003c"),  # So that no name can end the element
        "script": "\n".join(map(source, _SCRIPTS)),
    }
    return source("page.html").format_map(parts)
