import numpy as np
import pytest
from support import TABLE

import crawler_env as ce
from crawler_env import archives, files

ARRAYS = ("times", "positions", "velocities", "contact_forces", "rest_lengths")


@pytest.mark.parametrize("suffix", [".npz", ".csv"])
def test_a_saved_trajectory_loads_back_exactly(tmp_path, tetrahedron, suffix):
    path = ce.simulate(tetrahedron.replace(name='=HYPERLINK("x"), é'), 0.5, engine="batch")
    path.save(tmp_path / f"run{suffix}")
    back = ce.load_trajectory(tmp_path / f"run{suffix}")
    assert (back.model, back.dt, back.engine) == (path.model, path.dt, "batch")
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(back, name), getattr(path, name))
    np.testing.assert_array_equal(back.energy.imbalance, path.energy.imbalance)
    assert b"=HYPERLINK" not in (tmp_path / f"run{suffix}").read_bytes()


def test_a_table_survives_a_spreadsheet_with_decimal_commas(tmp_path):
    path, table = ce.simulate("triangle", 0.1, engine="batch"), tmp_path / "run.csv"
    path.save(table)
    rows = [line.split(",") for line in table.read_text().splitlines()]
    lines = [";".join([*(cell.replace(".", ",") for cell in row[:-1]), row[-1]]) for row in rows]
    table.write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    np.testing.assert_array_equal(ce.load_trajectory(table).positions, path.positions)


def test_damaged_and_newer_files_are_named(tmp_path):
    (tmp_path / "cut.npz").write_bytes(b"PK")
    with pytest.raises(ce.InputError, match=r"cut\.npz is damaged"):
        ce.load_trajectory(tmp_path / "cut.npz")
    archives.save_archive(tmp_path / "new.npz", "trajectory", {"format": 99}, {})
    with pytest.raises(ce.InputError, match="upgrade"):
        ce.load_trajectory(tmp_path / "new.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "kept.txt").write_text("old")
    with pytest.raises(ZeroDivisionError), files.atomic(tmp_path / "kept.txt") as scratch:
        scratch.write_text("new" + str(1 / 0))
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("kept.txt", "old")]


def test_a_control_function_can_stand_in_for_the_gait(engine, triangle):
    path = ce.simulate(
        triangle, 40, engine=engine, control=lambda t, *_: triangle.rest_lengths_at(t)
    )
    assert path.phase_shift().forward == pytest.approx(TABLE[0.5][0], rel=2e-3)


def test_thinning_keeps_the_books_of_every_step():
    full, thin = (ce.simulate("triangle", 5, engine="batch", record_every=n) for n in (1, 50))
    np.testing.assert_array_equal(thin.positions, full.positions[::50])
    np.testing.assert_allclose(
        thin.energy.actuator_work, full.energy.actuator_work[::50], atol=1e-12
    )


def test_ctrl_c_keeps_what_was_recorded():
    def control(time, *_):
        if time > 0.995:
            raise KeyboardInterrupt
        return np.ones(3)

    with pytest.raises(ce.Interrupted) as caught:
        ce.simulate("triangle", 5, control=control)
    assert len(caught.value.trajectory) == 100
