"""Programs as state machines: guards, refill, records, tables, routines, and the cache of machine code."""

import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from on_lanes import GPU_LAYOUTS, PORTABLE, device_for, plan_of, run

from jaxfit.lanes.program import Fetch, Move, Program, Row, kept, routine
from jaxfit.lanes.run import LaneOptions, run_jobs

pytestmark = pytest.mark.usefixtures("float64")
everywhere = pytest.mark.parametrize(
    "options", [LaneOptions(4), LaneOptions(8), LaneOptions(16), PORTABLE, *GPU_LAYOUTS], ids=str
)


def repeating(begin, do, results):
    """A program that makes the move `do` as often as the input `turns` says."""
    return Program(
        lambda job: begin(job) | {"turn": jnp.int32(0)},
        [Move(lambda lane: lane.turn < lane.turns, lambda lane: do(lane) | {"turn": lane.turn + 1})],
        lambda lane: lane.turn >= lane.turns,
        results,
    )


COLLATZ = Program(
    lambda job: {"n": job.first, "steps": 0},
    [
        Move(lambda lane: (lane.n % 2 == 1) & (lane.n > 1), lambda lane: step(lane, 3 * lane.n + 1)),
        Move(lambda lane: lane.n % 2 == 0, lambda lane: step(lane, lane.n // 2), repeats=True),
    ],
    lambda lane: lane.n == 1,
    ["steps"],
)


def step(lane, n):
    return {"n": n, "steps": lane.steps + 1}


def collatz_steps(n):
    return 0 if n == 1 else 1 + collatz_steps(3 * n + 1 if n % 2 else n // 2)


@everywhere
@pytest.mark.parametrize("count", [1, 70])
def test_lanes_refill_with_jobs_of_unequal_length(options, count):
    first = np.arange(27, 27 + count)
    assert run(COLLATZ, {"first": first}, options)["steps"].tolist() == list(map(collatz_steps, first))


@everywhere
def test_idle_jobs_are_never_begun(options):
    plan = plan_of(COLLATZ, {"first": np.zeros(1, int)})

    @given(st.lists(st.none() | st.integers(1, 10**6), min_size=20, max_size=20))
    def check(firsts):
        first = np.array([n or 0 for n in firsts])  # a job that began at 0 would never end
        steps = np.asarray(run_jobs(plan, first > 0, {"first": first}, {}, {}, options)["steps"])
        assert steps[first > 0].tolist() == [collatz_steps(n) for n in firsts if n]

    with device_for(options):
        check()


@everywhere
@pytest.mark.parametrize("size", [3, 40])
def test_a_move_reads_the_old_values_of_all_fields(options, size):
    def swap(lane):
        return {"a": lane.b, "b": jnp.roll(lane.a, 1), "c": lane.c[::-1] + lane.a}

    start, turns = np.random.default_rng(0).normal(size=(9, 3, size)), np.arange(9)
    program = repeating(lambda job: dict(zip("abc", job.start, strict=True)), swap, "abc")
    actual = run(program, {"start": start, "turns": turns}, options)
    for job, (a, b, c) in enumerate(start):
        for _ in range(job):
            a, b, c = b, np.roll(a, 1), c[::-1] + a
        np.testing.assert_array_equal([actual[name][job] for name in "abc"], [a, b, c])


@everywhere
def test_a_long_field_is_updated_from_its_own_neighbours(options):
    def diffuse(u, rate, xp):
        return u + rate * xp.diff(xp.pad(u, 1, "edge"), 2) + np.linspace(0, 1, 50) * xp.tanh(u)

    random = np.random.default_rng(0)
    inputs = {"start": random.normal(size=(9, 50)), "rate": random.uniform(0, 0.4, 9), "turns": np.arange(9)}
    program = repeating(
        lambda job: {"u": job.start}, lambda lane: {"u": diffuse(lane.u, lane.rate, jnp)}, "u"
    )
    for job, actual in enumerate(run(program, inputs, options)["u"]):
        u = inputs["start"][job]
        for _ in range(job):
            u = diffuse(u, inputs["rate"][job], np)
        np.testing.assert_allclose(actual, u, atol=1e-12)


@everywhere
def test_rows_are_fetched_from_tables_and_written_to_records(options):
    def add_row(lane):
        total = lane.total + lane.row
        return {
            "total": total,
            "sums": Row(lane.turn, total),
            "row": Fetch("rows", lane.first + lane.turn + 1),
        }

    table, first = np.arange(24.0).reshape(12, 2) ** 2, np.arange(21) % 7
    inputs = {"first": first, "turns": 1 + np.arange(21) % 4}
    program = repeating(lambda job: {"total": jnp.zeros(2), "row": Fetch("rows", job.first)}, add_row, [])
    sums = run(program, inputs, options, tables={"rows": table}, rows={"sums": 4})["sums"]
    for job, turns in enumerate(inputs["turns"]):
        np.testing.assert_array_equal(sums[job, :turns], np.cumsum(table[first[job] :][:turns], axis=0))


@everywhere
@pytest.mark.parametrize("size", [2, 30])
def test_a_routine_is_called_several_times_in_one_move(options, size):
    def field(y, k, xp=jnp):
        return xp.concatenate([xp.tanh(k * y[1:]) - y[:-1], k[None]])

    def two_stages(y, k, field, keep=lambda y: y):
        first = field(y, k)
        return y + (first + field(keep(y + 0.1 * first), k)) / 20 - field(y[::-1], 2 * k) / 50

    random, marked = np.random.default_rng(0), routine(field)
    inputs = {"start": random.normal(size=(9, size)), "k": random.normal(size=9), "turns": np.arange(9)}
    program = repeating(
        lambda job: {"y": job.start}, lambda lane: {"y": two_stages(lane.y, lane.k, marked, kept)}, "y"
    )
    for job, actual in enumerate(run(program, inputs, options)["y"]):
        y = inputs["start"][job]
        for _ in range(job):
            y = two_stages(y, inputs["k"][job], lambda y, k: field(y, k, np))
        np.testing.assert_allclose(actual, y, atol=1e-12)


def output_of(script):
    command = [sys.executable, "-c", script]
    folder = Path(__file__).parent
    environment = os.environ | {"PYTHONPATH": str(folder.parents[1])}
    return subprocess.check_output(command, cwd=folder, env=environment, text=True, timeout=300)


CUBES = """
import jax, numpy, on_lanes
with jax.enable_x64(True):
    print(on_lanes.mapped(lambda x: {"cube": x**3}, numpy.arange(4.0))["cube"].tolist())
"""


@pytest.mark.slow
def test_damaged_machine_code_is_made_anew(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFIT_CACHE", str(tmp_path))
    output_of(CUBES)
    (entry,) = tmp_path.glob("*.o")
    sound = entry.read_bytes()
    entry.write_bytes(sound[: len(sound) // 2])
    assert output_of(CUBES) == "[0.0, 1.0, 8.0, 27.0]\n"
    assert entry.read_bytes() == sound


# Code reaches its constants by 32-bit offsets, so the two must not be put into distant gaps.
SCATTERED = """
import ctypes, mmap, jax, numpy, on_lanes
from llvmlite.binding import JITLibraryBuilder

def link_among_distant_gaps(*args, link=JITLibraryBuilder.link):
    libc, private = ctypes.CDLL(None), mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
    libc.mmap.restype = ctypes.c_void_p
    reserved = libc.mmap(None, ctypes.c_size_t(2**36), 0, private, -1, 0)
    fillers = [mmap.mmap(-1, mmap.PAGESIZE, private, 0) for _ in range(20_000)]
    for gap in range(1, 15):
        libc.munmap(ctypes.c_void_p(reserved + gap * 2**32), mmap.PAGESIZE)
    return link(*args)

JITLibraryBuilder.link = link_among_distant_gaps
with jax.enable_x64(True):
    print(on_lanes.mapped(lambda x: {"line": 1.5 * x + 0.25}, numpy.arange(2.0))["line"].tolist())
"""


@pytest.mark.slow
def test_machine_code_loads_where_free_memory_is_scattered():
    assert output_of(SCATTERED) == "[0.25, 1.75]\n"
