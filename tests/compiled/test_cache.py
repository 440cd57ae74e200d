"""Trouble with the cache costs a compilation and nothing else."""

import os
import resource
import subprocess
import sys

import pytest

USE = "from crawler_env.bullet.ground.solver.forces import implicitness; print(implicitness(4.0, 1.0))"


def run(cache, code=0, **options):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | options.pop("env", {})
    done = subprocess.run(
        [sys.executable, "-c", USE], env=settings, capture_output=True, text=True, **options
    )
    assert (done.returncode, done.stdout) == (code, "" if code else "0.75\n"), done.stderr
    return done.stderr


def flipped(data):
    return data[:2000] + bytes(byte ^ 1 for byte in data[2000:2010]) + data[2010:]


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


def test_a_full_cache_is_named(tmp_path):
    said = run(tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048)))
    assert f"The cache {tmp_path} cannot be written" in said
    run(tmp_path)
    assert run(tmp_path) == ""


def test_turning_the_compiler_off_is_refused_by_name(tmp_path):
    assert "NUMBA_DISABLE_JIT is set" in run(tmp_path, 1, env={"NUMBA_DISABLE_JIT": "1"})
