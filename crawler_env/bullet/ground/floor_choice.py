"""Which floors get points that are given by hand, from what they replace and the given height."""

import warnings
from typing import Any

from crawler_env.bullet.ground.floors import BodyFloor, Floor, read_floors
from crawler_env.errors import InputError

_SAME_HEIGHT = 2e-3  # Twice Bullet's margin


def floors_by_hand(client: int, replaces: list[Any], height: float | None, up: Any) -> list[Floor]:
    """Read the floors that points replace. With a `height`, each becomes a level plane there."""
    floors = read_floors(client, replaces)
    if len(floors) == 1:
        floors[0].widen_top(up)
    if height is None:
        return [*floors]
    for floor in floors:
        floor.tag.remove()
    return [_level_for(floor, height) for floor in floors]


def _level_for(floor: BodyFloor, height: float) -> Floor:
    own = floor.level()
    if own is None and (floor.is_endless or floor.surfaces[0].up.any()):
        raise InputError(f"height is given, but the floor {floor.body} is not level; leave it out")
    if own is not None and abs(own - height) > _SAME_HEIGHT:
        message = f"height is {height:g}, but the floor {floor.body} is at {own:g}"
        warnings.warn(message, RuntimeWarning, stacklevel=5)
    return Floor(height, floor.body)
