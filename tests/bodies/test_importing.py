"""`crawler import`, on files that these tests write."""

import json

import meshio
import numpy as np
import pytest
import trimesh
from scipy.spatial import Delaunay
from scipy.spatial.distance import pdist
from support import call, call_json

import crawler_env as ce
from crawler_env import bodies
from crawler_env.bodies import standing, statics

ARCH = np.array([[3, 2, 3], [4, 0, 1]])
BRICK = trimesh.creation.box((3, 2, 1))
CORNER = np.vstack([np.zeros(3), np.eye(3)])
CORNER_VTK = (
    "# vtk DataFile Version 2.0\nA corner\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n"
    "0 0 0\n1 0 0\n0 1 0\n0 0 1\nCELLS 1 5\n4 0 1 2 3\nCELL_TYPES 1\n10\n"
)


def drawn(grid, cut=()):
    """An object as EvoGym's design tool saves it, in a world that is 10 wide."""
    kinds = {10 * y + x + 2: int(k) for (y, x), k in np.ndenumerate(grid[::-1]) if k}
    beside = {
        str(i): [j for j in kinds if abs(i - j) in (1, 10) and {i, j} != set(cut)] for i in kinds
    }
    return {"indices": list(kinds), "types": list(kinds.values()), "neighbors": beside}


def world(**objects):
    return json.dumps({"grid_width": 10, "grid_height": 9, "objects": objects})


def written(folder, name, content):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def exported(folder, mesh, suffix=".stl"):
    mesh.export(path := folder / f"mesh{suffix}")
    return path


def stands(model):
    path = ce.simulate(model.replace(gait=None), 30 * model.tempo, engine="batch", record_every=500)
    return np.abs(path.positions - model.positions).max() < 0.05 * np.ptp(model.positions)


def test_both_of_evogyms_formats_give_the_builders_robot(tmp_path):
    np.savez(tmp_path / "arch.npz", ARCH, [[0, 1, 0, 2], [1, 2, 3, 5]])
    from_json = bodies.import_body(written(tmp_path, "arch.json", world(any=drawn(ARCH)))).model
    assert from_json == bodies.import_body(tmp_path / "arch.npz").model
    built = bodies.voxel_robot(ARCH)
    assert from_json.actuators == built.actuators
    np.testing.assert_array_equal(from_json.positions, built.positions)
    assert stands(from_json)


def test_voxels_that_are_not_joined_keep_their_own_side(tmp_path):
    whole, slit = (
        bodies.import_body(written(tmp_path, "a.json", world(a=drawn(np.ones((2, 2)), cut)))).model
        for cut in ((), (2, 3))
    )
    assert (slit.mass_count - whole.mass_count, slit.link_count - whole.link_count) == (1, 1)


def test_a_world_gives_its_robot_or_lists_its_objects(tmp_path):
    floor = drawn(np.full((1, 5), 5))
    path = written(tmp_path, "w.json", world(ground=floor, robot=drawn(ARCH)))
    assert bodies.import_body(path).model.actuator_count == 3
    path = written(tmp_path, "w.json", world(ground=floor, crab=drawn(ARCH)))
    assert (
        "--object: 'ground', 'crab'" in call("crawler", "import", path, code=2, cwd=tmp_path).stderr
    )
    with pytest.raises(ce.InputError, match="`object_name`: 'ground', 'crab'"):
        bodies.import_body(path)
    assert bodies.import_body(path, object_name="crab").model.name == "crab"
    with pytest.raises(ce.InputError, match="fixed terrain"):
        bodies.import_body(path, object_name="ground")


def test_a_files_text_stays_text(tmp_path):
    name = 'x"\n[noise]\nstrength = 9 # \x1b[2J \\'
    path = written(tmp_path, "w.json", world(**{name: drawn(ARCH)}))
    done = call("crawler", "import", path, "--object", name, cwd=tmp_path)
    model = ce.load_model(tmp_path / "w.toml")
    assert (model.name, model.noise, "\x1b" in done.stdout) == (name, None, False)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".obj", ".stl", ".ply"])
def test_a_brick_fills_with_a_lattice(tmp_path, suffix):
    model = bodies.import_body(exported(tmp_path, BRICK, suffix), resolution=3, segments=3).model
    assert (model.mass_count, model.actuator_count) == (4 * 3 * 2, 3)
    assert np.ptp(model.positions, axis=0) == pytest.approx((3, 2, 1))
    assert model.positions[1] - model.positions[0] == pytest.approx((3, 0, 0))
    assert stands(model)


@pytest.mark.slow
def test_a_large_body_is_sized_by_an_estimate_that_agrees_with_the_trial(tmp_path, monkeypatch):
    monkeypatch.setattr(standing, "_MOST_WORK_IN_A_TRIAL", 0)
    found = bodies.import_body(exported(tmp_path, trimesh.creation.icosphere(2)), resolution=5)
    # The estimate is linear, and holds the feet by springs where the trial has friction.
    assert statics.linear_sag(found.model) == pytest.approx(standing._sag(found.model), rel=0.1)
    assert stands(found.model)


def tower(folder, height, resolution):
    path = exported(folder, trimesh.creation.box((1, 1, height)))
    return bodies.import_body(path, up="z", resolution=resolution).model


@pytest.mark.parametrize("trial_work", [0, 1e8])
def test_a_tower_stays_up_when_it_is_nudged(tmp_path, monkeypatch, trial_work):
    monkeypatch.setattr(standing, "_MOST_WORK_IN_A_TRIAL", trial_work)
    model = tower(tmp_path, 10, 10)
    assert lean_after_a_nudge(model) < standing.MOST_SAG


def test_a_tower_buckles_at_the_estimated_load(tmp_path):
    model = tower(tmp_path, 10, 10)
    critical = model.gravity / statics.buckling_load(model)
    # The estimate leaves out the few percent by which the weight shortens the tower.
    assert lean_after_a_nudge(model.replace(gravity=0.85 * critical)) < 0.05
    assert lean_after_a_nudge(model.replace(gravity=1.25 * critical)) > 0.5


def lean_after_a_nudge(model):
    """How far the top has gone sideways, over the height."""
    heights = model.positions[:, 2]
    dt, steps = standing._trial_of(model)
    engine = ce.BatchEngine(model, 1, dt, threads=1)
    engine.reset(model.positions[None], np.outer(heights, (1e-3, 0, 0))[None])
    engine.step(None, 2 * steps)
    return np.abs(engine.positions[0] - model.positions)[:, :2].max() / heights.max()


def test_a_lattice_has_the_volume_and_the_hole_of_a_ring(tmp_path):
    ring = trimesh.creation.annulus(0.6, 1.0, 0.25, sections=64)
    found = bodies.import_body(exported(tmp_path, ring), resolution=16)
    cells = int(found.choices["lattice"].split()[0])
    assert cells / 8**3 == pytest.approx(ring.volume, rel=0.1)  # Cells count when 40% full.
    assert np.linalg.norm(found.model.positions[:, :2] - 1, axis=1).min() > 0.6 - 2**0.5 / 8


@pytest.mark.slow
@pytest.mark.parametrize(("up", "height"), [("x", 3), ("-y", 2), ("Z", 1)])
def test_the_up_axis_and_other_units(tmp_path, up, height):
    options = {"up": up, "scale": 1e-3, "gravity": 9.81, "mass": 2e-5, "resolution": 3}
    model = bodies.import_body(exported(tmp_path, BRICK), **options).model
    assert model.positions[:, 2].max() == pytest.approx(1e-3 * height)
    assert model.mass.sum() == pytest.approx(2e-5, rel=1e-3)  # Masses are written to four digits.
    assert stands(model)


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "kind"), [(".vtk", None), (".vtu", None), (".msh", "gmsh")])
def test_tetrahedra_on_a_corner_are_laid_on_a_face_unharmed(tmp_path, suffix, kind):
    points = np.random.default_rng(0).normal(size=(12, 3))
    cells = Delaunay(points).simplices
    meshio.write_points_cells(
        path := tmp_path / f"m{suffix}", points, [("tetra", cells)], file_format=kind
    )
    found = bodies.import_body(path, segments=0)
    # Positions are written to six digits.
    assert np.sort(pdist(found.model.positions)) == pytest.approx(np.sort(pdist(points)), abs=1e-4)
    assert "turned by" in found.choices["pose"]
    assert found.model.actuator_count == found.model.link_count
    assert stands(found.model)


@pytest.mark.parametrize(
    ("old", "new"),
    [("# vtk", "#vtk"), ("CELLS 1 5", "CELLS 1 1"), ("1\n10\n", "10"), ("\n", "\r\n")],
)
def test_the_slips_that_bullet_forgives(tmp_path, old, new):
    model = bodies.import_body(written(tmp_path, "m.vtk", CORNER_VTK.replace(old, new))).model
    assert sorted(model.positions.tolist()) == sorted(CORNER.tolist())


def _stl(mesh):
    return mesh.export(file_type="stl")


@pytest.mark.parametrize(
    ("name", "content", "options", "words"),
    [
        ("m.stl", "", {}, "empty"),
        ("m.obj", "v 0 0 0\nv 1 0 0\n", {}, "no triangles"),
        ("m.stl", _stl(trimesh.Trimesh(BRICK.vertices, BRICK.faces[1:])), {}, "open along 3"),
        ("m.stl", _stl(BRICK + BRICK.copy().apply_translation((9, 0, 0))), {}, "2 pieces"),
        ("m.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\nf 3 2 1\n", {}, "flat"),
        ("m.stl", _stl(BRICK), {"resolution": 60}, "coarser resolution, such as 3"),
        ("m.stl", _stl(BRICK), {"resolution": 10**6}, "coarser"),
        ("m.stl", _stl(BRICK), {"up": "w"}, "up 'w' is unknown"),
        ("m.stl", _stl(BRICK), {"scale": 1e-200}, "give a scale"),
        ("m.vtk", CORNER_VTK, {"resolution": 4}, "leave it out"),
        ("m.vtk", CORNER_VTK.replace("1 2 3", "1 2 9"), {}, "a point that the mesh lacks"),
        ("m.vtk", CORNER_VTK.replace("0 0 1\n", "0 0 nan\n"), {}, "not finite"),
        ("m.msh", "not a mesh", {}, "no .MeshFormat"),
        ("m.json", "[1, 2]", {}, "not an EvoGym world"),
        ("m.json", world(), {}, "no objects"),
        ("m.json", world(a=drawn(ARCH, (12, 13))), {}, "2 pieces"),
        ("m.json", world(a=drawn(ARCH)), {"up": "y"}, "leave it out"),
        ("m.npz", "text", {}, "not an EvoGym robot"),
        ("m.stl", "version https://git-lfs.github.com/spec/v1\n", {}, "git lfs pull"),
        ("m.obj", "<!DOCTYPE html>\n<html>", {}, "a web page"),
        ("m.obj", "v 0 0 0,5\n", {}, "decimals with a point"),
        ("m.stl", _stl(BRICK)[:-20], {}, "ends before"),
        ("m.node", "1 3 0 0\n0 0 0 0\n", {}, "m.ele is missing"),
        ("m.fbx", "text", {}, "ends in .*, .obj"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_bad_files_are_named_with_the_cure(tmp_path, name, content, options, words):
    with pytest.raises(ce.InputError, match=words) as refusal:
        bodies.import_body(written(tmp_path, name, content), **options)
    assert name in str(refusal.value)


@pytest.mark.slow
def test_the_command_writes_a_model_that_trains_and_replaces_nothing(tmp_path):
    path = written(tmp_path, "arch.json", world(robot=drawn(ARCH)))
    said = call_json("crawler", "import", path, cwd=tmp_path)
    assert (said["masses"], said["actuators"], said["out"]) == (12, 3, "arch.toml")
    assert ce.load_model(tmp_path / "arch.toml") == bodies.import_body(path).model
    assert "--force" in call("crawler", "import", path, code=2, cwd=tmp_path).stderr
    assert "input" in call("crawler", "import", path, "--out", path, code=2).stderr
    options = ["--model", "arch.toml", "--steps", 400_000, "--max-strain", 0.3]
    call("crawler", "train", "Crawler2D-v1", *options, cwd=tmp_path)
    call("crawler", "play", "trained", "--out", "walk.npz", "--record-every", 100, cwd=tmp_path)
    travel = np.diff(
        ce.load_trajectory(tmp_path / "walk.npz").positions[[0, -1], :, 0].mean(axis=1)
    )
    assert travel > 5 * 3
