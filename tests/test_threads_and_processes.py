"""Any public object can be made in any thread, and pickled into another process."""

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import public_objects
import pytest
from public_objects import CASES, REFUSED
from threadpoolctl import threadpool_info, threadpool_limits

import crawler_env as ce
from crawler_env.bullet.client import silenced
from crawler_env.compiled import tracing
from crawler_env.compiled.codegen import Stage
from crawler_env.compiled.layout import Field, Layout
from crawler_env.compiled.programs import Source
from crawler_env.compiled.threads import one_blas_thread

# What needs the `train` extra
NEEDS_TORCH = [name for name in CASES if "torch" in name or "sb3" in name]
HAS_TORCH = all(map(find_spec, ("torch", "stable_baselines3")))


def public_names(module, prefix=""):
    for name in module.__all__:
        member = getattr(module, name)
        if callable(member):
            yield prefix + name
        else:
            yield from public_names(member, f"{prefix}{name}.")


def test_every_public_name_has_a_case():
    names = set(public_names(ce))
    if HAS_TORCH:
        names |= set(public_names(import_module("crawler_env.gradients.torch"), "gradients.torch."))
    assert names - {name for key in CASES | REFUSED for name in key.split()} == set()


@pytest.mark.slow
def test_every_object_is_made_in_threads_and_works_in_another_process(tmp_path):
    names = [name for name in CASES | REFUSED if HAS_TORCH or name not in NEEDS_TORCH]
    for stage in ("make", "use"):
        done = subprocess.run(
            [sys.executable, "-Xfaulthandler", public_objects.__file__, stage, tmp_path, *names],
            capture_output=True,
            text=True,
            env=os.environ | {"MPLBACKEND": "Agg"},
            timeout=1500,
        )
        assert done.returncode == 0, done.stderr
        assert "done" in done.stdout.split()  # No thread has left the output silenced.
    made, used = (pickle.loads((tmp_path / stage).read_bytes()) for stage in ("make", "use"))
    failures = {}
    for name in names:
        try:
            check_copies(name, made[name], used.get(name, []))
        except AssertionError as failure:
            failures[name] = str(failure)[-900:]
    assert not failures, "\n\n".join(f"{name}: {why}" for name, why in failures.items())


def check_copies(name, made, used):
    """Results are exact: the same machine code ran on the same numbers."""
    for result in (*made, *used):
        if isinstance(result, str):
            raise AssertionError(result)
    first, *others = [report for _, report in made] + used
    if name in REFUSED:
        assert "a plugin cannot be pickled" in first
    else:
        assert used, first
    for other in others:
        np.testing.assert_equal(other, first)


def test_a_pickled_program_is_compiled_again_where_it_is_loaded():
    given = Field("block", "given")
    root = Field("block", "root")
    source = Source(Stage(root.write(np.sqrt(given.read())), [Layout("block", [given, root])]))
    (program,) = source.programs(1, 64, {})
    assert pickle.loads(pickle.dumps(source)).programs(1, 64, {}) == [program]
    script = """
import ctypes, pickle, sys
address = int(pickle.load(sys.stdin.buffer).address)
block = (ctypes.c_double * 2)(9, 0)
ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(address)(block, (ctypes.c_double * 8)())
print(block[1])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(program), capture_output=True
    )
    assert done.stdout.split() == [b"3.0"], done.stderr


def test_threads_that_trace_one_expression_get_one_number():
    def chain(_):
        number = Field("block", "raced").read()
        for term in range(2, 2000):
            number = number + term
        return number

    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            numbers = list(pool.map(chain, range(4)))
    finally:
        sys.setswitchinterval(usual)
    assert len(set(map(id, numbers))) == 1


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork")
def test_a_child_that_is_forked_while_a_thread_traces_can_trace():
    holding = threading.Event()

    def trace_slowly():
        with tracing._interning:
            holding.set()
            threading.Event().wait(0.2)

    thread = threading.Thread(target=trace_slowly)
    thread.start()
    holding.wait()
    child = os.fork()
    if not child:
        os._exit(0 if tracing._interning.acquire(blocking=False) else 1)
    thread.join()
    assert os.waitpid(child, 0)[1] == 0


def test_threads_that_silence_pybullet_give_the_output_back(capfd):
    def silence(_):
        with silenced(1):
            threading.Event().wait(0.001)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(silence, range(40)))
    os.write(1, b"heard")
    assert capfd.readouterr().out == "heard"


def test_blas_gets_its_threads_back_when_the_last_training_ends():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        with one_blas_thread:
            with one_blas_thread:
                assert counts() == {1}
            assert counts() == {1}
        assert counts() == {2}
