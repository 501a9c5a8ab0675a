"""Runs a user's own simulator, which a `Stochastic` model holds."""

from collections.abc import Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfit.core.errors import InputError
from jaxfit.core.tracing import as_array, call_user
from jaxfit.simulate.engines.base import Engine, all_output_times, pick_outputs
from jaxfit.simulate.jobs import Solved, StageTask, as_key
from jaxfit.simulate.models.stochastic import Stochastic


class FunctionEngine(Engine):
    def solve(self, task: StageTask) -> Solved:
        times = all_output_times(task.grid)
        ys = jax.vmap(lambda args, key: self._run_once(times, args, key))(task.jobs.args, task.jobs.key)
        return pick_outputs(ys, task)

    def _run_once(self, times: np.ndarray, args: Array, key: Array) -> Array:
        """The checked result of one call, as an array [time, variable]."""
        function, variables = cast(Stochastic, self.system.model).function, self.system.states
        values = call_user("the simulator", function, times, self.system.named(args), as_key(key))
        if not isinstance(values, Mapping) or not set(values) >= set(variables):
            raise InputError(f"the simulator must return a dictionary with {', '.join(variables)}")
        columns = [as_array(f"the simulator's {name!r}", values[name]) for name in variables]
        if any(column.shape != times.shape for column in columns):
            raise InputError(f"the simulator must return one number for each of the {times.size} times")
        return jnp.stack(columns, axis=1)
