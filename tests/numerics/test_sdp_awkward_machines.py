"""Solving where the machine is awkward. Each case needs a fresh interpreter."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from topodsl.errors import TooLargeError
from topodsl.numerics.memory import memory_errors_named

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and ulimit")


def run(script, **variables):
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"} | variables
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr


def test_qics_on_threads_and_then_in_forked_workers():
    script = """
import concurrent.futures as futures, multiprocessing, warnings, numba, pytest
from cases import h2_problem, random_plant
from topodsl import Topology
warnings.simplefilter("error", UserWarning)
problem = h2_problem(random_plant(2, (1, 1), (2, 1)), Topology("all", 0.1))
best = problem.solve(solver="qics").objective
fork = multiprocessing.get_context("fork")
for make in lambda: futures.ThreadPoolExecutor(2), lambda: futures.ProcessPoolExecutor(2, fork):
    with make() as pool:
        assert problem.solve(solver="qics", executor=pool).objective == pytest.approx(best, 1e-4)
with pytest.raises(ValueError, match="not initialized"):
    numba.threading_layer()
"""
    run(script, NUMBA_THREADING_LAYER="workqueue", NUMBA_NUM_THREADS="2")


def test_solving_with_nowhere_to_cache_compiled_code():
    script = """
import numba, pytest
from numba.core import caching
caching.CacheImpl._locator_classes = []  # what numba is left with if no folder is writable
from numerics.test_sdp_dispatch import HYPERBOLA, solve
with pytest.raises(RuntimeError, match="cannot cache"):
    numba.njit(cache=True)(solve)
outcome = solve(HYPERBOLA, "qics")
assert outcome.detail.startswith("qics") and ";" not in outcome.detail, outcome.detail
assert abs(outcome.value - 2) < 1e-5
from topodsl.numerics.sdp.kernels import product_with
assert list(product_with(HYPERBOLA.blocks[0].coefficients)(outcome.x)[::3]) == list(outcome.x)
"""
    run(script)


def test_a_limit_on_the_address_space_refuses_only_what_does_not_fit():
    script = """
import resource, networkx, psutil, pytest
from cases import h2_problem, swing_plant
from topodsl import TooLargeError, Topology
limit = psutil.Process().memory_info().vms + 1_200_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
with pytest.raises(TooLargeError, match="One SDP"):
    h2_problem(swing_plant(networkx.path_graph(22)), Topology("all", 1)).solve()
chain = networkx.path_graph(3)
assert h2_problem(swing_plant(chain), Topology.fixed(chain)).solve().status == "optimal"
"""
    run(script)


def test_a_failed_allocation_gets_our_error():
    with pytest.raises(TooLargeError, match="ran out of memory"), memory_errors_named():
        bytearray(2**60)
