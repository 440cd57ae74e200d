"""Frames tell the kinds of link and of voxel apart."""

import numpy as np
import pytest

import crawler_env as ce
from crawler_env import bodies
from crawler_env.scene import look
from crawler_env.scene.faces import faces_of
from crawler_env.scene.painter import Painter
from crawler_env.scene.snapshot import snapshot_of


def frame_of(model):
    return Painter(model).paint(snapshot_of(ce.BatchEngine(model), 0))


def across_a_link(**kind):
    """How much darker than its surroundings each pixel is, down a column through a level link."""
    frame = frame_of(ce.Model([[0, 0, 2], [1, 0, 2]], [[0, 1]], planar=True, **kind))
    column = frame[20:150, frame.shape[1] // 2].astype(int).sum(axis=1)
    return np.median(column) - column


def test_a_passive_link_is_darker_and_a_cable_thinner_than_an_actuator():
    actuator, passive, cable = (
        across_a_link(**kind) for kind in ({}, {"actuated": False}, {"cable": True})
    )
    assert passive.max() > 1.3 * actuator.max() > 0
    assert (actuator > 100).sum() > (passive > 100).sum() > (cable > 100).sum() > 0


def test_a_solids_faces_close_it_and_point_outward():
    """By the divergence theorem, they enclose its volume."""
    block = bodies.voxel_robot([[[1, 3], [0, 4]], [[2, 6], [1, 1]]])
    plain = bodies.voxel_robot(np.ones((2, 2, 3))).replace(voxels=None)
    for model, volume in ((block, 7), (plain, 12)):
        a, b, c, d = model.positions[faces_of(model).corners.T]
        assert (np.cross(b, c) * a + np.cross(c, d) * a).sum() / 6 == pytest.approx(volume)


def test_voxels_are_filled_by_their_kind_and_cast_a_shadow():
    robot = bodies.voxel_robot([[1, 2], [3, 4]])
    frame = frame_of(robot)
    shadow = look.SOIL + 0.13 * (look.INK - look.SOIL)
    counts = [(np.abs(frame - 255 * x).max(axis=-1) < 2).sum() for x in (*look.FACES[1:5], shadow)]
    assert min(counts[:4]) > 3000
    assert counts[4] > 300
    assert len(look.palette()) < 256
