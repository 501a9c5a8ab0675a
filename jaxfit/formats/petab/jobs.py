"""Makes one model serve all experiments: what differs between them becomes an argument of their jobs."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxfit.core.errors import InputError
from jaxfit.formats.petab.experiments import Changes, Experiment
from jaxfit.formats.petab.names import Names
from jaxfit.formats.sbml.equations import OWN, Overrides
from jaxfit.formulas import tree
from jaxfit.formulas.tree import Formula, apply, argument, number, piecewise, substitute, symbol
from jaxfit.objective.conditions import Setup

_NEVER = 1e300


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
        self._names, self._network = names, names.network
        main = {Job(name, False): own for name, own in experiments.items()}
        before = {Job(name, True): own.before for name, own in experiments.items() if own.before is not None}
        self._settings: dict[Job, Setup] = {job: {} for job in (*main, *before)}
        later = [own.periods[1:] for own in experiments.values()]
        timed = {target for periods in later for _, changes in periods for target in changes}
        self._of_parameters = {
            own: argument(name) for name in names.parameters if (own := names.in_model(name))
        }

        first: dict[Job, Changes] = dict(before)
        resumed: dict[Job, Changes] = {}
        following = (
            self._constants(version, [own.periods[0][1] for own in main.values() if own.before is not None])
            - timed
        )
        for job, own in main.items():
            changes = own.periods[0][1]
            first[job] = changes
            if own.before is not None:
                resumed[job] = {name: new for name, new in changes.items() if name not in following}
                kept = (
                    {} if version == 1 else own.before
                )  # in version 1, a constant falls back on the model's
                first[job] = {**kept, **{name: new for name, new in changes.items() if name in following}}
        initial = self._of_parameters | self._chosen("at first", first, at_start=True)
        self.extra = {
            name: initial.pop(name) for name in list(initial) if name not in self._network.quantities
        }
        for name in timed - self._network.quantities.keys():
            raise InputError(
                f"{names.extra.get(name, name)}: {name!r} is not in the model, so it cannot change later"
            )
        changes_in_time = []
        for count in range(1, 1 + max(map(len, later), default=0)):
            periods = {job: own.periods[count] for job, own in main.items() if count < len(own.periods)}
            time = self._value(
                f"time of period {count}",
                {job: number(own[0]) for job, own in periods.items()},
                number(_NEVER),
            )
            changes_in_time.append(
                (time, self._chosen(f"in period {count}", {job: own[1] for job, own in periods.items()}))
            )
        starts = {job: own.periods[0][0] for job, own in main.items()}
        start = self._value("start time", {job: number(time) for job, time in starts.items()}, tree.ZERO)
        self.overrides = Overrides(
            initial, self._chosen("on resuming", resumed), changes_in_time, start, min(starts.values())
        )
        self.conditions = {job.experiment: self._settings[job] for job in main}
        self.preequilibrate = {job.experiment: self._settings[job] for job in before} or None

    def _constants(self, version: int, after_rest: list[Changes]) -> set[str]:
        """What can follow a job's arguments after a pre-equilibration, and need not be a state."""
        network = self._network
        moving = {*network.species, *network.rate_rules, *network.event_targets}
        if version == 2:  # where nothing is initialised twice
            formulas = [*network.initial_assignments.values(), *network.assignment_rules.values()]
            moving |= set(tree.names("symbol", *formulas)) if network.initial_assignments else set()
            moving |= {name for name, own in network.quantities.items() if own.kind == "compartment"}
            moving |= {
                name for changes in after_rest for name, new in changes.items() if not _is_timeless(new)
            }
        return (
            ({*network.quantities} - moving)
            | {*self._names.extra}
            | ({*self._names.parameters} - {*network.quantities})
        )

    def _chosen(
        self, when: str, changes: Mapping[Job, Changes], at_start: bool = False
    ) -> dict[str, Formula]:
        chosen = {}
        for target in dict.fromkeys(target for own in changes.values() for target in own):
            given = {
                job: substitute(own[target], {symbol(target): OWN})
                for job, own in changes.items()
                if target in own
            }
            otherwise = self._default(target) if at_start else OWN
            given = {job: substitute(new, {OWN: otherwise}) for job, new in given.items()}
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
