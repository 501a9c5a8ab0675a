"""Islands in one process, through the public calls."""

import jax.numpy as jnp
import numpy as np
import pytest
from transfers import no_transfers

import jaxfit
from jaxfit.algorithms.parallel_methods import PARALLEL
from jaxfit.algorithms.registry import ALGORITHMS
from jaxfit.runtime.evaluators.compiled_evaluator import CompiledEvaluator
from jaxfit.runtime.search.exchange import Exchange

BOX = [(-5, 5)] * 3
CENTRE = np.array([1.0, -2.0, 3.0])
WITHOUT_POPULATION = {"adam", "dhc", "lbfgs", "simplex"}


def bowl(x):
    return jnp.sum((x - CENTRE) ** 2)


def last_moments(result):
    return result.history.groupby("island").last()


@pytest.mark.slow
def test_migrants_carry_the_best_point_to_every_island():
    def needle(x):
        return jnp.where(bowl(x) < 1e-4, bowl(x), 1 + jnp.sum(x**2))

    def islands_in_the_needle(topology):
        settings = {"strategy": "best1", "islands.topology": topology, "islands.interval": 3}
        options = {"x0": CENTRE + 1e-3, "islands": 4, "settings": settings, "max_evals": 12_000}
        return (last_moments(jaxfit.minimize(needle, BOX, "de", **options)).best_value < 1).tolist()

    assert islands_in_the_needle("none") == [True, False, False, False]
    assert islands_in_the_needle("ring") == [True] * 4


def test_a_budget_is_shared_and_a_seed_repeats():
    first, again, other = (
        jaxfit.minimize(bowl, BOX, "de", islands=4, seed=seed, max_evals=5000) for seed in (1, 1, 2)
    )
    assert (first.fun, first.nfev) == (again.fun, again.nfev) != (other.fun, other.nfev)
    assert (first.stop_reason, first.islands) == ("max_evals", 4)
    assert 5000 <= first.nfev == last_moments(first).evaluations.sum() < 5000 + 4 * 30
    assert last_moments(first).best_value.nunique() == 4


def test_the_islands_share_one_evaluation_and_migrate_on_the_device(monkeypatch):
    answer, migrate, migrations = CompiledEvaluator.answer, Exchange.migrate, []

    def guarded(exchange):
        with no_transfers():
            migrations.append(migrate(exchange))

    def counted(evaluator, requests, allowance):
        assert len(requests) == 4 and requests[0].values.x.shape == (31, 3)
        return answer(evaluator, requests, allowance)

    monkeypatch.setattr(Exchange, "migrate", guarded)
    monkeypatch.setattr(CompiledEvaluator, "answer", counted)
    jaxfit.minimize(bowl, BOX, "de", islands=4, max_evals=5000)
    assert len(migrations) == 2  # after 20 and 40 generations


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"islands": 0}, "islands must be"),
        ({"islands": 2, "settings": {"islands.topology": "rign"}}, "Did you mean 'ring'"),
        ({"islands": 2, "settings": {"islands.intervall": 3}}, "Did you mean 'islands.interval'"),
        ({"islands": 2, "settings": {"island.interval": 3}}, "Did you mean 'islands'"),
        ({"islands": 2, "settings": {"2.population": 30}}, "numbered from 0 to 1"),
        ({"islands": 2, "settings": {"1.populaton": 30}}, "Did you mean 'population'"),
        ({"islands": 2, "settings": {"1.algorithm": "sacess"}}, "brings its own islands"),
        ({"settings": {"islands.interval": 3}}, "no effect without several islands"),
        ({"islands": 3, "starts": 2}, "3 islands cannot share 2 starts"),
        ({"islands": 2, "starts": 2, "settings": {"islands.topology": "ring"}}, "cannot exchange members"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(jaxfit.InputError, match=message):
        jaxfit.minimize(bowl, BOX, "de", **options)


@pytest.mark.slow
def test_islands_may_differ_in_method_and_settings():
    settings = {"population": 20, "1.population": 50, "2.algorithm": "cmaes", "3.algorithm": "auto"}
    shares = []
    for seed in range(5):
        result = jaxfit.minimize(
            bowl, BOX, "de", islands=4, settings=settings | {"islands.interval": 1}, max_evals=8000, seed=seed
        )
        last = last_moments(result)
        assert (last.evaluations[:3] % [20, 50, 7] == 0).all() and result.fun < 1e-20
        alone = jaxfit.minimize(
            bowl, BOX, "de", settings={"population": 20}, max_evals=last.evaluations[0], seed=seed
        )
        shares.append(last.best_value[0] / alone.fun)
    # Island 0 gains from `auto`, which comes before it on the ring. How much depends on its own draws.
    assert np.median(shares) < 0.01


@pytest.mark.slow
def test_the_starts_are_divided_among_the_islands():
    result = jaxfit.minimize(bowl, BOX, "de", islands=2, starts=3, refine=True)
    assert result.starts.stop_reason.tolist() == ["converged"] * 3
    assert result.starts.begin_x0.nunique() == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in [*ALGORITHMS, *PARALLEL] if name != "lm"])
def test_every_method_runs_on_islands_and_resumes_as_if_it_had_not_stopped(name, tmp_path):
    def valley(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    # A batch of `dhc` is one evaluation, so short rounds would take long.
    settings = {} if name in ("parallel-lam", "dhc") else {"islands.interval": 3}

    def search(max_evals, **more):
        box = BOX[:2]  # as in test_every_method.py, whose programs then serve here too
        return jaxfit.minimize(valley, box, name, islands=2, settings=settings, max_evals=max_evals, **more)

    unbroken = search(6000)
    search(unbroken.nfev // 3, out=tmp_path)
    resumed = search(6000, out=tmp_path, resume=True)
    assert unbroken.fun == pytest.approx(float(valley(unbroken.x)), rel=1e-4, abs=1e-9) and unbroken.fun < 10
    assert resumed.fun == unbroken.fun and resumed.nfev == pytest.approx(unbroken.nfev, abs=2)
    assert unbroken.history.migrants_taken.any() == (name not in {*WITHOUT_POPULATION, "parallel-lam"})
