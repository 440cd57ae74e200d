import tomllib

import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import random_body

import crawler_env as ce
from crawler_env.migrations import FORMATS
from crawler_env.model import reading

TEXT = reading.bundled_file("triangle.toml").read_text()


def loaded(folder, raw):
    (folder / "mine.toml").write_bytes(raw if isinstance(raw, bytes) else raw.encode())
    return ce.load_model(folder / "mine.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_any_editors_file_reads_like_a_clean_one(tmp_path, triangle, encoding, line_end):
    text = "# Größe\n" + TEXT.replace("10.0", "10").replace('"triangle"', '"Dreieck ä"')
    model = loaded(tmp_path, text.replace("\n", line_end).encode(encoding))
    assert model == triangle.replace(name="Dreieck ä")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("slip_damping", "slip_dampning", "ground.slip_dampning.*did you mean 'slip_damping'"),
        ("mass = 1.0", "mass = [1, 1]", r"masses.mass has 2 values.*\(3\)"),
        ("mass = 1.0", "mass = -1", "masses.mass is -1.*above 0"),
        ("mass = 1.0", 'mass = "heavy"', "masses.mass is text; use a number"),
        ("gravity = 1.0", "gravity = nan", "gravity is nan"),
        ("[1, 0, 0]", "[1, 0]", r"masses.positions\[1\] has the wrong length"),
        ("[1, 0, 0]", "[0, 0, 0]", "masses 0 and 1 at the same place"),
        ("[1, 0, 0]", "[1, 1, 0]", "planar"),
        ("[1, 2]", "[1, 3]", r"links.pairs\[0\] names mass 3.*0 to 2"),
        ("[1, 2]", "[1, 1]", "to itself"),
        ("format = 1", "format = 99", "upgrade"),
        ("format = 1", "", "format is missing"),
        ('"linear"', '"liner"', "did you mean 'linear'"),
        ("period = 1.0", "period = 0", "gait.period is 0"),
        ("[gait]", "[gait", "not valid TOML"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_cure(tmp_path, old, new, message):
    with pytest.raises(ce.InputError, match=f"mine.toml.*{message}"):
        loaded(tmp_path, TEXT.replace(old, new, 1))


def test_a_missing_file_suggests_a_bundled_name():
    with pytest.raises(ce.InputError, match="did you mean 'triangle'"):
        ce.load_model("triangel")


def test_limits_are_refused_at_once(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(reading.MAX_FILE_BYTES + 1)
    with pytest.raises(ce.InputError, match="32 MiB"):
        ce.load_model(tmp_path / "huge.toml")
    with pytest.raises(ce.InputError, match="10,000 or fewer"):
        ce.Model(np.zeros((10_001, 3)), ground=ce.Ground.paper())
    with pytest.raises(ce.InputError, match="record_every"):
        ce.simulate("triangle", 1e9)
    with pytest.raises(ce.InputError, match="8 GiB"):
        ce.BatchEngine("triangle", 10**10)


@given(seed=st.integers(0, 99), name=st.text(max_size=20))
def test_a_saved_model_loads_back_exactly(tmp_path_factory, seed, name):
    heights = np.random.default_rng(seed).normal(size=(3, 2))
    model = random_body(seed).replace(
        name=name,
        terrain=ce.Terrain(slope=(0.1, 0), heights=heights),
        noise=ce.Noise(0.1, seed=seed),
        ground=ce.Ground.paper(slip_law="coulomb", smoothing=0.01, bounce_law="quadratic"),
    )
    path = tmp_path_factory.mktemp("models") / "saved.toml"
    ce.save_model(model, path)
    assert ce.load_model(path) == model


@pytest.mark.parametrize("name", ["Größe", "µm ±½", "立方体の表", "червь", "🐛", "ε=0.1 ω²"])
def test_a_name_in_any_script_is_read_as_typed_or_saved(tmp_path, triangle, name):
    assert loaded(tmp_path, TEXT.replace('"triangle"', f'"{name}"')).name == name
    ce.save_model(triangle.replace(name=name), tmp_path / "named.toml")
    assert ce.load_model(tmp_path / "named.toml").name == name


@pytest.mark.parametrize("encoding", ["cp932", "cp1251", "gbk"])
def test_comments_in_another_code_page_do_no_harm(tmp_path, triangle, encoding):
    assert loaded(tmp_path, f"# червь, 表。\n{TEXT}".encode(encoding, "ignore")) == triangle


def test_a_file_is_written_in_the_newest_format_with_its_whole_ground(tmp_path, triangle):
    for model in (triangle, triangle.on_firm_ground(), triangle.replace(lag=0)):
        ce.save_model(model, tmp_path / "model.toml")
        document = tomllib.loads((tmp_path / "model.toml").read_text())
        assert document["format"] == FORMATS["model"]
        assert document["ground"] == vars(model.ground)
        assert ce.load_model(tmp_path / "model.toml") == model
