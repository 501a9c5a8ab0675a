"""The text that a GPU gets, run on the CPU over garbage, against the CPU's vector code."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from benchmarks.gpu import agreement, problems
from benchmarks.gpu.emulator import Way, emulating
from jaxfit.core.topics import Caveat, Topic
from jaxfit.lanes.backends.cuda.layouts import ThreadLayout
from jaxfit.sources.problems import BUILT_IN

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_generated_code():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Caveat)
        yield
    assert not [
        str(warning.message)
        for warning in caught
        if isinstance(warning.message, Caveat) and warning.message.topic == Topic.SLOW_MODEL
    ]


def assert_agrees(problem, derivative="reverse", layout=None, members=2, stiff=None, way=Way.IN_TURN):
    """Returns the layouts that ran."""
    with emulating(layout=layout, way=way) as emulator:
        errors = agreement.errors(problem, problems.near_nominal(problem, members), derivative, stiff)
    assert emulator.launched and max(error or 0 for error in errors) <= 1e-12
    return {source.layout for source in emulator.launched}


@pytest.mark.parametrize("name", BUILT_IN)
def test_values_and_gradients_of_a_built_in_problem(name):
    problem = jaxfit.models.rnap(sequences=1) if name == "rnap" else problems.load(name)
    layouts = assert_agrees(problem.replace(rtol=1e-4, atol=1e-4), members=1)  # few steps of the same code
    assert ThreadLayout.WARP in layouts or not name.startswith("gap-gene")


@pytest.mark.parametrize("layout", ThreadLayout)
@pytest.mark.parametrize("derivative", ["forward", "reverse"])
def test_a_dae_in_each_layout(layout, derivative):
    assert assert_agrees(problems.load("robertson"), derivative, layout, members=1) == {layout}


def test_gap_genes_on_real_threads():
    problem = problems.load("gap-gene", rtol=1e-2, atol=1e-2, device="cpu")
    assert ThreadLayout.WARP in assert_agrees(problem, derivative=None, way=Way.THREADS)


def test_a_state_that_decays_into_subnormal_numbers_keeps_a_finite_logarithm():
    def entropy(t, y, p):
        level = jnp.exp(-p["k"] * t / 2) * jnp.exp(-p["k"] * t / 2)
        return jnp.where(level > 0, -level * jnp.log(level), 0) + 0 * y

    problem = jaxfit.Problem(jaxfit.ODE(entropy, {"x": 0.0}), {"time": [730], "x": [0]}, {"k": (0.5, 2)})
    with emulating():  # the integral of t exp(-t) is 1
        assert problem.replace(device="gpu").evaluate({"k": 1}).value == pytest.approx(1, rel=1e-5)


def test_float32():
    assert_agrees(problems.load("feedback", search_dtype="float32"), "forward")


@pytest.mark.parametrize("layout", [ThreadLayout.REGISTERS, ThreadLayout.WARP])
def test_a_reaction_network_draws_the_same_random_numbers(layout):
    reactions = {"birth": (lambda y, p: p["k"], {"n": 1}), "death": (lambda y, p: y[0], {"n": -1})}
    model = jaxfit.Reactions(reactions, {"n": 0})
    problem = jaxfit.Problem(model, {"time": [1, 2], "n": [3, 4]}, {"k": (1, 9)}, replicates=8)
    assert_agrees(problem, layout=layout)


# Pre-equilibration, an event, a steady state as the measurement, and several periods.
@pytest.mark.parametrize("case", ["v1.0.0/0007", "v1.0.0/0018", "v2.0.0/0016", "v2.0.0/0030"])
def test_a_sample_of_the_petab_suite(shared, case):
    folder = shared / "petab_test_suite" / case
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "nothing reads")
        assert_agrees(jaxfit.read_problem(folder / f"_{folder.name}.yaml"))


@pytest.mark.parametrize("position", range(0, 375, 47))
def test_a_sample_of_the_sbml_suite(shared, position):
    folder = sorted((shared / "sbml_test_suite").glob("*/settings.txt"))[position].parent
    times = np.linspace(0, 2, 5)
    expected = jaxfit.read_problem(folder / "model.xml").simulate(times=times)
    with emulating() as emulator:
        actual = jaxfit.read_problem(folder / "model.xml", device="gpu").simulate(times=times)
    assert emulator.launched
    np.testing.assert_allclose(actual.to_numpy(float), expected.to_numpy(float), rtol=1e-12)


@pytest.mark.parametrize(("name", "target"), [("gap-gene", 108330), ("Boehm", 138.222 + 0.1)])
def test_auto_fits_on_kernels_with_a_thread_for_each_job(shared, optimised, name, target):
    problem = problems.load(name)
    with emulating(layout=ThreadLayout.MEMORY if name == "gap-gene" else None, optimise=True) as emulator:
        result = jaxfit.fit(problem.replace(device="gpu"), target=target, max_evals=10**6)
    assert result.stop_reason == "target" and result.device != "cpu"
    assert emulator.launched and all(source.jobs_in_block == 32 for source in emulator.launched)
    assert problem.evaluate(result).value <= target
