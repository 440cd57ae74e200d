"""Runs as one web page, which needs no network and no server. Its script is in `page/`."""

import base64
import html
import json
import math
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks, files
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.runs.trajectory import Trajectory
from crawler_env.scene import look
from crawler_env.scene.look import Look
from crawler_env.scene.snapshot import GOAL_RADIUS, Snapshot, snapshot_in

FPS = 30
MOST_RUNS = 4
_MOST_FRAMES, _MOST_BYTES = 6000, 12 * 2**20  # Past either, every other frame goes.
_MOST_HEIGHTS, _MOST_TILES_ACROSS = 40_000, 80
_SCRIPTS = ("run.js", "camera.js", "scene.js", "plots.js", "player.js")
_INKS = ("BACKGROUND", "SOIL", "GRID", "INK", "SQUEEZED", "RELAXED", "STRETCHED", "FORCE", "TRAIL",
         "GOAL", "SPECK", "STONE")  # fmt: skip
Runs = Trajectory | Sequence[Trajectory] | Mapping[str, Trajectory]


class Reel:
    """The frames of one run. The page moves the masses smoothly between them."""

    def __init__(self, model: Model, speed: float, most_bytes: int = _MOST_BYTES) -> None:
        self.model, self.speed, self._interval = model, speed, speed / FPS
        each = 9 * model.mass_count + model.link_count + 64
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
            self.shots, self._interval = self.shots[::2], 2 * self._interval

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
        "inks": {name.lower(): _bytes(getattr(look, name)) for name in _INKS},
        "runs": [
            {"name": name, "colour": look.COLOURS[k], **_packed_run(reel)}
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


def _bytes(colours: Floats) -> Any:
    return np.rint(255 * colours).astype(int).tolist()


def _array(values: ArrayLike, dtype: str = "f4") -> dict[str, Any]:
    """Whole types hold shares of the largest value, unless the values are whole themselves."""
    array, unit = np.asarray(values), 1.0
    if dtype.startswith("i") and array.dtype.kind == "f":
        unit = float(np.abs(array).max(initial=0)) / np.iinfo(dtype).max or 1.0
        array = np.rint(array / unit)
    stored = base64.b64encode(array.astype(f"<{dtype}").tobytes()).decode()
    return {"type": dtype, "unit": unit, "base64": stored}


def _packed_run(reel: Reel) -> dict[str, Any]:
    """Lengths are in body sizes, and count from below the body's first centre."""
    own, model = Look(reel.model), reel.model
    elapsed, shots = zip(*reel.shots, strict=True)
    positions = np.array([shot.positions for shot in shots])
    centres = np.array([own.centre(each) for each in positions])
    origin = own.on_ground(centres[0]) if own.has_floor else centres[0]

    def placed(points: Floats) -> Floats:
        return np.asarray((points - origin) / model.size)

    focuses = []
    for shot in shots:
        own.follow(shot)
        focuses.append(own.focus(shot.positions))
    strains = np.array([own.strains(shot) for shot in shots]) / look.FULL_COLOUR_STRAIN
    loads = np.array([shot.contact_forces.sum(axis=0) for shot in shots])
    weight = float(model.mass[~model.fixed].sum() * model.gravity)
    goals = np.array([(np.nan,) * 2 if shot.goal is None else shot.goal for shot in shots])
    return {
        "body": _packed_body(own),
        "world": _packed_world(own, positions, placed),
        "elapsed": _array(elapsed, "f8"),
        "times": _array([shot.time for shot in shots], "f8"),
        "centres": _array(placed(centres)),
        "focuses": _array(placed(np.array(focuses))),
        "arms": _array((positions - centres[:, None]) / model.size, "i2"),
        "arrows": _array([(own.force_tips(x) - x.positions) / model.size for x in shots], "i1"),
        "strains": _array(strains.clip(-1, 1) * model.actuated, "i1"),
        "goals": _array((goals - origin[:2]) / model.size),
        "plots": {
            "Distance from the start": _array(np.linalg.norm((centres - origin)[:, :2], axis=1)),
            "Height of the centre": _array(centres[:, 2]),
            "Contact force, in weights" if weight else "Contact force": _array(
                np.linalg.norm(loads, axis=1) / (weight or 1)
            ),
        },
    }


def _packed_body(own: Look) -> dict[str, Any]:
    model = own.model
    return {
        "size": model.size,
        "planar": model.planar,
        "opaque": own.opaque,
        "reach": own.reach / model.size,
        "yaw": math.radians(own.yaw),
        "pitch": math.radians(own.pitch),
        "radius": own.radius / model.size,
        "goalRadius": GOAL_RADIUS,
        "masses": _array(own.masses, "i4"),
        "massColours": _array(_bytes(own.mass_colours), "u1"),
        "pairs": _array(model.pairs, "i4"),
        "links": _array(np.setdiff1d(own.links, own.faces.links if own.opaque else []), "i4"),
        "linkWidths": _array(2 * look.LINK_RADIUS * own.widths),
        "linkColours": _array(_bytes(own.plain_colours), "u1"),
        "faces": _array(own.faces.corners, "i4"),
        "faceLinks": _array(own.faces.links, "i4"),
        "faceColours": _array(_bytes(look.FACES[own.faces.kinds]), "u1"),
        "legend": [(name, _bytes(colour)) for name, _, colour in own.legend()],
    }


def _packed_world(
    own: Look, positions: Floats, placed: Callable[[Floats], Floats]
) -> dict[str, Any]:
    model, margin = own.model, 12 * own.cell
    low, high = positions.min(axis=(0, 1)) - margin, positions.max(axis=(0, 1)) + margin
    reach = float((high - low).max() / 2)
    tiles = own.scenery.tiles((low + high) / 2, reach, max(own.cell, reach / _MOST_TILES_ACROSS))
    world: dict[str, Any] = {
        "floor": own.has_floor,
        "background": _bytes(own.background),
        "cell": own.cell / model.size,
        "current": (model.fluid.current / model.size).tolist() if model.fluid else [0, 0, 0],
        "tiles": _array(placed(tiles.corners)),
        "tileNormals": _array(tiles.normals, "i1"),
        "tileEdges": _array(tiles.edged, "u1"),
    }
    if model.terrain is not None:
        step = own.cell / 4
        while ((high - low)[:2] / step).prod() > _MOST_HEIGHTS:
            step *= 1.25
        axes = [np.arange(low[axis], high[axis] + step, step) for axis in range(2)]
        points = placed(own.on_ground(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)))
        world["terrain"] = {
            "corner": points[0, 0, :2].tolist(),
            "step": step / model.size,
            "counts": points.shape[:2],
            "heights": _array(points[..., 2]),
        }
    return world
