"""Runs that the release 0.1.0 has stored with other values. Never write their folders anew."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from jaxfit.api.opening import opened
from jaxfit.cli import main
from jaxfit.runtime.store.archive import Archive
from jaxfit.runtime.store.folder import Folder

pytestmark = pytest.mark.slow
INPUTS = Path(__file__).parents[1] / "inputs"
RIGHT = pytest.approx({"kon": 1e7, "koff": 0.01}, rel=1e-4)


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    """The files of the problem, and the run that `jaxfit fit --algorithm lm --out run` has made of them."""
    shutil.copytree(INPUTS / "molar_binding", tmp_path, dirs_exist_ok=True)
    shutil.copytree(INPUTS / "molar_binding_run", tmp_path / "run")
    monkeypatch.chdir(tmp_path)


def problem():
    return jaxfit.read_problem("bind.ant", data="data.csv", parameters="par.csv", observables="obs.csv")


def resumed(capsys):
    assert main(["resume", "run", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_corrected_run_opens_and_resumes_with_a_warning(capsys):
    before = jaxfit.load("run")
    assert before.best_parameters != RIGHT
    with pytest.warns(UserWarning, match="earlier release, whose values this one corrects"):
        jaxfit.fisher("run")
    after = resumed(capsys)
    assert after["best_parameters"] == RIGHT and after["best_value"] < 1e-6
    assert after["evaluations"] > before.evaluations
    assert [warning for warning in after["warnings"] if "evaluated again" in warning]
    assert resumed(capsys)["evaluations"] == after["evaluations"]


def test_a_corrected_run_resumes_from_python_unless_the_model_has_changed():
    with pytest.warns(UserWarning, match="evaluated again"):
        shutil.copytree("run", "copy")
        assert jaxfit.fit(problem(), "lm", out="copy", resume=True).best_parameters == RIGHT
    model = Path("bind.ant")
    model.write_text(model.read_text().replace("L = 1e-9", "L = 2e-9"))
    for folder in ("run", "copy"):
        with pytest.raises(jaxfit.InputError, match="its problem has changed"):
            jaxfit.fit(problem(), "lm", out=folder, resume=True)
    assert main(["resume", "run"]) == 2


def test_a_run_resumes_if_its_unchanged_tables_are_now_read_differently(capsys):
    archive = Folder("run").read()
    archive.manifest["problem"]["parameters"]["koff"] = "from 0.0001 to 2.0 on log scale"
    archive.manifest["problem"]["data"] = "another digest"
    with Folder("run").writable():
        Folder("run").write_checkpoint(Archive(*archive))
    after = resumed(capsys)
    assert after["best_parameters"] == RIGHT and "the data changed" in "".join(after["warnings"])


@pytest.mark.parametrize("command", [["simulate", "run"], ["profile", "run"]])
def test_the_command_line_opens_a_run_whose_data_are_now_read_differently(command, capsys):
    archive = Folder("run").read()
    archive.manifest["problem"]["data"] = "another digest"
    with Folder("run").writable():
        Folder("run").write_checkpoint(Archive(*archive))
    assert main(command) == 0
    assert "earlier release" in capsys.readouterr().err


def decay_on_log_scale(factor=1.0):
    model = jaxfit.ODE(lambda t, y, p: -factor * p["k"] * y, initial={"A": 10.0})
    observables = {"A": jaxfit.Observable(transform="log")}
    data = {"time": [1, 2, 3], "A": [5.2, 2.4, 1.3]}
    return jaxfit.Problem(model, data, {"k": (0.01, 3)}, observables=observables, cores=1)


def test_a_likelihood_with_an_sd_of_1_goes_on_as_chi2():
    shutil.copytree(INPUTS / "log_scale_run", "decay")
    with pytest.raises(jaxfit.InputError, match="another problem"):
        jaxfit.fisher(jaxfit.load("decay", decay_on_log_scale(1.1)))
    problem = decay_on_log_scale()
    with pytest.warns(UserWarning, match="earlier release|No noise level"):
        jaxfit.fisher(jaxfit.load("decay", problem))
        result = jaxfit.fit(problem, "lm", out="decay", resume=True)
    times, logs = np.arange(1, 4), np.log([0.52, 0.24, 0.13])
    rate = -(times @ logs) / (times @ times)
    assert result.best_value == pytest.approx(np.sum((logs + rate * times) ** 2), rel=1e-5)


def switched_sde():
    def drift(t, y, p):
        return jnp.where(t > 1.234, p["u"], 0.0) - y

    model = jaxfit.SDE(drift, lambda t, y, p: 0.1 + 0 * y, initial={"x": 0.0}, dt=0.1)
    return jaxfit.Problem(model, {"time": [2, 3], "x": [1.07, 1.65]}, {"u": (0.1, 5)}, cores=1)


def test_an_sde_with_a_switch_opens_though_it_meets_other_random_numbers():
    shutil.copytree(INPUTS / "switched_sde_run", "sde")
    with pytest.warns(UserWarning, match="earlier release"):
        assert opened(jaxfit.load("sde", switched_sde())).problem


def conversion(first=6):
    Path("conversion.ant").write_text(
        "species A = dose, B = 0\nA -> B; k * A * (1 + inh)\nB -> ; k2 * B\n"
        "k = 0.5; k2 = 0.1; inh = 0; dose = 10\n"
    )
    data = {"time": [1, 2, 4], "A": [first, 3.7, 1.3], "dose": [10, 10, 10]}
    parameters = {"k": jaxfit.LogUniform(0.01, 10)}
    return jaxfit.read_problem("conversion.ant", data=data, parameters=parameters, cores=1)


def test_a_column_that_repeats_a_constant_is_no_change_of_the_data():
    shutil.copytree(INPUTS / "repeated_constant_run", "dosed")
    with pytest.raises(jaxfit.InputError, match="the data changed"):
        jaxfit.fit(conversion(first=7), "de", out="dosed", resume=True)
    problem, before = conversion(), jaxfit.load("dosed")
    assert opened(jaxfit.load("dosed", problem)).problem
    assert jaxfit.fit(problem, "de", out="dosed", resume=True).best_value == pytest.approx(before.best_value)


@pytest.mark.parametrize(("partners", "is_corrected"), [(lambda y: y[0], True), (lambda y: y[0] - 1, False)])
def test_only_reactions_that_could_go_below_zero_count_as_corrected(partners, is_corrected):
    model = jaxfit.Reactions({"pairing": (lambda y, p: y[0] * partners(y), {"A": -2})}, {"A": 5})
    assert jaxfit.Problem(model).definition.may_be_corrected() == is_corrected
