"""The tables of simulations that jaxfit writes, read as data."""

import copy

from jaxfit.core.errors import InputError
from jaxfit.tables.table import Table

SIMULATION = "simulation"  # an exported table has this column in the place of `measurement`
_POINT = "point"


def without_simulations(table: Table) -> Table:
    """Reduce the output of `evaluate --simulations` to its measurements. Any other table stays as it is."""
    if "measurement" not in table.columns or (table.columns[0], table.columns[-1]) != (_POINT, SIMULATION):
        return table
    if len(set(table.texts(_POINT))) > 1:
        raise InputError(
            f"{table.source}: it repeats each measurement for several points. Keep the rows of one point."
        )
    measurements = copy.copy(table)
    measurements.columns = tuple(name for name in table.columns if name not in (_POINT, SIMULATION))
    return measurements
