"""A ledger in a checkpoint: each island's account, and its method's state under the keys of its fields."""

import collections
from typing import Any

import numpy as np

from jaxfit.algorithms.base import Outcome
from jaxfit.core.stored_keys import by_field, by_key
from jaxfit.runtime.search.fresh_estimate import Estimate
from jaxfit.runtime.search.generations import Point
from jaxfit.runtime.search.island import IslandSummary, Snapshot
from jaxfit.runtime.search.ledger import RunRecord
from jaxfit.runtime.store.archive import Archive
from jaxfit.runtime.store.counts import counts_by_code, counts_by_name


def as_stored(ledger: RunRecord) -> Archive:
    islands = []
    arrays: dict[str, Any] = {}
    for (stage, number), (account, state) in sorted(ledger.snapshots.items()):
        counts = {
            "evaluations": counts_by_name(account.evaluation_counts),
            "sensitivities": account.sensitivities,
        }
        islands.append({"stage": stage, "number": number, **counts})
        parts: dict[str, Any] = {"best": account.best, "others": account.others, "table": account.table}
        own = {
            f"{part}/{name}": array
            for part, record in parts.items()
            if record
            for name, array in by_key(record).items()
        }
        own |= {"history": account.history} | {f"state/{name}": array for name, array in state.items()}
        arrays |= {f"islands/{stage}-{number}/{name}": array for name, array in own.items()}
    manifest: dict[str, Any] = {"islands": islands, "fresh_evaluations": counts_by_name(ledger.checks)}
    if ledger.tightenings:
        manifest["tightenings"] = ledger.tightenings
    if estimate := ledger.estimate:
        manifest["estimate_evaluations"] = counts_by_name(estimate.evaluation_counts)
        arrays |= {"estimate/x": estimate.x, "estimate/value": np.array([estimate.mean, estimate.error])}
    return Archive(manifest, arrays)


def stored_ledger(archive: Archive) -> RunRecord:
    ledger = RunRecord(checks=counts_by_code(archive.manifest["fresh_evaluations"]))
    ledger.tightenings = archive.manifest.get("tightenings", 0)
    parts: dict[str, Any] = collections.defaultdict(lambda: collections.defaultdict(dict))
    for name, array in archive.arrays.items():
        if name.startswith("islands/"):
            _, island, part, *field = name.split("/", 3)
            parts[island][part]["".join(field)] = array
    for stored in archive.manifest["islands"]:
        key = stored["stage"], stored["number"]
        own = parts["{}-{}".format(*key)]
        counts = counts_by_code(stored["evaluations"]), stored["sensitivities"]
        best, others = (Point(**by_field(Point, own[part])) for part in ("best", "others"))
        table = Outcome(**by_field(Outcome, own["table"])) if own["table"] else None
        account = IslandSummary(best, *counts, own["history"][""], others, table)
        ledger.snapshots[key] = Snapshot(account, own["state"])
    if "estimate/x" in archive.arrays:
        mean, error = archive.arrays["estimate/value"].tolist()
        evaluation_counts = counts_by_code(archive.manifest["estimate_evaluations"])
        ledger.estimate = Estimate(archive.arrays["estimate/x"], mean, error, evaluation_counts)
    return ledger
