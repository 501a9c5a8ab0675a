"""A function of one job as a kernel, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxfit.lanes.mapping import Mapped

pytestmark = pytest.mark.usefixtures("float64")
PICKS = np.random.default_rng(0).integers(70, size=150)  # with repeats, and more than whole chunks


def misfit(shared, per_job, library=jnp):
    logarithms = library.log(per_job["seen"][PICKS] * per_job["gain"]) - library.log(shared)
    return library.log1p(library.exp(logarithms)), (logarithms**2).sum(), library.exp(per_job["seen"][:2])


MISFIT = jax.jit(Mapped(misfit))


@given(st.integers(0, 2**32))
def test_each_active_job_has_the_values_of_the_function(seed):
    random = np.random.default_rng(seed)
    shared, active = random.lognormal(size=150), random.random(21) < 0.7
    per_job = {"seen": random.lognormal(size=(21, 70)), "gain": random.lognormal(size=21)}
    actual = jax.device_get(MISFIT(shared, per_job, active))
    for job in np.flatnonzero(active):
        expected = misfit(shared, {name: array[job] for name, array in per_job.items()}, np)
        for ours, theirs in zip(actual, expected, strict=True):
            np.testing.assert_allclose(ours[job], theirs, rtol=1e-13)


def test_a_function_without_a_kernel_gives_none():
    spectrum = Mapped(lambda _, per_job: jnp.linalg.eigvalsh(per_job))
    assert spectrum(None, np.ones((3, 2, 2)), np.ones(3, bool)) is None
