"""Install the last commit into clean environments, as a wheel and from its git URL, and fit with each.

python scripts/try_installs.py python3.11 python3.13
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
TYPED = "import importlib.resources as r; assert r.files('jaxfit').joinpath('py.typed').is_file()"


def run(*words: Any, folder: Path) -> str:
    done = subprocess.run(list(map(str, words)), cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(done.args)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def try_one(python: str, source: Any, folder: Path) -> None:
    first_command = re.search(r"bin/jaxfit (.+)", (ROOT / "README.md").read_text())[1]
    with tempfile.TemporaryDirectory(dir=folder) as environment:
        programs = Path(environment, "bin")
        run(python, "-m", "venv", environment, folder=folder)
        run(programs / "pip", "install", source, folder=folder)
        run(programs / "python", "-c", TYPED, folder=folder)
        version = run(programs / "python", "--version", folder=folder).strip()
        printed = run(programs / "jaxfit", *first_command.split(), folder=folder)
        print(f"{version}, from {source}:\n{printed}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pythons", nargs="*", default=[sys.executable])
    pythons, url = parser.parse_args().pythons, f"git+{ROOT.as_uri()}"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", url, folder=folder)
        for python in pythons:
            for source in (*folder.glob("*.whl"), url):
                try_one(python, source, folder)


if __name__ == "__main__":
    main()
