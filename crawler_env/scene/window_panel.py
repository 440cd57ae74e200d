"""Captions and sliders, drawn over the scene. PyBullet's own panels would cover half of it."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from crawler_env.bullet.client import pybullet
from crawler_env.checks import Floats
from crawler_env.scene import look
from crawler_env.scene.window import Slider
from crawler_env.scene.window_parts import ORIGIN, Lines

# In pixels
MARGIN = 20
TRACK = 190
FIRST_SLIDER = 56
ROW = 50
_GRIP = 12
_KNOB = 7
_DEPTH = 0.25  # In front of the camera
_MOUSE_MOVED = 1
_LEFT_BUTTON = 0


class Panel:
    """All of it hangs on one body that follows the camera, since a change of text is slow."""

    def __init__(self, sliders: Mapping[str, Slider], hint: str) -> None:
        self._sliders = sliders
        self._hint = hint
        self.values = {name: slider.start for name, slider in sliders.items()}
        speck = pybullet.createVisualShape(pybullet.GEOM_SPHERE, 1e-4)  # A parent must be drawn.
        self._mount = pybullet.createMultiBody(0, -1, speck)
        self._tracks, self._knobs = (Lines(len(sliders), x, self._mount) for x in (3, 10))
        self._texts: dict[int, object] = {
            pybullet.addUserDebugText(" ", ORIGIN): None for _ in range(2 + len(sliders))
        }
        self._size = np.ones(2)
        self._lens = np.ones(2)
        self._dragged: str | None = None

    def draw(self, status: str) -> None:
        camera = pybullet.getDebugVisualizerCamera()
        view, lens = (np.reshape(matrix, (4, 4)).T for matrix in camera[2:4])
        if not np.linalg.det(lens @ view):  # Nothing has been drawn yet.
            return
        self._size = np.maximum(camera[:2], 1)
        self._lens = lens.diagonal()[:2]
        pose = np.linalg.inv(view)
        turn = Rotation.from_matrix(pose[:3, :3]).as_quat()
        pybullet.resetBasePositionAndOrientation(self._mount, pose[:3, 3].tolist(), turn.tolist())
        labels: list[tuple[str, tuple[float, float]]] = [(status, (MARGIN, 36))]
        labels.append((self._hint, (MARGIN, self._size[1] - 14)))
        tracks = []
        knobs = []
        for row, (name, (low, high, _)) in enumerate(self._sliders.items()):
            left = self._left
            y = FIRST_SLIDER + ROW * row
            x = left + TRACK * (self.values[name] - low) / ((high - low) or 1)
            labels.append((f"{name}: {self.values[name]:.3g}", (left, y - 10)))
            tracks.append([(left, y), (left + TRACK, y)])
            knobs.append([(x, y - _KNOB), (x, y + _KNOB)])
        if tracks:
            self._tracks.draw(self._pinned(tracks), look.GRID)
            self._knobs.draw(self._pinned(knobs), look.INK)
        for item, (text, pixel) in zip(self._texts, labels, strict=True):
            label = (text or " ", self._pinned(pixel).tolist(), look.INK.tolist(), 1.0)
            if label != self._texts[item]:
                pybullet.addUserDebugText(
                    *label, parentObjectUniqueId=self._mount, replaceItemUniqueId=item
                )
                self._texts[item] = label

    def follow_mouse(self) -> None:
        for kind, x, y, button, state in pybullet.getMouseEvents():
            is_click = kind != _MOUSE_MOVED and button == _LEFT_BUTTON
            # A click within one frame shows only as a release.
            if is_click and (state & pybullet.KEY_WAS_TRIGGERED or self._dragged is None):
                self._dragged = self._slider_at(x, y)
            if self._dragged is not None:
                low, high, _ = self._sliders[self._dragged]
                share = min(max((x - self._left) / TRACK, 0.0), 1.0)
                self.values[self._dragged] = low + share * (high - low)
            if is_click and not state & pybullet.KEY_IS_DOWN:
                self._dragged = None

    @property
    def _left(self) -> float:
        return float(self._size[0] - MARGIN - TRACK)

    def _slider_at(self, x: float, y: float) -> str | None:
        for row, name in enumerate(self._sliders):
            if abs(y - FIRST_SLIDER - ROW * row) < _GRIP and x > self._left - _GRIP:
                return name
        return None

    def _pinned(self, pixels: ArrayLike) -> Floats:
        """Points (..., 3) on the camera's axes."""
        across = (2 * np.divide(pixels, self._size) - 1) * (1, -1) / self._lens
        return np.asarray(_DEPTH * np.insert(across, 2, -1.0, axis=-1))
