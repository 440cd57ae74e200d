"""Uses each library that the package needs, once. CI runs this on the oldest that it allows."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import crawler_env as ce
from crawler_env import analysis, bodies, learn, view
from crawler_env.search import sinusoids

PAPERS_SHIFT = 0.04666
PYRAMID = "v 0 0 0\nv 2 0 0\nv 0 2 0\nv 0 0 1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"
RODS = """nodes: {a: [0, 0, 0], b: [1, 0, 0], c: [0, 1, 0], d: [0, 0, 1]}
pair_groups: {rod: [[a, b], [b, c], [c, d]]}"""


def crawler(*words: str) -> None:
    subprocess.run(
        [sys.executable, "-m", "crawler_env", *words], check=True, stdout=subprocess.PIPE
    )


with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    crawler("run", "--help")
    crawler("run", "--periods", "2", "--out", "run.npz", "--plot", "run.png", "--video", "run.gif")
    run = ce.load_trajectory("run.npz")
    view.save_video(run, "run.mp4", speed=20)
    view.save_replay(run, "run.html")
    for shift in (ce.measure_shift("triangle"), analysis.find_cycle("triangle")):
        assert abs(shift.phase_shift.forward / PAPERS_SHIFT - 1) < 1e-3, shift
    for name, text in (("pyramid.obj", PYRAMID), ("rods.yaml", RODS)):
        Path(name).write_text(text)
        assert "NOT" not in bodies.import_body(name).choices["sag"]
    policy = learn.train(steps=2000, num_envs=16)
    learn.export(policy, "policy.onnx")
    assert len(learn.record_episode(policy, max_episode_steps=5)) > 5
    with mock.patch.multiple(sinusoids, _SCOUTS=192, SCOUT_ROUNDS=3):  # A quick search
        assert ce.optimize("triangle", method="cma", generations=1).mean_reward > 0
print("The short run passed.")
