"""A ledger in a checkpoint: each island's account, and its method's state under the names of its fields."""

import collections
from typing import Any

import numpy as np

from jaxfit.algorithms.protocol import Outcome
from jaxfit.core.errors import Failure
from jaxfit.runtime.archive import Archive
from jaxfit.runtime.fresh_estimate import Estimate
from jaxfit.runtime.generations import Point
from jaxfit.runtime.island import Account, Snapshot
from jaxfit.runtime.ledger import Ledger


def as_stored(ledger: Ledger) -> Archive:
    islands = []
    arrays: dict[str, Any] = {}
    for (stage, number), (account, state) in sorted(ledger.snapshots.items()):
        counts = {"evaluations": _by_name(account.tally), "sensitivities": account.sensitivities}
        islands.append({"stage": stage, "number": number, **counts})
        parts: dict[str, Any] = {"best": account.best, "others": account.others, "table": account.table}
        own = {
            f"{part}/{name}": array
            for part, record in parts.items()
            if record
            for name, array in record._asdict().items()
        }
        own |= {"history": account.history} | {f"state/{name}": array for name, array in state.items()}
        arrays |= {f"islands/{stage}-{number}/{name}": array for name, array in own.items()}
    manifest: dict[str, Any] = {"islands": islands, "fresh_evaluations": _by_name(ledger.checks)}
    if estimate := ledger.estimate:
        manifest["estimate_evaluations"] = _by_name(estimate.tally)
        arrays |= {"estimate/x": estimate.x, "estimate/value": np.array([estimate.mean, estimate.error])}
    return Archive(manifest, arrays)


def stored_ledger(archive: Archive) -> Ledger:
    ledger = Ledger(checks=_tally(archive.manifest["fresh_evaluations"]))
    parts: dict[str, Any] = collections.defaultdict(lambda: collections.defaultdict(dict))
    for name, array in archive.arrays.items():
        if name.startswith("islands/"):
            _, island, part, *field = name.split("/", 3)
            parts[island][part]["".join(field)] = array
    for stored in archive.manifest["islands"]:
        key = stored["stage"], stored["number"]
        own = parts["{}-{}".format(*key)]
        counts = _tally(stored["evaluations"]), stored["sensitivities"]
        table = Outcome(**own["table"]) if own["table"] else None
        account = Account(Point(**own["best"]), *counts, own["history"][""], Point(**own["others"]), table)
        ledger.snapshots[key] = Snapshot(account, own["state"])
    if "estimate/x" in archive.arrays:
        mean, error = archive.arrays["estimate/value"].tolist()
        tally = _tally(archive.manifest["estimate_evaluations"])
        ledger.estimate = Estimate(archive.arrays["estimate/x"], mean, error, tally)
    return ledger


def _by_name(tally: np.ndarray) -> dict[str, int]:
    return {Failure(code).name.lower(): count for code, count in enumerate(tally.tolist()) if count}


def _tally(by_name: dict[str, int]) -> np.ndarray:
    return np.array([by_name.get(failure.name.lower(), 0) for failure in Failure])
