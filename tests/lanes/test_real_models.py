"""Real models run as generated code.

One that falls back to XLA, say because a new version of JAX has a new primitive, still gives the right
values, only many times more slowly. So no test of values would notice.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from jaxfit import models

pytestmark = pytest.mark.usefixtures("float64")
GENERATED_CODE = "custom_call @jaxfit_lanes_"
XLA_ROUNDS = "stablehlo.while"  # any simulation through XLA is such a loop


def lowered_text(problem, transform=jax.jit):
    point = np.ones(len(problem.parameters))
    return jax.jit(transform(problem.value)).lower(point).as_text()


@pytest.mark.parametrize(
    ("make_problem", "transform"),
    [
        (models.phosphorelay, jax.jit),
        pytest.param(models.phosphorelay, jax.grad, marks=pytest.mark.slow),
        pytest.param(models.robertson, jax.jit, marks=pytest.mark.slow),
        pytest.param(models.gap_gene, jax.jit, marks=pytest.mark.slow),
    ],
    ids=["reactions", "adjoint", "stiff", "gap genes"],
)
def test_a_built_in_problem_is_simulated_only_by_generated_code(make_problem, transform):
    text = lowered_text(make_problem(), transform)
    assert GENERATED_CODE in text
    assert XLA_ROUNDS not in text


def test_a_model_that_falls_back_to_xla_is_detected():
    model = jaxfit.ODE(lambda t, y, p: -p["k"] * jnp.fft.fft(y).real, {"y": 2.0})
    problem = jaxfit.Problem(model, {"time": [1], "y": [1.0]}, {"k": (0.1, 5)}, solver="tsit5")
    with pytest.warns(UserWarning, match="runs through XLA"):
        text = lowered_text(problem)
    assert XLA_ROUNDS in text
