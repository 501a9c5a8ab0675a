"""Makes one model serve all experiments: what differs between them becomes an argument of their jobs."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxfit.core.errors import InputError
from jaxfit.formats.network.experiments import Changes, Experiment
from jaxfit.formats.network.names import Names
from jaxfit.formats.sbml.equations import OWN, Overrides
from jaxfit.formats.sbml.jumps import NEVER
from jaxfit.formulas import tree
from jaxfit.formulas.tree import Formula, apply, argument, number, piecewise, substitute, symbol
from jaxfit.objective.data.conditions import Setup


class Job(NamedTuple):
    experiment: str
    is_before: bool  # a pre-equilibration


class Jobs:
    """
    Attributes:
        conditions, preequilibrate: The arguments of `Problem`.
        extra: The formula of each name that only observables read.
    """

    def __init__(self, experiments: Mapping[str, Experiment], names: Names, version: int) -> None:
        self._names, self._network, self._version = names, names.network, version
        self._main = {Job(name, False): own for name, own in experiments.items()}
        self._before = {
            Job(name, True): own.before for name, own in experiments.items() if own.before is not None
        }
        self._settings: dict[Job, Setup] = {job: {} for job in (*self._main, *self._before)}
        self._of_parameters: dict[str, Formula] = {}
        for name in names.parameters:
            if (id_ := names.in_model(name)) and id_ in self._of_parameters:
                other = self._of_parameters[id_].detail
                raise InputError(f"the parameters {other!r} and {name!r} both stand for the model's {id_!r}")
            if id_:
                self._of_parameters[id_] = argument(name)
        self._timed = {
            target for own in experiments.values() for _, changes in own.periods[1:] for target in changes
        }
        for name in sorted(self._timed - self._network.quantities.keys()):
            where = names.extra.get(name, "the condition table")
            raise InputError(f"{where}: {name!r} is not in the model, so it cannot change in a later period")

        first, resumed = self._beginnings()
        initial = self._of_parameters | self._chosen("at first", first, at_start=True)
        self.extra = {
            name: initial.pop(name) for name in list(initial) if name not in self._network.quantities
        }
        starts = {job: own.periods[0][0] for job, own in self._main.items()}
        start = self._value("start time", {job: number(time) for job, time in starts.items()}, tree.ZERO)
        self.overrides = Overrides(
            initial, self._chosen("on resuming", resumed), self._later_periods(), start, min(starts.values())
        )
        self.conditions = {job.experiment: self._settings[job] for job in self._main}
        self.preequilibrate = {job.experiment: self._settings[job] for job in self._before} or None

    def _beginnings(self) -> tuple[dict[Job, Changes], dict[Job, Changes]]:
        """What each job's initialisation sets, and what it changes in the state of its pre-equilibration."""
        first, resumed, moving = dict(self._before), dict[Job, Changes](), self._moving()
        network = self._network
        # A species keeps its steady state even if it is constant, and so it is not initialised again.
        assigned = [name for name in network.species if name in network.initial_assignments]
        held = {name: OWN for name in assigned if network.quantities[name].constant}
        for job, (before, periods) in self._main.items():
            first[job] = changes = periods[0][1]
            if before is not None:
                resumed[job] = held | {name: new for name, new in changes.items() if name in moving}
                kept = {name: new for name, new in before.items() if self._outlasts(name)}
                first[job] = kept | {name: new for name, new in changes.items() if name not in moving}
        return first, resumed

    def _outlasts(self, target: str) -> bool:
        """Whether a pre-equilibration's change stays. In version 1, a parameter falls back on the model's."""
        known = self._network.quantities.get(target)
        return self._version == 2 or (known is not None and known.kind in ("species", "compartment"))

    def _moving(self) -> set[str]:
        """What has to be a state if it is set after a pre-equilibration. The rest follows arguments."""
        network = self._network
        moving = {*network.species, *network.rate_rules, *network.event_targets, *self._timed}
        if self._version == 2:  # where nothing is initialised twice
            formulas = [*network.initial_assignments.values(), *network.assignment_rules.values()]
            moving.update(tree.names("symbol", *formulas) if network.initial_assignments else ())
            moving.update(name for name, own in network.quantities.items() if own.kind == "compartment")
            after_rest = [own.periods[0][1] for own in self._main.values() if own.before is not None]
            moving.update(
                name for changes in after_rest for name, new in changes.items() if not _is_timeless(new)
            )
        return moving & network.quantities.keys()

    def _later_periods(self) -> list[tuple[Formula, Changes]]:
        later: list[tuple[Formula, Changes]] = []
        for count in range(1, max(len(own.periods) for own in self._main.values())):
            periods = {job: own.periods[count] for job, own in self._main.items() if count < len(own.periods)}
            times = {job: number(time) for job, (time, _) in periods.items()}
            changes = {job: own for job, (_, own) in periods.items()}
            time = self._value(f"time of period {count}", times, number(NEVER))
            later.append((time, self._chosen(f"in period {count}", changes)))
        return later

    def _chosen(
        self, when: str, changes: Mapping[Job, Changes], at_start: bool = False
    ) -> dict[str, Formula]:
        chosen = {}
        for target in dict.fromkeys(target for own in changes.values() for target in own):
            otherwise = self._default(target) if at_start else OWN
            own_value = {symbol(target): otherwise, OWN: otherwise}
            given = {job: own[target] for job, own in changes.items() if target in own}
            given = {job: new if _is_plain(new) else substitute(new, own_value) for job, new in given.items()}
            chosen[target] = self._value(f"{target} {when}", given, otherwise)
        return chosen

    def _default(self, target: str) -> Formula:
        if target in self._network.quantities:
            value = self._network.constants.get(target, math.nan)
            return self._of_parameters.get(target) or (number(value) if math.isfinite(value) else OWN)
        return argument(target) if target in self._names.parameters else tree.NAN

    def _value(self, name: str, given: Mapping[Job, Formula], otherwise: Formula) -> Formula:
        """One formula that gives each job its own. Numbers and parameters are passed, and others chosen."""
        values = {job: given.get(job, otherwise) for job in self._settings}
        plain = {job: value.detail for job, value in values.items() if _is_plain(value)}
        if len(set(values.values())) == 1:
            return next(iter(values.values()))
        for job, own in self._settings.items() if plain else ():
            own[name] = plain.get(job, 0.0)
        options = {job: argument(name) if job in plain else value for job, value in values.items()}
        *others, last = distinct = list(dict.fromkeys(options.values()))
        for job, own in self._settings.items() if others else ():
            own[f"choice of {name}"] = float(distinct.index(options[job]))
        choice = argument(f"choice of {name}")
        return piecewise([(option, apply("eq", choice, place)) for place, option in enumerate(others)], last)


def _is_plain(formula: Formula) -> bool:
    return formula.op == "argument" or (formula.op == "number" and math.isfinite(formula.detail))


def _is_timeless(formula: Formula) -> bool:
    return not any(part.op in ("symbol", "time") for part in tree.walk(formula))
