"""Settings of conditions that reach nothing: the experiments would be fitted as if they were alike."""

import warnings
from collections.abc import Iterable, Iterator, Mapping

from jaxfit.core.errors import InputError
from jaxfit.core.topics import Caveat, Topic
from jaxfit.formats.network.experiments import Experiment
from jaxfit.formats.network.names import Names
from jaxfit.formats.sbml.dependencies import changed_ids, dynamics, ids_read
from jaxfit.formats.sbml.network import Network
from jaxfit.formulas.tree import Formula, argument, number, symbol


def refuse_idle_settings(
    names: Names,
    experiments: Mapping[str, Experiment],
    observed: Iterable[Formula],
    version: int,
    allows_controls: bool,
) -> None:
    """`observed` are the formulas that are compared with data, with the model's ids as symbols.

    Published problems list controls, such as a solvent, that the model leaves out on purpose. With
    `allows_controls` such a setting gets a warning, as long as other settings tell the experiments apart.
    """
    network, changing = names.network, changed_ids(names.network)
    assigned = [value for experiment in experiments.values() for value in _values(experiment)]
    roots = [*dynamics(network), *observed, *assigned, *map(symbol, changing)]
    in_force = _assignments_in_force(names, experiments)
    replaced = [name for name in network.initial_assignments if name not in in_force]
    read = ids_read(network, roots, in_force)
    targets = [name for name in names.targets if name in network.quantities]
    varied = [name for name in targets if len(_settings(names, experiments, name)) > 1]
    for target in (name for name in varied if name not in read):
        if not (allows_controls and read.intersection(varied)) or _local_namesakes(network, target):
            raise InputError(_never_read(names, target, replaced))
        warnings.warn(Caveat(Topic.WITHOUT_EFFECT, _never_read(names, target, replaced)), stacklevel=2)
    # In version 1, the constants are initialised again after a pre-equilibration. Nothing else ever is.
    renewed = {
        name: formula
        for name, formula in network.initial_assignments.items()
        if version == 1 and name not in changing and name not in network.species_details
    }
    read_later = ids_read(network, roots, renewed)
    for label, experiment in experiments.items():
        earlier = dict(experiment.before or {})
        for period, (_, changes) in enumerate(experiment.periods):
            for target in (name for name in changes if name in network.quantities):
                is_new = changes[target] is not earlier.get(target, _default(names, target))
                is_late = period > 0 or experiment.before is not None
                if is_late and is_new and target in read and target not in read_later:
                    _require_initialised(names, label, target, changes, read_later)
            earlier |= changes


def refuse_shadowed(network: Network, parameters: Iterable[str], read: Iterable[str]) -> None:
    """Refuse a global parameter that nothing reads, because the reactions have local ones of its name."""
    for name in sorted(set(parameters).difference(read)):
        if local := _local_namesakes(network, name):
            raise InputError(
                f"{network.quantities[name].where}: nothing reads it, as the reactions have local parameters "
                f"of that name. Set those: {', '.join(local[:12])}."
            )


def _assignments_in_force(names: Names, experiments: Mapping[str, Experiment]) -> dict[str, Formula]:
    """The initial assignments, but for those that a parameter or all experiments replace."""
    beginnings = [experiment.periods[0][1] for experiment in experiments.values()]
    beginnings += [experiment.before for experiment in experiments.values() if experiment.before is not None]
    parameters = set(map(names.in_model, names.parameters))
    return {
        name: formula
        for name, formula in names.network.initial_assignments.items()
        if name not in parameters and not all(name in changes for changes in beginnings)
    }


def _local_namesakes(network: Network, name: str) -> list[str]:
    return [
        other for other in network.quantities if other.endswith(f".{name}") and name in network.quantities
    ]


def _values(experiment: Experiment) -> Iterator[Formula]:
    for changes in (experiment.before or {}, *(changes for _, changes in experiment.periods)):
        yield from changes.values()


def _default(names: Names, target: str) -> Formula | None:
    value = names.network.quantities[target].value
    return argument(target) if target in names.parameters else None if value is None else number(value)


def _settings(names: Names, experiments: Mapping[str, Experiment], target: str) -> set[Formula | None]:
    """The distinct values that the target takes. With one experiment, the model's own counts too."""
    default = _default(names, target)
    settings: set[Formula | None] = {default} if len(experiments) == 1 else set()
    for before, ((_, first), *later) in experiments.values():
        settings.update(changes.get(target, default) for changes in (first, before) if changes is not None)
        settings.update(changes[target] for _, changes in later if target in changes)
    return settings


def _never_read(names: Names, target: str, replaced: Iterable[str]) -> str:
    local = _local_namesakes(names.network, target)
    remedy = f"Set the local parameter {local[0]!r}" if local else "Use it in the model"
    for name in replaced:
        if target in ids_read(names.network, [names.network.initial_assignments[name]], {}):
            remedy = f"Do not set or estimate {name!r}, whose initial value it would give"
    return (
        f"{names.targets[target]}: setting {target!r} changes nothing, as no rate, event, initial value or "
        f"measured quantity depends on it. {remedy}, or remove it from the conditions."
    )


def _require_initialised(
    names: Names, label: str, target: str, changes: Mapping[str, Formula], read_later: set[str]
) -> None:
    """The target only gives initial values, so the condition has to set those itself."""
    network = names.network
    for name, formula in network.initial_assignments.items():
        is_missed = name in read_later and name not in changes
        if is_missed and target in ids_read(network, [formula], network.initial_assignments):
            raise InputError(
                f"{names.targets[target]}: in {label!r}, setting {target!r} changes nothing. Only the "
                f"initial value of {name!r} depends on it, and that is not computed again after a "
                f"pre-equilibration or an earlier period. Let the condition set {name!r} itself."
            )
