"""`jaxfit.fit`, mostly on one problem with three parameters, so that few programs are compiled."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from jaxfit.runtime.driver.budget import Budget
from jaxfit.runtime.driver.driver import RunDriver

TRUTH = {"a": 1.1, "b": 0.4, "c": 0.7}
NEARBY = {"a": 1.0, "b": 0.42, "c": 0.72}


def lotka_volterra(t, y, p):
    prey, predator = y
    return jnp.stack([p["a"] * prey - p["b"] * prey * predator, p["b"] * prey * predator - p["c"] * predator])


@pytest.fixture(scope="module")
def problem(counts):
    model = jaxfit.ODE(lotka_volterra, initial={"prey": 10.0, "predator": 5.0})
    parameters = {"a": (0.1, 10), "b": jaxfit.LogUniform(1e-3, 1), "c": (0.1, 10)}
    return jaxfit.Problem(model, data=counts, parameters=parameters)


@pytest.mark.parametrize("seed", range(3))
def test_without_a_budget_it_finds_the_truth_and_stops(problem, seed):
    result = jaxfit.fit(problem, seed=seed)
    assert (result.stop_reason, result.success) == ("converged", True)
    assert result.best_parameters == pytest.approx(TRUTH, rel=1e-5)
    assert 0 <= result.compile_seconds <= result.seconds


@pytest.mark.slow
def test_with_a_budget_it_goes_on_and_overshoots_by_one_batch_at_most(problem):
    budget = 2 * jaxfit.fit(problem).evaluations
    result = jaxfit.fit(problem, max_evals=budget)
    assert result.stop_reason == "max_evals"
    assert budget <= result.evaluations < budget + 300


@pytest.mark.parametrize(
    "budget", [{"max_evals": 1}, {"max_time": 1e-6}, {"max_evals": 900}, {"target": 1}, {"time_limit": 1e-6}]
)
def test_however_it_stops_the_value_holds_at_the_problems_own_tolerance(problem, budget):
    result = jaxfit.fit(problem, **budget)
    assert [result.stop_reason] == list(budget)
    assert result.best_value == pytest.approx(problem.evaluate(result).value, rel=1e-9)
    assert result.best_value <= budget.get("target", math.inf)


def without_times(result):
    return dataclasses.replace(result, seconds=0, compile_seconds=0)


def test_a_time_limit_that_is_not_reached_changes_nothing(problem):
    assert without_times(jaxfit.fit(problem, time_limit=1e5)) == without_times(jaxfit.fit(problem))
    # A search that saw a near limit would leave out what is not worth compiling.
    assert RunDriver(Budget(time_limit=1)).seconds_left == math.inf


def test_a_run_that_its_time_limit_has_cut_off_is_resumed_to_the_same_end(problem, tmp_path):
    assert not jaxfit.fit(problem, time_limit=1e-6, out=tmp_path).success
    assert jaxfit.fit(problem, out=tmp_path, resume=True).stop_reason == "time_limit"
    resumed = jaxfit.fit(problem, time_limit=1e5, out=tmp_path, resume=True)
    assert (
        without_times(resumed) == without_times(jaxfit.fit(problem)) == without_times(jaxfit.load(tmp_path))
    )


def test_the_earlier_of_two_times_ends_the_run(problem):
    assert jaxfit.fit(problem, max_time=1e5, time_limit=1e-6).stop_reason == "time_limit"
    assert jaxfit.fit(problem, max_time=1e-6, time_limit=1e5).stop_reason == "max_time"


def test_the_summary_names_the_objective_and_counts_the_searches_that_agree(problem):
    result = jaxfit.fit(problem)
    assert 1 <= result.agreeing_searches < result.searches < len(result.starts)
    assert "objective    chi2\n" in str(result)
    assert f"searches     {result.agreeing_searches} of {result.searches} " in str(result)


def test_a_seed_repeats_and_another_differs(problem):
    first, again, other = (jaxfit.fit(problem, seed=seed, max_evals=3000) for seed in (1, 1, 2))
    assert (first.best_parameters, first.evaluations) == (again.best_parameters, again.evaluations)
    assert first.starts.equals(again.starts)
    assert first.starts.begin_a[0] != other.starts.begin_a[0]


def test_a_start_is_matched_by_name_and_is_never_lost(problem):
    with pytest.warns(UserWarning, match="start values of gone match no parameter"):
        first = jaxfit.fit(problem, start={"gone": 1, **dict(reversed(TRUTH.items()))}, max_evals=1)
    second = jaxfit.fit(problem, start=first, max_evals=1, seed=1)
    assert second.best_parameters == pytest.approx(TRUTH, rel=1e-12)


def test_new_bounds_hold_for_one_fit(problem):
    result = jaxfit.fit(problem, bounds={"a": (0.5, 1.05)}, start=TRUTH)
    assert result.best_parameters["a"] == 1.05
    assert result.starts[["begin_a", "end_a"]].stack().between(0.5, 1.05).all()
    assert problem.parameters["a"].upper == 10


@pytest.mark.slow
def test_fixed_parameters_stay_and_one_free_one_is_enough(problem):
    result = jaxfit.fit(problem, "lm", fix={"a": 1.1, "c": 0.7}, start=NEARBY)
    assert result.best_parameters == {"a": 1.1, "b": pytest.approx(0.4), "c": 0.7}
    other = jaxfit.fit(problem, "lm", fix={"a": 1.1, "b": 0.4}, start=NEARBY)
    assert other.best_parameters == {"a": 1.1, "b": 0.4, "c": pytest.approx(0.7)}


@pytest.mark.parametrize(
    "algorithm", ["lm", *(pytest.param(a, marks=pytest.mark.slow) for a in ("auto", "de"))]
)
def test_the_table_has_a_row_for_each_start(problem, algorithm):
    result = jaxfit.fit(problem, algorithm, starts=5, start=NEARBY)
    table = result.starts
    assert list(table)[:4] == ["value", "iterations", "stop_reason", "begin_a"]
    assert (len(table), table.begin_b.nunique()) == (5, 5)
    assert set(table.stop_reason) <= {"converged", "stalled", "dropped", "max_iterations"}
    assert table.loc[0, ["begin_a", "begin_b", "begin_c"]].tolist() == pytest.approx(list(NEARBY.values()))
    ends = problem.evaluate({name: table[f"end_{name}"] for name in TRUTH}).value
    # `auto` refines only its leading searches; the others keep the value of a loose tolerance.
    np.testing.assert_allclose(table.value, ends, rtol=0.01 if algorithm == "auto" else 1e-6, atol=1e-6)
    assert result.best_value <= ends.min() + 1e-9


@pytest.fixture(scope="module")
def explosive():
    """x' = k x² from x0 blows up at t = 1 / (k x0). The truth is k = 0.2, x0 = 2 and offset = 1."""
    times = np.linspace(0, 2, 9)
    model = jaxfit.ODE(
        lambda t, y, p: p["k"] * y**2, {"x": "x0"}, observables={"seen": lambda t, y, p: y[0] + p["offset"]}
    )
    data = {"time": times, "seen": 2 / (1 - 0.4 * times) + 1}
    return jaxfit.Problem(model, data, {"k": (0, 2), "x0": (0.1, 5), "offset": (-3, 3)})


def test_members_that_blow_up_are_counted_and_initial_values_are_estimated(explosive):
    result = jaxfit.fit(explosive)
    assert result.best_parameters == pytest.approx({"k": 0.2, "x0": 2, "offset": 1}, rel=1e-5)
    assert 0 < result.failed_evaluations < result.evaluations
    assert "blow up" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [{}, {"target": 1}, {"max_evals": 100}])
def test_if_every_evaluation_fails_it_says_why(explosive, budget):
    result = jaxfit.fit(explosive, bounds={"k": (1, 2), "x0": (1, 2)}, **budget)
    assert (result.stop_reason, result.success) == ("failed", False)
    assert result.failed_evaluations == result.evaluations > 0
    assert np.isnan([result.best_value, *result.x]).all()
    assert "blow up" in result.message
    with pytest.raises(jaxfit.InputError, match="holds no best parameters"):
        jaxfit.fit(explosive, start=result)


@pytest.mark.slow
def test_a_cost_of_the_simulation_is_minimised(explosive):
    def cost(simulation, p):
        return jnp.log1p((simulation.predicted - simulation.measured) ** 2).sum() - 100

    result = jaxfit.fit(explosive.replace(cost=cost))
    assert result.best_value == pytest.approx(-100, abs=1e-6)


def test_a_free_parameter_that_nothing_reads_is_pointed_out(explosive):
    with pytest.warns(UserWarning, match="'offset'"):
        jaxfit.fit(explosive.replace(model=jaxfit.ODE(explosive.model.rhs, {"seen": "x0"})), max_evals=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "cma"}, "unknown algorithm 'cma'. Did you mean 'cmaes'"),
        ({"algorithm": "de", "settings": {"populaton": 9}}, "Did you mean 'population'"),
        ({"algorithm": "lm", "settings": {"tolerance": "low"}}, "tolerance must be a number"),
        ({"settings": {"population": 9}}, "algorithm 'auto': unknown setting 'population'"),
        ({"algorithm": "de", "settings": {"population": 1e12}}, "population must be at most"),
        ({"settings": 9}, "settings must map"),
        ({"starts": 0}, "starts must be a whole number"),
        ({"starts": 10**9}, "starts must be at most"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"max_evals": 0}, "max_evals must be"),
        ({"max_time": -1}, "max_time must be above 0"),
        ({"time_limit": 0}, "time_limit must be above 0"),
        ({"target": math.nan}, "target must be a number"),
        ({"fix": TRUTH}, "no free parameter"),
        ({"bounds": {"a": (2, 1)}}, "'a': the lower bound 2 is above"),
        ({"start": {"A": 1}}, "start.*Did you mean 'a'"),
        ({"start": "absent.tsv"}, "absent.tsv"),
    ],
)
def test_a_wrong_option_is_refused(problem, options, message):
    with pytest.raises(jaxfit.InputError, match=message):
        jaxfit.fit(problem, **options)


@pytest.mark.slow
def test_the_phosphorelay_is_fitted_from_every_seed():
    problem = jaxfit.models.phosphorelay()
    results = [jaxfit.fit(problem, seed=seed, target=1e-6, max_evals=10**6) for seed in range(10)]
    assert [result.stop_reason for result in results] == ["target"] * 10
