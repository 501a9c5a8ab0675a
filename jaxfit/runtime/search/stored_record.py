"""A `RunRecord` in a checkpoint: each island's summary, and its state under the keys of its fields."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfit.algorithms.base import Outcome
from jaxfit.core.stored_keys import by_field, by_key
from jaxfit.runtime.search.fresh_estimate import FreshEstimate
from jaxfit.runtime.search.generations import Point
from jaxfit.runtime.search.island import IslandSnapshot, IslandSummary
from jaxfit.runtime.search.record import RunRecord
from jaxfit.runtime.store.archive import Archive
from jaxfit.runtime.store.counts import counts_by_code, counts_by_name


def record_to_archive(record: RunRecord) -> Archive:
    islands = []
    arrays: dict[str, Any] = {}
    for (stage, number), (summary, state) in sorted(record.snapshots.items()):
        entry = {"stage": stage, "number": number, "evaluations": counts_by_name(summary.evaluation_counts)}
        islands.append(entry | {"sensitivities": summary.sensitivities})
        folders = {
            "best": by_key(summary.best),
            "others": by_key(summary.others),
            "table": by_key(summary.table) if summary.table else {},
            "state": state,
        }
        arrays[f"islands/{stage}-{number}/history"] = summary.history
        for folder, contents in folders.items():
            arrays |= {f"islands/{stage}-{number}/{folder}/{key}": array for key, array in contents.items()}
    manifest: dict[str, Any] = {"islands": islands, "fresh_evaluations": counts_by_name(record.fresh_counts)}
    if record.tightenings:
        manifest["tightenings"] = record.tightenings
    if estimate := record.estimate:
        manifest["estimate_evaluations"] = counts_by_name(estimate.evaluation_counts)
        arrays |= {"estimate/x": estimate.x, "estimate/value": np.array([estimate.mean, estimate.error])}
    return Archive(manifest, arrays)


def record_from_archive(archive: Archive) -> RunRecord:
    manifest, arrays = archive
    arrays_by_island: dict[str, dict[str, np.ndarray]] = {}
    for name, array in arrays.items():
        if name.startswith("islands/"):
            _, island, key = name.split("/", 2)
            arrays_by_island.setdefault(island, {})[key] = array
    snapshots = {}
    for entry in manifest["islands"]:
        stage, number = entry["stage"], entry["number"]
        snapshots[stage, number] = _snapshot(entry, arrays_by_island[f"{stage}-{number}"])
    estimate = None
    if "estimate/x" in arrays:
        mean, error = arrays["estimate/value"].tolist()
        evaluation_counts = counts_by_code(manifest["estimate_evaluations"])
        estimate = FreshEstimate(arrays["estimate/x"], mean, error, evaluation_counts)
    return RunRecord(
        snapshots=snapshots,
        fresh_counts=counts_by_code(manifest["fresh_evaluations"]),
        estimate=estimate,
        tightenings=manifest.get("tightenings", 0),
    )


def _snapshot(entry: Mapping[str, Any], arrays: dict[str, np.ndarray]) -> IslandSnapshot:
    """Return one island's snapshot, from its `entry` in the manifest and its arrays."""

    def folder(name: str) -> dict[str, np.ndarray]:
        return {key.removeprefix(f"{name}/"): arrays[key] for key in arrays if key.startswith(f"{name}/")}

    summary = IslandSummary(
        best=Point(**by_field(Point, folder("best"))),
        evaluation_counts=counts_by_code(entry["evaluations"]),
        sensitivities=entry["sensitivities"],
        history=arrays["history"],
        others=Point(**by_field(Point, folder("others"))),
        table=Outcome(**by_field(Outcome, folder("table"))) if folder("table") else None,
    )
    return IslandSnapshot(summary, folder("state"))
