"""What `jaxfit doctor` finds out about the devices and MPI."""

import importlib.util
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfit.analysis.diagnostics.kernel_check import kernel_failure
from jaxfit.core import cache, device_rule
from jaxfit.core.devices import computing_on, current_devices, placement
from jaxfit.core.errors import InputError
from jaxfit.core.launch import launch
from jaxfit.core.machine import available_cores
from jaxfit.runtime.mpi.world import INSTALL, World, current_world

_PATIENCE = 120  # seconds for two ranks to start and to exchange


class Finding(NamedTuple):
    subject: str
    status: str  # "ok", "note" or "problem"
    found: str
    advice: str = ""


def examine() -> list[Finding]:
    with computing_on("gpu" if device_rule.find_gpus() else None):
        findings = [*_devices(), _kernel(), _cache()]
        try:
            world = current_world()
        except InputError as error:
            return [*findings, Finding("ranks", "problem", str(error))]
        library = list(_library())
        if world.size > 1:
            return [*findings, *library, *_ranks(world), _exchange(world)]
        return [*findings, *library, *([_trial_launch()] if library[0].status == "ok" else [])]


def _devices() -> Iterator[Finding]:
    devices = current_devices()
    kinds = ", ".join(f"{device.device_kind} {device.id}" for device in devices)
    yield Finding("devices", "ok", f"jax {jax.__version__} on {kinds}; {available_cores()} cores")
    if devices[0].platform == "cpu" and Path("/dev/nvidiactl").exists():
        yield Finding(
            "gpu",
            "note",
            "there is an NVIDIA driver, but JAX finds no GPU",
            "pip install '.[cuda13]', or '.[cuda12]' for a driver before 580",
        )


def _kernel() -> Finding:
    place = placement()
    if cause := kernel_failure():
        advice = "Fits will use the CPU. Check the driver and the CUDA extra" if place.card else ""
        return Finding("kernel", "problem", f"generated code fails on {place.name}: {cause}", advice)
    return Finding("kernel", "ok", f"generated code gives a known solution on {place.name}")


def _cache() -> Finding:
    if folder := cache.folder():
        return Finding("cache", "ok", str(folder))
    return Finding(
        "cache", "note", "off, so every run compiles anew", "Set JAXFIT_CACHE to a folder of your own"
    )


def _library() -> Iterator[Finding]:
    if missing := [name for name in ("mpi4py", "mpi4jax") if importlib.util.find_spec(name) is None]:
        yield Finding(
            "mpi", "note", f"{' and '.join(missing)} not installed; islands run in one process", INSTALL
        )
        return
    try:
        from jaxfit.runtime.mpi import library
    except (ImportError, RuntimeError) as error:
        advice = f"mpi4py and mpi4jax must be built for the MPI and the JAX at hand. {INSTALL}"
        yield Finding("mpi", "problem", f"it does not load: {str(error).splitlines()[0]}", advice)
        return
    yield Finding("mpi", "ok", library.description())
    aware, built, asked = library.is_cuda_aware(), library.has_cuda_build(), library.passes_gpu_buffers()
    found = f"the MPI is {({True: '', False: 'not ', None: 'not known to be '})[aware]}CUDA-aware"
    if current_devices()[0].platform == "cpu":
        yield Finding("cuda", "ok", f"{found}, which matters only with GPUs")
    elif not built:
        yield Finding(
            "cuda", "problem", "mpi4jax was built without CUDA", f"Set CUDA_PATH to the toolkit. {INSTALL}"
        )
    elif asked and aware is False:
        yield Finding(
            "cuda", "problem", f"{found}, and would crash on GPU buffers", "Set MPI4JAX_USE_CUDA_MPI=0"
        )
    elif not asked:
        advice = "Set MPI4JAX_USE_CUDA_MPI=1" + ("" if aware else ", once you have an MPI that is")
        yield Finding("cuda", "note", f"{found}; migrants pass through host memory", advice)
    else:
        yield Finding("cuda", "ok", f"{found}; migrants stay on the GPUs")


def _ranks(world: World) -> Iterator[Finding]:
    ranks = world.allgather((socket.gethostname(), available_cores(), jax.__version__, launch().local_size))
    hosts, cores, versions, neighbours = zip(*ranks, strict=True)
    each = f"{min(cores)}" + (f" to {max(cores)}" if min(cores) < max(cores) else "")
    yield Finding("ranks", "ok", f"{world.size} on {len(set(hosts))} hosts, with {each} cores each")
    if len(set(versions)) > 1:
        yield Finding(
            "versions",
            "problem",
            f"jax {', '.join(sorted(set(versions)))}",
            "Use one environment on all hosts",
        )
    platform = current_devices()[0].platform
    if platform != "cpu" and max(neighbours) > jax.local_device_count(platform):
        yield Finding("gpu", "note", "several ranks share a GPU", "Start one rank for each GPU")


def _exchange(world: World) -> Finding:
    gather, own, times = jax.jit(world.on_device), jnp.full(16, float(world.rank)), []
    for _ in range(20):
        began = time.perf_counter()
        gathered = np.asarray(gather(own))
        times.append(time.perf_counter() - began)
    if not all(world.allgather((gathered == np.arange(world.size)[:, None]).all())):
        return Finding("exchange", "problem", "the numbers that arrived are wrong", INSTALL)
    return Finding(
        "exchange", "ok", f"{world.size} ranks, in compiled code, in {1e6 * min(times):.0f} microseconds"
    )


def _trial_launch() -> Finding:
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    if not (launcher := shutil.which("mpirun", path=places)):
        return Finding("exchange", "note", "there is no mpirun", "Try `srun -n 2 jaxfit doctor`")
    # Open MPI refuses root, and more ranks than cores. This process has begun an MPI of its own.
    allowed = "OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "OMPI_MCA_rmaps_base_oversubscribe"
    environment = (
        os.environ | dict.fromkeys(allowed, "1") | {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    )
    environment.pop("JAXFIT_MPI", None)
    command = [launcher, "-n", "2", sys.executable, "-m", "jaxfit", "doctor", "--json"]
    with subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as job:
        try:
            printed, errors = job.communicate(timeout=_PATIENCE)
        except subprocess.TimeoutExpired:
            job.terminate()  # which the launcher passes on to its ranks
            return Finding(
                "exchange",
                "problem",
                f"two ranks from {launcher} hang",
                "Check the firewall and the host's name",
            )
    try:
        last = Finding(**json.JSONDecoder().raw_decode(printed)[0]["checks"][-1])
    except ValueError:
        last = Finding(
            "", "problem", next((line for line in errors.splitlines() if line.strip("- ")), "no output")
        )
    if last.subject == "exchange":
        return last._replace(found=f"{last.found}, with {launcher}")
    found = last.found if last.status == "problem" else "the two processes do not know of each other"
    return Finding("exchange", "problem", f"with {launcher}: {found}", "Use the launcher of the MPI above")
