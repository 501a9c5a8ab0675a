"""How a long command ends: after a signal, with a full disk, or with a fault on one MPI rank."""

import contextlib
import functools
import time
import traceback
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from jaxfit.cli import output
from jaxfit.core.errors import InputError, NotSaved
from jaxfit.core.launch import launch

if TYPE_CHECKING:
    from jaxfit.runtime.mpi.world import World


def run_to_end(run: Callable[[], Any]) -> tuple[Any, int, NotSaved | None]:
    """Run a fit or an analysis, whose outcome is worth printing even if it was stopped or not saved.

    Returns:
        The outcome, the exit status, and the error if it was not saved.
    """
    from jaxfit.runtime.driver.driver import Terminated

    try:
        with output.stdout_to_stderr():
            outcome = run()
    except NotSaved as error:
        return error.result, output.NOT_SAVED, error
    except Terminated as ending:
        return ending.result, output.TERMINATED, None
    return outcome, output.INTERRUPTED if outcome.stop_reason == "interrupted" else 0, None


@contextlib.contextmanager
def aborting_all_ranks() -> Iterator["World"]:
    """Within the block, an error on one MPI rank ends them all. The others would wait for it for ever."""
    from jaxfit.runtime.mpi.world import current_world

    try:
        world = current_world()
    except InputError:
        if launch().rank:  # or the launcher would end the first rank before it has said why
            time.sleep(5)
        raise
    if world.size == 1:
        yield world
        return
    from jaxfit.runtime.mpi.faults import abort

    try:
        yield world
        return
    except InputError as error:
        where = f" on rank {world.rank}" if world.rank else ""
        message, status = f"Error{where}: {error}", output.BAD_INPUT
    except KeyboardInterrupt:
        message, status = "Interrupted.", output.INTERRUPTED
    except (Exception, SystemExit):
        message, status = f"Rank {world.rank} failed:\n{traceback.format_exc()}", output.ALL_FAILED
    abort(functools.partial(output.say, message, any_rank=True), status)
