import jax.numpy as jnp
import numpy as np
import pytest

from jaxfit.programs.compiler import compiled


@pytest.mark.parametrize("length", [20, 48])
def test_a_members_sum_does_not_depend_on_the_size_of_its_batch(float64, length):
    """Otherwise a synchronous run would depend on how many islands share a rank."""
    residuals = np.random.default_rng(0).normal(size=(260, length))

    def sums(rows):
        return np.asarray(compiled(lambda x: jnp.sum(x**2, axis=1), rows)(rows))

    together = sums(residuals)
    np.testing.assert_allclose(together, (residuals**2).sum(axis=1), rtol=1e-14)
    for count in (1, 3, 40):
        assert sums(residuals[:count]).tolist() == together[:count].tolist()
