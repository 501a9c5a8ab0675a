"""The command line's contract, called in this process."""

import io
import json
import os
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from jaxfit.cli import main

TRUTH = {"a": 1.1, "b": 0.4, "c": 0.7}


class Output(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def table(self):
        return pd.read_csv(io.StringIO(self.out), sep="\t")


@pytest.fixture
def jaxfit(capsys, counts, tmp_path, monkeypatch):
    """Runs a command in a folder with lv.py, counts.csv and points.tsv."""
    shutil.copy(counts, tmp_path)
    shutil.copy(Path(__file__).with_name("predation.py"), tmp_path / "lv.py")
    (tmp_path / "points.tsv").write_text("point\tc\tb\ta\ntruth\t0.7\t0.4\t1.1\nwild\t0\t-9\t999\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    return lambda line: Output(main(line.split()), *capsys.readouterr())


def test_fit_prints_one_json_object_that_other_commands_read(jaxfit):
    fitted = jaxfit("fit lv.py --target 1e-8 --json")
    assert (fitted.status, fitted.err) == (0, "a user's own output\n")
    result = fitted.json
    assert result["best_parameters"] == pytest.approx(TRUTH, rel=1e-4)
    assert (result["stop_reason"], result["seed"]) == ("target", 0)
    assert result["evaluations"] > result["failed_evaluations"] >= 0
    assert result["seconds"] > 0
    Path("best.json").write_text(fitted.out)
    (point,) = jaxfit("evaluate lv.py --points best.json --json").json["points"]
    assert point["value"] == pytest.approx(result["best_value"], rel=1e-6)


def test_a_fit_that_its_time_limit_has_cut_off_goes_on_until_it_is_done(jaxfit):
    cut_off = jaxfit("fit lv.py --time-limit 1e-6 --out run --json")
    assert (cut_off.status, cut_off.json["stop_reason"]) == (0, "time_limit")
    result = jaxfit("resume run --time-limit 1e5 --json").json
    assert (result["stop_reason"], result["objective"]) == ("converged", "chi2")
    assert 1 <= result["agreeing_searches"] < result["searches"]


def test_a_second_data_file_is_not_dropped_in_silence(jaxfit):
    done = jaxfit("evaluate lv.py --data counts.csv --data absent.csv")
    assert "--data takes one file" in done.err and done.status == 2


def test_a_missed_target_is_a_result_and_options_reach_the_fit(jaxfit):
    fitted = jaxfit("fit lv.py --target -1 --max-evals 1e0 --start points.tsv --bounds a=1.11:1.111")
    assert fitted.status == 0
    assert "used up its evaluations" in fitted.out
    assert fitted.out.endswith("a  1.11\nb  0.4\nc  0.7\n")


@pytest.mark.slow
def test_starts_are_listed(jaxfit):
    result = jaxfit("fit lv.py --algorithm lm --starts 5 --json").json
    assert len(result["starts"]) == 5
    assert set(result["starts"][0]) == {"begin", "end", "value", "iterations", "stop_reason"}
    assert min(start["value"] for start in result["starts"]) == pytest.approx(result["best_value"])


@pytest.mark.slow
def test_settings_reach_the_algorithm(jaxfit):
    fitted = jaxfit("fit lv.py --algorithm de --set population=13 --max-evals 1 --fix a=1 --json").json
    assert (fitted["evaluations"], fitted["best_parameters"]["a"]) == (13 + 1, 1)  # the best again, tightly


@pytest.mark.slow
def test_if_every_evaluation_fails_the_status_is_1(jaxfit):
    fitted = jaxfit("fit lv.py --max-steps 1 --json")
    assert (fitted.status, fitted.json["stop_reason"], fitted.json["best_value"]) == (1, "failed", None)
    assert "ran out of steps" in fitted.json["failure"]
    for failed in (fitted, jaxfit("evaluate lv.py --max-steps 1"), jaxfit("simulate lv.py --max-steps 1")):
        assert failed.status == 1
        assert "ran out of steps" in failed.err


def test_evaluate_gives_null_and_a_cause_for_a_failed_point(jaxfit):
    evaluated = jaxfit("evaluate lv.py --points points.tsv --simulations out.tsv --json")
    truth, wild = evaluated.json["points"]
    assert (evaluated.status, set(evaluated.json)) == (0, {"points", "seconds", "warnings", "device"})
    assert truth == {"name": "truth", "value": pytest.approx(0, abs=1e-9), "chi2": truth["value"]}
    assert (wild["value"], wild["chi2"], bool(wild["failure"])) == (None, None, True)
    simulations = pd.read_csv("out.tsv", sep="\t").set_index("point")
    assert simulations.variable["truth"].tolist() == ["prey", "predator"] * 15
    np.testing.assert_allclose(simulations.simulation["truth"], simulations.measurement["truth"], rtol=1e-5)
    assert simulations.simulation["wild"].isna().all()


def test_data_replace_the_measurements(jaxfit):
    Path("other.csv").write_text("time,prey,prey_SD\n1,4,2\n")
    table = jaxfit("evaluate lv.py --data other.csv --fix a=0 --fix b=0 --solver dopri5 --rtol 1e-9").table
    assert table.to_dict("records") == [{"point": "nominal", "value": 9, "chi2": 9}]


def test_points_may_come_through_a_pipe(jaxfit):
    reading, writing = os.pipe()
    os.write(writing, b"a,b,c\n1.1,0.4,0.7\n")
    os.close(writing)
    assert jaxfit(f"evaluate lv.py --points /dev/fd/{reading}").table.value[0] < 1e-9
    os.close(reading)


def test_columns_of_remarks_are_passed_over(jaxfit):
    Path("other.csv").write_text("time,prey,Notes\n0,7,counted twice\n")
    Path("mine.csv").write_text("a,remarks\n1,a guess\n")
    assert jaxfit("evaluate lv.py --data other.csv --points mine.csv").table.value.tolist() == [9]


def test_a_name_that_the_code_page_lacks_is_written_as_utf8(jaxfit, monkeypatch):
    Path("mine.csv").write_text("point,a\nΔ,1\n", encoding="utf-8")
    written = io.BytesIO()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", io.TextIOWrapper(written, "cp1252"))
        assert jaxfit("evaluate lv.py --points mine.csv").status == 0
        assert "\nΔ\t" in written.getvalue().decode()


def test_a_quick_edit_of_the_problem_file_is_seen(jaxfit, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    text = Path("lv.py").read_text()
    for prey in (10, 20):
        Path("lv.py").write_text(text.replace("10.0", f"{prey}.0"))
        os.utime("lv.py", (0, 0))
        assert jaxfit("simulate lv.py --times 0:0:1").table.prey[0] == prey


def test_data_are_found_beside_the_problem_file(jaxfit, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert jaxfit("evaluate ../lv.py:problem --points ../points.tsv").table.value[0] < 1e-9


@pytest.mark.slow
def test_simulate_writes_the_variables_in_the_order_asked(jaxfit):
    line = "simulate lv.py:in_two_places --times 0:2:5 --variables a,prey --fix a=0.5"
    assert list(jaxfit(line).table) == ["time", "a", "prey", "condition"]
    table, times = jaxfit(f"{line} --condition fenced").table, np.linspace(0, 2, 5)
    np.testing.assert_allclose(table, np.c_[times, [0.5] * 5, 10 * np.exp(times / 2)], rtol=1e-6)


@pytest.mark.slow
def test_a_built_in_problem_says_that_its_data_are_synthetic(jaxfit):
    evaluated = jaxfit("evaluate gap-gene --json")
    assert "synthetic" in evaluated.err
    assert "synthetic" in evaluated.json["note"]


def test_list(jaxfit):
    listed = {
        kind: {entry["name"] for entry in entries} for kind, entries in jaxfit("list --json").json.items()
    }
    assert listed["algorithms"] >= {"auto", "de", "cmaes", "lm"}
    assert listed["problems"] >= {"gap-gene", "gap-gene-6", "phosphorelay"}
    assert list(jaxfit("list algorithms --json").json) == ["algorithms"]
    assert "tsit5" in jaxfit("list solvers").out


@pytest.mark.parametrize("line", ["--help", "--version", "fit -h", "evaluate -h", "simulate -h", "list -h"])
def test_help(jaxfit, line):
    shown = jaxfit(line)
    assert (shown.status, shown.err) == (0, "")
    assert "jaxfit" in shown.out


def assert_refused(output, message):
    assert (output.status, output.out) == (2, "")
    (error,) = (line for line in output.err.splitlines() if line.startswith("Error: "))
    assert message in error


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fitt lv.py", "No such command"),
        ("fit", "Missing argument"),
        ("fit gap-genes", "Did you mean 'gap-gene'"),
        ("fit absent.py", "absent.py: there is no such file"),
        ("fit lv.py:problm", "Did you mean 'problem'"),
        ("fit lv.py:parameters", "must be a jaxfit.Problem"),
        ("fit lv.py:in_two_places", "has no data"),
        ("fit lv.py --max-eval 9", "No such option"),
        ("fit lv.py --max-evals 0.5", "whole number"),
        ("fit lv.py --max-time 0", "--max-time"),
        ("fit lv.py --time-limit 0", "--time-limit"),
        ("fit lv.py --max-time nan", "must be a number"),
        ("fit lv.py --algorithm de --set populaton=9", "Did you mean 'population'"),
        ("fit lv.py --set population", "KEY=VALUE"),
        ("fit lv.py --bounds a=2:1 --json", "the lower bound 2 is above the upper bound 1"),
        ("fit lv.py --bounds a=2", "NAME=LOW:HIGH"),
        ("fit lv.py --fix a=1 --fix a=2", "'a' is given twice"),
        ("fit lv.py --fix a=nan", "must be a number"),
        ("fit lv.py --fix d=1", "unknown parameter 'd'"),
        ("fit lv.py --start counts.csv", "counts.csv: unknown parameter 'time'"),
        ("fit lv.py --data points.tsv", "no column 'time'"),
        ("fit lv.py --data .", "folder"),
        ("fit gap-gene --data counts.csv", "counts.csv"),
        ("evaluate lv.py --points absent.tsv", "absent.tsv"),
        ("evaluate lv.py --solver rk", "unknown solver 'rk'"),
        ("evaluate lv.py --rtol 0", "rtol must be above 0"),
        ("evaluate lv.py --json --simulations absent/out.tsv", "cannot be written"),
        ("simulate lv.py --times 0:1", "START:STOP:COUNT"),
        ("simulate lv.py --times 1:0:5", "in that order"),
        ("simulate lv.py --times 0:1:1", "include both ends"),
        ("simulate lv.py --variables pray", "Did you mean 'prey'"),
        ("list everything", "'everything' is not one of"),
    ],
)
def test_bad_input_gives_one_error_and_the_status_2(jaxfit, line, message):
    assert_refused(jaxfit(line), message)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def rhs(t, y, p):", "def rhs(t, y, p)", "lv.py, line 8: expected ':'"),
        ("import jaxfit", "import absent", "lv.py, line 3: ModuleNotFoundError"),
        ('eaten - p["c"] * y[1]]', "]", "returns shape (1,), but the state has shape (2,)"),
        ("* y[0] * y[1]", "* max(y[0], 0)", "(lv.py, line 9) cannot be traced by JAX"),
    ],
)
def test_a_mistake_in_the_problem_file(jaxfit, old, new, message):
    Path("lv.py").write_text(Path("lv.py").read_text().replace(old, new))
    assert_refused(jaxfit("fit lv.py --json"), message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1,', "line 1: it is not valid JSON"),
        ('{"best_parameters": null}', "holds no best parameters"),
        ('{"a": [1, [2]]}', "'a' must be a number"),
        ('{"a": 1, "a": 2}', "'a' is given twice"),
        ('{"a": 1' + "0" * 400 + "}", "'a' must be finite"),
        ("a,stop\n1,early\n", "unknown parameter 'stop'"),
        ("a,b\n1,\n", "line 2, column 'b': the value is missing"),
        ("a,\x1b[2J\n" + "1,2\n" * 50, "\\x1b[2J"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_a_malformed_points_file(jaxfit, text, message):
    Path("wrong").write_text(text)
    assert_refused(jaxfit("evaluate lv.py --points wrong"), message)
