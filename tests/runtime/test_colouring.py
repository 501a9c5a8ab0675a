"""Finite differences that shift several parameters at once give the derivatives of those that shift one."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfit
from jaxfit import Observable, Parameter
from jaxfit.algorithms.base import Batch
from jaxfit.core.space import search_space
from jaxfit.objective.evaluation.inner_problem import InnerProblem
from jaxfit.runtime.evaluators.batch_functions import BatchFunctions, EvaluationInputs
from jaxfit.runtime.evaluators.colouring import find_colouring

pytestmark = pytest.mark.usefixtures("float64")

WELLS = list("abcdefgh")
TIMES = np.array([0.5, 1, 2, 3])
DECAY = jaxfit.ODE(lambda t, y, p: p["inflow"] - p["k"] * y, {"y": "y0"})


def wells(extra=None, sets=None, names=WELLS, variable="y", **options):
    """Synthetic data. Each well has its own rate and first value, and all share the inflow."""
    rates, firsts = np.linspace(0.5, 2, len(names))[:, None], np.linspace(1, 3, len(names))[:, None]
    values = (0.3 / rates + (firsts - 0.3 / rates) * np.exp(-rates * TIMES)).ravel()
    data = {"time": np.tile(TIMES, len(names)), "condition": np.repeat(names, len(TIMES)), variable: values}
    own = {name: {"k": f"k_{name}", "y0": f"y0_{name}"} | (sets or {}).get(name, {}) for name in names}
    parameters = {f"{key}_{name}": (0.1, 5) for name in names for key in ("k", "y0")} | {"inflow": (0.1, 5)}
    return jaxfit.Problem(DECAY, data, parameters | (extra or {}), conditions=own, **options)


def seen(formula, noise, extra, **options):
    return wells(extra, variable="seen", observables={"seen": Observable(formula, noise=noise)}, **options)


def inputs_of(problem):
    inner = InnerProblem(problem.definition.evaluator, problem.parameters, solves=True)
    space, layout = search_space(inner.searched)
    colouring = find_colouring(inner.objective, layout)
    return inner.objective, EvaluationInputs(space, layout, inner.data, colouring=colouring)


def differences(objective, inputs, x):
    function = functools.partial(BatchFunctions(objective, False).derivatives, exact=False)
    derivatives, counts = jax.device_get(jax.jit(function)(inputs, Batch.tight(x[None])))
    return derivatives.gradient[0], derivatives.curvature[0], counts.sum()


def test_four_members_give_the_analytic_derivatives_by_seventeen_parameters():
    problem = wells()
    x = np.random.default_rng(0).uniform(0.5, 2, 17)
    gradient, curvature, evaluations = differences(*inputs_of(problem), x)

    def solution(x):
        rates, firsts = x[:16:2, None], x[1:16:2, None]
        return (x[16] / rates + (firsts - x[16] / rates) * np.exp(-rates * TIMES)).ravel()

    truth = np.append(np.c_[np.linspace(0.5, 2, 8), np.linspace(1, 3, 8)], 0.3)
    jacobian = np.array([solution(x + 1e-20j * axis).imag / 1e-20 for axis in np.eye(17)])
    assert evaluations == 4
    np.testing.assert_allclose(gradient, 2 * jacobian @ (solution(x) - solution(truth)), atol=1e-5)
    np.testing.assert_allclose(curvature, 2 * jacobian @ jacobian.T, atol=1e-4)


GELS = {name: {"gain": f"gain_{number // 2}"} for number, name in enumerate(WELLS)}
GAINS = {f"gain_{number}": (0.1, 9) for number in range(4)}
SD = {"sd": (0.01, 9)}
SPARSE = {
    "a solved noise level": (lambda: seen("y", "sd", SD), 3),
    "a noise level at its bound": (lambda: seen("y", "sd", {"sd": (0.001, 0.01)}), 3),
    "a searched noise level": (lambda: seen("y", "0.1 + sd * y", SD), 4),
    "a noise level in chi2": (lambda: seen("y", "0.1 + sd * y", SD, objective="chi2"), 4),
    "a solved gain for each pair of wells": (lambda: seen("gain * y", "sd", GAINS | SD, sets=GELS), 5),
    "priors": (
        lambda: seen("y", "0.1", {"k_a": Parameter(0.1, 5, prior=jaxfit.Prior("normal", 1, 0.1))}),
        3,
    ),
    "a steady state that another well sets": (
        lambda: wells(preequilibrate={"a": {"k": "k_b", "y0": "y0_a"}}),
        4,
    ),
    "a fixed parameter": (lambda: wells({"inflow": 0.3}), 2),
    "an integer": (lambda: wells({"inflow": Parameter(1, 5, integer=True)}), 2),
    "two problems": (lambda: jaxfit.Joint({"x": wells(names=WELLS[4:]), "z": wells(names=WELLS[:5])}), 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SPARSE)
def test_colours_change_no_derivative(case):
    make_problem, colours = SPARSE[case]
    objective, inputs = inputs_of(make_problem())
    x = np.random.default_rng(1).uniform(1, 2, inputs.space.dimension)
    *coloured, evaluations = differences(objective, inputs, x)
    *plain, _ = differences(objective, inputs._replace(colouring=None), x)
    assert evaluations == colours + 1
    for actual, expected in zip(coloured, plain, strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize(
    "make_problem",
    [
        lambda: seen("gain * y", "0.1", {"gain": (0.1, 9)}),
        lambda: seen("y", "sd * y", SD),
        lambda: wells(penalty=lambda p: p["k_a"] * p["k_b"]),
        lambda: wells(names=["a", "b"]),
    ],
    ids=["one solved gain", "a solved factor of the noise", "a penalty", "too few wells"],
)
def test_there_is_no_colouring_where_all_parameters_may_act_together(make_problem):
    problem = make_problem()
    objective = problem.definition.evaluator.objective.solving(list(problem.parameters))
    searched = {
        name: Parameter(1, 1) if name in objective.solved else parameter
        for name, parameter in problem.parameters.items()
    }
    assert find_colouring(objective, search_space(searched)[1]) is None


class Pattern:
    def __init__(self, reads):
        self.feature_reads, self.fewest_colours = lambda: reads, lambda positions: 0


@given(st.lists(st.frozensets(st.integers(0, 19), max_size=3), min_size=1, max_size=30))
def test_each_feature_is_in_one_block_that_names_its_parameters_by_colour(reads):
    _, layout = search_space({f"p{number}": Parameter(0, 1) for number in range(20)})
    colouring = find_colouring(Pattern(reads), layout)
    assert (colouring is None) == (not any(reads))
    for feature, read in enumerate(reads):
        if read:
            [block], _ = np.nonzero(colouring.features == feature)
            by_colour = dict(enumerate(colouring.parameters[block].tolist()))
            assert set(by_colour.values()) - {20} == read
            assert all(colouring.shifts[colour, name] for colour, name in by_colour.items() if name < 20)


@pytest.mark.slow
def test_auto_recovers_the_parameters_of_many_wells():
    result = jaxfit.fit(wells(names=[f"w{number}" for number in range(20)]), target=1e-10, max_evals=2000)
    rates = [result.best_parameters[f"k_w{number}"] for number in range(20)]
    assert rates == pytest.approx(np.linspace(0.5, 2, 20), abs=1e-3)
