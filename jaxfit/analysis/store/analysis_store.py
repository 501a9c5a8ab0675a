"""The analyses in a run's folder. Each is one archive, beside tables for people and other programs."""

import contextlib
import errno
import functools
import hashlib
import json
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar, cast

from jaxfit.analysis.bootstrap import Bootstrap
from jaxfit.analysis.findings import Findings, as_archive, from_archive, with_fit
from jaxfit.analysis.fitted import Fitted
from jaxfit.analysis.profile.profiles import Profiles
from jaxfit.analysis.sampling.samples import Samples
from jaxfit.analysis.store.migrations import upgraded
from jaxfit.core.errors import InputError, NotSaved
from jaxfit.core.topics import Caveat, Topic
from jaxfit.runtime.mpi.world import current_world
from jaxfit.runtime.store.archive import REMEDY, Archive, Format, damaged, read_archive, write_archive
from jaxfit.runtime.store.folder import Folder
from jaxfit.tables.write import format_table

STEMS: dict[type, str] = {Profiles: "profiles", Bootstrap: "bootstrap", Samples: "samples"}
BETTER = "better.tsv"
_failures: ContextVar[dict[Path, str]] = ContextVar("failures")  # of the analysis that is running
_Analysis = TypeVar("_Analysis", bound=Callable[..., Findings])


def _format(kind: type) -> Format:
    return Format(f"jaxfit {STEMS[kind]}", 2)


def name_for(kind: type, options: Any, method: str = "") -> str:
    """Other options have another file, so that nothing is lost."""
    digest = hashlib.sha256(json.dumps(options, sort_keys=True).encode()).hexdigest()[:8]
    return "-".join(filter(None, [STEMS[kind], method, digest]))


def _holds(folder: str, name: str) -> bool:
    return Path(folder, f"{name}.npz").exists()


def read(folder: str, kind: type, name: str) -> Archive | None:
    return _read(Path(folder, f"{name}.npz"), kind) if _holds(folder, name) else None


def _read(path: Path, kind: type) -> Archive:
    archive = read_archive(path, _format(kind))
    try:
        return upgraded(archive)
    except (KeyError, TypeError, ValueError):
        raise damaged(path, _format(kind)) from None


def _newest_first(folder: str | None, kind: type) -> list[Path]:
    paths = Path(folder).glob(f"{STEMS[kind]}-*.npz") if folder else ()
    return sorted(paths, key=lambda path: -path.stat().st_mtime_ns)


def stored(fitted: Fitted, kind: type) -> Any:
    """The newest analysis of that kind, or None. Of profiles, the one that has finished the most."""
    paths = _newest_first(fitted.folder, kind)[: None if kind is Profiles else 1]
    found = [_opened(path, kind, fitted) for path in paths]
    if kind is Profiles:
        found.sort(key=lambda own: (own.details.is_stale(fitted), -own.details.finished))
    return found[0] if found else None


def current(fitted: Fitted, kind: type) -> Any:
    """As `stored`, unless the fit has gone on since. It gives its warnings again."""
    if not (found := stored(fitted, kind)) or found.details.is_stale(fitted):
        return None
    for text in found.warnings:
        warnings.warn(text, stacklevel=3)
    return found


def _opened(path: Path, kind: Any, fitted: Fitted) -> Any:
    try:
        found = from_archive(kind, _read(path, kind))
    except KeyError:
        raise damaged(path, _format(kind)) from None
    if found.details.names != fitted.free:
        raise InputError(f"{path} is of other parameters than the run beside it; remove it")
    return with_fit(found, fitted)


def unfinished_sampling(folder: str) -> dict[str, Any] | None:
    """The arguments with which the newest goes on, if a signal or a crash has stopped it."""
    paths = _newest_first(folder, Samples)
    manifest = _read(paths[0], Samples).manifest if paths else {}
    if manifest.get("stop_reason") not in ("running", "interrupted"):
        return None
    return manifest["options"] | manifest["goal"]


def must_save(analyse: _Analysis) -> _Analysis:
    """For an analysis. It runs to its end, and then raises `NotSaved` if its last write of a file failed."""

    @functools.wraps(analyse)
    def analyse_and_check(*arguments: Any, **options: Any) -> Any:
        failures: dict[Path, str] = {}

        def require_saved(findings: Findings) -> None:
            if failure := current_world().broadcast(lambda: next(iter(failures.values()), "")):
                raise NotSaved(f"{failure}. {REMEDY}", findings)

        token = _failures.set(failures)
        try:
            findings = analyse(*arguments, **options)
        except SystemExit as ending:  # after SIGTERM, with what has been found
            if isinstance(partial := getattr(ending, "result", None), Findings):
                require_saved(partial)
            raise
        finally:
            _failures.reset(token)
        require_saved(findings)
        return findings

    return cast(_Analysis, analyse_and_check)


@contextlib.contextmanager
def _saving(path: Path) -> Iterator[None]:
    """A failure does not end the analysis, which may still save a later state, and has an outcome to show."""
    failures = _failures.get({})
    try:
        yield
    except OSError as error:
        text = f"{path} could not be saved ({error.strerror})"
        if not failures:
            warnings.warn(Caveat(Topic.CHECKPOINT_NOT_SAVED, text), stacklevel=2)
        failures[path] = text
    else:
        failures.pop(path, None)


def write(folder: str, kind: type, name: str, archive: Archive) -> None:
    with _saving(path := Path(folder, f"{name}.npz")):
        write_archive(path, _format(kind), archive)


def keep(folder: str, name: str, findings: Findings) -> None:
    """One that was cut short does not take the place of one that was finished."""
    earlier = None if findings.stop_reason == "finished" else read(folder, type(findings), name)
    if earlier is None or earlier.manifest["stop_reason"] != "finished":
        write(folder, type(findings), name, as_archive(findings))
        write_tables(folder, name, findings)


def write_tables(folder: str, name: str, findings: Findings) -> None:
    columns = findings.to_columns()
    tables: dict[str, Any] = {f"{name}.tsv": (list(columns), zip(*columns.values(), strict=True))}
    if isinstance(findings, Bootstrap | Samples):
        tables[f"{name}-sets.tsv"] = (
            findings.details.names,
            findings.details.sets[:: 1 + len(findings.details.sets) // 10_001].tolist(),
        )
    if isinstance(findings, Profiles) and (better := findings.better_parameters):
        tables[BETTER] = list(better), [list(better.values())]
    for file, (header, rows) in tables.items():
        text = format_table(header, ([None if cell != cell else cell for cell in row] for row in rows))
        with _saving(Path(folder, file)):
            if file == BETTER:
                _require_earlier_optimum(Path(folder, file), text)
            Folder(folder).write_text(file, text)


def _require_earlier_optimum(path: Path, text: str) -> None:
    """Its name has no hash, so it may be that of a user's own file. Ours is one row under this header."""
    if path.exists():
        lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
        if len(lines) != 2 or lines[0] != text.splitlines()[0]:
            raise FileExistsError(errno.EEXIST, "a file of that name is there, which jaxfit has not written")
