"""What a user may write in a right-hand side gives on lanes what it gives under `jax.vmap`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from on_lanes import GPU_LAYOUTS, assert_agrees, by_jax, mapped, together

from jaxfit.lanes.run import LaneOptions

pytestmark = pytest.mark.usefixtures("float64")

KNOTS, LEVELS = np.array([-1.0, 0.0, 0.5, 2.0]), np.array([3.0, -1.0, 4.0, 1.0])
SPARSE = np.array([[1.0, 0, 0, -2, 0, 0], [0, 0, 0, 0, 0, 0], [0, 3, -1, 0, 0, 1]])
REPEATED = np.array([4, 0, 4, 2])

# Each is a function of a vector x [6], a matrix m [3, 4] and an integer i from -8 to 8.
CASES = {
    "unpack": lambda x, m, i: jnp.stack([a * b for a, b in zip(x[:3], x[3:], strict=True)]),
    "slices": lambda x, m, i: x[::-2] + x[1:4] + m[:, -1] + m[1, :3],
    "constant_indices": lambda x, m, i: x[REPEATED] + m[np.array([0, 2, 1, 1]), np.array([3, 3, 0, 1])],
    "mask": lambda x, m, i: m[:, np.array([True, False, True, False])],
    "index": lambda x, m, i: x[i] + m[i, 1] + m[i, i],
    "row_and_column": lambda x, m, i: m[i] * m[:, i][:, None],
    "indices": lambda x, m, i: x[i + REPEATED],
    "table": lambda x, m, i: jnp.asarray(LEVELS)[i],
    "take_fills": lambda x, m, i: jnp.take(x, i + REPEATED),
    "take_fills_integers": lambda x, m, i: jnp.take(jnp.arange(5) * i, i),
    "take_wraps": lambda x, m, i: jnp.take(m, i + REPEATED, axis=1, mode="wrap"),
    "take_along_axis": lambda x, m, i: jnp.take_along_axis(m, jnp.argmax(m, axis=1)[:, None], axis=1),
    "small_index_type": lambda x, m, i: jnp.tile(x, 50)[(i * i).astype(jnp.uint8)],
    "window": lambda x, m, i: lax.dynamic_slice(m, (i, i - 1), (2, 2)),
    "write_window": lambda x, m, i: lax.dynamic_update_slice(x, m[0, :2], (i,)),
    "set": lambda x, m, i: x.at[1].set(m[0, 0]).at[3:5].set(0).at[i].set(7),
    "add": lambda x, m, i: x.at[REPEATED].add(m[0]).at[i].add(1).at[::2].subtract(m[:, 0]),
    "multiply": lambda x, m, i: m.at[i].multiply(x[:4]).at[:, 1].divide(3),
    "at_min_max": lambda x, m, i: x.at[REPEATED].min(m[0]).at[i + REPEATED].max(m[1]),
    "set_clips": lambda x, m, i: x.at[i].set(9, mode="clip"),
    "segment_sum": lambda x, m, i: jax.ops.segment_sum(x, (jnp.arange(6) + i) % 4, 3),
    "interp": lambda x, m, i: jnp.interp(x, KNOTS, LEVELS),
    "interp_varying": lambda x, m, i: jnp.interp(x[0], KNOTS, m[0], left=-9.0),
    "searchsorted": lambda x, m, i: jnp.searchsorted(KNOTS, x, side="right"),
    "searchsorted_ties": lambda x, m, i: jnp.stack(
        [jnp.searchsorted(jnp.array([-3, 0, 0, 0, 5]), i, side) for side in ("left", "right")]
    ),
    "where": lambda x, m, i: jnp.where(x > 0, jnp.log(x), jnp.sqrt(-x)),
    "select": lambda x, m, i: jnp.select([x < -1, x < 0.5], [x, x**2], 3.0),
    "piecewise": lambda x, m, i: jnp.piecewise(x, [x < 0, x > 1], [jnp.negative, jnp.square, 2.0]),
    "clip": lambda x, m, i: jnp.clip(x, -0.5, m[0, 0]) + lax.clamp(-1.0, x, 0.3),
    "cond": lambda x, m, i: lax.cond(i > 0, lambda: x * m[0, 0], lambda: jnp.log(abs(x))),
    "switch": lambda x, m, i: lax.switch(i, [jnp.sin, jnp.negative, jnp.ones_like], x),
    "scan": lambda x, m, i: lax.scan(lambda c, row: (c * x[0] + row, c.sum()), m[0], m)[1],
    "scan_backwards": lambda x, m, i: lax.scan(lambda c, a: (c / 2 + a, c), 0.0, x, reverse=True)[1],
    "fori_loop": lambda x, m, i: lax.fori_loop(1, 6, lambda k, y: y.at[k].add(y[k - 1] * m[0, 0]), x),
    "counted_while": lambda x, m, i: lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, x)
    )[1],
    "map": lambda x, m, i: lax.map(lambda row: row @ x[:4], m),
    "vmap": lambda x, m, i: jax.vmap(lambda row, k: row.at[k].add(row[k - 1]))(m, i + jnp.arange(3)),
    "grad": lambda x, m, i: jax.grad(lambda x: jnp.sum(jnp.tanh(m @ x[1:5]) * jnp.exp(x[:3]) / x[5]))(x),
    "jacfwd": lambda x, m, i: jax.jacfwd(lambda x: jnp.maximum(x, 0) * jnp.roll(x, 1))(x),
    "checkpoint": lambda x, m, i: jax.checkpoint(jnp.square)(lax.stop_gradient(x)),
    "roll": lambda x, m, i: jnp.roll(x, 2) + jnp.roll(x, i) + jnp.roll(m, -1, 1)[0, 0],
    "pad": lambda x, m, i: jnp.pad(m, ((1, 0), (0, 2)), constant_values=x[0]),
    "pad_modes": lambda x, m, i: sum(jnp.pad(x, 2, mode) for mode in ("edge", "reflect", "wrap")),
    "pad_between": lambda x, m, i: lax.pad(x, 5.0, [(-1, 2, 1)]),
    "diff": lambda x, m, i: jnp.diff(x, 2) + jnp.diff(m, axis=0, prepend=0.0)[0],
    "gradient": lambda x, m, i: jnp.gradient(x),
    "trapezoid": lambda x, m, i: jnp.trapezoid(m, x[:4]),
    "convolve": lambda x, m, i: jnp.convolve(x, jnp.array([1.0, -2.0, 0.5]), "same"),
    "correlate": lambda x, m, i: jnp.correlate(x, m[0], "full"),
    "convolve_2d": lambda x, m, i: jax.scipy.signal.convolve2d(m, x.reshape(2, 3), "same"),
    "strided_convolution": lambda x, m, i: lax.conv_general_dilated(
        m.reshape(1, 6, 2), x.reshape(3, 2, 1), (2,), [(1, 2)], (2,), (3,), ("NWC", "WIO", "NWC")
    ),
    "matmul": lambda x, m, i: (m @ m.T) @ x[:3] + SPARSE @ x,
    "einsum": lambda x, m, i: jnp.einsum("abi,aj->jab", x.reshape(3, 2, 1), m),
    "batched_matmul": lambda x, m, i: x.reshape(3, 1, 2) @ m.reshape(3, 2, 2),
    "outer": lambda x, m, i: jnp.outer(x, m[0]) + jnp.kron(x[:2, None], m),
    "cross": lambda x, m, i: jnp.cross(x[:3], m[:, 0]),
    "diagonals": lambda x, m, i: jnp.diag(x[:3]) + jnp.tril(m[:, :3]) * jnp.trace(m) + jnp.diag(m, 1),
    "norm": lambda x, m, i: jnp.linalg.norm(m, axis=0),
    "small_determinant": lambda x, m, i: jnp.linalg.det(m[:, :3]),
    "polyval": lambda x, m, i: jnp.polyval(m[0], x),
    "running": lambda x, m, i: jnp.cumsum(m, 1) + jnp.cumprod(m, 0) + lax.cummax(m, 1, reverse=True),
    "reductions": lambda x, m, i: m.sum(0) + m.prod(0) + m.max() + x.min() + m.mean(0) + x.std(),
    "empty_reductions": lambda x, m, i: x[:0].sum() + x[:0].prod() + jnp.max(x[:0], initial=-3.0),
    "positions": lambda x, m, i: jnp.argmin(m, 0) + jnp.argmax(x) + jnp.argmax(x > 0),
    "any_and_all": lambda x, m, i: (m > 0).any(0) ^ (m > -1).all(0),
    "count": lambda x, m, i: (x > 0).sum() + jnp.count_nonzero(m > 1),
    "sort": lambda x, m, i: jnp.sort(m, axis=0) + jnp.median(x),
    "argsort": lambda x, m, i: jnp.argsort(jnp.round(x), descending=True),
    "shapes": lambda x, m, i: jnp.concatenate([m.T.ravel(), m.ravel("F"), jnp.flip(m).ravel(), *m[None][0]]),
    "repeat": lambda x, m, i: jnp.repeat(x, 2) + jnp.tile(x, 2) + jnp.hstack(jnp.split(x, [1, 4]) * 2),
    "broadcast": lambda x, m, i: x[:3, None, None] * m + jnp.linspace(x[0], 1, 4),
    "softmax": lambda x, m, i: jax.nn.softmax(x) + jax.nn.logsumexp(m),
    "activations": lambda x, m, i: jax.nn.relu(x) + jax.nn.softplus(x) + jax.nn.gelu(x) + jax.nn.elu(x),
    "one_hot": lambda x, m, i: jax.nn.one_hot(i, 4),
    "integer_arithmetic": lambda x, m, i: jnp.stack([i // 3, i % -3, 7 // i, 7 % i, i**3, abs(i), -i * 2]),
    "integer_powers": lambda x, m, i: jnp.stack([2 ** abs(i), jnp.sign(i), jnp.maximum(i, 1)]),
    "bits": lambda x, m, i: jnp.stack([i & 5, i | 2, i ^ 3, ~i, i << 2, i >> 1, 1 << i]),
    "float_to_integer_power": lambda x, m, i: x**i,
    "conversions": lambda x, m, i: (10 * x).astype(jnp.int32) + (x > 0) + i.astype(jnp.int8),
    "single_precision": lambda x, m, i: (x.astype(jnp.float32) * 2).astype(float),
    "pulse_train": lambda x, m, i: jnp.heaviside(x % 0.7 - 0.3, 0.5) + x // 0.4,
    "constant_solve": lambda x, m, i: jnp.linalg.inv(jnp.array([[2.0, 1], [1, 3]])) @ x[:2],
    "long_stencil": lambda x, m, i: jnp.diff(jnp.exp(jnp.outer(x, m.ravel()).ravel() / 4), 2),
    "long_table": lambda x, m, i: jnp.cumsum(jnp.outer(x, m.ravel()).ravel()) * np.arange(72.0) ** 2,
    "long_matmul": lambda x, m, i: jnp.tanh(jnp.outer(x, m.ravel())).T @ jnp.outer(x, x),
}


@functools.cache
def arguments():
    random = np.random.default_rng(0)
    return random.normal(size=(17, 6)), random.normal(size=(17, 3, 4)), np.arange(-8, 9)


@functools.cache
def expected():
    return by_jax(together(CASES), *arguments())


@pytest.mark.parametrize("name", CASES)
def test_generated_code_agrees_with_jax(name):
    actual = mapped(together({name: CASES[name]}), *arguments())
    assert_agrees(actual[name], expected()[name], rtol=1e-11, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [LaneOptions(4), LaneOptions(16), LaneOptions(native=False), *GPU_LAYOUTS], ids=str
)
def test_all_operations_together_agree_with_jax_on_every_back_end(options):
    actual = mapped(together(CASES), *arguments(), options=options)
    for name in CASES:
        assert_agrees(actual[name], expected()[name], rtol=1e-11, atol=1e-12)


WITHOUT_GENERATED_CODE = {
    "solve": lambda x, m, i: jnp.linalg.solve(m[:, :3], x[:3]),
    "fft": lambda x, m, i: jnp.fft.fft(x).real,
    "open_loop": lambda x, m, i: lax.while_loop(lambda a: a < 10, lambda a: 2 * a, abs(x[0])),
    "long_sort": lambda x, m, i: jnp.sort(jnp.outer(x, m).ravel()),
    "apply": lambda x, m, i: x.at[i].apply(jnp.sin),
}


@pytest.mark.parametrize("name", WITHOUT_GENERATED_CODE)
def test_what_has_no_rule_runs_through_xla_with_a_warning_that_names_it(name):
    function = together({name: WITHOUT_GENERATED_CODE[name]})
    line = WITHOUT_GENERATED_CODE[name].__code__.co_firstlineno
    with pytest.warns(UserWarning, match=rf'slower.*\(test_array_operations.py, line {line}: "{name}"'):
        actual = mapped(function, *arguments(), generated=False)
    assert_agrees(actual[name], by_jax(function, *arguments())[name], rtol=1e-10)
