"""Puts a PEtab problem together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from jaxfit.core.errors import InputError, unknown
from jaxfit.core.parameters import Parameter
from jaxfit.formats.network import experiments
from jaxfit.formats.network.component import NetworkComponent
from jaxfit.formats.network.model import NetworkModel, revised
from jaxfit.formats.network.names import Names
from jaxfit.formats.network.sheet import Rows, Sheet, named_rows
from jaxfit.formats.petab import measurements
from jaxfit.formats.petab.files import ModelFiles, read_files
from jaxfit.formats.petab.observables import observable_rows, read_observable, require_same_noise
from jaxfit.formats.petab.parameters import parameter_sheet, read_parameters
from jaxfit.formats.petab.placeholders import KINDS, bind, is_placeholder
from jaxfit.formats.petab.unused_ids import report_strays, require_targets
from jaxfit.formats.sbml.network import Network
from jaxfit.formats.sbml.read import read_network
from jaxfit.formulas import tree
from jaxfit.formulas.tree import argument, number, substitute
from jaxfit.objective.data.measurements import Measurements
from jaxfit.objective.data.observables import Observable
from jaxfit.objective.definition import ProblemDefinition
from jaxfit.objective.joint import JointDefinition
from jaxfit.objective.readout.observer import Bindings


class Source(NamedTuple):
    """All but the measurements of one model."""

    version: int
    files: ModelFiles
    neighbours: list[str]  # the models that share its tables
    network: Network
    parameter_sheets: list[Sheet]
    mappings: list[Sheet]


class Read(NamedTuple):
    """The measurements, in the place of a `Problem`'s data."""

    tables: list[Rows]
    measurements: Measurements
    bindings: Bindings


class PetabComponent(NetworkComponent):
    """One model of a PEtab problem. Its attribute `petab` holds the tables other than the measurements."""

    def __init__(self, source: Source, model: NetworkModel, warns_of_unread: bool, **arguments: Any) -> None:
        self.petab, self._warns_of_unread = source, warns_of_unread
        super().__init__(model, **arguments)

    def _read(self, data: Read) -> tuple[Measurements, Bindings]:
        return data.measurements, data.bindings

    def as_data(self, measurements: Measurements) -> Read:
        return self.arguments.data._replace(measurements=measurements)

    def data_columns(self) -> dict[str, Any]:
        return self.measurement_columns()

    def replace(self, **changes: Any) -> Self:
        if "conditions" in changes and changes.get("data", self.arguments.data) is not None:
            raise InputError(
                "the measurements of a PEtab problem go with its own conditions. Edit its tables, or give "
                "data=None too"
            )
        if changes.get("data") is None or isinstance(changes["data"], Read):
            return super().replace(**changes)
        # Other measurements may pair the conditions otherwise, so the model is built again.
        network_model, read = _model_and_data(self.petab, [changes["data"]], self.parameters)
        return self.with_network_model(network_model).replace(**changes | {"data": read})

    def _fixed_placeholders(self) -> dict[str, Observable]:
        """The observables that have one meaning, since all their measurements agree on it."""
        meanings: dict[str, set[tuple]] = {}
        for name, bindings in zip(self.measurements.variable.tolist(), self.bindings or (), strict=True):
            meanings.setdefault(name, set()).add(
                tuple(pair for pair in bindings.items() if pair[0].startswith(KINDS[0]))
            )
        known = {}
        for name, own in self.observables.items():
            pairs = next(iter(meanings[name])) if len(meanings.get(name, ())) == 1 else ()
            values = {
                argument(key): argument(new) if isinstance(new, str) else number(new) for key, new in pairs
            }
            formula = substitute(own.formula, values) if pairs else own.formula
            if name not in self.network_model.own or not any(
                is_placeholder(one) for one in tree.names("argument", formula)
            ):
                known[name] = replace(own, formula=formula)
        return known

    @property
    def variables(self) -> list[str]:
        return list(self._fixed_placeholders())

    def _shown(self, variables: list[str], amounts: list[str]) -> tuple[list[str], Mapping[str, Observable]]:
        known = self._fixed_placeholders()
        for name in (self.network_model.own.keys() & set(variables)) - known.keys():
            raise InputError(
                f"the placeholders of {name!r} differ between its measurements, so it has no "
                "single course. `evaluate --simulations` gives its value for each measurement"
            )
        shown, observables = super()._shown(variables, amounts)
        return shown, {
            **observables,
            **{name: known[name] for name in known.keys() & self.network_model.own.keys()},
        }

    def measurement_columns(self) -> dict[str, list]:
        tables: list[Rows] = self.arguments.data.tables if self.bindings else []
        headings = dict.fromkeys(name for table in tables for name in table.sheet.all_headings)
        columns = {name: [cell for table in tables for cell in table.cells(name)] for name in headings}
        return columns | {
            "time": self.measurements.time.tolist(),
            "measurement": self.measurements.value.tolist(),
        }


def read_petab(path: Path, data: Any, fix: Any, bounds: Any, options: dict[str, Any]) -> ProblemDefinition:
    files = read_files(path)
    sheets = [parameter_sheet(file, files.version) for file in files.parameters]
    networks = [read_network(own.model) for own in files.models]
    parameters = revised(read_parameters(sheets, files.version), networks, fix, bounds)
    if data is not None and len({tuple(own.measurements) for own in files.models}) > 1:
        raise InputError(
            f"{path}: its models each have their own measurements, so one table cannot replace them"
        )
    if len(networks) > 1 and options.get("constraints"):
        raise InputError(f"{path}: constraints belong to one model, and this problem has several")
    parts = {}
    for own, network in zip(files.models, networks, strict=True):
        neighbours = [other.name for other in files.models if other.measurements == own.measurements]
        mappings = [Sheet(file, ["petabEntityId"], ["modelEntityId"]) for file in own.mappings]
        require_targets(mappings, networks)
        source = Source(
            files.version, own, neighbours if files.version == 2 else [own.name], network, sheets, mappings
        )
        parts[own.name] = (
            source,
            *_model_and_data(source, own.measurements if data is None else [data], parameters),
        )
    # Other measurements may well leave some parameters unused.
    strays = data is None and report_strays(sheets, [model.names for _, model, _ in parts.values()])
    for _, model, _ in parts.values() if len(parts) == 1 else ():  # models may share a table of conditions
        model.require_effects(model.network.ids if options.get("constraints") else (), allows_controls=True)
    if len(parts) > 1 and (held := options.get("hold_out")):  # each model has only some of the conditions
        return read_petab(path, data, fix, bounds, options | {"hold_out": None}).replace(hold_out=held)
    problems = {
        name: PetabComponent(
            source, model, len(parts) == 1 and not strays, data=read, parameters=parameters, **options
        )
        for name, (source, model, read) in parts.items()
    }
    return JointDefinition(problems, parameters) if len(problems) > 1 else next(iter(problems.values()))


def _model_and_data(
    source: Source, data: Sequence[Any], parameters: Mapping[str, Parameter]
) -> tuple[NetworkModel, Read]:
    version, files, shares_tables = source.version, source.files, len(source.neighbours) > 1
    names = Names(source.network, parameters, source.mappings)
    for name, (sheet, row) in named_rows(source.parameter_sheets, "parameterId").items():
        names.target(name, sheet.place(row, "parameterId"))
    sheets = [measurements.measurement_sheet(file, version) for file in data]
    tables = [measurements.rows_of(sheet, files.name, source.neighbours) for sheet in sheets]
    if not any(table.rows for table in tables):
        raise InputError(
            f"{sheets[0].table.source}: it holds no measurement" + f" of {files.name!r}" * bool(files.name)
        )
    if version == 1:
        wide = [Sheet(file, ["conditionId"], ["conditionName"]) for file in files.conditions]
        planned, labels = measurements.paired_conditions(tables, experiments.wide_conditions(wide, names))
    else:
        only = {name for table in tables for name in table.texts("experimentId")} if shares_tables else None
        stated = experiments.read_experiments(files.experiments, files.conditions, names, only)
        planned, labels = measurements.named_experiments(tables, stated)
    rows, used = observable_rows(files.observables), set()
    for table in tables:
        used.update(table.texts("observableId"))
        for row, name in zip(table.rows, table.texts("observableId"), strict=True):
            if name not in rows:
                raise unknown("observable", name, rows, table.sheet.place(row, "observableId"))
    if shares_tables:  # the rest belongs to other models
        rows = {name: rows[name] for name in rows if name in used}
    measurable = {name: read_observable(name, *place, names) for name, place in rows.items()}
    observables, bindings = bind(tables, measurable, names)
    for table in tables:
        require_same_noise(table, observables)
    read = Read(tables, measurements.read_measurements(tables, labels, planned), bindings)
    return NetworkModel(names, planned, observables, version), read
