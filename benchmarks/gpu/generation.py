"""The programs of one generation of a fit, as the fit itself would compile them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxfit
from jaxfit.fitting import fits
from jaxfit.runtime.evaluators.base import shapes_of
from jaxfit.runtime.evaluators.batch_functions import BatchFunctions
from jaxfit.runtime.search import generations
from jaxfit.runtime.search.local_islands import SearchPlan


class Program(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple  # their shapes and types


class _Described(Exception):
    """Ends a fit that would now begin to compile."""


def programs_of_a_generation(problem, algorithm="auto", *, stiff=None, **options) -> dict[str, Program]:
    """`evaluation`, then `refinement` if the method may need one, then `step`. Each island takes that step.

    Call it, and trace the functions, within `standing_in_for(card)` and `computing_on("gpu")`.

    Args:
        problem: A `Problem`, or the cost and the bounds of `minimize` as a pair.
        stiff: Whether the evaluation holds the stiff solver. By default, as at the beginning of the fit.
        options: Of `fit` or `minimize`.
    """

    def describe(plan, *_):
        raise _Described(_programs(plan, stiff))

    try:
        # The trial of a stand-in's kernels would compare the CPU with itself.
        with mock.patch.object(fits, "Search", describe), mock.patch.object(BatchFunctions, "try_gpu"):
            if isinstance(problem, tuple):
                jaxfit.minimize(*problem, algorithm, device="gpu", **options)
            else:
                on_gpu = problem if problem.definition.device == "gpu" else problem.replace(device="gpu")
                jaxfit.fit(on_gpu, algorithm, **options)
    except _Described as described:
        return described.args[0]
    raise AssertionError("the fit ran")


def _programs(plan: SearchPlan, stiff: bool | None) -> dict[str, Program]:
    """Follows `CompiledEvaluator.prepare`, but only traces: the CPU cannot compile a card's kernels."""
    algorithms, space = plan.stages[0].algorithms, shapes_of(plan.space)
    begun = {
        algorithm: jax.eval_shape(functools.partial(generations.begin, algorithm), np.int64(0), space)
        for algorithm in set(algorithms)
    }
    first, is_alone = algorithms[0], len(algorithms) == 1
    state, request = begun[first]
    evaluator = plan.make_evaluator(first.abilities).at(plan.accuracy)
    evaluator._request = request if is_alone else tuple(begun[algorithm][1] for algorithm in algorithms)
    traits = evaluator._objective.traits
    functions = evaluator._functions(not traits.defers_stiff_solver if stiff is None else stiff)
    arguments = shapes_of((evaluator._inputs, evaluator._sampled(evaluator._request)))
    answer = jax.eval_shape(functions.answer, *arguments)
    programs = {"evaluation": Program(functions.answer, arguments)}
    by_adjoint = (functions if is_alone else functions.joined).always_adjoint
    if request.derivatives and traits.has_derivatives and evaluator._inputs.refines and not by_adjoint:
        programs["refinement"] = Program(functions.refine, (*arguments, answer))
    arguments = state, request, answer if is_alone else answer[0], space, shapes_of(generations.StepControl())
    return programs | {"step": Program(functools.partial(generations.step, first), arguments)}
