"""Helpers, and the expected figures, which come from a separate DOP853 integration at 1e-11."""

import itertools
import json
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.ndimage import label

import crawler_env as ce

ROOT = Path(__file__).parent.parent
# epsilon: the triangle's shift under the linear and the quadratic bounce law
TABLE = {
    1.0: (0.1786885, 0.1841326),
    0.5: (0.04665538, 0.04829647),
    0.25: (0.01172089, 0.01213886),
    0.125: (0.002933252, 0.003038179),
    0.0625: (0.0007334947, 0.0007597531),
    0.03125: (0.0001833849, 0.0001899512),
}
# (turn, forward, left), and the size of the largest multiplier
GAITS = {
    "triangle": ((0.0, 0.04665538, 0.0), 0.71636),
    "tetrahedron": ((0.01150842, 0.00654517, -0.001219247), 0.74073),
    "tetrahedron-straight": ((0.0, 0.0, -0.008616964), 0.7408),
    "tetrahedron-spin": ((0.04195858, -5.550836e-05, -4.750657e-05), 0.74093),
}
_PROGRAMS = {
    "crawler": "from crawler_env.cli.main import main; main()",
    "crawler-validate": "from crawler_validation.cli import main; main()",
}


def command_line(program, *arguments):
    return [sys.executable, "-c", _PROGRAMS[program], *map(str, arguments)]


def call(program, *arguments, code=0, **options):
    done = subprocess.run(
        command_line(program, *arguments), capture_output=True, text=True, timeout=400, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stderr
    return done


def on_a_full_disk(room):
    """Options for `call`. Python would keep bytecode that is cut short, and then fail on it."""
    return {
        "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        "env": os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    }


def call_json(program, *arguments, **options):
    return json.loads(call(program, *arguments, "--json", **options).stdout)


def _heeding_signals():
    """A shell starts background jobs with SIGINT ignored, and nohup with SIGHUP."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


def start(program, *arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        command_line(program, *arguments), **pipes, **{"preexec_fn": _heeding_signals} | options
    )


def wait_until(condition, seconds=120):
    """The limit only turns a hang into a failure."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def lone_mass(height=0.0, **options):
    return ce.Model([[0, 0, height]], **{"ground": ce.Ground.paper()} | options)


def random_body(seed, masses=5):
    """A jumble with every link, standing partly in the ground, and with a random gait."""
    random = np.random.default_rng(seed)
    positions = random.uniform(-0.1, 1, (masses, 3)) + np.outer(np.arange(masses), (0.4, 0, 0))
    pairs = np.transpose(np.triu_indices(masses, 1))
    links = len(pairs)
    return ce.Model(
        positions,
        pairs,
        mass=random.uniform(0.5, 2, masses),
        stiffness=random.uniform(5, 20, links),
        damping=random.uniform(1, 5, links),
        gait=ce.Gait(random.uniform(0, 1, links), random.uniform(0, 6, links), epsilon=0.1),
        ground=ce.Ground.paper(),
    )


def assert_same_readouts(mixed, body, alone, tolerance):
    """One body of a `MixedEngine` against a `BatchEngine` of its copies. The padding is 0."""
    rows = slice(body * mixed.copies, (body + 1) * mixed.copies)
    names = "positions", "velocities", "contact_forces", "lengths", "rest_lengths", "tensions"
    for name in names:
        found, expected = getattr(mixed, name)[rows], getattr(alone, name)
        own = expected.shape[1]
        assert np.isfinite(expected).all(), name
        np.testing.assert_allclose(found[:, :own], expected, 0, tolerance, err_msg=name)
        assert not found[:, own:].any(), name


def fitted(model, seed, smoothing=0.0):
    """With random cables, directional friction, passive links and a shared actuator."""
    random, masses = np.random.default_rng(seed), np.arange(model.mass_count)
    return model.replace(
        cable=np.arange(model.link_count) % 3 == 1,
        slack_smoothing=smoothing,
        actuated=np.arange(model.link_count) != 2,
        actuators=ce.Actuators([[0, 1]], [[1.0, -0.5]]),
        grip=ce.Grip(
            np.column_stack([masses, np.roll(masses, 1)]), *random.uniform(0.3, 2, (3, len(masses)))
        ),
    )


def in_units(model, length=1.0, mass=1.0, time=1.0):
    """The same crawler, with each of the three units worth this much."""
    force, speed = mass * length / time**2, length / time
    factors = {
        "gravity": speed / time,
        "masses.mass": mass,
        "links.stiffness": force / length,
        "links.damping": force / speed,
        "links.rest_length": length,
        "links.slack_smoothing": length,
        "ground.stiffness": force / length,
        "ground.slip_damping": force / length / speed,
        "ground.bounce_damping": force / length / speed,
        "ground.slip_speed": speed,
    } | ({"gait.amplitude": length, "gait.period": time} if model.gait else {})
    scaled = model.with_values({key: factor * model.value(key) for key, factor in factors.items()})
    return scaled.replace(positions=length * model.positions)


def turned_inside_out(model, positions):
    """For positions (..., masses, 3): whether any triangle (planar) or tetrahedron of links has."""
    links, axes = (
        {frozenset(pair) for pair in model.pairs.tolist()},
        slice(None, None, 1 + model.planar),
    )
    cells = np.array(
        [
            cell
            for cell in itertools.combinations(range(model.mass_count), 4 - model.planar)
            if all(frozenset(pair) in links for pair in itertools.combinations(cell, 2))
        ]
    )
    now, first = (
        np.linalg.det((points[..., cells[:, 1:], :] - points[..., cells[:, :1], :])[..., axes])
        for points in (positions, model.positions)
    )
    return (now * first < 0).any(axis=-1)


def random_grid(random, side=5):
    """A robot of voxels in one piece, with an actuator."""
    while True:
        grid = random.integers(0, 5, (side, side))
        if label(grid)[1] == 1 and (grid > 2).any():
            return grid


def write_evogym_world(path, picture):
    """From rows of . R S h v and #. Each piece is an object, and the ground is never the robot."""
    rows = picture.split()
    grid = np.array([[".RShv#".index(x) for x in row.ljust(20, ".")] for row in rows[::-1]])
    driven = np.isin(grid, (3, 4))
    pieces, objects = label((grid > 0) & ~driven)[0], {}
    for name, where in (("robot", driven), ("ground", pieces == 1), ("package", pieces == 2)):
        if own := np.flatnonzero(where).tolist():
            beside = {k: [x for x in (k - 1, k + 1, k - 20, k + 20) if x in own] for k in own}
            objects[name] = {"indices": own, "types": grid[where].tolist(), "neighbors": beside}
    path.write_text(json.dumps({"grid_width": 20, "grid_height": len(rows), "objects": objects}))
    return path
