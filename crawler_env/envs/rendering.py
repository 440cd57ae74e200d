"""Frames and the live window, for both environments."""

from typing import TYPE_CHECKING, Any

from crawler_env import checks
from crawler_env.envs.arena import Arena
from crawler_env.scene.display import display_named
from crawler_env.scene.snapshot import Snapshot, snapshot_of

if TYPE_CHECKING:
    from crawler_env.bullet.window import Window
    from crawler_env.scene.painter import Painter

RENDER_MODES = ["human", "rgb_array"]


class Renderer:
    """Draws only from read-outs, so it cannot change an episode."""

    def __init__(self, mode: str | None, width: int, height: int) -> None:
        self._mode = None if mode is None else checks.choice("render_mode", mode, RENDER_MODES)
        self._size = (
            checks.whole("width", width, 16, 4096),
            checks.whole("height", height, 16, 4096),
        )
        self._painters: dict[int, Painter] = {}
        self._window: Window | None = None

    def metadata(self, arena: Arena) -> dict[str, Any]:
        """With no display, "human" is left out, since `check_env` opens every listed mode."""
        windowed = self._mode == "human" or display_named()
        modes = RENDER_MODES if windowed else RENDER_MODES[1:]
        return {
            "render_modes": list(modes),
            "render_fps": max(1, round(1 / arena.settings.action_duration)),
        }

    def frame(self, arena: Arena, index: int) -> Any:
        if self._mode != "rgb_array":
            return None
        if index not in self._painters:
            from crawler_env.scene.painter import Painter

            self._painters[index] = Painter(arena.model, *self._size)
        return self._painters[index].paint(snapshot_with_goal(arena, index))

    def show(self, arena: Arena, index: int = 0) -> None:
        if self._mode != "human":
            return
        if self._window is None:
            from crawler_env.bullet.window import Window

            self._window = Window(arena.model)
        self._window.show_in_real_time(snapshot_with_goal(arena, index))

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_window": None, "_painters": {}}


def snapshot_with_goal(arena: Arena, index: int) -> Snapshot:
    goal = arena.goals[:, index] * arena.model.size if arena.task.goal_is_point else None
    return snapshot_of(arena.engine, index, goal)
