"""Which device a fit chooses, how wide it is there, and what its generations wait for.

The CPU stands in for the card.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxfit
from benchmarks.gpu.generation import programs_of_a_generation
from benchmarks.gpu.stand_in import H100, RTX_4090, SMALL, standing_in_for
from jaxfit.cli import main
from jaxfit.core import device_rule
from jaxfit.core.devices import computing_on, platform
from jaxfit.core.errors import Failure, InputError
from jaxfit.core.launch import Launch
from jaxfit.fitting import fits, targets
from jaxfit.objective.function import FunctionObjective
from jaxfit.runtime.evaluators.batch_functions import BatchFunctions
from jaxfit.runtime.evaluators.compiled_evaluator import CompiledEvaluator
from jaxfit.runtime.search.local_islands import LocalIslands
from jaxfit.runtime.store.folder import Folder

slow = pytest.mark.slow
BOX = [(-5, 5)] * 2 + [jaxfit.LogUniform(1e-2, 10)]


def valley(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def noisy(x, key):
    return valley(x) + jax.random.normal(key)


def primitives(jaxpr):
    """Without the choices by platform, which are made as a program is lowered."""
    counts = Counter(
        equation.primitive.name for equation in jaxpr.eqns if not equation.params.get("branches_platforms")
    )
    for equation in jaxpr.eqns:
        counts += sum(map(primitives, jaxprs_in_params(equation.params)), Counter())
    return counts


def waits(programs):
    traced = (jax.make_jaxpr(function)(*arguments).jaxpr for function, arguments in programs.values())
    counts = sum(map(primitives, traced), Counter())
    return counts["while"] + counts["scan"] + counts["cond"]


@pytest.mark.parametrize(
    ("cost", "algorithm", "options"),
    [
        (valley, "de", {}),
        (valley, "es", {}),
        (valley, "cmaes", {}),
        pytest.param(valley, "auto", {}, marks=slow),
        pytest.param(noisy, "auto", {}, marks=slow),
        pytest.param(valley, "de", {"starts": 5000}, marks=slow),
    ],
)
def test_a_generation_has_no_loop_and_no_branch(cost, algorithm, options):
    with standing_in_for(H100), computing_on("gpu"):
        assert waits(programs_of_a_generation((cost, BOX), algorithm, **options)) == 0


def test_the_same_programs_branch_on_a_cpu():
    with standing_in_for(H100), computing_on("cpu"):
        assert waits(programs_of_a_generation((valley, BOX), "de")) >= 3


def test_the_gauss_newton_product_needs_no_library(float64):
    objective = mock.Mock(local_model=lambda data, residuals: (2 * residuals, 2 + 0 * residuals))
    random = np.random.default_rng(0)
    residuals, jacobian = random.normal(size=(2, 7)), random.normal(size=(2, 3, 7))
    arguments = mock.Mock(data=None), np.zeros(2), residuals, jacobian, np.ones((2, 3), bool)
    with standing_in_for(H100), computing_on("gpu"):
        derivatives = jax.jit(lambda: BatchFunctions(objective, False)._gauss_newton(*arguments))
        assert "dot_general" not in primitives(derivatives.trace().jaxpr.jaxpr)
        np.testing.assert_allclose(derivatives().gradient, 2 * (jacobian @ residuals[..., None])[..., 0])
        np.testing.assert_allclose(derivatives().curvature, 2 * jacobian @ jacobian.mT)


class Decided(Exception):
    pass


@contextlib.contextmanager
def with_traits(**traits):
    """A plain function takes the place of a model with these traits, on a machine with 8 cores."""

    def objective_for(*arguments):
        objective = FunctionObjective(*arguments)
        objective.traits = objective.traits._replace(**{"job_threads": 1} | traits)
        return objective

    with (
        mock.patch.object(fits, "objective_for", objective_for),
        mock.patch.object(targets, "available_cores", lambda: 8),
    ):
        yield


def decided(card, algorithm="auto", traits=None, **options):
    """The device, the islands and the width of a fit of nine parameters. A job takes a core 100 µs."""

    def stop(target, options, driver, checkpointer):
        raise Decided(platform(), checkpointer.plan.islands, checkpointer.plan.width)

    with (
        standing_in_for(card),
        with_traits(**{"job_operations": 10**6} | (traits or {})),
        mock.patch.object(fits, "FitOnDevice", stop),
        pytest.raises(Decided) as raised,
    ):
        jaxfit.minimize(jnp.sum, [(0, 1)] * 9, algorithm, **options)
    return raised.value.args


@pytest.mark.parametrize(
    ("card", "algorithm", "options", "expected"),
    [
        (H100, "auto", {}, "cpu"),  # it stops by itself within seconds
        (H100, "auto", {"max_time": 10}, "cpu"),
        (H100, "auto", {"max_evals": 10**6}, "cpu"),
        (H100, "auto", {"max_time": 600, "target": 0}, "cpu"),
        (H100, "auto", {"max_time": 600, "traits": {"job_operations": 0}}, "cpu"),
        (H100, "auto", {"max_time": 600, "device": "cpu"}, "cpu"),
        (H100, "auto", {"max_evals": 100, "device": "gpu"}, "gpu"),
        (H100, "de", {"traits": {"job_operations": 10**8}}, "cpu"),  # 90 members leave a card idle
        (H100, "de", {"traits": {"job_operations": 10**8, "job_threads": 32}}, "gpu"),
        (H100, "de", {"traits": {"job_operations": 10**8, "member_jobs": 32}}, "gpu"),
        (H100, "de", {"settings": {"population": 20_000}}, "gpu"),
        (SMALL, "de", {"settings": {"population": 20_000}}, "cpu"),  # 8 cores are as quick
        *(
            pytest.param(*case, marks=slow)
            for case in [
                (H100, "auto", {"max_time": 600}, "gpu"),
                (H100, "auto", {"max_evals": 10**7}, "gpu"),
                (H100, "auto", {"traits": {"job_operations": 10**8}}, "gpu"),
                (H100, "auto", {"max_time": 600, "traits": {"job_operations": 100}}, "cpu"),  # all launches
                (H100, "de", {"starts": 1000}, "gpu"),
                (H100, "lbfgs", {"starts": 10_000}, "gpu"),
            ]
        ),
    ],
)
def test_the_work_chooses_the_device(card, algorithm, options, expected):
    assert decided(card, algorithm, **options)[0] == expected


@pytest.mark.parametrize(
    ("card", "algorithm", "options", "islands", "width"),
    [
        (H100, "auto", {}, 1, 132 * 256),
        (H100, "auto", {"islands": 4}, 4, 132 * 64),
        (H100, "auto", {"max_evals": 100_000}, 1, 400),
        (H100, "auto", {"traits": {"job_threads": 32, "member_jobs": 2}}, 1, 132 * 4),
        (H100, "auto", {"traits": {"member_bytes": 2**20}}, 1, 1024),
        (RTX_4090, "auto", {}, 1, 8192),  # its few float64 units are full sooner
        (RTX_4090, "auto", {"traits": {"always_loose": True}}, 1, 128 * 256),
        (H100, "island-de", {}, 64, 528),
        (SMALL, "island-de", {}, 5, 102),
        (H100, "island-de", {"max_evals": 600_000}, 5, 92),
        (H100, "island-de", {"islands": 2}, 2, 132 * 128),
    ],
)
def test_the_width_follows_the_card_and_the_budget(card, algorithm, options, islands, width):
    assert decided(card, algorithm, device="gpu", **options) == ("gpu", islands, width)


def test_ranks_that_share_a_card_set_all_their_cores_against_it():
    work = device_rule.Work(jobs_at_once=10**5, jobs_in_all=10**9, job_operations=10**6)
    with standing_in_for(RTX_4090):
        assert device_rule.device_for(work, 1) == "gpu"
        with mock.patch.object(device_rule, "launch", lambda: Launch(0, 16, 0, 16)):
            assert device_rule.device_for(work, 1) == "cpu"


def test_a_card_that_is_too_old_for_the_kernels_is_not_chosen():
    work = device_rule.Work(jobs_at_once=10**5, jobs_in_all=10**9, job_operations=10**6)
    with standing_in_for(H100._replace(capability=(6, 0))):
        assert device_rule.device_for(work, 1) == "cpu"


def test_a_gpu_is_chosen_only_if_every_rank_has_one():
    def allgather(world, value):
        """The second rank makes the same call, and finds no GPU."""
        return [value, False if value is True else value]

    with mock.patch.object(fits.World, "allgather", allgather):
        assert decided(H100, "de", settings={"population": 20_000})[0] == "cpu"


def test_without_a_cpu_the_gpu_is_used():
    with mock.patch.object(fits, "cpu_if_any", lambda: "gpu"):
        assert decided(H100, max_evals=100)[0] == "gpu"


@pytest.mark.parametrize(
    ("options", "message"),
    [({"device": "tpu"}, "tpu"), ({"device": "gpu", "workers": 2}, "leave workers out")],
)
def test_a_device_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        jaxfit.minimize(valley, BOX, **options)


def test_the_work_of_a_plain_function(float64):
    def traits(function):
        return FunctionObjective(function, 50).traits

    matrix = np.ones((1000, 50))
    product = traits(lambda x: jax.jit(jnp.dot)(matrix, x).sum())
    assert (product.job_operations, product.job_threads) == (pytest.approx(2 * 1000 * 50, rel=0.05), 1000)
    assert (
        traits(lambda x: jax.lax.while_loop(lambda y: y < 9, lambda y: 2 * y + 1, x[0])).job_operations == 0
    )
    assert traits(lambda x, key: x.sum() + jax.random.normal(key)).job_operations > 50


@slow
@pytest.mark.parametrize(
    ("algorithm", "options"), [("auto", {}), ("de", {"starts": 999}), ("auto", {"islands": 3})]
)
def test_a_batch_that_the_memory_limits_is_one_block(algorithm, options):
    with standing_in_for(H100), computing_on("gpu"), with_traits(member_bytes=2**20, has_derivatives=False):
        evaluation = programs_of_a_generation((valley, [(-5, 5)] * 8), algorithm, **options)["evaluation"]
        assert waits({"evaluation": evaluation}) == 0
    requests = evaluation.arguments[1] if "islands" in options else [evaluation.arguments[1]]
    assert sum(request.values.x.shape[0] for request in requests) > 900


@slow
def test_a_wide_run_goes_on_without_its_gpu_as_it_would_have_with_it(tmp_path, monkeypatch):
    def run(folder, max_evals, **options):
        settings = {"tolerance": 1e-3}
        result = jaxfit.minimize(
            valley,
            BOX,
            "de",
            settings=settings,
            starts=6,
            max_evals=max_evals,
            out=tmp_path / folder,
            **options,
        )
        return result, Folder(tmp_path / folder).read().manifest

    advance, calls = LocalIslands.advance, []

    def interrupted(local_islands, steps, *arguments, **options):
        calls.append(advance(local_islands, min(steps, 5), *arguments, **options))
        if len(calls) % 4 == 0:
            signal.raise_signal(signal.SIGINT)

    with standing_in_for(SMALL):
        unbroken, _ = run("whole", 10**6, device="gpu")
        with monkeypatch.context() as patch:
            patch.setattr(LocalIslands, "advance", interrupted)
            first, _ = run("parts", 10**6, device="gpu")
            second, stored = run("parts", 10**6, resume=True)
    assert (
        0 < first.evaluations < second.evaluations < unbroken.evaluations and stored["device"] == SMALL.name
    )
    last, stored = run("parts", 10**6, resume=True)
    assert (stored["device"], stored["decided"]["device"]) == ("cpu", "gpu")
    assert (second.device, last.device) == (SMALL.name, "cpu")
    assert jaxfit.load(tmp_path / "whole").device == SMALL.name
    assert SMALL.name in str(unbroken) and SMALL.name not in str(last)
    assert last.evaluations == unbroken.evaluations
    np.testing.assert_allclose(last.starts.value, unbroken.starts.value, rtol=1e-6)


def with_costly_optimum():
    """The solver's steps grow with `fast`: some 100 at a usual start, and 3,700 at the optimum."""
    model = jaxfit.ODE(
        lambda t, y, p: jnp.stack([jnp.log10(p["fast"]), p["fast"] * y[2], -p["fast"] * y[1]]),
        initial={"x": "x0", "u": 1.0, "v": 0.0},
    )
    fast = jaxfit.Parameter(1, 1e4, distribution=jaxfit.LogNormal(0, 2.5), scale="log")
    return jaxfit.Problem(model, {"time": [1, 2], "x": [4, 7]}, {"x0": (0, 5), "fast": fast}, solver="tsit5")


@slow
@pytest.mark.parametrize(("algorithm", "islands"), [("de", 1), ("cmaes", 2)])
def test_a_population_gives_up_its_costliest_members_and_still_moves_to_a_costly_optimum(algorithm, islands):
    options = {"target": 1e-9, "max_evals": 10**5, "islands": islands, "settings": {"population": 40}}
    with standing_in_for(SMALL):
        result = jaxfit.fit(with_costly_optimum().replace(device="gpu"), algorithm, **options)
    assert result.best_parameters == pytest.approx({"x0": 1, "fast": 1000}, rel=1e-3)
    assert 0 < result.failures[Failure.GIVEN_UP.cause] < result.evaluations / 8


@slow
@pytest.mark.parametrize(("algorithm", "options"), [("auto", {"target": 1e-9}), ("lm", {"starts": 60})])
def test_costly_members_do_not_hold_up_a_wide_batch_and_a_costly_optimum_is_found(
    algorithm, options, monkeypatch
):
    problem, answer, steps = with_costly_optimum(), CompiledEvaluator.answer, []

    def recorded(evaluator, request, allowance):
        batch_answer = answer(evaluator, request, allowance)
        if (loose := np.array(request.values.active & request.values.loose)).any():
            steps.append(np.array(batch_answer.reply.steps)[loose])
        return batch_answer

    monkeypatch.setattr(CompiledEvaluator, "answer", recorded)
    with standing_in_for(SMALL):
        result = jaxfit.fit(problem.replace(device="gpu"), algorithm, max_evals=10**6, **options)
    assert result.best_parameters == pytest.approx({"x0": 1, "fast": 1000}, rel=1e-3)
    # Most first trials head straight for the optimum. They are cut short until the limit has risen.
    assert np.quantile(steps[1], 0.9) < np.median(steps[-1]) / 2
    assert result.failures[Failure.GIVEN_UP.cause] > 50


@slow
def test_the_json_of_fit_and_resume_names_the_device(tmp_path, capsys):
    def device(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)["device"]

    run = str(tmp_path / "run")
    with standing_in_for(SMALL):
        fit = "fit phosphorelay --algorithm de --max-evals 99 --device gpu".split()
        assert device(*fit, "--out", run) == SMALL.name
        assert device("resume", run, "--max-evals", "200") == SMALL.name
        assert device("resume", run, "--max-evals", "300", "--device", "cpu") == "cpu"


TWO_CARDS = """
import json, jax, jaxfit
from benchmarks.gpu.stand_in import SMALL, standing_in_for
from jaxfit.runtime.evaluators.batch_functions import BatchFunctions

def recorded(self, inputs, batch, *columns):
    rows.append(len(batch.x))
    return reply(self, inputs, batch, *columns)

rows, reply, BatchFunctions._reply = [], BatchFunctions._reply, recorded
with standing_in_for(SMALL):
    result = jaxfit.minimize(lambda x: (x[0] - 1) ** 2, [(-5, 5)], "de", starts=34, device="gpu")
print(json.dumps([rows, result.starts.end_x0.tolist()]))
"""


@slow
def test_two_cards_share_a_population_twice_as_wide():
    environment = {
        "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2",
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": str(Path(__file__).parents[2]),
    }
    done = subprocess.run(
        [sys.executable, "-c", TWO_CARDS],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    rows, ends = json.loads(done.stdout)
    # 34 populations of 30 and one more row, where one card has room for 512.
    assert (rows, ends) == ([511], [pytest.approx(1, abs=1e-6)] * 34)
