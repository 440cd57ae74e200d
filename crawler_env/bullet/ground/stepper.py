"""All attached robots with their floors, as one step sees them: read, solve and push."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from crawler_env.bullet.client import pybullet
from crawler_env.bullet.ground import assembly
from crawler_env.bullet.ground.attachment import Attachment
from crawler_env.bullet.ground.cargo import BEARING, NO_CARGO, Scales
from crawler_env.bullet.ground.floors import BodyFloor, Floor
from crawler_env.bullet.ground.solver import contact, own_law, sensing
from crawler_env.bullet.ground.solver.own_law import OwnLaw
from crawler_env.bullet.ground.solver.tables import NONE, RigTable, Scene
from crawler_env.bullet.ground.tracking import Tracked
from crawler_env.compiled.compiler import bound
from crawler_env.errors import DivergedError, InputError

_FEW_FLOORS = 6  # Among more, only the near ones are read.
_PART_MEMORY = (
    "drift",
    "drift_spin",
    "last_position",
    "last_turn",
    "last_velocity",
    "last_spin",
    "fresh",
    "near",
    "touched",
)


class Stepper:
    """Steps robots on their floors. `bodies` has the robots, then floors that forces can move."""

    def __init__(self, client: int, robots: Mapping[int, Attachment], law: OwnLaw | None) -> None:
        self._client = client
        self.robots = dict(robots)
        self._own_law = law
        floors = [floor for robot in robots.values() for floor in robot.floors]
        self.floors: list[Floor] = list(dict.fromkeys(floors))
        self._followed = [floor for floor in self.floors if isinstance(floor, BodyFloor)]
        self.bodies: dict[int, Tracked] = dict(robots)
        self.owners = [(floor.body, link) for floor in self.floors for link in floor.links]
        self._scales = Scales(client)
        self._carriers = {body: each for body, each in robots.items() if each.follows_cargo}
        self._has_stacks = any(floor.body in robots for floor in self.floors)
        self._lay_out()

    def _lay_out(self) -> None:
        for floor in self._followed:
            if not (floor.can_move and floor.tag.alive()):
                continue
            assert floor.skeleton
            body = self.bodies.get(floor.body) or Tracked(floor.skeleton)
            reach = [np.linalg.norm(np.abs(each.boxes[0]).max(axis=0)) for each in floor.surfaces]
            body.widen(floor.parts["link"], np.minimum(reach, 1e3 * self._size))
            self.bodies[floor.body] = body
        self._use(assembly.scene_of(self.bodies, self.floors))

    @property
    def _size(self) -> float:
        return max(each.size for each in self.robots.values())

    def _use(self, scene: Scene) -> None:
        self.scene = scene
        self._sense = bound(sensing.sense, (scene,), False)
        tables = scene.rigs, assembly.workspace_for(scene)
        law = self._own_law
        self._press = partial(own_law.press, law, *tables) if law else bound(contact.press, tables)

    @property
    def contacts(self) -> RigTable:
        """The contacts of the last step, with those that were about to touch."""
        return self.scene.contacts[0, : self.scene.floors.tally["contacts"][0]]

    def follow_world(self, gravity: list[float], dt: float) -> None:
        self._world = gravity, dt
        for body in self.bodies.values():
            if body.tag.alive():
                body.follow_world(gravity, dt)

    def read(self, *, dynamics: bool = True) -> None:
        floors = self._followed if len(self._followed) <= _FEW_FLOORS else self._near_floors()
        for floor in floors:
            self._read_floor(floor, dynamics and any(floor.touched))
        self._scales.read_ties()
        for number, body in self.bodies.items():
            body.read(dynamics=dynamics, tied=number in self._scales.ties)
        if dynamics:
            self._follow_cargo()

    def _follow_cargo(self) -> None:
        scales = self._scales
        riders = self._riders() if self._has_stacks else {}
        for body, robot in self._carriers.items():
            may_carry = robot.has_native_contacts or body in scales.ties or body in riders
            # After a reset, the contacts are from before it.
            if may_carry and not robot.setting["fresh"]:
                robot.carry(scales.cargo_of(body, robot.setting["up"], riders))
            else:
                robot.carry(NO_CARGO)

    def _riders(self) -> dict[int, set[int]]:
        """Return the robots that stand, or are about to, on each robot that is a floor too."""
        contacts = self.contacts
        up = self.scene.rigs.settings["up"][0]
        numbers = list(self.robots)  # Their rows come first.
        on_robot = (contacts["other"] != NONE) & (contacts["other"] < len(numbers))
        standing = on_robot & (contacts["axes"][:, 2] @ up > BEARING)
        riders: dict[int, set[int]] = {}
        for robot, floor in contacts[["body", "other"]][standing].tolist():
            riders.setdefault(numbers[floor], set()).add(numbers[robot])
        return riders

    def _near_floors(self) -> Iterable[BodyFloor]:
        """Return the floors that were near by the solver's account, or are by PyBullet's."""
        near_parts = self.scene.floors.parts["near"].nonzero()[0].tolist()
        bodies = {self.owners[row][0] for row in near_parts}
        for robot in self.robots.values():
            x, y, z = robot.rig.readings[0, :3].tolist()
            setting = robot.setting
            reach = float(setting["reach"] + 2 * setting["travel"])
            low = x - reach, y - reach, z - reach
            high = x + reach, y + reach, z + reach
            found = pybullet.getOverlappingObjects(low, high, self._client)
            bodies.update(body for body, _ in found or ())
        return [floor for floor in self._followed if floor.can_move or floor.body in bodies]

    def _read_floor(self, floor: BodyFloor, touched: bool) -> None:
        if not floor.read(touched=touched):
            self._drop(floor)
        elif floor.can_move and floor.body not in self.bodies:  # It has been given a mass.
            for robot in self.robots.values():
                robot.pass_through([])  # PyBullet has given the floor a new filter too.
            self._lay_out_again()

    def _drop(self, floor: BodyFloor) -> None:
        self._followed = [each for each in self._followed if each is not floor]
        if floor.is_endless:
            return
        for robot in self.robots.values():
            if floor not in robot.floors:
                continue
            if len(robot.floors) == 1:
                self._followed.append(floor)
                raise InputError(f"the floor {floor.body} was removed; call `under` with a new one")
            robot.floors.remove(floor)
            robot.pass_through([])
        self.bodies.pop(floor.body, None)
        self._lay_out_again()

    def _lay_out_again(self) -> None:
        """Make a new scene with the same shapes and parts, and keep the contacts."""
        contacts = self.contacts
        self._lay_out()
        self._put_contacts(contacts)
        self.follow_world(*self._world)

    def _put_contacts(self, contacts: RigTable) -> None:
        while self.scene.contacts.shape[1] < len(contacts):
            self._use(assembly.with_more_room(self.scene))
        self.scene.contacts[0, : len(contacts)] = contacts
        self.scene.floors.tally["contacts"] = len(contacts)

    def exert(self, *, applying: bool) -> None:
        """Solve, and apply the forces. `applying` means that the user will take the step."""
        status = self._sense(False)
        while status != sensing.DONE:
            status = self._recover(status)
        unsolved = self._press()
        if unsolved != NONE:
            list(self.robots.values())[unsolved].notices.unsolved()
        for row, robot in enumerate(self.robots.values()):
            if robot.minds_depth:
                sunk = self.contacts["sunk"][self.contacts["body"] == row]
                robot.check_depth(float(sunk.max(initial=0.0)))
        for body in self.bodies.values():  # Only now, so that an error leaves no force.
            body.exert(applying=applying)

    def _recover(self, status: int) -> int:
        """Mend what stopped `sense` and run it again, or else raise."""
        if status == sensing.FULL:
            self._use(assembly.with_more_room(self.scene))
            return int(self._sense(True))
        body = list(self.bodies)[self.scene.floors.tally["culprit"][0]]
        if status == sensing.NOT_FINITE:
            raise DivergedError(f"body {body} has diverged; use a smaller time step")
        self.robots[body].excuse_standstill()
        return int(self._sense(False))

    def reset(self, *, heights: bool) -> None:
        for floor in self._followed:
            self._read_floor(floor, touched=True)
        if heights:
            changed = [floor.has_new_heights() for floor in self._followed]  # Each must be read.
            if any(changed):
                self._lay_out_again()
        self.scene.floors.tally["contacts"] = 0
        parts = self.scene.floors.parts
        parts["fresh"] = True
        parts["drift"] = 0.0
        parts["drift_spin"] = 0.0
        self._scales.forget()
        for body in self.bodies.values():
            body.forget()

    def get_state(self) -> dict[str, Any]:
        return {
            "bodies": {number: body.get_state() for number, body in self.bodies.items()},
            "floors": {name: self.scene.floors.parts[name].copy() for name in _PART_MEMORY},
            "points": len(self.scene.points),
            "contacts": self.contacts.copy(),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        for number, body in self.bodies.items():
            body.set_state(state["bodies"][number])
        for floor in self._followed:
            self._read_floor(floor, touched=True)
        for name in _PART_MEMORY:
            self.scene.floors.parts[name] = state["floors"][name]
        self._put_contacts(state["contacts"])

    def release(self) -> None:
        """Stop tracking the floors that move. The robots and the floors stay, for a new stepper."""
        for number, body in self.bodies.items():
            if number not in self.robots:
                body.release()
