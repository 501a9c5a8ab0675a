"""A real GPU against the CPU: its results, its throughput, and the time to a fit.

The problems share the seconds of `--cap`, and a measurement that does not fit into its share leaves its cell
empty. Name one problem to give it all the time. One core is measured while the GPU is, so leave the machine
otherwise idle. The status is 1 if a result differs, or could not be compared.
"""

import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.common import harness
from benchmarks.common.report import Report
from benchmarks.gpu.measurements import POPULATIONS
from benchmarks.gpu.stand_in import SMALL
from jaxfit.core.device_rule import find_gpus

PROBLEMS = ["Boehm", "three-step", "Elowitz", "Weber", "Zheng", "Bachmann", "gap-gene"]
PROBLEMS_WITHOUT_FILES = ["three-step", "circadian", "nfkb"]
QUICK_PROBLEM, QUICK_SIZES = "phosphorelay", [32]
SIZES = [256, 4096, 65_536, 1_000_000]  # of the populations
MAX_VALUE_ERROR, MAX_GRADIENT_ERROR = 1e-6, 1e-4
NEAR_THE_OPTIMUM = next(iter(POPULATIONS))
Records = list[dict[str, Any]]  # the lines of JSON that a measurement prints


class GpuFigures(NamedTuple):
    errors: Records
    rates: Records
    seconds_to_target: float | None
    diffrax_rates: Records


class OneCoreFigures(NamedTuple):
    rates: Records
    operations: Records
    seconds_to_target: float | None


class Measurer:
    """Runs the measurements of one problem, each in a process that is ended when its time is up."""

    def __init__(self, problem: str, seconds: float, sizes: list[int], emulate: bool) -> None:
        self.problem, self.sizes, self.emulate = problem, sizes, emulate
        self.deadline = time.monotonic() + seconds

    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0)

    def measure(
        self, measurement: str, *arguments: Any, share: float, cores: list[int] | None = None
    ) -> Records:
        """What a function of `measurements.py` prints within this share of the time that is left.

        With `cores`, it runs on those cores and sees no GPU.
        """
        request = {"measurement": measurement, "problem": self.problem, "arguments": arguments}
        command = [
            sys.executable,
            "-m",
            "benchmarks.gpu.measurements",
            json.dumps(request | {"emulate": self.emulate}),
        ]
        environment = dict(os.environ)
        if cores:
            command = ["taskset", "--cpu-list", ",".join(map(str, cores)), *command]
            environment["JAX_PLATFORMS"] = "cpu"
        with subprocess.Popen(command, cwd=harness.ROOT, env=environment, stdout=subprocess.PIPE) as process:
            try:
                output, _ = process.communicate(timeout=share * self.seconds_left())
            except subprocess.TimeoutExpired:
                process.kill()
                output, _ = process.communicate()
        return [json.loads(line) for line in output.splitlines()]

    def time_to_target(self, device: str, share: float, cores: list[int] | None = None) -> float | None:
        max_time = max(share * self.seconds_left(), 1)
        runs = self.measure("time_to_target", device, self.problem, max_time, share=share, cores=cores)
        return statistics.median(run["seconds"] for run in runs) if runs else None

    def on_the_gpu(self) -> GpuFigures:
        return GpuFigures(
            errors=self.measure("errors", share=1),
            rates=self.measure("rates", "gpu", self.sizes, share=0.4),
            seconds_to_target=self.time_to_target("gpu", share=0.6),
            diffrax_rates=self.measure("diffrax_rates", "gpu", self.sizes[:3], share=1),
        )

    def on_one_core(self, core: int) -> OneCoreFigures:
        return OneCoreFigures(
            rates=self.measure("rates", "cpu", self.sizes[:2], share=0.3, cores=[core]),
            operations=self.measure("operations", share=0.3, cores=[core]),
            seconds_to_target=self.time_to_target("cpu", share=1, cores=[core]),
        )


def best_rate(records: Records, population: str) -> float | None:
    return max((record["rate"] for record in records if record["population"] == population), default=None)


def ratio(numerator: float | None, denominator: float | None) -> float | None:
    """None if either is missing."""
    return numerator / denominator if numerator and denominator else None


def peak_operations(float64_units: int) -> float | None:
    """Float64 operations a second at the highest clock, with a fused multiply-add in each unit and cycle."""
    if not shutil.which("nvidia-smi"):
        return None
    query = ["nvidia-smi", "--query-gpu=clocks.max.sm", "--format=csv,noheader,nounits"]
    megahertz = subprocess.run(query, capture_output=True, text=True).stdout.partition("\n")[0].strip()
    return 2e6 * int(megahertz) * float64_units if megahertz.isdecimal() else None


def report_problem(report: Report, measurer: Measurer, peak: float | None) -> dict[str, Any]:
    """Prints one problem's tables. Returns its errors, or an empty dictionary if they were not measured."""
    cores = sorted(os.sched_getaffinity(0))
    all_cores_rates = measurer.measure("rates", "cpu", measurer.sizes[:3], share=0.2, cores=cores)
    with ThreadPoolExecutor(1) as thread:
        pending = thread.submit(measurer.on_one_core, cores[-1])
        gpu = measurer.on_the_gpu()
        one_core = pending.result()

    report.say(f"## {measurer.problem}")
    baselines = {
        "one core": one_core.rates,
        "all cores": all_cores_rates,
        "vmap(diffeqsolve)": gpu.diffrax_rates,
    }
    for population in POPULATIONS:
        by_size = {
            record["members"]: record["rate"] for record in gpu.rates if record["population"] == population
        }
        cells = {"members/s": population} | {f"at {size:,}": by_size.get(size) for size in measurer.sizes}
        gpu_rate = best_rate(gpu.rates, population)
        for label, records in baselines.items():
            cells[f"best, as a multiple of {label}"] = ratio(gpu_rate, best_rate(records, population))
        report.row(cells)

    errors = gpu.errors[0] if gpu.errors else {}
    operations = one_core.operations[0]["operations"] if one_core.operations else None
    peak_rate = ratio(peak, operations)
    has_missed = gpu.seconds_to_target == math.inf
    report.row(
        {
            "error of values": errors.get("value"),
            "of gradients": errors.get("gradient"),
            "operations in a member": operations,
            "share of the float64 peak": ratio(best_rate(gpu.rates, NEAR_THE_OPTIMUM), peak_rate),
            "seconds to target, GPU": gpu.seconds_to_target,
            "one core": one_core.seconds_to_target,
            "times sooner": None if has_missed else ratio(one_core.seconds_to_target, gpu.seconds_to_target),
        }
    )
    return errors


def main() -> bool:
    parser = harness.make_parser(__doc__, cap=570)
    parser.add_argument("problems", nargs="*", help="built-in ones, published ones by author, or files")
    parser.add_argument("--emulate", action="store_true", help="try this script with the kernels on the CPU")
    options = parser.parse_args()
    deadline, gpus = time.monotonic() + options.cap, find_gpus()
    if options.emulate:
        device, peak = SMALL.name, None
    elif gpus:
        device = f"{len(gpus.devices)} of {gpus.name}"
        peak = peak_operations(gpus.card.float64_units * len(gpus.devices))
    else:
        parser.error("JAX finds no NVIDIA GPU: install the extra cuda13 or cuda12")
    report = Report("on_device", options.quick, "All cores")
    report.say(f"The device: {device}.")

    if options.quick:
        default_names, sizes = [QUICK_PROBLEM], QUICK_SIZES
    else:
        default_names, sizes = PROBLEMS if harness.SHARED.is_dir() else PROBLEMS_WITHOUT_FILES, SIZES
    names = options.problems or default_names
    differing, unchecked = [], []
    for position, name in enumerate(names):
        seconds = (deadline - time.monotonic()) / (len(names) - position)
        path_or_name = str(Path(name).resolve()) if Path(name).is_file() else name
        errors = report_problem(report, Measurer(path_or_name, seconds, sizes, options.emulate), peak)
        if not errors:
            unchecked.append(name)
        elif not (errors["value"] <= MAX_VALUE_ERROR and (errors["gradient"] or 0) <= MAX_GRADIENT_ERROR):
            differing.append(name)
    report.say(f"Results differ for: {', '.join(differing) or 'none'}.")
    if unchecked:
        report.say(f"They could not be compared for: {', '.join(unchecked)}.")
    return bool(differing or unchecked)
