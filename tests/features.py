"""Every kind of feature that a model can have, on one small body. No constant is 0.

A new term or key needs a feature here. `test_features_and_tools.py` then crosses it with each tool.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import crawler_env as ce


@ce.link_force(cubic=8.0, rubbing=0.7, power=1.5)
def tendon(link, cubic, rubbing, power):
    friction = rubbing * np.tanh(link.rate) * link.length**power / link.rest
    return cubic * link.stretch**3 + friction


@ce.link_force(strength=1.5)
def pulse(link, strength):
    return strength * np.sin(2 * link.time)


@ce.mass_force(drag=0.8, lift=0.4)
def wind(mass, drag, lift):
    x, y, z = mass.position
    swirl = lift * mass.mass * np.exp(-z * z)
    speed = np.sqrt(1 + mass.velocity.dot(mass.velocity))
    return np.array([swirl * y, -swirl * x, swirl]) - drag * speed * mass.velocity


GROUND = {"stiffness": 30, "slip_speed": 0.3, "smoothing": 0.1, "friction": 0.7}


def body(seed=0, masses=4):
    """A crooked tetrahedron with a random gait. A fifth mass stands on one of its faces."""
    random = np.random.default_rng(seed)
    corners = [[0, 0, 0], [1.2, 0, 0], [0.6, 1.1, 0], [0.6, 0.4, 0.9], [1.5, 0.9, 0.6]]
    positions = np.array(corners[:masses]) + random.uniform(-0.1, 0.1, (masses, 3)) * (1, 1, 0.1)
    pairs = [pair for pair in np.transpose(np.triu_indices(masses, 1)).tolist() if pair != [0, 4]]
    links = len(pairs)
    return ce.Model(
        positions + np.array([0, 0, 0.02]),
        pairs,
        name="sample",
        mass=random.uniform(0.5, 2, masses),
        stiffness=random.uniform(15, 30, links),
        damping=random.uniform(1, 3, links),
        gait=ce.Gait(random.uniform(0.3, 1, links), random.uniform(0, 6, links), epsilon=0.15),
        ground=ce.Ground.paper(**GROUND),
    )


def ramp(low, high, count):
    return np.linspace(low, high, count)


def _planar(model):
    """A triangle, and a second one beside it for the larger body."""
    count = model.mass_count - 1
    kept = (model.pairs < count).all(axis=1) & (model.pairs != (0, 3)).any(axis=1)
    return ce.Model(
        np.array([[0, 0, 0.02], [1.1, 0, 0.01], [0.5, 0, 0.8], [1.4, 0, 0.7]])[:count],
        model.pairs[kept],
        name=model.name,
        planar=True,
        gravity=1.3,
        mass=model.mass[:count],
        stiffness=model.stiffness[kept],
        damping=model.damping[kept],
        gait=ce.Gait(model.gait.amplitude[kept], model.gait.phase[kept], epsilon=0.15),
        ground=model.ground,
    )


def _harmonics(model):
    waves = {}
    for order in (2, 3, 4):
        waves[f"amplitude_{order}"] = ramp(0.8, 0.3, model.link_count) / order
        waves[f"phase_{order}"] = ramp(1, 2 * order, model.link_count)
    return model.replace(gait=dataclasses.replace(model.gait, period=0.5, **waves))


def _actuators(model):
    return model.replace(
        actuated=np.arange(model.link_count) != 2,
        actuators=ce.Actuators([[0, 1]], [[1.0, -0.5]]),
        rest_length=model.rest_length * ramp(0.95, 1.05, model.link_count),
    )


def _grip(model):
    tails = np.arange(model.mass_count)
    factors = (ramp(low, high, len(tails)) for low, high in ((0.1, 0.3), (4, 2), (0.5, 3)))
    return model.replace(grip=ce.Grip(np.column_stack([tails, np.roll(tails, -1)]), *factors))


def _fluid(model, law="linear", floor=True, current=(0, 0, 0)):
    water = ce.Fluid(
        0.8,
        ramp(1, 3, model.link_count),
        law=law,
        buoyancy=ramp(0.2, 0.6, model.mass_count),
        current=current,
    )
    return model.replace(fluid=water, ground=dataclasses.replace(model.ground, floor=floor))


def _stiff_contact(model):
    """One contact must carry the whole body within its skin."""
    return model.with_values({"ground.stiffness": 100})


def _with_mass(model, place, **changes):
    """With one more mass, which no link holds."""
    return _stiff_contact(model).replace(
        positions=np.vstack([model.positions, place]),
        mass=np.append(model.mass, 0.7),
        solid=ce.Solid(0.15),
        **changes,
    )


def _against_the_first_link(model):
    """A place at which a mass presses on the link from mass 0 to mass 1, from outside."""
    return model.positions[:2].mean(axis=0) - (0, 0.2, 0.01)


def _objects(model):
    ball = {"ball": [model.mass_count]}
    return _with_mass(model, _against_the_first_link(model), objects=ball, terrain_objects=ball)


def _skin(model):
    """A loose mass of the body presses on one of its links."""
    return _with_mass(model, _against_the_first_link(model))


def _on_a_slab(model):
    """The feet stand exactly on it."""
    slab = ce.Obstacle("box", (1, 0.5, 0.25), (19, 19, 0.5), rotation=(0, 0, 0.1), friction=0.2)
    positions = model.positions.copy()
    positions[:, 2] = 0.5 + np.where(positions[:, 2] < 0.05, 0, positions[:, 2])
    return model.with_values({"ground.stiffness": 150}).replace(
        positions=positions, obstacles=[slab]
    )


def _bulk(model):
    corners = [[0, 3, 2, 1, 1, 2, 3, 0]]
    return model.replace(voxels=ce.Voxels([[[1]]], corners, side=2.0, bulk=30))


_HEIGHTS = np.random.default_rng(0).normal(0, 0.05, (4, 5))
_HILLS = ce.Terrain(
    slope=(0.02, -0.05), bump_height=0.05, bump_wavelength=2.5, heights=_HEIGHTS, spacing=0.9
)
_COULOMB = ce.Ground.paper(**GROUND, slip_law="coulomb", bounce_law="quadratic", pulls=False)


class Feature(NamedTuple):
    """`add` gives it to a body. An error that refuses it must match `named`."""

    add: Callable[[ce.Model], ce.Model]
    named: str = "(?!)"


def _changing(named="(?!)", **changes):
    """A feature that sets these arguments. A function among them is one of the body."""

    def add(model):
        return model.replace(**{k: x(model) if callable(x) else x for k, x in changes.items()})

    return Feature(add, named)


# By the names that the manual's table of refusals uses
FEATURES = {
    "nothing more": _changing(),
    "a plane": Feature(_planar),
    "harmonics": Feature(_harmonics),
    "actuators": Feature(_actuators),
    "a moving start": _changing(velocities=lambda x: 0.3 * np.sin(5 * x.positions)),
    "Coulomb slip": _changing(ground=_COULOMB),
    "a slope": Feature(lambda x: _planar(x).replace(terrain=ce.Terrain(slope=(0.1, 0)))),
    "uneven terrain": _changing("terrain|bumps", terrain=_HILLS),
    "cables": _changing(
        "cable", cable=lambda x: np.arange(x.link_count) % 3 == 1, slack_smoothing=0.1
    ),
    "grip": Feature(_grip, "grip"),
    "bounded forces": _changing(
        "max_force",
        max_force=lambda x: ramp(2.5, 3.5, x.link_count),
        cable=lambda x: np.arange(x.link_count) == 1,
    ),
    "slow motors": _changing(
        "max_speed|lag",
        max_speed=lambda x: np.resize([0.05, 0.1, 9, 9, 0.2, 9], x.link_count),
        lag=lambda x: np.resize([0.1, 0.02, 0.3, 0.1, 1, 0.5], x.link_count),
    ),
    "crushed voxels": Feature(_bulk, "voxel"),
    "noise": _changing("noise", noise=ce.Noise(0.5, 0.37, 1)),
    "linear drag": Feature(_fluid, "fluid"),
    "quadratic drag": Feature(lambda x: _fluid(x, "quadratic"), "fluid"),
    "a current": Feature(lambda x: _fluid(x, current=(0.2, -0.1, 0.05)), "fluid.current"),
    "no floor": Feature(lambda x: _fluid(x, floor=False), "floor"),
    "a force of your own": _changing(
        "tendon", forces=lambda x: [tendon(cubic=ramp(4, 9, x.link_count))]
    ),
    "a force that depends on the time": _changing("time", forces=[pulse()]),
    "a force that depends on the place": _changing("wind|place", forces=[wind()]),
    "a fixed mass": _changing("fixed", fixed=lambda x: np.arange(x.mass_count) == 3),
    "a skin": Feature(_skin, "solid|skin"),
    "obstacles": Feature(_on_a_slab, "obstacle"),
    "objects": Feature(_objects, "object"),
}


def model_with(feature, seed=0, masses=4):
    return FEATURES[feature].add(body(seed, masses))
