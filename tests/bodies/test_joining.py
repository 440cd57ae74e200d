"""Joining keeps every key of its parts, or refuses a conflict by name."""

import dataclasses

import numpy as np
import pytest
from features import FEATURES, body, model_with, tendon, wind

import crawler_env as ce
from crawler_env import bodies
from crawler_env.model.joining import values_of
from crawler_env.model.keys import Rows, Whose
from crawler_env.model.model import are_same
from crawler_env.model.sections import KEYS
from crawler_validation.equations import Equations

SKIN = ce.Solid(0.15)


def beside(model, x=6.0):
    return model.replace(positions=model.positions + np.array([x, 0, 0]))


def with_stiff_ground(model):
    return model.with_values({"ground.stiffness": 1e4}).replace(solid=SKIN)


def test_every_key_declares_how_it_joins():
    for key in KEYS.values():
        assert isinstance(key.joins, Rows | Whose), key.key
        if isinstance(key.joins, Rows) and key.per:
            assert key.joins.per == key.per, key.key


@pytest.mark.parametrize("feature", FEATURES)
def test_a_world_brings_its_surroundings_and_every_row_of_its_objects(feature):
    """The world is a model whose whole body has become an object, beside a body that stays out."""
    part = with_stiff_ground(model_with(feature))
    part = part.replace(positions=part.positions + np.array([0, 0, 1]))  # So that it is not lifted
    own = model_with(feature, seed=1) if part.planar else body(seed=1)
    stand_in = ce.Model([[-50, 0, 9]], planar=part.planar, name="stand-in")
    world = bodies.with_object(bodies.in_world(stand_in, part.replace(objects=None)), "part", part)
    joined = bodies.in_world(beside(own), world.replace(obstacles=part.obstacles))
    counts = {"mass": own.mass_count, "link": own.link_count}
    found = values_of(joined)
    for name, value in values_of(part).items():
        rule = KEYS[name].joins
        if isinstance(rule, Rows) and value is not None and not rule.body_only:
            rows = found[name][counts[rule.per] :] if np.ndim(found[name]) else found[name]
            np.testing.assert_array_equal(rows, value + own.mass_count * rule.names_masses, name)
        elif isinstance(rule, Whose) and rule is not Whose.BODY:
            assert are_same(found[name], value), name
    assert are_same(joined.obstacles, part.obstacles)
    assert list(joined.objects) == ["part", *part.objects]
    assert joined.terrain_objects == part.terrain_objects
    assert joined.actuator_count == own.actuator_count
    assert joined.size == own.size


def own_forces(model):
    """On each mass, by the reference's equations, with all links stretched and moving."""
    positions = 1.1 * model.positions
    found = Equations(model).further(positions, np.sin(positions), model.rest_length, 0.3)
    return sum((force for force, _ in found.values()), np.zeros(positions.shape))


def test_an_objects_force_acts_on_it_alone_and_a_worlds_on_everything():
    host = with_stiff_ground(body())
    part = beside(body(1)).with_forces(tendon(), wind(drag=[1, 2, 3, 4]))
    other = beside(body(2), 12).with_forces(tendon(cubic=3.0))
    joined = bodies.with_object(bodies.with_object(host, "part", part), "other", other)
    expected = [np.zeros((4, 3)), own_forces(part), own_forces(other)]
    np.testing.assert_allclose(own_forces(joined), np.vstack(expected), atol=1e-12)

    plain = bodies.with_object(host, "part", beside(body(1)))
    breeze = {"format": 4, "forces": {"breeze": {"on": "mass", "formula": "-2.0, 0, 0"}}}
    assert own_forces(bodies.in_world(plain, breeze)).tolist() == [[-2, 0, 0]] * 8


def test_a_bodys_force_with_a_list_leaves_an_object_alone_whatever_its_formula():
    @ce.mass_force(anchor=0.0)
    def tether(mass, anchor):
        return anchor - mass.position[0], 0, 0

    host = with_stiff_ground(body()).with_forces(tether(anchor=[1, 2, 3, 4]))
    forces = own_forces(bodies.with_object(host, "part", beside(body(1))))
    np.testing.assert_array_equal(forces, np.vstack([own_forces(host), np.zeros((4, 3))]))


def test_an_object_in_the_swimmers_water_floats_with_drag_on_its_outline():
    box = bodies.voxel_robot([[1, 1]], skin=0.05)
    joined = bodies.with_object("swimmer", "box", box, at=(10, 0, 0))
    spans = np.diff(box.positions[box.pairs], axis=1)[:, 0]
    middles = box.positions[box.pairs].mean(axis=1)
    is_outer = (np.abs(spans[:, ::2]).min(axis=1) < 1e-9) & ~np.isclose(middles[:, 0], 1)
    assert joined.fluid.across[-box.link_count :].tolist() == (5 * is_outer).tolist()
    assert joined.fluid.buoyancy == 1


WATER = ce.Fluid(1, 2)


@pytest.mark.parametrize(
    ("own", "other", "message"),
    [
        ({}, {"fluid": WATER}, r"the part has \[fluid\]"),
        ({}, {"noise": ce.Noise(1)}, r"the part has \[noise\]"),
        ({"fluid": WATER}, {"fluid": dataclasses.replace(WATER, law="quadratic")}, "fluid.law is"),
        ({"terrain": ce.Terrain()}, {"terrain": ce.Terrain(slope=(1, 0))}, "terrain.slope is"),
        ({"cable": True}, {"cable": True, "slack_smoothing": 0.1}, "links.slack_smoothing is"),
        (
            {"forces": [wind()]},
            {"forces": [dataclasses.replace(wind(), formula="drag, lift, 0")]},
            "two different forces are named 'wind'",
        ),
    ],
)
def test_a_real_conflict_is_refused_by_name(own, other, message):
    with pytest.raises(ce.InputError, match=message):
        bodies.with_object(body().replace(**own), "part", beside(body(1)).replace(**other))


def test_a_grip_that_names_a_mass_which_is_left_out_is_refused_if_it_acts():
    host = with_stiff_ground(body()).replace(grip=ce.Grip([0, 1], backward=3))
    world = bodies.with_object(host, "part", beside(body(1)))
    assert bodies.in_world(body(), world).grip is None
    with pytest.raises(ce.InputError, match=r"grip\.axes names a mass that is in no object"):
        bodies.in_world(body(), world.with_values({"grip.forward": 2}))
