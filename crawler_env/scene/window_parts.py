"""What PyBullet's window can draw: lines, still sheets, and sheets that change their shape."""

import tempfile
from pathlib import Path

import numpy as np

from crawler_env.bullet.client import pybullet
from crawler_env.checks import Floats

UPRIGHT = (0.0, 0.0, 0.0, 1.0)
ORIGIN = (0.0, 0.0, 0.0)
_QUADS_IN_A_STRIP = 100  # The time to load a soft body grows with the square of its size.
_AMBIENT = 0.6  # The only light that falls on a soft body
_ALONG_A_STRIP = (0, 0, 3, 1, 2, 2)


class Lines:
    """A pool of debug lines. Replacing one is quick, while adding one waits for a frame.

    With a `parent`, they move with that body.
    """

    def __init__(self, count: int, width: float, parent: int = -1) -> None:
        self._width = width
        self._used = 0
        self._frame = {"parentObjectUniqueId": parent}
        self._ids = [pybullet.addUserDebugLine(ORIGIN, ORIGIN) for _ in range(count)]

    def draw(self, ends: Floats, colours: Floats) -> None:
        """Show segments (lines, 2, 3), and hide the pool's other lines."""
        spare = max(self._used - len(ends), 0)
        self._used = len(ends)
        segments = [*ends.tolist(), *[(ORIGIN, ORIGIN)] * spare]
        inks = [*np.broadcast_to(colours, (len(ends), 3)).tolist(), *[ORIGIN] * spare]
        for line, segment, ink in zip(self._ids, segments, inks, strict=False):
            pybullet.addUserDebugLine(
                *segment, ink, self._width, replaceItemUniqueId=line, **self._frame
            )


def sheet(quads: Floats, colour: Floats, opacity: float, normals: Floats | None = None) -> int:
    """A body that shows quadrilaterals (..., 4, 3). By default they are lit as if they faced up."""
    corners = quads.reshape(-1, 3)
    triangles = np.arange(0, len(corners), 4)[:, None] + (0, 1, 2, 0, 2, 3)
    shape = pybullet.createVisualShape(
        pybullet.GEOM_MESH,
        vertices=corners.tolist(),
        indices=triangles.ravel().tolist(),
        normals=[(0, 0, 1)] * len(corners) if normals is None else normals.repeat(4, 0).tolist(),
        rgbaColor=[*colour, opacity],
        specularColor=ORIGIN,
    )
    return int(pybullet.createMultiBody(0, -1, shape))


class Patches:
    """Quadrilaterals of one colour that move freely. They show after the next `stepSimulation`.

    The only mesh that PyBullet can reshape is a soft body's, and it hangs on one that is in pieces.
    So they form strips, joined by triangles that are too thin to see. One with no area at all would
    have no normal, and blank out its neighbours.
    """

    def __init__(self, count: int, colour: Floats, opacity: float = 1.0) -> None:
        self._cuts = range(_QUADS_IN_A_STRIP, count, _QUADS_IN_A_STRIP)
        sizes = np.diff([0, *self._cuts, count]) * len(_ALONG_A_STRIP)
        self._bodies = [_strip(size, [*colour / _AMBIENT, opacity]) for size in sizes if size]
        self._jitter = np.random.default_rng(0).normal(0, 1e-6, (count, len(_ALONG_A_STRIP), 3))

    def draw(self, quads: Floats) -> None:
        strips = np.split(quads[:, _ALONG_A_STRIP] + self._jitter, self._cuts)
        for body, strip in zip(self._bodies, strips, strict=False):
            pybullet.resetMeshData(body, strip.reshape(-1, 3).tolist())


def _strip(points: int, rgba: list[float]) -> int:
    lines = [f"v {k // 2} {k % 2} 0" for k in range(points)]
    lines += [f"f {k + 1 + k % 2} {k + 2 - k % 2} {k + 3}" for k in range(points - 2)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "strip.obj").write_text("\n".join(lines) + "\n")
        body: int = pybullet.loadSoftBody(str(Path(folder, "strip.obj")), useFaceContact=False)
    asleep = pybullet.ACTIVATION_STATE_SLEEP  # Or else each step would collide the strips.
    pybullet.changeDynamics(body, -1, activationState=asleep)
    both_sides = pybullet.VISUAL_SHAPE_DOUBLE_SIDED
    pybullet.changeVisualShape(body, -1, rgbaColor=rgba, specularColor=ORIGIN, flags=both_sides)
    return body
