"""Trouble with the cache costs a compilation and nothing else."""

import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest
from support import ROOT, on_a_full_disk

from crawler_env.compiled.cache import sources_of

USE = """
from crawler_env.bullet.ground.solver.forces import implicitness
print(implicitness(4.0, 1.0))
"""
FALL = """
import crawler_env as ce
engine = ce.BatchEngine(ce.Model([[0, 0, 1.25]], ground=ce.Ground.paper()), dt=0.25)
engine.step(steps=4)
print(engine.positions[0, 0, 2])
"""


def run(cache, code=0, program=USE, says="0.75\n", **options):
    settings = os.environ | options.pop("env", {}) | {"NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", program], env=settings, capture_output=True, text=True, **options
    )
    assert (done.returncode, done.stdout) == (code, "" if code else says), done.stderr
    return done.stderr


def flipped(data):
    return data[:2000] + bytes(byte ^ 1 for byte in data[2000:2010]) + data[2010:]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "damage"),
    [("*.nbc", lambda _: b""), ("*.nbc", flipped), ("*.nbi", lambda data: data[:-9])],
)
def test_a_damaged_cache_is_mended(tmp_path, pattern, damage):
    assert "Compiling" in run(tmp_path)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert "Compiling" in run(tmp_path)
    assert run(tmp_path) == ""


@pytest.mark.slow
def test_a_full_cache_is_named(tmp_path):
    said = run(tmp_path, **on_a_full_disk(2048))
    assert f"The cache {tmp_path} cannot be written" in said
    run(tmp_path)
    assert run(tmp_path) == ""


def test_turning_the_compiler_off_is_refused_by_name(tmp_path):
    assert "NUMBA_DISABLE_JIT is set" in run(tmp_path, 1, env={"NUMBA_DISABLE_JIT": "1"})


def test_a_damaged_program_is_compiled_again(tmp_path):
    run(tmp_path, program=FALL, says="0.75\n")
    programs = sorted((tmp_path / "programs").iterdir())
    whole = [each.read_bytes() for each in programs]
    for each, damaged in zip(programs, (b"", whole[1][:-9]), strict=True):
        each.write_bytes(damaged)
    assert run(tmp_path, program=FALL) == ""
    assert [each.read_bytes() for each in programs] == whole


def test_an_edit_anywhere_in_a_kernels_sources_leaves_nothing_stale(tmp_path):
    """A constant in a file that never mentions numba, and a law that is traced."""
    package = tmp_path / "crawler_env"
    shutil.copytree(ROOT / "crawler_env", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "factor.py").write_text("FACTOR = 3.0\n")
    (package / "helper.py").write_text(
        "from crawler_env import (\n    factor,\n)\nF = factor.FACTOR\n"
    )
    (package / "mine.py").write_text(
        "from crawler_env.compiled.compiler import kernel\nfrom crawler_env.helper import F\n"
        "@kernel\ndef scaled(x):\n    return F * x\n"
    )
    both = "from crawler_env.mine import scaled; print(scaled(0.25))" + FALL
    options = {"program": both, "cwd": tmp_path, "env": {"PYTHONDONTWRITEBYTECODE": "1"}}
    run(tmp_path / "cache", says="0.75\n0.75\n", **options)
    assert run(tmp_path / "cache", says="0.75\n0.75\n", **options) == ""
    (package / "factor.py").write_text("FACTOR = 5.0\n")
    law = package / "physics/terms/gravity.py"
    law.write_text(law.read_text().replace("share: Real = 1.0", "share: Real = 2.0"))
    run(tmp_path / "cache", says="1.25\n0.25\n", **options)


def test_the_key_follows_every_import():
    import grimp

    graph = grimp.build_graph("crawler_env", cache_dir=None)
    for path in (ROOT / "crawler_env").rglob("*.py"):
        if "kernel\ndef " in path.read_text("utf-8"):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            modules = {
                ROOT / f"{x.replace('.', '/')}.py" for x in graph.find_upstream_modules(name)
            }
            assert {each for each in modules if each.exists()} <= set(sources_of(path))


def test_the_private_parts_of_numba_still_do_what_we_use_them_for():
    """If this fails on a newer numba, the bound in pyproject.toml must stay."""
    from crawler_env.compiled.cache import ForgivingCache
    from crawler_env.compiled.compiler import _OPTIONS, bound
    from crawler_env.envs.actions import fill_rest_lengths

    assert isinstance(fill_rest_lengths._cache, ForgivingCache)
    assert fill_rest_lengths.stats.cache_path == fill_rest_lengths._cache.cache_path
    actions, rest = np.ones((1, 2)), np.zeros((1, 2))
    bound(fill_rest_lengths, (actions, 0.5, 2 * actions), rest)(rest)
    assert rest.tolist() == [[3.0, 3.0]]
    # With no reference counts, a kernel cannot allocate.
    with pytest.raises(numba.core.errors.NumbaError):
        numba.njit(**_OPTIONS)(lambda: np.zeros(3).sum())()
