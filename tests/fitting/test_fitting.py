"""Constants from recordings, and the files that those come in."""

import numpy as np
import pytest
from support import call_json

import crawler_env as ce
from crawler_env.fitting import Recording, fit, read_recording
from crawler_validation.reference import Reference

TRUTH = {"links.stiffness": 14.0, "links.damping": 7.0, "ground.stiffness": 8.0}
NOISE = 0.005


@pytest.fixture(scope="module")
def motion():
    times, reference = np.arange(360) / 30, Reference(ce.load_model("triangle").with_values(TRUTH))
    reference.follow_gait(times[1:])
    return times, reference.trajectory().positions


def seen(positions, seed=0, noise=NOISE):
    random = np.random.default_rng(seed)
    noisy = positions + random.normal(0, noise, positions.shape)
    return np.where(random.random(positions.shape[:2])[..., None] < 0.15, np.nan, noisy)


def deviations(found, truth):
    """How many standard errors each estimate is off."""
    return [
        abs(x.value - truth[key]) / (x.high - x.low) * 3.92 for key, x in found.estimates.items()
    ]


@pytest.mark.slow
def test_three_constants_come_back_with_honest_intervals(motion):
    fits = [
        fit("triangle", Recording(motion[0], seen(motion[1], seed)), [*TRUTH]) for seed in range(8)
    ]
    for found in fits:
        assert {key: x.value for key, x in found.estimates.items()} == pytest.approx(
            TRUTH, rel=0.02
        )
        # Four standard errors of a deviation, from 1,400 and from 300 numbers
        assert found.error == pytest.approx(NOISE, rel=0.08)
        assert found.held_out_error == pytest.approx(NOISE, rel=0.17)
        assert found.unfitted_error > 2 * NOISE
        assert found.untouched == found.confounded == []
    # The root mean square of 8 to 24 independent unit errors is within this, 99 times in 100.
    assert 0.4 < np.sqrt(np.mean(np.square([deviations(x, TRUTH) for x in fits]))) < 1.7


def test_two_recordings_with_a_mass_unmarked_and_frames_dropped(motion):
    times, positions = motion[0], seen(motion[1])
    positions[:, 2], kept = np.nan, np.random.default_rng(0).random(360) > 0.1
    parts = [
        Recording(times[kept][rows], positions[kept][rows])
        for rows in (slice(150), slice(170, None))
    ]
    assert max(deviations(fit("triangle", parts, [*TRUTH]), TRUTH)) < 4


def test_it_says_what_has_no_effect_and_what_cannot_be_told_apart(motion):
    keys = ["ground.friction", "gait.epsilon", "gait.amplitude", *TRUTH]
    found = fit("triangle", Recording(motion[0], seen(motion[1])), keys)
    assert found.untouched == ["ground.friction"]
    assert found.estimates["ground.friction"] == (1, 0, np.inf)
    assert found.confounded == [["gait.epsilon", "gait.amplitude"]]
    assert found.estimates["links.damping"].value == pytest.approx(7, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_hopping_body_in_space_under_logged_commands(seed):
    truth, guess = (
        {"links.stiffness": 55.0, "ground.friction": 0.6},
        ce.load_model("firm-tetrahedron"),
    )
    engine = ce.BatchEngine(guess.with_values(truth), dt=1 / 1500)
    strains = np.random.default_rng(seed).uniform(-0.25, 0.25, (40, 6)).repeat(6, axis=0)
    commands, positions = guess.rest_lengths_for(strains), []
    for rest in commands:
        positions.append(engine.positions[0])
        engine.step(rest, 50)
    assert (np.min(positions, axis=1)[:, 2] > 0).mean() > 0.1  # It is often in the air.
    found = fit(
        guess,
        Recording(np.arange(240) / 30, seen(np.array(positions), seed, 0.002), commands),
        [*truth],
    )
    assert {key: x.value for key, x in found.estimates.items()} == pytest.approx(truth, rel=0.02)


def rows_of(times, points, separator=",", before=lambda k, t: [t]):
    cells = [
        [*before(k, t), *row.ravel()] for k, (t, row) in enumerate(zip(times, points, strict=True))
    ]
    return "\n".join(separator.join(map(str, row)).replace("nan", "") for row in cells)


def file_of(kind, times, p):
    """Its text, and the options that it needs."""
    y_up, names, three = p[..., [0, 2, 1]] * (1, 1, -1), ["tail", "nose", "top"], "X,Y,Z," * 3
    masses = {"markers": {name: k for k, name in enumerate(names)}}
    if kind == "plain":
        return "time," + ",".join(f"{x}{k}" for k in range(3) for x in "xyz") + "\n" + rows_of(
            times, p
        ), {}
    if kind == "spreadsheet":
        head = "A run\n\nTime (ms);" + ";".join(f"{x}{k} (mm)" for k in range(3) for x in "XYZ")
        return head + "\n" + rows_of(1000 * times[::-1], 1000 * p[::-1], ";").replace(".", ","), {}
    if kind == "deeplabcut":
        sure = np.where(np.isnan(p[..., 0]), 0.1, 0.99)
        pixels = np.nan_to_num(np.stack([200 * p[..., 0], 400 - 200 * p[..., 2], sure], axis=-1))
        head = [
            "scorer" + ",net" * 9,
            "bodyparts" + "".join(f",{x}" * 3 for x in names),
            "coords" + ",x,y,likelihood" * 3,
        ]
        options = {"rate": 30, "scale": 1 / 200, "floor": 400} | masses
        return "\n".join([*head, rows_of(times, pixels, before=lambda k, t: [k])]), options
    if kind == "motive":
        head = [
            "Format Version,1.23,Take Name,a,Length Units,Meters",
            "",
            ",Type" + ",Rigid Body" * 8 + ",Marker" * 9,
        ]
        head += [",Name" + ",bot" * 8 + "".join(f",bot:{x}" * 3 for x in names), ",ID" + ",1" * 17]
        head += ["," + ",Rotation" * 4 + ",Position" * 3 + ",Mean Marker Error" + ",Position" * 9]
        head += ["Frame,Time (Seconds),X,Y,Z,W,X,Y,Z,," + three[:-1]]
        return "\n".join(
            [*head, rows_of(times, y_up, before=lambda k, t: [k, t, *[0.5] * 8])]
        ), masses
    if kind == "vicon":
        head = [
            "Trajectories",
            "30",
            "," + "".join(f",bot:m{k},," for k in range(3)),
            "Frame,Sub Frame," + three,
            "," + ",mm" * 9,
        ]
        return "\n".join(
            [*head, rows_of(times, 1000 * p, before=lambda k, t: [k + 1, 0]), "", "Devices", "1000"]
        ), {}
    head = [
        "PathFileType,4,(X/Y/Z),a.trc",
        "DataRate,NumFrames,Units",
        "30,9,cm",
        "Frame#,Time," + ",,,".join(names),
        ",," + three,
        "",
    ]
    return "\n".join([*head, rows_of(times, 100 * y_up, before=lambda k, t: [k + 1, t])]).replace(
        ",", "\t"
    ), masses


@pytest.mark.parametrize("kind", ["plain", "spreadsheet", "deeplabcut", "motive", "vicon", "trc"])
def test_each_layout_gives_the_same_recording(motion, tmp_path, kind):
    times, positions = motion[0][:20], seen(motion[1][:20])
    (text, options), path = file_of(kind, times, positions), tmp_path / "run.txt"
    path.write_text(text, encoding="utf-16" if kind == "spreadsheet" else "utf-8")
    found = read_recording(path, "triangle", **options)
    positions[..., 1] *= np.nan if kind == "deeplabcut" else 1
    np.testing.assert_allclose(found.times, times, atol=1e-12)
    np.testing.assert_allclose(found.positions, positions, atol=1e-12)
    for name in options:
        with pytest.raises(ce.InputError, match=f"give `{name}`"):
            read_recording(
                path, "triangle", **{key: x for key, x in options.items() if key != name}
            )


@pytest.mark.slow
def test_the_command_fits_a_saved_trajectory(tmp_path):
    ce.simulate(
        ce.load_model("triangle").with_values(TRUTH), 4, engine="batch", dt=0.002, record_every=20
    ).save(tmp_path / "run.csv")
    flags = [each for key in TRUTH for each in ("--vary", key)]
    outputs = ["--out", tmp_path / "fitted.toml", "--plot", tmp_path / "fit.png"]
    found = call_json("crawler", "fit", "triangle", tmp_path / "run.csv", *flags, *outputs)
    # With no noise, what is left is the difference of the two steps.
    assert ce.load_model(tmp_path / "fitted.toml").damping == pytest.approx(7, rel=1e-3)
    assert found["estimates"]["ground.stiffness"]["value"] == pytest.approx(8, rel=1e-3)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda t, p: {"recordings": Recording(t, 1000 * p)},
            r"\d\d times as far apart.*`scale`",
        ),
        (lambda t, p: {"recordings": Recording(t, np.nan * p)}, "nothing but gaps"),
        (lambda t, p: {"recordings": Recording(t, p[:, :2])}, "not of the model"),
        (lambda t, p: {"recordings": Recording(t[:3], p[:3])}, "8 frames or more"),
        (lambda t, p: {"recordings": []}, "count of recordings"),
        (lambda t, p: {"vary": ["links.stifness"]}, "did you mean 'links.stiffness'"),
        (lambda t, p: {"vary": ["gait.phase", "gait.phase[1]"]}, "twice"),
        (lambda t, p: {"hold_out": 0.9}, "from 0 to 0.5"),
    ],
)
def test_bad_input_is_refused(motion, change, message):
    with pytest.raises(ce.InputError, match=message):
        fit(
            **{"model": "triangle", "recordings": Recording(*motion), "vary": [*TRUTH]}
            | change(*motion)
        )
