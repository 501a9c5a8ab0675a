"""What jaxfit writes and returns: it replaces nothing foreign, is saved or an error, and serves as input."""

import errno
import json
import os
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfit
from jaxfit.cli import main
from jaxfit.tables.read import read_table

pytestmark = pytest.mark.slow
NAME = "TNF\N{GREEK SMALL LETTER ALPHA}"
DATA = f"time,{NAME},{NAME}_SD\n1,0.5,0.02\n2,0.26,0.02\n3,0.12,0.02\n"
MODEL = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {NAME: 1.0})


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    (folder / "data.csv").write_text(DATA, encoding="utf-8")
    problem = jaxfit.Problem(MODEL, folder / "data.csv", {"k": (0.1, 5)})
    return problem, jaxfit.fit(problem, starts=3, out=folder / "run")


@pytest.fixture
def command(fitted, tmp_path, monkeypatch, capsys):
    """Runs a command on the shared problem, whose programs are compiled, in an empty folder."""

    def make_problem(name, data, changes):
        return fitted[0].replace(data=data) if data else fitted[0]

    def run(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        return capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxfit.sources.loader.make_problem", make_problem)
    return run


@pytest.fixture
def full_disk(monkeypatch):
    def fail(number):
        raise OSError(errno.ENOSPC, "No space left on device")

    return lambda: monkeypatch.setattr(os, "fsync", fail)


@pytest.mark.parametrize("line", ["evaluate m.ant --simulations", "sample m.ant --arviz"])
def test_an_output_option_replaces_no_foreign_file(command, line):
    Path("notes.csv").write_text(DATA, encoding="utf-8")
    os.symlink("notes.csv", "link")
    for name in ("notes.csv", "link"):
        printed = command(f"{line} {name}", 2)
        assert "that jaxfit has written" in printed.err and not printed.out
    assert Path("notes.csv").read_text(encoding="utf-8") == DATA


def test_simulations_replace_their_earlier_table_but_no_input(command):
    Path("data.csv").write_text(DATA, encoding="utf-8")
    assert "is an input" in command("evaluate m.ant --data data.csv --simulations ./data.csv", 2).err
    for rate in (1, 2):
        Path("point.json").write_text(json.dumps({"k": rate}))
        command("evaluate m.ant --points point.json --simulations out.tsv")
        assert read_table("out.tsv").numbers("simulation") == pytest.approx(np.exp(-rate * np.r_[1:4]))


def test_draws_replace_their_earlier_file(command):
    pytest.importorskip("arviz")
    for _ in range(2):
        command("sample m.ant --draws 10 --warmup 20 --chains 2 --arviz draws.nc")


def test_a_report_replaces_only_a_report(fitted, tmp_path):
    page = jaxfit.report(fitted[1])
    assert jaxfit.report(fitted[1]) == page
    (tmp_path / "thesis.html").write_text("<!doctype html><p>mine</p>")
    with pytest.raises(jaxfit.InputError, match="is no report that jaxfit has written"):
        jaxfit.report(fitted[1], file=tmp_path / "thesis.html")
    page.rename(tmp_path / "kept.html")
    page.symlink_to(tmp_path / "kept.html")
    with pytest.raises(jaxfit.InputError, match="is a link"):
        jaxfit.report(fitted[1])


@pytest.mark.parametrize("name", [".lock", "best.tsv", "history.tsv", "run.json", "previous.npz"])
def test_a_link_in_a_runs_folder_is_not_written_through(command, name):
    command("fit m.ant --max-evals 50 --out run")
    Path("thesis").write_text("mine")
    Path("run", name).unlink(missing_ok=True)
    Path("run", name).symlink_to("../thesis")
    with pytest.raises(jaxfit.InputError, match="is a link"):
        jaxfit.minimize(lambda x: x[0], [(0, 1)], out="run", resume=True)
    assert Path("thesis").read_text() == "mine"


def test_a_fit_that_was_not_saved_is_printed_and_an_error(command, fitted, full_disk):
    full_disk()
    printed = command("fit m.ant --out run --json", 1)
    assert json.loads(printed.out)["best_value"] == pytest.approx(fitted[1].best_value)
    assert "Error: run: the result could not be saved (No space left" in printed.err


def test_an_analysis_that_was_not_saved_is_printed_and_an_error(command, fitted, full_disk):
    command("fit m.ant --out run")
    full_disk()
    for line in ("profile", "bootstrap --replicates 20", "sample --draws 10 --warmup 20 --chains 2"):
        printed = command(f"{line} m.ant --out run --json", 1)
        assert json.loads(printed.out)["parameters"][0]["name"] == "k" and "Error: " in printed.err
    with pytest.warns(UserWarning), pytest.raises(jaxfit.NotSaved, match="No space left") as raised:
        jaxfit.profile(fitted[1])
    assert raised.value.result.to_frame().verdict["k"] == "determined"


def test_excel_and_pandas_read_a_greek_name(command):
    command("evaluate m.ant --simulations out.tsv --export export")
    for file in ("out.tsv", "export/simulations.tsv"):
        assert Path(file).read_bytes().startswith(b"\xef\xbb\xbf")  # by which Excel knows UTF-8
        frame = pd.read_csv(file, sep="\t")  # as PEtab's library does
        assert frame.columns[0] in ("point", "time") and set(frame.variable) == {NAME}
    assert Path("export/parameters.tsv").read_bytes().startswith(b"parameterId")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_table_of_parameters_serves_as_points(fitted, tmp_path):
    problem, result = fitted
    replicates, profiles = jaxfit.bootstrap(result, replicates=20), jaxfit.profile(result)
    draws = jaxfit.sample(result, draws=10, warmup=20, chains=2).draws
    jaxfit.export(problem, result, tmp_path)
    best = [result.best_parameters["k"]]
    tables = [(table, table.k) for table in (replicates.sets, draws, profiles.curves, result.best_sets)]
    tables += [(result.starts, result.starts.end_k), (result.to_frame(), best), (profiles.to_frame(), best)]
    for number, (table, rates) in enumerate(list(tables)):
        table.to_csv(tmp_path / f"{number}.csv")
        tables.append((tmp_path / f"{number}.csv", rates))
    for table, rates in [*tables, (tmp_path / "parameters.tsv", best)]:
        residuals = (np.exp(-np.outer(rates, [1, 2, 3])) - [0.5, 0.26, 0.12]) / 0.02
        assert problem.evaluate(table).value == pytest.approx((residuals**2).sum(axis=1), rel=1e-5)
    for table in (replicates.sets, draws):
        band = jaxfit.predict(problem, table, times=[1])
        assert band["median"][0] == pytest.approx(np.median(np.exp(-table.k)), rel=1e-6)


def test_tables_of_simulations_serve_as_data(command, fitted):
    command("evaluate m.ant --simulations out.tsv --export export")
    problem, rate = fitted[0], (0.1 + 5) / 2
    pd.testing.assert_frame_equal(problem.replace(data="out.tsv").measurements, problem.measurements)
    simulated = problem.replace(data="export/simulations.tsv").measurements.measurement
    assert simulated.to_numpy() == pytest.approx(np.exp(-rate * np.r_[1:4]), rel=1e-4)
    assert "is an input" in command("evaluate m.ant --data out.tsv --simulations out.tsv", 2).err
    Path("limits.csv").write_text(DATA.replace("0.12", "<0.2"), encoding="utf-8")
    command("evaluate m.ant --data limits.csv --simulations out.tsv")
    assert problem.replace(data="out.tsv").measurements.lod.fillna(0).tolist() == [0, 0, 0.2]
    Path("points.csv").write_text("k\n1\n2\n")
    command("evaluate m.ant --points points.csv --simulations out.tsv")
    assert "several points" in command("evaluate m.ant --data out.tsv", 2).err


@pytest.mark.parametrize(
    "call",
    [
        lambda problem, k: problem.evaluate({"k": k}).value,
        lambda problem, k: problem.evaluate(pd.DataFrame({"k": [k]})).value[0],
        lambda problem, k: problem.simulate({"k": k}, times=[1])[NAME].iloc[0],
        lambda problem, k: problem.replace(fix={"k": k}).evaluate().value,
        lambda problem, k: problem.replace(conditions={"": {NAME: k}}).value({"k": 1.0}),
        lambda problem, k: jaxfit.minimize(lambda x: x[0], [(k, 2)]).fun,
        lambda problem, k: jaxfit.anneal(lambda x: x + k, 1.0, lambda x, rng: x, max_evals=3).fun,
    ],
)
def test_a_traced_argument_never_gives_a_zero_gradient(fitted, call):
    with pytest.raises(jaxfit.InputError, match="is traced by JAX"):
        jax.grad(lambda k: call(fitted[0], k))(1.0)


def test_warnings_are_returned_stored_and_kept_on_resuming(tmp_path):
    def fit(**options):
        return jaxfit.fit(problem, "de", out=tmp_path, resume=True, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a filter hides none from the result
        data = {"time": [1], NAME: [0.5]}
        problem = jaxfit.Problem(MODEL, data, {"k": (0.1, 5), "idle": (0, 1)})
        first = fit(max_evals=40, start={"k": 1, "old": 2})
    assert "nothing reads 'idle'" in first.warnings[0] and "old match no parameter" in first.warnings[1]
    assert (
        problem.evaluate().warnings == first.warnings[:1] and jaxfit.load(tmp_path).warnings == first.warnings
    )
    assert problem.replace(fix={"idle": 0}).evaluate().warnings == []
    with pytest.warns(UserWarning, match="old match no parameter"):
        assert sorted(fit(max_evals=80).warnings) == sorted(first.warnings)
    stored = json.loads((tmp_path / "run.json").read_text())["result"]
    assert sorted(stored["warning_codes"]) == ["unknown_start", "without_effect"]
