"""When a kernel's trial is remembered, and what it lets pass."""

import numpy as np
import pytest

import jaxfit
from benchmarks.gpu.stand_in import SMALL, standing_in_for
from jaxfit.core import cards
from jaxfit.core.devices import computing_on
from jaxfit.objective.evaluation import gpu_trial
from jaxfit.simulate.jobs import Mode

pytestmark = pytest.mark.slow


@pytest.fixture
def problem(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXFIT_CACHE", str(tmp_path / "cache"))
    model = jaxfit.ODE(lambda t, y, p: p["k"] ** 0.5 + 0 * y, initial={"x": 0.0})
    return jaxfit.Problem(model, {"time": [1], "x": [2]}, {"k": (1, 9)}, solver="tsit5")


def is_tried(problem, k, change=lambda found: found):
    """As in a new process. `change` makes the card's outcome from the CPU's."""
    compare, compared = gpu_trial._require_agreement, []
    with pytest.MonkeyPatch.context() as patch, standing_in_for(SMALL), computing_on("gpu"):
        patch.setattr(gpu_trial, "_passed", {})
        patch.setattr(
            gpu_trial, "_require_agreement", lambda found, rest: compared.append(compare(change(found), rest))
        )
        gpu_trial.try_gpu(
            problem.definition.evaluator.objective, problem.definition.evaluator.data, np.array([[k]]), Mode()
        )
    return bool(compared)


def test_a_kernel_is_tried_again_under_a_new_driver(problem, monkeypatch, tmp_path):
    monkeypatch.setattr(cards, "_DRIVER_FILE", tmp_path / "version")
    assert is_tried(problem, 2.5) and not is_tried(problem, 2.5)
    (tmp_path / "version").write_text("NVRM version: 580.65.06")
    assert is_tried(problem, 2.5)


def test_a_trial_in_which_all_simulations_fail_is_not_remembered(problem):
    assert is_tried(problem, -2.5) and is_tried(problem, 2.5)


def test_a_perfect_fit_at_whole_numbers_may_differ_by_rounding(problem):
    assert is_tried(problem, 4.0, lambda found: found._replace(value=(found.value**0.5 + 1e-15) ** 2))
