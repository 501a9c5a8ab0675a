"""A problem whose value comes from a Python function or an external command."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

from jaxfit.core.parameters import Parameter
from jaxfit.objective.protocol import Traits
from jaxfit.runtime.host_evaluator import Pool


class Host:
    parameters: Mapping[str, Parameter]
    _traits: Traits

    @classmethod
    def _of_vector(
        cls, cost: Callable[..., Any], parameters: Mapping[str, Parameter], subject_to: Any, workers: Any
    ) -> "Host":
        raise NotImplementedError

    def _running(self) -> contextlib.AbstractContextManager[Pool]:
        raise NotImplementedError
