"""When a GPU fails, its work goes to the CPU with a warning, unless the user has named the GPU."""

import re
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxfit.core.devices import computing_on
from jaxfit.core.errors import InputError
from jaxfit.core.topics import Caveat, Topic

# On its fast path for calling a compiled program, JAX raises XLA's errors as a ValueError with such a text.
_XLA_STATUS = re.compile(r"(RESOURCE_EXHAUSTED|INTERNAL|UNKNOWN|FAILED_PRECONDITION): ")
_MAX_CAUSE_LENGTH = 300  # characters
_Result = TypeVar("_Result")


class GPUFailure(Exception):
    """The GPU should not be used: its kernels give wrong results, or would be slower than the CPU."""


def cause_of(error: BaseException) -> str | None:
    """Describe a device's failure in one line. Return None for any other error."""
    if isinstance(error, GPUFailure):
        return str(error)
    lines = str(error).strip().splitlines()
    text = lines[0][:_MAX_CAUSE_LENGTH].rstrip(".") if lines else ""
    has_xla_status = type(error) is ValueError and _XLA_STATUS.match(text)
    if isinstance(error, jax.errors.JaxRuntimeError) or has_xla_status:
        return f"it ran out of memory ({text})" if "RESOURCE_EXHAUSTED" in text else text
    return None


def failure_of(work: Callable[[], object]) -> str | None:
    """Call `work`. Return why the device could not do it, or None if it could. Other errors are raised."""
    try:
        work()
    except Exception as error:
        if cause := cause_of(error):
            return cause
        raise
    return None


def require_on_all(allgather: Callable[[str | None], list[str | None]], work: Callable[[], object]) -> None:
    """Call `work`, and raise `GPUFailure` on all ranks if the device of any rank could not do it."""
    cause = next(filter(None, allgather(failure_of(work))), None)
    if cause:
        raise GPUFailure(cause)


def with_fallback(device: str, is_required: bool, work: Callable[[], _Result]) -> _Result:
    """Return `work()`, computed on `device`. If a GPU fails at it, the CPU takes over with a warning.

    Raises:
        InputError: If the GPU fails, and the user has asked for it.
    """
    try:
        with computing_on(device, is_required):
            return work()
    except Exception as error:
        cause = cause_of(error)
        if device == "cpu" or cause is None:
            raise
    if is_required:
        raise InputError(f"the GPU cannot do this work: {cause}. Use the device cpu, or name none") from None
    text = f"the GPU cannot do this work, so it goes on on the CPU: {cause}"
    warnings.warn(Caveat(Topic.GPU_FAILED, text), stacklevel=1)
    with computing_on("cpu"):
        return work()
