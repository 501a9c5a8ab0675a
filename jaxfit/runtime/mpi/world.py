"""Finds the `World` that this process belongs to. MPI is loaded only under a launcher such as `mpirun`."""

from jaxfit.core.errors import InputError
from jaxfit.core.launch import launch
from jaxfit.runtime.mpi.collectives import World

INSTALL = "In jaxfit's clone, run: python scripts/install_mpi.py"


def current_world() -> World:
    if launch().size == 1:
        return World()
    try:
        from jaxfit.runtime.mpi.ranks import all_ranks
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"this is one of {launch().size} MPI ranks, but the extra 'mpi' does not load "
            f"({str(error).splitlines()[0]}). {INSTALL}. For separate runs, set JAXFIT_MPI=0"
        ) from None
    return all_ranks()
