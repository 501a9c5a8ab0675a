"""Code that `x86` assembles gives the same bits as the code that LLVM generates from the same schedule."""

import itertools
import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from llvmlite import binding as llvm
from on_lanes import one_move, plan_of, run, together

from jaxfit.lanes.backends.cpu import native
from jaxfit.lanes.backends.cpu.printer import print_kernel
from jaxfit.lanes.backends.cpu.x86.assembly import Assembler
from jaxfit.lanes.frontend.outline import outline
from jaxfit.lanes.passes.arithmetic import settle_arithmetic
from jaxfit.lanes.program import Move, Program, routine
from jaxfit.lanes.run import LaneOptions

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.skipif(not native._host_processor().register_lanes, reason="it needs x86 and Linux"),
]
FLOATS = [0.0, -0.0, 1.0, -2.5, 3.5, 1e-300, -1e300, np.inf, -np.inf, np.nan]


def _text(program, inputs, width, register_lanes):
    kernel = outline(plan_of(program, inputs))
    settle_arithmetic(kernel)
    return print_kernel(kernel, width, register_lanes == 8, 0, Assembler(width, register_lanes)).text


def _run_with(register_lanes, program, inputs, width):
    processor = native._host_processor()._replace(register_lanes=register_lanes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "_host_processor", lambda: processor)
        return run(program, inputs, LaneOptions(width))


def _assert_same_bits(program, inputs, width=8):
    """Also check that LLVM is left no arithmetic, or else it would be compared with itself."""
    left_to_llvm = re.findall(r"= (?:fadd|fmul|fcmp|select) <", _text(program, inputs, width, 4))
    assert not left_to_llvm
    assembled, generated = (_run_with(register_lanes, program, inputs, width) for register_lanes in (4, 0))
    for name, expected in generated.items():
        np.testing.assert_array_equal(assembled[name], expected, err_msg=name)
        is_zero = expected == 0
        assert np.array_equal(np.signbit(assembled[name][is_zero]), np.signbit(expected[is_zero])), name
    return assembled


def _all_tuples(values, dtype, count):
    columns = np.array(list(itertools.product(values, repeat=count)), dtype).T
    return {f"x{number}": column for number, column in enumerate(columns)}


def test_operations_on_floats_and_flags():
    functions = {
        "fused": lambda a, b, c: jnp.stack([a * b + c, a * c - b, a - b * c, -(a * a) - b, -a * (b + 1) - c]),
        "negated": lambda a, b, c: jnp.stack([a + -b, -b + c, a - -c, -a, abs(b), a / b]),
        "rounded": lambda a, b, c: jnp.stack([jnp.floor(a), jnp.ceil(a), jnp.round(a), jnp.sqrt(a)]),
        "extremes": lambda a, b, c: jnp.stack(
            [jnp.where(a < b, b, a), jnp.where(a < b, a, b), lax.max(a, c)]
        ),
        "functions": lambda a, b, c: jnp.stack([jnp.exp(a), jnp.log(b)]),
        "flags": lambda a, b, c: jnp.stack([a < b, a <= b, a == b, a != b, ~(a < c) ^ (b < c), a > 1]),
        "flags compared": lambda a, b, c: jnp.stack(
            [(a < b) < (b < c), (a < b) <= (b < c), (a < b) != (b < c)]
        ),
        "counted": lambda a, b, c: (a < b) * 2.0 + (b < c).astype(np.int32),
    }
    inputs = _all_tuples(FLOATS, float, 3)
    _assert_same_bits(one_move(together(functions), inputs), inputs)


@pytest.mark.parametrize("dtype", [np.int32, np.uint32, np.int64, np.uint64])
def test_operations_on_integers(dtype):
    limits = np.iinfo(dtype)
    shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
    functions = {
        "arithmetic": lambda a, b: jnp.stack([a + b, a - b, -a, a & b, a | b, a ^ b, ~a]),
        "shifted": lambda a, b: jnp.stack([shift(a, b) for shift in shifts]),
        "flags": lambda a, b: jnp.stack([a < b, a <= b, a == b, a != b]),
        "narrow": lambda a, b: a.astype(np.int32) * b.astype(np.int32),
        "wide": lambda a, b: a.astype(np.int64),
        "float": lambda a, b: (a if limits.min else a.astype(np.int64)).astype(float),
        "looked up": lambda a, b: jnp.array([0.5, 7.0, -3.0, 2.0])[(a & 3).astype(np.int32)],
    }
    inputs = _all_tuples([0, 1, 2, 31, 40, limits.min, limits.min + 3, limits.max // 3, limits.max], dtype, 2)
    _assert_same_bits(one_move(together(functions), inputs), inputs)


def _tangle(x, seed):
    """Many values that are needed at once, so that they do not fit into the registers."""
    rng, values = np.random.default_rng(seed), list(x)
    for _ in range(150):
        a, b, c = (values[index] for index in rng.integers(len(values), size=3))
        values.append([a * b + c, -a * a - c, a / (b + 9), -a][rng.integers(4)])
    return jnp.stack([sum(values[first :: len(x)]) for first in range(len(x))]) / 99


@pytest.mark.parametrize("width", [4, 8, 16])
def test_spills_loops_masks_and_many_pointers(width):
    mix = routine(lambda *rows: _tangle(sum(rows[1:], rows[0]), 1))

    def move(lane):
        rolled = lane.y[::2] * lane.x[0] + lane.y[1::2] * 0.25
        return {
            "x": _tangle(lane.x, 0) + mix(*(lane.x * factor for factor in np.linspace(0.1, 0.3, 7))),
            "y": jnp.concatenate([lane.z, lane.z + 1]),
            "z": rolled,
            "a": lane.b,  # each of these overwrites what another has yet to read
            "b": -lane.a,
            "c": -lane.a * lane.b + lane.c,
            "count": lane.count - 1,
        }

    def begin(job):
        fields = {"x": job.start[:6], "y": job.start, "z": job.start[:12], "count": job.rounds}
        return fields | dict(zip("abc", job.start, strict=False))

    program = Program(
        begin, [Move(lambda lane: lane.count > 0, move)], lambda lane: lane.count <= 0, list("xyzabc")
    )
    rng = np.random.default_rng(0)
    inputs = {"start": rng.uniform(-0.5, 0.5, (21, 24)), "rounds": rng.integers(4, size=21, dtype=np.int32)}
    assert all(np.isfinite(values).all() for values in _assert_same_bits(program, inputs, width).values())


def test_the_code_for_avx512_assembles_on_any_x86():
    inputs = {"x": np.zeros((1, 24))}
    program = one_move(lambda x: {"y": routine(lambda x: jnp.sqrt(abs(_tangle(x, 0))))(x)}, inputs)
    text = _text(program, inputs, 8, 8)
    assert "%zmm31" in text
    assert "%ymm" not in text
    target = llvm.Target.from_triple(llvm.get_process_triple())
    module = llvm.parse_assembly(text)
    module.triple = target.triple
    assert target.create_target_machine("skylake-avx512").emit_object(module)
