"""An imported solid against its source, whose measures come from trimesh or from closed forms."""

import re

import meshio
import numpy as np
import pytest
import trimesh
from hypothesis import given, settings, strategies as st
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from trimesh.creation import box

import crawler_env as ce
from crawler_env import bodies
from crawler_env.bodies import solids
from crawler_env.bodies.filling import filling_of
from crawler_env.bodies.meshes import read_mesh
from crawler_env.model.pieces import pieces_of


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def save(mesh):
        mesh.export(path := tmp_path_factory.getbasetemp() / "solid.obj", digits=17)
        return path

    return save


def block(low, high):
    return box(bounds=[low, high])


def hollow(outer, inner):
    inner.invert()
    return outer + inner


def table(leg=4.0):
    """Legs that only touch the top, as when parts are exported without a union."""
    feet = [(x, y) for x in (0, 100 - leg) for y in (0, 60 - leg)]
    legs = [block((x, y, 0), (x + leg, y + leg, 40)) for x, y in feet]
    return trimesh.util.concatenate([block((0, 0, 40), (100, 60, 60)), *legs])


def centre_of(model):
    return np.average(model.positions, 0, model.mass)


SOLIDS = {
    "hull": lambda random: trimesh.Trimesh(*_hull(random.normal(size=(9, 3)))),
    "plate": lambda random: box((1, random.uniform(0.3, 1), 10 ** random.uniform(-3, -1))),
    "needle": lambda random: box((1, *10 ** random.uniform(-3, -1, 2))),
    "pipe": lambda random: trimesh.creation.annulus(random.uniform(0.3, 0.98), 1, 2, sections=12),
    "table": lambda random: table(random.uniform(0.5, 15)),
    "chamber": lambda random: hollow(
        box((3, 2, 2)), box(np.multiply((3, 2, 2), random.uniform(0.4, 0.95)))
    ),
}


def _hull(points):
    hull = trimesh.convex.convex_hull(points)
    return hull.vertices, hull.faces


@pytest.mark.slow
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32 - 1))
@pytest.mark.parametrize("kind", SOLIDS)
def test_a_random_solid_matches_its_source_or_is_refused_with_the_cure(saved, kind, seed):
    random = np.random.default_rng(seed)
    source = SOLIDS[kind](random)
    turn = Rotation.random(rng=random) if random.random() < 0.7 else Rotation.identity()
    scale = 10 ** random.uniform(-3, 3)
    source.vertices = scale * (turn.apply(source.vertices.copy()) + random.normal(0, 50, 3))
    mesh = read_mesh(saved(source))
    resolution = None if random.random() < 0.3 else int(random.integers(2, 16))
    try:
        model, choices = solids.from_surface(mesh, resolution)
    except ce.InputError as error:
        cure = re.search(r"finer resolution, such as (\d+)", str(error))
        model, choices = solids.from_surface(mesh, int(cure[1]))
    cell = source.extents.max() / int(re.search(r"(\d+) across", choices["lattice"])[1])
    low, extent = source.bounds[0], np.maximum(source.extents, cell / 2)
    assert np.ptp(model.positions, axis=0) == pytest.approx(extent)
    assert pieces_of(model.mass_count, model.pairs).max() == 0
    stretch = extent / source.extents
    error = np.linalg.norm(centre_of(model) - (source.center_mass - low) * stretch)
    assert error < max(cell / 2, 0.03 * extent.max()) * 1.01  # The manual's bound
    surface = (trimesh.sample.sample_surface(source, 300, seed=0)[0] - low) * stretch
    # Each point is in a kept cell or beside one, and rounding makes a side 1.5 cells at most.
    assert KDTree(model.positions).query(surface, p=np.inf)[0].max() <= 1.5 * cell


@given(seed=st.integers(0, 2**32 - 1), resolution=st.integers(1, 9))
def test_the_cells_shares_sum_to_the_exact_volume_and_centroid(saved, seed, resolution):
    source = SOLIDS["hull"](np.random.default_rng(seed))
    shares, centres, overlaps = filling_of(read_mesh(saved(source)), resolution)
    sides = source.extents / shares.shape
    # Shares under 1e-6 are dropped.
    assert shares.sum() * sides.prod() == pytest.approx(source.volume, rel=1e-5)
    places = (np.moveaxis(np.indices(shares.shape), 0, -1) + centres).reshape(-1, 3) * sides
    found = np.average(places, 0, shares.ravel()) + source.bounds[0]
    assert (found, overlaps) == (pytest.approx(source.center_mass, abs=1e-5), False)


def test_a_table_keeps_its_legs_and_stands_on_them(saved):
    model, choices = bodies.import_body(saved(table()))
    feet = model.positions[model.positions[:, 2] == 0]
    assert np.ptp(model.positions, axis=0) == pytest.approx((100, 60, 60))
    assert len({(x > 50, y > 30) for x, y, _ in feet}) == 4
    assert (np.abs(feet[:, :2] - (50, 30)) > (35, 15)).all()
    assert "pose" not in choices
    assert "NOT" not in choices["sag"]


def test_mass_follows_volume(saved):
    shelf = block((0, 0, 0), (5, 5, 5)) + block((5, 0, 4), (15, 5, 5))
    model = solids.from_surface(read_mesh(saved(shelf)), 15).model
    # The lightest corners are raised, by under 1% of the mass here.
    assert centre_of(model) == pytest.approx((812.5 / 175, 2.5, 537.5 / 175), abs=0.04)


def test_an_overlap_is_solid_and_weighs_once(saved):
    ell = block((0, 0, 0), (10, 4, 4)) + block((0, 0, 0), (4, 10, 4))
    model, choices = solids.from_surface(read_mesh(saved(ell)), 5)
    assert choices["lattice"].startswith("32 cells")  # 256 / 2³
    assert centre_of(model) == pytest.approx((3.875, 3.875, 2), abs=0.01)


def test_a_chamber_stays_empty_or_the_refusal_names_a_resolution(saved):
    mesh = read_mesh(saved(hollow(box((6, 4, 4)), box((4, 2, 2)))))
    assert solids.from_surface(mesh, 6).choices["lattice"].startswith("80 cells")
    with pytest.raises(ce.InputError, match=r"chamber is lost; use a finer resolution, such as"):
        solids.from_surface(mesh, 2)


def test_faces_may_point_either_way_unless_the_inside_is_unclear(saved):
    ball = trimesh.creation.icosphere(1)
    right = solids.from_surface(read_mesh(saved(ball)), 4).model
    for turned in (slice(None), slice(None, None, 3)):
        faces = ball.faces.copy()
        faces[turned] = faces[turned, ::-1]
        mesh = read_mesh(saved(trimesh.Trimesh(ball.vertices, faces, process=False)))
        assert solids.from_surface(mesh, 4).model.mass == pytest.approx(right.mass)
    poking = hollow(box((2, 2, 2)), block((0, 0, 0), (2, 0.5, 0.5)))
    with pytest.raises(ce.InputError, match="recalculate its normals"):
        solids.from_surface(read_mesh(saved(poking)), None)


def tetrahedra(folder, points, cells, more=()):
    meshio.Mesh(points, [("tetra", cells), *more]).write(folder / "solid.vtu")
    return folder / "solid.vtu"


def prisms(outline, stations):
    """Points and tetrahedra of a bar along x, with a convex outline around (0, 0)."""
    ring, count = np.vstack([(0, 0), outline]), len(outline)
    cells = []
    for first, side in np.ndindex(len(stations) - 1, count):
        a, b, c = first * len(ring) + np.sort([0, side + 1, (side + 1) % count + 1])
        d, e, f = np.add((a, b, c), len(ring))
        cells += [(a, b, c, d), (b, c, d, e), (c, d, e, f)]
    return [(x, y, z) for x in stations for y, z in ring], cells


def test_a_round_worm_lies_and_a_given_pose_is_kept(tmp_path):
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    outline = np.column_stack([np.cos(angles), np.sin(angles)])
    worm = bodies.import_body(tetrahedra(tmp_path, *prisms(outline, (0, 4, 8)))).model
    assert np.ptp(worm.positions, axis=0) == pytest.approx((8, 2, 2), abs=0.01)
    leaning = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (5, 0, 3)]
    path = tetrahedra(tmp_path, leaning, [(0, 1, 2, 3)])
    kept, choices = bodies.import_body(path, up="z")
    assert sorted(map(tuple, kept.positions.tolist())) == sorted(leaning)
    assert "will tip" in choices["pose"]
    assert bodies.import_body(path).model.positions[:, 2].max() < 1


def test_a_finely_meshed_region_weighs_no_more(tmp_path):
    square = [(1, 1), (-1, 1), (-1, -1), (1, -1)]
    bar = prisms(square, [*np.linspace(0, 0.1, 60), 4, 8])
    model = solids.from_tetrahedra(read_mesh(tetrahedra(tmp_path, *bar))).model
    assert centre_of(model)[0] == pytest.approx(4, abs=0.03 * 4)  # The light are raised by 3%.


def test_a_skin_of_triangles_beside_the_tetrahedra_is_not_dropped(tmp_path):
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (3, 3, 3)]
    with pytest.raises(ce.InputError, match="would be lost"):
        read_mesh(tetrahedra(tmp_path, points, [(0, 1, 2, 3)], [("triangle", [(0, 1, 4)])]))
