"""Whatever a file holds, its reader gives the right value or an InputError."""

import copy
import io
import json
import shutil
import tomllib
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from support import ROOT, call

import crawler_env as ce
from crawler_env.learn import load_policy
from crawler_env.model.writing import model_text
from crawler_env.studies import load_sweep, run_sweep

fuzzed = settings(max_examples=150)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("readers")


@pytest.fixture(scope="module")
def path(triangle, folder):
    found = ce.simulate(triangle, 2, engine="batch", record_every=20)
    for name in ("good.csv", "good.npz"):
        found.save(folder / name)
    return found


def table_of(path):
    parts = (path.times, path.positions, path.velocities, path.contact_forces, path.rest_lengths)
    return np.hstack(
        [np.reshape(each, (len(path), -1)) for each in (*parts, *vars(path.energy).values())]
    )


def with_note(frame):
    frame.insert(1, "note", ['feet 0,1; "both"\nlift'] + [""] * (len(frame) - 1))
    return frame


@pytest.mark.parametrize(
    "save",
    [
        lambda frame, name: frame.to_csv(name),
        lambda frame, name: with_note(frame).to_csv(name, index=False),
        lambda frame, name: frame.to_csv(name, index=False, decimal=","),
        lambda frame, name: with_note(frame).to_csv(name, sep=";", decimal=",", encoding="utf-16"),
        lambda frame, name: frame.to_csv(name, sep="\t", quoting=1, lineterminator="\r\n"),
        lambda frame, name: frame.sort_values("x0").to_csv(name, index=False),
        lambda frame, name: frame[frame.columns[::-1]].to_csv(name, float_format="%.15E"),
    ],
)
def test_a_table_that_is_saved_again_gives_the_same_trajectory(path, folder, save):
    save(pd.read_csv(folder / "good.csv", float_precision="round_trip"), folder / "again.csv")
    np.testing.assert_allclose(
        table_of(ce.load_trajectory(folder / "again.csv")), table_of(path), rtol=1e-14
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines: [], "is empty"),
        (lambda lines: lines[:1], "keep the first row"),
        (lambda lines: [*lines, lines[-1]], "time 2 follows 2"),
        (
            lambda lines: [*lines[:-1], "0," + lines[-1]],
            "line 12 has a number in the column metadata",
        ),
        (lambda lines: [*lines[:-1], "0,0," + lines[-1]], "line 12 has more cells"),
        (lambda lines: [*lines[:-1], lines[-1][:200]], "in line 12 is ''"),
        (lambda lines: [*lines[:-1], '"2,5"' + lines[-1][3:]], "one decimal mark"),
        (lambda lines: [*lines[:-1], "#NUM!" + lines[-1][3:]], "time in line 12 is '#NUM!'"),
        (lambda lines: [lines[0].replace("y0", "x0", 1), *lines[1:]], "more than one column x0"),
    ],
)
def test_a_table_that_has_lost_its_meaning_is_refused_with_the_cause(path, folder, change, message):
    (folder / "bad.csv").write_text(
        "\n".join(change((folder / "good.csv").read_text().splitlines()))
    )
    with pytest.raises(ce.InputError, match=message):
        ce.load_trajectory(folder / "bad.csv")


def test_no_cell_is_longer_than_a_spreadsheet_keeps(tetrahedron, folder):
    hills = ce.Terrain(heights=np.random.default_rng(0).random((90, 90)) * 0.05)
    ce.simulate(tetrahedron.replace(terrain=hills), 0, settle=0, engine="batch").save(
        folder / "big.csv"
    )
    frame = pd.read_csv(folder / "big.csv")
    assert 30_000 < frame.astype(str).map(len).max(axis=None) <= 32_767
    frame.to_csv(folder / "big.csv")
    assert ce.load_trajectory(folder / "big.csv").model == tetrahedron.replace(terrain=hills)


def test_an_array_that_claims_a_terabyte_is_damage(folder):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
    )
    with zipfile.ZipFile(folder / "huge.npz", "w") as archive:
        archive.writestr("times.npy", header.getvalue())
    with pytest.raises(ce.InputError, match="not as long as it says"):
        ce.load_trajectory(folder / "huge.npz")


@pytest.mark.parametrize("part", ["a", '"a b"', " 'a' "])
def test_a_key_without_end_is_refused_before_it_is_parsed(folder, part):
    (folder / "deep.toml").write_text("format = 1\n" + ".".join([part] * 16_000) + " = 1\n")
    with pytest.raises(ce.InputError, match="over a hundred parts"):
        ce.load_model(folder / "deep.toml")


@pytest.mark.slow
def test_names_are_taken_and_shown_as_they_are(triangle, tmp_path):
    ce.save_model(triangle.replace(name="a\n  converged  yes"), tmp_path / "~mine.toml")
    done = call("crawler", "run", "~mine.toml", "--periods", 1, "--out=~a.npz", cwd=tmp_path)
    assert done.stdout.startswith("a\\n  converged  yes on")
    assert (tmp_path / "~a.npz").exists()


@pytest.mark.slow
def test_play_can_follow_its_own_advice(tmp_path):
    play = ("crawler", "play", "Crawler3D-v0", "--engine", "batch", "--out", tmp_path / "a.npz")
    assert "--record-every" in call(*play, "--steps", 10**8, code=2).stderr
    call(*play, "--steps", 4, "--record-every", 10)
    assert len(ce.load_trajectory(tmp_path / "a.npz")) == 5


# Each damage replaces some bytes, at a share of the file's length, by others.
DAMAGE = st.lists(
    st.tuples(
        st.floats(0, 1) | st.floats(0.97, 1) | st.floats(0, 0.02),
        st.sampled_from([0, 1, 1, 2, 9, 10**7]),
        st.binary(max_size=3)
        | st.sampled_from([b",", b'"', b"\n", b"]", b"-", b"9e999", b"nan", b"0"]),
    ),
    min_size=1,
    max_size=3,
)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.sampled_from([0, 1, -1, 2, 10**30, 10**400])
    | st.floats()
    | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=5,
)


def damaged(good, damage, target):
    data = bytearray(good)
    for share, length, new in damage:
        start = int(share * len(data))
        data[start : start + length] = new
    target.write_bytes(data)
    return target


def altered(document, data):
    """A copy in which one entry, at any depth, is gone or has another value."""
    holder = whole = copy.deepcopy(document)
    while True:
        key = data.draw(
            st.sampled_from(list(holder if isinstance(holder, dict) else range(len(holder))))
        )
        if not (
            holder[key] and isinstance(holder[key], dict | list) and data.draw(st.integers(0, 3))
        ):
            break
        holder = holder[key]
    holder[key] = data.draw(VALUES)
    if data.draw(st.integers(0, 5)) == 5:
        del holder[key]
    return whole


def altered_archive(source, target, data):
    arrays = dict(np.load(source))
    name = data.draw(st.sampled_from(["header"] * len(arrays) + list(arrays)))
    if name == "header":
        arrays[name] = np.array(json.dumps(altered(json.loads(str(arrays[name])), data)))
    else:
        old = arrays.pop(name)
        others = [
            old[:0],
            old[1:],
            old.T,
            old.astype(str),
            old * 1j,
            old[..., None],
            np.array(1.0),
            old * np.nan,
        ]
        arrays |= data.draw(st.sampled_from([{}, *({name: other} for other in others)]))
    np.savez(target, **arrays)
    return target


RICH = ce.load_model("tetrahedron").replace(terrain=ce.Terrain(heights=[[0, 1]]), noise=ce.Noise(1))


@fuzzed
@given(damage=DAMAGE, data=st.data())
def test_fuzzed_models(folder, damage, data):
    text = model_text(RICH)
    for source in (
        damaged(text.encode(), damage, folder / "fuzz.toml"),
        altered(tomllib.loads(text), data),
    ):
        with suppress(ce.InputError):
            model = ce.load_model(source)
            assert ce.load_model(tomllib.loads(model_text(model))) == model


@fuzzed
@given(damage=DAMAGE, data=st.data())
def test_fuzzed_trajectories(path, folder, damage, data):
    with suppress(ce.InputError):  # An archive has checksums.
        found = ce.load_trajectory(
            damaged((folder / "good.npz").read_bytes(), damage, folder / "fuzz.npz")
        )
        assert np.array_equal(table_of(found), table_of(path))
    with suppress(ce.InputError):  # A changed digit is a changed number, but no other may move.
        found = ce.load_trajectory(
            damaged((folder / "good.csv").read_bytes(), damage, folder / "fuzz.csv")
        )
        gaps = (table_of(found)[:, None] != table_of(path)).sum(axis=2).min(axis=1)
        assert gaps.sum() <= 2 * len(damage)
    with suppress(ce.InputError):
        found = ce.load_trajectory(altered_archive(folder / "good.npz", folder / "fuzz.npz", data))
        assert np.array_equal(table_of(found), table_of(path))


@pytest.mark.slow
@fuzzed
@given(damage=DAMAGE, data=st.data())
def test_fuzzed_policies(folder, damage, data):
    source = ROOT / "models/Crawler2D-v1.npz"
    good = load_policy(source)
    with suppress(ce.InputError):
        found = load_policy(damaged(source.read_bytes(), damage, folder / "fuzz.npz"))
        assert np.array_equal(found(good.mean + 1), good(good.mean + 1))
    with suppress(ce.InputError):
        found = load_policy(altered_archive(source, folder / "fuzz.npz", data))
        with found.make_env(engine="batch") as env:
            action = found(env.reset(seed=0)[0])
            assert env.action_space.contains(action)


@pytest.fixture(scope="module")
def sweep(folder):
    return run_sweep(
        "triangle", {"epsilon": [0.1, 0.2], "period": [1, 2]}, periods=2, out=folder / "good"
    )


@fuzzed
@given(damage=DAMAGE, data=st.data(), which=st.integers(0, 3))
def test_fuzzed_sweeps(sweep, folder, damage, data, which):
    shutil.copytree(folder / "good", folder / "fuzz", dirs_exist_ok=True)
    plan, chunk = folder / "fuzz/sweep.json", folder / "fuzz/chunks/000000.npz"
    if which < 2:
        damaged((plan, chunk)[which].read_bytes(), damage, (plan, chunk)[which])
    elif which == 2:
        plan.write_text(json.dumps(altered(json.loads(plan.read_text()), data)))
    else:
        altered_archive(chunk, chunk, data)
    with suppress(ce.InputError):
        found = load_sweep(folder / "fuzz")
        assert found.keys() == sweep.keys()
        for name in found.keys():  # noqa: SIM118 - It is no dict.
            assert np.array_equal(found[name], sweep[name])
        assert np.array_equal(found.plan.points(0), sweep.plan.points(0))
