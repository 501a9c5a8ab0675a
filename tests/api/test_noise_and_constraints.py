"""What the run loop does for any method: fresh estimates, hard constraints, many generations in a call."""

import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxfit
from jaxfit.algorithms.base import INFEASIBLE, penalty
from jaxfit.core import draws
from jaxfit.objective.function import violation
from jaxfit.runtime.evaluators.base import MissingPart
from jaxfit.runtime.evaluators.compiled_evaluator import CompiledEvaluator

BOX = [(-5, 5)] * 3
CENTRE = np.array([1.0, -2.0, 3.0])


def bowl(x):
    return jnp.sum((x - CENTRE) ** 2)


def loose_bowl(x, key):
    """Every point has its own noise, so that a search with fixed random numbers finds a lucky one."""
    bits = jax.lax.bitcast_convert_type(x.sum(), jnp.uint64).astype(jnp.uint32)
    return bowl(x) + jax.random.normal(jax.random.fold_in(key, bits))


@pytest.mark.slow
def test_a_noisy_run_reports_a_fresh_estimate_and_not_its_luckiest_draw():
    results = [jaxfit.minimize(loose_bowl, BOX, "de", seed=seed, max_evals=3000) for seed in range(20)]
    scores = np.array([(result.fun - float(bowl(result.x))) / result.standard_error for result in results])
    # The luckiest of 3000 draws lies some 15 standard errors too low.
    assert abs(scores.mean()) < 0.7 and 0.6 < scores.std() < 1.5
    assert all(result.standard_error == pytest.approx(32**-0.5, rel=0.5) for result in results)
    assert all(result.nfev <= 3030 for result in results)
    assert "standard error" in str(results[0])


def test_a_lucky_draw_does_not_meet_the_target():
    missed = jaxfit.minimize(loose_bowl, BOX, "de", target=-1, max_evals=3000)
    assert missed.stop_reason != "target" and missed.fun > -1 and missed.nfev > 2900
    result = jaxfit.minimize(loose_bowl, BOX, "de", target=3, max_evals=3000)
    assert result.stop_reason == "target" and bowl(result.x) < 3 and result.nfev < 2000


def test_without_noise_there_is_no_standard_error():
    assert jaxfit.minimize(lambda x, key=None: bowl(x), BOX, "de", max_evals=100).standard_error is None


@pytest.mark.slow
def test_a_stochastic_model_reports_what_other_random_numbers_give():
    model = jaxfit.Reactions({"birth": (lambda y, p: p["rate"], {"n": 1})}, initial={"n": 0})
    problem = jaxfit.Problem(model, {"time": [1.0], "n": [20.0]}, {"rate": (1, 50)}, replicates=10)
    result = jaxfit.fit(problem, "de", max_evals=600)
    # Its own random numbers let the search get to 0. A mean of 10 counts has the variance rate / 10.
    rate = result.best_parameters["rate"]
    assert problem.evaluate(result).value < 0.02
    assert result.best_value == pytest.approx((rate - 20) ** 2 + rate / 10, abs=4 * result.standard_error)
    assert result.best_value > 1


def test_the_best_point_keeps_the_constraints():
    result = jaxfit.minimize(bowl, BOX, "de", subject_to=lambda x: [5 - x.sum(), x[0] - 1.5])
    np.testing.assert_allclose(result.x, [1.5, -0.75, 4.25], atol=1e-5)
    assert result.x.sum() >= 5 - 1e-12 and result.x[0] <= 1.5
    assert list(result.failures) == ["a constraint of subject_to is broken"]


@pytest.mark.parametrize("constraint", [lambda x: 16 - x.sum(), lambda x: jnp.nan * x])
def test_constraints_that_nothing_keeps_give_no_value(constraint):
    result = jaxfit.minimize(bowl, BOX, "de", subject_to=constraint, max_evals=3000)
    assert result.stop_reason == "failed" and np.isnan(result.fun)
    assert result.failed_evaluations == result.nfev


@pytest.mark.slow
def test_a_constraint_on_the_models_output():
    model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"y": 1.0})
    data = {"time": [1.0, 2.0], "y": np.exp([-1.0, -2.0])}
    problem = jaxfit.Problem(model, data, {"k": (0.01, 5)}, subject_to=lambda run, p: 0.25 - run["y"])
    assert jaxfit.fit(problem).best_parameters["k"] == pytest.approx(np.log(2), rel=1e-5)
    evaluation = jaxfit.Joint({"one": problem, "two": problem.replace(subject_to=None)}).evaluate(
        {"k": [0.5, 1]}
    )
    assert evaluation.failure == [None, "a constraint of subject_to is broken"]
    assert np.isnan(evaluation.value[1]) and evaluation.chi2[1] < 1e-12
    with pytest.raises(jaxfit.InputError, match="'lm' cannot keep the constraints"):
        jaxfit.fit(problem, "lm")


@given(st.floats(1e-150, 1e150), st.floats(1.001, 10))
def test_penalties_keep_their_order_behind_every_value(size, factor):
    with jax.enable_x64(True):
        less, more = (penalty(violation(jnp.array([-1.0, one]))) for one in (size, factor * size))
        assert INFEASIBLE < less < more < np.inf
        assert penalty(violation(jnp.array([1e-300]))) > INFEASIBLE


def test_many_generations_in_a_call_give_the_same_search():
    # The larger budget makes it one program from the start.
    apart, joint = (jaxfit.minimize(bowl, BOX, "de", target=1e-9, max_evals=most) for most in (2e4, 1e6))
    assert (apart.nfev, apart.stop_reason) == (joint.nfev, "target")
    np.testing.assert_allclose(apart.x, joint.x, rtol=1e-12)


def test_a_function_whose_surroundings_have_changed_is_compiled_anew():
    centres = [np.tile(CENTRE, (400, 1))]

    def cost(x):
        return jnp.mean((x - centres[0]) ** 2)

    first = jaxfit.minimize(cost, BOX, "de")
    centres[0] = centres[0] + np.eye(400, 3, -200) * 400
    np.testing.assert_allclose(jaxfit.minimize(cost, BOX, "de").x - first.x, 1, atol=1e-4)


@pytest.mark.usefixtures("float64")
def test_the_methods_random_numbers_are_uniform_and_independent():
    keys = [jax.random.key_data(jax.random.key(seed)) for seed in (0, 1)]
    rows = np.array([draws.uniform(key, turn, 20_000) for key in keys for turn in (0, 1, 2)])
    assert all(stats.kstest(row, "uniform").pvalue > 1e-3 for row in rows)
    assert len(np.unique(rows)) == rows.size
    assert abs(np.corrcoef([*rows, np.roll(rows[0], 1)]) - np.eye(7)).max() < 0.03
    assert stats.kstest(np.ravel(draws.normal(keys[0], 3, 100, 200)), "norm").pvalue > 1e-3


def test_a_stiff_solver_that_only_the_fresh_estimate_needs_counts_as_compiling(monkeypatch):
    answer, compiled_parts = CompiledEvaluator.answer, []

    def missing_in_the_estimate(evaluator, request, allowance):
        real_answer = answer(evaluator, request, allowance)
        if request.sampling and request.sampling.draw >= 2**61 and not compiled_parts:
            return real_answer._replace(missing=MissingPart.STIFF_SOLVER)
        return real_answer

    # The clock jumps by 1000 seconds while a part is compiled.
    clock = mock.Mock(perf_counter=lambda: time.perf_counter() + 1000 * len(compiled_parts))
    monkeypatch.setattr("jaxfit.runtime.driver.driver.time", clock)
    monkeypatch.setattr(CompiledEvaluator, "answer", missing_in_the_estimate)
    monkeypatch.setattr(CompiledEvaluator, "compile_missing", lambda _, part, __: compiled_parts.append(part))
    result = jaxfit.minimize(loose_bowl, BOX, "de", max_evals=300)
    assert compiled_parts == [MissingPart.STIFF_SOLVER]
    assert 1000 < result.compile_seconds < result.seconds
