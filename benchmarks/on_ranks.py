"""Starts programs on MPI ranks: on this host, or in two network namespaces that stand in for two hosts."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

OPEN_MPI = {
    **dict.fromkeys(["OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"], "1"),
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}
# MPICH would otherwise see one host, and use its memory.
_OVER_TCP = {
    "MPIR_CVAR_NOLOCAL": "1",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "cable",
    "UCX_TLS": "tcp,self",
    "UCX_NET_DEVICES": "cable",
}


def launcher(python: str = sys.executable) -> str:
    found = shutil.which("mpirun", path=f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}")
    return found or sys.exit("MPI is absent: run scripts/install_mpi.py")


def started(prefixes: Sequence[Sequence[Any]], *words: Any, python: str = sys.executable) -> subprocess.Popen:
    """One rank for each prefix, which is a command such as `taskset` that runs Python, or nothing."""
    ranks = [word for prefix in prefixes for word in (":", "-n", 1, *prefix, python, *words)][1:]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        [launcher(python), *map(str, ranks)], env=os.environ | OPEN_MPI, text=True, **pipes
    )


def printed(job: subprocess.Popen, seconds: float = 600) -> Any:
    try:
        out, err = job.communicate(timeout=seconds)
    finally:
        job.terminate()
    if job.returncode:
        raise RuntimeError(f"{' '.join(job.args)} ended with status {job.returncode}:\n{err}")
    return json.loads(out)


def pinned(ranks: int) -> list[list[Any]]:
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < ranks:
        sys.exit(f"this needs {ranks} cores")
    return [["taskset", "-c", core] for core in cores[:ranks]]


class Hosts:
    """Two namespaces with a cable between them. It needs root, iproute2 and MPICH."""

    def __init__(self) -> None:
        self.names = [f"jaxfit-{os.getpid()}-{side}" for side in "ab"]
        settings = [f"{name}={value}" for name, value in _OVER_TCP.items()]
        self.prefixes = [["ip", "netns", "exec", name, "env", *settings] for name in self.names]

    def delay(self, milliseconds: float) -> None:
        """In each direction."""
        for name in self.names:
            _run(f"tc -n {name} qdisc replace dev cable root netem delay {milliseconds}ms limit 100000")

    def bytes_sent(self) -> int:
        return json.loads(_run(f"ip -n {self.names[0]} -s -j link show dev cable"))[0]["stats64"]["tx"][
            "bytes"
        ]


@contextlib.contextmanager
def two_hosts() -> Iterator[Hosts]:
    hosts = Hosts()
    with contextlib.ExitStack() as stack:
        for name in hosts.names:
            _run(f"ip netns add {name}")
            stack.callback(_run, f"ip netns delete {name}")
        _run("ip link add name cable netns {} type veth peer name cable netns {}".format(*hosts.names))
        for number, name in enumerate(hosts.names, 1):
            _run(f"ip -n {name} address add 192.0.2.{number}/24 dev cable")
            for device in ("cable", "lo"):
                _run(f"ip -n {name} link set dev {device} up")
        yield hosts


def _run(command: str) -> str:
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout
