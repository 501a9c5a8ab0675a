"""A command under `mpirun`: one rank speaks, and a fault on any rank ends them all."""

import contextlib
import time
import traceback
from collections.abc import Iterator
from typing import Any

from jaxfit.cli import output
from jaxfit.core.errors import InputError
from jaxfit.core.launch import launch


@contextlib.contextmanager
def together() -> Iterator[Any]:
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

    where = f" on rank {world.rank}" if world.rank else ""
    try:
        yield world
    except InputError as error:
        abort(lambda cause=error: output.say(f"Error{where}: {cause}", any_rank=True), output.BAD_INPUT)  # type: ignore[misc]
    except KeyboardInterrupt:
        abort(lambda: output.say("Interrupted.", any_rank=True), output.INTERRUPTED)
    except (Exception, SystemExit):
        cause = traceback.format_exc()
        abort(lambda: output.say(f"Rank {world.rank} failed:\n{cause}", any_rank=True), output.ALL_FAILED)
