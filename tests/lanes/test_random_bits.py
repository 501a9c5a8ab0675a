"""Generated code draws the very numbers that JAX draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from on_lanes import GPU_LAYOUTS, NATIVE, assert_agrees, by_jax, mapped


def draws(words):
    key = jax.random.wrap_key_data(words)
    first, second = jax.random.split(key)
    return {
        **{kind: jax.random.bits(key, (2, 3), kind) for kind in ("uint8", "uint32", "uint64")},
        "folded": jax.random.key_data(jax.random.fold_in(second, words[0])),
        "uniform": jax.random.uniform(first, (3,)),
        "single": jax.random.uniform(first, (), jnp.float32),
        "normal": jax.random.normal(second, (2,)),
        "exponential": jax.random.exponential(key),
        "bernoulli": jax.random.bernoulli(key, 0.3),
        "integer": jax.random.randint(key, (), -3, 1000),
        "category": jax.random.categorical(key, jnp.arange(3.0)),
    }


@pytest.mark.parametrize("options", [NATIVE, *GPU_LAYOUTS], ids=str)
def test_draws_agree_with_jax(options, float64):
    words = np.random.default_rng(0).integers(2**32, size=(50, 2), dtype=np.uint32)
    words[:2] = [[0, 0], [2**32 - 1] * 2]
    actual = mapped(draws, words, options=options)
    for name, expected in by_jax(draws, words).items():
        assert_agrees(actual[name], expected, rtol=1e-11)
