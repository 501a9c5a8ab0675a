"""What is particular to a GPU's kernels: tapes that grow, barriers, and the choice of a layout."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from on_lanes import one_move, plan_of

from benchmarks.gpu.emulator import Way, emulating
from benchmarks.gpu.stand_in import H100, SMALL
from jaxfit.core.devices import computing_on
from jaxfit.lanes.backends.cuda.launch import launches
from jaxfit.lanes.backends.cuda.layouts import ThreadLayout
from jaxfit.lanes.program import Fetch, Move, Program, Row
from jaxfit.lanes.run import LaneOptions, gpu_kernel, run_jobs

pytestmark = pytest.mark.usefixtures("float64")


def write_square(lane):
    return {"tape": Row(lane.written, jnp.square(lane.written + 0.0)), "written": lane.written + 1}


def read_back(lane):
    return {"entry": Fetch("tape", lane.read), "read": lane.read + 1}


SUM_OF_SQUARES = Program(
    lambda job: {"written": jnp.int32(0), "read": jnp.int32(0), "entry": 0.0, "total": 0.0},
    [
        Move(lambda lane: lane.written < lane.length, write_square),
        Move(lambda lane: lane.written == lane.length, read_back),
        Move(lambda lane: lane.written == lane.length, lambda lane: {"total": lane.total + lane.entry}),
    ],
    lambda lane: lane.read == lane.length,
    ["total"],
    private=["tape"],
)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ThreadLayout)
def test_a_job_that_overflows_its_tape_is_run_again_with_a_longer_one(layout):
    lengths = np.array([1, 5, 255, 256, 257, 300, 7, 4100] + [3] * 60, np.int32)
    inputs = {"length": lengths}
    with emulating(SMALL._replace(memory=2**14)) as emulator, computing_on("gpu"):
        arguments = lengths > 0, inputs, {}, {"tape": 5000}, LaneOptions(layout=layout)
        totals = np.asarray(run_jobs(plan_of(SUM_OF_SQUARES, inputs), *arguments)["total"])
    assert totals.tolist() == [sum(n**2 for n in range(length)) for length in lengths]
    assert len(emulator.launched) == 3


def test_tapes_keep_to_their_share_of_the_memory():
    plan = plan_of(SUM_OF_SQUARES, {"length": np.ones(1, np.int32)})
    planned = launches(gpu_kernel(plan), plan, H100, 10**6, {"tape": 2**21})
    assert 32 * planned[0].blocks == H100.resident_threads and planned[-1].rows == {"tape": 2**21}
    assert all(8 * 32 * launch.blocks * launch.rows["tape"] <= H100.memory / 8 for launch in planned)


def smoothed(u, xp=jnp):
    for _ in range(3):
        u = xp.tanh(xp.roll(u, 37) + u[::-1] * u.sum())
    return {"smooth": u}


@pytest.mark.slow
def test_a_kernel_without_the_barriers_after_its_loops_fails_in_the_emulator():
    inputs = {"u": np.random.default_rng(0).normal(size=(3, 100)) / 100}
    expected = [smoothed(u, np)["smooth"] for u in inputs["u"]]

    def run(edit):
        plan = plan_of(one_move(smoothed, inputs), inputs)
        with emulating(layout=ThreadLayout.WARP, way=Way.THREADS) as emulator, computing_on("gpu"):
            emulator.edit = edit
            return jax.device_get(run_jobs(plan, np.ones(3, bool), inputs, {}, {}))["smooth"]

    np.testing.assert_allclose(run(lambda text: text), expected, atol=1e-12)
    after_loops = r"(loop\w+_over:\n)call void @llvm.nvvm.bar.warp.sync\(i32 -1\)\n"
    assert not np.allclose(run(lambda text: re.sub(after_loops, r"\1", text)), expected)


@pytest.mark.parametrize(("size", "layout"), [(5, ThreadLayout.REGISTERS), (600, ThreadLayout.WARP)])
def test_threads_share_a_job_where_its_arrays_are_long(size, layout):
    inputs = {"u": np.ones((1, size))}
    program = one_move(lambda u: {"next": jnp.tanh(jnp.roll(u, 1)) - u}, inputs)
    assert gpu_kernel(plan_of(program, inputs)).layout == layout
