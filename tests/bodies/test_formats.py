"""Each format as its programs write it, as people save it again, and damaged."""

import base64
import codecs
import struct
import sys
import tracemalloc
import zlib

import body_files
import numpy as np
import pytest
from body_files import POINTS, ntrt, obj, vox, voxcad_structure, vxa
from support import write_evogym_world

import crawler_env as ce
from crawler_env import bodies
from crawler_env.bodies.formats.detection import read_source
from crawler_env.bodies.meshes import read_mesh
from crawler_env.bodies.shapes import shape_in

MESHES = body_files.meshes()
TEXTS = {name: raw.decode() for name, raw in MESHES.items() if raw.isascii() and b"\0" not in raw}
RESAVED = {
    "a mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "Windows": lambda text: text.replace("box", "Würfel").replace("\n", "\r\n").encode("cp1252"),
    "Japanese": lambda text: text.replace("box", "立方体の表").encode("cp932"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "indented": lambda text: text.replace("\n", " \n\n  ").encode(),
    "tabs": lambda text: text.replace(" 0", "\t0").replace(" 1", "\t1").encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def is_the_box(path):
    points, cells = read_mesh(path)
    corners = points[cells]
    solid = cells.shape[1] == 4
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1] if solid else corners) / 6
    volume = (np.abs(volumes) if solid else volumes).sum()
    return sorted(points.tolist()) == POINTS.tolist() and volume == pytest.approx(2)


def shape_of(path, resolution=None):
    return shape_in(read_source(path), None, 1.0, resolution)


@pytest.mark.parametrize("name", MESHES)
def test_each_mesh_is_read_by_its_content(saved, name):
    assert is_the_box(saved(name, MESHES[name]))
    assert is_the_box(saved("misnamed.txt", MESHES[name]))
    assert is_the_box(saved("misnamed.vtk", MESHES[name]))


@pytest.mark.parametrize("way", RESAVED)
def test_text_may_be_saved_again_in_any_way(saved, way):
    assert [x for x in TEXTS if not is_the_box(saved(x, RESAVED[way](TEXTS[x])))] == []
    for name, text in (("a.vxa", vxa()), ("a.yaml", ntrt())):
        if (name, way) != ("a.yaml", "indented"):  # There, an indent has a meaning.
            assert shape_of(saved(name, RESAVED[way](text))) == shape_of(saved(name, text))


def test_an_obj_file_as_people_type_it(saved):
    faces = (" ".join(f"{k - 8}/1/1" for k in face) for face in body_files.MIXED)
    backwards = body_files.lines(POINTS, "v ") + "".join(f"f {x} # a face\n" for x in faces)
    assert is_the_box(saved("a.obj", backwards + "v 9 9 9\n"))
    assert is_the_box(saved("a.obj", obj().replace("f 1 2", "f 1 \\\n 2")))
    assert is_the_box(saved("a.stl", MESHES["binary.stl"] + b"\0\0"))


def test_evogym_files_are_read_by_their_content_too(tmp_path):
    with (tmp_path / "robot.json").open("wb") as file:
        np.savez(file, body=[[3, 4]], connections=[[0], [1]])
    assert bodies.import_body(tmp_path / "robot.json").model.actuator_count == 2


@pytest.mark.parametrize("first", [0, 1])
def test_either_of_tetgens_files_gives_both(saved, first):
    paths = list(map(saved, ("a.node", "a.ele"), body_files.tetgen(first)))
    assert all(map(is_the_box, paths))


@pytest.mark.parametrize("packing", ["ASCII_READABLE", "ZLIB"])
def test_voxcad_gives_shape_densities_moduli_and_actuators(saved, packing):
    model, choices = shape_of(saved("a.vxa", vxa(("1230", "1121"), packing)))
    assert np.ptp(model.positions, axis=0).tolist() == [2, 0.5, 1]
    # Four voxels of density 1 and two of 3, at these centres
    centre = np.average([(0.5, 0.5), (1.5, 0.5), (0.5, 1.5), (1.5, 1.5), (2.5, 1.5), (3.5, 1.5)],
                        0, [1, 3, 1, 1, 3, 1]) / 2  # fmt: skip
    # The lightest corners are raised, by 3% of the mass at most.
    assert np.average(model.positions, 0, model.mass)[::2] == pytest.approx(centre, abs=0.02)
    edges = model.stiffness[np.isclose(model.rest_length, 0.5)]
    assert (edges.max() / edges.min(), model.actuator_count) == (pytest.approx(2), 2)
    assert "1 fixed voxels" in choices["not carried over"]


def test_a_vxd_takes_its_materials_from_beside_it_and_keeps_its_phases(saved):
    phases = "<PhaseOffset><Layer>0.25, 0, 0, 0.5, </Layer></PhaseOffset>"
    robot = saved("robot.vxd", f"<VXD>{voxcad_structure(['2112'], more=phases)}</VXD>")
    assert "no Palette" in shape_of(robot).choices["not carried over"]
    saved("base.vxa", vxa())
    model = bodies.import_body(robot).model
    own = [links[0] for links in model.actuators.links]
    assert np.abs(model.gait.phase[own]) == pytest.approx([np.pi / 2, np.pi], abs=1e-3)  # 3 digits
    assert np.ptp(model.positions[:, 0]) == 2


def test_a_magicavoxel_scene_is_placed_and_turned(saved):
    assert np.ptp(shape_of(saved("a.vox", vox())).model.positions, axis=0).tolist() == [3, 1, 1]
    x_to_z = 2 | 1 << 2 | 1 << 4  # Rows (0, 0, -1), (0, 1, 0) and (1, 0, 0)
    model = shape_of(saved("a.vox", vox("2 0 2", x_to_z))).model
    assert np.ptp(model.positions, axis=0).tolist() == [3, 1, 4]  # An L


def test_an_ntrt_prism_finds_its_twist_and_stands(saved):
    model, choices = bodies.import_body(saved("a.yaml", ntrt()))
    assert (model.link_count, model.actuator_count, model.cable.sum()) == (12, 9, 9)
    x, y, z = (model.positions - model.positions.mean(axis=0)).T
    rods = model.pairs[~model.cable]
    # Any regular prism of three rods balances with their ends 150° apart.
    apart = np.abs(np.angle(np.divide(*(x + 1j * y)[rods.T]), deg=True))
    assert apart == pytest.approx([150] * 3, abs=0.2)  # The file has three decimals.
    assert (z < 0).sum() == 3
    assert "max_tension" in choices["not carried over"]
    path = ce.simulate(model.replace(gait=None), 20 * model.tempo, engine="batch")
    assert np.abs(path.positions - model.positions).max() < 0.05 * np.ptp(model.positions)


def _packed_zeros(size):
    return base64.b64encode(zlib.compress(bytes(size))).decode()


def _vtu_bomb():
    packed = zlib.compress(bytes(2**26))
    data = base64.b64encode(struct.pack("<4I", 1, 96, 96, len(packed)) + packed).decode()
    return (
        '<VTKFile type="PolyData" compressor="vtkZLibDataCompressor"><Piece><Points>'
        f'<DataArray type="Float32" format="binary">{data}</DataArray></Points></Piece></VTKFile>'
    )


HOSTILE = {
    "DOCTYPE": ("a.vxa", lambda: '<!DOCTYPE a [<!ENTITY e SYSTEM "b.txt">]><VXA >&e;</VXA>'),
    "not as long": ("a.vtu", _vtu_bomb),
    "as long as": ("a.vxa", lambda: vxa([_packed_zeros(2**26)]).replace("ASCII_READABLE", "ZLIB")),
    "crop it": ("a.vxa", lambda: vxa().replace(">1</Y", ">9999999</Y")),
    "a loop": ("a.vox", lambda: vox("3 0 0", child=0)),
    "aliases": ("a.yaml", lambda: ntrt() + "a: &a [1]\nb: [" + "*a, " * 200 + "]"),
    "substructures": ("a.yaml", lambda: "substructures:\n  leg:\n    path: leg.yaml\n"),
    "twice": ("a.yaml", lambda: ntrt().replace("  muscle:\n    -", "  long rod:\n    -")),
    "unknown field": ("a.yaml", lambda: ntrt() + "a: !!python/object/apply:sys.exit [1]\n"),
    "ends before": ("a.ply", lambda: body_files.ply("<").replace(b"face 7", b"face 9999999999")),
}


@pytest.mark.slow
@pytest.mark.parametrize("words", HOSTILE)
def test_nothing_is_fetched_run_or_unpacked_without_bound(saved, words):
    name, content = HOSTILE[words]
    path = saved(name, content())
    tracemalloc.start()
    try:
        with pytest.raises(ce.InputError, match=words):
            shape_of(path)
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


def test_yaml_needs_its_extra(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "yaml", None)
    with pytest.raises(ce.InputError, match="`meshes` extra"):
        shape_of(saved("a.yaml", ntrt()))


def damaged(raw, random):
    words = [b"", b"0", b"1", b"7", b"-1", b" ", b"\n", b"9" * 30, b"1e308", b"nan", b"\xff" * 4]
    for _ in range(random.integers(1, 3)):
        at = random.integers(len(raw) + 1)
        new = words[random.integers(len(words))] if random.random() < 0.7 else random.bytes(1)
        raw = raw[:at] + new + raw[at + random.choice([0, len(new), len(new), 2, 40, 10**6]) :]
    return raw


FUZZED = MESHES | {
    "a.vxa": vxa().encode(),
    "packed.vxa": vxa(packing="ZLIB").encode(),
    "a.vox": vox("3 0 0"),
    "a.yaml": ntrt().encode(),
    "a.node": body_files.tetgen()[0].encode(),
    "a.ele": body_files.tetgen()[1].encode(),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FUZZED)
def test_a_damaged_file_gives_a_body_or_a_clear_error(saved, name, rounds=60):
    random, messages = np.random.default_rng(zlib.crc32(name.encode())), []
    saved("a.node", FUZZED["a.node"]), saved("a.ele", FUZZED["a.ele"])
    is_surface = name.endswith((".obj", ".stl", ".ply")) or "polygons" in name
    for _ in range(rounds):
        try:
            model = shape_of(saved(name, damaged(FUZZED[name], random)), is_surface * 2 or None)[0]
            assert (model.mass > 0).all()
        except ce.InputError as error:
            messages.append(str(error))
    assert messages
    assert [each for each in messages if "; " not in each or len(each) > 500] == []


def test_text_that_was_pasted_or_edited_by_hand(saved, tmp_path, triangle):
    ce.save_model(triangle, tmp_path / "a.toml")
    pasted = (tmp_path / "a.toml").read_text().replace(" = ", "\xa0= ")
    assert ce.load_model(saved("a.toml", pasted)) == triangle
    world = write_evogym_world(tmp_path / "a.json", "hv")
    robot = bodies.import_body(world).model
    edited = "// Mine\n" + world.read_text().replace("]", ",]", 1)
    assert bodies.import_body(saved("a.json", edited)).model == robot
    rows = "".join(f"{k},１．５,0,{k}\n" for k in range(8))
    found = ce.fitting.read_recording(
        saved("a.csv", f"time,x0,y0,z0\nms,mm,mm,mm\n{rows}"), triangle
    )
    assert (found.times[-1], found.positions[-1, 0, 0]) == pytest.approx((0.007, 0.0015))
