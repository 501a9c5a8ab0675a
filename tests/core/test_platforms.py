"""Systems that lack something, forks, back ends that fail, and a cache that is damaged, full or shared."""

import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import pytest

import jaxfit
from jaxfit.core import cache, devices
from jaxfit.programs import jax_cache

PATIENCE = 300  # seconds, only so that a fault cannot hang the tests
LIKE_WINDOWS = """
import math, os, signal, sys
import jax, llvmlite.binding, scipy.stats  # they know their own platform

for name in "fork register_at_fork geteuid getuid sched_getaffinity sched_yield killpg setpgid pread".split():
    delattr(os, name)
for name in "SIGUSR1 SIGKILL SIGHUP SIGCHLD SIGALRM".split():
    delattr(signal, name)
sys.modules["fcntl"] = sys.modules["resource"] = sys.modules["pwd"] = None

def refuse(*arguments, **options):
    raise RuntimeError("JITLink is currently unsupported on Windows")

llvmlite.binding.create_lljit_compiler = refuse
import jaxfit, jaxfit.cli

assert not jaxfit.minimize(lambda x: x[0] ** 2, [(-1, 1)], "de", max_evals=40).warnings
model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"y": 1.0})
problem = jaxfit.Problem(model, {"time": [1], "y": [math.exp(-2)]}, {"k": (0.1, 5)}, solver="tsit5")
result = jaxfit.fit(problem, "de", max_evals=400, out=sys.argv[1])
assert abs(result.x[0] - 2) < 1e-3, result
assert "through XLA" in result.warnings[0] and "unsupported on Windows" in result.warnings[0]
"""
FORK = """
import os, jax, jaxfit

jax.numpy.ones(2).block_until_ready()
if os.fork():
    raise SystemExit(os.waitstatus_to_exitcode(os.wait()[1]))
try:
    jaxfit.minimize(lambda x: x[0], [(0, 1)])
except jaxfit.InputError as error:
    os._exit(0 if "spawn" in str(error) else 1)
os._exit(1)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFIT_CACHE", str(tmp_path / "cache"))
    return cache.folder()


@pytest.mark.slow
def test_a_system_like_windows_fits_through_xla(tmp_path):
    subprocess.run([sys.executable, "-c", LIKE_WINDOWS, tmp_path], check=True, timeout=PATIENCE)


@pytest.mark.slow
def test_a_kernel_that_fails_to_link_gives_way_to_xla(monkeypatch):
    def fail(*arguments):
        raise RuntimeError("Symbols not found")

    monkeypatch.setattr("llvmlite.binding.JITLibraryBuilder.link", fail)
    problem = jaxfit.Problem(jaxfit.ODE(lambda t, y, p: 0.731 + 0 * y, {"y": 0.0}), solver="tsit5")
    with pytest.warns(UserWarning, match=r"cannot be linked on this system \(Symbols not found\)"):
        assert problem.simulate(times=[2]).y[0] == pytest.approx(2 * 0.731)


@pytest.mark.slow
def test_a_fork_is_told_to_use_spawn():
    subprocess.run([sys.executable, "-W", "ignore", "-c", FORK], check=True, timeout=PATIENCE)


@pytest.mark.parametrize("find", [lambda: devices.find_devices(None), devices.cpu_if_any])
def test_the_error_of_a_back_end_gives_its_cause(monkeypatch, find):
    def fail(backend):
        raise RuntimeError("Unable to initialize backend 'cuda': the driver is too old")

    monkeypatch.setattr(jax, "local_devices", fail)
    with pytest.raises(jaxfit.InputError, match=r"^JAX cannot start: .*the driver is too old"):
        find()


@pytest.mark.slow
def test_a_cut_off_entry_of_xla_is_replaced_without_a_warning(folder):
    def in_a_new_process():
        jax_cache._heal.cache_clear()
        with jax_cache.in_our_folder(), warnings.catch_warnings():
            warnings.simplefilter("error")
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            assert jax.jit(lambda x: 3 * x + 1)(two) == 7

    two = jnp.asarray(2)
    in_a_new_process()
    (entry,) = folder.glob("jit__lambda*-cache")
    written = entry.stat().st_mtime_ns
    in_a_new_process()
    assert entry.stat().st_mtime_ns == written
    os.truncate(entry, 100)
    in_a_new_process()
    assert entry.stat().st_size > 100


def test_the_cache_keeps_to_its_size_and_deletes_no_other_file(folder, monkeypatch):
    monkeypatch.setenv("JAXFIT_CACHE_MB", "1")
    (folder / "thesis.pdf").write_bytes(bytes(2 * 10**6))
    names = [f"search_{0:032}", f"jit_answer-{1:064}-cache", f"jaxfit_lanes_{2:032}.o", f"search_{3:032}"]
    for age, name in enumerate(names[:3]):
        cache.write(name, bytes(300_000))
        os.utime(folder / name, (age, age))
    assert cache.read(names[0])
    cache.write(names[3], bytes(300_000))
    assert {path.name for path in folder.iterdir()} == {"thesis.pdf", *names} - {names[1]}


@pytest.mark.parametrize("mode", [0o770, 0o1777, None])
def test_a_cache_that_others_may_write_to_is_not_used(folder, monkeypatch, mode):
    cache.write("entry", b"planted")
    if mode:
        folder.chmod(mode)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="others may write"):
        assert cache.remembered("entry", lambda: b"made") == b"made"
    with jax_cache.in_our_folder():
        assert not jax.config.values["jax_compilation_cache_dir"]
