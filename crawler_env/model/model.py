"""A crawler: masses, links, ground and gait."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.actuators import Actuators, Wiring, grouped_links, wiring_of
from crawler_env.model.constants import (
    changes_for,
    parse_key,
    require_lists_fit,
    value_of,
)
from crawler_env.model.firm import fitted_ground, stiffness_for
from crawler_env.model.fluid import Fluid
from crawler_env.model.forces import OwnForce
from crawler_env.model.gait import SETTLING_TIME, Gait, for_each_link
from crawler_env.model.grip import Grip, for_each_mass
from crawler_env.model.ground import Ground
from crawler_env.model.obstacles import MAX_OBSTACLES, Obstacle
from crawler_env.model.pieces import checked_objects, checked_terrain_objects, outside_objects
from crawler_env.model.sections import MOTOR_KEYS, SECTIONS
from crawler_env.model.solid import Solid, parted, usual_solid
from crawler_env.model.surroundings import Noise, Terrain
from crawler_env.model.voxels import Voxels
from crawler_env.showing import ShownInNotebooks

MAX_MASSES = 10_000
MAX_LINKS = 200_000
SHORTEST_LINK = 1e-12
GROUNDS = ("own", "firm", "paper")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model(ShownInNotebooks):
    """Point masses at `positions` (masses, 3), joined by spring-dampers between `pairs` (links, 2).

    `mass` is one number or one for each mass. `stiffness`, `damping` and `rest_length` are one
    number or one for each link; rest lengths default to the distances between the positions.
    A `planar` model stays in the xz plane. Models are immutable: see `replace` and `with_values`.

    `actuated` and `cable` are one boolean or one for each link. A link that is not actuated ignores
    actions and the gait. By default all are, or those that `actuators` names. A cable never pushes,
    and `slack_smoothing` rounds its law's corner within that much stretch.

    `objects` gives names to passive pieces, by their masses. They are no part of the body's centre,
    size or shape, and a model that has any is `solid`. `terrain_objects` names those that are soft
    ground, which an environment does not observe as objects. A mass that is `fixed` does not move.

    `max_force` bounds a link's tension, and `max_speed` the rate of its rest length. With a `lag`,
    the rest length nears its command with that time constant. Each is one number, or one a link.

    With `velocities` (masses, 3), the body starts in motion where it is, and does not settle.

    `ground` is firm, and suits the body's weight and size, as far as you give none. What you did
    give is kept as `given_ground`, so that `replace` can fit the rest to the changed body.
    """

    positions: Floats
    pairs: Ints
    mass: Floats
    stiffness: Floats
    damping: Floats
    rest_length: Floats
    ground: Ground
    gait: Gait | None
    gravity: float
    planar: bool
    name: str
    terrain: Terrain | None
    noise: Noise | None
    actuated: Bools
    actuators: Actuators | None
    cable: Bools
    slack_smoothing: float
    grip: Grip | None
    fluid: Fluid | None
    forces: tuple[OwnForce, ...]
    solid: Solid | None
    obstacles: tuple[Obstacle, ...]
    objects: dict[str, Ints]
    terrain_objects: tuple[str, ...]
    fixed: Bools
    max_force: Floats | None
    max_speed: Floats | None
    lag: Floats | None
    voxels: Voxels | None
    velocities: Floats | None
    given_ground: Ground = dataclasses.field(init=False, compare=False)

    def __init__(
        self,
        positions: ArrayLike,
        pairs: ArrayLike = (),
        *,
        mass: ArrayLike = 1.0,
        stiffness: ArrayLike = 10.0,
        damping: ArrayLike = 10.0,
        rest_length: ArrayLike | None = None,
        ground: Ground | None = None,
        gait: Gait | None = None,
        gravity: float = 1.0,
        planar: bool = False,
        name: str = "crawler",
        terrain: Terrain | None = None,
        noise: Noise | None = None,
        actuated: ArrayLike | None = None,
        actuators: Actuators | None = None,
        cable: ArrayLike = False,
        slack_smoothing: float = 0.0,
        grip: Grip | None = None,
        fluid: Fluid | None = None,
        forces: Iterable[OwnForce] = (),
        solid: Solid | None = None,
        obstacles: Iterable[Obstacle] = (),
        objects: Mapping[str, ArrayLike] | None = None,
        terrain_objects: Iterable[str] = (),
        fixed: ArrayLike = False,
        max_force: ArrayLike | None = None,
        max_speed: ArrayLike | None = None,
        lag: ArrayLike | None = None,
        voxels: Voxels | None = None,
        velocities: ArrayLike | None = None,
    ) -> None:
        given = locals()
        sections = {name: _checked_section(name, given[name]) for name in SECTIONS}
        points = _checked_positions(positions, planar)
        ends = _checked_pairs(pairs, len(points))
        distances = link_lengths("masses.positions", points, ends)

        def per_link(key: str, values: object, sign: checks.Sign) -> Floats:
            return checks.one_each(key, values, len(ends), "link", sign)

        named_masses = checked_objects(objects, len(points))
        of_body = outside_objects(named_masses, len(points))
        if not of_body.any():
            raise InputError(
                "every mass is in an object, so there is no body; leave some out, or use this as a "
                "`world`"
            )
        driven = _checked_actuated(actuated, actuators, np.asarray(of_body[ends].any(axis=1)))
        if rest_length is None:
            rest_length = distances
        rest = per_link("links.rest_length", rest_length, "positive")
        if named_masses and solid is None:  # Else the body would pass through its objects.
            solid = usual_solid(_mean_length(rest[of_body[ends].all(axis=1)]))
            sections["solid"] = solid
        apart = parted(points, ends, solid.skin) if solid else points
        if (apart != points).any():
            points = checks.frozen(apart)
            rest = checks.frozen(rest / distances * link_lengths("masses.positions", apart, ends))
        if planar and terrain and terrain.heights is not None and len(terrain.heights) == 1:
            # A row would run along y, where a planar body never goes.
            sections["terrain"] = dataclasses.replace(terrain, heights=terrain.heights.T)
        motors: dict[str, Floats | None] = dict.fromkeys(key.field for key in MOTOR_KEYS)
        for key in MOTOR_KEYS:
            if given[key.field] is not None:
                motors[key.field] = per_link(key.key, given[key.field], key.sign or "any")
        vars(self).update(
            sections | motors,
            positions=points,
            velocities=_checked_velocities(velocities, len(points), planar),
            pairs=ends,
            mass=checks.one_each("masses.mass", mass, len(points), "mass", "positive"),
            stiffness=per_link("links.stiffness", stiffness, "non-negative"),
            damping=per_link("links.damping", damping, "non-negative"),
            rest_length=rest,
            given_ground=ground or Ground(),
            gait=for_each_link(gait, driven) if gait else None,
            gravity=checks.number("gravity", gravity, "non-negative"),
            planar=bool(planar),
            name=str(name),
            actuated=driven,
            cable=checks.flags("links.cable", cable, len(ends), "link"),
            slack_smoothing=checks.number("links.slack_smoothing", slack_smoothing, "non-negative"),
            grip=for_each_mass(grip, len(points)) if grip else None,
            forces=_checked_forces(forces),
            obstacles=_checked_obstacles(obstacles),
            objects=named_masses,
            terrain_objects=checked_terrain_objects(terrain_objects, named_masses),
            fixed=checks.flags("masses.fixed", fixed, len(points), "mass"),
        )
        if voxels is not None and voxels.corners.max(initial=0) >= len(points):
            raise InputError(
                f"voxels.corners names mass {voxels.corners.max()}, which does not exist; "
                "remove the model's voxels"
            )
        if voxels is not None and voxels.kinds.ndim != 3 - planar:
            vars(self)["voxels"] = None  # A planar robot that is let out of its plane
        _fit_ground(self)
        require_lists_fit(self)

    @property
    def mass_count(self) -> int:
        """The count of masses, of the body and its objects together."""
        return len(self.positions)

    @property
    def link_count(self) -> int:
        """The count of links, of the body and its objects together."""
        return len(self.pairs)

    @property
    def actuator_count(self) -> int:
        """The entries of an action."""
        return wiring(self).actuator_count

    @property
    def has_slow_motors(self) -> bool:
        """Whether a rest length takes time to follow its command."""
        return self.max_speed is not None or self.lag is not None

    @property
    def size(self) -> float:
        """The mean rest length of the body's own links: its unit of length."""
        return _mean_length(self.rest_length[body_links(self)])

    @property
    def tempo(self) -> float:
        """The body's unit of time, to one digit: sqrt(size / gravity), or else its springs'."""
        springs = self.stiffness[body_links(self)].sum() / self.mass[body_masses(self)].sum()
        rate = self.gravity / self.size or springs
        return float(f"{rate**-0.5:.0e}") if rate else 1.0

    def require_gait(self) -> Gait:
        """The gait, or an `InputError` if there is none."""
        if self.gait is None:
            raise InputError(
                f"the model {self.name!r} has no gait; add a [gait] table "
                "(`crawler models triangle` prints one)"
            )
        return self.gait

    def require_grip(self) -> Grip:
        """The directional friction, or an `InputError` if there is none."""
        if self.grip is None:
            raise InputError(
                f"the model {self.name!r} has no directional friction; add a [grip] table "
                "(`crawler models snake` prints one)"
            )
        return self.grip

    def rest_lengths_for(self, strains: ArrayLike) -> Floats:
        """The rest lengths (..., links) when the actuators have `strains` (..., actuators)."""
        wires = wiring(self)
        values = checks.numbers("strains", strains)
        wires.check_strains(values.shape)
        return np.asarray(self.rest_length * (1 + wires.spread(values)))

    def with_gait(
        self, strain: ArrayLike, phase: ArrayLike = 0.0, *, period: float = 1.0
    ) -> "Model":
        """A copy whose actuator k has the strain `strain[k] · cos(2π t / period + phase[k])`."""
        wires = wiring(self)
        sizes = checks.one_each("strain", strain, wires.actuator_count, "actuator")
        angles = checks.one_each("phase", phase, wires.actuator_count, "actuator")
        swings = self.rest_length * wires.spread(sizes * np.exp(1j * angles))
        return self.replace(gait=Gait(np.abs(swings), np.angle(swings), period=period))

    def rest_lengths_at(self, time: float) -> Floats:
        """The rest lengths (links,) that the gait asks for at gait time `time`."""
        return self.rest_length + (self.gait.offsets(time) if self.gait else 0.0)

    def replace(self, **changes: Any) -> "Model":
        """A copy with other constructor arguments: `model.replace(gravity=2.0)`.

        A ground that was fitted to the body is fitted again.
        """
        for name in changes:
            checks.choice("the field", name, [key for key in vars(self) if key != "given_ground"])
        if changes.keys() == {"ground"} and isinstance(changes["ground"], Ground):
            changed = unchecked(self, given_ground=changes["ground"])  # Nothing else depends on it.
            _fit_ground(changed)
            return changed
        outdated: dict[str, Any] = {"ground": self.given_ground}
        if not self.fixed.any():
            outdated["fixed"] = False  # This suits any count of masses.
        if "pairs" in changes:
            outdated["voxels"] = None
        if "objects" in changes:
            kept = changes["objects"] or ()
            outdated["terrain_objects"] = [name for name in self.terrain_objects if name in kept]
        return dataclasses.replace(self, **outdated | changes)

    def on_firm_ground(
        self, *, sinkage: float | None = None, friction: float | None = None
    ) -> "Model":
        """A copy on a ground that acts like a rigid floor with Coulomb friction, in any units.

        sinkage: how far a mass of the mean weight sinks; by default, 1.25e-4 of the body's size,
            as for a model that gives no ground. The default `dt` follows its square root.
        friction: by default, the model's `ground.friction`.
        """
        friction = self.ground.friction if friction is None else friction
        firm = Ground(friction=friction, floor=self.ground.floor)
        if sinkage is not None:
            firm = dataclasses.replace(firm, stiffness=stiffness_for(self, sinkage))
        return self.replace(ground=firm)

    def with_forces(self, *forces: OwnForce) -> "Model":
        """A copy with these forces of your own too. One with the name of another replaces it."""
        named = {force.name: force for force in (*self.forces, *_checked_forces(forces))}
        return self.replace(forces=named.values())

    def value(self, key: str) -> Any:
        """The constant with this model-file key, such as "links.damping" or "gait.phase[2]"."""
        constant, index = parse_key(key, self)
        value = value_of(self, constant)
        return value if index is None else float(value[index])

    def with_values(self, values: Mapping[str, Any]) -> "Model":
        """A copy with other constants, by model-file key: `{"gait.epsilon": 0.25}`.

        No other constant changes, so the ground stays as it is under another mass.
        """
        model = self
        for key, value in values.items():
            constant, index = parse_key(key, model)
            if index is not None:
                each = np.array(value_of(model, constant))
                each[index] = checks.number(key, value)
                value = each
            changes = changes_for(model, constant, value)
            changed = model.replace(**changes)
            if "ground" not in changes and changed.ground != model.ground:
                changed = changed.replace(ground=model.ground)
            model = changed
        return model

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and are_same(self, other)

    def __hash__(self) -> int:
        return hash((self.name, self.pairs.tobytes()))

    def __repr__(self) -> str:
        return f"Model({self.name!r}, {self.mass_count} masses, {self.link_count} links)"


def unchecked(model: Model, **changes: Any) -> Model:
    """As `replace`, but many times faster, for attributes that are known to be whole and right."""
    changed = copy.copy(model)
    vars(changed).update(changes)
    return changed


def with_masses_moved(model: Model, masses: Ints | slice, shift: ArrayLike) -> Model:
    """The model with whole pieces moved rigidly, which leaves its links as they are."""
    positions = model.positions.copy()
    positions[masses] += np.asarray(shift)
    return unchecked(model, positions=_checked_positions(positions, model.planar))


def _fit_ground(model: Model) -> None:
    """Set the `ground` of a model that is being made, from its `given_ground`."""
    vars(model)["ground"] = fitted_ground(model, model.given_ground)
    if model.terrain is not None and not model.ground.floor:
        raise InputError("ground.floor is false, so there is no terrain; remove one of the two")


def on_ground(model: Model, name: str) -> Model:
    """The model on the one of `GROUNDS` that has this name."""
    if checks.choice("`ground`", name, GROUNDS) == "own":
        return model
    if name == "firm":
        return model.on_firm_ground()
    return model.replace(
        ground=Ground.paper(friction=model.ground.friction, floor=model.ground.floor)
    )


def wiring(model: Model) -> Wiring:
    return wiring_of(model.actuated, model.actuators)


def _checked_section(name: str, section: object) -> object:
    if section is not None and not isinstance(section, SECTIONS[name]):
        raise InputError(f"{name} is {section!r}; use a crawler_env.{SECTIONS[name].__name__}")
    return section


def _checked_actuated(
    actuated: ArrayLike | None, actuators: Actuators | None, touches_body: Bools
) -> Bools:
    """Which links are driven. `touches_body` marks the links with an end that is in no object."""
    count = len(touches_body)
    if actuated is None:
        actuated = grouped_links(actuators, count) if actuators else touches_body
    driven = checks.flags("links.actuated", actuated, count, "link")
    in_object = driven & ~touches_body
    if in_object.any():
        link = in_object.argmax()
        raise InputError(f"link {link} is actuated, but lies in an object; make it passive")
    if actuators is not None:
        wiring_of(driven, actuators)  # It checks that the two agree.
    return driven


def _checked_obstacles(obstacles: Iterable[Obstacle]) -> tuple[Obstacle, ...]:
    found = tuple(obstacles) if isinstance(obstacles, Iterable) else (obstacles,)
    for each in found:
        if not isinstance(each, Obstacle):
            raise InputError(f"an obstacle is {each!r}; use a crawler_env.Obstacle")
    if len(found) > MAX_OBSTACLES:
        raise InputError(f"there are {len(found):,} obstacles; use {MAX_OBSTACLES:,} or fewer")
    return found


def _checked_forces(forces: Iterable[OwnForce]) -> tuple[OwnForce, ...]:
    named: dict[str, OwnForce] = {}
    for force in forces if isinstance(forces, Iterable) else [forces]:
        if not isinstance(force, OwnForce):
            name = getattr(force, "__name__", "my_force")
            raise InputError(
                f"{force!r} is no force; decorate a function with @crawler_env.link_force or "
                f"mass_force, and pass what a call of it gives, as in with_forces({name}())"
            )
        if force.name in named:
            raise InputError(f"two forces are named {force.name!r}; give each its own function")
        named[force.name] = force
    return tuple(named.values())


def body_masses(model: Model) -> Ints | slice:
    """An index of the masses that are in no object."""
    own = outside_objects(model.objects, model.mass_count) if model.objects else None
    return slice(None) if own is None else np.flatnonzero(own)


def body_links(model: Model) -> Ints | slice:
    """An index of the links that have no end in an object."""
    if not model.objects:
        return slice(None)
    return np.flatnonzero(outside_objects(model.objects, model.mass_count)[model.pairs].all(axis=1))


def loose_objects(model: Model) -> dict[str, Ints]:
    """The masses of each object that is not soft ground."""
    return {name: own for name, own in model.objects.items() if name not in model.terrain_objects}


def contact_scale(model: Model) -> float:
    """The length that sets the details of contact. All robots of one kind of voxel share it."""
    return model.voxels.side if model.voxels else model.size


def has_world(model: Model) -> bool:
    """Whether anything but the ground has a place of its own."""
    return bool(model.obstacles or model.objects or model.fixed.any())


def velocities_of(model: Model) -> Floats:
    """The velocities (masses, 3) at the model's start."""
    return np.zeros(model.positions.shape) if model.velocities is None else model.velocities


def settling_time(model: Model) -> float:
    """The time without actuation before a gait begins. A body that starts in motion has none.

    It is the paper's 10 in units like the paper's, and else 10 of the body's own units of time.
    """
    if model.velocities is not None:
        return 0.0
    ground = model.ground.stiffness * model.ground.floor
    unit = max(model.tempo, (model.mass.mean() / ground) ** 0.5 if ground else 0.0)
    return SETTLING_TIME if 0.3 <= unit <= 3 else float(f"{SETTLING_TIME * unit:.0e}")


def slope_of(model: Model) -> Floats:
    """The ground's mean rise for each unit of x and of y."""
    return model.terrain.slope if model.terrain else np.zeros(2)


def may_walk_passively(model: Model) -> bool:
    """Whether the model has no gait, but a slope or a start that could set it going."""
    return model.gait is None and (model.terrain is not None or model.velocities is not None)


def is_uneven(model: Model) -> bool:
    terrain = model.terrain
    return terrain is not None and bool(terrain.bump_height or terrain.heights is not None)


def require_plane(model: Model, tool: str) -> None:
    """Refuse a model whose floor is missing or uneven, in the name of this tool."""
    if not model.ground.floor:
        raise InputError(f"the model has no floor for {tool}; set ground.floor = true")
    if is_uneven(model):
        raise InputError(
            f"{tool} takes a flat or sloping ground; remove the terrain's bumps and height map"
        )


def link_lengths(key: str, positions: Floats, pairs: Ints) -> Floats:
    """Lengths (..., links) for positions (..., masses, 3). A link with no direction is refused."""
    spans = positions[..., pairs[:, 1], :] - positions[..., pairs[:, 0], :]
    lengths: Floats = np.linalg.norm(spans, axis=-1)
    if (lengths < SHORTEST_LINK).any():
        link = np.argwhere(lengths < SHORTEST_LINK)[0][-1]
        first, second = pairs[link]
        raise InputError(
            f"{key} puts masses {first} and {second} at the same place, but links.pairs[{link}] "
            "joins them; move one"
        )
    return lengths


def are_same(first: Any, second: Any) -> bool:
    """Whether two models, or parts of them, have equal values all through."""
    if first is second:
        return True
    if type(first) is type(second):
        if dataclasses.is_dataclass(first):
            return are_same(_compared(first), _compared(second))
        if isinstance(first, dict):
            return are_same(tuple(sorted(first.items())), tuple(sorted(second.items())))
        if isinstance(first, tuple):
            return len(first) == len(second) and all(map(are_same, first, second))
    if isinstance(first, tuple) or isinstance(second, tuple):  # Their rows may differ in length.
        return False
    return bool(np.array_equal(first, second))


def _mean_length(lengths: Floats) -> float:
    return float(lengths.mean()) if len(lengths) else 1.0


def _compared(instance: Any) -> dict[str, Any]:
    ignored = {field.name for field in dataclasses.fields(instance) if not field.compare}
    return {name: value for name, value in vars(instance).items() if name not in ignored}


def _checked_positions(positions: ArrayLike, planar: bool) -> Floats:
    points = checks.numbers("masses.positions", positions)
    if points.ndim != 2 or points.shape[1] != 3 or len(points) == 0:
        raise InputError(
            f"masses.positions has shape {points.shape}; give [x, y, z] for each mass, "
            "such as [[0, 0, 0], [1, 0, 0]]"
        )
    if len(points) > MAX_MASSES:
        raise InputError(
            f"masses.positions has {len(points):,} masses; use {MAX_MASSES:,} or fewer"
        )
    if planar and points[:, 1].any():
        mass = np.flatnonzero(points[:, 1])[0]
        raise InputError(
            f"masses.positions[{mass}] has y = {points[mass, 1]}, but the model is planar; "
            "set y to 0 (z is up), or set planar = false"
        )
    return checks.frozen(points)


def _checked_velocities(velocities: ArrayLike | None, count: int, planar: bool) -> Floats | None:
    if velocities is None:
        return None
    speeds = checks.shaped("masses.velocities", velocities, (count, 3))
    if planar and speeds[:, 1].any():
        raise InputError("masses.velocities has a y, but the model is planar; set each y to 0")
    return checks.frozen(speeds)


def _checked_pairs(pairs: ArrayLike, mass_count: int) -> Ints:
    ends = checks.numbers("links.pairs", pairs)
    if ends.shape == (0,):
        ends = ends.reshape(0, 2)
    if ends.ndim != 2 or ends.shape[1] != 2:
        raise InputError(
            f"links.pairs has shape {ends.shape}; give two masses for each link, "
            "such as [[0, 1], [1, 2]]"
        )
    if len(ends) > MAX_LINKS:
        raise InputError(f"links.pairs has {len(ends):,} links; use {MAX_LINKS:,} or fewer")
    missing = (ends < 0) | (ends >= mass_count) | (ends % 1 != 0)
    if missing.any():
        link, side = np.argwhere(missing)[0]
        raise InputError(
            f"links.pairs[{link}] names mass {ends[link, side]:g}, which does not exist; "
            f"use a whole number from 0 to {mass_count - 1}"
        )
    is_loop = ends[:, 0] == ends[:, 1]
    if is_loop.any():
        link = is_loop.argmax()
        raise InputError(
            f"links.pairs[{link}] joins mass {ends[link, 0]:g} to itself; name two different masses"
        )
    return checks.frozen(ends.astype(np.int64))
