"""`Problem`, and what a user does with any problem: evaluate it, simulate it, and make changed copies."""

import copy
import dataclasses
import warnings
from abc import ABC
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp

from jaxfit.core.errors import InputError
from jaxfit.core.forks import require_unforked
from jaxfit.core.parameters import Parameter, ParameterSpec, nominal_value, require_known
from jaxfit.core.recording import as_fields, recording
from jaxfit.objective.arguments import ProblemArguments
from jaxfit.objective.data.points import read_points
from jaxfit.objective.definition import Component, ProblemDefinition
from jaxfit.objective.evaluation.evaluate import Evaluation, first_point
from jaxfit.objective.handover import OldNames
from jaxfit.simulate.models.deterministic import Model


class BaseProblem(OldNames, ABC):  # HANDOVER: it needs neither base
    """The methods that `Problem` and `Joint` share.

    Attributes:
        definition: The problem as jaxfit's own modules see it. It may change between releases.
    """

    definition: ProblemDefinition

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """All parameters by name, the fixed ones too."""
        return MappingProxyType(self.definition.parameters)

    @property
    def note(self) -> str:
        """The remark that the command line shows beside every result."""
        return self.definition.note

    @property
    def measurements(self) -> Any:
        """A DataFrame with a row for each measured number, which serves as `data` again."""
        import pandas

        return pandas.DataFrame(self.definition.data_columns())

    def evaluate(self, points: Any = None, *, gradient: bool = False) -> Evaluation:
        """The value at one point (a mapping or a result) or at many (a table), even outside the bounds.

        A parameter that is not given takes its nominal value.
        """
        definition = self.definition.tightened_for(points)
        given = read_points(points, definition.parameters)
        checks = given.single and definition.settles_gradients
        with recording() as record:
            evaluation = definition.evaluate_points(given, gradient=gradient, checks=checks)
        if given.single:
            evaluation = first_point(evaluation)
        return dataclasses.replace(evaluation, **as_fields(definition.all_warnings() | record))

    def value(self, point: Any) -> jax.Array:
        """The value as a JAX function, for use under `jax.jit`, `jax.vmap` and `jax.grad`. NaN if it fails.

        Args:
            point: A mapping from names to values, or a vector of all parameters in their order.
        """
        require_unforked()
        if isinstance(point, Mapping):
            require_known(point, self.parameters, "value")
            point = [point.get(name, nominal_value(parameter)) for name, parameter in self.parameters.items()]
        theta = jnp.asarray(point, float)
        if theta.shape != (len(self.parameters),):
            raise InputError(
                f"value takes {len(self.parameters)} numbers, one for each parameter, not {theta.shape}"
            )
        return self.definition.evaluator.value(theta)

    def simulate(
        self,
        points: Any = None,
        *,
        times: Any = None,
        condition: str | None = None,
        variables: Sequence[str] | None = None,
        amounts: Sequence[str] = (),
    ) -> Any:
        """A DataFrame with `time`, the variables, and `point` and `condition` where there are several.

        By default it has the problem's times, all conditions, and all states and observables. A simulation
        that fails gives a warning, and NaN. An SBML model's species are concentrations, but for `amounts`.
        """
        import pandas

        table = self.definition.tightened_for(points).time_courses(
            points, times, condition, variables, amounts
        )
        for failure in table.failures:
            warnings.warn(f"the simulation failed for {failure}", stacklevel=2)
        return pandas.DataFrame(table.rows, columns=table.columns)

    def replace(
        self,
        *,
        fix: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        **changes: Any,
    ) -> Self:
        """A copy in which some parameters are fixed or re-bounded, or any argument is replaced.

        A `Joint` passes options such as `rtol` on to all its problems. A problem from `read_problem` takes
        conditions and observables as that function does.
        """
        return with_definition(self, self.definition.replace(fix=fix, bounds=bounds, **changes))

    def __deepcopy__(self, memo: dict) -> Self:
        return self.replace()


_AnyProblem = TypeVar("_AnyProblem", bound=BaseProblem)


def with_definition(problem: _AnyProblem, definition: ProblemDefinition) -> _AnyProblem:
    """Return a copy of the facade around another definition. It keeps its class, which may be a user's."""
    changed = copy.copy(problem)
    changed.definition = definition
    return changed


class Problem(BaseProblem):
    """What `fit` minimises: chi2, the sum of ((model - data) / SD)², or a likelihood.

    Args:
        model: An `ODE` or `DAE`, or one of the stochastic models `SDE`, `Reactions` and `Stochastic`.
        data: A CSV file, a DataFrame or a mapping of arrays, with the columns `time`, one for each measured
            state or observable, and optionally `<name>_SD` or `<name>_weight`, and `condition`. The time
            `inf` stands for the steady state.
        parameters: Each is a pair of bounds, a distribution, a `Parameter`, or a number that stays fixed.
        conditions: For each condition, the values that it gives to names in `p` and to initial states.
            A value is a number or the name of a parameter.
        preequilibrate: Begin at the steady state of a condition: its name or its settings, or a mapping
            that gives those for some conditions.
        observables: Formulas of the model's variables and of parameters, or `Observable`s with their noise.
        constraints: Statements such as `"A < B until 5"`, or `.prop` files of them, which add penalties.
        residuals: A function of `(simulation, p)`, whose squares are summed in place of chi2.
        cost: A function of `(simulation, p)` that gives the value itself.
        subject_to: A function of `(simulation, p)`. A fit keeps all its numbers at or below 0.
        times: The times of `simulation`. By default, those of the data.
        penalty: A function of `p` that is added to the value. It may be negative.
        objective: `"chi2"`, `"rmsd"`, `"nllh"`, `"posterior"` (nllh plus the priors), or one of PyBNF's. By
            default it is `"posterior"` given a noise model, a detection limit or a prior, and else `"chi2"`.
            The last two need the noise level of every measurement.
        closed_form: Whether `fit` solves for scale factors, offsets and noise levels, where it can.
        engine: `"lanes"`, `"diffrax"`, or `"auto"` for lanes wherever the solver allows.
        solver: A name, or one of diffrax's solvers.
        rtol, atol: The tolerances of every reported value. By default `rtol` is 1e-8, or tighter for a
            gradient that needs it, and `atol` follows each state's size and how the observables read it.
        max_steps: A simulation that needs more has failed. By default 100,000, or 10 million reactions.
        max_step_size: The longest step of the solver, for a smooth pulse that is narrower than the spacing
            of the outputs.
        controller, dt0: A step-size controller and a first step, for the engine `"diffrax"`.
        replicates, seed: How many runs of a stochastic model are averaged, and their random numbers.
        search_dtype: `"float32"` speeds up a search. Reported values are computed in float64 all the same.
        cores: How many to use. By default, all that are allowed.
        device: `"cpu"` or `"gpu"`. By default, the amount of work decides.
        note: Shown beside every result of the command line, as for synthetic data.
        hold_out: Conditions whose measurements do not count, so that `validate` can test a fit on them.
    """

    definition: Component

    def __init__(
        self,
        model: Model,
        data: Any = None,
        parameters: Mapping[str, ParameterSpec] | None = None,
        *,
        conditions: Mapping[Any, Mapping[str, float | str]] | None = None,
        preequilibrate: Any = None,
        observables: Mapping[str, Any] | None = None,
        constraints: Any = None,
        residuals: Callable[..., Any] | None = None,
        cost: Callable[..., Any] | None = None,
        subject_to: Callable[..., Any] | None = None,
        times: Any = None,
        penalty: Callable[..., Any] | None = None,
        objective: str | None = None,
        closed_form: bool = True,
        engine: str = "auto",
        solver: Any = "auto",
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        max_step_size: float | None = None,
        controller: Any = None,
        dt0: float | None = None,
        replicates: int | None = None,
        seed: int = 0,
        search_dtype: str = "float64",
        cores: int | None = None,
        device: str | None = None,
        note: str = "",
        hold_out: Sequence[str] | None = None,
    ) -> None:
        arguments = ProblemArguments(
            model=model,
            data=data,
            parameters=parameters,
            conditions=conditions,
            preequilibrate=preequilibrate,
            observables=observables,
            constraints=constraints,
            residuals=residuals,
            cost=cost,
            subject_to=subject_to,
            times=times,
            penalty=penalty,
            objective=objective,
            closed_form=closed_form,
            engine=engine,
            solver=solver,
            rtol=rtol,
            atol=atol,
            max_steps=max_steps,
            max_step_size=max_step_size,
            controller=controller,
            dt0=dt0,
            replicates=replicates,
            seed=seed,
            search_dtype=search_dtype,
            cores=cores,
            device=device,
            note=note,
            hold_out=hold_out,
        )
        self.definition = Component(arguments)

    @property
    def model(self) -> Model:
        """The model that is simulated."""
        return self.definition.model

    def __repr__(self) -> str:
        free = sum(not parameter.fixed for parameter in self.parameters.values())
        return f"<Problem: {free} free parameters, {len(self.definition.measurements.time)} measurements>"
