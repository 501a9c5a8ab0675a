"""What the names in a problem's formulas stand for."""

from collections.abc import Collection, Mapping, Sequence

from jaxfit.core.errors import InputError, unknown
from jaxfit.formats.network.sheet import Sheet, named_rows
from jaxfit.formats.sbml.network import Network
from jaxfit.formulas.tree import Formula, argument, names, substitute, symbol


class Names:
    """
    Attributes:
        aliases: The model's id for each name of the mapping table.
        extra: The names that only conditions set, for the formulas of observables.
        read: All that the formulas so far have named.
        targets: All that the tables have set, each with the last place that does.
    """

    def __init__(self, network: Network, parameters: Collection[str], mappings: Sequence[Sheet] = ()) -> None:
        self.network, self.parameters, self._settable = network, parameters, set(network.settable)
        self.aliases: dict[str, str] = {}
        self.extra: dict[str, str] = {}  # each with the place that sets it
        self.read, self.targets = set[str](), dict[str, str]()
        for name, (sheet, row) in named_rows(mappings, "petabEntityId").items():
            if own := sheet.texts("modelEntityId")[row]:
                self.aliases[name] = own

    def __contains__(self, name: object) -> bool:
        return name in self.parameters or name in self.extra or bool(self.in_model(str(name)))

    def in_model(self, name: str) -> str | None:
        own = self.aliases.get(name, name)
        return own if own in self.network.quantities else None

    def target(self, name: str, where: str) -> str:
        """Of a condition or of the parameter table."""
        own = self.in_model(name)
        if own is not None and own not in self._settable:
            raise InputError(
                f"{where}: a rule or a reaction of the model determines {name!r}, so it cannot be set"
            )
        if own is None and name not in self.parameters:
            self.extra.setdefault(name, where)
        self.targets[own or name] = where
        return own or name

    def meant(self, formula: Formula, where: str, local: Mapping[str, Formula] | None = None) -> Formula:
        """With the model's ids as symbols, and all other names as arguments. `local` names go first."""

        def meaning(name: str) -> Formula:
            if local and name in local:
                return local[name]
            if own := self.in_model(name):
                return symbol(own)
            if name in self.parameters or name in self.extra:
                return argument(name)
            if name.lower() in ("t", "time"):
                raise InputError(f"{where}: unknown identifier {name!r}. The time is written 'time'.")
            known = [*self.network.ids, *self.parameters, *self.aliases, *self.extra, *(local or ())]
            raise unknown("identifier", name, known, where)

        self.read.update(names("symbol", formula))
        return substitute(formula, {symbol(name): meaning(name) for name in names("symbol", formula)})

    def value(self, formula: Formula, where: str) -> Formula:
        """As `meant`, for what a condition assigns. There a name of the parameter table is that parameter."""
        given = {name: argument(name) for name in names("symbol", formula) if name in self.parameters}
        for name in self.extra.keys() & names("symbol", formula):
            raise InputError(f"{where}: {name!r} is neither in the model nor a parameter, so it has no value")
        return self.meant(formula, where, given)
