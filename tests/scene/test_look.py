"""Frames tell the kinds of link apart."""

import numpy as np

import crawler_env as ce
from crawler_env import bodies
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


def test_in_a_crowd_the_inside_fades_and_the_near_face_does_not():
    block = bodies.voxel_robot(np.ones((5, 5, 5)))
    painter = Painter(block)
    painter.paint(snapshot_of(ce.BatchEngine(block), 0))
    hidden = painter._hidden(block.positions)
    assert hidden[block.positions[:, 1] == 0].max() < 0.2
    assert hidden[((block.positions > 1) & (block.positions < 4)).all(axis=1)].min() > 0.5
