import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver import Problem, begin, bowl, search, space_of
from jax.tree_util import Partial
from scipy import stats

from jaxfit.algorithms.base import Ending
from jaxfit.algorithms.cmaes.bounds import Boundary, bend, unbend
from jaxfit.algorithms.cmaes.search import CMAES
from jaxfit.algorithms.cmaes.stop_rules import is_creeping, is_degenerate
from jaxfit.algorithms.cmaes.update import CMARates, CMARun, adapt, default_rates, select
from jaxfit.core.distributions import Normal
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter

pytestmark = pytest.mark.usefixtures("float64")

SMALL = CMAES(restarts=2)
BOX = [(-5, 5)] * 3
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
ELLIPSOID = np.logspace(0, 3, 6)[:, None] * ROTATION


def _landscape(matrix, ripple, noise, x):
    d = matrix @ (x - 1)
    hashed = jnp.sin(1e15 * jnp.sum(x)) * noise
    return jnp.concatenate([d, ripple * jnp.sin(jnp.pi * d), hashed[None] + noise])


def explore(matrix=None, ripple=0.0, noise=0.0, **options):
    """Search six parameters with the default settings. A ripple of sqrt(20) is Rastrigin's function."""
    problem = Problem(Partial(_landscape, np.eye(6) if matrix is None else matrix, ripple, noise))
    return search(CMAES(), space_of(*[(-5, 5)] * 6), problem, **options)


def test_the_covariance_learns_the_inverse_curvature():
    result = explore(ELLIPSOID, steps=220)
    run = result.state.run
    whitened = ELLIPSOID @ (np.asarray(run.scale)[:, None] * np.asarray(run.factor))
    assert result.state.restarts == 0
    assert np.linalg.cond(whitened) < 5  # it was 1000


@pytest.mark.slow
def test_negative_weights_speed_up_a_discus():
    discus = np.array([1e3, 1, 1, 1, 1, 1])[:, None] * ROTATION
    needed = [np.argmax(explore(discus, seed=seed, steps=500).values < 1e-8) for seed in range(7)]
    assert min(needed) > 0
    assert np.median(needed) < 2300


@pytest.mark.parametrize(("stride", "is_steady"), [(0.3, True), (9.0, False)])
def test_one_generation_follows_hansens_equations(stride, is_steady):
    rng, rates, n = np.random.default_rng(0), CMARates(*np.array(default_rates(8, 3))), 3
    factor, z = np.tril(rng.random((n, n))) + np.eye(n), rng.normal(size=(8, n))
    paths = {"sigma_path": np.full(n, stride), "covariance_path": rng.normal(size=n)}
    run = CMARun.around(np.ones(n), 0.5, np.ones(n))._replace(
        covariance=factor @ factor.T, factor=factor, **paths
    )
    selection = jax.jit(select)(z[None], np.arange(8.0)[None], np.int32(1), rates)
    adapted = jax.jit(adapt)(run, selection, rates)

    weights = np.log(4.5 / np.arange(1, 9)) * np.repeat([rates.positive, rates.negative], 4)
    y, (*_, mu_eff, c_s, d_s, c_c, c_1, c_mu) = z @ factor.T, rates
    step = weights[:4] @ y[:4]
    p_s = (1 - c_s) * run.sigma_path + np.sqrt(c_s * (2 - c_s) * mu_eff) * np.linalg.solve(factor, step)
    p_c = (1 - c_c) * run.covariance_path + is_steady * np.sqrt(c_c * (2 - c_c) * mu_eff) * step
    kept = 1 + c_1 * (not is_steady) * c_c * (2 - c_c) - c_1 - c_mu * weights.sum()
    weights[4:] *= n / (z[4:] ** 2).sum(axis=1)
    covariance = kept * run.covariance + c_1 * np.outer(p_c, p_c) + c_mu * weights * y.T @ y
    np.testing.assert_allclose(adapted.covariance, covariance)
    np.testing.assert_allclose(adapted.mean, 1 + 0.5 * step)
    growth = np.exp(c_s / d_s * (np.linalg.norm(p_s) / stats.chi(n).mean() - 1))
    assert adapted.sigma == pytest.approx(0.5 * growth, rel=2e-3)


def test_restarts_escape_local_minima():
    assert explore(ripple=20**0.5, steps=100).outcome.value > 0.9
    assert explore(ripple=20**0.5, steps=8000).outcome.value < 1e-10


def test_noise_ends_a_run():
    assert explore(noise=1.0, steps=1000).state.restarts > 0


def test_each_restart_doubles_the_population_and_begins_elsewhere():
    space, problem = space_of(*[Parameter(-5, 5, start=1, typical=0.01)] * 3), bowl([1, 1, 1])
    result, generations = search(SMALL, space, problem, steps=5), {}
    while result.outcome.ending == Ending.RUNNING:
        before, result = result, search(SMALL, space, problem, state=result.state, steps=5)
        restarts = int(result.state.restarts)
        if restarts > before.state.restarts:
            assert abs(np.asarray(result.state.run.mean) - 1).max() > 0.5
        else:
            generations.setdefault(restarts, []).append(result.outcome.iterations - before.outcome.iterations)
    assert {run: round(5 / np.mean(counts)) for run, counts in generations.items()} == {0: 1, 1: 2, 2: 4}
    assert result.outcome.ending == Ending.CONVERGED


def test_many_restarts_need_no_more_memory():
    state = jax.eval_shape(CMAES(population=10, restarts=1000).init, jax.random.key(0), space_of(*BOX))
    assert state.values.shape == (512, 10)


def test_ranking_across_batches_agrees_with_a_sort():
    rng = np.random.default_rng(0)
    normals, values = rng.normal(size=(32, 5, 3)), rng.integers(0, 30, (32, 5)).astype(float)
    for batches in 1, 2, 16:
        count = 5 * batches
        rates = CMARates(*np.array(default_rates(count, 3)))
        selection = jax.jit(select)(normals, values, np.int32(batches), rates)
        order = np.argsort(values[:batches].ravel(), kind="stable")
        weights = np.log((count + 1) / 2 / np.arange(1, count // 2 + 1))
        expected = weights / weights.sum() @ normals.reshape(-1, 3)[order[: count // 2]]
        np.testing.assert_allclose(selection.step, expected)
        assert [selection.best, selection.median] == values.ravel()[order[[0, count // 2]]].tolist()


def test_failed_points_do_not_attract_the_mean():
    normals, values = np.random.default_rng(0).normal(size=(32, 5, 3)), np.full((32, 5), np.inf)
    values[0, 3] = 1.0
    rates = CMARates(*np.array(default_rates(5, 3)))
    step = jax.jit(select)(normals, values, np.int32(1), rates).step
    np.testing.assert_allclose(step, rates.positive * np.log(3) * normals[0, 3])


def test_the_first_spread_is_sigma_times_the_typical_size():
    method = CMAES(population=2000, sigma=0.1, restarts=0)
    space = space_of(*(Parameter(-1e3, 1e3, start=7, typical=size) for size in (0.01, 1, 100)))
    x = np.asarray(jax.jit(method.ask)(begin(method, space), space)[1].values.x)
    np.testing.assert_allclose(np.sqrt(((x - 7) ** 2).mean(axis=0)), [0.001, 0.1, 10], rtol=0.06)


def test_a_failed_generation_retreats_to_the_best_point():
    space = space_of(*[Parameter(-5, 5, start=1)] * 3)
    problem = bowl([1.005] * 3, works=(0.99, 1.01))
    state = search(SMALL, space, problem, steps=5).state  # only the start has a value
    np.testing.assert_allclose(state.run.deviation, 3 / 2**4, rtol=0.5)
    astray = state._replace(run=state.run._replace(mean=np.full(3, -3.0)))
    result = search(SMALL, space, problem, state=astray, steps=100)
    assert abs(result.record.x[1] - 1).max() < 1
    np.testing.assert_allclose(result.outcome.end, 1.005, atol=1e-6)


def test_it_looks_elsewhere_while_everything_fails():
    space = space_of(*[Parameter(-5, 5, start=-4, typical=0.1)] * 3)
    result = search(SMALL, space, bowl([1, 1, 1], works=([0, -5, -5], 5)))
    np.testing.assert_allclose(result.outcome.end, 1, atol=1e-6)


def test_a_plateau_ends_each_run_soon():
    outcome = search(SMALL, space_of(*BOX), bowl([0, 0, 0], np.inf)).outcome
    assert outcome.ending == Ending.CONVERGED
    assert 30 <= outcome.iterations < 70


def test_the_bend_is_smooth_and_can_be_undone():
    space = space_of((-5, 5), Parameter(0, distribution=Normal(0, 2)), Normal(0, 1))
    x = np.asarray(jax.jit(bend)(np.linspace(-30, 30, 60001)[:, None], space))
    np.testing.assert_allclose([x[:, 0].min(), x[:, 0].max(), x[:, 1].min()], [-5, 5, 0], atol=1e-5)
    assert abs(np.diff(x, 2, axis=0)).max() < 1e-5  # a kink would give 2e-3
    np.testing.assert_allclose(jax.jit(lambda x: bend(unbend(x, space), space))(x), x, atol=1e-12)


def test_a_distribution_is_folded_back_unchanged_and_kept_narrower_than_the_bounds():
    space, confine = space_of(*BOX), jax.jit(Boundary(bends=True).confine)
    run = begin(SMALL, space).run._replace(mean=np.array([7.0, -18.0, 1.0]))
    folded, z = confine(run, space), np.random.default_rng(0).normal(size=(20, 3))
    assert (abs(folded.mean) < 5).all()
    np.testing.assert_allclose(*(jax.jit(bend)(r.mean + r.scale * z, space) for r in (run, folded)))
    wide = run._replace(covariance=np.diag([100.0, 1, 1]))
    np.testing.assert_allclose(confine(wide, space).deviation, [10 / 3, 3, 3])


@pytest.mark.parametrize(
    ("pivot", "deviation", "expected"),
    [(1e-3, 1, False), (1e-8, 1, True), (np.nan, 1, True), (1, 1e40, True)],
)
def test_a_degenerate_distribution_is_noticed(pivot, deviation, expected):
    factor = np.array([[1e-20, 0, 0], [0, 1, 0], [0, 1, pivot]])
    run = CMARun.around(np.zeros(3), deviation, np.ones(3))._replace(
        covariance=factor @ factor.T, factor=factor
    )
    assert jax.jit(is_degenerate)(run, space_of(*BOX)) == expected


@pytest.mark.parametrize(
    ("sigma", "variances", "expected"),
    [(3e10, [1e-20] * 3, True), (3e8, [1e-20] * 3, False), (3e10, [1e-20, 1e-20, 1e-16], False)],
)
def test_a_step_size_that_grows_against_the_covariance_is_noticed(sigma, variances, expected):
    run = CMARun.around(np.zeros(3), sigma, np.ones(3))._replace(covariance=np.diag(variances))
    assert is_creeping(run, first_sigma=0.3) == expected


@pytest.mark.parametrize(
    "settings",
    [
        {"population": 3},
        {"population": "big"},
        {"sigma": 0},
        {"restarts": -1},
        {"tolerance": True},
        {"value_tolerance": 0},
        {"active_mean": 1},
        {"corners": "yes"},
        {"boundary": "clip"},
        {"max_samples": 1e12},
    ],
)
def test_bad_settings(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        CMAES(**settings)
