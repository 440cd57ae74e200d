"""Standard tests of contact with closed forms, for the ground plugin and for native contact."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from crawler_env.bullet.client import connect_privately, pybullet
from crawler_env.bullet.ground.plugin import GroundPlugin
from crawler_env.checks import Floats
from crawler_env.model.ground import Ground

GRAVITY = 9.81
FRICTION = 0.5
RADIUS = 0.1
HALF_BOX = (0.1, 0.1, 0.025)
SLOPE = math.radians(20)
SPEED = 3.0
LOAD = 100.0
DAMPING_TIME = 0.5  # bounce_damping / stiffness, in s/m, for the bounce at 1 m/s
TOLERANCE = 0.05


class World:
    """A plane that falls toward +x, and a body of 1 kg on it. Vectors are in the plane's frame."""

    def __init__(self, client: int, smooth: bool, dt: float) -> None:
        self._client = client
        self._smooth = smooth
        self.dt = dt
        self.here = {"physicsClientId": client}

    def start(self, slope: float = 0.0, gravity: float = GRAVITY) -> None:
        pybullet.resetSimulation(**self.here)
        pybullet.setGravity(0, 0, -gravity, self._client)
        pybullet.setTimeStep(self.dt, self._client)
        self._tilt = pybullet.getQuaternionFromEuler((0, slope, 0))
        self._axes = np.reshape(pybullet.getMatrixFromQuaternion(self._tilt), (3, 3))
        self.floor = self.add(0.0, pybullet.GEOM_PLANE, 0.0)
        pybullet.changeDynamics(self.floor, -1, lateralFriction=1, restitution=1, **self.here)

    def add(self, mass: float, kind: int, height: float, **size: Any) -> int:
        shape = pybullet.createCollisionShape(kind, **size, **self.here)
        place = self._axes[:, 2] * height
        body: int = pybullet.createMultiBody(mass, shape, -1, place, self._tilt, **self.here)
        still = {"linearDamping": 0, "angularDamping": 0}
        pybullet.changeDynamics(body, -1, lateralFriction=FRICTION, **still, **self.here)
        return body

    def put_ball(self, gap: float = 0.0, **ground: Any) -> None:
        self._take(self.add(1.0, pybullet.GEOM_SPHERE, RADIUS + gap, radius=RADIUS), ground)

    def put_box(self, gap: float = 0.0, half: Any = HALF_BOX, **ground: Any) -> None:
        self._take(self.add(1.0, pybullet.GEOM_BOX, half[2] + gap, halfExtents=half), ground)

    def _take(self, body: int, ground: dict[str, Any]) -> None:
        self.body = body
        self._step = partial(pybullet.stepSimulation, self._client)
        self._contacts = partial(pybullet.getContactPoints, body, self.floor, **self.here)
        if self._smooth:
            plugin = GroundPlugin.under(self._client, body, self.floor, **ground)
            self._step = partial(plugin.step)
            self._contacts = partial(plugin.contact_points)

    def run(self, seconds: float) -> float:
        """Step for about this long, and return the time that has really passed."""
        steps = round(seconds / self.dt)
        for _ in range(steps):
            self._step()
        return steps * self.dt

    def throw(self, velocity: Any) -> None:
        pybullet.resetBaseVelocity(self.body, self._axes @ velocity, **self.here)

    def position(self) -> Floats:
        found = pybullet.getBasePositionAndOrientation(self.body, self._client)[0]
        return np.asarray(found @ self._axes)

    def velocity(self) -> Floats:
        return np.asarray(pybullet.getBaseVelocity(self.body, self._client)[0] @ self._axes)

    def support(self) -> float:
        return float(sum(point[9] for point in self._contacts()))


@contextmanager
def world(smooth: bool, dt: float) -> Iterator[World]:
    client = connect_privately()
    try:
        yield World(client, smooth, dt)
    finally:
        pybullet.disconnect(client)


def rolling(world: World) -> float:
    world.start(SLOPE)
    world.put_ball()
    world.run(0.5)
    before = world.velocity()[0]
    seconds = world.run(1.0)
    return float((world.velocity()[0] - before) / seconds)


def sliding_to_rolling(world: World) -> float:
    world.start()
    world.put_ball()
    world.run(0.5)
    world.throw((SPEED, 0, 0))
    world.run(1.0)
    return float(world.velocity()[0] / SPEED)


def _speeds_up(world: World, slope: float) -> bool:
    world.start(slope)
    world.put_box()
    world.run(1.0)
    before = world.velocity()[0]
    world.run(1.0)
    return bool(world.velocity()[0] - before > 1e-3)


def friction_angle(world: World) -> float:
    """Bisect for the slope, in degrees, on which a box begins to slide."""
    low = 0.0
    high = math.pi / 4
    for _ in range(12):
        middle = (low + high) / 2
        if _speeds_up(world, middle):
            high = middle
        else:
            low = middle
    return math.degrees((low + high) / 2)


def stopping(degrees: float, world: World) -> float:
    world.start()
    world.put_box()
    world.run(0.5)
    start = world.position()
    angle = math.radians(degrees)
    world.throw((SPEED * math.cos(angle), SPEED * math.sin(angle), 0))
    world.run(1.5)
    return float(np.linalg.norm((world.position() - start)[:2]))


def landing(world: World) -> float:
    """The speed lost over the normal impulse, while the box slides throughout."""
    world.start()
    world.put_box(gap=0.3)
    world.throw((2 * SPEED, 0, 0))
    seconds = world.run(0.6)
    along, _, rising = world.velocity()
    return float((2 * SPEED - along) / (GRAVITY * seconds + rising))


def hunt_crossley(w: float) -> float:
    """The restitution for w = impact speed · bounce_damping / stiffness."""

    def balance(restitution: float) -> float:
        return w * (1 + restitution) - math.log((1 + w) / (1 - w * restitution))

    return float(brentq(balance, 0, min(1, 0.999 / w)))


def restitution(world: World) -> float:
    """Measure a ball's bounce with no gravity. Native contact has the answer as its constant."""
    world.start(gravity=0.0)
    stiffness = 1e5
    world.put_ball(gap=0.05, law=Ground(stiffness, 0, DAMPING_TIME * stiffness, pulls=False))
    pybullet.changeDynamics(world.body, -1, restitution=hunt_crossley(DAMPING_TIME), **world.here)
    world.throw((0, 0, -1.0))
    world.run(0.5)
    return float(world.velocity()[2])


def _stack(world: World) -> None:
    world.start()
    world.put_box(half=(0.1, 0.1, 0.1), sinkage=0.002 / (1 + LOAD))
    world.add(LOAD, pybullet.GEOM_BOX, 0.29, halfExtents=(0.09, 0.09, 0.09))
    world.run(4.0)


def stack_support(world: World) -> float:
    _stack(world)
    return world.support()


def stack_speed(world: World) -> float:
    _stack(world)
    fastest = 0.0
    for _ in range(round(1 / world.dt)):
        world.run(world.dt)
        fastest = max(fastest, float(np.linalg.norm(world.velocity())))
    return 1e3 * fastest


def sinkage(world: World) -> float:
    world.start()
    world.put_box()
    world.run(1.5)
    return float(1e3 * (HALF_BOX[2] - world.position()[2]))


def creep(world: World) -> float:
    world.start(SLOPE)
    world.put_box()
    world.run(2.0)
    return float(1e3 * np.linalg.norm(world.velocity()))


class Case(NamedTuple):
    name: str
    exact: float  # For a rigid floor. Where it is 0, the result is shown and not judged.
    measure: Callable[[World], float]


CASES = (
    Case("a ball rolls down 20°, m/s²", 5 / 7 * GRAVITY * math.sin(SLOPE), rolling),
    Case("a sliding ball's share of its speed", 5 / 7, sliding_to_rolling),
    Case("the friction angle, degrees", math.degrees(math.atan(FRICTION)), friction_angle),
    *(
        Case(
            f"a box stops, heading {a}°, m",
            SPEED**2 / (2 * FRICTION * GRAVITY),
            partial(stopping, a),
        )
        for a in (0, 20, 45)
    ),
    Case("a sliding landing's friction", FRICTION, landing),
    Case("restitution", hunt_crossley(DAMPING_TIME), restitution),
    Case("the floor's force on a 100:1 stack, N", (1 + LOAD) * GRAVITY, stack_support),
    Case("that stack's speed after 4 s, mm/s", 0.0, stack_speed),
    Case("a box sinks, mm", 0.0, sinkage),
    Case("a box creeps down 20°, mm/s", 0.0, creep),
)


class ContactResult(NamedTuple):
    test: str
    exact: float
    smooth: float
    native: float
    passed: bool


def contact_table(
    dt: float = 1 / 240, on_row: Callable[[], None] = lambda: None
) -> list[ContactResult]:
    rows = []
    with world(True, dt) as smooth, world(False, dt) as native:
        for name, exact, measure in CASES:
            ours = measure(smooth)
            passed = not exact or abs(ours / exact - 1) <= TOLERANCE
            rows.append(ContactResult(name, exact, ours, measure(native), passed))
            on_row()
    return rows
