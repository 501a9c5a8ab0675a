"""Where AMICI and pyPESTO are installed, and how a script is started there."""

import os
import subprocess
from pathlib import Path
from typing import Any

from report import RESULTS

PEERS = Path(__file__).resolve().parent / "peers"
MODELS = RESULTS.absolute() / "amici_models"
PROGRAMS = Path(os.environ.get("JAXFIT_PEERS", PEERS / ".venv"), "bin").absolute()


def install_if_missing() -> None:
    if not list(PROGRAMS.parent.glob("lib/*/site-packages/pyscat")):
        subprocess.run(["bash", PEERS / "install"], check=True, stdout=2)


def start(script: str, *words: Any, **options: Any) -> subprocess.Popen:
    """In a process group of its own, so that its compiler and its workers can be ended with it."""
    if not (PROGRAMS / "python").exists():
        raise SystemExit(f"AMICI is not in {PROGRAMS.parent}: run {PEERS / 'install'}, or set JAXFIT_PEERS.")
    return subprocess.Popen(
        [PROGRAMS / "python", PEERS / script, *map(str, words)],
        env=os.environ | {"PATH": f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}"},  # for CMake and SWIG
        stdout=subprocess.PIPE,
        process_group=0,
        **options,
    )
