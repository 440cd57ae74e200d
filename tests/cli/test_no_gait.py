"""A body that nothing drives only settles."""

import pytest
from support import call, call_json

import crawler_env as ce


@pytest.fixture
def idle(triangle, tmp_path):
    ce.save_model(triangle.replace(gait=None), tmp_path / "idle.toml")
    return tmp_path / "idle.toml"


def test_a_run_ends_with_the_settling_and_shows_it(idle, tmp_path):
    record, page = tmp_path / "run.npz", tmp_path / "run.html"
    done = call("crawler", "run", idle, "--engine", "batch", "--out", record, "--video", page)
    assert "stopped" in done.stdout
    assert "shift" not in done.stdout
    assert ce.load_trajectory(record).times[[0, -1]] == pytest.approx([-10, 0])
    assert page.exists()


def test_its_shift_is_zero_and_has_no_error(idle):
    found = call_json("crawler", "run", idle, "--engine", "batch")
    assert found["phase_shift"] == {"turn": 0, "forward": 0, "left": 0}
    assert found["error"] is None
    with pytest.raises(ce.InputError, match="nothing drives"):
        ce.measure_shift(idle, tolerance=1e-3)


def test_a_force_alone_still_drives_a_body(triangle, tmp_path):
    @ce.mass_force
    def wind(mass):
        return 0.1, 0, 0

    ce.save_model(triangle.replace(gait=None).with_forces(wind()), tmp_path / "blown.toml")
    found = call_json("crawler", "run", tmp_path / "blown.toml", "--engine", "batch")
    assert found["converged"]
    assert found["phase_shift"]["forward"] > 0.01
