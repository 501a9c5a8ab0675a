"""A stochastic model or a `Host` that has changed since its fit is refused."""

import dataclasses

import pytest

import jaxfit
from jaxfit.api.opening import opened
from jaxfit.objective.noise.registry import LAWS

pytestmark = pytest.mark.slow


def test_a_changed_stochastic_model_is_not_analysed_at_the_old_optimum(tmp_path):
    def problem(factor):
        model = jaxfit.SDE(lambda t, y, p: -factor * p["k"] * y, lambda t, y, p: 0.1 * y, {"y": 1.0}, dt=0.1)
        data, parameters = {"time": [1, 2], "seen": [3.7, 1.4]}, {"k": (0.1, 3), "scale": (1, 50)}
        return jaxfit.Problem(model, data, parameters, observables={"seen": "scale * y"}, replicates=8)

    fitted = problem(1.0)
    jaxfit.fit(fitted, "de", max_evals=100, out=tmp_path)
    assert opened(jaxfit.load(tmp_path, fitted)).problem is fitted.definition
    with pytest.raises(jaxfit.InputError, match=r"another problem: .* at a test point"):
        jaxfit.profile(jaxfit.load(tmp_path, problem(1.01)))


def test_a_host_with_a_file_added_or_another_script_is_refused(tmp_path):
    inputs, script, run = tmp_path / "inputs", tmp_path / "cost.sh", tmp_path / "inputs" / "run"
    inputs.mkdir()
    (inputs / "first").write_text("1")
    script.write_text("echo $1\n")

    def host(*more):
        return jaxfit.Host(["sh", script, "{a}", "{seed}"], {"a": (0, 1)}, files=[inputs, *more], workers=1)

    def assert_refused(changed, cause):
        with pytest.raises(jaxfit.InputError, match=cause):
            jaxfit.fit(changed, "de", max_evals=20, out=run, resume=True)
        with pytest.raises(jaxfit.InputError, match=cause):
            jaxfit.report(jaxfit.load(run, changed))

    result = jaxfit.fit(host(), "de", max_evals=20, out=run)
    (inputs / "job.log").write_text("a log is no input")
    assert jaxfit.fit(host(), "de", out=run, resume=True).fun == result.fun
    assert opened(jaxfit.load(run, host())).value == result.fun
    assert_refused(host(script), r"the file cost\.sh changed")
    (inputs / "second").write_text("2")
    assert_refused(host(), "the file inputs/second is new")
    (inputs / "second").unlink()
    script.write_text("echo 1$1\n")
    assert_refused(host(), r"the file cost\.sh has changed")


def test_other_options_of_a_noise_law_are_refused(tmp_path, monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class WithOption(LAWS["laplace"]):
        width: float = 1.0  # it changes no value, so only the stored options can tell

    def problem(width):
        seen = jaxfit.Observable("y", noise=0.1, distribution="with_option", options={"width": width})
        model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"y": 1.0})
        return jaxfit.Problem(
            model, {"time": [1], "seen": [0.4]}, {"k": (0.1, 3)}, observables={"seen": seen}
        )

    monkeypatch.setitem(LAWS, "with_option", WithOption)
    jaxfit.fit(problem(2), "de", max_evals=20, out=tmp_path)
    assert not opened(jaxfit.load(tmp_path, problem(2))).missing_reason
    with pytest.raises(jaxfit.InputError, match="another problem: the noise of seen changed"):
        opened(jaxfit.load(tmp_path, problem(3)))
