import os

import matplotlib
import pybullet
import pybullet_data
import pytest
from hypothesis import Phase, settings

import crawler_env as ce

matplotlib.use("Agg")
os.environ.pop("DISPLAY", None)  # Only the window tests get a screen, and it is their own.
settings.register_profile(
    "seeded",
    phases=[Phase.generate],
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def triangle():
    return ce.load_model("triangle")


@pytest.fixture(scope="session")
def tetrahedron():
    return ce.load_model("tetrahedron")


@pytest.fixture(params=["pybullet", "batch"])
def engine(request):
    return request.param


@pytest.fixture
def client():
    """A user's own world. It is client 0, so that plain PyBullet calls go to it."""
    number = pybullet.connect(pybullet.DIRECT)
    assert number == 0
    pybullet.setAdditionalSearchPath(pybullet_data.getDataPath())
    pybullet.setGravity(0, 0, -9.81)
    yield number
    if pybullet.isConnected(number):
        pybullet.disconnect(number)


@pytest.fixture
def plane(client):
    return pybullet.loadURDF("plane.urdf")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="Count a skipped test as failed.")


def _failed_if_skipped(report, config):
    if report.skipped and config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"not to be skipped: {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _failed_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _failed_if_skipped((yield), collector.config)


@pytest.fixture
def few_scouts(monkeypatch):
    """For a quick search by CMA-ES."""
    from crawler_env.search import sinusoids

    monkeypatch.setattr(sinusoids, "_SCOUTS", 192)
    monkeypatch.setattr(sinusoids, "SCOUT_ROUNDS", 3)
