"""Starts programs on MPI ranks: on this host, or in two network namespaces that stand in for two hosts."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

OPEN_MPI = {
    **dict.fromkeys(["OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"], "1"),
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}
_SLOW_LINK = Path(__file__).with_name("slow_link.py")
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

    def each_with(self, prefixes: Sequence[Sequence[Any]]) -> list[list[Any]]:
        return [[*host, *own] for host, own in zip(self.prefixes, prefixes, strict=True)]

    def traffic(self) -> str:
        """An idle cable carries nothing, so this fails if MPI has found another way."""
        links = [json.loads(_run(f"ip -n {name} -s -j link show dev cable"))[0] for name in self.names]
        sent = [link["stats64"]["tx"]["bytes"] for link in links]
        if not all(sent):
            sys.exit("MPI has not used the cable between the namespaces")
        return "The cable has carried {} bytes one way, and {} the other.".format(*sent)


@contextlib.contextmanager
def two_hosts(delay: float = 0) -> Iterator[Hosts]:
    """The `delay` is in milliseconds, for each direction."""
    hosts, middle = Hosts(), f"jaxfit-{os.getpid()}-link"
    with contextlib.ExitStack() as stack:

        def plug(name: str, device: str) -> None:
            _run(f"ip -n {name} link set dev {device} addrgenmode none")  # IPv6 would chatter
            _run(f"ip -n {name} link set dev {device} up")

        for name in [*hosts.names, middle][: 3 if delay else 2]:
            _run(f"ip netns add {name}")
            stack.callback(_run, f"ip netns delete {name}")
        if delay:
            for name, side in zip(hosts.names, "ab", strict=True):
                _run(f"ip link add name cable netns {name} type veth peer name {side} netns {middle}")
                plug(middle, side)
            link = ["ip", "netns", "exec", middle, sys.executable, _SLOW_LINK, str(delay)]
            relay = stack.enter_context(subprocess.Popen(link, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            if not relay.stdout.readline():
                sys.exit("the slow link has not started")
        else:
            _run("ip link add name cable netns {} type veth peer name cable netns {}".format(*hosts.names))
        for number, name in enumerate(hosts.names, 1):
            _run(f"ip -n {name} address add 192.0.2.{number}/24 dev cable")
            _run(f"ip -n {name} link set dev lo up")
            plug(name, "cable")
        for name in hosts.names:
            _await_cable(name)
        yield hosts


def _await_cable(name: str) -> None:
    """The kernel may take a second to call it up, and until then MPI passes it over."""
    for _ in range(50):
        if "state UP" in _run(f"ip -n {name} link show dev cable"):
            return
        time.sleep(0.1)
    sys.exit(f"the cable of {name} has not come up")


def _run(command: str) -> str:
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout
