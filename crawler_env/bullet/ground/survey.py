"""Which bodies of someone else's world are the floors and the robots."""

from crawler_env.bullet.client import body_ids
from crawler_env.bullet.ground.skeleton import BASE, MULTIBODY, SOFT_BODY, Skeleton, body_type
from crawler_env.bullet.saved_world import leaves_of
from crawler_env.errors import InputError


class Survey:
    """The rigid bodies of a world, and which of their links can touch anything."""

    def __init__(self, client: int) -> None:
        rigid = [body for body in body_ids(client) if body_type(client, body) != SOFT_BODY]
        self._client = client
        self._bodies = [Skeleton(client, body) for body in rigid]
        links = [(each.body, link) for each in self._bodies for link in each.indices]
        leaves = leaves_of(client, links, ghosts=False)
        self._solid = {link for link, own in zip(links, leaves, strict=True) if own}

    def _solid_links(self, skeleton: Skeleton) -> list[int]:
        return [link for link in skeleton.indices if (skeleton.body, link) in self._solid]

    def robots(self) -> list[int]:
        """The multibodies that have a solid link that moves."""
        found = [
            each.body
            for each in self._bodies
            if body_type(self._client, each.body) == MULTIBODY
            and any(map(each.moves, self._solid_links(each)))
        ]
        if not found:
            raise InputError(
                f"the environment's world (client {self._client}) has no robot; the smooth ground "
                "takes bodies that can move, and that are not in maximal coordinates"
            )
        return found

    def floors(self, robots: list[int]) -> list[int]:
        """The fixed bodies, and then those on one joint, such as a lift or a see-saw."""
        anchored = [x for x in self._bodies if self._solid_links(x) and not x.moves(BASE)]
        fixed = [x.body for x in anchored if not any(map(x.moves, self._solid_links(x)))]
        if not fixed:
            raise InputError(
                f"the environment's world (client {self._client}) has no floor; if that is not its "
                "client, give client="
            )
        one_joint = [x.body for x in anchored if len(x.hinges) == 1 and not x.balls]
        return fixed + [body for body in one_joint if body not in fixed and robots != [body]]
