"""Reads the tables that jaxfit itself writes or returns as tables of points."""

from collections.abc import Mapping

from jaxfit.core.display import listed
from jaxfit.core.errors import InputError
from jaxfit.core.parameters import Parameter
from jaxfit.tables.memory_table import MemoryTable
from jaxfit.tables.table import Table

# What stands beside the parameters in best sets, replicates, draws, optima and the curves of profiles.
BESIDE_POINTS = ("value", "objective value", "replicate", "chain", "draw", "parameter", "rise", "ridge")
# The columns of names and of values in `Result.to_frame`, in an analysis's table, and in an export.
_ROW_FOR_EACH = (("parameter", "value"), ("parameter", "best"), ("parameterId", "nominalValue"))
_END = "end_"


def as_table_of_points(table: Table, parameters: Mapping[str, Parameter]) -> Table:
    """Return it with a column for each parameter. A table that jaxfit has not made stays as it is."""
    if "stop_reason" in table.columns and any(_END + name in table.columns for name in parameters):
        ends = [name for name in table.columns if name.startswith(_END)]  # of `Result.starts`
        return MemoryTable([(name.removeprefix(_END), table.numbers(name)) for name in ends], table.source)
    for names, values in _ROW_FOR_EACH:
        if {names, values} <= set(table.columns) and set(table.texts(names)) & parameters.keys():
            return _transposed(table, names, values, parameters)
    return table


def _transposed(table: Table, names: str, values: str, parameters: Mapping[str, Parameter]) -> Table:
    if "rise" in table.columns:  # the curves of profiles, with a parameter that has the name of `values`
        return table
    labels = table.texts(names)
    absent = [name for name, parameter in parameters.items() if not parameter.fixed and name not in labels]
    if absent and values == "best":
        raise InputError(
            f"{table.source}: this analysis has no row for {listed(absent)}. For the best values, give the "
            "fit's result or its folder"
        )
    return MemoryTable(zip(labels, table.numbers(values)[:, None], strict=True), table.source)
