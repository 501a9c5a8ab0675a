"""Runs a worker script twice: with the jaxfit of an earlier commit, and with that of the working tree.

A worker reads one JSON request from each line of its input, and prints one line of JSON in reply. It may use
only jaxfit's public API and nothing of the package `benchmarks`, because any commit must be able to run it.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.common.harness import ROOT


@contextlib.contextmanager
def installed(commit: str) -> Iterator[Path]:
    """A temporary folder in which that commit's jaxfit is installed, without its dependencies."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"git cannot read the commit {commit!r}.")
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "source"), Path(folder, "installed")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(source)
        install = ["install", "--quiet", "--no-deps", "--target", target, source]
        pip = subprocess.run([sys.executable, "-m", "pip", *install], capture_output=True, text=True)
        if pip.returncode:
            sys.exit(f"pip cannot install the commit {commit}:\n{pip.stderr}")
        yield target


class Worker:
    """The connection to a worker's process."""

    def __init__(self, process: subprocess.Popen) -> None:
        self._process = process

    def send(self, **request: Any) -> None:
        print(json.dumps(request), file=self._process.stdin, flush=True)

    def receive(self) -> Any:
        line = self._process.stdout.readline()
        if not line:
            sys.exit("A worker has ended; its error is above.")
        return json.loads(line)

    def ask(self, **request: Any) -> Any:
        self.send(**request)
        return self.receive()


@contextlib.contextmanager
def worker_pair(script: str, earlier_jaxfit: Path, *arguments: Any) -> Iterator[tuple[Worker, Worker]]:
    """The earlier and the current worker, each with an empty compilation cache.

    Args:
        script: The name of a file in this folder.
        earlier_jaxfit: The folder that `installed` gives.
        arguments: The script's command-line arguments.
    """
    command = [sys.executable, Path(__file__).with_name(script), *map(str, arguments)]
    with contextlib.ExitStack() as stack:
        workers = []
        # PYTHONPATH comes before the jaxfit that is installed in this environment.
        for python_path in (str(earlier_jaxfit), ""):
            cache = stack.enter_context(tempfile.TemporaryDirectory())
            environment = os.environ | {"PYTHONPATH": python_path, "JAXFIT_CACHE": cache}
            process = subprocess.Popen(
                command, env=environment, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE
            )
            workers.append(Worker(stack.enter_context(process)))
        yield workers[0], workers[1]
