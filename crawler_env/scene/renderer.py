"""Frames and the live window, for both environments."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

from crawler_env import checks
from crawler_env.model.model import Model
from crawler_env.scene.display import display_named, frame_size
from crawler_env.scene.snapshot import Snapshot

if TYPE_CHECKING:
    from crawler_env.scene.painter import Painter
    from crawler_env.scene.window import Window

SnapshotOf = Callable[[int], Snapshot]
RENDER_MODES = ["human", "rgb_array"]


class Frames(Sequence[Any]):
    """Frames of one instant, each painted when it is first used. A batch may have thousands."""

    def __init__(self, count: int, paint: Callable[[int], Any]) -> None:
        self._indices = range(count)
        self._paint = cache(paint)

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._indices[index]
        return tuple(map(self._paint, chosen)) if isinstance(chosen, range) else self._paint(chosen)


class Renderer:
    """Draws only from read-outs, so it cannot change an episode."""

    def __init__(self, mode: str | None, width: int, height: int) -> None:
        self._mode = None if mode is None else checks.choice("render_mode", mode, RENDER_MODES)
        self._size = frame_size(width, height)
        self._painters: dict[int, tuple[Model, Painter]] = {}
        self._window: Window | None = None
        self._model_in_window: Model | None = None

    def metadata(self, frame_duration: float) -> dict[str, Any]:
        """With no display, "human" is left out, since `check_env` opens every listed mode."""
        windowed = self._mode == "human" or display_named()
        modes = RENDER_MODES if windowed else RENDER_MODES[1:]
        return {"render_modes": list(modes), "render_fps": max(1, round(1 / frame_duration))}

    def frame(self, model: Model, snapshot_of: SnapshotOf, index: int) -> Any:
        if self._mode != "rgb_array":
            return None
        if index not in self._painters or self._painters[index][0] is not model:
            from crawler_env.scene.painter import Painter

            self._painters[index] = model, Painter(model, *self._size)
        return self._painters[index][1].paint(snapshot_of(index))

    def frames(self, models: Sequence[Model], snapshots: Sequence[Snapshot]) -> "Frames":
        """A frame of each crawler, with its own body."""

        def paint(index: int) -> Any:
            return self.frame(models[index], snapshots.__getitem__, index)

        return Frames(len(snapshots), paint)

    def show(self, model: Model, snapshot_of: SnapshotOf, index: int = 0) -> None:
        if self._mode != "human":
            return
        if model is not self._model_in_window:
            self.close()
        if self._window is None:
            from crawler_env.scene.window import Window

            self._window = Window(model)
            self._model_in_window = model
        self._window.show_in_real_time(snapshot_of(index))

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_window": None, "_painters": {}}
