"""`fit --out`, `resume`, and a run's folder in the other commands."""

import json
import shutil
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import jaxfit
from jaxfit.cli import main
from jaxfit.runtime.store.folder import Folder

pytestmark = pytest.mark.slow
PROBLEM = """import jaxfit
from decay_rates import rhs

parameters = {"k": (0.1, 5), "value": (0.1, 5)}
problem = jaxfit.Problem(jaxfit.ODE(rhs, {"y": "value"}), "decay.csv", parameters)
"""
FIT = "fit decay.py --algorithm de --bounds k=0.2:4 --max-evals"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    project = tmp_path / "project"
    project.mkdir()
    (project / "decay.py").write_text(PROBLEM)
    (project / "decay_rates.py").write_text('def rhs(t, y, p):\n    return -p["k"] * y\n')
    (project / "decay.csv").write_text("time,y\n1,0.74\n2,0.27\n3,0.1\n")
    monkeypatch.chdir(project)
    monkeypatch.setattr("sys.path", list(sys.path))
    monkeypatch.setattr("sys.dont_write_bytecode", True)

    def command(line, status=0):
        sys.modules.pop("decay_rates", None)
        assert main(line.split()) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if "--json" in line else out

    return command


def test_a_run_goes_on_from_anywhere_and_serves_the_other_commands(run, tmp_path, monkeypatch):
    unbroken = run(f"{FIT} 1200 --json")
    run(f"{FIT} 300 --out first")
    assert "holds a run" in run(f"{FIT} 300 --out first", 2)
    monkeypatch.chdir(tmp_path)
    shutil.move("project", "moved")
    resumed = run("resume moved/first --max-evals 1200 --json")
    assert all(resumed[key] == unbroken[key] for key in ("best_parameters", "best_value", "evaluations"))
    course = run("simulate moved/first --times 0:0:1 --variables y")
    assert float(course.split()[-1]) == unbroken["best_parameters"]["value"]
    assert float(run("simulate moved/first --times 1:1:1 --variables k --fix k=7").split()[-1]) == 7
    sets = run("evaluate moved/first --points moved/first/best.tsv --json")["points"]
    assert [row["value"] for row in sets] == pytest.approx(
        jaxfit.load("moved/first").best_sets.index, rel=1e-6
    )
    monkeypatch.chdir("moved")
    assert run(f"{FIT} 30 --start first --seed 1 --json")["best_value"] <= unbroken["best_value"]


@pytest.mark.parametrize(
    ("name", "old", "new"), [("decay.csv", "0.27", "0.28"), ("decay_rates.py", "* y", "* y**2")]
)
def test_a_changed_file_is_named(run, name, old, new):
    evaluations = run(f"{FIT} 300 --out first --json")["evaluations"]
    Path(name).write_text(Path(name).read_text().replace(old, new))
    assert f"has changed: the file {name} has changed." in run("resume first --max-evals 600", 2)
    assert jaxfit.load("first").nfev == evaluations < 330


def test_a_run_that_was_killed_before_its_first_checkpoint_begins_again(run, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr("jaxfit.sources.loader.make_problem", Mock(side_effect=MemoryError))
        with pytest.raises(MemoryError):
            run(f"{FIT} 60 --seed 2 --out first")
        run(f"{FIT} 300 --seed 3 --out first")
    assert jaxfit.load("first").stop_reason == "running"
    assert run("resume first --json")["best_value"] == run(f"{FIT} 300 --seed 3 --json")["best_value"]


def test_bad_input_leaves_no_folder_and_names_its_cause(run):
    assert "unknown algorithm" in run("fit decay.py --algorithm dee --out first", 2)
    assert "first: there is no such folder" in run("resume first", 2)
    Path("best.tsv").write_text("mine")
    assert "holds a file best.tsv" in run(f"{FIT} 30 --out .", 2) and Path("best.tsv").read_text() == "mine"
    jaxfit.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, "de", max_evals=30, out="first")
    assert "made from Python" in run("resume first", 2)


def test_a_running_run_has_parameters_before_any_has_an_exact_value(run, monkeypatch):
    write, checkpoints = Folder.write_checkpoint, []
    monkeypatch.setattr(
        "jaxfit.runtime.driver.driver.RunDriver.is_save_due", property(lambda driver: driver.saves)
    )
    monkeypatch.setattr("jaxfit.runtime.search.rounds._LOOK_EVERY", 0)  # after every batch
    monkeypatch.setattr(
        Folder,
        "write_checkpoint",
        lambda *arguments: (write(*arguments), checkpoints.append(jaxfit.load("a"))),
    )
    Path("decay.py").write_text(PROBLEM.replace("parameters)", 'parameters, search_dtype="float32")'))
    run(f"{FIT} 200 --out a")
    early = next(result for result in checkpoints if result.nfev)
    assert np.isnan(early.fun) and np.isfinite(early.x).all() and np.isfinite(checkpoints[-1].fun)


def test_files_above_the_working_directory_move_with_it(run, tmp_path, monkeypatch):
    Path("work").mkdir()
    monkeypatch.chdir("work")
    run("fit ../decay.py --algorithm de --max-evals 60 --out first")
    monkeypatch.chdir(tmp_path)
    shutil.move("project", "moved")
    assert run("resume moved/work/first --max-evals 120 --json")["evaluations"] >= 120


def test_the_stored_sets_have_their_closed_forms(tmp_path):
    model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"y": 1.0})
    data = {"time": [1.0, 2.0, 3.0], "seen": [7.4, 2.7, 1.1]}
    problem = jaxfit.Problem(model, data, {"k": (0.1, 5), "s": (0.1, 900)}, observables={"seen": "s * y"})
    result, alone = (jaxfit.fit(problem, "de", max_evals=200, out=out) for out in (tmp_path, None))
    assert result.nfev == alone.nfev == jaxfit.fit(problem, "de", out=tmp_path, resume=True).nfev
    assert alone.best_sets.iloc[0].to_dict() == alone.best_parameters and alone.best_sets.s[1:].isna().all()
    sets = jaxfit.load(tmp_path).best_sets.dropna()
    decay = np.exp(-np.outer(sets.k, data["time"]))
    assert len(sets) > 1 and sets.s.to_numpy() == pytest.approx(
        decay @ data["seen"] / (decay**2).sum(1), 1e-5
    )
    assert problem.evaluate(tmp_path / "best.tsv").value[0] == pytest.approx(result.fun)
    with pytest.raises(jaxfit.InputError, match="'s' has a closed form in only one"):
        jaxfit.fit(problem.replace(closed_form=False), "de", out=tmp_path, resume=True)


def test_a_noisy_programs_inputs_are_compared(tmp_path):
    def fit(word="1", template="{a}\n2\n", files=("data",)):
        command = ["sh", "-c", "head -1 in", word, "{seed}"]
        inputs = {"files": [tmp_path / name for name in files], "templates": {"in": template}}
        host = jaxfit.Host(command, {"a": (0, 1)}, workers=1, **inputs)
        return jaxfit.fit(host, "de", max_evals=20, out=tmp_path / "run", resume=True)

    (tmp_path / "data").write_text("1")
    assert fit().fun == fit().fun
    (tmp_path / "more").write_text("1")
    for files, change in [(["data", "more"], "the file more changed"), ([], "the file data changed")]:
        with pytest.raises(jaxfit.InputError, match=change):
            fit(files=files)
    (tmp_path / "data").write_text("2")
    with pytest.raises(jaxfit.InputError, match="command changed; the file data changed; the template in ch"):
        fit("2", "{a}\n3\n")


@pytest.mark.slow
def test_a_compiled_function_goes_on_in_workers(tmp_path):
    def minimize(**options):
        return jaxfit.minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, "de", out=tmp_path, **options)

    minimize(max_evals=60)
    assert minimize(max_evals=120, workers=1, resume=True).nfev == 120


def test_changed_data_are_refused_from_python_too(tmp_path):
    model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"y": 1.0})
    problem = jaxfit.Problem(model, {"time": [1.0, 2.0], "y": [0.4, 0.1]}, {"k": (0.1, 5)})
    options = {"out": tmp_path, "resume": True, "max_evals": 60}
    jaxfit.fit(problem, "de", **options)
    with pytest.raises(jaxfit.InputError, match="the data changed"):
        jaxfit.fit(problem.replace(data={"time": [1.0, 2.0], "y": [0.4, 0.1000001]}), "de", **options)
