"""Finds the processes that a test has caused, by a mark that they inherit in their environment."""

import contextlib
import os
import time
from pathlib import Path

MARK = "JAXFIT_TEST_MARK"
PATIENCE = 120  # seconds, only so that a fault cannot hang the tests


def alive():
    mark, commands = f"{MARK}={os.environ[MARK]}\0".encode(), []
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if mark in (folder / "environ").read_bytes():
                commands.append((folder / "cmdline").read_bytes().replace(b"\0", b" ").decode()[:60])
    return commands


def wait_for(condition):
    until = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < until
        time.sleep(0.05)
