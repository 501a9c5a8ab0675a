"""The device and the width of each analysis. The cards are stand-ins, and their kernels are emulated."""

import signal
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from known_problems import fit, least_squares, linear, linear_fit, quietly
from scipy import stats

import jaxfit
from benchmarks.gpu.emulator import emulating
from benchmarks.gpu.stand_in import H100, RTX_4090, SMALL, standing_in_for
from jaxfit.analysis import fitted as fitted_module
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.landscape import Landscape
from jaxfit.analysis.sampling.chains import ChainState, MarkovChains
from jaxfit.analysis.sampling.diagnostics import effective_size
from jaxfit.analysis.sampling.options import default_chains
from jaxfit.analysis.searches import LaneInputs, lane_count
from jaxfit.core.device_rule import Work
from jaxfit.core.devices import Placement, placement, platform
from jaxfit.objective.protocol import ObjectiveTraits

pytestmark = pytest.mark.xdist_group("analyses on gpus")
SLOW = pytest.mark.slow
CPU, TRAITS = Placement("cpu", (0,)), ObjectiveTraits(True, True)
COSTLY = 10**10  # operations of a job: a second of one core


def gpus(card, count=1):
    return Placement("gpu", tuple(range(count)), card)


def test_a_card_takes_all_searches_at_once_as_far_as_its_threads_and_memory_go():
    assert lane_count(CPU, TRAITS, 500, 10) == 32
    assert lane_count(gpus(H100), TRAITS, 500, 10) == lane_count(gpus(RTX_4090), TRAITS, 500, 10) == 500
    # The small card has 512 threads, and a member takes two warps.
    wide = TRAITS._replace(member_jobs=2, job_threads=32)
    assert [lane_count(gpus(SMALL, count), wide, 500, 10) for count in (1, 4)] == [8, 32]
    # A curvature of 512 parameters has 2 MB. 32 of them for each search fill a quarter of 32 GB or 16 GB.
    assert [lane_count(gpus(card, 4), TRAITS, 500, 512) for card in (H100, RTX_4090)] == [128, 64]


@pytest.mark.parametrize(
    ("where", "changes", "chains"),
    [
        (CPU, {}, 16),
        (CPU, {"method": "pt", "temperatures": 10}, 8),
        (gpus(SMALL), {}, 512),
        (gpus(SMALL, 3), {}, 1536),
        (gpus(SMALL), {"method": "pt", "temperatures": 4}, 128),
        (gpus(SMALL), {"traits": TRAITS._replace(member_jobs=4)}, 128),
        (gpus(SMALL), {"traits": TRAITS._replace(member_bytes=2**17)}, 64),
        (gpus(SMALL), {"traits": TRAITS._replace(member_jobs=4, job_threads=32)}, 16),  # as on the CPU
        (gpus(RTX_4090), {"draws": 1024}, 2048),  # 8 threads for each of its 256 float64 units
        # From here on, the draws would exceed 256 MB: 4 numbers of 8 bytes in each.
        (gpus(H100), {"draws": 1024}, 8192),
        (gpus(H100), {"draws": 1024, "ranks": 4}, 2048),
        (gpus(H100), {"draws": 2**16}, 128),
        (gpus(H100), {}, 2096),  # they may need 4000 draws to converge
        (gpus(H100), {"draws": 10}, 8384),  # a later call may ask for more, so 1000 are allowed for
    ],
)
def test_the_default_number_of_chains(where, changes, chains):
    usual = {"traits": TRAITS, "method": "am", "temperatures": 1, "dimension": 3, "draws": None, "ranks": 1}
    assert default_chains(where, **usual | changes) == chains


class BegunError(Exception):
    """Ends an analysis as it begins, with its device."""


def costing(operations, problem, **traits):
    objective = problem.definition.evaluator.objective
    objective.traits = objective.traits._replace(job_operations=operations, **traits)
    return problem


def unfitted(problem):
    result = SimpleNamespace(best_parameters=dict.fromkeys(problem.parameters, 1.0))
    return Fitted(result, problem.parameters, problem.definition)


@pytest.fixture
def device_of(monkeypatch):
    def begin(landscape, fitted):
        raise BegunError(platform())

    def device_of(analyse, problem, **options):
        with pytest.raises(BegunError) as begun:
            analyse(unfitted(problem), **options)
        return begun.value.args[0]

    monkeypatch.setattr(Landscape, "__init__", begin)
    return device_of


def test_only_long_and_wide_work_goes_to_a_gpu(device_of):
    problem = costing(COSTLY, linear(cores=1))
    assert device_of(jaxfit.bootstrap, problem) == "cpu"  # there is no GPU
    with standing_in_for(H100):
        assert device_of(jaxfit.bootstrap, problem) == "gpu"
        assert device_of(jaxfit.bootstrap, problem, replicates=10) == "cpu"
        assert device_of(jaxfit.bootstrap, problem, max_time=5) == "cpu"
        assert device_of(jaxfit.sample, problem, chains=1000) == "gpu"
        assert device_of(jaxfit.sample, problem, chains=1000, max_time=5) == "cpu"
        # The CPU ends its 16 chains sooner than a card ends any number.
        assert device_of(jaxfit.sample, problem) == "cpu"
        assert device_of(jaxfit.profile, problem) == "cpu"

        costing(COSTLY, problem, member_jobs=40)
        assert device_of(jaxfit.sample, problem) == device_of(jaxfit.profile, problem) == "gpu"
        assert device_of(jaxfit.profile, problem, parameters=["a"]) == "cpu"
        assert device_of(jaxfit.fisher, problem) == device_of(jaxfit.sensitivities, problem) == "cpu"

        assert device_of(jaxfit.bootstrap, costing(1000, problem)) == "cpu"
        assert device_of(jaxfit.bootstrap, costing(COSTLY, linear(cores=64))) == "cpu"


@pytest.mark.parametrize(("device", "operations"), [("gpu", 0), ("cpu", COSTLY)])
def test_a_device_that_is_named_is_used(device_of, device, operations):
    with standing_in_for(H100):
        problem = costing(operations, linear(cores=1, device=device), member_jobs=40)
        for analyse in (jaxfit.bootstrap, jaxfit.profile, jaxfit.sample, jaxfit.fisher):
            assert device_of(analyse, problem) == device


@pytest.mark.parametrize("other", ["cpu", "gpu"])
def test_ranks_use_gpus_only_if_all_would(other, monkeypatch):
    # The ranks gather their choices, and then the failures of their kernels, which are None.
    world = SimpleNamespace(allgather=lambda value: [value, value and other])
    monkeypatch.setattr(fitted_module, "current_world", lambda: world)
    with standing_in_for(H100), unfitted(linear(cores=1)).computing(Work(10**4, 10**6, COSTLY)):
        assert platform() == other


def test_a_compiled_annealing_stays_on_the_cpu_unless_a_gpu_is_named():
    def device_of(**options):
        traced = []

        def energy(state):
            traced.append(placement())
            raise KeyboardInterrupt  # nothing need be compiled

        jaxfit.anneal(energy, 1.0, lambda state, key: state + jax.random.normal(key), **options)
        return traced[0].kind if traced[0].devices else "the one that JAX prefers"

    with standing_in_for(H100):
        assert (device_of(), device_of(device="gpu")) == ("cpu", "gpu")
    with pytest.raises(jaxfit.InputError, match="device"):
        device_of(device="tpu")


@pytest.fixture
def batches(monkeypatch):
    """The device and the number of searches of each iteration."""
    seen, run = [], Landscape.run

    def recorded(landscape, function, *args):
        seen.extend((platform(), int(plan.active.sum())) for plan in args if isinstance(plan, LaneInputs))
        return run(landscape, function, *args)

    monkeypatch.setattr(Landscape, "run", recorded)
    return seen


def make_costly(monkeypatch, result, **traits):
    """So that the rule prefers the card. The problem keeps its compiled programs."""
    objective = result.origin[0].definition.evaluator.objective
    monkeypatch.setattr(objective, "traits", objective.traits._replace(job_operations=COSTLY, **traits))
    monkeypatch.setattr(Fitted, "cores", 1)


@SLOW
def test_a_bootstrap_refits_all_at_once_on_the_card_and_finds_the_sets_of_the_cpu(batches, monkeypatch):
    result = linear_fit()
    on_cpu = jaxfit.bootstrap(result, replicates=120)
    assert max(batches) == ("cpu", 32)
    make_costly(monkeypatch, result)
    with emulating(SMALL) as emulator:
        on_card = jaxfit.bootstrap(result, replicates=120)
        assert max(batches) == ("gpu", 120)
        assert emulator.launched
        # What follows on the CPU takes none of the card's programs.
        emulator.launched.clear()
        jaxfit.fisher(result)
        jaxfit.predict(on_card, times=[1, 2])
        again = jaxfit.bootstrap(result, replicates=120, max_time=20)
        assert not emulator.launched
    np.testing.assert_allclose(on_card.sets, on_cpu.sets, atol=1e-5)
    np.testing.assert_array_equal(again.sets, on_cpu.sets)


@SLOW
def test_profiles_on_the_card_have_the_exact_intervals(batches, monkeypatch):
    result = linear_fit()
    make_costly(monkeypatch, result, job_threads=32)
    with emulating(SMALL) as emulator:
        table = jaxfit.profile(result).to_frame()
    assert emulator.launched
    assert max(batches) == ("gpu", 6)
    estimate, covariance, _ = least_squares()
    errors = np.sqrt(np.diag(covariance))
    for end, share in (("lower", 0.025), ("upper", 0.975)):
        np.testing.assert_allclose((table[end] - estimate) / errors, stats.norm.ppf(share), atol=2e-3)


def by_chain(samples, name):
    return samples.draws[name].unstack().to_numpy()


@SLOW
def test_chains_that_fill_the_card_continue_on_the_cpu_and_on_the_card_again(tmp_path, monkeypatch):
    fit(linear(), out=tmp_path)
    options = {"draws": 30, "warmup": 40}
    advance = MarkovChains.advance

    def interrupted(chains, most):
        if chains.kept:
            signal.raise_signal(signal.SIGINT)
        return advance(chains, 5)

    with emulating(SMALL) as emulator:
        on_card, on_cpu = (jaxfit.load(tmp_path, linear(device=device)) for device in ("gpu", "cpu"))
        with monkeypatch.context() as patch:
            patch.setattr(MarkovChains, "advance", interrupted)
            first = quietly(jaxfit.sample, on_card, **options)
        assert first.stop_reason == "interrupted"
        assert emulator.launched
        emulator.launched.clear()
        second = quietly(jaxfit.sample, on_cpu, **options | {"draws": 20})
        assert not emulator.launched
        last = quietly(jaxfit.sample, on_card, **options)
        assert emulator.launched

    assert [by_chain(samples, "a").shape for samples in (first, second, last)] == [
        (512, draws) for draws in (10, 20, 30)
    ]
    np.testing.assert_array_equal(by_chain(last, "a")[:, :10], by_chain(first, "a"))
    np.testing.assert_array_equal(by_chain(last, "a")[:, :20], by_chain(second, "a"))
    assert first.evaluations < second.evaluations < last.evaluations
    estimate, covariance, _ = least_squares()
    for name, mean, error in zip("abc", estimate, np.sqrt(np.diag(covariance)), strict=True):
        for share in (0.025, 0.5, 0.975):
            below = 1.0 * (by_chain(last, name) < stats.norm.ppf(share, mean, error))
            size = effective_size(below)
            assert size > 1000
            assert below.mean() == pytest.approx(share, abs=4.5 * np.sqrt(share * (1 - share) / size))


@SLOW
def test_stored_chains_that_lack_a_newer_field_keep_their_number_on_another_device(tmp_path, monkeypatch):
    fit(linear(), out=tmp_path)
    options = {"draws": 5, "warmup": 0}
    arrays = ChainState.arrays

    def older(state):
        return {key: array for key, array in arrays(state).items() if "swaps" not in key}

    with monkeypatch.context() as patch:
        patch.setattr(ChainState, "arrays", older)
        quietly(jaxfit.sample, jaxfit.load(tmp_path, linear()), **options)
    with standing_in_for(SMALL):
        samples = quietly(
            jaxfit.sample, jaxfit.load(tmp_path, linear(device="gpu")), **options | {"draws": 9}
        )
    assert by_chain(samples, "a").shape == (16, 9)
