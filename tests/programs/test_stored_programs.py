"""A stored program is found without tracing, but only for the function that it was compiled from."""

import functools
import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from jaxfit.core import build
from jaxfit.core.devices import computing_on
from jaxfit.core.topics import Caveat, Topic
from jaxfit.formats.sbml.document import DocumentReader
from jaxfit.formulas.parse import parse
from jaxfit.lanes.backends.cpu.native import link_stored_kernels
from jaxfit.programs.compiler import compiled
from jaxfit.programs.description import digest_of

ONES = np.ones(3)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFIT_CACHE", str(tmp_path / "cache"))
    with computing_on("cpu"):
        yield tmp_path / "cache"


def run_scaling(factor, description, x=ONES, warns=False):
    """Return the result of a newly compiled function, and whether it was traced."""
    traces = []

    def scale(x):
        traces.append(x)
        if warns:
            warnings.warn(Caveat(Topic.SLOW_MODEL, "slow"), stacklevel=1)
        return {"scaled": factor * x}

    return compiled(scale, x, description=description)(x)["scaled"].tolist(), bool(traces)


def test_a_described_function_is_traced_once_for_each_description_and_shape(folder):
    assert run_scaling(2, 2) == ([2, 2, 2], True)
    assert run_scaling(2, 2) == ([2, 2, 2], False)
    assert run_scaling(3, 3) == ([3, 3, 3], True)
    assert run_scaling(2, 2, ONES[:2]) == ([2, 2], True)


def test_a_function_without_a_description_is_traced_but_not_compiled_again(folder, monkeypatch):
    run_scaling(2, None)
    assert run_scaling(3, None) == ([3, 3, 3], True)
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("it compiles"))
    assert run_scaling(2, None) == ([2, 2, 2], True)


def test_programs_that_read_different_arguments_are_kept_apart(folder):
    assert compiled(lambda a, b: -a, ONES, ONES)(ONES, 2 * ONES)[0] == -1
    assert compiled(lambda a, b: -b, ONES, ONES)(ONES, 2 * ONES)[0] == -2


def test_a_warning_from_tracing_is_given_in_every_run(folder):
    for _ in range(2):
        with pytest.warns(UserWarning, match="slow"):
            run_scaling(2, 2, warns=True)


def test_a_shortcut_to_a_pruned_program_is_passed_over(folder):
    run_scaling(2, 2)
    [program] = folder.glob("jaxfit_program_*")
    program.unlink()
    assert run_scaling(2, 2) == ([2, 2, 2], True)


def test_a_program_whose_kernel_was_pruned_is_not_loaded(folder):
    assert link_stored_kernels(b"no kernel")
    assert not link_stored_kernels(b"call jaxfit_lanes_" + b"0" * 32)


@pytest.mark.parametrize("part", ["jaxfit", "models"])
def test_a_change_to_the_source_makes_another_build(part, tmp_path, monkeypatch):
    [folder] = [folder for folder in build._source_folders() if os.path.basename(folder) == part]
    assert os.path.isfile(os.path.join(folder, "__init__.py"))
    monkeypatch.setattr(build, "_source_folders", lambda: [tmp_path])
    source = tmp_path / "layer" / "step.py"
    source.parent.mkdir()
    source.write_text("step = 1")
    before = build.build_identity.__wrapped__()
    source.write_text("step = 2")
    assert build.build_identity.__wrapped__() != before


def test_another_optax_makes_another_build(monkeypatch):
    before = build.build_identity.__wrapped__()
    monkeypatch.setattr(build, "version", {"optax": "99"}.get)
    assert build.build_identity.__wrapped__() != before


class UsersOwn:
    def method(self):
        return 1


@functools.cache
def remembering():
    return 1


@pytest.mark.parametrize(
    "code",
    [run_scaling, UsersOwn, UsersOwn(), UsersOwn().method, functools.partial(run_scaling), remembering, os],
    ids=lambda code: type(code).__name__,
)
def test_a_users_code_has_no_digest(code):
    assert digest_of({"deep": [(1, code)]}) is None
    assert not callable(code) or digest_of(jax.jit(code)) is None


def test_formulas_are_told_apart_however_deep():
    def long_sum(last):
        return sum([parse("a * b", "a test")] * 5000, parse(last, "a test"))

    assert digest_of(long_sum("c")) == digest_of(long_sum("c")) != digest_of(long_sum("d"))


DECAY = "A = 8; k = 1; J: A -> ; k * A"
TABLE = {"time": [1, 2], "A": [4.0, 2.0]}


def read_decay(folder, model=DECAY, table=TABLE, **options):
    (folder / "decay.ant").write_text(model)
    return jaxfit.read_problem(folder / "decay.ant", table, {"k": (0.1, 10)}, **options)


def test_each_change_to_a_problem_changes_its_digest(tmp_path):
    def digest(*arguments, **options):
        return read_decay(tmp_path, *arguments, **options).definition.objective.digest

    digests = [
        digest(),
        digest(DECAY.replace("8", "9")),
        digest(DECAY + "^2"),
        digest(DECAY + "; at (A < 1): A = 5"),
        digest(DECAY + "; at (A < 1): A = 6"),
        digest(DECAY, TABLE | {"time": [1, 3]}),
        digest(solver="rodas4"),
        digest(objective="sod"),
        digest(atol=1e-9),
        digest(max_step_size=0.1),
    ]
    assert None not in digests and len(set(digests)) == len(digests)
    assert digest() == digests[0]


def test_an_edited_model_file_gives_its_own_value(tmp_path):
    for start in (8, 9, 8):
        value = read_decay(tmp_path, DECAY.replace("8", str(start))).evaluate({"k": 1.0}).value
        assert value == pytest.approx(((start * np.exp([-1, -2]) - TABLE["A"]) ** 2).sum(), rel=1e-5)


def test_a_model_that_is_changed_in_place_leaves_no_program_for_the_original(folder, tmp_path):
    changed = read_decay(tmp_path)
    joint = jaxfit.Joint({"changed": changed, "original": read_decay(tmp_path)})
    assert joint.definition.evaluator.objective.digest
    changed.model.initial["A"] = 80.0
    changed.evaluate({"k": 1.0})
    assert joint.definition.evaluator.objective.digest is None

    original = read_decay(tmp_path)
    value = original.evaluate({"k": 1.0}).value
    assert value == pytest.approx(((8 * np.exp([-1, -2]) - TABLE["A"]) ** 2).sum(), rel=1e-5)
    assert original.definition.objective.digest  # tracing is no change


SETTINGS = {"rate": 1.0}


def python_decay(rhs=lambda t, y, p: -p["k"] * y, start=8.0, **options):
    return jaxfit.Problem(jaxfit.ODE(rhs, {"A": start}, **options), TABLE, {"k": (0.1, 10)})


def test_a_model_in_python_is_known_by_what_it_computes():
    def with_table(last):
        table = np.append(np.ones(2000), last)
        return python_decay(lambda t, y, p: -p["k"] * y * jnp.interp(t, np.arange(2001), table))

    problems = [
        python_decay(),
        python_decay(lambda t, y, p: -jax.lax.stop_gradient(p["k"]) * y),
        python_decay(lambda t, y, p: -p["k"] * y * 1.5),
        python_decay(lambda t, y, p: -p["k"] * y * np.nextafter(1.5, 2)),
        python_decay(lambda t, y, p: jnp.where(t > 1, -y, p["k"])),
        python_decay(lambda t, y, p: jnp.where(t > 1, p["k"], -y)),
        python_decay(start=lambda p: p["k"] + 1),
        python_decay(start=lambda p: p["k"] + 2),
        python_decay(observables={"B": lambda t, y, p: y[0] ** 2}),
        python_decay(observables={"B": lambda t, y, p: y[0] ** 3}),
        python_decay(switch_times=[lambda p: p["k"] / 2]),
        python_decay(switch_times=[lambda p: p["k"] / 3]),
        with_table(1),
        with_table(2),
    ]
    digests = [problem.definition.objective.digest for problem in problems]
    assert None not in digests and len(set(digests)) == len(digests)
    assert python_decay(lambda t, y, p: -p["k"] * y).definition.objective.digest == digests[0]


def test_a_model_whose_trace_hides_some_code_has_no_digest():
    own_rule = jax.custom_jvp(lambda y: y)
    own_rule.defjvp(lambda primals, tangents: (primals[0], 2 * tangents[0]))
    dose = jaxfit.Event(time=1.5, change=lambda t, y, p: y + 1)
    for problem in (python_decay(lambda t, y, p: -p["k"] * own_rule(y)), python_decay(events=[dose])):
        assert problem.definition.objective.digest is None


@pytest.mark.slow
def test_a_global_variable_that_changes_never_gives_the_program_of_its_other_value(folder, monkeypatch):
    def rhs(t, y, p):
        return -SETTINGS["rate"] * p["k"] * y

    def expected(rate):
        return pytest.approx(((8 * np.exp([-rate, -2 * rate]) - TABLE["A"]) ** 2).sum(), rel=1e-5)

    early = python_decay(rhs)
    with monkeypatch.context() as patch:
        patch.setitem(SETTINGS, "rate", 2.0)
        jax.jit(early.value).lower({"k": 1.0})  # its traces are kept
        assert python_decay(rhs).evaluate({"k": 1.0}).value == expected(2)
    early.evaluate({"k": 1.0})
    assert early.definition.objective.digest is None
    assert python_decay(rhs).evaluate({"k": 1.0}).value == expected(1)


@pytest.mark.slow
def test_the_digest_of_a_problem_is_the_same_in_another_process(shared):
    [path] = shared.glob("petab_collection/Brannmark*/*.yaml")
    script = f"import jaxfit; print(jaxfit.read_problem({str(path)!r}).definition.objective.digest)"
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=300)
    assert printed.strip() == jaxfit.read_problem(path).definition.objective.digest


def test_a_model_file_is_parsed_once_unless_it_gives_a_warning(folder, tmp_path, monkeypatch):
    first = read_decay(tmp_path).definition.objective.digest
    with monkeypatch.context() as patch:
        patch.setattr(DocumentReader, "read", lambda _: pytest.fail("it parses"))
        assert read_decay(tmp_path).definition.objective.digest == first
    for _ in range(2):
        with pytest.warns(UserWarning, match="constraint"):
            read_decay(tmp_path, DECAY + "; constraint positive: A > 0")
