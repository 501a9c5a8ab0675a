"""How values and files reach a function or a command, and the mistakes that show before the start."""

import importlib.util
import json
import os
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfit
from jaxfit import Host, InputError, Parameter
from jaxfit.runtime.host.calls import seed_of
from jaxfit.runtime.host.placeholders import parse

A = {"a": (0, 1)}


def script(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(f"#!/bin/sh\n{text}\n")
    Path(name).chmod(0o755)


def test_a_function_gets_values_by_name_in_an_empty_folder_and_without_jax(runs):
    scale = 10

    def closure(p):
        assert os.listdir() == [] and "jax" not in sys.modules
        assert [type(value) for value in p.values()] == [float, int, float]
        Path("litter").mkdir(0o500)
        return p["a"] + scale * p["n"] + p["fixed"]

    problem = Host(closure, A | {"n": Parameter(0, 5, integer=True), "fixed": 100}, workers=1)
    assert problem.evaluate({"a": [0.5, 7], "n": [1, 2]}).value.tolist() == [110.5, 127]
    assert problem.replace(fix={"a": 0.25, "n": 0}).evaluate().value == 100.25
    assert os.listdir() == os.listdir(runs) == []


def test_workers_persist_and_share_the_cores(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4096")
    monkeypatch.setattr("jaxfit.runtime.host.worker_setup.available_cores", lambda: 6)
    points = {"a": np.zeros(20)}
    assert len(set(Host(lambda p: os.getpid(), A, workers=2).evaluate(points).value)) <= 2
    threads = Host(lambda p: int(os.environ["OPENBLAS_NUM_THREADS"]), A, workers=2)
    assert set(threads.evaluate(points).value) == {3}


def test_a_module_beside_the_script_or_loaded_from_a_path_reaches_the_workers(monkeypatch):
    Path("elsewhere").mkdir()
    Path("beside.py").write_text("def twice(x): return 2 * x")
    Path("elsewhere/model.py").write_text("import beside\ndef cost(p): return beside.twice(p['a'])")
    monkeypatch.setattr(sys, "path", ["", *sys.path])
    spec = importlib.util.spec_from_file_location("loaded_from_a_path", "elsewhere/model.py")
    monkeypatch.setitem(sys.modules, spec.name, module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    assert Host(module.cost, A).evaluate({"a": 0.25}).value == 0.5


def test_values_reach_a_command_with_all_their_digits():
    values = [1 / 3, -1e-300, 0.1 + 0.2, 6.02e23]
    assert Host(["echo", "{a}"], A).evaluate({"a": values}).value.tolist() == values


def test_odd_names_and_paths_stay_text(runs):
    names = ["k[1]", "a b", "$(touch x); y", "{z}", "α.0"]  # noqa: RUF001
    script(program := "odd {a b} $HOME/run it", 'printf "%s\\n" "$@" > words; echo 0')
    words = [Path(program), *(f"{{{name}}}" for name in names), "$HOME; *", "{{a b}}", 3]
    Host(words, dict.fromkeys(names, (0, 1)), keep="all").evaluate(dict(zip(names, range(5), strict=True)))
    (kept,) = runs.glob("*/done-*/words")
    assert kept.read_text().splitlines() == ["0.0", "1.0", "2.0", "3.0", "4.0", "$HOME; *", "{a b}", "3"]


def test_files_templates_and_the_parameter_file_are_in_the_folder(runs):
    script("tools/run.sh", "cat tables/t.txt > copy; echo changed > tables/t.txt; echo 1.5D+02; echo")
    Path("tables").mkdir()
    Path("tables/t.txt").write_text("original")
    Path("deck.in").write_bytes(b'\xff{"x":{"a":{a}}} {n:03d} {a:6.2f} ${HOME}\r\n')
    problem = Host(
        ["sh", "tools/run.sh"],
        A | {"n": Parameter(0, 9, integer=True)},
        files=["tables"],
        templates={"deck": "deck.in", "sub/inline": "{seed}\n"},
        parameter_file="p.json",
        keep="all",
    )
    os.chdir(runs)
    assert problem.replace(parameter_file="p.txt").evaluate({"a": 0.5, "n": 7}).value == 150
    (kept,) = runs.glob("*/done-*")
    assert (kept / "deck").read_bytes() == b'\xff{"x":{"a":0.5}} 007   0.50 ${HOME}\r\n'
    assert (kept / "p.txt").read_text() == "a\t0.5\nn\t7\nseed\t1\n"
    assert [(kept / name).read_text() for name in ("copy", "sub/inline")] == ["original", "1\n"]
    assert (runs.parent / "work/tables/t.txt").read_text() == "original"


def test_read_finds_the_files_and_the_output():
    def read(folder):
        return json.loads((folder / "out").read_text())["a"] + float((folder / "stdout.txt").read_text())

    script("run", "cp p.json out; echo 10")
    assert Host(["./run"], A, parameter_file="p.json", read=read).evaluate({"a": 0.5}).value == 10.5


def test_a_file_of_the_user_that_a_command_names_is_not_overwritten():
    script("run", 'echo "$2" > "$1"; echo 0')
    Path("out.txt").write_text("mine")
    assert Host(["run", "out.txt", "{a}"], A).evaluate().value == 0
    assert Path("out.txt").read_text() == "mine"
    with pytest.warns(UserWarning, match="if it reads out.txt, list that in files="):
        Host(["cat", "out.txt", "{a}"], A).evaluate()


@pytest.mark.parametrize(
    ("objective", "arguments", "message"),
    [
        ("echo {a}", {}, "a list of words.*No shell"),
        (["echo {a}"], {}, "no program 'echo {a}'; give each word"),
        (["./absent", "{a}"], {}, "no program './absent'"),
        (["plain.txt", "{a}"], {}, "not executable"),
        ([], {}, "a function, or a command"),
        (["echo", None], {}, "must be text"),
        (["echo", "{A}"], {}, "unknown placeholder 'A'. Did you mean 'a'"),
        (["echo", "{a:3d}"], {}, "format for integers"),
        (["echo"], {}, "no value reaches the command"),
        (["echo"], {"templates": {"in": "{b}\n"}}, "template in: unknown placeholder 'b'"),
        (["echo"], {"templates": ["absent"]}, "absent cannot be read"),
        (["echo"], {"parameter_file": "../p"}, "within the evaluation's folder"),
        (["echo"], {"parameter_file": "plain.txt", "files": "plain.txt"}, "two files would have the name"),
        (["echo", "{a}"], {"files": ["absent"]}, "absent does not exist"),
        (["echo", "{a}"], {"files": {"all": "."}, "folder": "runs"}, "holds the evaluations' folders"),
        (["echo", "{a}"], {"folder": "plain.txt"}, "no folder can be made"),
        (["echo", "{a}"], {"read": "out.txt"}, "read must be a function"),
        (len, {"read": len}, "read goes with a command"),
        (lambda a, b: 0, {}, "function of a dictionary"),
        (len, {"workers": 0}, "workers must be a whole number"),
        (len, {"timeout": -1}, "timeout must be above 0"),
        (len, {"keep": "fail"}, "Did you mean 'failed'"),
        (lambda p, lock=threading.Lock(): 0, {}, "cannot be sent to a worker"),  # noqa: B008
    ],
)
def test_a_mistake_gives_one_error_before_the_start(objective, arguments, message, runs):
    Path("plain.txt").write_text("text")
    with pytest.raises(InputError, match=message):
        Host(objective, A, **arguments).evaluate()
    assert os.listdir(runs) == []


def test_a_function_that_a_worker_cannot_load_is_an_input_error(runs):
    class Unloadable:
        def __call__(self, p):
            return 0

        def __reduce__(self):
            return int, ("not here",)

    with pytest.raises(InputError, match=r"cannot load the function: ValueError.*not here"):
        Host(Unloadable(), A).evaluate()
    assert os.listdir(runs) == []


def test_a_parameter_that_reaches_no_command_is_pointed_out():
    with pytest.warns(UserWarning, match="no placeholder for b"):
        Host(["echo", "{a}"], A | {"b": (0, 1), "fixed": 1})


def test_a_cost_that_cannot_be_traced_is_pointed_to_workers():
    def assigning(x):
        x[0] = 1

    for cost in (lambda x: float(x[0]), assigning):
        with pytest.raises(InputError, match="workers=N"):
            jaxfit.minimize(cost, [(0, 1)])


@given(st.integers(0, 2**62), st.integers(1, 10**8))
def test_seeds_suit_ordinary_programs_and_differ(draw, distance):
    assert 0 < seed_of(draw) < 2**31 - 1
    assert seed_of(draw) not in (seed_of(draw + distance), seed_of(draw + 2**31), seed_of(draw + 2**32))


@given(st.text(min_size=1), st.floats(allow_nan=False))
def test_any_name_is_a_placeholder_for_the_exact_value(name, value):
    assert float(parse(f"{{{name}}}", {name: 1.0}, "").filled({name: value})) == value
