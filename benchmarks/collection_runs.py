"""One measurement for each published problem, in a process of its own: a failure costs only its row."""

import argparse
import json
from collections.abc import Callable, Iterable
from typing import Any

import collection
from collection import Published
from fresh_process import fresh_process
from report import RESULTS, Report

Row = dict[str, Any]


def arguments(description: str | None, cap: float, each: float) -> argparse.ArgumentParser:
    parser = collection.arguments(description, cap)
    parser.add_argument("--each", type=float, default=each, help="give a problem up after this many seconds")
    parser.add_argument("--resume", action="store_true", help="take the rows that earlier runs have saved")
    return parser


def measure_each(
    measure: Callable[[Published, argparse.Namespace], Row],
    problems: Iterable[Published],
    options: argparse.Namespace,
    report: Report,
    name: str,
) -> dict[str, Row | None]:
    """None stands for a failure. A row's `details` are saved, and not shown."""
    folder = RESULTS / f"{name}{'-quick' if options.quick else ''}"
    folder.mkdir(exist_ok=True)
    rows: dict[str, Row | None] = {}
    for problem in problems:
        path = folder / f"{problem.name}.json"
        if not (options.resume and path.exists()):
            path.unlink(missing_ok=True)
            try:
                with fresh_process(options.each) as process:
                    path.write_text(json.dumps(process.submit(measure, problem, options).result()))
            except Exception as error:
                report.say(f"{problem.name} has no result: {type(error).__name__}: {error}")
                rows[problem.name] = None
                continue
        row = rows[problem.name] = json.loads(path.read_text())
        report.row({"problem": problem.name} | {key: row[key] for key in row if key != "details"})
    return rows
