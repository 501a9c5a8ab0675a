"""Where AMICI and pyPESTO are installed, and how a worker script is started in that environment."""

import json
import os
import select
import signal
import subprocess
from pathlib import Path
from typing import Any, Self

from benchmarks.common.report import RESULTS

PEERS_FOLDER = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("JAXFIT_PEERS", PEERS_FOLDER / ".venv")).absolute()
COMPILED_MODELS = RESULTS.absolute() / "amici_models"


def install_if_missing() -> None:
    if not list(ENVIRONMENT.glob("lib/*/site-packages/pyscat")):
        subprocess.run(["bash", PEERS_FOLDER / "install"], check=True, stdout=2)  # to standard error


def start(script: str, *arguments: Any, **popen_options: Any) -> subprocess.Popen:
    """Starts a script of this folder in a new process group, so that its children can be ended with it."""
    programs = ENVIRONMENT / "bin"
    if not (programs / "python").exists():
        raise SystemExit(
            f"AMICI is not in {ENVIRONMENT}: run {PEERS_FOLDER / 'install'}, or set JAXFIT_PEERS."
        )
    return subprocess.Popen(
        [programs / "python", PEERS_FOLDER / script, *map(str, arguments)],
        env=os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"},  # for CMake and SWIG
        stdout=subprocess.PIPE,
        process_group=0,
        **popen_options,
    )


class PeerWorker:
    """A script that answers requests through `serving.serve`. Use it in a `with` statement.

    It inherits this process's core, and computes only while this process waits.
    """

    def __init__(self, script: str) -> None:
        self._process = start(script, stdin=subprocess.PIPE, text=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        with self._process:
            os.killpg(self._process.pid, signal.SIGTERM)  # Ninja passes this signal on to the compiler

    def ask(self, request: dict[str, Any], timeout: float | None = None) -> dict[str, Any]:
        print(json.dumps(request), file=self._process.stdin, flush=True)
        readable, _, _ = select.select([self._process.stdout], [], [], timeout)
        if not readable:
            raise TimeoutError
        line = self._process.stdout.readline()
        if not line:
            raise ChildProcessError("the peer's worker has ended; its error is above")
        return json.loads(line)
