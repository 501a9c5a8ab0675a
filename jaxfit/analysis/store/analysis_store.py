"""The analyses in a run's folder. Each is one archive, beside tables for people and other programs."""

import errno
import hashlib
import json
import math
import warnings
from pathlib import Path
from typing import Any

from jaxfit.analysis.bootstrap import Bootstrap
from jaxfit.analysis.findings import AnyFindings, Findings, as_archive, from_archive, with_fit
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.profiles import Profiles
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.analysis.store.migrations import upgraded
from jaxfit.core.errors import InputError
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.store.archive import Archive, Format, damaged, read_archive, write_archive
from jaxfit.runtime.store.folder import Folder
from jaxfit.tables.write import format_table

# The `kind` of an analysis is the class of its outcome. The names of its files begin with this stem.
STEMS: dict[type, str] = {Profiles: "profiles", Bootstrap: "bootstrap", Samples: "samples"}
BETTER = "better.tsv"  # the parameters of an optimum that profiles have found to beat the fit
_MAX_ROWS = 10_000  # of a table of parameter sets


def _format(kind: type) -> Format:
    return Format(f"jaxfit {STEMS[kind]}", 2)


def name_for(kind: type, options: Any, method: str = "") -> str:
    """Return the name of an analysis's archive. It has a hash of the options, so none replaces another."""
    digest = hashlib.sha256(json.dumps(options, sort_keys=True).encode()).hexdigest()[:8]
    return "-".join(filter(None, [STEMS[kind], method, digest])) + ".npz"


def read(path: Path | None, kind: type) -> Archive | None:
    """Return the archive in the current format, or None if there is none."""
    return _read(path, kind) if path and path.exists() else None


def _read(path: Path, kind: type) -> Archive:
    archive = read_archive(path, _format(kind))
    try:
        return upgraded(archive)
    except (KeyError, TypeError, ValueError):
        raise damaged(path, _format(kind)) from None


def _newest_first(folder: str | None, kind: type) -> list[Path]:
    paths = Path(folder).glob(f"{STEMS[kind]}-*.npz") if folder else ()
    return sorted(paths, key=lambda path: -path.stat().st_mtime_ns)


def _open(path: Path, kind: Any, fitted: Fitted) -> Any:
    try:
        findings = from_archive(kind, _read(path, kind))
    except KeyError:
        raise damaged(path, _format(kind)) from None
    if findings.details.names != fitted.free:
        raise InputError(f"{path} is of other parameters than the run beside it; remove it")
    return with_fit(findings, fitted)


def stored(fitted: Fitted, kind: type) -> Any:
    """Return the newest analysis of that kind, or None. Of profiles, the most complete ones are returned."""
    analyses = (_open(path, kind, fitted) for path in _newest_first(fitted.folder, kind))
    if kind is not Profiles:
        return next(analyses, None)
    return min(analyses, key=lambda one: (one.details.is_stale(fitted), -one.details.finished), default=None)


def up_to_date(fitted: Fitted, kind: type) -> Any:
    """Return what `stored` does, and repeat its warnings. It is None if the fit has continued since."""
    findings = stored(fitted, kind)
    if not findings or findings.details.is_stale(fitted):
        return None
    for text in findings.warnings:
        warnings.warn(text, stacklevel=3)
    return findings


def unfinished(path: Path | None, kind: type[AnyFindings], fitted: Fitted) -> AnyFindings | None:
    """Return the analysis at `path` if it has not finished, and is of this very fit."""
    archive = read(path, kind)
    if archive is None or archive.manifest["stop_reason"] == "finished":
        return None
    findings = from_archive(kind, archive)
    is_of_fit = findings.details.names == fitted.free and findings.details.fit_value == fitted.value
    return findings if is_of_fit else None


def unfinished_sampling(folder: str) -> dict[str, Any] | None:
    """Return the arguments of `sample` that continue the newest chains after a signal or a crash."""
    paths = _newest_first(folder, Samples)
    manifest = _read(paths[0], Samples).manifest if paths else {}
    if manifest.get("stop_reason") not in ("running", "interrupted"):
        return None
    return manifest["options"] | manifest["goal"]


def keep(driver: RunDriver, path: Path | None, findings: Findings, archive: Archive | None = None) -> None:
    """Write an analysis to `path`, and its tables beside it unless this is a checkpoint.

    `archive` is given for chains, whose file also holds their state.
    """
    if path is None or driver.world.rank != 0 or _would_replace_finished(path, findings):
        driver.schedule_next_save()
        return
    with driver.saving(path):
        write_archive(path, _format(type(findings)), archive or as_archive(findings))
    if findings.stop_reason != "running":
        _write_tables(driver, path, findings)


def _would_replace_finished(path: Path, findings: Findings) -> bool:
    """Whether an unfinished analysis would replace a finished one. Chains may, as they only ever grow."""
    may_replace = findings.stop_reason == "finished" or isinstance(findings, Samples)
    earlier = None if may_replace else read(path, type(findings))
    return earlier is not None and earlier.manifest["stop_reason"] == "finished"


def _write_tables(driver: RunDriver, path: Path, findings: Findings) -> None:
    """Write the tables that go with the archive at `path`."""
    columns = findings.to_columns()
    tables: dict[str, Any] = {f"{path.stem}.tsv": (list(columns), zip(*columns.values(), strict=True))}
    if isinstance(findings, Bootstrap | Samples):
        stride = 1 + len(findings.details.sets) // (_MAX_ROWS + 1)
        tables[f"{path.stem}-sets.tsv"] = findings.details.names, findings.details.sets[::stride].tolist()
    if isinstance(findings, Profiles) and (better := findings.better_parameters):
        tables[BETTER] = list(better), [list(better.values())]
    for name, (header, rows) in tables.items():
        text = format_table(header, ([_without_nan(cell) for cell in row] for row in rows))
        with driver.saving(path.with_name(name)):
            if name == BETTER:
                _require_written_by_jaxfit(path.with_name(name), text)
            Folder(path.parent).write_text(name, text)


def _without_nan(cell: Any) -> Any:
    return None if isinstance(cell, float) and math.isnan(cell) else cell


def _require_written_by_jaxfit(path: Path, new_text: str) -> None:
    """Refuse to replace a user's file of the same name. That of jaxfit has the same header, and one row."""
    if path.exists():
        lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
        if len(lines) != 2 or lines[0] != new_text.splitlines()[0]:
            raise FileExistsError(errno.EEXIST, "a file of that name is there, which jaxfit has not written")
