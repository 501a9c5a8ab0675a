"""Lowers the programs of a fit for CUDA: of each built-in problem, and of each algorithm. It needs no GPU.

`jax.export` raises at a host callback. The table names all other calls that leave XLA, which must be CUDA's.
"""

import functools
import re
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import harness
import jaxfit
from jaxfit.algorithms import pool
from jaxfit.api import search
from jaxfit.api.algorithms import ALGORITHMS
from jaxfit.core import devices
from jaxfit.runtime import generations
from jaxfit.runtime.compiled import Compiled
from jaxfit.runtime.loop import Job
from jaxfit.study.problems import BUILT_IN, make_problem
from report import Report


class Lowered(Exception):
    """Ends a fit that would now begin to run."""


def calls_in(function: Callable[..., Any], *arguments: Any) -> set[str]:
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    return set(re.findall(r"custom_call @([\w.]+)", module))


def lower(job: Job, *_: Any) -> None:
    method, space = job.stages[0].algorithms[0], job.space
    evaluator = job.evaluators.make(method, True)
    setting, own = evaluator._setting, Compiled(evaluator._objective, True, evaluator._only_gradients)
    with (
        mock.patch.object(pool, "platform", lambda: "gpu"),
        mock.patch.object(devices, "platform", lambda: "gpu"),
    ):
        run, posted = jax.eval_shape(functools.partial(generations.begin, method), np.int64(0), space)
        sampled, answering = evaluator._sampled(posted), jax.jit(own.answer)
        answer, step = answering.eval_shape(setting, sampled), functools.partial(generations.step, method)
        calls = calls_in(answering, setting, sampled)
        calls |= calls_in(step, run, posted, answer, space, generations.Orders())
        if posted.slopes and own.traits.has_derivatives:
            calls |= calls_in(own.refine, setting, sampled, answer)
    raise Lowered(*sorted(calls))


def calls_of_a_fit(problem: str, algorithm: str) -> tuple[str, ...]:
    try:
        with mock.patch.object(search, "run", lower):
            jaxfit.fit(make_problem(problem, None, {}), algorithm)
    except Lowered as lowered:
        return lowered.args
    raise AssertionError("the fit ran")


def main() -> int:
    options = harness.start(harness.arguments(__doc__))
    fits = [(name, "auto") for name in BUILT_IN] + [
        ("phosphorelay", name) for name in ALGORITHMS if name != "auto"
    ]
    fits = [("robertson", "auto")] if options.quick else fits
    report, clean = Report("cuda_lowering", options.quick), 0
    for problem, algorithm in fits:
        calls = calls_of_a_fit(problem, algorithm)
        clean += all(name.startswith("cu") for name in calls)
        report.row({"problem": problem, "algorithm": algorithm, "calls": ", ".join(calls)})
    report.say(f"{clean} of {len(fits)} fits leave nothing to the host.")
    return clean < len(fits)


if __name__ == "__main__":
    sys.exit(main())
