"""When a GPU fails, its work goes to the CPU with a warning, unless the user has named the GPU."""

import re
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxfit.core.devices import computing_on
from jaxfit.core.errors import InputError
from jaxfit.core.topics import Caveat, Topic

# JAX's quick way of calling a program gives XLA's errors as a ValueError.
_STATUS_OF_XLA = re.compile(r"(RESOURCE_EXHAUSTED|INTERNAL|UNKNOWN|FAILED_PRECONDITION): ")
_LONGEST_CAUSE = 300  # characters
Found = TypeVar("Found")


class GPUFailure(Exception):
    """Its kernels are wrong, or would be slower than the CPU."""


def cause_of(error: BaseException) -> str | None:
    """None for an error that does not come from a device."""
    text = (str(error).strip().splitlines() or [""])[0][:_LONGEST_CAUSE].rstrip(".")
    if isinstance(error, GPUFailure):
        return str(error)
    if isinstance(error, jax.errors.JaxRuntimeError) or (
        type(error) is ValueError and _STATUS_OF_XLA.match(text)
    ):
        return f"it ran out of memory ({text})" if "RESOURCE_EXHAUSTED" in text else text
    return None


def failure_of(work: Callable[[], object]) -> str | None:
    """Why the device could not do it, or None if it has."""
    try:
        work()
    except Exception as error:
        if cause := cause_of(error):
            return cause
        raise
    return None


def require_on_all(allgather: Callable[[str | None], list[str | None]], work: Callable[[], object]) -> None:
    """Raises `GPUFailure` on all ranks if the device of one cannot do the work."""
    cause = next(filter(None, allgather(failure_of(work))), None)
    if cause:
        raise GPUFailure(cause)


def give_up_gpu(cause: str, is_required: bool) -> None:
    if is_required:
        raise InputError(f"the GPU cannot do this work: {cause}. Use the device cpu, or name none") from None
    text = f"the GPU cannot do this work, so it goes on on the CPU: {cause}"
    warnings.warn(Caveat(Topic.GPU_FAILED, text), stacklevel=2)


def with_fallback(device: str, is_required: bool, work: Callable[[], Found]) -> Found:
    """What `work` gives on the device. If that is a GPU and fails, it is called again on the CPU."""
    try:
        with computing_on(device, is_required):
            return work()
    except Exception as error:
        cause = cause_of(error)
        if device == "cpu" or cause is None:
            raise
    give_up_gpu(cause, is_required)
    with computing_on("cpu"):
        return work()
