"""Opening a run runs the user's own, unchanged code, and no other."""

import json
import linecache
import os
import py_compile
import shutil
import sys
from pathlib import Path

import pytest

import jaxfit
from jaxfit.cli import main
from jaxfit.runtime.store.archive import Archive, write_archive
from jaxfit.runtime.store.folder import FORMAT, Folder
from jaxfit.sources import provenance
from jaxfit.sources.loader import RunLoader

pytestmark = pytest.mark.slow
MODEL = """import os

import jaxfit
from decay_law import rhs

open(os.environ["WITNESS"], "w").close()
try:
    import optional_speedups
except ImportError:
    pass
data = {"time": [1, 2, 3], "y": [0.37, 0.13, 0.05], "y_SD": [0.01] * 3}
problem = jaxfit.Problem(jaxfit.ODE(rhs, {"y": 1.0}), data, {"k": (0.1, 5)})
"""
LAW = """import os

def rhs(t, y, p):
    return -float(os.environ.get("DECAY_FACTOR", 1)) * p["k"] * y
"""
OPENING = "resume simulate evaluate check profile sample bootstrap compare fit".split()


def isolate(patch, project, home):
    patch.chdir(project)
    patch.setenv("WITNESS", str(project / "witness"))
    patch.setenv("XDG_STATE_HOME", str(home))
    patch.setattr("sys.path", list(sys.path))
    patch.setattr("sys.dont_write_bytecode", True)
    patch.setattr("sys.pycache_prefix", None)  # a stranger can leave bytecode only beside the sources
    sys.modules.pop("decay_law", None)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A project with a run, and the state folder of the user who has made it."""
    project, home = tmp_path_factory.mktemp("project"), tmp_path_factory.mktemp("state")
    (project / "decay.py").write_text(MODEL)
    (project / "decay_law.py").write_text(LAW)
    with pytest.MonkeyPatch.context() as patch:
        isolate(patch, project, home)
        assert main("fit decay.py --algorithm de --max-evals 300 --out run".split()) == 0
    (project / "witness").unlink()
    return project, home


@pytest.fixture(autouse=True)
def copied(original, tmp_path, monkeypatch):
    project, home = original
    shutil.copytree(project, tmp_path / "copy")
    isolate(monkeypatch, tmp_path / "copy", shutil.copytree(home, tmp_path / "state"))
    yield
    sys.modules.pop("decay_law", None)


@pytest.fixture
def stranger(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "other"))


def has_run():
    return Path("witness").exists()


def load_problem(resumes=False):
    return RunLoader("run", Folder("run").read().manifest, {}, "Name it", resumes=resumes).build()


def edit_source(**changes):
    manifest, arrays = Folder("run").read()
    source = manifest["source"] | changes
    write_archive(Path("run/checkpoint.npz"), FORMAT, Archive(manifest | {"source": source}, arrays))


def test_a_copy_of_ones_own_project_opens():
    assert jaxfit.fisher(jaxfit.load("run")).to_frame().best["k"] == pytest.approx(1, rel=0.02) and has_run()


@pytest.mark.parametrize("command", OPENING)
def test_no_command_runs_the_code_of_someone_elses_folder(command, stranger, capsys):
    assert main([command, "run"]) == 2 and not has_run()
    assert "jaxfit trust " in capsys.readouterr().err


def test_someone_elses_run_has_its_result_and_a_report_of_the_search(stranger, capsys):
    with pytest.warns(UserWarning), pytest.raises(jaxfit.InputError, match="which you have not named"):
        jaxfit.profile(jaxfit.load("run"))
    assert main(["report", "run"]) == 0 and not has_run()
    assert "jaxfit trust" in capsys.readouterr().err and "left out" in Path("run/report.html").read_text()


def test_naming_the_file_lets_it_run_until_it_changes(stranger, capsys):
    assert main("trust run decay_law.py".split()) == 2
    assert main("trust run decay.py".split()) == 0 and not has_run()
    load_problem()
    Path("witness").unlink()
    Path("decay_law.py").write_text(LAW + "# edited\n")
    assert main("trust run decay.py".split()) == 2 and main("simulate run".split()) == 2 and not has_run()


@pytest.mark.parametrize("command", [*OPENING, "report"])
@pytest.mark.parametrize("file", ["decay.py", "decay_law.py"])
def test_no_command_runs_changed_code(command, file, capsys):
    Path(file).write_text(Path(file).read_text() + "# edited\n")
    assert main([command, "run"]) == 2 and not has_run()
    assert f"the file {file} has changed" in capsys.readouterr().err


def test_a_hash_that_came_with_the_folder_proves_nothing():
    Path("decay.py").write_text(MODEL + "# edited\n")
    files = {name: provenance.digest_of(Path(name)) for name in ("decay.py", "decay_law.py")}
    edit_source(files=files, directory=os.getcwd())
    assert main(["resume", "run"]) == 2 and not has_run()


def test_a_module_that_was_put_beside_the_model_is_not_imported():
    Path("optional_speedups.py").write_text("open('other', 'w').close()")
    with pytest.raises(jaxfit.InputError, match=r"optional_speedups\.py, which was no part of the run"):
        load_problem()
    assert not Path("other").exists()


def test_a_source_that_is_only_read_is_no_foreign_code():
    Path("script.py").write_text("first_line = 1")
    with provenance.only_known_code("run", [], [os.getcwd()]):
        assert linecache.getline(os.path.abspath("script.py"), 1) == "first_line = 1\n"


def test_an_interactive_python_imports_nothing_from_a_runs_directory(tmp_path, monkeypatch):
    Path("optional_speedups.py").write_text("open('other', 'w').close()")
    edit_source(problem="model.xml", files={})
    loader = RunLoader("run", Folder("run").read().manifest, {}, "Name it")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", ["", *sys.path])
    monkeypatch.setattr("jaxfit.sources.loader.make_problem", lambda *_: __import__("optional_speedups"))
    with pytest.raises(ModuleNotFoundError):
        loader.build()
    assert sys.path[0] == ""


def test_bytecode_does_not_stand_in_for_a_source():
    Path("decay_law.py").write_text(LAW + "open('other', 'w').close()")
    py_compile.compile("decay_law.py", invalidation_mode=py_compile.PycInvalidationMode.UNCHECKED_HASH)
    Path("decay_law.py").write_text(LAW)
    load_problem()
    assert has_run() and not Path("other").exists()


def test_a_run_that_is_on_no_list_opens_where_it_was_made(stranger, monkeypatch):
    edit_source(is_listed=False, directory=os.getcwd())
    with monkeypatch.context() as patch, pytest.raises(jaxfit.InputError, match="jaxfit trust"):
        patch.setattr(os, "geteuid", lambda: os.stat("decay.py").st_uid + 1)
        load_problem(resumes=True)
    assert not has_run() and load_problem() and has_run()


def test_a_moved_run_that_is_on_no_list_can_only_be_resumed(stranger):
    edit_source(is_listed=False)
    with pytest.raises(jaxfit.InputError, match="jaxfit trust"):
        load_problem()
    assert not has_run() and load_problem(resumes=True) and has_run()


def test_an_upgraded_library_is_no_changed_file():
    files = Folder("run").read().manifest["source"]["files"]
    assert set(files) == {"decay.py", "decay_law.py"}
    edit_source(is_listed=False, directory=os.getcwd(), files=files | {"/opt/site-packages/old.py": "0"})
    assert load_problem()


def test_simulate_refuses_a_model_that_has_changed_without_its_files(monkeypatch, capsys):
    monkeypatch.setenv("DECAY_FACTOR", "2")
    assert main(["simulate", "run"]) == 2
    assert "another problem" in capsys.readouterr().err


def test_resuming_a_run_that_has_ended_adds_no_seconds(capsys):
    stored = jaxfit.load("run")
    assert main(["resume", "run", "--json"]) == 0
    printed, again = json.loads(capsys.readouterr().out), jaxfit.load("run")
    assert (printed["seconds"], printed["compile_seconds"]) == (stored.seconds, stored.compile_seconds)
    assert again == stored and again.history.seconds.max() <= stored.seconds
