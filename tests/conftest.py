"""Fixtures that all tests share, and the settings that keep a run short.

Nearly all of the tests' time goes into tracing and compiling, and little into running what was compiled.
"""

import ctypes.util
import gc
import os
import signal
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from _pytest import runner
from hypothesis import settings

from jaxfit.core import cache

settings.register_profile("quick", deadline=None, derandomize=True, database=None, max_examples=25)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]
# The entries of tests/ that hold the longest files. They start first, so that no worker idles at the end.
LONGEST_FIRST = """
gpu benchmark_scripts test_docs.py test_reference.py algorithms runtime analysis simulate formats objective
fitting models test_packaging.py
""".split()
MANY_OBJECTS = 200_000  # new ones, after which it is time to look for garbage


def quick_compiling():
    """The environment variables that halve XLA's time for compiling."""
    flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    if version("jaxlib").startswith("0.10."):  # an unknown flag would abort
        flags += " --xla_cpu_use_fusion_emitters=false"
    return {"XLA_FLAGS": flags, "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0"}


def quick_allocating():
    """The environment variables that start Python on jemalloc with huge pages, if that is installed."""
    library = ctypes.util.find_library("jemalloc")
    if not library:
        return {}
    options = "thp:always,metadata_thp:always,dirty_decay_ms:60000,narenas:1"
    return {"LD_PRELOAD": library, "MALLOC_CONF": options, "PYTHONMALLOC": "malloc"}


def pytest_configure(config):
    gc.set_threshold(25 * MANY_OBJECTS)  # garbage is collected between the tests, unless one makes very much
    # A shell's background job ignores Ctrl-C, and would hand that down to every process that a test starts.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    patch = pytest.MonkeyPatch()
    config.add_cleanup(patch.undo)
    is_worker = hasattr(config, "workerinput")
    if not is_worker:
        set_environment(config, patch)
    elif os.environ.get("LD_PRELOAD") == quick_allocating().get("LD_PRELOAD"):
        # The programs that tests start, such as a browser, keep their own allocators.
        for name in quick_allocating():
            patch.delenv(name, raising=False)
    skip_pruning(Path(os.environ["JAXFIT_CACHE"]).resolve(), patch)


def set_environment(config, patch):
    """One compilation cache serves the whole run, its workers and its subprocesses.

    It starts empty, unless JAXFIT_TEST_CACHE names a folder that several runs share.
    """
    scratch = tempfile.TemporaryDirectory(prefix="jaxfit-cache-")
    config.add_cleanup(scratch.cleanup)
    variables = quick_compiling() | {
        "JAXFIT_CACHE": os.environ.get("JAXFIT_TEST_CACHE", scratch.name),
        "XDG_STATE_HOME": os.path.join(scratch.name, "state"),
    }
    if config.getoption("numprocesses") and "LD_PRELOAD" not in os.environ:
        variables |= quick_allocating()
    for name, value in variables.items():
        patch.setenv(name, value)


def skip_pruning(run_cache, patch):
    """Pruning looks at every entry after each write, and the run's cache gets thousands of them."""
    prune = cache.prune

    def prune_other_caches(folder):
        if folder != run_cache:
            prune(folder)

    patch.setattr(cache, "prune", prune_other_caches)


@pytest.hookimpl(tryfirst=True)  # older versions of xdist read the groups in this hook
def pytest_collection_modifyitems(config, items):
    """Keep each file on one worker, so that what its tests share is compiled once, and order the files."""
    if not hasattr(config, "workerinput") or len({test.path for test in items}) == 1:
        return
    for test in items:
        if not test.get_closest_marker("xdist_group"):
            test.add_marker(pytest.mark.xdist_group(f"{test.path.parent.name}.{test.path.stem}"))

    def position(test):
        for number, entry in enumerate(LONGEST_FIRST):
            if test.path.is_relative_to(ROOT / "tests" / entry):
                return number
        return len(LONGEST_FIRST)

    items.sort(key=position)


def pytest_collection_finish():
    gc.freeze()  # all that has been imported stays, so the collector need not search it again


def pytest_runtest_protocol(item, nextitem):
    """Tracing makes many objects. What outlasts its test is mostly in a cache, and is searched only once."""
    if gc.get_count()[0] > MANY_OBJECTS:
        gc.collect()
        gc.freeze()
    return run_on_a_large_frame(item, nextitem)


def run_on_a_large_frame(test, next_test):
    """Run a test as pytest does, with a megabyte of room for the frames of its calls.

    CPython keeps frames in blocks of 16 kB, and maps and unmaps one whenever the depth of calls crosses a
    block's end. Tracing does that so often that it can take a quarter of a test's time. A frame that is
    declared to need 1 MB gets a block of 2 MB, whose other half then holds all deeper frames.
    """
    return runner.pytest_runtest_protocol(test, next_test)


run_on_a_large_frame.__code__ = run_on_a_large_frame.__code__.replace(co_stacksize=2**17)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference files that are not part of the project."""
    folder = Path(os.environ.get("JAXFIT_SHARED", ROOT.parent / "shared"))
    if not folder.is_dir():
        pytest.skip("the reference files are absent: set JAXFIT_SHARED to their folder")
    return folder


@pytest.fixture
def own_core():
    """A benchmark keeps to the first core that it may use, and two workers would crowd onto that."""
    allowed, worker = os.sched_getaffinity(0), int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    os.sched_setaffinity(0, {sorted(allowed)[worker % len(allowed)]})
    yield
    os.sched_setaffinity(0, allowed)


@pytest.fixture
def optimised(monkeypatch):
    """For programs that run for long enough to repay the optimiser that `quick_compiling` turns off."""
    from jaxfit.programs import compiler

    options, level = compiler.compiler_options, {"xla_backend_optimization_level": 2}
    monkeypatch.setattr(compiler, "compiler_options", lambda use: options(use) | level)
    monkeypatch.setattr(compiler.store, "shortcut_name", lambda *_: None)  # which knows only the `use`


@pytest.fixture
def float64():
    """For tests that call the inner layers; the public calls switch to float64 themselves."""
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def counts(tmp_path_factory):
    """The file counts.csv: exact courses of prey and predator for a = 1.1, b = 0.4 and c = 0.7."""
    import numpy as np
    from scipy.integrate import solve_ivp

    def rhs(t, y):
        return [1.1 * y[0] - 0.4 * y[0] * y[1], 0.4 * y[0] * y[1] - 0.7 * y[1]]

    path = tmp_path_factory.mktemp("predation") / "counts.csv"
    solved = solve_ivp(rhs, (0, 15), [10, 5], "DOP853", np.arange(1, 16), rtol=1e-12, atol=1e-12)
    np.savetxt(path, np.c_[solved.t, solved.y.T], delimiter=",", header="time,prey,predator", comments="")
    return path


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """CI installs all that the tests need, so a skip there is a failure, unless the test needs a GPU."""
    report = yield
    is_excused = hasattr(report, "wasxfail") or "hardware" in item.keywords
    if report.skipped and os.environ.get("CI") and not is_excused:
        report.outcome, report.longrepr = "failed", f"a skip fails in CI: {report.longrepr}"
    return report
