"""Every example runs, and shows what it is there to show."""

import re
import subprocess
import sys

import pytest
from support import ROOT

EXAMPLES = {
    "a1_on_smooth_ground": r"carry 122\.2 N of 122\.2 N\nthey sink by 2\.1 mm\n"
    r"trotting: [12]\.\d+ m forward, at a height of 0\.3[1-4]",
    "cube_slides_and_tips": r"stopped at 3\.4\d m, slid \(v²/2μg is 3\.44 m\)\n.*tipped",
    "shared_world": r"from 4\.50 to [6-9]\.\d+\n.*nose is at 3\.[3-8]",
    "controller_by_gradients": r"speed in PyBullet: 0\.[2-9]",  # The bundled gait has 0.15.
    # These three are chaotic, so they show only what every start does.
    "worm_on_stairs": r"underside at z = [12]\.",
    "carry_a_box": r"carries (5\.9|6\.0)\d of .* 6\.00\n.*gone (\d\d|[6-9])\.\d forward and -?0\.",
    "snake_on_pegs": r"floor, it goes [0-2]\.\d\namong pegs, it goes (\d\d|[4-9])\.",
    "real_robot": r"stiffness is (49|50)[.,].*\n.*is (3\.9|4).*\n.*is 0\.(69|7).*\n"
    r".*makes (0\.[3-9]|[1-9])",
    "walkers": r"wheel: speed 0\.39.*\nbiped: speed 0\.32.*\nhopper: speed 0\.05",
    "own_body": r"moved -?0\.\d+.*\n.*imbalance",
    "own_task": r"backward.* 0\.\d+",
    "one_link_gait": r"holonomy: 0 forward\n.*holonomy: 0 forward\n.*dynamics: -0\.00499 forward",
    "train_with_sb3": r"reward an action: 0\.\d+",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem
)
def test_example(path, tmp_path):
    if re.search("import torch|stable_baselines3", path.read_text("utf-8")):
        pytest.importorskip("stable_baselines3")
    done = subprocess.run([sys.executable, path], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert re.search(EXAMPLES[path.stem], done.stdout), done.stdout
